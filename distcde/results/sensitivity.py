"""How strong an unobserved confounder would have to be to overturn a study's effect."""

from typing import Any

import numpy as np
import xarray as xr

from distcde.effects.arm_effects import ArmEffects
from distcde.effects.numerics.arm_comparison import outcome_spreads
from distcde.effects.numerics.bias_bounds import Bounds, bias_scale, confounding_strength, e_value
from distcde.effects.numerics.score import effect_score
from distcde.effects.score_inference import Inference
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.option_checks import is_number
from distcde.results.stored_study import binary_outcomes, stored_nuisances, stored_sampling
from distcde.results.variables import Variable, labelled, settings_of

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
    effect: str,
    *,
    cf_y: float,
    cf_d: float,
    correlation: float,
    null: float,
    level: float | None,
) -> xr.Dataset:
    """Bounds on an effect under an unobserved confounder, and robustness values, for each outcome and arm."""
    settings = settings_of(ds)
    level = settings["level"] if level is None else level
    _check("cf_y", cf_y, "a share from 0 to below 1", lambda value: 0 <= value < 1)
    _check("cf_d", cf_d, "a share from 0 to below 1", lambda value: 0 <= value < 1)
    _check("correlation", correlation, "from -1 to 1", lambda value: abs(value) <= 1)
    _check("null", null, "a finite number", np.isfinite)
    _check("level", level, "from 0.5 to below 1", lambda value: 0.5 <= value < 1)

    inference = Inference(stored_nuisances(ds), stored_sampling(ds), level)
    repeats, strength = inference.repeats, confounding_strength(cf_y, cf_d, correlation)
    e_values, by_arm = _e_values(ds, inference, effect), []
    for arm in range(1, repeats[0].arm_count):
        estimates = [effect_score(each, effect, settings["form"], arm).solve() for each in repeats]
        scales = [bias_scale(each, effect, arm) for each in repeats]
        bounds = Bounds(estimates, scales, [each.weights for each in repeats], inference.sampling)
        (lower, ci_lower), (upper, ci_upper) = (
            bounds.shifted(-strength, level),
            bounds.shifted(strength, level),
        )
        robustness = np.array([bounds.robustness(at, null, correlation, level) for at in range(len(lower))])
        estimate = bounds.shifted(0.0, level)[0]
        by_arm.append([estimate, lower, upper, ci_lower, ci_upper, *robustness.T, *e_values[..., arm - 1]])
    coords, values = {"outcome": np.atleast_1d(ds["outcome"].to_numpy())}, np.stack(by_arm, axis=-1)
    if len(by_arm) > 1:
        coords["contrast"] = ds["arm"].to_numpy()[1:]
    else:
        values = values[..., 0]
    return labelled(
        {name: Variable(tuple(coords), long_name) for name, long_name in _LONG_NAMES.items()},
        dict(zip(_LONG_NAMES, values, strict=True)),
        coords,
        {
            "cf_y": cf_y,
            "cf_d": cf_d,
            "correlation": correlation,
            "null": null,
            "effect": effect,
            "level": level,
        },
    )


def _e_values(ds: xr.Dataset, inference: Inference, effect: str) -> Floats:
    """For the estimate and for the interval, as (2, outcomes, contrasts).

    They are of the risk ratio or, for another outcome or one unit of a dose, of the rough one that its
    standardised difference implies.
    """
    first = inference.repeats[0]
    risks = binary_outcomes(ds) & (not first.continuous)
    effects = ArmEffects(inference, effect, settings_of(ds)["form"], risks, wald_differences=True)
    spread = outcome_spreads(first, first.weights)[:, None, None]
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        rough = np.exp(_LOG_RATIO_PER_DEVIATION * effects.differences() / spread)
    table = np.where(risks[:, None, None], effects.ratios(in_odds=False), rough)
    ratio, _, low, high, _ = np.moveaxis(table, -1, 0)
    return np.array([e_value(ratio), e_value(np.clip(1.0, low, high))])


def _check(option: str, value: Any, expected: str, fits: Any) -> None:
    if not (is_number(value) and fits(value)):
        raise InputError(f"`{option}` must be {expected}, but is {value!r}.")
