"""t-tests of single features, for samples so small that the probes cannot reach a small p-value.

A probe's statistic is scaled by its own terms, and so is bounded by their number however strong the signal.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.special import gammaln, stdtr

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.probes import ResponseSide

# With more independent units than this, the probes lose little.
MOST_UNITS = 200
# Of the significance level: for a monotone effect on the location, and for all other pairs of features.
TREND_SHARE, _OTHER_SHARE = 0.4, 0.2
_UNTIED = 0.8
_LEAST_UNEXPLAINED = 1e-12


def _log_tail(t_squared: Floats, degrees: Floats | float) -> Floats:
    return np.log(np.maximum(2 * stdtr(degrees, -np.sqrt(t_squared)), 1e-300))


def _log_arrangements(counts: Ints) -> float:
    return float(gammaln(counts[counts > 1] + 1).sum())


class SingleFeatures:
    """Each feature of a candidate against the response's location and spread."""

    def __init__(self, side: ResponseSide) -> None:
        self._side, n = side, len(side.target.y)
        responses = side.left[: max(side.leading, 2)]
        self._leading = side.leading
        if len(side.target.z) and not np.array_equal(side.unranked, side.lead):
            responses, self._leading = np.vstack([side.unranked, responses]), 2 * side.leading
        self._weights = side.design.case_weights(n)
        self._responses = responses / np.sqrt(np.maximum(responses**2 @ self._weights, 1e-300))[:, None]
        self._units = side.design.unit_codes(n)
        self._members = csr_array((np.ones(n), (self._units, np.arange(n))))
        _, self._y_codes, self._y_counts = np.unique(side.target.y, return_inverse=True, return_counts=True)
        self._degrees = n - len(side.basis) - 1

    def log_p(self, features: Floats, places: Ints, factor: bool, under: Floats) -> Floats:
        """For `features` (k, columns, n) that are freed of Z. Only values below `under` are worked out."""
        found = np.zeros(features.shape[1])
        if self._degrees < 2:
            return found
        sizes = features**2 @ self._weights
        features = features / np.sqrt(np.where(sizes > 1e-6 * len(self._weights), sizes, np.inf))[..., None]
        r = features @ (self._responses * self._weights).T
        shares = np.full((len(features), len(self._responses)), _OTHER_SHARE / r[:, 0].size)
        trends = shares[: len(features) if factor else 1, : self._leading]
        trends[:] = TREND_SHARE / trends.size
        t_squared = self._degrees * r**2 / np.maximum(1 - r**2, _LEAST_UNEXPLAINED)
        for feature, response in np.ndindex(shares.shape):
            credit, columns = (
                np.log(shares[feature, response]),
                np.flatnonzero(t_squared[feature, :, response] > -under),
            )
            log_p = _log_tail(t_squared[feature, columns, response], self._degrees) - credit
            hopeful = log_p < np.minimum(found, under)[columns]
            if hopeful.any():
                columns, log_p = columns[hopeful], log_p[hopeful]
                robust = self._robust(features[feature, columns], self._responses[response]) - credit
                for column, plain, guarded in zip(columns, log_p, robust, strict=True):
                    value = plain if self._shuffling_suffices(places[column]) else max(plain, guarded)
                    if value < min(found[column], under[column]):
                        found[column] = min(found[column], max(value, self._floor(places[column]) - credit))
        return found

    def _shuffling_suffices(self, values: Ints) -> bool:
        """With nothing given, a t-test on the ranks is nearly the permutation test, unless both are tied."""
        side = self._side
        if len(side.target.z) or not side.design.plain:
            return False
        return max(len(self._y_counts), int(np.count_nonzero(np.bincount(values)))) > _UNTIED * len(values)

    def _floor(self, values: Ints) -> float:
        """The chance that shuffling units gives this very table against y, which no p-value can be under."""
        n = len(values)
        mass = _log_arrangements(np.bincount(values)) + _log_arrangements(self._y_counts) - gammaln(n + 1)
        if len(self._y_counts) < n:
            mass -= _log_arrangements(np.unique(values * n + self._y_codes, return_counts=True)[1])
        return float(mass) * self._members.shape[0] / n

    def _robust(self, x: Floats, u: Floats) -> Floats:
        """For features (columns, n), with errors that allow unequal variances and dependent rows."""
        side, weighted = self._side, self._weights * x
        slopes, pulls = weighted @ u, (self._members @ (weighted * x).T).T
        errors = side.leverage.swell(self._weights * u - slopes[:, None] * weighted)
        terms = x * errors / np.sqrt(np.maximum(1 - pulls, 0.05))[:, self._units]
        variances = np.maximum((side.design.sums(terms) ** 2).sum(axis=1), _LEAST_UNEXPLAINED / len(u))
        # Satterthwaite's degrees of freedom, which are few where a few units decide the slope.
        spans = (self._members @ np.abs(weighted).T) ** 2
        degrees = np.clip(spans.sum(axis=0) ** 2 / (spans**2).sum(axis=0) - 1, 0.5, self._degrees)
        return _log_tail(slopes**2 / variances, degrees)
