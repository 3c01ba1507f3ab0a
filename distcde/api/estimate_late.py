"""`estimate_late`: the effect on those whom an instrument moves."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.effect_call import Call, run_effect
from distcde.effects.estimands.local_effects import run_local_effects
from distcde.effects.target_coding import code_treatment
from distcde.results.estimand_datasets import late_dataset


def estimate_late(
    data: Any,
    outcome: Any,
    treatment: Any,
    instrument: Any,
    *,
    offered: Any = None,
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
    """Estimate the local average treatment effect, from an instrument with two levels.

    Parameters
    ----------
    data : table or path
        Any input that `screen` takes.
    outcome : name, Series or list of them
        Numbers, or two levels.
    treatment : name or Series
        A column with two levels.
    instrument : name or Series
        A column with two levels, such as an offer. `propensity`, `trim` and `clip` are about its chance.
    offered : label, optional
        The level that encourages treatment; needed unless the levels are 0/1, no/yes or false/true.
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
        `late`, `itt`, `first_stage`, and `late_robust_interval`, which holds however weak the instrument is.

    Notes
    -----
    Given the columns, the instrument must be as good as random, affect the outcome only through the
    treatment, and push nobody the other way.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> frame["took"] = frame.d * (frame.index % 4 > 0)
    >>> found = distcde.estimate_late(frame, "y", "took", "d", given="w", folds=2, progress=False)
    >>> found.late_robust_interval.dims
    ('outcome', 'bound')
    """
    options = locals()

    def estimate(call: Call) -> xr.Dataset:
        roles = call.sample.roles
        uptake, (_, taken) = code_treatment(roles["treatment"][0], treated)
        subjects = call.subjects(
            *code_treatment(roles["instrument"][0], offered, "instrument", "offered"), "instrument"
        )
        found = run_local_effects(call.runner, call.sample, subjects, call.design, call.folds, uptake)
        settings = call.settings(treated=taken, offered=subjects.arms[1])
        return late_dataset(found, settings, call.all_diagnostics(found.diagnostics))

    return run_effect(options, estimate)
