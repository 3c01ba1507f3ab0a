"""A study as a Dataset, and the way back from that Dataset to the arrays behind its scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.sample import Sample
from distcde.effects.numerics import arm_scores, inference
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.study import Study
from distcde.effects.subjects import Subjects
from distcde.kernels.kinds import Floats, Ints
from distcde.results.selection_contents import selection_contents
from distcde.results.variables import Contents, Variable, assemble, name_labels, text_array

ROLES = ("irrelevant", "possible instrument", "outcome predictor", "confounder", "set aside")
MAX_STORED_COLUMNS = 100
_INFLUENTIAL_ROWS = 5

_EFFECT, _BY_ROW, _BY_COVARIATE = ("outcome", "statistic"), ("outcome", "obs"), ("outcome", "covariate")
_PER_REPEAT = {
    "fold": Variable(("obs",), "fold of the row; with one split, 0 trains and 1 is scored"),
    "propensity": Variable(("obs",), "probability of treatment as used in the score; NaN if not scored"),
    "raw_propensity": Variable(("obs",), "probability of treatment before clipping"),
    "weight": Variable(("obs",), "weight of the row in the averages; 0 if trimmed or not scored"),
    "mu0": Variable(_BY_ROW, "predicted outcome without treatment"),
    "mu1": Variable(_BY_ROW, "predicted outcome with treatment"),
    "score": Variable(_BY_ROW, "score, whose weighted mean is the ATE; 0 where there is none"),
    "influence": Variable(_BY_ROW, "contribution of the row to the error of the ATE"),
}
VARIABLES = {
    "outcome": Variable(("outcome",), "outcome"),
    "statistic": Variable(("statistic",), "statistic"),
    "arm": Variable(("arm",), "arm of the study"),
    "repeat": Variable(("repeat",), "draw of the folds"),
    "group": Variable(("group",), "level of the by column"),
    "column": Variable(("column",), "given or selected column"),
    "ate": Variable(_EFFECT, "average treatment effect"),
    "att": Variable(_EFFECT, "average treatment effect on the treated"),
    "atc": Variable(_EFFECT, "average treatment effect on the controls"),
    "ato": Variable(_EFFECT, "overlap-weighted average treatment effect"),
    "unadjusted": Variable(_EFFECT, "difference between the means of the arms, with no adjustment"),
    "group_ate": Variable(("outcome", "group", "statistic"), "average treatment effect within the group"),
    "group_size": Variable(("group", "arm"), "rows of the group in each arm"),
    "obs_group": Variable(("obs",), "position in group of the row's group"),
    "treatment": Variable(("obs",), "1 if treated, 0 if not"),
    "observed": Variable(_BY_ROW, "outcome as analysed, after any winsorising"),
    "cluster": Variable(("obs",), "number of the row's cluster"),
    "survey_weight": Variable(("obs",), "survey weight"),
    "in_propensity": Variable(("covariate",), "share of folds whose propensity model used the covariate"),
    "in_outcome": Variable(_BY_COVARIATE, "share of folds whose outcome models used the covariate"),
    "outcome_selected": Variable(_BY_COVARIATE, "directly relevant to the outcome, given the treatment"),
    "role": Variable(_BY_COVARIATE, "confounder, outcome predictor, possible instrument or irrelevant"),
    "effective_sample_size": Variable(("arm",), "Kish's effective number of rows under the ATE's weights"),
    "outcome_r_squared": Variable(("outcome",), "share of the variance within arms that the models explain"),
    "column_values": Variable(("column", "obs"), "coded values of the column"),
    **_PER_REPEAT,
}


def study_dataset(
    sample: Sample, subjects: Subjects, study: Study, settings: Mapping[str, Any], warnings: list[str]
) -> xr.Dataset:
    parts = [
        _effect_contents(subjects, study),
        _row_contents(sample, subjects, study),
        selection_contents(sample, study.description.selection),
        _covariate_contents(sample, study),
    ]
    values, coords, diagnostics = (
        {key: value for part in parts for key, value in getattr(part, field).items()}
        for field in ("values", "coords", "diagnostics")
    )
    registry = dict(VARIABLES)
    if len(study.passes) > 1:
        coords["repeat"] = np.arange(len(study.passes))
        registry |= {
            key: Variable(("repeat", *each.dims), each.long_name) for key, each in _PER_REPEAT.items()
        }
    else:
        values |= {key: values[key][0] for key in _PER_REPEAT}
    return assemble("study", registry, values, coords, settings, diagnostics | {"warnings": warnings})


def _effect_contents(subjects: Subjects, study: Study) -> Contents:
    treated = subjects.treated
    sizes = [
        [inference.effective_size(weights * arm) for arm in (~treated, treated)]
        for weights in (balancing_weights(each, "ate") for each in study.passes)
    ]
    clusters = inference.cluster_count(subjects.clusters, subjects.weights)
    contents = Contents(
        {
            **study.effects,
            "effective_sample_size": np.median(sizes, axis=0),
            "outcome_r_squared": study.r_squared,
        },
        {
            "outcome": name_labels([outcome.name for outcome in subjects.outcomes]),
            "statistic": text_array(inference.STATISTICS),
            "arm": text_array(["control", "treated"]),
        },
        {
            "arms": dict(zip(("control", "treated"), subjects.arms, strict=True)),
            "counted_as_one": subjects.counted_as_one,
            "counts": study.counts | {"folds": study.folds.max() + 1, "clusters": clusters},
        },
    )
    if subjects.groups is not None:
        cells = np.bincount(2 * subjects.groups + treated, minlength=2 * (subjects.groups.max() + 1))
        contents.values.update(group_size=cells.reshape(-1, 2), obs_group=subjects.groups)
        contents.coords["group"] = subjects.group_labels
    return contents


def _row_contents(sample: Sample, subjects: Subjects, study: Study) -> Contents:
    values = {
        "fold": study.folds,
        "propensity": np.array([each.propensity for each in study.passes]),
        "raw_propensity": study.predictions.values["treatment"][:, 0, 0],
        "weight": np.array([each.weights for each in study.passes]),
        "mu0": np.array([each.mu0 for each in study.passes]),
        "mu1": np.array([each.mu1 for each in study.passes]),
        "score": np.array([each.scores for each in study.estimates]),
        "influence": np.array([each.influence for each in study.estimates]),
        "treatment": subjects.treated.astype(np.int64),
        "observed": subjects.y,
    }
    if subjects.clusters is not None:
        values["cluster"] = subjects.clusters
    if sample.roles["weights"]:
        values["survey_weight"] = subjects.weights
    propensity = np.ma.masked_invalid(values["propensity"]).mean(axis=0).filled(np.nan)
    influential = {
        outcome.name: [
            {
                "obs": sample.rows[row],
                "label": str(label) if isinstance(label := sample.labels[row], np.datetime64) else label,
                "treated": subjects.treated[row],
                "propensity": propensity[row],
                "influence": influence[row],
                "variance_share": influence[row] ** 2 / (influence @ influence or 1.0),
            }
            for row in np.argsort(-np.abs(influence), kind="stable")[:_INFLUENTIAL_ROWS]
        ]
        for outcome, influence in zip(subjects.outcomes, study.influence, strict=True)
    }
    return Contents(values, {"obs": sample.rows, "obs_label": sample.labels}, {"influential": influential})


def _covariate_contents(sample: Sample, study: Study) -> Contents:
    relevant, predictions = study.description.relevant, study.predictions
    in_propensity, in_outcome = predictions.usage["treatment"][0], predictions.usage["outcome"]
    roles = np.where(np.isin(np.arange(len(sample.names)), sample.usable), relevant[0] + 2 * relevant[1:], -1)
    # Without selection the models use the whole table, and a result should not become a copy of it.
    importance = relevant.any(axis=0) + in_propensity + in_outcome.mean(axis=0)
    ranks = dict(zip(sample.names, importance, strict=True))
    columns = list({each.name: each for each in (*predictions.columns, *study.description.columns)}.values())
    order = np.argsort([-ranks.get(column.name, np.inf) for column in columns], kind="stable")
    stored = [columns[place] for place in np.sort(order[:MAX_STORED_COLUMNS])]
    return Contents(
        {
            "selected": relevant[0],
            "outcome_selected": relevant[1:],
            "role": text_array(ROLES)[roles] if roles.size else np.empty(roles.shape, "<U1"),
            "in_propensity": in_propensity,
            "in_outcome": in_outcome,
            "column_values": np.array([column.values for column in stored]).reshape(len(stored), sample.n),
        },
        {"column": name_labels([column.name for column in stored])},
        {"columns": [column.encoding.to_json() for column in stored]},
    )


def balancing_weights(fitted: ArmFit, effect: str) -> Floats:
    """The weights under which the two arms should look alike."""
    counted = fitted.weights > 0
    return (
        np.where(counted, arm_scores.arm_weights(effect, fitted.treated, fitted.propensity), 0.0)
        * fitted.weights
    )


def passes_of(ds: xr.Dataset) -> list[ArmFit]:
    """What went into the scores, for each repeat."""

    def read(name: str, *dims: str) -> Floats:
        array = ds[name]
        return array.expand_dims([dim for dim in dims if dim not in array.dims]).transpose(*dims).to_numpy()

    treated, y = read("treatment", "obs") == 1, read("observed", *_BY_ROW)
    by_repeat = (
        read("propensity", "repeat", "obs"),
        read("mu0", "repeat", *_BY_ROW),
        read("mu1", "repeat", *_BY_ROW),
        read("weight", "repeat", "obs"),
    )
    return [ArmFit(treated, y, *arrays) for arrays in zip(*by_repeat, strict=True)]


def clusters_of(ds: xr.Dataset) -> Ints | None:
    return ds["cluster"].to_numpy() if "cluster" in ds else None
