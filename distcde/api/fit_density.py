"""`fit_density`: screen, refine and estimate."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import xarray as xr

import distcde.api.accessor  # noqa: F401  (registers `cde`)
from distcde.api.joint_fit import SHAPE_OPTIONS, fit_joint, refuse_for_joint
from distcde.api.public_function import public_function
from distcde.api.shared_options import (
    ROW_ROLES,
    checked_bandwidths,
    checked_relatedness,
    drawn_from,
    response_record,
    response_sample,
    response_settings,
)
from distcde.data.column import Encoding
from distcde.data.joining import joined
from distcde.data.missing_codes import checked_codes, with_codes
from distcde.data.sources.opening import open_table
from distcde.data.sweeps import Steps, follow
from distcde.density.families import family_of
from distcde.density.final_estimate import DensityPlan, estimate_density
from distcde.density.fit_diagnostics import better_forecast, poor_bandwidths
from distcde.density.forecast import DensityModel, best_forecast
from distcde.density.joint_estimate import ResponseFit
from distcde.density.shape_options import ShapeOptions, level_warnings, support_of
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.option_checks import flag, whole_number
from distcde.options import FIT_DENSITY
from distcde.results.fit_dataset import fit_dataset, read_fit
from distcde.results.joint_dataset import marginal, read_joint, response_place
from distcde.results.variables import Contents, diagnostics_of, settings_of, text_array
from distcde.selection.corrected_ranking import Ranker, Relatedness
from distcde.selection.corrected_selection import select_corrected
from distcde.selection.declared_rows import Declared, declare_rows, event_facts
from distcde.selection.diagnostics import RankingDiagnostics
from distcde.selection.procedures import take_as_given
from distcde.selection.settings import Settings
from distcde.selection.stability import require_halves, selection_frequency
from distcde.selection.stand_ins import stand_ins
from distcde.selection.verdict import Selection

# Each is a whole selection, so a number beyond this is taken for a mistake.
_MOST_RESAMPLES = 10_000
# The settings that `refit` keeps as they are.
_CARRIED = (
    *("method", "kernel", "anchors", "reference", "missing", "seed", "bandwidths", "event", *ROW_ROLES),
    *("missing_codes", "max_rows", "rho_constant", "relatedness"),
)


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
    drawn = sample.thinned(seed, rows.response)[1]
    facts = rows.facts | event_facts(drawn.roles["response"][0])
    return drawn_from(Declared(drawn, facts, rows.warnings), sample)


def _select(ranker: Ranker, rows: Declared) -> Steps[tuple[Declared, Selection, RankingDiagnostics]]:
    (signs,) = yield from ranker.kinship_signs(rows.sample)
    ranked = yield from ranker.corrected(rows, signs)
    rows, selection = yield from select_corrected(ranker, ranked)
    return rows, selection, ranked.diagnostics


def _take_as_given(
    ranker: Ranker, rows: Declared, bandwidths: Mapping[str, float]
) -> Steps[tuple[Declared, Selection, RankingDiagnostics]]:
    """The model is the user's, so only the ranking is corrected."""
    selection = yield from take_as_given(rows.sample, rows.response, rows.given, ranker.settings, bandwidths)
    (signs,) = yield from ranker.kinship_signs(rows.sample)
    ranked = yield from ranker.corrected(rows, signs, selection.ranking)
    return (
        replace(ranked.rows, sample=rows.sample),
        replace(selection, ranking=ranked.ranking),
        ranked.diagnostics,
    )


def _diagnose(
    runner: Runner,
    rows: Declared,
    checked: RankingDiagnostics,
    model: DensityModel,
    settings: Settings,
    goal: str,
    selects: bool,
) -> Contents:
    """Warnings, and what a reader needs in order to trust the selection."""
    sample = rows.sample
    selection = model.selection
    ranking = selection.ranking
    warnings = sample.warnings(rows.facts.get("row_numbers", ())) + rows.warnings + checked.warnings
    warnings += ranking.warnings if ranking else []
    warnings += selection.warnings + model.estimate.warnings
    contents = Contents(diagnostics=rows.facts | {"reach": checked.reach, "warnings": warnings})
    if selects and settings.method.has_test:
        found = follow(runner, stand_ins(sample, rows.response, rows.given, model.selected, settings.seed))
        names = [str(sample.names[found[each]]) if each in found else "" for each in range(len(sample.names))]
        contents.values["stands_in_for"] = text_array(names)
        if not len(selection.chosen) and not model.index:
            warnings += checked.if_nothing_found(rows)
        if goal == "explain":
            warnings += better_forecast(runner, sample, selection, settings)
    return contents


