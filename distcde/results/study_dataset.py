"""A study as a Dataset, and the way back from that Dataset to the arrays behind its scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.sample import Sample
from distcde.effects.numerics import arm_scores, inference
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.precision import effective_clusters
from distcde.effects.study import Study
from distcde.effects.subjects import Subjects
from distcde.effects.threats import Threat
from distcde.kernels.kinds import Floats
from distcde.option_checks import one_of
from distcde.results.selection_contents import selection_contents
from distcde.results.variables import (
    Contents,
    Variable,
    assemble,
    diagnostics_of,
    name_labels,
    settings_of,
    text_array,
)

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
    "arm_mean": Variable(
        ("outcome", "arm", "statistic"), "mean outcome of the effect's population in the arm"
    ),
    "risk_ratio": Variable(_EFFECT, "ratio of the arms' risks; NaN unless the outcome is binary"),
    "odds_ratio": Variable(_EFFECT, "ratio of the arms' odds; NaN unless the outcome is binary"),
    "leftover_confounding": Variable(
        ("outcome",), "z of the confounding that the models left in all columns"
    ),
    "leftover_adjustment": Variable(("outcome",), "share of the correction for it that was made"),
    "group_ate": Variable(
        ("outcome", "group", "statistic"), "the chosen effect, by default the ATE, within the group"
    ),
    "group_p_value": Variable(("outcome",), "p-value for one effect in all groups"),
    "stratum": Variable(("obs",), "number of the row's stratum"),
    "outcome_screen_p_value": Variable(
        _BY_COVARIATE, "p-value for independence of the outcome, given W and treatment"
    ),
    "group_size": Variable(("group", "arm"), "rows of the group in each arm"),
    "obs_group": Variable(("obs",), "position in group of the row's group"),
    "treatment": Variable(("obs",), "1 if treated, 0 if not"),
    "observed": Variable(_BY_ROW, "outcome as analysed, after any winsorising"),
    "cluster": Variable(("obs",), "number of the row's cluster"),
    "survey_weight": Variable(("obs",), "survey weight"),
    "in_propensity": Variable(("covariate",), "share of folds whose propensity model used the covariate"),
    "in_outcome": Variable(_BY_COVARIATE, "share of folds whose outcome models used the covariate"),
    "outcome_selected": Variable(_BY_COVARIATE, "directly relevant to the outcome, given the treatment"),
    "role": Variable(_BY_COVARIATE, "what selection found; a lead, since weak dependence can be missed"),
    "effective_sample_size": Variable(("arm",), "Kish's effective number of rows under the effect's weights"),
    "outcome_r_squared": Variable(("outcome",), "share of the variance within arms that the models explain"),
    "column_values": Variable(("column", "obs"), "coded values of the column"),
    **_PER_REPEAT,
}


def study_dataset(
    sample: Sample, subjects: Subjects, study: Study, settings: Mapping[str, Any], threats: list[Threat]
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
    diagnostics.update(
        warnings=[each.message for each in threats], warning_kinds=[each.kind for each in threats]
    )
    return assemble("study", registry, values, coords, settings, diagnostics)


def _effect_contents(subjects: Subjects, study: Study) -> Contents:
    treated = subjects.treated
    sizes, eligible = (
        [arm_scores.arm_sizes(each, study.design.effect) for each in study.passes],
        study.mended.weights,
    )
    counts = {
        "folds": study.folds.max() + 1,
        "clusters": study.sampling.cluster_count(subjects.weights),
        "effective_clusters": effective_clusters(subjects, eligible),
        "strata": None if subjects.strata is None else len(np.unique(subjects.strata)),
        "in_one_arm_levels": study.mended.left_out,
    }
    contents = Contents(
        {
            **study.effects,
            "effective_sample_size": np.median(sizes, axis=0),
            "outcome_r_squared": study.r_squared,
            "leftover_confounding": study.mended.z,
            "leftover_adjustment": study.mended.share,
        },
        {
            "outcome": name_labels([outcome.name for outcome in subjects.outcomes]),
            "statistic": text_array(inference.STATISTICS),
            "arm": text_array(["control", "treated"]),
        },
        {
            "arms": dict(zip(("control", "treated"), subjects.arms, strict=True)),
            "counted_as_one": subjects.counted_as_one,
            "counts": study.overlap.counts | counts,
            "unsupported": study.overlap.unsupported,
            "fixed_effects": study.factors.absorbed_names,
            "not_adjusted_for": [each.name for each in study.factors.others + study.factors.unseen],
            "components": len(study.components),
            "treated_by_cluster": subjects.by_cluster,
            "errors": {"jackknife": study.sampling.arms is not None, "inflation": study.sampling.inflation},
        },
    )
    if subjects.groups is not None:
        cells = np.bincount(2 * subjects.groups + treated, minlength=2 * (subjects.groups.max() + 1))
        contents.values.update(group_size=cells.reshape(-1, 2), obs_group=subjects.groups)
        contents.coords["group"] = subjects.group_labels
    return contents


def _row_contents(sample: Sample, subjects: Subjects, study: Study) -> Contents:
    estimates = study.estimates("ate")
    values = {
        "fold": study.folds,
        "propensity": np.array([each.propensity for each in study.passes]),
        "raw_propensity": study.mended.propensities,
        "weight": np.array([each.weights for each in study.passes]),
        "mu0": np.array([each.mu0 for each in study.passes]),
        "mu1": np.array([each.mu1 for each in study.passes]),
        "score": np.array([each.scores for each in estimates]),
        "influence": np.array([each.influence for each in estimates]) * np.sqrt(study.sampling.inflation),
        "treatment": subjects.treated.astype(np.int64),
        "observed": subjects.y,
    }
    if subjects.clusters is not None:
        values["cluster"] = subjects.clusters
    if subjects.strata is not None:
        values["stratum"] = subjects.strata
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
    relevant, predictions, status = (
        study.description.relevant.copy(),
        study.predictions,
        text_array(sample.status),
    )
    in_propensity, in_outcome = predictions.usage["treatment"][0].copy(), predictions.usage["outcome"].copy()
    judged, absorbed = (
        np.isin(np.arange(len(sample.names)), sample.usable),
        study.factors.absorbed_names,
    )
    # Factors with small levels bypass selection, and have tests of their own.
    for at in (sample.names.index(name) for name in study.factors.names if name in sample.names):
        if (name := sample.names[at]) in absorbed:
            in_propensity[at], in_outcome[:, at], relevant[:, at], status[at] = 1, 1, True, "ok"
        elif np.any(share := study.mended.predictors.get(name, 0)):
            in_outcome[:, at], relevant[1:, at], status[at] = share > 0, share > 0, "ok"
        judged[at] = status[at] == "ok"
    roles = np.where(judged, relevant[0] + 2 * relevant[1:], -1)
    # Without selection the models use the whole table, and a result should not become a copy of it.
    importance = relevant.any(axis=0) + in_propensity + in_outcome.mean(axis=0)
    ranks = dict(zip(sample.names, importance, strict=True))
    columns = list({each.name: each for each in (*predictions.columns, *study.description.columns)}.values())
    order = np.argsort([-ranks.get(column.name, np.inf) for column in columns], kind="stable")
    stored = [columns[place] for place in np.sort(order[:MAX_STORED_COLUMNS])]
    return Contents(
        {
            "status": status,
            "outcome_screen_p_value": np.exp(study.description.outcome_log_p),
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


def stored_sampling(ds: xr.Dataset) -> Sampling:
    clusters, strata = (ds[name].to_numpy() if name in ds else None for name in ("cluster", "stratum"))
    errors = diagnostics_of(ds).get("errors", {"jackknife": False, "inflation": 1.0})
    return Sampling.of(
        clusters,
        strata,
        ds["treatment"].to_numpy() == 1 if errors["jackknife"] else None,
        errors["inflation"],
    )


def chosen_effect(ds: xr.Dataset, effect: str | None = None) -> str:
    return settings_of(ds)["effect"] if effect is None else one_of("effect", effect, arm_scores.EFFECTS)
