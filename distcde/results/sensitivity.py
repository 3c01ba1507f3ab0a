"""How strong an unobserved confounder would have to be to overturn a study's effect."""

from typing import Any

import numpy as np
import xarray as xr

from distcde.effects.estimand import Inference
from distcde.effects.estimands.average_effects import AverageEffect, as_scored
from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_comparison import outcome_spreads
from distcde.effects.numerics.bias_bounds import Bounds, bias_scale, confounding_strength, e_value
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.option_checks import is_number
from distcde.results.study_dataset import chosen_effect, passes_of, stored_sampling
from distcde.results.variables import Variable, diagnostics_of, labelled, require_result, settings_of

# Half of π/√3, which turns a standardised difference into log odds; a common outcome's risk ratio is about
# the root of its odds ratio.
_LOG_RATIO_PER_DEVIATION = 0.91
_LONG_NAMES = {
    "estimate": "effect, with no unobserved confounder",
    "lower": "least effect under a confounder of the stated strength",
    "upper": "greatest effect under a confounder of the stated strength",
    "ci_lower": "one-sided confidence limit of lower",
    "ci_upper": "one-sided confidence limit of upper",
    "robustness_value": "least cf_y = cf_d at which a bound reaches the null",
    "robustness_value_ci": "least cf_y = cf_d at which a confidence limit reaches the null",
    "e_value": "least risk ratio of a confounder, with both treatment and outcome, that explains the effect",
    "e_value_ci": "the same, for the interval to reach no effect",
}


def sensitivity(
    ds: xr.Dataset,
    *,
    cf_y: float = 0.03,
    cf_d: float = 0.03,
    correlation: float = 1.0,
    null: float = 0.0,
    effect: str | None = None,
    level: float | None = None,
) -> xr.Dataset:
    """Bounds on an effect under an unobserved confounder, and robustness values, for each outcome."""
    require_result(ds, "study", "cate", action="sensitivity()")
    settings, effect = settings_of(ds), chosen_effect(ds, effect)
    level = settings["level"] if level is None else level
    _check("cf_y", cf_y, "a share from 0 to below 1", lambda value: 0 <= value < 1)
    _check("cf_d", cf_d, "a share from 0 to below 1", lambda value: 0 <= value < 1)
    _check("correlation", correlation, "from -1 to 1", lambda value: abs(value) <= 1)
    _check("null", null, "a finite number", np.isfinite)
    _check("level", level, "from 0.5 to below 1", lambda value: 0.5 <= value < 1)

    passes = passes_of(ds)
    estimates = [arm_scores.estimate(each, effect, settings["form"]) for each in passes]
    scales = [bias_scale(each, effect) for each in passes]
    bounds = Bounds(estimates, scales, [each.weights for each in passes], stored_sampling(ds))
    strength = confounding_strength(cf_y, cf_d, correlation)
    (lower, ci_lower), (upper, ci_upper) = bounds.shifted(-strength, level), bounds.shifted(strength, level)
    robustness = np.array([bounds.robustness(at, null, correlation, level) for at in range(len(lower))])
    values = (
        bounds.shifted(0.0, level)[0],
        lower,
        upper,
        ci_lower,
        ci_upper,
        *robustness.T,
        *_e_values(ds, effect, level),
    )
    return labelled(
        {name: Variable(("outcome",), long_name) for name, long_name in _LONG_NAMES.items()},
        dict(zip(_LONG_NAMES, values, strict=True)),
        {"outcome": np.atleast_1d(ds["outcome"].to_numpy())},
        {
            "cf_y": cf_y,
            "cf_d": cf_d,
            "correlation": correlation,
            "null": null,
            "effect": effect,
            "level": level,
        },
    )


def _e_values(ds: xr.Dataset, effect: str, level: float) -> tuple[Floats, Floats]:
    """Of the risk ratio; for another outcome, of the rough one that its standardised difference implies."""
    passes, counted_as_one = passes_of(ds), diagnostics_of(ds)["counted_as_one"]
    binary = np.array([str(name) in counted_as_one for name in np.atleast_1d(ds["outcome"].values)])
    inference = Inference([*map(as_scored, passes)], stored_sampling(ds), level)
    estimand = AverageEffect(effect, settings_of(ds)["form"], tuple(np.flatnonzero(binary)))
    spread = outcome_spreads(passes[0], passes[0].weights)[:, None]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        rough = np.exp(_LOG_RATIO_PER_DEVIATION * inference(estimand.solve) / spread)
    ratio, _, low, high, _ = np.where(binary[:, None], estimand.ratio(inference, in_odds=False), rough).T
    return e_value(ratio), e_value(np.clip(1.0, low, high))


def _check(option: str, value: Any, expected: str, fits: Any) -> None:
    if not (is_number(value) and fits(value)):
        raise InputError(f"`{option}` must be {expected}, but is {value!r}.")
