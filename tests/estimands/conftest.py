import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

from distcde.effects.numerics.nuisances import Nuisances


@pytest.fixture(scope="session")
def linear():
    """Options for linear models on every column, which nothing corrects."""
    return {
        "propensity_model": LogisticRegression(),
        "outcome_model": LinearRegression(),
        "select": "none",
        "folds": 3,
    }


@pytest.fixture(scope="session")
def people():
    """`x` confounds `d`, `arm` and `dose`; `base` is the untreated outcome."""

    def table(n, seed=0):
        rng = np.random.default_rng(seed)
        x, other, own, noise = rng.normal(size=(4, n))
        d, arm = 1 * (rng.random(n) < expit(x)), np.digitize(0.6 * x + rng.logistic(size=n), [-0.7, 0.7])
        return pd.DataFrame(
            {"x": x, "other": other, "d": d, "arm": arm, "dose": 0.6 * x + own, "base": 1.5 * x + noise}
        )

    return table


@pytest.fixture(scope="session")
def panel():
    """Trends follow `x`, as does the cohort. The effect is 1, and grows by 1 a year."""

    def table(units, starts=(2002, 2003), years=range(2000, 2004), seed=0, pull=1.0):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=units)
        first = rng.choice(starts, units) * (rng.random(units) < expit(pull * x))
        frame = pd.DataFrame({"id": np.arange(units), "x": x, "first": first}).merge(
            pd.Series(years, name="year"), "cross"
        )
        effect = (frame.year - frame["first"] + 1).clip(0) * (frame["first"] > 0)
        trend = pull * frame.x * (frame.year - 2000)
        return frame.assign(y=np.sin(frame.id) + trend + effect + rng.normal(size=len(frame)) / 2)

    return table


@pytest.fixture(scope="session")
def near():
    """Whether the estimates lie within three and a half standard errors of the truth."""

    def check(table, truth):
        estimate, error = np.asarray(table).reshape(-1, 5)[:, :2].T
        return bool(np.all(np.abs(estimate - np.ravel(truth)) <= 3.5 * error + 1e-9))

    return check


@pytest.fixture
def sampling_errors_only(monkeypatch):
    """The allowance for extrapolation has a reference of its own, in test_errors_of_extrapolation.py."""
    monkeypatch.setattr(Nuisances, "model_errors", [])
