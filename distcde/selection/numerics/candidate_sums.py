"""The sums over rows that the dependence test needs, by either of two routes."""

from abc import ABC, abstractmethod

import numpy as np

from distcde.kernels.jit import summing
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.sorting import SortOrders
from distcde.selection.numerics.candidate_features import Features, Room
from distcde.selection.numerics.few_units import SingleFeatures
from distcde.selection.numerics.fine_bins import binned_log_p, fine_log_p
from distcde.selection.numerics.probes import FEATURES, Probe, ResponseSide
from distcde.selection.numerics.rank_sums import RankSums
from distcde.selection.numerics.robust_tails import (
    Covariance,
    covariances,
    from_pair_sums,
    pair_places,
    response_products,
)

# Under this p-value, the null that assumes constant variances must agree, and the extra probes count.
FAR_TAIL = np.log(0.003)
# With fewer rows, the bins of a walk cost more than they save.
_WALK_FROM_ROWS = 4000


def grams(features: Floats, weighted: Floats) -> Floats:
    """Each column's matrix of inner products, from features (k, columns, any)."""
    return features.transpose(1, 0, 2) @ weighted.transpose(1, 2, 0)


@summing
def _add_grams(features: Floats, weighted: Floats, totals: Floats) -> None:
    """`grams`, without a call to BLAS for each column."""
    for column in range(features.shape[1]):
        for first in range(len(features)):
            for second in range(first + 1):
                total = features.dtype.type(0)
                for row in range(features.shape[2]):
                    total += features[first, column, row] * weighted[second, column, row]
                totals[column, first, second] += total
                totals[column, second, first] = totals[column, first, second]


def _fine_residuals(side: ResponseSide, probes: list[Probe]) -> Floats:
    return probes[0].swollen[: min(side.leading, 3)]


class Candidates(ABC):
    """A few columns with k features each. Those of a `factor` mark its levels."""

    factor = False

    @abstractmethod
    def moments(self, probes: list[Probe]) -> tuple[Floats, Floats, list[Floats]]:
        """With the basis (k, columns, terms), each other (columns, k, k) and each probe (k·columns, m)."""

    @abstractmethod
    def covariances(
        self, wanted: Bools, fitted: Floats, probes: list[Probe], weights: list[Floats]
    ) -> list[Covariance]: ...

    @abstractmethod
    def extra_probes(self, probes: list[Probe], fitted: Floats, own: Bools, log_p: Floats) -> Floats:
        """Those that matter only far out in the tail, each with its share of the level taken off."""


class LookedUp(Candidates):
    """Features on every row, for any Z and any design."""

    def __init__(
        self, side: ResponseSide, features: Features, single: SingleFeatures | None, factor: bool = False
    ) -> None:
        self._side, self._features, self._single, self.factor = side, features, single, factor

    def moments(self, probes: list[Probe]) -> tuple[Floats, Floats, list[Floats]]:
        size, count, basis = len(self._features.table), len(self._features.places), self._side.basis
        fitted, gram = np.zeros((size, count, len(basis))), np.zeros((count, size, size))
        scores: list[Floats] = [
            np.zeros(((size if self.factor else len(probe.weights)) * count, len(probe.u)))
            for probe in probes
        ]
        for rows, features in self._features.by_rows():
            flat = features.reshape(size * count, -1)
            functions = basis.weighted(basis.functions[:, rows], rows).astype(flat.dtype, copy=False)
            fitted += (flat @ functions.T).reshape(fitted.shape)
            _add_grams(features, basis.weighted(features, rows).astype(flat.dtype, copy=False), gram)
            for probe, total in zip(probes, scores, strict=True):
                total += flat[: len(total)] @ probe.u[:, rows].astype(flat.dtype, copy=False).T
        return fitted, gram, scores

    def covariances(
        self, wanted: Bools, fitted: Floats, probes: list[Probe], weights: list[Floats]
    ) -> list[Covariance]:
        return covariances(self._side, self._features.of(wanted), fitted[:, wanted], probes, weights)

    def extra_probes(self, probes: list[Probe], fitted: Floats, own: Bools, log_p: Floats) -> Floats:
        places, found = self._features.places, np.zeros(len(log_p))
        if not self.factor:
            found = own * fine_log_p(places, _fine_residuals(self._side, probes), self._side.design)
        if self._single:
            for columns, features in self._features.freed(
                fitted[: len(fitted) if self.factor else 3], self._side.basis
            ):
                under = np.minimum(log_p[columns], FAR_TAIL)
                found[columns] = np.minimum(
                    found[columns], self._single.log_p(features, places[columns], self.factor, under)
                )
        return found


class Walk:
    """Every vector that a candidate meets. `places` has the weights', each probe's and then its products'."""

    def __init__(self, side: ResponseSide, probes: list[Probe]) -> None:
        lead, n = _fine_residuals(side, probes), len(side.target.y)
        powers = np.stack([lead, lead**2, lead**4], axis=1).reshape(-1, n)
        parts = [
            powers,
            side.design.case_weights(n)[None],
            *(each.u for each in probes),
            *(response_products(each, slice(None), Room()) for each in probes),
        ]
        self.places = np.split(np.arange(sum(map(len, parts))), np.cumsum([*map(len, parts)])[:-1])[1:]
        self.sums, self.constant = RankSums(np.vstack(parts), len(powers)), side.basis.functions[0, 0]

    @staticmethod
    def serves(side: ResponseSide) -> bool:
        return len(side.basis) == 1 and side.design.units is None and len(side.target.y) >= _WALK_FROM_ROWS


class Walked(Candidates):
    """For independent rows with no Z, where freeing a feature of Z only takes off its mean."""

    def __init__(self, walk: Walk, orders: SortOrders, columns: Ints) -> None:
        self._walk = walk
        self._plain, self._single, self._pairs, self._bins = walk.sums(*orders, columns)

    def moments(self, probes: list[Probe]) -> tuple[Floats, Floats, list[Floats]]:
        weights, *own = self._walk.places
        scores = [
            self._single[: len(probe.weights), :, at].reshape(-1, len(at))
            for probe, at in zip(probes, own, strict=False)
        ]
        gram = self._pairs[..., weights[0]].T[:, pair_places(FEATURES)]
        return self._walk.constant * self._single[..., weights], gram, scores

    def covariances(
        self, wanted: Bools, fitted: Floats, probes: list[Probe], weights: list[Floats]
    ) -> list[Covariance]:
        (a, b), means, single = np.tril_indices(FEATURES), self._walk.constant * fitted, self._single
        centred = (
            self._pairs - means[a] * single[b] - means[b] * single[a] + means[a] * means[b] * self._plain
        )[:, wanted]
        return from_pair_sums([centred[..., at] for at in self._walk.places[-len(probes) :]], probes, weights)

    def extra_probes(self, probes: list[Probe], fitted: Floats, own: Bools, log_p: Floats) -> Floats:
        count, _, bins = self._bins.shape
        return own * binned_log_p(self._bins.reshape(count, -1, 3, bins).transpose(1, 2, 0, 3))
