"""What the results of all effects hold: their rows, their covariates, and how the two were used."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.whole_sample import Description
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.diagnostics.precision import effective_clusters
from distcde.effects.numerics.inference import STATISTICS
from distcde.effects.study import Study
from distcde.effects.subgroups import Subgroups
from distcde.kernels.kinds import Floats, stacked
from distcde.results.prediction import BOUNDS
from distcde.results.selection_contents import selection_contents
from distcde.results.variables import (
    LEARNERS_FORMAT,
    ROLES,
    ROLES_FORMAT,
    Contents,
    Variable,
    assemble,
    labelled,
    name_labels,
    text_array,
)

MAX_STORED_COLUMNS = 100
_ESTIMANDS_FORMAT = 4

EFFECT = ("outcome", "statistic")
BY_ROW = ("outcome", "obs")
_BY_COVARIATE = ("outcome", "covariate")
COMMON = {
    "outcome": Variable(("outcome",), "outcome"),
    "statistic": Variable(("statistic",), "statistic"),
    "arm": Variable(("arm",), "arm of the study"),
    "repeat": Variable(("repeat",), "draw of the folds"),
    "column": Variable(("column",), "given or selected column"),
    "leftover_confounding": Variable(
        ("outcome",), "z of the confounding that the models left in all columns"
    ),
    "leftover_adjustment": Variable(("outcome",), "share of the correction for it that was made"),
    "adjusted_p_value": Variable(("outcome",), "p-value for no effect, allowing for all the outcomes"),
    "stratum": Variable(("obs",), "number of the row's stratum"),
    "outcome_screen_p_value": Variable(
        _BY_COVARIATE, "p-value for independence of the outcome, given W and treatment"
    ),
    "treatment": Variable(("obs",), "1 if treated and 0 if not; the place of the arm; or the dose"),
    "observed": Variable(BY_ROW, "outcome as analysed, after any winsorising; NaN if lost"),
    "cluster": Variable(("obs",), "number of the row's cluster"),
    "survey_weight": Variable(("obs",), "survey weight"),
    "in_propensity": Variable(("covariate",), "share of folds whose propensity model used the covariate"),
    "in_outcome": Variable(_BY_COVARIATE, "share of folds whose outcome models used the covariate"),
    "outcome_selected": Variable(_BY_COVARIATE, "directly relevant to the outcome, given the treatment"),
    "role": Variable(_BY_COVARIATE, "what the covariate was selected for; weak dependence can be missed"),
    "column_values": Variable(("column", "obs"), "coded values of the column"),
    "bound": Variable(("bound",), "end of a band or interval"),
    "fold": Variable(("obs",), "fold of the row; with one split, 0 trains and 1 is scored"),
    "propensity": Variable(("obs",), "probability of treatment as used in the score; NaN if not scored"),
    "raw_propensity": Variable(("obs",), "probability of treatment before clipping"),
    "weight": Variable(("obs",), "weight of the row in the averages; 0 if trimmed or not scored"),
    "mu0": Variable(BY_ROW, "predicted outcome without treatment"),
    "mu1": Variable(BY_ROW, "predicted outcome with treatment"),
    "observed_weight": Variable(BY_ROW, "one over the chance of being observed; 0 if the outcome is lost"),
}


def table_variables(name: str, dims: str, meaning: str, band: bool = False) -> dict[str, Variable]:
    """Statistics by outcome and these dims, and perhaps a band along the last of them."""
    own = ("outcome", *dims.split())
    variables = {name: Variable((*own, "statistic"), meaning)}
    if band:
        variables[f"{name}_band"] = Variable((*own, "bound"), f"band that holds the whole of {name}")
    return variables


def group_variables(name: str, dims: str = "", meaning: str = "") -> dict[str, Variable]:
    """What `by` adds for the variable `name`, which has these dims beside the outcome."""
    return {
        **table_variables(f"group_{name}", f"{dims} group", f"{meaning or name} within the group"),
        "group_p_value": Variable(("outcome", *dims.split()), "p-value for one effect in all groups"),
        "group": Variable(("group",), "level of the by column"),
        "group_size": Variable(("group", "arm"), "rows of the group in each arm"),
        "obs_group": Variable(("obs",), "position in group of the row's group"),
    }


def group_contents(data: CausalData, name: str, groups: Subgroups) -> Contents:
    assert data.groups is not None
    arms, count = len(data.arms), groups.table.shape[1]
    estimates = (len(data.outcomes), arms - 1) if arms > 2 else (len(data.outcomes),)
    values = {
        f"group_{name}": groups.table.reshape(*estimates, count, -1),
        "group_p_value": groups.p_values.reshape(estimates),
        "obs_group": data.groups,
    }
    if not data.dosed:
        cells = np.bincount(arms * data.groups + data.arm_codes, minlength=arms * count)
        values["group_size"] = cells.reshape(count, arms)
    return Contents(values, {"group": data.group_labels})


def effect_dataset(
    result: str,
    registry: Mapping[str, Variable],
    parts: Sequence[Contents],
    settings: Mapping[str, Any],
    diagnostics: Sequence[Diagnostic],
) -> xr.Dataset:
    """Later parts override earlier ones. Values with an axis more than they declare are by repeat."""
    values, coords, facts = (
        {key: value for part in parts for key, value in getattr(part, field).items()}
        for field in ("values", "coords", "diagnostics")
    )
    registry = {**COMMON, **registry}
    for key in [key for key in values if key in registry and np.ndim(values[key]) > len(registry[key].dims)]:
        if len(values[key]) > 1:
            coords["repeat"] = np.arange(len(values[key]))
            registry[key] = Variable(("repeat", *registry[key].dims), registry[key].long_name)
        else:
            values[key] = values[key][0]
    coords["statistic"] = text_array(STATISTICS)
    if any("bound" in registry[key].dims for key in values if key in registry):
        coords["bound"] = BOUNDS
    facts.update(
        warnings=[each.message for each in diagnostics], warning_kinds=[each.kind for each in diagnostics]
    )
    version = ROLES_FORMAT if "role" in values else _ESTIMANDS_FORMAT
    if any("blend" in each for each in facts.get("models", {}).values()):
        version = LEARNERS_FORMAT
    return assemble(result, registry, values, coords, settings, facts, version)


def joint_band_name(effect: xr.DataArray) -> str:
    """A curve has a band of its own for each outcome, which keeps the plain name."""
    return f"{effect.name}_band" if set(effect.dims) <= set(EFFECT) else f"{effect.name}_joint_band"


def with_many_outcomes(ds: xr.Dataset, name: str, p_values: Floats, band: Floats) -> xr.Dataset:
    """The result, with adjusted p-values and a band for its variable `name`."""
    band_name = joint_band_name(ds[name])
    dims = (*map(str, ds[name].dims[:-1]), "bound")
    registry = COMMON | {band_name: Variable(dims, f"band that holds {name} for all the outcomes at once")}
    values = {"adjusted_p_value": p_values, band_name: band.reshape(*ds[name].shape[:-1], -1)}
    added = labelled(registry, values, {"bound": BOUNDS}, {})
    added["adjusted_p_value"].attrs["of"] = name
    return ds.assign(added.data_vars)


def study_contents(study: Study, kept: Sequence[Column] = ()) -> list[Contents]:
    """The result holds the `kept` columns, beside those that the models used."""
    fit, debiased, sampling = study.fit, study.debiased, study.sampling
    sample = fit.sample
    data = fit.data
    factors = fit.factors
    description = fit.description
    assert description is not None
    rows = {
        "fold": fit.plan.folds,
        "weight": stacked([each.weights for each in study.inference.repeats]),
        "treatment": data.treatment.values if data.dosed else data.arm_codes,
        "observed": np.where(data.seen, data.y, np.nan),
        "cluster": data.clusters,
        "stratum": data.strata,
        "survey_weight": data.weights if sample.roles["weights"] else None,
        "leftover_confounding": debiased.z,
        "leftover_adjustment": debiased.gate,
    }
    observed = [
        each.observation_weights for each in study.outcomes.repeats if each.observation_weights is not None
    ]
    rows["observed_weight"] = stacked(observed) if observed else None
    counts = {
        "folds": fit.plan.folds.max() + 1,
        "clusters": sampling.cluster_count(data.weights),
        "effective_clusters": effective_clusters(data, debiased.weights),
        "strata": None if data.strata is None else len(np.unique(data.strata)),
        "in_one_arm_levels": debiased.left_out,
        "scored": np.count_nonzero(debiased.weights),
    }
    own = Contents(
        {name: values for name, values in rows.items() if values is not None},
        {
            "outcome": name_labels([outcome.name for outcome in data.outcomes]),
            "obs": sample.rows,
            "obs_label": sample.labels,
        },
        {
            "counted_as_one": data.counted_as_one,
            "counts": counts,
            "fixed_effects": factors.absorbed_names,
            "not_adjusted_for": [each.name for each in factors.others + factors.unseen],
            "components": len(fit.components),
            "treated_by_cluster": data.by_cluster,
            "errors": {
                "jackknife": sampling.arms is not None,
                "inflation": sampling.inflation,
                "extrapolation": study.inference.repeats[0].raw_propensity is not None,
            },
        }
        | ({"training_rows": sample.max_rows} if sample.tall else {})
        | ({"selected_once": True} if any(each.on_all_rows for each in fit.selected.values()) else {}),
    )
    return [
        selection_contents(sample, description.selection),
        _covariate_contents(study, description, kept),
        own,
    ]


def two_arm_contents(study: Study, means: bool = True, kept: Sequence[Column] = ()) -> list[Contents]:
    """Without `means` if the outcomes' models were not of the outcomes themselves."""
    parts, repeats = study_contents(study, kept), study.outcomes.repeats
    values = {
        "propensity": stacked([each.propensity[0] for each in repeats]),
        "raw_propensity": study.debiased.propensities(),
    }
    if means:
        values |= {f"mu{arm}": stacked([each.means[:, arm] for each in repeats]) for arm in (0, 1)}
    own = Contents(
        values,
        {"arm": text_array(["control", "treated"])},
        {
            "arms": dict(zip(("control", "treated"), study.data.arms, strict=True)),
            "counts": parts[-1].diagnostics["counts"] | study.overlap.counts,
            "unsupported": study.overlap.unsupported,
        },
    )
    return [*parts, own]


