import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression

import distcde


@pytest.fixture(scope="session")
def draw():
    """Tables in which each covariate is named after its role. The effect is 2 + confounder."""

    def table(n, seed=0):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame(
            rng.normal(size=(n, 4)), columns=["confounder", "instrument", "predictor", "noise"]
        )
        frame["d"] = (rng.random(n) < expit(frame.confounder + frame.instrument)).astype(int)
        untreated = 2 * frame.confounder + 2 * frame.predictor + rng.normal(size=n)
        return frame.assign(y=untreated + frame.d * (2 + frame.confounder))

    return table


@pytest.fixture
def frame(draw):
    return draw(240)


@pytest.fixture(scope="session")
def quick():
    """`estimate_ate` with linear models on every column, for tests of what surrounds the models."""

    def run(data, outcome="y", treatment="d", **options):
        models = {"propensity_model": LogisticRegression(), "outcome_model": LinearRegression()}
        defaults = {**models, "select": "none", "folds": 2, "pool": 4, "refine": "none"}
        return distcde.estimate_ate(data, outcome, treatment, **defaults | options)

    return run
