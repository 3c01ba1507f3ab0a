"""Effects on a censored time: each arm's survival curve, and differences in risk and restricted mean."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import timedelta
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from distcde import options as shared
from distcde.api.effect_call import EffectCall, estimator
from distcde.api.effect_options import ascending
from distcde.data.column import Column
from distcde.data.events import check_times, event_indicator, reversed_event_warnings
from distcde.data.names import as_list, listing
from distcde.data.sweeps import Steps
from distcde.effects.diagnostics.diagnostic import Diagnostic
from distcde.effects.target_coding import code_treatment
from distcde.errors import InputError
from distcde.estimands.survival_curves import survival_effects
from distcde.kernels.kinds import Bools, Floats
from distcde.report.estimand import UNCONFOUNDED, Estimand, TableRow, rows_along
from distcde.report.summary import words
from distcde.report.summary.document import Section, SummaryTable
from distcde.report.summary.effect_sections import BAND, POPULATIONS, Phrases, table_along
from distcde.report.summary.effect_tables import index_cells
from distcde.results.effect_contents import BY_ROW, table_variables, two_arm_contents
from distcde.results.sensitivity import Confounder
from distcde.results.variables import Contents, Variable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from distcde.report.plots.effect_plots import Drawing

_BY_ARM = ("outcome", "arm", "horizon")


def _horizons(option: str, horizons: Any) -> Floats | None:
    listed = np.ravel(horizons)
    if listed.dtype.kind == "m" or any(isinstance(each, timedelta) for each in listed):
        horizons = pd.to_timedelta(listed) / pd.Timedelta(days=1)
    times = ascending(option, horizons)
    if times is not None and not times[0] > 0:
        raise InputError(f"`{option}` are times after the start, and so above 0, but hold {times[0]:g}.")
    return times


class SurvivalEffects(Estimand):
    result = "survival"
    options = (
        shared.DATA,
        replace(
            shared.OUTCOME,
            meaning="The time from the start of follow-up to the event, or to its end without one. A "
            "scikit-survival response holds its `event` too.",
        ),
        shared.TREATMENT,
        shared.columns(
            "event", "For each outcome, true where it ended in the event, and false if censored.", None
        ),
        shared.Option(
            "horizons",
            None,
            "float or list of float",
            "Times at which to compare the arms. By default up to ten round ones, while both are followed.",
            "numbers",
            check=_horizons,
        ),
        shared.EFFECT,
        *shared.TWO_ARMS,
        *shared.SAMPLING,
        *shared.OVERLAP,
        *shared.EVERY_STUDY,
    )
    variables = {
        **table_variables(
            "risk_difference", "horizon", "risk of the event by then with treatment, less without", band=True
        ),
        **table_variables(
            "rmst_difference", "horizon", "mean time free of it until then, less that without", band=True
        ),
        **table_variables("arm_survival", "arm horizon", "chance of no event by then in the arm", band=True),
        **table_variables("arm_rmst", "arm horizon", "restricted mean survival time in the arm", band=True),
        "horizon": Variable(("horizon",), "time at which the arms are compared"),
        "events": Variable(_BY_ARM, "rows that had the event by then"),
        "at_risk": Variable(_BY_ARM, "rows that were followed until then, and free of it"),
        "horizon_support": Variable(
            ("outcome", "horizon"), "share of rows that could be followed until then"
        ),
        "time": Variable(("time",), "time"),
        "survival_curve": Variable(
            ("outcome", "arm", "time"), "arm_survival, filled in between the horizons"
        ),
        "kaplan_meier": Variable(("outcome", "arm", "time"), "the arm's own curve, with no adjustment"),
        "event": Variable(BY_ROW, "whether the observed time ended in the event"),
    }
    command_examples = ("cohort.csv --outcome days --event died --treatment drug --horizons 365,1826",)
    title = "Survival effects"
    assumption = (
        f"{UNCONFOUNDED} Given them and the treatment, rows that were censored must be at the same risk as "
        "those that were not."
    )

    def may_be_missing(self, options: Mapping[str, Any]) -> list[str]:
        """Each of several outcomes keeps its own rows, whichever the other events lack."""
        several = isinstance(options["event"], list | tuple) and len(as_list(options["event"])) > 1
        return ["event"] if several and options["missing"] != "raise" else []

    def finding(self, one: xr.Dataset) -> str:
        say, last = Phrases(one), one.isel(horizon=-1)
        control, treated = 1 - last["arm_survival"].values[:, 0]
        text = (
            f"For {POPULATIONS[say.settings['effect']]}, {say.treated} changes the risk of the event by "
            f"{say.outcome} = {words.point(last['horizon'].item())} from {control:.1%} to {treated:.1%}: by "
            f"{say.amount(last['risk_difference'])}. It changes the mean time free of it until then by "
            f"{say.amount(last['rmst_difference'])}."
        )
        low, high = one["risk_difference_band"].values.T
        if len(low) > 1 and np.all((low <= 0) & (high >= 0)):
            text += " Equal curves fit inside the band."
        return f"{text} Nothing is said of later times."

    def sections(self, ds: xr.Dataset, top: int) -> Iterator[Section]:
        yield Section("Difference in risk", [table_along("effects", ds, "risk_difference", "horizon"), BAND])
        yield Section(
            "Difference in restricted mean survival time",
            [table_along("rmst", ds, "rmst_difference", "horizon")],
        )
        columns = {}
        for arm in ("control", "treated"):
            own = ds.sel(arm=arm, drop=True)
            columns[f"{arm} survival"] = own["arm_survival"].sel(statistic="estimate", drop=True)
            columns |= {f"{arm} events": own["events"], f"{arm} at risk": own["at_risk"]}
        frame = xr.Dataset(columns).to_dataframe(["outcome", "horizon"])
        cells = index_cells(frame) | {"horizon": [*map(words.point, frame.index.get_level_values(1))]}
        for name, values in frame.items():
            cells[str(name)] = [f"{each:.3f}" if "survival" in str(name) else f"{each:,}" for each in values]
        yield Section("Survival, by arm", [SummaryTable("arms", frame, cells, ["outcome", "horizon"])])

    def table_rows(self, one: xr.Dataset) -> Iterator[TableRow]:
        for row in rows_along(one, "risk_difference", "horizon", "Risk difference at"):
            yield replace(row, own_units=True)
        yield from rows_along(one, "rmst_difference", "horizon", "Restricted mean difference at")

    def table_notes(self, one: xr.Dataset, digits: int | None) -> Iterator[tuple[str, str]]:
        yield "Events", f"{one['event'].sum().item():,}"

    def plot(self, one: xr.Dataset, draw: "Drawing") -> "Axes":
        ax, (treatment, outcome) = draw.axes(), draw.names(one)
        times, horizons = one["time"].values, one["horizon"].values
        for arm, colour, side in (("control", draw.orange, -1), ("treated", draw.blue, 1)):
            own = one.sel(arm=arm)
            ax.step(times, own["survival_curve"].values, where="post", color=colour, label=arm)
            ax.step(times, own["kaplan_meier"].values, ":", where="post", color=colour, linewidth=0.9)
            beside = horizons + side * times[1]
            ax.vlines(beside, *own["arm_survival_band"].values.T, color=colour, alpha=0.3, linewidth=4)
        ax.plot([], [], ":", color=draw.grey, linewidth=0.9, label="unadjusted")
        return draw.finish(
            ax, f"Survival in each arm of {treatment}, with bands", outcome, "free of the event"
        )

    def more_figures(self, one: xr.Dataset, draw: "Drawing") -> Iterator[tuple["Axes", str]]:
        for name, what in (("risk_difference", "risk"), ("rmst_difference", "mean time free of the event")):
            ax, (treatment, outcome) = draw.curve(one, name, "horizon"), draw.names(one)
            ax.axhline(0, color=draw.grey, linewidth=0.8)
            yield draw.finish(ax, f"Effect of {treatment} on the {what}", outcome, "difference"), BAND

    def sensitivity(self, ds: xr.Dataset, effect: str | None, confounder: Confounder) -> xr.Dataset:
        raise InputError(
            "sensitivity() needs an outcome that every row has, and these times are censored. For a horizon "
            "to which all were followed, give the indicator of the event by then to estimate_ate."
        )


ESTIMAND = SurvivalEffects()


@estimator(ESTIMAND)
def estimate_survival(call: EffectCall) -> Steps[xr.Dataset]:
    """Estimate the effect of a binary treatment on a censored time, such as that to death.

    Returns
    -------
    xarray.Dataset
        `risk_difference`, `rmst_difference` and `arm_survival` by horizon, with their bands.

    Notes
    -----
    Arm a's survival to t is the mean of S(t)·(1 − 1(D = a)/m·∫ dM(u)/(S(u)·G(u))), over u up to t. S and G
    are the chances of no event and of no censoring, given the arm and the covariates; m is the arm's
    propensity, and M the event's martingale. The restricted mean is the area under that curve. With no
    covariates these are Kaplan and Meier's estimates, with Greenwood's errors.

    It needs what `estimate_ate` needs, and censoring that says nothing more of the event, given the
    treatment and the columns.

    Examples
    --------
    >>> import distcde
    >>> frame = distcde.datasets.simulate(4, n=400, p=6)
    >>> frame = frame.assign(days=frame.pop("y").rank(), died=frame.index % 3 > 0)
    >>> found = distcde.estimate_survival(frame, "days", "d", event="died", folds=2, progress=False)
    >>> found.risk_difference.dims
    ('outcome', 'horizon', 'statistic')
    """
    times = [check_times(each) for each in call.sample.roles["outcome"]]
    events, diagnostics = _events(call, times)
    data = yield from call.read(*code_treatment(call.column("treatment"), call.options["treated"], others=""))
    outcomes = [replace(each, seen=seen) for each, seen in zip(times, events, strict=True)]
    data = replace(data, outcomes=outcomes, counted_as_one={})
    study, tables, found, headline = yield from survival_effects(call, data, call.options["horizons"])
    coords = {name: tables.pop(name) for name in ("horizon", "time")}
    parts = [*two_arm_contents(study, means=False), Contents(tables | {"event": events}, coords)]
    return call.result(ESTIMAND, parts, diagnostics + found, headline, treated=data.arms[1])


def _events(call: EffectCall, times: list[Column]) -> tuple[Bools, list[Diagnostic]]:
    """Those of this study's outcomes."""
    sample, names = call.sample, call.sample.chosen["outcome"]
    if len(sample.roles["event"]) != len(names):
        raise InputError(
            f"`event` must name a column for each outcome, in their order, but {listing(names)} got "
            f"{len(sample.roles['event'])}. It is true where the time ended in the event. If no time is "
            "censored, give a column of ones."
        )
    events, warnings = [], []
    for time in times:
        column = sample.roles["event"][names.index(time.name)]
        if lacking := np.isin(sample.rows, sample.lacking.get(column.name, [])).sum():
            raise InputError(
                f"Column {column.name!r}, an `event`, is missing in {lacking:,} rows that have "
                f"{time.name!r}. Fill it in, or blank their times too."
            )
        events.append(event_indicator(column))
        warnings += reversed_event_warnings(column, time, events[-1])
    return np.array(events), [Diagnostic("censoring", each) for each in warnings]
