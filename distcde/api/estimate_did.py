"""`estimate_did`: difference in differences on a panel."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.effect_call import Call, run_effect
from distcde.effects.estimands.panel_effects import run_panel_effects
from distcde.errors import InputError
from distcde.option_checks import one_of, whole_number
from distcde.results.estimand_datasets import panel_dataset


def estimate_did(
    data: Any,
    outcome: Any,
    *,
    unit: Any,
    time: Any,
    first_treated: Any,
    comparison: str = "never",
    base_period: str = "varying",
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
    trim: tuple[float, float] | None = None,
    clip: tuple[float, float] | None = None,
    level: float = 0.95,
    cluster: Any = None,
    weights: Any = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Estimate doubly robust differences in differences, for two periods or staggered adoption.

    Parameters
    ----------
    data : table or path
        Any input that `screen` takes.
    outcome : name, Series or list of them
        Numbers, or two levels.
    unit, time : name or Series
        The table has a row for each unit and period. Periods are numbers or dates.
    first_treated : name or Series
        The period in which the unit's treatment starts; 0 or missing if it never does.
    comparison : {"never", "not_yet"}
        The controls: units that are never treated, or also those that are treated later.
    base_period : {"varying", "universal"}
        Before treatment, each period is compared with the one before it, or with the last untreated one.
    join, on
        As in `screen`.
    given, covariates, exclude, kinds, missing, missing_codes
        As in `estimate_ate`.
    max_rows : int or "all", optional
        Each model learns from at most this many units, a million by default. All units are scored.
    folds : int, optional
        A count to cross-fit, or 1 for no split.
    select, propensity_model, outcome_model, repeats, trim
        As in `estimate_ate`.
    clip, level, cluster, weights, seed, progress, checkpoint
        As in `estimate_ate`.

    Returns
    -------
    xarray.Dataset
        `att`, `cohort_att`, `att_by_cohort`, `event_study` with its band, and `pretrend_p_value`.

    Notes
    -----
    Without treatment, a cohort and its controls must have moved in parallel, given the covariates as they
    were in the period before. Errors are always clustered by unit, or by `cluster`.

    Examples
    --------
    >>> import distcde
    >>> import pandas as pd
    >>> panel = pd.DataFrame([(unit, year) for unit in range(60) for year in (1, 2)], columns=["id", "year"])
    >>> panel["start"] = 2 * (panel.id % 2)
    >>> panel["y"] = panel.id + panel.year * (panel.id % 3) + 5 * (panel.year == panel.start)
    >>> found = distcde.estimate_did(panel, "y", unit="id", time="year", first_treated="start")
    >>> round(found.att.sel(statistic="estimate").item(), 6)
    5.0
    """
    options = locals()
    not_yet = one_of("comparison", comparison, ["never", "not_yet"]) == "not_yet"
    universal = one_of("base_period", base_period, ["varying", "universal"]) == "universal"
    if folds is not None:
        whole_number("folds", folds, 1)
    if time is None:
        raise InputError("`time` names no column. Name the one that holds each row's period.")

    def estimate(call: Call) -> xr.Dataset:
        if call.design.outcome_model.needs_binary:
            raise InputError("`outcome_model` is a classifier, but it learns changes. Give a regressor.")
        found = run_panel_effects(call.runner, call.sample, call.design, not_yet, universal)
        settings = call.settings(comparison=comparison, base_period=base_period, effect="att")
        return panel_dataset(call.sample, found, settings, call.all_diagnostics(found.diagnostics))

    return run_effect(options, estimate, gappy=["first_treated"])
