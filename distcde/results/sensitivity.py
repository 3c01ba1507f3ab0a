"""How strong an unobserved confounder would have to be to overturn a study's effect."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from distcde.effects.arm_effects import ArmEffects
from distcde.effects.numerics.arm_comparison import outcome_spreads
from distcde.effects.numerics.bias_bounds import (
    Bounds,
    bias_scale,
    bound_moments,
    confounding_strength,
    e_value,
)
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


@dataclass(frozen=True)
class Confounder:
    """The arguments of `cde.sensitivity` that describe the confounder, and what is asked about it."""

    cf_y: float
    cf_d: float
    correlation: float
    null: float
    level: float

    def __post_init__(self) -> None:
        _check("cf_y", self.cf_y, "a share from 0 to below 1", lambda value: 0 <= value < 1)
        _check("cf_d", self.cf_d, "a share from 0 to below 1", lambda value: 0 <= value < 1)
        _check("correlation", self.correlation, "from -1 to 1", lambda value: abs(value) <= 1)
        _check("null", self.null, "a finite number", np.isfinite)
        _check("level", self.level, "from 0.5 to below 1", lambda value: 0.5 <= value < 1)


def sensitivity(ds: xr.Dataset, effect: str, confounder: Confounder) -> xr.Dataset:
    """From the rows that the result holds."""
    inference = Inference(stored_nuisances(ds), stored_sampling(ds), confounder.level)
    form, sampling, by_arm = settings_of(ds)["form"], inference.sampling, []
    added = _few_events_variance(ds, inference, effect)
    for arm in range(1, inference.repeats[0].arm_count):
        moments = [
            bound_moments(
                effect_score(each, effect, form, arm).solve(),
                bias_scale(each, effect, arm),
                sampling,
                each.weights,
            )
            for each in inference.repeats
        ]
        for _, _, of_effect, _, _ in moments:
            of_effect += added[:, arm - 1]
        by_arm.append(Bounds(np.array(moments), sampling.degrees(inference.repeats[0].weights)))
    return bounds_dataset(ds, effect, confounder, by_arm, _e_values(ds, inference, effect))


def _few_events_variance(ds: xr.Dataset, inference: Inference, effect: str) -> Floats:
    """What a score interval's longer side implies beyond the standard error, as (outcomes, contrasts)."""
    settings = settings_of(ds)
    risks = binary_outcomes(ds) & (settings["debias"] is not False and not inference.repeats[0].continuous)
    table = ArmEffects(replace(inference, level=settings["level"]), effect, settings["form"], risks)
    value, error, low, high, _ = np.moveaxis(table.differences(), -1, 0)
    implied = np.maximum(value - low, high - value) / table.inference.critical
    return np.where(risks[:, None], implied**2 - error**2, 0.0).clip(0)


def bounds_dataset(
    ds: xr.Dataset, effect: str, confounder: Confounder, by_arm: Sequence[Bounds], e_values: Floats
) -> xr.Dataset:
    """Bounds on an effect under the confounder, and robustness values, for each outcome and contrast."""
    strength = confounding_strength(confounder.cf_y, confounder.cf_d, confounder.correlation)
    level = confounder.level
    parts = []
    for at, bounds in enumerate(by_arm):
        estimate, _ = bounds.shifted(0.0, level)
        lower, ci_lower = bounds.shifted(-strength, level)
        upper, ci_upper = bounds.shifted(strength, level)
        robustness = [
            bounds.robustness(each, confounder.null, confounder.correlation, level)
            for each in range(len(lower))
        ]
        parts.append(
            [estimate, lower, upper, ci_lower, ci_upper, *np.transpose(robustness), *e_values[..., at]]
        )
    coords = {"outcome": np.atleast_1d(ds["outcome"].to_numpy())}
    values = np.stack(parts, axis=-1)
    if len(parts) > 1:
        coords["contrast"] = ds["arm"].to_numpy()[1:]
    else:
        values = values[..., 0]
    return labelled(
        {name: Variable(tuple(coords), long_name) for name, long_name in _LONG_NAMES.items()},
        dict(zip(_LONG_NAMES, values, strict=True)),
        coords,
        vars(confounder) | {"effect": effect},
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
