"""`estimate_dose_response`: the mean outcome at each amount of a treatment."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.effect_call import Call, run_effect
from distcde.api.effect_options import ascending
from distcde.effects.causal_data import DOSE_HALVES
from distcde.effects.estimands.dose_response import run_dose_response
from distcde.effects.target_coding import code_dose
from distcde.errors import InputError
from distcde.results.estimand_datasets import dose_dataset


def estimate_dose_response(
    data: Any,
    outcome: Any,
    treatment: Any,
    *,
    doses: Any = None,
    join: Any = None,
    on: Any = None,
    given: Any = (),
    covariates: Any = None,
    exclude: Any = (),
    kinds: Mapping[Any, str] | None = None,
    missing: str = "raise",
    missing_codes: Any = None,
    max_rows: int | str | None = None,
    select: str | None = None,
    propensity_model: Any = None,
    outcome_model: Any = None,
    folds: Any = None,
    repeats: int = 1,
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
    """Estimate the mean outcome if everyone had each dose, and the average slope.

    Parameters
    ----------
    data : table or path
        Any input that `screen` takes.
    outcome : name, Series or list of them
        Numbers, or two levels.
    treatment : name or Series
        The dose: a number with three values or more.
    doses : float or list of float, optional
        By default those of the 5%, 10%, …, 95% quantiles that most rows could have had.
    join, on
        As in `screen`.
    given, covariates, exclude, kinds, missing, missing_codes, max_rows
        As in `estimate_ate`.
    select, propensity_model, outcome_model, folds, repeats, level, cluster
        As in `estimate_ate`.
    time, weights, strata, frequencies, seed, progress, checkpoint
        As in `estimate_ate`.

    Returns
    -------
    xarray.Dataset
        `dose_response` and `dose_effect` by dose with their bands, `dose_support`, and `slope`.

    Notes
    -----
    The curve is causal only if the columns hold every confounder, and nothing that the dose affects.
    `propensity_model` learns the mean of the dose, and so must be a regressor.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(1, n=300, p=6)
    >>> distcde.estimate_dose_response(frame, "y", "xc1", folds=2, progress=False).dose_response.dims
    ('outcome', 'dose', 'statistic')
    """
    options = locals()
    asked = ascending("doses", doses)

    def estimate(call: Call) -> xr.Dataset:
        if call.design.propensity_model.needs_binary:
            raise InputError("`propensity_model` is a classifier, but a dose is an amount. Give a regressor.")
        subjects = call.subjects(code_dose(call.sample.roles["treatment"][0]), DOSE_HALVES)
        found = run_dose_response(call.runner, call.sample, subjects, call.design, call.folds, asked)
        return dose_dataset(found, call.settings(doses=asked), call.all_diagnostics(found.diagnostics))

    return run_effect(options, estimate)
