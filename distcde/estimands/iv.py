"""The slope of an outcome on a treatment, from one or several instruments of any kind."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall, estimator
from distcde.data.column import Column, Label
from distcde.data.names import listing
from distcde.data.sweeps import Steps
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, Diagnostic
from distcde.effects.many_outcomes import Headline
from distcde.effects.numerics.inference import Estimate, critical_value, infer, ratio_of_means, statistics
from distcde.effects.numerics.instruments import (
    Moments,
    ReducedForm,
    is_weak,
    pooled_interval,
    textbook_slope,
)
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.score_inference import Inference
from distcde.effects.subgroups import by_group
from distcde.effects.target_coding import code_dose, code_treatment
from distcde.errors import InputError
from distcde.estimands.iv_first_stage import FirstStage, first_stage
from distcde.kernels.kinds import Floats, stacked
from distcde.kernels.limits import FEW
from distcde.kernels.ranks import mid_ranks
from distcde.report.estimand import Estimand, TableRow, group_rows
from distcde.report.summary import words
from distcde.report.summary.document import Section
from distcde.report.summary.effect_sections import (
    TOLD_OUTCOMES,
    Phrases,
    named_table,
    robust_note,
    table_along,
)
from distcde.results.balance import instrument_balance
from distcde.results.effect_contents import BY_ROW, EFFECT, group_contents, group_variables, study_contents
from distcde.results.sensitivity import Confounder
from distcde.results.variables import Contents, Variable, settings_of, text_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing


class InstrumentedSlope(Estimand):
    result = "iv"
    options = (
        shared.DATA,
        shared.OUTCOME,
        replace(shared.TREATMENT, meaning="An amount, or a column with two levels."),
        shared.columns(
            "instruments",
            "Numbers or factors that move the treatment, and reach the outcome in no other way. "
            "`propensity_model` learns their means, and `outcome_model` the treatment's.",
            shared.REQUIRED,
            positional=True,
        ),
        shared.TWO_ARMS[0],
        replace(
            shared.BY, meaning="Also give the slope in each of their groups. Several columns are crossed."
        ),
        *shared.SAMPLING,
        *shared.EVERY_STUDY,
    )
    variables = {
        "slope": Variable(EFFECT, "effect of one more unit of the treatment"),
        "slope_robust_interval": Variable(("outcome", "bound"), "interval that holds with weak instruments"),
        "least_squares": Variable(EFFECT, "slope given the covariates, but with no instrument"),
        "first_stage": Variable(("term", "statistic"), "coefficient of the treatment on the term"),
        "first_stage_f": Variable((), "effective F statistic of the first stage"),
        "overidentification_p_value": Variable(("outcome",), "p-value for instruments that give one slope"),
        **group_variables("slope"),
        "group_robust_interval": Variable(("outcome", "group", "bound"), "that of the slope in the group"),
        "term": Variable(("term",), "instrument, level of one, or learnt function of them"),
        "instrument_index": Variable(("obs",), "the one instrument, or a linear index of several"),
        "fitted_instrument": Variable(("obs",), "the first stage's fit, free of the covariates and scaled"),
        "mean_treatment": Variable(("obs",), "mean of the treatment given the covariates"),
        "mean_outcome": Variable(BY_ROW, "mean of the outcome given the covariates"),
    }
    command_examples = (
        "card.dta --outcome lwage --treatment educ --instruments nearc4 --instruments nearc2 --given exper",
    )
    title = "Instrumented effect"
    assumption = (
        "This is causal only if, given the columns, the instruments are as good as random, and act only "
        "through the treatment."
    )
    compared = ("instruments", "treated")
    facts = {"overidentification_p_value": "Overidentification, p"}

    def finding(self, one: xr.Dataset) -> str:
        say = Phrases(one)
        cause = f"one more unit of {say.treatment}" if say.settings["treated"] is None else say.treated
        robust = say.robust(one["slope_robust_interval"], one["slope"])
        return (
            f"Where it is moved by {words.listed(say.settings['instruments'], 3)}, {cause} changes "
            f"{say.outcome} by {say.amount(one['slope'])}. The interval that survives weak instruments "
            f"{robust}."
        )

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        table = named_table(ds, slope="slope", least_squares="least squares")
        limits = ds["slope_robust_interval"].values
        table.frame.loc[(slice(None), "slope"), ["robust_lower", "robust_upper"]] = limits
        yield Section("Effects", [table, "Least squares adjusts for the same columns, with no instrument."])
        first = ds["first_stage"].expand_dims(outcome=[settings_of(ds)["treatment"]])
        strongest = np.sort(np.argsort(ds["first_stage"].values[:, 4], kind="stable")[:top])
        shown = first.isel(term=strongest).to_dataset().assign_attrs(ds.attrs)
        terms = words.counted(ds.sizes["term"], "term")
        notes = [f"The effective F is {ds['first_stage_f'].item():,.1f}, on {terms}."]
        for outcome, p_value in ds["overidentification_p_value"].to_series().dropna()[:TOLD_OUTCOMES].items():
            notes.append(
                f"Test that the instruments give one slope on {words.name(outcome)}: "
                f"p = {words.p_value(p_value)}."
            )
        yield Section("First stage", [table_along("first_stage", shown, "first_stage", "term"), *notes])

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        yield TableRow("Slope", one["slope"])
        yield from group_rows(one, "group_slope")
        yield TableRow("Least squares", one["least_squares"])

    def table_notes(self, one: xr.Dataset, digits: int | None) -> Iterator[tuple[str, str]]:
        yield robust_note(one, "slope", digits)
        yield "First-stage F", f"{one['first_stage_f'].item():,.1f}"
        yield from super().table_notes(one, digits)

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        rows = [
            *draw.robust_rows(one, "slope", "slope"),
            ("least squares", one["least_squares"], draw.grey),
            *draw.group_rows(one, "group_slope"),
        ]
        return draw.forest(one, rows, f"Effect of {draw.names(one)[0]}")

    def plot_overlap(self, ds: xr.Dataset, draw: "Drawing", bins: int) -> "Axes":
        """The first stage, as means within bins of the instrument."""
        first = ds.isel(repeat=0) if "repeat" in ds.dims else ds
        first = first.isel(obs=first["weight"].values > 0)
        fitted, weights = first["fitted_instrument"].values, first["weight"].values
        left = (first["treatment"] - first["mean_treatment"]).values
        cells = (min(bins, max(len(fitted) // FEW, 2)) * mid_ranks(fitted[None])[0]).astype(np.int64)
        totals = np.bincount(cells, weights)
        x, y = (
            np.bincount(cells, weights * each)[totals > 0] / totals[totals > 0] for each in (fitted, left)
        )
        ax, treatment = draw.axes(), draw.label(settings_of(ds)["treatment"])
        ax.plot(x, y, "o", color=draw.blue, markersize=4)
        ax.axhline(0, color=draw.grey, linewidth=0.8)
        title = f"First stage, given the covariates (F = {ds['first_stage_f'].item():,.1f})"
        return draw.finish(ax, title, "fitted instrument", f"mean residual of {treatment}")

    def overlap_figures(self, ds: xr.Dataset, draw: "Drawing", effect: str) -> Iterator[tuple["Axes", str]]:
        yield self.plot_overlap(ds, draw, 20), "The steeper the dots rise, the stronger the instruments."
        if (table := self.balance(ds, None, None, None, 1)).sizes["covariate"]:
            yield draw.love(table), "Once adjusted, the filled dots belong left of the dashed line."

    def balance(
        self, ds: xr.Dataset, data: Any, covariates: Any, effect: str | None, subclasses: int
    ) -> xr.Dataset:
        return instrument_balance(ds, data, covariates)

    def sensitivity(self, ds: xr.Dataset, effect: str | None, confounder: Confounder) -> xr.Dataset:
        raise InputError(
            "sensitivity() bounds a mean, and this slope is a ratio. It is zero exactly when the instrument "
            "has no effect on the outcome, so bound that: give the instrument as the treatment of "
            "estimate_dose_response or estimate_ate."
        )


ESTIMAND = InstrumentedSlope()


@estimator(ESTIMAND)
def estimate_iv(call: EffectCall) -> Steps[xr.Dataset]:
    """Estimate the effect of a treatment that may be an amount, from instruments of any kind and number.

    Returns
    -------
    xarray.Dataset
        `slope`, `slope_robust_interval`, which holds however weak the instruments are, `first_stage_f` and
        `overidentification_p_value`.

    Notes
    -----
    With l = E[Y | X] and r = E[D | X], the slope solves E[V·(Y − l − θ·(D − r))] = 0, as in DoubleML's
    partially linear IV model. V is the fit of D − r on the instruments less their means given X. Among
    several instruments, a row's own part in that fit is nearly all left out. The robust interval holds every
    θ at which that mean is not clearly different from zero; for one instrument it is Anderson and Rubin's.

    Given the columns, the instruments must be as good as random, and affect the outcome only through the
    treatment. Where effects differ, the slope is a weighted mean of those of the rows that are moved.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> frame["hours"] = 3 * frame.d + frame.index % 4
    >>> found = distcde.estimate_iv(frame, "y", "hours", "d", given="w", folds=2, progress=False)
    >>> found.slope_robust_interval.dims
    ('outcome', 'bound')
    """
    treatment, treated = _coded(call.column("treatment"), call.options["treated"])
    found = yield from first_stage(call, treatment)
    study, debias = found.study, call.design.debias
    # Large clusters are allowed for by their leverage on the slope, in place of the arms' jackknife.
    data, inference = (
        study.data,
        Inference(found.repeats, replace(study.sampling, arms=None), call.design.level),
    )
    solve, slopes = _slope if debias else _textbook_slope, partial(_slopes, debias)
    values = {"slope": slopes(inference), "slope_robust_interval": _robust_intervals(inference)}
    values |= _first_stage_values(found, inference) | {
        "least_squares": inference.table(_least_squares),
        "treatment": treatment.values,
        "instrument_index": data.treatment.values,
        "fitted_instrument": stacked([each.moments.fitted for each in found.repeats]),
        "mean_treatment": stacked([each.without_instruments[-1] for each in found.repeats]),
        "mean_outcome": stacked([each.without_instruments[:-1] for each in found.repeats]),
    }
    diagnostics = found.diagnostics + _check_instruments(call, values)
    parts = [*study_contents(study), Contents(values, {"term": text_array(found.terms.labels)})]
    if data.groups is not None and data.group_labels is not None:
        with np.errstate(divide="ignore", invalid="ignore"):  # the instruments may not vary in a group
            groups = by_group(data, inference, solve, slopes)
            robust = np.full((*groups.table.shape[:2], 2), np.nan)
            for group in np.flatnonzero(np.isfinite(groups.table[0, :, 0])):
                robust[:, group] = _robust_intervals(inference.take(np.asarray(data.groups == group)))
        diagnostics += groups.diagnostics + _check_groups(data.group_labels.tolist(), groups.table, robust)
        parts += [group_contents(data, "slope", groups), Contents({"group_robust_interval": robust})]

    def headline() -> Headline:
        return Headline.of("slope", inference, slopes, solve(found.repeats[0]).influence)

    return call.result(ESTIMAND, parts, diagnostics, headline, treated=treated)


def _coded(column: Column, treated: Any) -> tuple[Column, Label | None]:
    """With its treated level, unless it is an amount."""
    if treated is None and len(np.unique(column.values)) > 2:
        return code_dose(column), None
    if treated is None and column.encoding.levels is None:
        return column, None
    coded, (_, level) = code_treatment(column, treated)
    return coded, level


def _moments(rows: Nuisances) -> Moments:
    assert isinstance(rows, ReducedForm)
    return rows.moments


def _textbook_slope(rows: Nuisances) -> Estimate:
    assert isinstance(rows, ReducedForm)
    return textbook_slope(rows)


def _slope(rows: Nuisances) -> Estimate:
    return _moments(rows).solve()


def _least_squares(rows: Nuisances) -> Estimate:
    targets = _moments(rows).targets
    return ratio_of_means(targets[-1] * targets[:-1], targets[-1] ** 2, rows.weights)


def _degrees(inference: Inference) -> float:
    return min(inference.degrees, _moments(inference.repeats[0]).degrees)


def _slopes(widened: bool, inference: Inference) -> Floats:
    """`STATISTICS`. If `widened`, they allow for many instruments, and for one that few rows carry."""
    if not widened:
        return inference.table(_textbook_slope)
    value, error = inference.table(_slope)[:, :2].T
    return statistics(value, error, _degrees(inference), inference.level)


def _robust_intervals(inference: Inference) -> Floats:
    repeats = [*map(_moments, inference.repeats)]
    critical = critical_value((1 + inference.level) / 2, _degrees(inference))
    outcomes = range(len(repeats[0].targets) - 1)
    return np.array([pooled_interval(repeats, at, inference.sampling, critical) for at in outcomes])


def _first_stage_values(found: FirstStage, inference: Inference) -> dict[str, Any]:
    repeats, terms = [each.moments for each in found.repeats], found.terms

    def in_own_units(moments: Moments) -> Estimate:
        turn, on_basis = moments.turn.T / terms.scales[:, None], moments.coefficients()
        return Estimate(turn @ on_basis.value, on_basis.scores, turn @ on_basis.influence)

    sampling = Sampling() if repeats[0].nested else inference.sampling
    weights = [each.weights for each in repeats]
    # Learnt terms would test the form of the effect, and not the user's instruments.
    given = [replace(each, terms=each.terms[: terms.given]) for each in repeats]
    p_values = [[each.overidentification(at) for at in range(len(each.targets) - 1)] for each in given]
    return {
        "first_stage": infer([*map(in_own_units, repeats)], weights, sampling, inference.level),
        "first_stage_f": np.median([each.f_statistic(inference.sampling) for each in repeats]),
        "overidentification_p_value": np.median(p_values, axis=0),
    }


def _check_instruments(call: EffectCall, values: dict[str, Any]) -> list[Diagnostic]:
    names, diagnostics = listing([each.name for each in call.sample.roles["instruments"]]), []
    if is_weak(values["slope"], values["slope_robust_interval"]):
        message = (
            f"Weak instrument: given the covariates, {names} can hardly be seen to move "
            f"{call.column('treatment').name!r} (F = {values['first_stage_f']:.1f}). The estimate and its "
            "usual interval cannot be trusted. Quote `slope_robust_interval`, which holds however weak they "
            'are. If an instrument\'s numbers are codes, such as those of judges, declare it "unordered" in '
            "`kinds`."
        )
        diagnostics.append(Diagnostic("weak_instrument", message))
    for outcome, p_value in zip(
        call.sample.roles["outcome"], values["overidentification_p_value"], strict=True
    ):
        if p_value < FALSE_ALARMS:
            message = (
                f"The instruments {names} give different slopes on {outcome.name!r} (p = {p_value:.1g}). "
                "Either some reach it other than through the treatment, and the estimate is biased, or they "
                "move rows whose effects differ. Try each alone."
            )
            diagnostics.append(Diagnostic("overidentification", message))
    return diagnostics


def _check_groups(labels: list[Any], table: Floats, robust: Floats) -> list[Diagnostic]:
    """Instruments that are strong in the whole sample may be weak in a part of it."""
    weak = [
        label
        for at, label in enumerate(labels)
        if np.isfinite(table[0, at, 0]) and is_weak(table[:, at], robust[:, at])
    ]
    message = (
        f"Weak instrument in the groups {listing(weak)}: their `group_slope` and its interval cannot be "
        "trusted, nor `group_p_value`. Quote `group_robust_interval`."
    )
    return [Diagnostic("weak_instrument", message)] if weak else []
