"""The errors of `estimate_iv`, against its formulas in full matrices."""

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

import distcde
from distcde.effects.numerics.instruments import Moments
from distcde.effects.numerics.sampling import Sampling
from tests.estimands.designs import DESIGNS, ROWS, TEXTBOOK, UNCORRECTED, draws_of
from tests.estimands.jackknife import Reference, assert_table, table_of

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
_RANDOM = np.random.RandomState(2)
Z = _RANDOM.normal(size=(len(ROWS), 6))
_ERROR = ROWS.y_took - 4 * ROWS.took - 1.5 * ROWS.x
TABLE = ROWS.assign(**{f"z{at}": each for at, each in enumerate(Z.T)}, hours=Z.sum(axis=1) / 5 + _ERROR)
TABLE = TABLE.assign(pay=2 * TABLE.hours + _ERROR * np.hypot(1, Z[:, 0]) + _RANDOM.normal(size=len(ROWS)))
LINEAR = TEXTBOOK | {"propensity_model": LinearRegression()}


def run(frame, instruments, **options):
    return distcde.estimate_iv(frame, "pay", "hours", instruments, **{"folds": 2} | options)


def kinds(found):
    return found.cde.diagnostics["warning_kinds"]


@pytest.mark.parametrize("design", UNCORRECTED)
def test_the_textbook_slope_under_any_design(design):
    def ratio(mean, stored):
        instrument = stored["fitted_instrument"]
        pay, hours = (
            stored["observed"] - stored["mean_outcome"],
            stored["treatment"] - stored["mean_treatment"],
        )
        return mean(instrument * pay) / mean(instrument * hours)

    found = run(TABLE.assign(z=Z.sum(axis=1)), "z", **LINEAR | DESIGNS[design])
    # The stored instrument is centred, and the textbook's nearly so.
    assert_table(found.slope, Reference.of(ratio, found, draws_of(design)).table(), 0.03)


class Matrices:
    """The estimator with no covariates, written with the n × n projection."""

    def __init__(self, count, clustered):
        self.w = TABLE.w.to_numpy() if clustered else np.ones(len(TABLE))
        units = TABLE.village.to_numpy() if clustered else np.arange(len(TABLE))
        self.members = 1.0 * (units == np.unique(units)[:, None])
        self.factor = len(self.members) / (len(self.members) - 1) if clustered else 1
        z, self.y, self.d = (
            each - np.average(each, axis=0, weights=self.w)
            for each in (Z[:, :count], TABLE.pay.to_numpy(), TABLE.hours.to_numpy())
        )
        self.projection = z @ np.linalg.inv(z.T * self.w @ z) @ z.T
        self.share, same = 1 - 1 / count, self.members.T @ self.members
        self.fitted = self.projection * (1 - self.share * same) @ (self.w * self.d)
        self.leverages = self.members @ (self.w * self.fitted**2) / (self.w @ self.fitted**2)
        self.degrees = min(1 / np.sum(self.leverages**2), len(self.members) - 1)

    def sampled(self, errors):
        totals = self.members @ (self.w * self.fitted * errors)
        return self.factor * np.sum(totals**2 / (1 - self.leverages))

    def shared(self, errors):
        pairs = self.members @ (self.projection * np.outer(self.w * self.d, self.w * errors)) @ self.members.T
        return self.share * (np.sum(pairs * pairs.T) - np.sum(np.diag(pairs) ** 2))


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("count", [1, 6])
def test_the_default_slope_and_its_robust_interval(count, clustered):
    design = {"cluster": "village", "weights": "w"} if clustered else {}
    found, m = (
        run(TABLE, [f"z{at}" for at in range(count)], covariates=[], folds=1, **design),
        Matrices(count, clustered),
    )
    pull = m.w * m.fitted
    slope = pull @ m.y / (pull @ m.d)
    errors = m.y - slope * m.d
    error = np.sqrt(m.sampled(errors) + max(m.shared(errors), 0)) / abs(pull @ m.d)
    assert_table(found.slope, table_of(slope, error, m.degrees), 1e-6)
    for end, sign in zip(found.slope_robust_interval.values[0], (1, -1), strict=True):
        errors = m.y - end * m.d
        left = errors - m.fitted * (pull @ errors) / (pull @ m.fitted)
        deviate = pull @ errors / np.sqrt(m.sampled(left) + m.shared(errors))
        # The shared part is raised where it would be negative in some direction.
        assert deviate == pytest.approx(sign * stats.t.ppf(0.975, m.degrees), rel=0.02 if count > 1 else 1e-6)


def test_the_first_stage_is_least_squares():
    found = run(TABLE, "z?", covariates=[], folds=1)
    z, d = (each - each.mean(axis=0) for each in (Z, TABLE.hours.to_numpy()))
    solver = np.linalg.pinv(z)
    left = (d - z @ solver @ d) / np.sqrt(1 - np.diag(z @ solver))
    covariance = solver * left**2 @ solver.T
    assert_table(found.first_stage, table_of(solver @ d, np.sqrt(np.diag(covariance)))[:, :2], 0.005)
    effective = d @ z @ solver @ d / np.trace(covariance @ z.T @ z)
    assert found.first_stage_f.item() == pytest.approx(effective, rel=0.01)


def test_the_overidentification_test_is_close_to_basmanns_and_holds_with_uneven_noise():
    rng, even, uneven, basmanns = np.random.default_rng(0), [], [], []
    for _ in range(200):
        rows = rng.normal(size=(7, 500))
        *z, shared, noise = rows - rows.mean(axis=1, keepdims=True)
        pair, z = np.array([shared + noise, np.mean(z, axis=0) + shared]), np.array(z)
        inside = pair @ np.linalg.pinv(z) @ z @ pair.T
        least = np.linalg.eigvals(np.linalg.solve(pair @ pair.T - inside, inside)).min()
        basmanns.append(stats.chi2.sf(494 * least, 4))
        for found, scale in ((even, 1), (uneven, z[0] ** 2)):
            targets = pair * [scale * np.ones(500), np.ones(500)]
            found.append(Moments(z, targets, np.ones(500), Sampling()).overidentification(0))
    assert np.abs(np.subtract(even, basmanns)).mean() < 0.025
    assert stats.kstest(uneven, "uniform").pvalue > 0.01
    assert "overidentification" in kinds(run(TABLE.assign(pay=TABLE.pay + 2 * TABLE.z1), "z?", covariates=[]))
    assert np.isnan(run(TABLE, "z0", covariates=[]).overidentification_p_value)
