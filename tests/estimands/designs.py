"""The ways of drawing and fitting rows under which every estimand's errors are pinned."""

import numpy as np
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.estimands.jackknife import EXACT, Draws, Reference
from tests.estimands.rows import COVARIATES, survey

ROWS = survey()
ZERO = DummyRegressor(strategy="constant", constant=0.0)
# The user's learners on every column: the textbook estimator, which nothing corrects.
TEXTBOOK = {
    "covariates": COVARIATES,
    "select": "none",
    "debias": False,
    "outcome_model": LinearRegression(),
    "propensity_model": LogisticRegression(solver="newton-cholesky", tol=1e-12),
    "folds": 3,
    "progress": False,
}
# The estimator that allows for fixed effects, large clusters and few events. Its errors are recomputed
# from the nuisances that it stores, so they do not depend on how those were corrected.
CORRECTED = {"debias": True}

DESIGNS = {
    "independent": {},
    "clusters": {"cluster": "village", "weights": "w"},
    "strata": {"strata": "stratum", "weights": "w"},
    "clusters in strata": {"strata": "stratum", "cluster": "village"},
    # With an odd count, the repeat of the median estimate may have the median variance, and hide the spread.
    "repeats": {"repeats": 4, "folds": 2},
    "fixed effects": {"given": "site", **CORRECTED},
    "large clusters": {"cluster": "region", "weights": "w", **CORRECTED},
}
UNCORRECTED = [name for name, options in DESIGNS.items() if "debias" not in options]
CONFOUNDER = {"cf_y": 0.1, "cf_d": 0.05, "correlation": 0.8}
STRENGTH = 0.8 * np.sqrt(0.1 * 0.05 / (1 - 0.05))
GROUPS = {name: (ROWS.group == name).to_numpy() for name in ("a", "b")}


def known(propensity):
    return {"propensity": propensity, "propensity_model": None}


def draws_of(design, arms="d", rows=ROWS):
    def column(option):
        return rows[DESIGNS[design][option]].to_numpy() if option in DESIGNS[design] else None

    large = design == "large clusters"
    return Draws(
        column("cluster"), column("strata"), rows[arms].to_numpy() if large else None, column("given")
    )


def assert_bounds(bounds, effect, bias_scale, found, draws):
    """`bounds` are those under `CONFOUNDER`. `effect` and `bias_scale`, σ·ν, are statistics of `found`."""
    for side, sign, column in (("lower", -1, 2), ("upper", 1, 3)):

        def bound(mean, stored, sign=sign):
            return effect(mean, stored) + sign * STRENGTH * bias_scale(mean, stored)

        # A one-sided limit at 95% is an end of the interval at 90%.
        expected = Reference.of(bound, found, draws).table(0.9)
        np.testing.assert_allclose(np.ravel(bounds[side]), expected[:, 0], rtol=EXACT)
        np.testing.assert_allclose(np.ravel(bounds[f"ci_{side}"]), expected[:, column], rtol=EXACT)


def p_value_of_equal_groups(statistic, found, draws):
    """Student's test of the gap between two groups that share their clusters."""

    def gap(mean, stored):
        a, b = (statistic(lambda values, rows=rows: mean(values * rows), stored) for rows in GROUPS.values())
        return a - b

    return Reference.of(gap, found, draws).table()[0, 4]
