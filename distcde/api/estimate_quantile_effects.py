"""`estimate_quantile_effects`: how a treatment moves the whole distribution of an outcome."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.effect_call import Call, run_effect
from distcde.api.effect_options import ascending
from distcde.effects.estimands.quantile_effects import run_quantile_effects
from distcde.effects.target_coding import code_treatment
from distcde.errors import InputError
from distcde.results.estimand_datasets import quantile_dataset


def estimate_quantile_effects(
    data: Any,
    outcome: Any,
    treatment: Any,
    *,
    quantiles: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
    values: Any = None,
    effect: str = "ate",
    join: Any = None,
    on: Any = None,
    given: Any = (),
    covariates: Any = None,
    exclude: Any = (),
    kinds: Mapping[Any, str] | None = None,
    missing: str = "raise",
    missing_codes: Any = None,
    max_rows: int | str | None = None,
    treated: Any = None,
    propensity: Any = None,
    select: str | None = None,
    propensity_model: Any = None,
    outcome_model: Any = None,
    folds: Any = None,
    repeats: int = 1,
    trim: tuple[float, float] | None = None,
    clip: tuple[float, float] | None = None,
    level: float = 0.95,
    cluster: Any = None,
    time: Any = None,
    weights: Any = None,
    strata: Any = None,
    frequencies: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Estimate the effect of a binary treatment on the quantiles and the distribution function.

    Parameters
    ----------
    data : table or path
        Any input that `screen` takes.
    outcome : name, Series or list of them
        Numbers, which may be whole or have point masses.
    treatment : name or Series
        A column with two levels.
    quantiles : float or list of float
        Strictly between 0 and 1.
    values : float or list of float, optional
        Where to give the distribution functions; by default at 19 quantiles of each outcome.
    effect : {"ate", "att", "atc", "ato"}
        Whose distributions are compared: by default everyone's, and with "att" those of the treated.
    join, on
        As in `screen`.
    given, covariates, exclude, kinds, missing, missing_codes, max_rows, treated, propensity
        As in `estimate_ate`.
    select, propensity_model, outcome_model, folds, repeats, trim, clip, level
        As in `estimate_ate`.
    cluster, time, weights, strata, frequencies, seed, progress, checkpoint
        As in `estimate_ate`.

    Returns
    -------
    xarray.Dataset
        `qte` and `arm_quantile` by quantile, `cdf_effect` and `arm_cdf` at each `value`, and their bands.

    Notes
    -----
    A quantile effect compares two distributions. It is not the effect on the people at that quantile, who may
    change places. It needs what `estimate_ate` needs.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> distcde.estimate_quantile_effects(frame, "y", "d", given="w", folds=2, progress=False).qte.dims
    ('outcome', 'quantile', 'statistic')
    """
    options = locals()
    levels, points = ascending("quantiles", quantiles), ascending("values", values)
    if levels is None or not 0 < levels[0] <= levels[-1] < 1:
        raise InputError(f"`quantiles` must lie strictly between 0 and 1, such as 0.5, but is {quantiles!r}.")

    def estimate(call: Call) -> xr.Dataset:
        subjects = call.subjects(*code_treatment(call.sample.roles["treatment"][0], treated))
        found = run_quantile_effects(
            call.runner, call.sample, subjects, call.design, call.folds, levels, points
        )
        settings = call.settings(treated=subjects.arms[1], quantiles=levels, values=points)
        return quantile_dataset(found, settings, call.all_diagnostics(found.diagnostics))

    return run_effect(options, estimate)
