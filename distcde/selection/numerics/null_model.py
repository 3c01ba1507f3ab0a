"""The response given Z, on any number of rows, as a small model that is made of sums over them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.selection.numerics.basis import gram_schmidt, orthonormalising
from distcde.selection.numerics.column_groups import MOST_LEVELS
from distcde.selection.numerics.martingales import Hazards
from distcde.selection.numerics.parameter_store import ParameterStore
from distcde.selection.numerics.probes import Probe, ResponseVector, modifiers_of, probes_of
from distcde.selection.numerics.response_side import ResponseSide, ResponseType, Target
from distcde.selection.numerics.saddlepoint import Laws
from distcde.selection.numerics.tolerances import LEAST_RESIDUAL_SD, MISFIT_SHARE, quotient

# More units than this are merged at a cost of under 2% of power, so that their sums stay small.
MOST_UNITS = 1024
# The response's side is fitted on one tile (64 MB), and that takes several times its memory.
_NUMBERS_IN_A_TILE = 2**24


def row_numbers(target: Target) -> int:
    """About how many numbers a tile holds for each row."""
    classes = min(int(target.y.max()) + 1, MOST_LEVELS) if target.y_kind == Kind.UNORDERED else 0
    return 96 + min(80 * len(target.z), 400) + len(target.z) + 5 * classes


def tile_height(target: Target) -> int:
    return _NUMBERS_IN_A_TILE // row_numbers(target)


def _constant_in_clusters(y: Floats | Bools, clusters: Ints) -> bool:
    last_seen = np.empty(clusters.max() + 1)
    last_seen[clusters] = y
    return bool((last_seen[clusters] == y).all())


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """A target, with the weights and units that the test uses.

    Attributes
    ----------
    units : the number of clusters or windows of time, or 0
    cluster_level : whether the response is constant within clusters
    """

    target: Target
    units: int
    cluster_level: bool

    @classmethod
    def of(cls, target: Target) -> "Hypothesis":
        design, n = target.design, len(target.y)
        cluster_level = False
        if design.units is not None and design.phases is None:
            clusters = design.unit_codes(n)
            design = replace(design, units=clusters)
            cluster_level = all(
                _constant_in_clusters(each, clusters) for each in (target.y, target.seen) if each is not None
            )
            sizes = np.bincount(clusters)
            if cluster_level and design.weights is None and np.ptp(sizes):
                # Each cluster is then one observation, whatever its size, as in a t-test on their means.
                design = replace(design, weights=1 / sizes[clusters])
        if design.weights is not None:
            design = replace(design, weights=design.case_weights(n))
        design = design.merged(n, MOST_UNITS)

        units = 0 if design.units is None else int(design.units.max()) + 1
        if units and design.phases is not None:
            units += 1  # The last block of time reaches into one more window.
        return cls(replace(target, design=design), units, cluster_level)


def pilot_rows(target: Target, most: int) -> tuple[Ints, Floats | None]:
    """The rows to fit on. Rare classes are kept whole, and then each row has the number it stands for."""
    n = len(target.y)
    if n <= most:
        return np.arange(n), None
    shuffled = np.random.default_rng(0).permutation(n)
    levels, counts = np.unique(target.y, return_counts=True)
    if target.mean_only or target.hazards or (target.y_kind != Kind.UNORDERED and len(levels) > 2):
        # A law that lacked an outlier would make any rare column that has that row look like a discovery.
        return np.union1d(shuffled[: most - 2], [target.y.argmin(), target.y.argmax()]), None

    # The largest quota with Σ min(count, quota) ≤ most: smaller classes are whole, and the rest share alike.
    ascending = np.sort(counts)
    in_smaller_classes = np.cumsum(ascending) - ascending
    quota = np.max((most - in_smaller_classes) // np.arange(len(counts), 0, -1))
    codes = np.searchsorted(levels, target.y)
    by_class = shuffled[np.argsort(codes[shuffled], kind="stable")]
    place_in_class = np.arange(n) - np.repeat(np.cumsum(counts) - counts, counts)
    rows = np.sort(by_class[place_in_class < quota])
    return rows, np.maximum(counts / quota, 1)[codes[rows]]


def with_hazards(target: Target, height: int) -> Target:
    """A censored target with its `hazards`, which tiles of `height` rows cannot fit for themselves.

    An error in the baseline would pass for an effect of whatever drives censoring, so it takes all rows.
    """
    seen, n = target.seen, len(target.y)
    if seen is None:
        return target
    if n <= height:
        return replace(target, hazards=ResponseSide(target).hazards)
    # Rare events are kept whole, and the other rows weigh more for it.
    rows, expansion = pilot_rows(replace(target, y=1.0 * seen), height)
    pilot = target.take(rows)
    weights = pilot.design.case_weights(len(rows)) * (1.0 if expansion is None else expansion)
    side = ResponseSide(replace(pilot, design=replace(pilot.design, weights=weights / weights.mean())))
    if side.hazards is None:
        return target

    def sides() -> Iterator[ResponseSide]:
        for start in range(0, n, height):
            yield ResponseSide(target.take(slice(start, start + height)), store=side.store, basis_only=True)

    cuts, log_risks = (
        side.log_risks()[0],
        np.hstack([each.log_risks()[1].astype(np.float32) for each in sides()]),
    )
    hazards = Hazards.of(
        target.y,
        seen,
        target.design.weights,
        cuts,
        log_risks,
        lambda: map(ResponseSide.standard_functions, sides()),
    )
    return replace(target, hazards=hazards)


class NullSums(NamedTuple):
    """The sums that make a `NullModel`. b is the basis, u the vectors, ε a feature, w the weight."""

    rows: Floats
    gram: Floats  # w·b·bᵀ
    vectors_by_basis: Floats  # w·u·bᵀ
    vector_gram: Floats  # w·u·uᵀ
    squares: Floats  # w·ε²
    weighted_squares: Floats  # (w·ε)²
    weighted_fourths: Floats  # (w·ε)⁴
    variances: Floats  # Var(w·ε)
    squared_scales: Floats  # of `Noise`
    basis_by_unit: Floats  # w·b in each unit


class ResponseVectors:
    """Each vector that a probe needs, on one tile of rows. They are not yet residuals on Z over all tiles.

    Attributes
    ----------
    listed, values : the vectors, of which the plain features come first; and their values (vectors, n)
    """

    def __init__(self, side: ResponseSide) -> None:
        self.side = side
        self.probes = probes_of(side)
        self.modifiers = modifiers_of(side)
        plain = [ResponseVector(feature) for feature in range(len(side.left))]
        self.listed = list(
            dict.fromkeys([*plain, *(each for probe in self.probes for each in probe.vectors)])
        )
        self.values = np.empty((len(self.listed), len(side.target.y)))
        for vector, into in zip(self.listed, self.values, strict=True):
            np.multiply(side.left[vector.feature], self.modifiers[vector.modifier], out=into)

    def pilot(self) -> "Pilot":
        side = self.side
        return Pilot(side.store, side.shape, side.noise.laws, self.probes, self.listed, len(self.modifiers))

    def sums(self, units: int) -> NullSums:
        side, basis = self.side, self.side.basis
        weights = basis.case_weights
        n = len(weights)
        by_unit = np.zeros((units, len(basis.terms)))
        if units:
            membership = csr_array((weights, (side.target.design.units, np.arange(n))), (units, n))
            by_unit = membership @ basis.terms.T
        weighted_vectors = basis.weighted(self.values)
        weighted_squares = (side.left * weights) ** 2
        return NullSums(
            rows=np.array(float(n)),
            gram=basis.gram,
            vectors_by_basis=weighted_vectors @ basis.terms.T,
            vector_gram=weighted_vectors @ self.values.T,
            squares=(weighted_squares / weights).sum(axis=1),
            weighted_squares=weighted_squares.sum(axis=1),
            weighted_fourths=(weighted_squares**2).sum(axis=1),
            variances=side.noise.variances.sum(axis=1),
            squared_scales=(side.noise.scales**2).sum(axis=1),
            basis_by_unit=by_unit,
        )


class Pilot(NamedTuple):
    """What is fitted on the `pilot_rows`, and then applied to all."""

    store: ParameterStore
    response: ResponseType
    laws: Laws
    probes: list[Probe]
    vectors: list[ResponseVector]
    modifiers: int

    @classmethod
    def of(cls, target: Target, expansion: Floats | None) -> "Pilot | None":
        """None if Z explains the response wholly."""
        side = ResponseSide(target, expansion=expansion)
        return ResponseVectors(side).pilot() if len(side.left) else None


class MatrixLanes(NamedTuple):
    """Where a tile's matrix has the basis, the vectors, the features' variances and the weight."""

    basis: slice
    vectors: slice
    variances: slice
    weight: int


class NullModel:
    """What holds for all rows. It has no array along them, and so is small.

    Attributes
    ----------
    transform, terms : from the basis to orthonormal functions of Z; and how many of those there are
    degrees : n − terms
    effective_degrees : for each feature, `degrees` over the design effect of the weights, Σ(wε)²/Σwε²
    places : the index of each vector
    slopes : (vectors, terms) the vectors' coefficients on those functions
    covariance : of the weighted vectors' residuals
    location_squares : the residual sum of squares of the first feature
    mean_variances : each feature's mean Var(w·ε)
    law_variances : the mean variance of its laws, which is that over its mean squared scale
    kurtoses : of the weighted features
    whiteners : for each probe, rows that turn its vectors into uncorrelated ones of variance one
    unit_shares : each unit's share of the weight
    unit_terms : the degrees of freedom that the basis spends between units
    """

    def __init__(self, pilot: Pilot, totals: tuple[Floats, ...], hypothesis: Hypothesis) -> None:
        target, sums = hypothesis.target, NullSums(*totals)
        self.store = pilot.store
        self.response = pilot.response
        self.laws = pilot.laws
        self.probes = pilot.probes
        self.modifiers = pilot.modifiers
        self.places = {vector: place for place, vector in enumerate(pilot.vectors)}
        self.units = hypothesis.units
        self.cluster_level = hypothesis.cluster_level
        self.mean_only = target.mean_only
        self.ordered = target.y_kind != Kind.UNORDERED
        self.weighted = target.design.weights is not None
        self.n = int(sums.rows)
        self.features = len(sums.squares)

        self.transform = orthonormalising(sums.gram)
        self.terms = len(self.transform)
        self.degrees = max(self.n - self.terms, 1)
        self.slopes = sums.vectors_by_basis @ self.transform.T
        residual_gram = sums.vector_gram - self.slopes @ self.slopes.T
        self.location_squares = max(residual_gram[0, 0], 1e-300)

        weight_effects = np.where(sums.squares > 0, quotient(sums.weighted_squares, sums.squares), 1)
        self.effective_degrees = self.degrees / weight_effects
        self.kurtoses = np.maximum(quotient(self.n * sums.weighted_fourths, sums.weighted_squares**2), 1)
        self.mean_variances = sums.variances / self.n
        self.law_variances = sums.variances / sums.squared_scales

        root_effects = np.sqrt(weight_effects)[[vector.feature for vector in pilot.vectors]]
        self.covariance = residual_gram * np.outer(root_effects, root_effects) / self.degrees
        sds = np.maximum(
            root_effects * np.sqrt(sums.vector_gram.diagonal() / self.degrees), LEAST_RESIDUAL_SD
        )
        self.whiteners = [self._whitener(probe, sds) for probe in self.probes]

        unit_weights = sums.basis_by_unit[:, 0]
        self.unit_shares = unit_weights / sums.gram[0, 0]
        unit_leverages = quotient(((sums.basis_by_unit @ self.transform.T) ** 2).sum(axis=1), unit_weights)
        self.unit_terms = float(unit_leverages.sum())

    def _whitener(self, probe: Probe, sds: Floats) -> Floats:
        """A vector that the earlier ones nearly determine, as they do the last class, is dropped."""
        places = [self.places[each] for each in probe.vectors]
        standardised = self.covariance[np.ix_(places, places)] / np.outer(sds[places], sds[places])
        (rows,) = gram_schmidt(standardised[None], MISFIT_SHARE)
        return rows[rows.diagonal() > 0] / sds[places]

    @property
    def lanes(self) -> MatrixLanes:
        vectors = slice(self.terms, self.terms + len(self.places))
        variances = slice(vectors.stop, vectors.stop + self.features)
        return MatrixLanes(slice(self.terms), vectors, variances, weight=variances.stop)
