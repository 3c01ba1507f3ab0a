"""`fit_density`: screen, refine and estimate."""

import os
from collections.abc import Mapping
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.shared_options import (
    ROW_ROLES,
    checked_bandwidths,
    emit,
    response_record,
    selection_settings,
)
from distcde.data.joining import joined
from distcde.data.missing_codes import checked_codes, with_codes
from distcde.data.preparation import prepare
from distcde.data.sources.opening import open_table
from distcde.data.sweeps import follow
from distcde.density.families import family_of
from distcde.density.final_estimate import DensityPlan, estimate_density
from distcde.density.fit_diagnostics import better_forecast, poor_bandwidths
from distcde.density.forecast import DensityModel, best_forecast
from distcde.density.shape_options import ShapeOptions, level_warnings, support_of
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.option_checks import flag, one_of, whole_number
from distcde.results.fit_dataset import fit_dataset, read_fit
from distcde.results.variables import Contents, diagnostics_of, settings_of, text_array
from distcde.selection.declared_rows import Declared, declare_rows
from distcde.selection.diagnostics import RankingDiagnostics, check_ranking
from distcde.selection.procedures import select, take_as_given
from distcde.selection.settings import Settings
from distcde.selection.stability import require_halves, selection_frequency
from distcde.selection.stand_ins import stand_ins

_MOST_RESAMPLES = 10_000


def _checked_resamples(resamples: Any) -> int | None:
    if resamples is not None and whole_number("resamples", resamples, 0) > _MOST_RESAMPLES:
        raise InputError(
            f"`resamples` is {resamples:,}, and the limit is {_MOST_RESAMPLES:,}. About 50 are enough."
        )
    return int(resamples) if resamples else None


def _within_max_rows(rows: Declared, seed: int) -> Declared:
    """A kernel estimate keeps its rows, and visits all of them for each answer."""
    sample = rows.sample
    if not sample.tall:
        return rows
    note = (
        f"The model was fitted to a random {sample.max_rows:,} of the {sample.n:,} rows. To use more, at a "
        "cost in time and memory, raise `max_rows`."
    )
    by_default = sample.chosen["max_rows"] is None
    warnings = [*rows.warnings, note] if by_default else rows.warnings
    return Declared(sample.thinned(seed, rows.response)[1], rows.facts | {"drawn_from": sample.n}, warnings)