def _covariate_contents(study: Study, description: Description, kept: Sequence[Column]) -> Contents:
    fit, debiased = study.fit, study.debiased
    sample = fit.sample
    relevant = description.relevant.copy()
    predictions = fit.predictions
    status = text_array(sample.status)
    in_propensity = predictions.usage["treatment"].max(axis=0)
    in_outcome = predictions.usage["outcome"].copy()
    judged = np.isin(np.arange(len(sample.names)), sample.usable)
    absorbed = fit.factors.absorbed_names
    # Factors with small levels bypass selection, and have tests of their own.
    for at in (sample.names.index(name) for name in fit.factors.names if name in sample.names):
        if (name := sample.names[at]) in absorbed:
            in_propensity[at], in_outcome[:, at], relevant[:, at], status[at] = 1, 1, True, "ok"
        elif np.any(share := debiased.factor_gates.get(name, 0)):
            in_outcome[:, at], relevant[1:, at], status[at] = share > 0, share > 0, "ok"
        judged[at] = status[at] == "ok"
    roles = np.where(judged, relevant[0] + 2 * relevant[1:], -1)
    # Without selection the models use the whole table, and a result should not become a copy of it.
    importance = relevant.any(axis=0) + in_propensity + in_outcome.mean(axis=0)
    ranks = dict(zip(sample.names, importance, strict=True))
    ranks |= {each.name: np.inf for each in kept}
    columns = list({each.name: each for each in (*predictions.columns, *description.columns, *kept)}.values())
    order = np.argsort([-ranks.get(column.name, np.inf) for column in columns], kind="stable")
    stored = [columns[place] for place in np.sort(order[:MAX_STORED_COLUMNS])]
    return Contents(
        {
            "status": status,
            "outcome_screen_p_value": np.exp(description.outcome_log_p),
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
