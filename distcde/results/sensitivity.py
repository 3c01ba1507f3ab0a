"""How strong an unobserved confounder would have to be to overturn a study's effect."""

from typing import Any

import numpy as np
import xarray as xr

from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.bias_bounds import Bounds, bias_scale, confounding_strength
from distcde.errors import InputError
from distcde.option_checks import is_number, one_of
from distcde.results.study_dataset import clusters_of, passes_of
from distcde.results.variables import Variable, labelled, require_result, settings_of

_LONG_NAMES = {
    "estimate": "effect, with no unobserved confounder",
    "lower": "least effect under a confounder of the stated strength",
    "upper": "greatest effect under a confounder of the stated strength",
    "ci_lower": "one-sided confidence limit of lower",
    "ci_upper": "one-sided confidence limit of upper",
    "robustness_value": "least cf_y = cf_d at which a bound reaches the null",
    "robustness_value_ci": "least cf_y = cf_d at which a confidence limit reaches the null",
}


def sensitivity(
    ds: xr.Dataset,
    *,
    cf_y: float = 0.03,
    cf_d: float = 0.03,
    correlation: float = 1.0,
    null: float = 0.0,
    effect: str = "ate",
    level: float | None = None,
) -> xr.Dataset:
    """Bounds on an effect under an unobserved confounder, and robustness values, for each outcome.

    Parameters
    ----------
    cf_y : float, default 0.03
        The share of the outcome's residual variance that the confounder explains.
    cf_d : float, default 0.03
        The share of the variance of the true inverse-propensity weights that is due to it.
    correlation : float, default 1
        Between its two errors; 1 is the worst case.
    null : float, default 0
        The effect that the robustness values measure the distance to.
    effect : {"ate", "att", "atc", "ato"}
    level : float, optional
        Of the one-sided limits; by default the study's.
    """
    require_result(ds, "study", action="sensitivity()")
    settings, effect = settings_of(ds), one_of("effect", effect, arm_scores.EFFECTS)
    level = settings["level"] if level is None else level
    _check("cf_y", cf_y, "a share from 0 to below 1", lambda value: 0 <= value < 1)
    _check("cf_d", cf_d, "a share from 0 to below 1", lambda value: 0 <= value < 1)
    _check("correlation", correlation, "from -1 to 1", lambda value: abs(value) <= 1)
    _check("null", null, "a finite number", np.isfinite)
    _check("level", level, "from 0.5 to below 1", lambda value: 0.5 <= value < 1)

    passes = passes_of(ds)
    estimates = [arm_scores.estimate(each, effect, settings["form"]) for each in passes]
    scales = [bias_scale(each, effect) for each in passes]
    bounds = Bounds(estimates, scales, [each.weights for each in passes], clusters_of(ds))
    strength = confounding_strength(cf_y, cf_d, correlation)
    (lower, ci_lower), (upper, ci_upper) = bounds.shifted(-strength, level), bounds.shifted(strength, level)
    robustness = np.array([bounds.robustness(at, null, correlation, level) for at in range(len(lower))])
    values = (bounds.shifted(0.0, level)[0], lower, upper, ci_lower, ci_upper, *robustness.T)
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


def _check(option: str, value: Any, expected: str, fits: Any) -> None:
    if not (is_number(value) and fits(value)):
        raise InputError(f"`{option}` must be {expected}, but is {value!r}.")