def _tune_and_adjust(by_default: bool, tune: Any, adjust: Any) -> tuple[bool, bool]:
    """Where the user left one open, it follows the other if it must, and otherwise the method."""
    adjust = None if adjust is None else flag("adjust", adjust)
    tune = (by_default or bool(adjust)) if tune is None else flag("tune", tune)
    if adjust is None:
        adjust = by_default and tune
    if adjust and not tune:
        raise InputError("adjust=True needs tuned bandwidths for the residuals. Remove tune=False.")
    return tune, adjust


def _refuse_beside_bandwidths(options: Mapping[str, Any]) -> None:
    for name in ("pool", "threshold", "refine", "refine_given", "tune", "adjust", "goal", "resamples"):
        if options[name] not in (None, False, "none", "explain"):
            raise InputError(
                f"`bandwidths` are used as they are, so `{name}` cannot apply. Remove one of them."
            )


@dataclass(frozen=True)
class _FitCall:
    """The checked options, which apply to each response."""

    options: Mapping[str, Any]
    settings: Settings
    bandwidths: dict[str, float] | None
    resamples: int | None
    missing_codes: Any
    relatedness: Relatedness
    tune: bool
    adjust: bool

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> "_FitCall":
        settings = response_settings(options)
        bandwidths = checked_bandwidths(options["bandwidths"])
        resamples = _checked_resamples(options["resamples"])
        missing_codes = checked_codes(options["missing_codes"])
        relatedness = checked_relatedness(options, settings)
        if bandwidths is not None:
            _refuse_beside_bandwidths(options)
        automatic = settings.method.tunes and bandwidths is None
        tune, adjust = _tune_and_adjust(automatic, options["tune"], options["adjust"])
        call = cls(options, settings, bandwidths, resamples, missing_codes, relatedness, tune, adjust)
        by_response = [options[key] for key in SHAPE_OPTIONS if isinstance(options[key], Mapping)]
        for name in (None, *(name for each in by_response for name in each)):
            call.shape(name)
        if options["goal"] == "predict" and not tune:
            raise InputError(
                'goal="predict" compares tuned models. Remove tune=False or, with method="paper", give '
                "tune=True."
            )
        return call

    def _own(self, option: str, response: Any) -> Any:
        """An option that is either the same for every response, or a mapping from their names."""
        value = self.options[option]
        if not isinstance(value, Mapping):
            return value
        return {str(name): each for name, each in value.items()}.get(str(response))

    def shape(self, response: Any) -> ShapeOptions:
        bounds, atoms, whole = (self._own(option, response) for option in SHAPE_OPTIONS)
        return ShapeOptions.checked(
            bounds, atoms, whole, self.settings.method.tunes and self.bandwidths is None
        )

    def fit(self, runner: Runner, rows: Declared) -> tuple[ResponseFit, xr.Dataset]:
        settings, bandwidths, goal = self.settings, self.bandwidths, self.options["goal"]
        selects, name = bandwidths is None, rows.response.name
        shape, declared_kind = self.shape(name), rows.sample.declared.get(name)
        censored = rows.response.seen is not None
        support = None if censored else support_of(rows.response, shape, declared_kind)
        rows = _within_max_rows(rows, settings.seed)
        response = rows.response
        family = family_of(response, support)
        reshape = (shape.infer or shape.declares) and not response.encoding.dates
        plan = DensityPlan(family, self.tune, self.adjust and not censored, reshape)
        if self.resamples:
            require_halves(rows.sample)

        ranker = Ranker(runner, settings, self.relatedness, {})
        steps = _select(ranker, rows) if bandwidths is None else _take_as_given(ranker, rows, bandwidths)
        rows, selection, checked = follow(runner, steps)
        sample = rows.sample
        model = DensityModel(selection, estimate_density(runner, sample, selection, settings, plan))
        if goal == "predict":
            model = best_forecast(runner, sample, model, settings, plan)

        diagnosed = _diagnose(runner, rows, checked, model, settings, goal, selects)
        if not selects:
            diagnosed.diagnostics["warnings"] += poor_bandwidths(runner, sample, selection, settings)
        if family.support is None:
            diagnosed.diagnostics["warnings"] += level_warnings(response, declared_kind)
        if self.resamples:
            frequencies = follow(runner, selection_frequency(runner, sample, settings, self.resamples))
            diagnosed.values["selection_frequency"] = frequencies
        record = response_record(
            settings,
            sample,
            bandwidths=bandwidths,
            refine=settings.refine if selects else "none",
            tune=plan.tune,
            adjust=plan.adjust,
            bounds=False if self._own("bounds", name) is False else shape.bounds,
            atoms=shape.atoms,
            whole=shape.whole,
            goal=goal,
            resamples=self.resamples,
            missing_codes=self.missing_codes,
            relatedness=self.relatedness,
        )
        return ResponseFit(sample, plan, model), fit_dataset(runner, sample, family, model, diagnosed, record)


