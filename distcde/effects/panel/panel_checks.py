"""What can make a difference in differences mislead."""

from dataclasses import replace

import numpy as np

from distcde.data.column import Column
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Steps
from distcde.effects.crossfit.cross_fit import IN_USE
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, Diagnostic
from distcde.effects.panel.did_study import ControlSupport
from distcde.effects.panel.panel_layout import Cell, CellChoice, DidLayout, Panel
from distcde.effects.panel.panel_totals import PanelTotals
from distcde.kernels.kinds import Floats, Kind
from distcde.kernels.level_means import within
from distcde.kernels.limits import CLEAR_Z, HELD_VALUES

# A weaker correlation within units carries under 4% of the outcome's passing shocks into the matching.
_SHARED_SHOCKS = 0.2
# Chance often puts a cohort of one a little beyond every control, but not this many times as far.
_FAR = 2


def of_comparisons(layout: DidLayout, totals: PanelTotals) -> list[Diagnostic]:
    """The first of each kind, from the largest cohort down. Cells before treatment affect no effect."""
    found = totals.diagnostics + [(cell, each) for cell, _, own in totals.supports for each in _overlap(own)]
    sizes = np.bincount(layout.cohorts[layout.cohorts >= 0])
    first: dict[str, Diagnostic] = {}
    for cell, diagnostic in sorted(found, key=lambda each: -sizes[each[0].cohort]):
        if diagnostic.kind != "note" or diagnostic.message.startswith("Trimmed"):
            message = f"In the cohort of {layout.cohort_labels(cell.cohort)}: {diagnostic.message}"
            first.setdefault(diagnostic.kind, replace(diagnostic, message=message))
    return list(first.values())


def suited(diagnostic: Diagnostic, sample: Sample, panel: Panel) -> Diagnostic:
    """A grouping that was found in one period can be the `cluster` only if no unit leaves its group."""
    if diagnostic.amendment is None or diagnostic.amendment.values is None:
        return diagnostic
    groups = diagnostic.amendment.values[sample.rows]
    stay = (groups[panel.rows] == groups[panel.rows.max(axis=1)][:, None]) | (panel.rows < 0)
    return diagnostic if stay.all() else replace(diagnostic, amendment=None)


def _overlap(support: ControlSupport) -> list[Diagnostic]:
    if support.unmatched:
        message = (
            f"Poor overlap: the controls are too few, or too unlike it, to match it in "
            f"{listing(support.unmatched)}. The estimate is right only if that leaves the trends alone."
        )
    elif support.reach > _FAR:
        message = (
            f"Poor overlap: in {listing(list(support.balance), 4)}, it lies {support.reach:.1f} times as far "
            "from the controls' centre as any control does. Its effect is an extrapolation, whose interval "
            "holds only if the trends go on changing with them in the same way."
        )
    else:
        return []
    return [Diagnostic("overlap", message)]


def check_pretrends(names: list[str | int], p_values: Floats) -> list[Diagnostic]:
    return [
        Diagnostic(
            "pretrends",
            f"Before treatment, {name!r} already moved differently in the cohorts and in their controls "
            f"(p = {p_value:.1g}). Parallel trends are doubtful, and with them every effect. Look at the "
            "event study: if only the last periods differ, units may have anticipated, so date "
            "`first_treated` earlier.",
        )
        for name, p_value in zip(names, p_values, strict=True)
        if p_value < FALSE_ALARMS / len(names)
    ]


def left_out(panel: Panel, totals: PanelTotals, lacking: list[Cell], choice: CellChoice) -> list[str]:
    treated = (
        (panel.rows >= 0)
        & (np.arange(len(panel.periods)) >= panel.starts[:, None])
        & choice.wants(panel.events)[panel.cohorts]
        & ((panel.starts > 0) & (panel.weights > 0))[:, None]
    )
    alone = sum(int(np.sum(treated[panel.cohorts == cell.cohort, cell.period])) for cell in lacking)
    lost = int(treated.sum() - np.diff(totals.members.indptr) @ totals.after)
    gaps = np.count_nonzero(panel.rows < 0)
    unbalanced = (
        f"The panel is unbalanced: {gaps:,} of {panel.rows.size:,} unit-periods have no row. Each change "
        "uses the units that are seen at both its ends, which misleads if units leave because of their "
        "outcome."
    )
    left = (
        f"Left out {lost:,} of {treated.sum():,} treated unit-periods: {alone:,} have too few controls, and "
        f"{lost - alone:,} no row in the period before treatment. The effects describe the rest."
    )
    return [message for message, count in ((unbalanced, gaps), (left, lost)) if count]


def check_passing_shocks(
    sample: Sample, panel: Panel, outcomes: list[Column], tables: dict[str, Floats]
) -> Steps[list[Diagnostic]]:
    """Controls that match a cohort only by a passing shock drift back to their own level afterwards."""
    shares = tables["in_propensity"]
    leading = np.argsort(-shares, kind="stable")[: max(HELD_VALUES // sample.n, 1)]
    columns = sample.roles["given"] + (
        yield Columns(sample, np.sort(leading[shares[leading] >= IN_USE]).tolist())
    )
    # Adjusting for a column's change takes its drift back to its own level into account.
    columns = [each for each in columns if each.name not in {own.name for own in sample.roles["changes"]}]
    units, periods = np.nonzero((panel.rows >= 0) & (np.arange(len(panel.periods)) < panel.starts[:, None]))
    rows, freedom = panel.rows[units, periods], len(units) - len(np.unique(units))

    def shocks(column: Column) -> Floats:
        left = within(column.values[rows], np.ones(len(rows)), [periods, units])
        return left / np.linalg.norm(left) if left.std() > 1e-4 * column.values.std() else 0 * left

    least, diagnostics = max(_SHARED_SHOCKS, CLEAR_Z / np.sqrt(max(freedom, 1))), []
    for outcome, (value, error), plain in zip(
        outcomes, tables["att"][:, :2], tables["unadjusted"][:, 0], strict=True
    ):
        own = shocks(outcome)
        names = [
            each.name for each in columns if each.kind != Kind.UNORDERED and abs(shocks(each) @ own) > least
        ]
        if names and abs(value - plain) > error:
            message = (
                f"The models adjust for {listing(names)}, which rises and falls with {outcome.name!r} within "
                "units. If the cohorts differ in it for good, matching on one period's value brings in "
                f"regression to the mean. The ATT is {value:.4g}, against {plain:.4g} with no covariate. "
                "Unless units chose treatment because of that period's value, leave it out with `exclude`."
            )
            diagnostics.append(Diagnostic("passing_shocks", message))
    return diagnostics