def _review(
    runner: Runner, rows: Declared, model: DensityModel, settings: Settings, goal: str, selects: bool
) -> Contents:
    """Warnings, and what a reader needs in order to trust the selection."""
    sample, selection, ranking = rows.sample, model.selection, model.selection.ranking
    checked = follow(runner, check_ranking(rows, ranking, settings.seed)) if ranking else RankingDiagnostics()
    warnings = sample.warnings() + rows.warnings + checked.warnings + (ranking.warnings if ranking else [])
    warnings += selection.warnings + model.estimate.warnings
    review = Contents(diagnostics=rows.facts | {"reach": checked.reach, "warnings": warnings})
    if selects and settings.method.has_test:
        held = selection.regressors[: len(selection.regressors) - len(selection.pool)]
        found = follow(runner, stand_ins(sample, rows.response, held, selection.chosen, settings.seed))
        names = [str(sample.names[found[each]]) if each in found else "" for each in range(len(sample.names))]
        review.values["stands_in_for"] = text_array(names)
        if not len(selection.chosen) and not model.index:
            warnings += checked.if_nothing_found(rows)
        if goal == "explain":
            warnings += better_forecast(runner, sample, selection, settings)
    return review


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
    join: Any = None,
    on: Any = None,
    given: Any = (),
    covariates: Any = None,
    exclude: Any = (),
    kinds: Mapping[Any, str] | None = None,
    method: str = "auto",
    kernel: str = "gaussian",
    anchors: int | str | None = None,
    reference: Any = None,
    rho_constant: float | None = None,
    bandwidths: Mapping[Any, float] | None = None,
    pool: int | None = None,
    threshold: float | None = None,
    refine: str | None = None,
    refine_given: bool = False,
    smoothed_out: tuple[float, float] | None = None,
    tune: bool | None = None,
    adjust: bool | None = None,
    bounds: Any = None,
    atoms: Any = None,
    whole: bool | None = None,
    goal: str = "explain",
    resamples: int | None = None,
    cluster: Any = None,
    time: Any = None,
    weights: Any = None,
    frequencies: Any = None,
    missing: str = "raise",
    missing_codes: Any = None,
    max_rows: int | str | None = None,
    seed: int = 0,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Select the covariates that the response depends on, and estimate its distribution given them.

    Parameters
    ----------
    data, join, on
        As in `screen`.
    given, covariates, exclude, kinds, kernel, reference, rho_constant, seed, progress, checkpoint
        As in `screen`.
    response : name or Series
    missing, missing_codes
        As in `screen`, but without ``missing="skip"``.
    cluster, time, weights, frequencies
        As in `screen`. Cross-validation leaves out whole clusters or blocks of time.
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
    smoothed_out : (float, float), optional
        The original CV drops a regressor once h passes so many standard deviations, or λ such a share of
        its bound: (1.5, 0.9) in ``"paper"``, and (5, 0.9) in ``"auto"``.
    tune : bool, optional
        Tune each bandwidth after selection, by the held-out log score. On in ``"auto"``.
    adjust : bool, optional
        Try smoothing (y − μ̂(x))/σ̂(x) instead of y, and keep the better. On in ``"auto"``, unless
        ``tune=False``.
    bounds : (low, high) or False, optional
        The least and greatest possible response; either may be None. ``"auto"`` infers these, `atoms` and
        `whole`, unless `bandwidths` are given. False turns all three off, and transforms too.
    atoms : list of float, optional
        Up to eight values that have a probability of their own, such as zero spending; ``[]`` for none.
    whole : bool, optional
        Whether only whole numbers can occur. Not inferred for a response that `kinds` calls continuous.
    max_rows : int or "all", optional
        Fit to a random sample of at most this many rows: a million by default.
    goal : {"explain", "predict"}
        ``"predict"`` adds a linear index of all columns, or up to 20 columns themselves, where that
        forecasts better. New rows then need all of those.
    resamples : int, optional
        Select again in this many random halves of the sample, for `selection_frequency`.

    Returns
    -------
    xarray.Dataset
        What `screen` gives, and `selected`, `stands_in_for`, `bandwidth`, `cv`, `subset_cv` and `density`.
        It holds the rows of the columns in use, and predicts through its `cde` accessor.

    Notes
    -----
    On the selected covariates, ``f(y | x) = Σᵢ K(xᵢ, x) k(yᵢ, y) / Σᵢ K(xᵢ, x)``, where K is a product kernel
    over continuous and discrete columns and k is the response's kernel (Hall, Racine and Li; Mei, Ouyang and
    Yang). CV minimises the leave-one-out estimate of ``E[∫f(y | X)² dy − 2 f(Y | X)]``.

    With `tune`, f is shrunk towards the marginal density and mixed with a little of a Student t. With
    `adjust`, it may be the density of ``(y − μ(x))/σ(x)``, where μ and σ are stacks of ridge regression, a
    Nyström Gaussian process and boosted trees. Each of the `atoms` gets its probability from such a stack.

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
        method=method,
        kernel=kernel,
        anchors=anchors,
        seed=seed,
        reference=reference,
        rho_constant=rho_constant,
        smoothed_out=smoothed_out,
        **choice,
    )
    asked = None if bandwidths is None else checked_bandwidths(bandwidths)
    resamples, missing_codes = _checked_resamples(resamples), checked_codes(missing_codes)
    predicts = one_of("goal", goal, ["explain", "predict"]) == "predict"
    if asked is not None:
        wanted = {**choice, "tune": tune, "adjust": adjust, "goal": predicts, "resamples": resamples}
        if clashes := [name for name, value in wanted.items() if value not in (None, False, "none")]:
            raise InputError(
                f"`bandwidths` are used as they are, so `{clashes[0]}` cannot apply. Remove one of them."
            )
    tune, adjust = _finishing_steps(settings.method.tunes and asked is None, tune, adjust)
    shape = ShapeOptions.checked(bounds, atoms, whole, infer=settings.method.tunes and asked is None)
    if predicts and not tune:
        raise InputError(
            'goal="predict" compares tuned models. Remove tune=False or, with method="paper", give tune=True.'
        )
    with Runner(progress, checkpoint) as runner:
        roles = {"response": response, "given": given} | dict(
            zip(ROW_ROLES, (cluster, time, weights, frequencies), strict=True)
        )
        sample = prepare(
            runner,
            joined(data, join, on),
            roles=roles,
            covariates=covariates,
            exclude=exclude,
            kinds=kinds,
            missing=missing,
            missing_codes=missing_codes,
            max_rows=max_rows,
        )
        rows = follow(runner, declare_rows(sample, sample.roles["response"][0]))
        support = support_of(rows.response, shape, sample.declared.get(rows.response.name))
        rows = _within_max_rows(rows, settings.seed)
        sample, y, w = rows.sample, rows.response, rows.given
        family = family_of(y, support)
        plan = DensityPlan(
            family, tune, adjust, reshape=(shape.infer or shape.declares) and not y.encoding.dates
        )
        if resamples:
            require_halves(sample)
        if asked is None:
            selection = follow(runner, select(runner, sample, y, w, settings))
        else:
            selection = follow(runner, take_as_given(sample, y, w, settings, asked))
        model = DensityModel(selection, estimate_density(runner, sample, selection, settings, plan))
        if predicts:
            model = best_forecast(runner, sample, model, settings, plan)
        review = _review(runner, rows, model, settings, goal, selects=asked is None)
        if asked is not None:
            review.diagnostics["warnings"] += poor_bandwidths(runner, sample, selection, settings)
        if family.support is None:
            review.diagnostics["warnings"] += level_warnings(y, sample.declared.get(y.name))
        if resamples:
            review.values["selection_frequency"] = follow(
                runner, selection_frequency(runner, sample, settings, resamples)
            )
        record = response_record(
            settings, sample, bandwidths=asked, tune=tune, adjust=adjust, goal=goal, resamples=resamples
        )
        record.update(refine=settings.refine if asked is None else "none", missing_codes=missing_codes)
        record.update(bounds=False if bounds is False else shape.bounds, atoms=shape.atoms, whole=shape.whole)
        result = fit_dataset(runner, sample, family, model, review, record)
    emit(review.diagnostics["warnings"])
    return result