@public_function(FIT_DENSITY)
def fit_density(options: Mapping[str, Any]) -> xr.Dataset:
    """Select the covariates that the response depends on, and estimate its distribution given them.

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
    The estimate of a response with levels is mixed with classifiers, by the held-out log score.

    With `event`, ``S(t | x) = exp(−Σ r(x, tₖ) aₖ)`` over the times tₖ ≤ t of events, where the relative risk
    r is such a stack and a is a product-limit baseline. It is known only up to the end of follow-up.

    Two or three responses get such a fit each, and ``f(y | x) = c(F(y | x) | x)·Πⱼ fⱼ(yⱼ | x)``, where the
    copula c has covariates of its own. Where it fits clearly better, that is mixed with chains such as
    ``f(y₁ | x)·f(y₂ | y₁, x)``, in every order. The result has `selected`, `moves_margin`,
    `moves_dependence`, `dependence_p_value`, `rank_correlation` and `log_score`.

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
    call = _FitCall.checked(options)
    if isinstance(options["response"], list | tuple) and len(options["response"]) > 1:
        refuse_for_joint(options)
    with Runner(options["progress"], options["checkpoint"]) as runner:
        sample = response_sample(runner, options, call.missing_codes)
        responses = sample.roles["response"]
        for option in SHAPE_OPTIONS:
            for name in options[option] if isinstance(options[option], Mapping) else ():
                response_place([each.name for each in responses], option, name)
        if len(responses) > 1:
            return fit_joint(runner, sample, options, call.settings, partial(call.fit, runner))
        return call.fit(runner, follow(runner, declare_rows(sample, responses[0])))[1]


def refit(ds: xr.Dataset, data: Any, changes: Mapping[str, Any]) -> xr.Dataset:
    settings = settings_of(ds)
    if ds.attrs["result"] == "joint":
        joint = read_joint(ds, "refit")
        margins = [marginal(ds, name) for name in joint.names]
        inputs, predictors, indexed = joint.inputs, joint.regressors.predictors, bool(joint.indices)
        responses = [joint.margins[each].response.encoding for each in joint.order]
    else:
        fit, margins = read_fit(ds, "refit"), [ds]
        inputs, predictors, indexed = fit.inputs, fit.predictors, bool(fit.index)
        responses = [fit.response.encoding]
    names = [each.name for each in responses]
    options = {key: settings[key] for key in _CARRIED}
    forecasts = indexed or any(diagnostics_of(each).get("extra_columns") for each in margins)
    direct = settings["given"] if forecasts else inputs
    options.update(given=direct, covariates=[name for name in inputs if name not in direct])
    options["kinds"] = {
        each.name: each.kind.label for each in (*predictors, *responses) if each.name in (*direct, *names)
    }
    if settings["bandwidths"] is None:
        options.update(
            tune=settings["tune"], adjust=settings["adjust"], goal="predict" if forecasts else "explain"
        )
    changes = dict(changes)
    data = joined(data, changes.pop("join", None), changes.pop("on", None))
    if isinstance(settings["missing_codes"], dict):  # they may name columns that are no longer needed
        data = with_codes(open_table(data, names), options.pop("missing_codes"))
    shapes = {each.name: _found_shape(margin, each) for each, margin in zip(responses, margins, strict=True)}
    if len(names) == 1:
        return fit_density(data, names[0], **options | shapes[names[0]] | changes)
    options.update({key: {name: shape.get(key) for name, shape in shapes.items()} for key in SHAPE_OPTIONS})
    return fit_density(data, names, **options | changes)


def _found_shape(fit: xr.Dataset, response: Encoding) -> dict[str, Any]:
    facts = diagnostics_of(fit)
    if settings_of(fit)["bounds"] is False or "bounds" not in facts or response.dates:
        return {"bounds": False}
    return {key: facts[key] for key in SHAPE_OPTIONS}
