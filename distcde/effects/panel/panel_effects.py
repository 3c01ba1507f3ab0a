"""Every comparison of a panel, estimated side by side: with covariates, without, and within groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column, Label
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Steps
from distcde.effects.causal_data import read_groups, read_outcomes
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.diagnostics.odd_columns import check_codes, row_numbers
from distcde.effects.panel import panel_changes, panel_checks
from distcde.effects.panel.panel_averages import Averages
from distcde.effects.panel.panel_cells import PanelStudy, cell_effects
from distcde.effects.panel.panel_covariates import NOTHING_POOLED, Pooled
from distcde.effects.panel.panel_layout import Comparison, Panel
from distcde.effects.panel.panel_totals import PanelTotals
from distcde.effects.panel.untreated_changes import UntreatedChanges
from distcde.effects.subgroups import Subgroups, compare_groups
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints, Kind

# Comparisons share passes over the table, and the client holds the selections of this many at once.
_SIDE_BY_SIDE = 12


@dataclass(frozen=True, eq=False)
class PanelEffects:
    """`cohorts` are places among the panel's `onsets`, and `events` are times since those.

    `most_learnt` is the count of units in the largest comparison that used the learners, or 0.
    """

    panel: Panel
    averages: Averages
    cohorts: Ints
    events: NDArray[Any]
    group_labels: NDArray[Any] | None
    tables: dict[str, Floats]
    counted_as_one: dict[str, Label]
    most_learnt: int
    diagnostics: list[Diagnostic]


def _averages(study: PanelStudy, comparisons: list[Comparison], checked: bool = False) -> Steps[Averages]:
    """If `checked`, the comparison with the most treated units gets every check."""

    def treated_units(each: Comparison) -> int:
        in_cohort = int(np.sum(study.panel.cohorts[each.units] == each.cells[0].cohort))
        return in_cohort if each.cells[-1].event >= 0 else 0

    main = max(comparisons, key=treated_units) if checked else None
    totals = PanelTotals(study, comparisons)
    for start in range(0, len(comparisons), _SIDE_BY_SIDE):
        wave = comparisons[start : start + _SIDE_BY_SIDE]
        for found in (yield Fork([cell_effects(study, each, each is main) for each in wave])):
            totals.add(found)
    return Averages(study, totals)


def _after(comparisons: list[Comparison]) -> list[Comparison]:
    return [each for each in comparisons if each.cells[-1].event >= 0]


def _by_group(study: PanelStudy, groups: Ints, labels: list[Any], not_yet: bool) -> Steps[Subgroups]:
    """Each group is a panel of its own, since trends need be parallel only within it."""
    found, count, overlap = {}, len(study.outcomes), []
    for group in range(len(labels)):
        panel = replace(study.panel, weights=study.panel.weights * (groups == group))
        try:
            comparisons, _ = panel.comparisons(not_yet, universal=False)
        except InputError:  # It lacks treated units or controls, which `compare_groups` says.
            continue
        averages = yield from _averages(replace(study, panel=panel), _after(comparisons))
        found[group] = averages.as_group(count)
        # The whole panel's controls may match a cohort where those of its own group cannot.
        overlap += [
            Diagnostic("overlap", f"For the group {labels[group]!r}: {each.message}")
            for each in panel_checks.of_comparisons(study.sample, panel, averages.totals)
            if each.kind == "overlap"
        ]
    compared = compare_groups(found, labels, count, study.design.level)
    return replace(compared, diagnostics=compared.diagnostics + overlap)


def panel_effects(
    runner: Runner, sample: Sample, design: Design, not_yet: bool, universal: bool, changes_chosen: bool
) -> Steps[PanelEffects]:
    """`changes_chosen` is whether the user has said which columns are outside drivers, even if none."""
    panel, warnings = Panel.of(sample), list[str]()
    outcomes, counted_as_one, _ = read_outcomes(sample, np.ones(sample.n), None, warnings)
    groups, labels = None, None
    if sample.roles["by"]:
        by_row, labels = read_groups(sample.roles["by"], warnings)
        groups = panel.groups_of_units(sample, by_row)
    sample = sample.recast(changes=[*map(panel_changes.as_amount, sample.roles["changes"])])
    comparisons, lacking = panel.comparisons(not_yet, universal)
    sample, pooled = yield from _without_row_numbers(sample, panel, design, outcomes, warnings)
    study = PanelStudy(runner, sample, design, panel, outcomes, pooled)
    if sample.roles["changes"] and (pairs := UntreatedChanges.of(panel, design.selection.seed)):
        study = replace(study, slopes=pairs.slopes(sample, pooled, outcomes))
    cells = yield from _averages(study, comparisons, checked=True)
    totals = cells.totals
    cohorts, events = totals.cohorts, totals.events
    if universal:  # Its base period has no cell, and stands in the event study as a zero.
        events = np.union1d(events, [panel.events[each, panel.base_of(each)] for each in cohorts])
    parts = [cells.tables(at, events) for at in range(len(outcomes))]
    tables = {name: np.array([each[name] for each in parts]) for name in parts[0]}

    plain = cells
    if len(sample.usable) or sample.roles["given"] or sample.roles["changes"]:
        bare = sample.recast(sample.usable[:0], given=[], changes=[])
        plain = yield from _averages(replace(study, sample=bare, pooled=NOTHING_POOLED), comparisons)
    tables["unadjusted"] = np.array([plain.att(at) for at in range(len(outcomes))])
    tables["in_propensity"], tables["in_outcome"] = totals.usage / len(comparisons)
    tables["cohort_size"] = np.array(
        [np.count_nonzero(panel.weights[panel.cohorts == each]) for each in cohorts]
    )
    supports = totals.first_supports()
    tables["controls"] = np.array([each.controls for each in supports])
    tables["effective_controls"] = np.array([each.weighted for each in supports])
    tables["heaviest_control"] = np.array([each.heaviest for each in supports])
    balanced = dict.fromkeys([*sample.roles["given"], *(each.column for each in pooled.chosen)])
    numbers = [each for each in balanced if each.kind != Kind.UNORDERED and not each.encoding.dates]
    changing = panel_changes.check_changes(
        study, lambda other: _averages(other, _after(comparisons)), tables["att"], changes_chosen
    )
    of_comparisons = panel_checks.of_comparisons(sample, panel, totals)
    coded = any(each.kind == "missing_code" for each in of_comparisons)
    diagnostics = [
        *check_codes([*outcomes, *sample.roles["changes"], *([] if coded else numbers)]),
        *of_comparisons,
        *(yield from panel_checks.check_passing_shocks(sample, panel, outcomes, tables)),
        *(yield from changing),
        *panel_checks.check_pretrends([each.name for each in outcomes], tables["pretrend_p_value"]),
        *cells.check_sizes(),
        *notes(
            [*panel.warnings, *panel_checks.left_out(panel, totals, lacking), *warnings, *sample.warnings()]
        ),
    ]
    if groups is not None and labels is not None:
        subgroups = yield from _by_group(study, groups, labels.tolist(), not_yet)
        tables |= {"group_att": subgroups.table, "group_p_value": subgroups.p_values}
        diagnostics += subgroups.diagnostics
    return PanelEffects(
        panel, cells, cohorts, events, labels, tables, counted_as_one, totals.most_learnt, diagnostics
    )


def _without_row_numbers(
    sample: Sample, panel: Panel, design: Design, outcomes: list[Column], warnings: list[str]
) -> Steps[tuple[Sample, Pooled]]:
    """Select, and again without any row number, which marks the cohorts of a sorted table."""
    while True:
        pooled = yield from Pooled.of(sample, panel, design, outcomes)
        found = {each.name for each in row_numbers(dict.fromkeys(each.column for each in pooled.chosen))}
        if not (places := [at for at in sample.usable if sample.names[at] in found] if found else []):
            return sample, pooled
        warnings.append(
            f"Left out {listing([sample.names[at] for at in places])}, which seems only to number the rows. "
            "If it is a real covariate, name it in `given`."
        )
        sample = sample.recast(np.setdiff1d(sample.usable, places))
