"""Slow and obvious errors, which share no code and no influence function with the package.

A statistic is written as a function of `mean`, the weighted mean over the rows. Its influence is found by
changing one row's weight at a time, which is the infinitesimal jackknife.
"""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import stats

RECORDED = json.loads(Path(__file__).with_name("recorded.json").read_text())
# Both sides compute the same number in a different order.
EXACT = 1e-8
# The package takes a band's critical value from 4,000 draws, which leaves an error of about 1%.
SIMULATED = 0.03


def linearised(statistic, weights):
    """The statistic, (k,), and each row's weight times the derivative with respect to it, (k, n).

    The step is imaginary, so no difference is taken and no digit is lost.
    """
    step = 1e-30
    shares = weights / weights.sum()

    def mean(values):
        values = np.where(weights > 0, values, 0.0)
        # Entry i is the mean in which row i alone has the weight w·(1 + step·√−1).
        return (shares @ values + 1j * step * shares * values) / (1 + 1j * step * shares)

    stepped = np.atleast_2d(statistic(mean))
    return stepped[:, 0].real, stepped.imag / step


@dataclass(frozen=True)
class Draws:
    """How the rows were drawn. With `arms`, the clusters are few, and each is left out in turn."""

    clusters: np.ndarray | None = None
    strata: np.ndarray | None = None
    arms: np.ndarray | None = None
    absorbed: np.ndarray | None = None

    def covariance(self, influence, weights):
        if self.strata is not None:
            return self._within_strata(influence)
        if self.clusters is None:
            return influence @ influence.T
        count = len(set(self.clusters[weights > 0]))
        if self.arms is None:
            totals = _totals(influence, self.clusters)
            return count / (count - 1) * totals @ totals.T
        left = [
            weights[(self.arms == arm) & (self.clusters != cluster)].sum() / weights[self.arms == arm].sum()
            for arm, cluster in zip(self.arms, self.clusters, strict=True)
        ]
        totals = _totals(influence / left, self.clusters)
        return (count - 1) / count * totals @ totals.T

    def _within_strata(self, influence):
        units = np.arange(len(self.strata)) if self.clusters is None else self.clusters
        covariance = 0.0
        for rows in (self.strata == each for each in set(self.strata)):
            totals = _totals(influence[:, rows], units[rows])
            count = totals.shape[1]
            # A lone draw is measured from the overall mean, which is zero.
            covariance += totals @ totals.T if count == 1 else count * np.atleast_2d(np.cov(totals))
        return covariance

    def inflation(self, weights):
        """n/(n − levels), as in least squares with an intercept for each level."""
        if self.absorbed is None:
            return 1.0
        levels = self.absorbed[weights > 0]
        return len(levels) / (len(levels) - len(set(levels)))

    def degrees(self, weights):
        if self.clusters is None:
            return np.inf
        if self.strata is not None:
            sizes = [
                len(set(self.clusters[(weights > 0) & (self.strata == each)])) for each in set(self.strata)
            ]
            return sum(max(size - 1, 1) for size in sizes if size)
        if self.arms is not None:
            return min(len(set(self.clusters[(weights > 0) & (self.arms == arm)])) for arm in (0, 1)) - 1
        return len(set(self.clusters[weights > 0])) - 1


def _totals(influence, labels):
    return np.transpose([influence[:, labels == each].sum(axis=1) for each in np.unique(labels)])


@dataclass(frozen=True)
class Reference:
    """Estimates, (repeats, k), and their covariances, (repeats, k, k)."""

    values: np.ndarray
    covariances: np.ndarray
    degrees: float = np.inf

    @classmethod
    def of(cls, statistic, found, draws, rows=True):
        """`statistic(mean, stored)` reads the variables that one repeat of `found` stores."""
        values, covariances = [], []
        for stored in repeats_of(found):
            weights = stored["weight"] * rows
            value, influence = linearised(lambda mean, stored=stored: statistic(mean, stored), weights)
            values.append(value)
            covariances.append(draws.covariance(influence, weights) * draws.inflation(stored["weight"]))
        return cls(np.array(values), np.array(covariances), draws.degrees(weights))

    @property
    def value(self):
        return np.median(self.values, axis=0)

    @property
    def error(self):
        variances = np.diagonal(self.covariances, axis1=1, axis2=2)
        return np.sqrt(np.median(variances + (self.values - self.value) ** 2, axis=0))

    def critical(self, level=0.95):
        return stats.t.ppf((1 + level) / 2, self.degrees)

    def table(self, level=0.95):
        return table_of(self.value, self.error, self.degrees, level)

    def ratio_table(self):
        """For a statistic that is the logarithm of a ratio."""
        value, error, low, high, p_value = self.table().T
        return np.transpose([np.exp(value), np.exp(value) * error, np.exp(low), np.exp(high), p_value])

    def band_critical(self, level=0.95):
        """The quantile of the largest |z|, moved to the same tail of Student's t."""
        covariance = self.covariances.mean(axis=0)
        varies = np.diag(covariance) > 1e-20
        covariance = covariance[np.ix_(varies, varies)]
        normals = np.random.RandomState(0).multivariate_normal(np.zeros(len(covariance)), covariance, 50_000)
        largest = np.abs(normals / np.sqrt(np.diag(covariance))).max(axis=1)
        return stats.t.ppf(stats.norm.cdf(np.quantile(largest, level)), self.degrees)


def repeats_of(found):
    """For each repeat, the first outcome's variables by name."""
    found = found.isel(outcome=0)
    repeats = [found.isel(repeat=at) for at in found.repeat.values] if "repeat" in found.dims else [found]
    return [{name: each.values for name, each in one.data_vars.items()} for one in repeats]


def table_of(value, error, degrees=np.inf, level=0.95):
    """The estimate, standard error, limits and p-value, (k, 5)."""
    value, error = np.atleast_1d(value, error)
    margin = stats.t.ppf((1 + level) / 2, degrees) * error
    with np.errstate(invalid="ignore"):
        p_value = 2 * stats.t.sf(np.abs(value / error), degrees)
    return np.transpose([value, error, value - margin, value + margin, p_value])


def assert_table(table, expected, tolerance=EXACT):
    """`expected` holds the leading statistics. Each may be out by `tolerance` standard errors."""
    expected = np.atleast_2d(expected)
    table = np.asarray(table).reshape(-1, 5)[:, : expected.shape[1]]
    units = np.ones(expected.shape)
    units[:, :4] = np.maximum(expected[:, 1:2], 1e-6)
    np.testing.assert_allclose(table / units, expected / units, rtol=0, atol=tolerance)


def assert_band(band, table, critical):
    """The band is the estimate, give or take that many of its errors."""
    value, error = np.asarray(table).reshape(-1, 5)[:, :2].T
    distances = np.asarray(band).reshape(-1, 2) - value[:, None]
    np.testing.assert_allclose(distances, np.outer(critical * error, [-1, 1]), rtol=SIMULATED, atol=1e-9)


def assert_doublemls_bounds(bounds, recorded):
    """DoubleML's two margins are the package's, exchanged.

    They differ only in the sign of the covariance between the estimate and the bias. The jackknife, which
    has no sign to choose, sides with the package.
    """
    lower, upper, ci_lower, ci_upper = recorded
    expected = [lower, upper, lower - (ci_upper - upper), upper + (lower - ci_lower)]
    found = [bounds[name].item() for name in ("lower", "upper", "ci_lower", "ci_upper")]
    np.testing.assert_allclose(found, expected, rtol=EXACT)
