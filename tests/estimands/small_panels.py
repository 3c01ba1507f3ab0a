"""A panel of few units whose trends are confounded."""

import numpy as np
import pandas as pd
from sklearn.linear_model import LinearRegression, LogisticRegression

import distcde

ROLES = {"unit": "id", "time": "t", "first_treated": "start"}
LEARNERS = {"outcome_model": LinearRegression(), "propensity_model": LogisticRegression(), "folds": 2}


def states(cohorts=(7, 7, 7), controls=29, noise=0.7, others=0, seed=0):
    """No effect. The treated are higher in `x0` to `x2`, which steepen the trend."""
    rng = np.random.default_rng(seed)
    starts = np.repeat([*(2 + np.arange(len(cohorts))), 0], [*cohorts, controls])
    traits = rng.normal(size=(len(starts), 3 + others))
    traits[starts > 0, :3] += 1
    units = pd.DataFrame(traits).add_prefix("x").assign(start=starts).reset_index(names="id")
    table = units.merge(pd.Series(range(1, len(cohorts) + 2), name="t"), "cross")
    return table.assign(
        y=(table.x0 + table.x1 + table.x2) * table.t / 4 + noise * rng.normal(size=len(table))
    )


def did(table, **options):
    return distcde.estimate_did(table, "y", **ROLES | options)