def refit(ds: xr.Dataset, data: Any, changes: Mapping[str, Any]) -> xr.Dataset:
    fit, settings, facts = read_fit(ds, "refit"), settings_of(ds), diagnostics_of(ds)
    carried = ("method", "kernel", "anchors", "reference", "missing", "seed", "bandwidths", *ROW_ROLES)
    options = {key: settings[key] for key in (*carried, "missing_codes", "max_rows", "rho_constant")}
    direct = fit.inputs if not fit.index else settings["given"]
    options.update(given=direct, covariates=[name for name in fit.inputs if name not in direct])
    options["kinds"] = {
        each.name: each.kind.label
        for each in (*fit.predictors, fit.response.encoding)
        if each.name in (*direct, fit.response.name)
    }
    if settings["bandwidths"] is None:
        options.update(
            tune=settings["tune"], adjust=settings["adjust"], goal="predict" if fit.index else "explain"
        )
    changes = dict(changes)
    data = joined(data, changes.pop("join", None), changes.pop("on", None))
    if isinstance(settings["missing_codes"], dict):  # they may name columns that are no longer needed
        data = with_codes(open_table(data, [fit.response.name]), options.pop("missing_codes"))
    if settings["bounds"] is False or "bounds" not in facts or fit.response.encoding.dates:
        options.update(bounds=False)
    else:
        options.update({key: facts[key] for key in ("bounds", "atoms", "whole")})
    return fit_density(data, fit.response.name, **options | changes)
