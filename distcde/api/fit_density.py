"""`fit_density`: screen, refine and estimate."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.shared_options import checked_bandwidths, emit, response_record, selection_settings
from distcde.data.sample import prepare
from distcde.data.sweeps import follow
from distcde.density.tuning import estimate
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.option_checks import flag
from distcde.results.fit_dataset import fit_dataset
from distcde.selection.procedures import select, take_as_given


def _finishing_steps(by_default: bool, tune: Any, adjust: Any) -> tuple[bool, bool]:
    adjust = None if adjust is None else flag("adjust", adjust)
    tune = (by_default or bool(adjust)) if tune is None else flag("tune", tune)
    if adjust and not tune:
        raise InputError("adjust=True needs tuned bandwidths for the residuals. Remove tune=False.")
    return tune, (by_default and tune) if adjust is None else adjust


def fit_density(
    data: Any,
    response: Any,
    *,
    given: Any = (),
    covariates: Any = None,
    exclude: Any = (),
    kinds: Mapping[Any, str] | None = None,
    method: str = "auto",
    kernel: str = "gaussian",
    anchors: int | str | None = None,
    reference: Any = None,
    bandwidths: Mapping[Any, float] | None = None,
    pool: int | None = None,
    threshold: float | None = None,
    refine: str | None = None,
    refine_given: bool = False,
    tune: bool | None = None,
    adjust: bool | None = None,
    missing: str = "raise",
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Select the covariates that the response depends on, and estimate its distribution given them.

    Parameters
    ----------
    data, response, given, covariates, exclude, kinds, kernel, reference, missing, seed, progress, checkpoint
        As in `screen`.
    method : {"auto", "paper"}
        ``"paper"`` refines the top of the ρ̂ ranking by cross-validation (CV). ``"auto"`` selects by
        forward steps with a calibrated test, then tunes and adjusts the density.
    anchors : int or "all", optional
        Rows that ρ̂ and CV average over. By default all for ``"paper"`` and up to 5,000 rows, and
        otherwise 512 for ρ̂ and 2,048 for CV.
    bandwidths : dict, optional
        h or λ for the response, W and each covariate to use. They are used as they are, with no selection,
        tuning or adjustment.
    pool : int, optional
        Start from this many top-ranked candidates (4 in ``"paper"``), and add one while none is smoothed
        out. In ``"auto"``, giving `pool` or `threshold` replaces the forward steps.
    threshold : float, optional
        Instead of `pool`, the constant C of the cut-off rule, equation 2.8.
    refine : {"subsets", "optimize", "none"}, optional
        Modified CV (the default), the original CV of Hall, Racine and Li, or no CV.
    refine_given : bool
        Whether W may be smoothed out too.
    tune : bool, optional
        Tune each bandwidth after selection, by the held-out log score. On in ``"auto"``.
    adjust : bool, optional
        Try smoothing (y − μ̂(x))/σ̂(x) instead of y, and keep the better. On in ``"auto"``, unless
        ``tune=False``.

    Returns
    -------
    xarray.Dataset
        What `screen` gives, and `selected`, `bandwidth`, `cv`, `subset_cv` and `density`. It holds the rows
        of the columns in use, and predicts through its `cde` accessor.

    Examples
    --------
    >>> import distcde
    >>> data = distcde.datasets.simulate(1, n=1000, p=20)
    >>> fit = distcde.fit_density(data, "y", given="w", method="paper")
    >>> sorted(fit.cde.selected)
    ['w', 'xc1', 'xc2', 'xd1']
    >>> fit.cde.quantile(data.head(3), [0.05, 0.95]).shape
    (3, 2)
    """
    choice = {"pool": pool, "threshold": threshold, "refine": refine, "refine_given": refine_given}
    settings = selection_settings(
        method=method, kernel=kernel, anchors=anchors, seed=seed, reference=reference, **choice
    )
    asked = None if bandwidths is None else checked_bandwidths(bandwidths)
    if asked is not None:
        wanted = {**choice, "tune": tune, "adjust": adjust}
        if clashes := [name for name, value in wanted.items() if value not in (None, False, "none")]:
            raise InputError(
                f"`bandwidths` are used as they are, so `{clashes[0]}` cannot apply. Remove one of them."
            )
    tune, adjust = _finishing_steps(settings.method.tunes and asked is None, tune, adjust)
    with Runner(progress, checkpoint) as runner:
        roles = {"response": response, "given": given}
        sample = prepare(
            runner, data, roles=roles, covariates=covariates, exclude=exclude, kinds=kinds, missing=missing
        )
        y, w = sample.roles["response"][0], sample.roles["given"]
        if asked is None:
            selection = follow(runner, select(runner, sample, y, w, settings))
        else:
            selection = follow(runner, take_as_given(sample, y, w, settings, asked))
        fitted = estimate(runner, y, selection, settings, tune=tune, adjust=adjust)
        screening = selection.ranking.warnings if selection.ranking else []
        warnings = sample.warnings() + screening + selection.warnings + fitted.warnings
        refined = settings.refine if asked is None else "none"
        record = response_record(settings, sample, bandwidths=asked, refine=refined, tune=tune, adjust=adjust)
        result = fit_dataset(runner, sample, selection, fitted, record, warnings)
    emit(warnings)
    return result
