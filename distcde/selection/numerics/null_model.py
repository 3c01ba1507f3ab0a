"""The response given Z, on any number of rows: a small model, and from it a matrix for each tile of rows."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distcde.kernels.jit import aligned, compilable
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.row_design import RowDesign
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.basis import gram_schmidt, orthonormalising
from distcde.selection.numerics.probes import Probe, modifiers_of, probes_of
from distcde.selection.numerics.response_side import MOST_CLASSES, ResponseSide, Shape, Target
from distcde.selection.numerics.saddlepoint import Laws

PANEL = 2 * WIDE_LANES
# More units than this are merged at a cost of under 2% of power, so that their sums stay small.
MOST_UNITS = 1024
_NUMBERS_IN_A_TILE = 2**24
# Of a vector that the others nearly determine, as they do the last class, what is left is mostly the misfit
# of Z. It is dropped if that is under this share.
_COLLINEAR, _FLAT = 0.05, 1e-13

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
        if between and design.weights is None and np.ptp(sizes := np.bincount(design.units)):  # type: ignore[arg-type]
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
        return np.sort(shuffled[:most]), None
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
        side, n = self.side, len(self.side.target.y)
        basis, weighted, weights = (
            side.basis,
            side.basis.weighted(self.vectors),
            side.basis.weighted(np.ones(n)),
        )
        by_unit = np.zeros((units, len(basis.terms)))
        if units:
            by_unit = (
                csr_array((weights, (side.target.design.units, np.arange(n))), (units, n)) @ basis.terms.T
            )
        squares, noise = side.left**2, side.noise
        by_feature = [
            squares @ weights**2,
            squares @ weights,
            noise.variances.sum(1),
            (noise.scales**2).sum(1),
        ]
        products = weighted @ basis.terms.T, weighted @ self.vectors.T
        return np.array(float(n)), basis.gram, *products, np.array(by_feature), by_unit


class Pilot(NamedTuple):
    """What is learnt from the rows that the response's side is fitted on."""

    learnt: dict[Any, Any]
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
    degrees, effective_degrees : the rows less those; and how many equally weighted rows these are worth
    places : of each vector among the rest, by its feature and modifier
    covariance : of the weighted vectors, once freed of Z
    whiteners : for each probe, rows that turn its vectors into uncorrelated ones of variance one
    unit_shares, unit_terms : each unit's share of the weight; how many terms are spent between units
    """

    def __init__(self, pilot: Pilot, totals: Totals, hypothesis: Hypothesis) -> None:
        target, (n, gram, across, own, by_feature, by_unit) = hypothesis.target, totals
        self.learnt, self.shape, self.laws, self.probes = pilot.learnt, pilot.shape, pilot.laws, pilot.probes
        self.units, self.between, self.mean_only = hypothesis.units, hypothesis.between, target.mean_only
        self.features, self.leading, self.modifiers = by_feature.shape[1], self.shape.leading, pilot.modifiers
        self.ordered, self.weighted = target.y_kind != Kind.UNORDERED, target.design.weights is not None
        self.transform = orthonormalising(gram)
        self.n, self.terms = int(n), len(self.transform)
        self.degrees = max(self.n - self.terms, 1)
        self.places = {each: place for place, each in enumerate(pilot.listed)}
        self.slopes = across @ self.transform.T
        left = own - self.slopes @ self.slopes.T
        self.lead_squares = left[0, 0]
        by_weights = np.sqrt(by_feature[0] / np.maximum(by_feature[1], 1e-300))[[f for f, _ in pilot.listed]]
        self.covariance = left * by_weights * by_weights[:, None] / self.degrees
        self.effective_degrees = self.degrees / max(by_weights[0] ** 2, 1)
        self.mean_variances, self.gauges = by_feature[2] / self.n, by_feature[2] / by_feature[3]
        self._sizes = by_weights * np.sqrt(np.maximum(own.diagonal() / self.degrees, _FLAT))
        self.whiteners = [
            self._whitener([self.places[each] for each in probe.vectors]) for probe in self.probes
        ]
        self.unit_shares = by_unit[:, 0] / gram[0, 0]
        self.unit_terms = float(
            ((by_unit @ self.transform.T) ** 2).sum(1) @ (1 / np.maximum(by_unit[:, 0], 1e-300))
        )

    def _whitener(self, places: list[int]) -> Floats:
        sizes = self._sizes[places]
        (rows,) = gram_schmidt(
            (self.covariance[np.ix_(places, places)] / sizes / sizes[:, None])[None], _COLLINEAR
        )
        return rows[rows.diagonal() > 0] / sizes

    @property
    def lanes(self) -> tuple[slice, slice, slice, int]:
        """Where a tile's matrix has the basis, the vectors, the features' variances and the weights."""
        vectors = self.terms + len(self.places)
        return (
            slice(self.terms),
            slice(self.terms, vectors),
            slice(vectors, vectors + self.features),
            vectors + self.features,
        )

    def tile(self, target: Target) -> "Tile":
        return Tile(self, Rows(ResponseSide(target, learnt=self.learnt)))


class Tile:
    """All that a candidate meets on some rows, in single precision.

    Attributes
    ----------
    panels : (any, n, PANEL) the matrix of `NullModel.lanes`, all but the variances times the weights
    errors : (features, n) the weighted features, freed of Z
    windows, tapers : (n, 2) the windows that each row is in, and its share in each
    """

    def __init__(self, null: NullModel, rows: Rows) -> None:
        side, n = rows.side, len(rows.side.target.y)
        basis, vectors, variances, weight = null.lanes
        self.terms, self.weight_lane, self.weighted = null.terms, weight, null.weighted
        self.weights = compilable(side.basis.weighted(np.ones(n)), np.float32)
        matrix = np.zeros((-(-(weight + 1) // PANEL) * PANEL, n), np.float32)
        matrix[basis], matrix[vectors] = null.transform @ side.basis.terms, rows.vectors
        matrix[vectors] -= null.slopes.astype(np.float32) @ matrix[basis]
        if side.basis.weights is not None:
            matrix[: vectors.stop] *= self.weights
        matrix[variances], matrix[weight] = side.noise.variances, self.weights
        self.errors, self.variances = matrix[vectors][: null.features].copy(), matrix[variances].copy()
        self.totals, self.panels = matrix.sum(axis=1, dtype=np.float64), _as_panels(matrix)
        self.scales, self.strata = (
            compilable(side.noise.scales, np.float32),
            compilable(side.noise.strata, np.uint8),
        )
        self.modifiers = rows.modifiers.astype(np.float32)
        self.events = side.target.y == (null.shape.classes[0] if len(null.shape.classes) else np.nan)
        self.windows, self.tapers = _windows(side.target.design)

    def basis_on(self, rows: Any) -> Floats:
        """(rows, terms), times the roots of the weights."""
        lanes = np.hstack(list(self.panels[: -(-self.terms // PANEL), rows]))
        return lanes[:, : self.terms] / np.sqrt(self.weights[rows, None])


def _as_panels(matrix: Floats) -> Floats:
    n = matrix.shape[1]
    panels, by_panel = aligned((len(matrix) // PANEL, n, PANEL), np.float32), matrix.reshape(-1, PANEL, n)
    for start in range(0, n, 512):  # which stay in the cache while they are transposed
        panels[:, start : start + 512] = by_panel[:, :, start : start + 512].swapaxes(1, 2)
    return panels


def _windows(design: RowDesign) -> tuple[Ints, Floats]:
    """As `RowDesign.windows`, by row."""
    if design.units is None:
        return np.empty((0, 1), np.int64), np.empty((0, 1))
    if design.phases is None:
        return design.units[:, None].astype(np.int64), np.ones((len(design.units), 1))
    angles = np.pi / 2 * design.phases
    return np.stack([design.units, design.units + 1], axis=1), np.stack(
        [np.cos(angles), np.sin(angles)], axis=1
    )
