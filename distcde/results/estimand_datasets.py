"""The Datasets of the effects beyond one average."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from distcde.data.column import Column, Label
from distcde.data.sample import Sample
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.estimands.conditional_effects import RANK_GROUPS, ConditionalEffects
from distcde.effects.estimands.dose_response import DoseResponse
from distcde.effects.estimands.local_effects import LocalEffects
from distcde.effects.estimands.panel_effects import PanelEffects
from distcde.effects.estimands.quantile_effects import QuantileEffects
from distcde.effects.estimands.several_arms import SeveralArms
from distcde.kernels.kinds import Floats
from distcde.results.effect_contents import (
    BY_ROW,
    EFFECT,
    cross_fit_contents,
    effect_dataset,
    two_arm_contents,
)
from distcde.results.effect_model import MODEL_VARIABLES, model_contents
from distcde.results.selection_contents import ranking_contents
from distcde.results.study_dataset import VARIABLES as STUDY
from distcde.results.study_dataset import group_contents
from distcde.results.variables import SHARED, Contents, Variable, name_labels, text_array

Settings = Mapping[str, Any]


def _table(name: str, dims: str, meaning: str, band: bool = False) -> dict[str, Variable]:
    """Statistics by outcome and these dims, and perhaps a band along the last of them."""
    own = ("outcome", *dims.split())
    banded = {f"{name}_band": Variable((*own, "bound"), f"band that holds the whole of {name}")}
    return {name: Variable((*own, "statistic"), meaning)} | (banded if band else {})


VARIABLES = {
    "arms": {
        **{name: STUDY[name] for name in ("arm_mean", "group", "group_size", "obs_group")},
        **_table("ate", "contrast", "mean outcome in the arm, less that in the control", band=True),
        **_table("risk_ratio", "contrast", "ratio of the risks; NaN unless the outcome is binary"),
        **_table("odds_ratio", "contrast", "ratio of the odds; NaN unless the outcome is binary"),
        **_table("group_ate", "contrast group", "ate within the group"),
        "group_p_value": Variable(("outcome", "contrast"), "p-value for one effect in all groups"),
        "contrast": Variable(("contrast",), "arm that is compared with the control"),
        "propensity": Variable(("arm", "obs"), "probability of the arm as used in the score"),
        "mu": Variable(("outcome", "arm", "obs"), "predicted outcome in the arm"),
    },
    "qte": {
        **_table("qte", "quantile", "quantile with treatment, less that without", band=True),
        **_table("arm_quantile", "arm quantile", "quantile of the outcome in the arm"),
        **_table("arm_cdf", "arm point", "probability of at most value in the arm", band=True),
        **_table("cdf_effect", "point", "change in the probability of at most value", band=True),
        "quantile": Variable(("quantile",), "level of the quantile"),
        "value": Variable(("outcome", "point"), "value of the outcome"),
    },
    "dose": {
        **_table("dose_response", "dose", "mean outcome if everyone had the dose", band=True),
        **_table("dose_effect", "dose", "dose_response less that at the lowest dose", band=True),
        "slope": Variable(EFFECT, "coefficient of the dose in the partially linear model"),
        "dose": Variable(("dose",), "dose"),
        "dose_support": Variable(("dose",), "share of the rows that could plausibly have had the dose"),
        "dose_weight": Variable(("obs",), "density of the row's dose, over that given its covariates"),
        "mean_dose": Variable(("obs",), "mean of the dose given the covariates"),
        "mean_outcome": Variable(BY_ROW, "mean of the outcome given the covariates, but not the dose"),
    },
    "cate": {
        "ate": STUDY["ate"],
        "cate": Variable(BY_ROW, "effect that the model gives the row"),
        "modifier": Variable(("outcome", "covariate"), "whether the effect was found to depend on it"),
        "modifier_p_value": Variable(("outcome", "covariate"), "p-value for that, given the other modifiers"),
        "ranking_p_value": Variable(("outcome",), "one-sided p-value for a ranking no better than chance"),
        **_table("ranked_effect", "rank", "average effect in the quarter of held-out rows with this rank"),
        "rank": Variable(("rank",), "quarter of the predicted effects"),
        **MODEL_VARIABLES,
    },
    "late": {
        "late": Variable(EFFECT, "average effect on those whom the instrument moves"),
        "itt": Variable(EFFECT, "average effect of the instrument"),
        "first_stage": Variable(("statistic",), "effect of the instrument on the share that is treated"),
        "late_robust_interval": Variable(("outcome", "bound"), "interval that holds with a weak instrument"),
        "instrument": Variable(("obs",), "1 if offered the treatment, 0 if not"),
        "uptake0": Variable(("obs",), "probability of treatment without the offer"),
        "uptake1": Variable(("obs",), "probability of treatment with the offer"),
    },
    "did": {
        "att": Variable(EFFECT, "mean effect over the treated unit-periods"),
        "unadjusted": Variable(EFFECT, "att with no covariate"),
        "att_over_cohorts": Variable(EFFECT, "mean of att_by_cohort, weighted by the cohorts' sizes"),
        "att_over_event_times": Variable(EFFECT, "mean of event_study from event time 0 on"),
        **_table("att_by_cohort", "cohort", "mean effect over the cohort's treated periods"),
        **_table("cohort_att", "cohort period", "effect on the cohort in the period; before it, a placebo"),
        **_table("event_study", "event_time", "mean of cohort_att at this time from the start", band=True),
        "pretrend_p_value": Variable(("outcome",), "p-value for no effect before the treatment"),
        "cohort": Variable(("cohort",), "first treated period"),
        "period": Variable(("period",), "period"),
        "event_time": Variable(("event_time",), "time since the first treated period"),
        "cohort_size": Variable(("cohort",), "units"),
        "in_outcome": Variable(("covariate",), "share of the outcome models that used the covariate"),
    },
}


def _labels(labels: tuple[Label, ...]) -> Any:
    return (
        np.array(labels)
        if all(type(each) in (int, float) for each in labels)
        else text_array([*map(str, labels)])
    )


def arms_dataset(found: SeveralArms, settings: Settings, diagnostics: list[Diagnostic]) -> xr.Dataset:
    data, repeats = found.learnt.data, found.estimation.repeats
    values = {
        "propensity": np.array([each.predicted["treatment"][:, 0] for each in repeats]),
        "mu": np.array([each.predicted["outcome"] for each in repeats]),
        "weight": np.array([each.weights for each in repeats]),
    }
    own = Contents(found.tables | values, {"arm": _labels(data.arms), "contrast": _labels(data.arms)[1:]})
    shared = cross_fit_contents(found.learnt, found.mended, found.estimation.inference.sampling)
    return effect_dataset(
        "arms", VARIABLES["arms"], [*shared, group_contents(data), own], settings, diagnostics
    )


def quantile_dataset(found: QuantileEffects, settings: Settings, diagnostics: list[Diagnostic]) -> xr.Dataset:
    tables = dict(found.tables)
    coords = {"quantile": np.array(settings["quantiles"]), "value": tables.pop("value")}
    parts = [Contents(tables, coords), *two_arm_contents(found.study, means=False)]
    return effect_dataset("qte", VARIABLES["qte"], parts, settings, diagnostics)


def dose_dataset(found: DoseResponse, settings: Settings, diagnostics: list[Diagnostic]) -> xr.Dataset:
    fits = found.mended.fits
    means = {
        "mean_dose": found.mended.propensities,
        "mean_outcome": np.array([each.mu0 + (each.mu1 - each.mu0) * each.propensity for each in fits]),
    }
    parts = [
        Contents(found.tables | means, {"dose": found.doses}),
        *cross_fit_contents(found.learnt, found.mended, found.sampling),
    ]
    return effect_dataset("dose", VARIABLES["dose"], parts, settings, diagnostics)


def _put_given_first(parts: list[Contents], given: list[Column]) -> None:
    """The columns of W were tested as modifiers too, and so join the covariates."""
    fills = {
        "kind": [each.kind.label for each in given],
        "status": "given",
        "role": "given",
        "in_propensity": 1.0,
        "in_outcome": 1.0,
    }
    for part in parts if given else ():
        for name in {"chromosome", "position", "allele"} & part.coords.keys():
            blank = np.nan if name == "position" else ""
            part.coords[name] = np.r_[
                np.full(len(given), blank, float if name == "position" else object), part.coords[name]
            ]
        for name, values in part.values.items():
            if (STUDY | SHARED)[name].dims[-1] == "covariate":
                dtype = object if values.dtype.kind == "U" else values.dtype
                start = np.full(
                    (*values.shape[:-1], len(given)),
                    fills.get(name, np.nan if values.dtype.kind == "f" else 0),
                    dtype,
                )
                part.values[name] = np.concatenate([start, values], axis=-1)


def cate_dataset(found: ConditionalEffects, settings: Settings, diagnostics: list[Diagnostic]) -> xr.Dataset:
    shared, log_p = two_arm_contents(found.study), np.array([each.log_p for each in found.modifiers])
    _put_given_first(shared, found.given)
    chosen = np.array([np.isin(np.arange(log_p.shape[1]), each.places) for each in found.modifiers])
    own = Contents(
        found.tables | {"modifier": chosen, "modifier_p_value": np.exp(log_p)},
        {
            "covariate": name_labels([each.name for each in found.given] + found.study.learnt.sample.names),
            "rank": text_array(RANK_GROUPS),
        },
    )
    models = model_contents(found.study.learnt.data.outcomes, found.models)
    return effect_dataset("cate", VARIABLES["cate"], [*shared, own, models], settings, diagnostics)


def late_dataset(found: LocalEffects, settings: Settings, diagnostics: list[Diagnostic]) -> xr.Dataset:
    passes = found.study.all_passes
    rows: dict[str, Floats] = {
        "instrument": passes[0].treated.astype(np.int64),
        "treatment": passes[0].y[-1].astype(np.int64),
        "uptake0": np.array([each.mu0[-1] for each in passes]),
        "uptake1": np.array([each.mu1[-1] for each in passes]),
    }
    meanings = {
        "propensity": "probability of the offer",
        "raw_propensity": "that before clipping",
        "mu0": "predicted outcome without the offer",
        "mu1": "predicted outcome with the offer",
    }
    registry = VARIABLES["late"] | {
        name: Variable(STUDY[name].dims, meaning) for name, meaning in meanings.items()
    }
    own = Contents(found.tables | rows, {}, {"uptake": found.uptake})
    return effect_dataset("late", registry, [*two_arm_contents(found.study), own], settings, diagnostics)


def panel_dataset(
    sample: Sample, found: PanelEffects, settings: Settings, diagnostics: list[Diagnostic]
) -> xr.Dataset:
    panel = found.panel
    coords = {
        "outcome": name_labels(settings["outcome"]),
        "cohort": _storable(panel.labels(found.cohorts)),
        "period": _storable(panel.labels(slice(None))),
        "event_time": panel.event_labels(found.events),
    }
    counts = {
        "units": len(panel.starts),
        "never_treated": np.sum(panel.starts == len(panel.periods)),
        "clusters": panel.clusters.max() + 1 if sample.roles["cluster"] else None,
        "folds": settings["folds"],
    }
    own = Contents(found.tables, coords, {"counts": counts, "counted_as_one": found.counted_as_one})
    if found.sampled:
        own.diagnostics["training_rows"] = sample.max_rows
    return effect_dataset(
        "did", VARIABLES["did"], [ranking_contents(sample, None), own], settings, diagnostics
    )


def _storable(labels: Any) -> Any:
    return labels.astype("datetime64[ns]") if labels.dtype.kind == "M" else labels
