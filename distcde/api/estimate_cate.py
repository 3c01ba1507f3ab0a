"""`estimate_cate`: who gains from a treatment."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.effect_call import Call, run_effect
from distcde.effects.estimands.conditional_effects import run_conditional_effects
from distcde.effects.target_coding import code_treatment
from distcde.results.estimand_datasets import cate_dataset


def estimate_cate(
    data: Any,
    outcome: Any,
    treatment: Any,
    *,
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
    """Find the columns that modify the effect of a binary treatment, and model the effect on them.

    Parameters
    ----------
    data : table or path
        Any input that `screen` takes.
    outcome : name, Series or list of them
        Numbers, or two levels.
    treatment : name or Series
        A column with two levels.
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
        `modifier` and `modifier_p_value` by covariate, `ranking_p_value`, `ranked_effect`, each row's `cate`,
        and a model that `cde.effect(new)` applies to new rows.

    Notes
    -----
    The `given` columns are tested as modifiers too. An interval is for the average effect among rows with the
    same modifiers, and not for one person's. It needs what `estimate_ate` needs.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> found = distcde.estimate_cate(frame, "y", "d", given="w", folds=2, progress=False)
    >>> found.cde.effect(frame.head(3)).shape
    (3, 1, 5)
    """
    options = locals()

    def estimate(call: Call) -> xr.Dataset:
        subjects = call.subjects(*code_treatment(call.sample.roles["treatment"][0], treated))
        found = run_conditional_effects(call.runner, call.sample, subjects, call.design, call.folds)
        return cate_dataset(
            found, call.settings(treated=subjects.arms[1]), call.all_diagnostics(found.diagnostics)
        )

    return run_effect(options, estimate)
