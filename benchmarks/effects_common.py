"""What the effect benchmarks share: the default and its peer, each reduced to a few numbers."""

import time
import warnings

import doubleml
import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor

import distcde

PEER = "DoubleML"


def record(estimate, error, lower, upper, start):
    seconds = time.process_time() - start
    return {"estimate": estimate, "std_error": error, "lower": lower, "upper": upper, "seconds": seconds}


def quiet_study(data, outcome, treatment, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distcde.DistcdeWarning)
        return distcde.estimate_ate(data, outcome, treatment, progress=False, **options)


def ours(frame, seed, given=()):
    """The default, on a table with outcome `y` and treatment `d`."""
    start = time.process_time()
    study = quiet_study(frame, "y", "d", given=given, seed=seed)
    return record(*study.ate.values[0, :4], start) | {"warnings": study.cde.diagnostics["warning_kinds"]}


def peer(frame, seed, given=()):
    """DoubleML's IRM (five folds, clipped at 0.01) with LightGBM on all columns.

    LightGBM's defaults overfit a propensity badly at these sizes, so that model has smaller, slower trees.
    """
    start = time.process_time()
    options = {"n_jobs": 1, "verbose": -1, "random_state": seed}
    propensity = LGBMClassifier(num_leaves=8, learning_rate=0.05, **options)
    np.random.seed(seed)  # noqa: NPY002 - DoubleML draws its folds from the global state
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = doubleml.DoubleMLData(pd.get_dummies(frame, dtype=float), "y", "d")
        model = doubleml.DoubleMLIRM(data, LGBMRegressor(**options), propensity).fit()
    return record(model.coef[0], model.se[0], *model.confint().iloc[0], start)


METHODS = {"distcde": ours, PEER: peer}


def rmse(errors):
    """The root mean square, with its Monte Carlo standard error, as text."""
    squares = np.square(errors)
    root = np.sqrt(squares.mean())
    return f"{root:.3f} ± {squares.std() / (2 * root * np.sqrt(len(squares))):.3f}"
