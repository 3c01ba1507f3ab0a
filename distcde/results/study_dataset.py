"""A study as a Dataset, and the way back from that Dataset to the arrays behind its scores."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from distcde.effects.causal_data import CausalData
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.shared_checks import r_squared
from distcde.effects.study import Study
from distcde.kernels.kinds import Floats, stacked
from distcde.kernels.sorting import ascending_rows
from distcde.option_checks import one_of
from distcde.results.effect_contents import BY_ROW, COMMON, EFFECT, effect_dataset, two_arm_contents
from distcde.results.variables import Contents, Variable, diagnostics_of, require_result, settings_of, to_json

_INFLUENTIAL_ROWS = 5

VARIABLES = {
    **COMMON,
    "group": Variable(("group",), "level of the by column"),
    "ate": Variable(EFFECT, "average treatment effect"),
    "att": Variable(EFFECT, "average treatment effect on the treated"),
    "atc": Variable(EFFECT, "average treatment effect on the controls"),
    "ato": Variable(EFFECT, "overlap-weighted average treatment effect"),
    "unadjusted": Variable(EFFECT, "difference between the means of the arms, with no adjustment"),
    "arm_mean": Variable(
        ("outcome", "arm", "statistic"), "mean outcome of the effect's population in the arm"
    ),
    "risk_ratio": Variable(EFFECT, "ratio of the arms' risks; NaN unless the outcome is binary"),
    "odds_ratio": Variable(EFFECT, "ratio of the arms' odds; NaN unless the outcome is binary"),
    "group_ate": Variable(
        ("outcome", "group", "statistic"), "the chosen effect, by default the ATE, within the group"
    ),
    "group_p_value": Variable(("outcome",), "p-value for one effect in all groups"),
    "group_size": Variable(("group", "arm"), "rows of the group in each arm"),
    "obs_group": Variable(("obs",), "position in group of the row's group"),
    "effective_sample_size": Variable(("arm",), "Kish's effective number of rows under the effect's weights"),
    "outcome_r_squared": Variable(("outcome",), "share of the variance within arms that the models explain"),
    "score": Variable(BY_ROW, "score, whose weighted mean is the ATE; 0 where there is none"),
    "influence": Variable(BY_ROW, "contribution of the row to the error of the ATE"),
}


def study_dataset(
    study: Study, effects: dict[str, Floats], settings: Mapping[str, Any], diagnostics: list[Diagnostic]
) -> xr.Dataset:
    influential = _influential_rows(study)
    sizes = [arm_scores.arm_sizes(each, study.learnt.design.effect) for each in study.passes]
    explained, estimates = r_squared(study.passes), study.estimates("ate")
    for each in estimates:
        each.influence[:] *= np.sqrt(study.sampling.inflation)
    values = {
        **effects,
        "effective_sample_size": np.median(sizes, axis=0),
        "outcome_r_squared": explained,
        "score": stacked([each.scores for each in estimates]),
        "influence": stacked([each.influence for each in estimates]),
    }
    own = Contents(values, {}, {"influential": influential})
    return effect_dataset(
        "study",
        VARIABLES,
        [own, *two_arm_contents(study), group_contents(study.learnt.data)],
        settings,
        diagnostics,
    )


def group_contents(data: CausalData) -> Contents:
    if data.groups is None:
        return Contents()
    arms = len(data.arms)
    cells = np.bincount(arms * data.groups + data.arm_codes, minlength=arms * (data.groups.max() + 1))
    return Contents(
        {"group_size": cells.reshape(-1, arms), "obs_group": data.groups},
        {"group": data.group_labels},
    )


def _influential_rows(study: Study) -> dict[Any, list[dict[str, Any]]]:
    sample, data = study.learnt.sample, study.learnt.data
    propensity = np.ma.masked_invalid([each.propensity for each in study.passes]).mean(axis=0).filled(np.nan)
    return {
        outcome.name: [
            {
                "obs": sample.rows[row],
                "label": str(label) if isinstance(label := sample.labels[row], np.datetime64) else label,
                "treated": data.treated[row],
                "propensity": propensity[row],
                "influence": influence[row],
                "variance_share": influence[row] ** 2 / (influence @ influence or 1.0),
            }
            for row in ascending_rows(-np.abs(influence))[:_INFLUENTIAL_ROWS]
        ]
        for outcome, influence in zip(data.outcomes, study.influence, strict=True)
    }


def passes_of(ds: xr.Dataset) -> list[ArmFit]:
    """What went into the scores, for each repeat."""

    def read(name: str, *dims: str) -> Floats:
        array = ds[name]
        return array.expand_dims([dim for dim in dims if dim not in array.dims]).transpose(*dims).to_numpy()

    treated, y = read("treatment", "obs") == 1, np.nan_to_num(read("observed", *BY_ROW))
    by_repeat = [read(name, "repeat", "obs") for name in ("propensity", "weight")]
    # Quantile effects store no means, and most studies lose no outcomes.
    mu0, mu1, reach = (
        read(name, "repeat", *BY_ROW) if name in ds else None for name in ("mu0", "mu1", "observed_weight")
    )
    return [
        ArmFit(
            treated,
            y,
            propensity,
            y * np.nan if mu0 is None else mu0[at],
            y * np.nan if mu1 is None else mu1[at],
            weights,
            None if reach is None else reach[at],
        )
        for at, (propensity, weights) in enumerate(zip(*by_repeat, strict=True))
    ]


def as_compared(ds: xr.Dataset, action: str) -> xr.Dataset:
    """A result that compares two arms. Those of a LATE are the instrument's."""
    if require_result(ds, "study", "qte", "cate", "late", action=action) != "late":
        return ds
    settings = settings_of(ds)
    settings.update(treatment=settings["instrument"], treated=settings["offered"])
    return ds.assign(treatment=ds["instrument"]).assign_attrs(settings=to_json(settings))


def stored_sampling(ds: xr.Dataset) -> Sampling:
    clusters, strata = (ds[name].to_numpy() if name in ds else None for name in ("cluster", "stratum"))
    errors = diagnostics_of(ds).get("errors", {"jackknife": False, "inflation": 1.0})
    return Sampling.of(
        clusters,
        strata,
        ds["treatment"].to_numpy() == 1 if errors["jackknife"] else None,
        errors["inflation"],
    )


def chosen_effect(ds: xr.Dataset, effect: str | None) -> str:
    return settings_of(ds)["effect"] if effect is None else one_of("effect", effect, arm_scores.EFFECTS)
