"""The ways of drawing and fitting rows under which every estimand's errors are pinned."""

from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from tests.estimands.jackknife import Draws
from tests.estimands.rows import COVARIATES, survey

ROWS = survey()
ZERO = DummyRegressor(strategy="constant", constant=0.0)
# The user's learners on every column: the textbook estimator, which nothing corrects.
TEXTBOOK = {
    "covariates": COVARIATES,
    "select": "none",
    "outcome_model": LinearRegression(),
    "propensity_model": LogisticRegression(solver="newton-cholesky", tol=1e-12),
    "folds": 3,
    "progress": False,
}
# The estimator that allows for fixed effects, large clusters and few events. Its errors are recomputed
# from the nuisances that it stores, so they do not depend on how those were corrected.
CORRECTED = {"select": "both"}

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
UNCORRECTED = [name for name, options in DESIGNS.items() if "select" not in options]


def known(propensity):
    return {"propensity": propensity, "propensity_model": None}


def draws_of(design, arms="d", rows=ROWS):
    def column(option):
        return rows[DESIGNS[design][option]].to_numpy() if option in DESIGNS[design] else None

    large = design == "large clusters"
    return Draws(
        column("cluster"), column("strata"), rows[arms].to_numpy() if large else None, column("given")
    )
