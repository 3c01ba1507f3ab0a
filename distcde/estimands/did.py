"""Difference in differences: effects by cohort and period, and their averages."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall, estimator
from distcde.data.column import Column
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import read_outcomes
from distcde.effects.crossfit.cross_fit import IN_USE
from distcde.effects.design import DRAWS_FOR_LEARNERS
from distcde.effects.diagnostics.diagnostic import notes
from distcde.effects.numerics.bias_bounds import Bounds
from distcde.effects.panel.cross_sections import read_design
from distcde.effects.panel.panel_changes import as_amount
from distcde.effects.panel.panel_effects import DidEffects, panel_effects, section_effects
from distcde.effects.panel.panel_layout import CellChoice
from distcde.errors import InputError
from distcde.option_checks import is_number, whole_number
from distcde.report.estimand import Estimand, TableRow, group_rows, rows_along
from distcde.report.summary import words
from distcde.report.summary.document import Section, Summary, SummaryTable
from distcde.report.summary.effect_sections import BAND, Phrases, named_table, table_along
from distcde.results.effect_contents import EFFECT, group_variables, table_variables
from distcde.results.selection_contents import ranking_contents
from distcde.results.sensitivity import Confounder, bounds_dataset
from distcde.results.variables import (
    Contents,
    Variable,
    diagnostics_of,
    labelled,
    name_labels,
    settings_of,
    text_array,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing

# An older reader would take repeated cross-sections for a panel, and a window's means for those of all times.
_SECTIONS_FORMAT = 7
# The comparisons have different units, so no labels could say which fold each lies in.
_FOLDS = shared.Option(
    "folds",
    None,
    "int",
    "A count to cross-fit, by default 5, or 1 for no split.",
    "count",
    check=lambda option, folds: folds if folds is None else whole_number(option, folds, 1),
)
_BALANCE = {
    "smd_before": Variable(
        ("covariate", "cohort"), "standardised difference, cohort less controls; NaN if unused"
    ),
    "smd_after": Variable(("covariate", "cohort"), "that under the weights of the ATT"),
}
_LEAST_SQUARES = (
    "Covariates are selected on the trends and on the treatment, over all cohorts and periods. There is too "
    "little for flexible learners, so least squares among the controls adjusts alone, with errors corrected "
    "for leverage."
)
_THEN_CALIBRATED = (
    "The controls' weights are then normalised, and calibrated by least squares to balance the covariates in "
    f"use. With under {DRAWS_FOR_LEARNERS} controls, that adjusts alone."
)
_BALANCED = (
    "Covariates are selected on the outcome and on the design, over all cohorts and periods. Least squares "
    "makes a cohort's earlier rows, and the controls of both periods, match its treated rows in them, so the "
    "samples may differ in composition. Errors are corrected for leverage."
)
_THEN_BALANCED = (
    "The models are learnt on all cohorts and periods. A cohort's earlier rows, and the controls of both "
    "periods, are then weighted and calibrated to match its treated rows, so the samples may differ in "
    "composition."
)
_OVERLAP = (
    "Controls are weighted to match each cohort, and then count as fewer. Where few are left, or one weighs "
    "much, the effect rests on the outcome model. Any imbalance shown is the largest standardised "
    "difference in a covariate in use, before weighting."
)


def _event_window(option: str, value: Any) -> tuple[float, float] | None:
    if value is None:
        return None
    ends = list(value) if isinstance(value, list | tuple | np.ndarray) and np.ndim(value) == 1 else []
    if len(ends) == 2:
        low, high = -np.inf if ends[0] is None else ends[0], np.inf if ends[1] is None else ends[1]
        if is_number(low) and is_number(high) and low <= 0 <= high:
            return float(low), float(high)
    raise InputError(
        f"`{option}` must be the first and last event time, with the start at 0 between them, such as "
        f"(-4, 6), but is {value!r}."
    )


class DifferenceInDifferences(Estimand):
    result = "did"
    options = (
        shared.DATA,
        shared.OUTCOME,
        shared.column(
            "unit",
            "Who or what a panel follows, with a row for each unit and period. Without it, the rows are "
            "repeated cross-sections.",
        ),
        shared.column("time", "The period: a number or a date.", shared.REQUIRED),
        shared.column(
            "first_treated",
            "The period in which treatment starts for the unit, or for the row's group; 0 or missing if it "
            "never does. With two periods, 1 may just mark the treated.",
            shared.REQUIRED,
        ),
        shared.choice(
            "comparison",
            "never",
            "never not_yet",
            "The controls: units that are never treated, or also those that are treated later.",
        ),
        shared.choice(
            "base_period",
            "varying",
            "varying universal",
            "Before treatment, each period is compared with the one before it, or with the last untreated "
            "one.",
        ),
        replace(
            shared.bounds(
                "event_window",
                "Estimate only the effects at these times from the start. Every average, and the test of "
                "pre-trends, is then of those alone.",
            ),
            check=_event_window,
        ),
        shared.columns(
            "changes",
            "Outside drivers of the outcome, whose change is adjusted for. The treatment must not move them.",
            None,
            before=[],
        ),
        replace(shared.BY, meaning="Also give the ATT in each of their groups, against its own controls."),
        replace(
            shared.CLUSTER, meaning="Groups of dependent units or rows, such as the states that were treated."
        ),
        replace(shared.WEIGHTS, meaning="Survey weights; in a panel, one for each unit."),
        shared.STRATA,
        *shared.OVERLAP,
        *(_FOLDS if each.name == "folds" else each for each in shared.EVERY_STUDY),
    )
    variables = {
        "att": Variable(EFFECT, "mean effect over the treated unit-periods"),
        "unadjusted": Variable(EFFECT, "att with no covariate"),
        "att_over_cohorts": Variable(EFFECT, "mean of att_by_cohort, weighted by the cohorts' sizes"),
        "att_over_event_times": Variable(EFFECT, "mean of event_study from event time 0 on"),
        **table_variables("att_by_cohort", "cohort", "mean effect over the cohort's treated periods"),
        **table_variables(
            "cohort_att", "cohort period", "effect on the cohort in the period; before it, a placebo"
        ),
        **table_variables(
            "event_study", "event_time", "mean of cohort_att at this time from the start", band=True
        ),
        **group_variables("att"),
        "pretrend_p_value": Variable(("outcome",), "p-value for no effect before the treatment"),
        "cohort": Variable(("cohort",), "start of treatment"),
        "period": Variable(("period",), "period"),
        "event_time": Variable(("event_time",), "time since the start of treatment"),
        "cohort_size": Variable(("cohort",), "units, or rows of cross-sections, of positive weight"),
        "controls": Variable(("cohort",), "how many equal units or clusters its controls count as"),
        "effective_controls": Variable(("cohort",), "that under the weights that match them to the cohort"),
        "heaviest_control": Variable(("cohort",), "largest share of those weights on one unit"),
        "in_outcome": Variable(("covariate",), "share of the outcome models that used the covariate"),
    }
    command_examples = (
        "counties.csv --outcome jobs --unit county --time year --first-treated start",
        "survey.csv --outcome insured --time year --first-treated start --cluster state",
    )
    title = "Difference in differences: effect"
    assumption = (
        "This is causal only if, given the covariates, each cohort would have moved like its controls "
        "without treatment, and did not anticipate it."
    )
    facts = {"pretrend_p_value": "Pre-trends, p"}

    def may_be_missing(self, options: Mapping[str, Any]) -> list[str]:
        return ["first_treated"]

    def finding(self, one: xr.Dataset) -> str:
        say, p_value = Phrases(one), one["pretrend_p_value"].item()
        first, last = settings_of(one)["event_window"] or (None, None)
        span = "" if last is None else f" up to event time {last:g}"
        text = (
            f"Over the treated {_noun(one)}s and periods{span}, treatment changes {say.outcome} by "
            f"{say.amount(one['att'])}."
        )
        if np.isnan(p_value):
            inside = "" if first is None else " in the window"
            return f"{text} No earlier period{inside} can test parallel trends."
        verdict = "differ" if p_value < 0.05 else "were not shown to differ"
        return f"{text} Before treatment, trends {verdict} (p = {words.p_value(p_value)})."

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        settings = settings_of(ds)
        overall = "over unit-periods" if settings["unit"] is not None else "over cohort-periods"
        means = named_table(
            ds,
            att=overall,
            att_over_cohorts="over cohorts",
            att_over_event_times="over event times",
            unadjusted=f"{overall}, unadjusted",
        )
        yield Section("Mean effects on the treated", [means])
        base = "the period before it" if settings["base_period"] == "varying" else "the last untreated period"
        note = f"Treatment starts at 0. Each earlier period is a placebo, compared with {base}. {BAND}"
        yield Section("Event study", [table_along("event_study", ds, "event_study", "event_time"), note])
        yield Section("By cohort", [table_along("cohorts", ds, "att_by_cohort", "cohort")])
        if "effective_controls" in ds:
            yield Section("Overlap", [_overlap_table(ds), _OVERLAP])
        used = ds[["in_propensity", "in_outcome"]].to_dataframe().max(axis=1)
        adjusted = [
            *settings["given"],
            *used[used >= IN_USE].sort_values(ascending=False, kind="stable").index,
        ]
        how = "in every group and period" if settings["unit"] is None else "as they were before treatment"
        models = f"Most models adjust for {words.listed(adjusted, top)}, {how}."
        models = models if adjusted else "No covariate is used by most models."
        if settings["changes"]:
            models += f" All adjust for the change in {words.listed(settings['changes'], top)}."
        yield Section("Design", [_design(ds), models])

    def summary(self, ds: xr.Dataset, top: int) -> Summary:
        """Its method is that of any study only where the learners were used."""
        found, settings = super().summary(ds, top), settings_of(ds)
        learnt = diagnostics_of(ds).get("learnt")
        if learnt is None or not settings["debias"]:
            return found
        weighted = (
            ""
            if settings["weights"] is None
            else f" {_noun(ds).capitalize()}s are weighted by {words.name(settings['weights'])}."
        )
        then, alone = (
            (_THEN_BALANCED, _BALANCED) if settings["unit"] is None else (_THEN_CALIBRATED, _LEAST_SQUARES)
        )
        sections = [
            replace(each, parts=[*each.parts, then] if learnt else [alone + weighted])
            if each.heading == "Method"
            else each
            for each in found.sections
        ]
        return replace(found, sections=sections)

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        yield TableRow("ATT", one["att"])
        yield from group_rows(one, "group_att")
        yield from rows_along(one, "event_study", "event_time", "Event time")

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        ax = draw.curve(one, "event_study", "event_time", joined=False)
        times = one["event_time"].values
        ax.axhline(0, color=draw.grey, linewidth=0.8)
        if times.min() < 0:
            ax.axvline(times[times < 0].max() / 2, color=draw.grey, linestyle="--", linewidth=0.8)
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        return draw.finish(
            ax, "Event study", "time since treatment started", f"change in {draw.names(one)[1]}"
        )

    def plot_overlap(self, ds: xr.Dataset, draw: "Drawing", bins: int) -> "Axes":
        raise InputError("A result of estimate_did holds no propensities. See plot.balance().")

    def overlap_figures(self, ds: xr.Dataset, draw: "Drawing", effect: str) -> Iterator[tuple["Axes", str]]:
        return super().overlap_figures(ds, draw, effect) if "balance" in diagnostics_of(ds) else iter(())

    def balance(
        self, ds: xr.Dataset, data: Any, covariates: Any, effect: str | None, subclasses: int
    ) -> xr.Dataset:
        """Of each cohort and its controls, in the period before its treatment."""
        if data is not None or covariates is not None:
            raise InputError(
                "A result of estimate_did holds no rows, so balance() covers only the columns that its "
                "models used. Leave out `data` and `covariates`, or estimate again with those columns in "
                "`given`."
            )
        stored = _stored(ds, "balance", effect)
        cohorts = np.atleast_1d(ds["cohort"].values)
        by_cohort = [stored.get(str(each), {}) for each in cohorts]
        names = list(dict.fromkeys(name for each in by_cohort for name in each))
        values = np.array(
            [[each.get(name, [None, None]) for each in by_cohort] for name in names], dtype=float
        )
        before, after = np.moveaxis(values.reshape(len(names), len(cohorts), 2), -1, 0)
        coords = {"covariate": text_array(names), "cohort": cohorts}
        return labelled(_BALANCE, {"smd_before": before, "smd_after": after}, coords, {"effect": "att"})

    def sensitivity(self, ds: xr.Dataset, effect: str | None, confounder: Confounder) -> xr.Dataset:
        """Of `att`, to a confounder of the trends. A change has no E-value."""
        stored = _stored(ds, "bias_bounds", effect)
        own = [stored[str(name)] for name in np.atleast_1d(ds["outcome"].values)]
        moments = np.concatenate([np.array(each["moments"], dtype=float) for each in own], axis=-1)
        bounds = Bounds(moments, own[0]["degrees"] or np.inf)
        return bounds_dataset(ds, "att", confounder, [bounds], np.full((2, len(own), 1), np.nan))


def _noun(ds: xr.Dataset) -> str:
    return "row" if settings_of(ds)["unit"] is None else "unit"


def _design(ds: xr.Dataset) -> str:
    settings, diagnostics = settings_of(ds), diagnostics_of(ds)
    counts, periods = diagnostics["counts"], ds.sizes["period"]
    controls = "those" if settings["comparison"] == "never" else "those, and any not yet treated,"
    table = f"{diagnostics['n']:,} rows in {periods} cross-sections"
    if settings["unit"] is not None:
        table = f"{counts['units']:,} units in {periods} periods"
    draws = settings["unit"] if settings["cluster"] is None else settings["cluster"]
    errors = (
        "Errors take the rows as independent, so a shock to a whole group in one period would pass for an "
        "effect. If there are several groups, name them as `cluster`."
        if draws is None
        else f"Errors are clustered by {words.name(draws)}."
    )
    never = f"{counts['never_treated']:,} are never treated"
    return f"Of {table}, {never}, and {controls} are the controls. {errors}"


def _overlap_table(ds: xr.Dataset) -> SummaryTable:
    names = ["cohort_size", "controls", "effective_controls", "heaviest_control"]
    cohorts, stored = np.atleast_1d(ds["cohort"].values), diagnostics_of(ds)["balance"]
    frame = pd.DataFrame({name: np.atleast_1d(ds[name]) for name in names}, pd.Index(cohorts, name="cohort"))
    gaps = [
        [abs(gap) for gap, _ in stored.get(str(each), {}).values() if gap is not None] for each in cohorts
    ]
    frame["imbalance"] = [max(each, default=np.nan) for each in gaps]
    cells = {
        "cohort": [words.point(each) for each in frame.index],
        f"{_noun(ds)}s": [f"{each:,}" for each in frame["cohort_size"]],
        "controls": [f"{each:,.0f}" for each in frame["controls"]],
        "after weighting": [f"{each:,.1f}" for each in frame["effective_controls"]],
        "heaviest": [words.percent(each) for each in frame["heaviest_control"]],
        "imbalance": ["" if np.isnan(each) else f"{each:.2f}" for each in frame["imbalance"]],
    }
    return SummaryTable("overlap", frame, cells, ["cohort"])


def _stored(ds: xr.Dataset, key: str, effect: str | None) -> Any:
    if effect not in (None, "att"):
        raise InputError(
            f"A difference in differences has only the ATT, but `effect` is {effect!r}. Leave it out."
        )
    if key not in (diagnostics := diagnostics_of(ds)):
        raise InputError(
            "This result was saved by release 0.2, which kept too little for that. Estimate it again."
        )
    return diagnostics[key]


ESTIMAND = DifferenceInDifferences()


@estimator(ESTIMAND)
def estimate_did(call: EffectCall) -> Steps[xr.Dataset]:
    """Estimate doubly robust differences in differences, on a panel or on repeated cross-sections.

    Returns
    -------
    xarray.Dataset
        `att`, `cohort_att`, `att_by_cohort`, `event_study` with its band, and `pretrend_p_value`.

    Notes
    -----
    Following Callaway and Sant'Anna, the effect on a cohort in a period is the ATT of the change ΔY since the
    period before its treatment. With G marking the cohort, its propensity m and g₀ = E[ΔY | G = 0, X], it
    solves E[(G − (1 − G)·m/(1 − m))·(ΔY − g₀) − θ·G] = 0. Averages weigh these by the cohorts' sizes.
    The controls' weights are bounded, normalised, and calibrated by least squares to balance the covariates
    that the whole panel selects. With under 100 controls, that least squares adjusts alone.

    Without treatment, a cohort and its controls must have moved in parallel, given the covariates as they
    were in the period before. Errors are always clustered by unit, or by `cluster`.

    Repeated cross-sections have four samples, with means μ(G, T, X). The effect is that on the cohort's later
    rows, E[Y − μ(1, 0, X) − μ(0, 1, X) + μ(0, 0, X) | G = 1, T = 1], and each of the other three samples is
    weighted and calibrated to match those. So their composition may change, though not by the treatment.
    With ``debias=False`` it is Sant'Anna and Zhao's score, which assumes that it does not change.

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
    if call.design.outcome_model.needs_binary:
        raise InputError(
            "`outcome_model` is a classifier, but it learns changes, or gaps from a mean. Give a regressor."
        )
    warnings = list[str]()
    outcomes, counted_as_one, _ = read_outcomes(call.sample, np.ones(call.sample.n), None, warnings)
    found = yield from _effects(call, outcomes)
    sample, layout, totals = call.sample, found.layout, found.averages.totals
    coords = {
        "outcome": name_labels([each.name for each in sample.roles["outcome"]]),
        "cohort": _storable(layout.cohort_labels(totals.cohorts)),
        "period": _storable(layout.period_labels()),
        "event_time": found.events,
    }
    if found.group_labels is not None:
        coords["group"] = found.group_labels
    counted = layout.weights > 0
    counts = {
        "units": counted.sum() if sample.roles["unit"] else None,
        "never_treated": layout.count(layout.never),
        "clusters": len(np.unique(layout.clusters[counted])) if sample.roles["cluster"] else None,
        "strata": None if layout.strata is None else layout.strata.max() + 1,
        "folds": call.design.folds,
    }
    own = Contents(found.tables, coords, {"counts": counts, "counted_as_one": counted_as_one})
    # A result keeps no rows, so it keeps what `balance` and `sensitivity` would compute from them.
    bounds = {each.name: found.averages.bounds(at) for at, each in enumerate(sample.roles["outcome"])}
    own.diagnostics["bias_bounds"] = {name: vars(each) for name, each in bounds.items()}
    cohorts = zip(coords["cohort"], totals.first_supports(), strict=True)
    own.diagnostics["balance"] = {str(label): support.balance for label, support in cohorts}
    own.diagnostics["learnt"] = totals.most_learnt > 0
    if totals.most_learnt > sample.max_rows:
        own.diagnostics["training_rows"] = sample.max_rows
    if totals.most_learnt and any(np.ptp(each.values) > 0 for each in sample.roles["weights"]):
        call.diagnostics += notes(
            f"`{option}` takes no sample_weight, so `weights` enter only the averages."
            for option in ("propensity_model", "outcome_model")
            if not getattr(call.design, option).takes_weights
        )
    parts, diagnostics = [ranking_contents(sample, None), own], found.diagnostics + notes(warnings)
    result = call.result(
        ESTIMAND, parts, diagnostics, partial(found.averages.headline, sample.rows), effect="att"
    )
    if call.options["event_window"] or not sample.roles["unit"]:
        result.attrs["format_version"] = max(result.attrs["format_version"], _SECTIONS_FORMAT)
    return result


def _effects(call: EffectCall, outcomes: list[Column]) -> Steps[DidEffects]:
    """The call's sample gains any `unit` or `cluster` that its columns show."""
    options = call.options
    choice = CellChoice(
        not_yet=options["comparison"] == "not_yet",
        universal=options["base_period"] == "universal",
        window=options["event_window"] or (-np.inf, np.inf),
    )
    asked = call.design, outcomes, choice, options["changes"] is not None
    call.sample = call.sample.recast(changes=[*map(as_amount, call.sample.roles["changes"])])
    if not call.sample.roles["unit"]:
        reading = yield from read_design(call.sample, call.design)
        call.diagnostics += reading.diagnostics
        if not reading.sample.roles["unit"]:
            call.sample = call.sample.recast(cluster=reading.sample.roles["cluster"])
            return (yield from section_effects(call.runner, reading, *asked))
        call.sample = reading.sample
    return (yield from panel_effects(call.runner, call.sample, *asked))


def _storable(labels: Any) -> Any:
    return labels.astype("datetime64[ns]") if labels.dtype.kind == "M" else labels
