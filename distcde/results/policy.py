"""Whom to treat: a small tree on a study's columns, and what it gains on rows that it has not seen."""

from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import indicator_name
from distcde.effects.numerics.folds import assign_folds
from distcde.effects.numerics.inference import STATISTICS, Estimate, ratio_of_means
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.policy_tree import PolicyTree, fit_policy
from distcde.effects.numerics.score import arm_score
from distcde.effects.score_inference import Inference
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Kind
from distcde.kernels.limits import CLEAR_Z, DISCOVERY_RATE
from distcde.option_checks import flag, is_number, whole_number
from distcde.results.balance import stored_columns
from distcde.results.policy_words import rule_in_words
from distcde.results.stored_study import stored_inference
from distcde.results.variables import Variable, labelled, settings_of, text_array

# Past four levels, nobody reads a tree as a rule.
_DEEPEST = 4
# Each fold's tree has seen nine tenths of the rows, and so is nearly as good as the one that is reported.
_FOLDS = 10
# In standard errors.
_LOW_BAR = 2.0
_EFFECT = {1: 1, 0: -1}
_VARIABLES = {
    "rule": Variable(("outcome",), "whom to treat, in words"),
    "treat": Variable(("outcome", "obs"), "whether the rule treats the row"),
    "treated_share": Variable(("outcome",), "share of the rows that the rule treats"),
    "gain": Variable(("outcome", "against", "statistic"), "held-out mean gain of the rule, net of its cost"),
    "against": Variable(("against",), "whom the other rule treats"),
}


def policy(ds: xr.Dataset, cost: Any, depth: Any, minimize: Any) -> xr.Dataset:
    if not (is_number(cost) and np.isfinite(cost)):
        raise InputError(f"`cost` must be a number, in the outcome's units, but is {cost!r}.")
    depth, sign = whole_number("depth", depth, 1, _DEEPEST), -1 if flag("minimize", minimize) else 1
    inference, columns = stored_inference(ds), stored_columns(ds)
    x = np.reshape([each.values for each in columns], (len(columns), ds.sizes["obs"]))
    unordered = np.array([each.kind == Kind.UNORDERED for each in columns], dtype=bool)
    scores = [arm_score(each, "ate", "aipw", _EFFECT).numerator for each in inference.repeats]
    weights = [each.weights for each in inference.repeats]
    gains = np.mean(
        [np.where(w > 0, sign * each - cost, 0) * w for each, w in zip(scores, weights, strict=True)], 0
    )
    counted, rng = np.any(weights, axis=0), np.random.default_rng(settings_of(ds)["seed"])
    folds = assign_folds(inference.repeats[0].arms, inference.sampling.clusters, _FOLDS, rng)

    clusters = inference.sampling.clusters
    candidates = set(map(str, ds["covariate"].values))
    gappy = {each.name for each in columns if indicator_name(each.name) in candidates}

    # The search picks the best of many trees, so it needs a high bar unless the effect is known to vary.
    modified = np.atleast_2d(ds["modifier"].values).any(axis=1)
    bars = np.where(modified | (ds["ranking_p_value"].values < DISCOVERY_RATE), _LOW_BAR, CLEAR_Z)

    def fitted(at: int, rows: Bools) -> PolicyTree:
        units = None if clusters is None else clusters[rows]
        return fit_policy(x[:, rows], unordered, gains[at, rows], depth, units, bars[at])

    parts = []
    for at, own in enumerate(gains):
        tree, held_out = fitted(at, counted), np.zeros(len(own), bool)
        for fold in np.unique(folds):
            held_out[folds == fold] = fitted(at, counted & (folds != fold))(x[:, folds == fold])
        treat = tree(x)
        gain = _gains(inference.of_targets(slice(at, at + 1)), held_out, treat, sign, cost)
        share = np.average(treat, weights=np.mean(weights, axis=0))
        parts.append(
            {
                "rule": rule_in_words(tree, columns, gappy),
                "treat": treat,
                "treated_share": share,
                "gain": gain,
            }
        )
    values: dict[str, Any] = {
        name: np.array([each[name] for each in parts]) for name in _VARIABLES if name in parts[0]
    }
    coords = {name: np.atleast_1d(ds[name].values) for name in ("outcome", "obs")}
    coords |= {"against": text_array(["all", "none"]), "statistic": text_array(STATISTICS)}
    attrs = {"cost": float(cost), "depth": depth}
    return labelled(_VARIABLES, values | {"rule": values["rule"].astype(object)}, coords, attrs)


def _gains(inference: Inference, held_out: Bools, reported: Bools, sign: int, cost: float) -> Floats:
    """`STATISTICS` against treating all, and none.

    The folds' trees stand in for the reported one. Where they decide otherwise, its gain may differ from
    theirs by as much as it seems to, and as those rows cannot tell. That joins the error.
    """
    changes = 1.0 * np.array([held_out - 1.0, held_out, 1.0 * reported - held_out])

    def solve(nuisances: Nuisances) -> Estimate:
        scores = [arm_score(nuisances, "ate", "aipw", _EFFECT, each) for each in changes]
        weights = nuisances.weights
        found = ratio_of_means(changes * (sign * scores[0].numerator - cost), np.ones(len(weights)), weights)
        unsure = inference.sampling.variance(found.influence[2:], weights) + found.value[2] ** 2
        allowance = np.hstack([each.allowance for each in scores[:2]]) / weights.sum() ** 2 + unsure
        return Estimate(found.value[:2], found.scores[:2], found.influence[:2], allowance)

    return inference.table(solve)
