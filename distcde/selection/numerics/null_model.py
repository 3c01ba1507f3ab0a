"""The response given Z, on any number of rows, as a small model that is made of sums over them."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.selection.numerics.basis import gram_schmidt, orthonormalising
from distcde.selection.numerics.learnt import Learnt
from distcde.selection.numerics.probes import Probe, modifiers_of, probes_of
from distcde.selection.numerics.response_side import MOST_CLASSES, ResponseSide, Shape, Target
from distcde.selection.numerics.saddlepoint import Laws

# More units than this are merged at a cost of under 2% of power, so that their sums stay small.
MOST_UNITS = 1024
_NUMBERS_IN_A_TILE = 2**24
# Of a vector that the others nearly determine, as they do the last class, what is left is mostly the misfit
# of Z. It is dropped if that is under this share.
_COLLINEAR, _FLAT = 0.05, 1e-7

Totals = tuple[Floats, ...]


def row_numbers(target: Target) -> int:
    """About how many numbers a tile holds for each row."""
    classes = min(int(target.y.max()) + 1, MOST_CLASSES) if target.y_kind == Kind.UNORDERED else 0
    return 96 + min(80 * len(target.z), 400) + len(target.z) + 5 * classes


def tile_height(target: Target) -> int:
    return _NUMBERS_IN_A_TILE // row_numbers(target)


def constant_in_units(target: Target) -> bool:
    units = target.design.units
    if units is None or target.design.phases is not None:
        return False
    last = np.empty(units.max() + 1)
    last[units] = target.y
    return bool((last[units] == target.y).all())


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A target as the test weighs it.

    Attributes
    ----------
    units : how many codes its units have, or 0
    between : the response is constant within them
    """

    target: Target
    units: int
    between: bool

    @classmethod
    def of(cls, target: Target) -> "Hypothesis":
        design, n = target.design, len(target.y)
        if design.units is not None and design.phases is None:
            design = replace(design, units=design.unit_codes(n))
        between = constant_in_units(replace(target, design=design))
        sizes = np.bincount(design.units) if between and design.units is not None else np.ones(1)
        if design.weights is None and np.ptp(sizes):
            # Each cluster is then one observation, whatever its size, as in a t-test on their means.
            design = replace(design, weights=1 / sizes[design.units])
        if design.weights is not None:
            design = replace(design, weights=design.case_weights(n))
        design = design.merged(n, MOST_UNITS)
        units = 0 if design.units is None else int(design.units.max()) + 1 + (design.phases is not None)
        return cls(replace(target, design=design), units, between)


