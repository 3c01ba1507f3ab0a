"""DoubleML with LightGBM, and grf's causal forest, on the tables of estimand_designs.py."""

import warnings

import doubleml
import numpy as np
import pandas as pd
from doubleml.did import DoubleMLDIDMulti
from lightgbm import LGBMClassifier, LGBMRegressor

from benchmarks import estimand_designs as designs
from benchmarks.peers_r import run_r

_QUIET = {"n_jobs": 1, "verbose": -1, "random_state": 0, "num_leaves": 8, "max_bin": 63}


def mean():
    return LGBMRegressor(**_QUIET)


def chance():
    return LGBMClassifier(learning_rate=0.05, **_QUIET)


def data(frame, **roles):
    return doubleml.DoubleMLData(frame, "y", "d", **roles)


def qte(frame):
    return (
        doubleml.DoubleMLQTE(data(frame), chance(), chance(), list(designs.QUARTILES), n_folds=3).fit().coef
    )


def dose(frame):
    return doubleml.DoubleMLPLR(data(frame), mean(), mean()).fit().coef


def late(frame):
    one_sided = {"always_takers": False, "never_takers": True}
    model = doubleml.DoubleMLIIVM(data(frame, z_cols="z"), mean(), chance(), chance(), subgroups=one_sided)
    return model.fit().coef


def arms(frame):
    return doubleml.DoubleMLAPOS(data(frame), mean(), chance(), [0, 1, 2]).fit().causal_contrast(0).thetas


def lost(frame):
    seen = doubleml.DoubleMLSSMData(frame.assign(s=1 * frame.y.notna()).fillna(0), "y", "d", s_col="s")
    return doubleml.DoubleMLSSM(seen, mean(), chance(), chance()).fit().coef


def did(frame):
    frame = frame.assign(first=frame["first"].replace(0, np.inf))
    panel = doubleml.DoubleMLPanelData(frame, "y", "first", t_col="time", id_col="unit")
    cells = [(2, 1, 2), (2, 1, 3), (3, 2, 3)]
    effects = DoubleMLDIDMulti(panel, mean(), chance(), gt_combinations=cells).fit().coef
    return [np.average(effects, weights=[np.sum(frame["first"] == cohort) for cohort, *_ in cells])]


def cate(frame, new):
    """New rows go to R with no outcome."""
    return np.array(run_r("grf", pd.concat([frame, designs.table(new)]))["effect"], dtype=float)


PEERS = {each.__name__: each for each in (qte, dose, cate, late, did, arms, lost)}


def errors(seed, estimand, confounding):
    frame, _ = designs.draw(estimand, confounding, seed)
    np.random.seed(seed)  # noqa: NPY002 - DoubleML draws its folds from the global state
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if estimand == "cate":
            missed = cate(frame, new := designs.new_rows(seed)) - designs.conditional_effect(new)
        else:
            missed = PEERS[estimand](frame) - designs.truth(estimand, confounding)
    return {"square": np.mean(missed**2)}