def pilot_rows(target: Target, most: int) -> tuple[Ints, Floats | None]:
    """The rows to learn from. Rare classes are kept whole, and then each row has the number it stands for."""
    n = len(target.y)
    if n <= most:
        return np.arange(n), None
    shuffled = np.random.default_rng(0).permutation(n)
    levels, counts = np.unique(target.y, return_counts=True)
    if target.mean_only or (target.y_kind != Kind.UNORDERED and len(levels) > 2):
        # A law that lacked an outlier would make any rare column that has that row look like a discovery.
        return np.union1d(shuffled[: most - 2], [target.y.argmin(), target.y.argmax()]), None
    codes, ascending = np.searchsorted(levels, target.y), np.sort(counts)
    quota = np.max((most - np.cumsum(ascending) + ascending) // np.arange(len(counts), 0, -1))
    by_class = shuffled[np.argsort(codes[shuffled], kind="stable")]
    turns = np.arange(n) - np.repeat(np.cumsum(counts) - counts, counts)
    rows = np.sort(by_class[turns < quota])
    return rows, np.maximum(counts / quota, 1)[codes[rows]]


def _vector_list(side: ResponseSide, probes: list[Probe]) -> list[tuple[int, int]]:
    plain = [(feature, 0) for feature in range(len(side.left))]
    return list(dict.fromkeys([*plain, *(each for probe in probes for each in probe.vectors)]))


class Rows:
    """The response's side on one tile of rows, before it is freed of Z on all of them."""

    def __init__(self, side: ResponseSide) -> None:
        self.side, self.probes, self.modifiers = side, probes_of(side), modifiers_of(side)
        self.listed = _vector_list(side, self.probes)
        self.vectors = np.empty((len(self.listed), len(side.target.y)))
        for (feature, modifier), into in zip(self.listed, self.vectors, strict=True):
            np.multiply(side.left[feature], self.modifiers[modifier], out=into)

    def pilot(self) -> "Pilot":
        side = self.side
        return Pilot(side.learnt, side.shape, side.noise.laws, self.probes, self.listed, len(self.modifiers))

    def totals(self, units: int) -> Totals:
        """Sums over these rows, which `NullModel` needs for all."""
        side, basis, n = self.side, self.side.basis, len(self.side.target.y)
        weighted, weights = basis.weighted(self.vectors), basis.weighted(np.ones(n))
        by_unit = np.zeros((units, len(basis.terms)))
        if units:
            members = csr_array((weights, (side.target.design.units, np.arange(n))), (units, n))
            by_unit = members @ basis.terms.T
        squares = (side.left * weights) ** 2
        by_feature = [squares, squares**2, squares / weights, side.noise.variances, side.noise.scales**2]
        products = weighted @ basis.terms.T, weighted @ self.vectors.T
        return np.array(float(n)), basis.gram, *products, np.sum(by_feature, axis=2), by_unit


class Pilot(NamedTuple):
    """What is learnt from the rows that the response's side is fitted on."""

    learnt: Learnt
    shape: Shape
    laws: Laws
    probes: list[Probe]
    listed: list[tuple[int, int]]
    modifiers: int

    @classmethod
    def of(cls, target: Target, stands_for: Floats | None) -> "Pilot | None":
        """None if Z explains the response wholly."""
        side = ResponseSide(target, stands_for=stands_for)
        return Rows(side).pilot() if len(side.left) else None


class NullModel:
    """What holds for all rows. It has nothing along them, and so is small.

    Attributes
    ----------
    terms : how many orthonormal functions of Z there are
    degrees, effective_degrees : the rows less those; and how many unweighted ones, for each feature
    places : of each vector among the rest, by its feature and modifier
    slopes : of each vector on those functions
    mean_variances, gauges : each feature's mean variance; and that over its mean squared scale
    kurtoses : of the weighted features
    covariance : of the weighted vectors, once freed of Z
    whiteners : for each probe, rows that turn its vectors into uncorrelated ones of variance one
    unit_shares, unit_terms : each unit's share of the weight; how many terms are spent between units
    """

    def __init__(self, pilot: Pilot, totals: Totals, hypothesis: Hypothesis) -> None:
        target, (n, gram, across, own, by_feature, by_unit) = hypothesis.target, totals
        weighted_squares, fourths, squares, variances, scale_squares = by_feature
        self.learnt, self.shape, self.laws, self.probes = pilot.learnt, pilot.shape, pilot.laws, pilot.probes
        self.units, self.between, self.mean_only = hypothesis.units, hypothesis.between, target.mean_only
        self.features, self.leading, self.modifiers = len(squares), self.shape.leading, pilot.modifiers
        self.ordered, self.weighted = target.y_kind != Kind.UNORDERED, target.design.weights is not None
        self.places = {each: place for place, each in enumerate(pilot.listed)}

        self.transform = orthonormalising(gram)
        self.n, self.terms = int(n), len(self.transform)
        self.degrees = max(self.n - self.terms, 1)
        self.slopes = across @ self.transform.T
        left = own - self.slopes @ self.slopes.T
        self.lead_squares = max(left[0, 0], 1e-300)

        inflations = np.where(squares > 0, weighted_squares / np.maximum(squares, 1e-300), 1)
        self.kurtoses = np.maximum(self.n * fourths / np.maximum(weighted_squares**2, 1e-300), 1)
        self.effective_degrees = self.degrees / inflations
        by_weights = np.sqrt(inflations)[[feature for feature, _ in pilot.listed]]
        self.covariance = left * by_weights * by_weights[:, None] / self.degrees
        self.mean_variances, self.gauges = variances / self.n, variances / scale_squares
        sizes = np.maximum(by_weights * np.sqrt(own.diagonal() / self.degrees), _FLAT)
        self.whiteners = [self._whitener(probe, sizes) for probe in self.probes]

        unit_weights = by_unit[:, 0]
        self.unit_shares = unit_weights / gram[0, 0]
        between = ((by_unit @ self.transform.T) ** 2).sum(axis=1) / np.maximum(unit_weights, 1e-300)
        self.unit_terms = float(between.sum())

    def _whitener(self, probe: Probe, sizes: Floats) -> Floats:
        places = [self.places[each] for each in probe.vectors]
        standardised = self.covariance[places][:, places] / sizes[places] / sizes[places, None]
        (rows,) = gram_schmidt(standardised[None], _COLLINEAR)
        return rows[rows.diagonal() > 0] / sizes[places]

    @property
    def lanes(self) -> tuple[slice, slice, slice, int]:
        """Where a tile's matrix has the basis, the vectors, the features' variances and the weights."""
        first, last = self.terms + len(self.places), self.terms + len(self.places) + self.features
        return slice(self.terms), slice(self.terms, first), slice(first, last), last
