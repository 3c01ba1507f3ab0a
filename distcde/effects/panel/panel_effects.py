"""Every comparison, estimated side by side: with covariates, without, and within groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import read_groups
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.diagnostics.odd_columns import check_codes
from distcde.effects.panel import panel_changes, panel_checks
from distcde.effects.panel.cross_sections import Reading
from distcde.effects.panel.did_study import DidStudy
from distcde.effects.panel.panel_averages import Averages, averages_of, treated_only
from distcde.effects.panel.panel_cells import PanelStudy
from distcde.effects.panel.panel_covariates import Pooled, without_row_numbers
from distcde.effects.panel.panel_layout import CellChoice, Comparison, DidLayout, Panel
from distcde.effects.panel.section_cells import SectionStudy
from distcde.effects.panel.section_covariates import SectionAdjustment, learn_adjustment
from distcde.effects.panel.untreated_changes import UntreatedChanges
from distcde.effects.subgroups import Subgroups, compare_groups
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints, Kind


@dataclass(frozen=True, eq=False)
class DidEffects:
    """`events` are the times since a start that the event study has."""

    layout: DidLayout
    averages: Averages
    events: NDArray[Any]
    group_labels: NDArray[Any] | None
    tables: dict[str, Floats]
    diagnostics: list[Diagnostic]


def did_effects(study: DidStudy, comparisons: list[Comparison], choice: CellChoice) -> Steps[DidEffects]:
    """All that panels and repeated cross-sections report alike."""
    layout, outcomes = study.layout, range(len(study.outcomes))
    cells = yield from averages_of(study, comparisons, checked=True)
    totals = cells.totals
    events = totals.events
    if choice.universal:  # Its base period has no cell, and stands in the event study as a zero.
        bases = np.array([layout.events[each, layout.base_of(each)] for each in totals.cohorts])
        events = np.union1d(events, bases[choice.wants(bases)])
    parts = [cells.tables(at, events) for at in outcomes]
    tables = {name: np.array([each[name] for each in parts]) for name in parts[0]}

    plain = cells
    if study.adjusts:
        plain = yield from averages_of(study.unadjusted(), comparisons)
    tables["unadjusted"] = np.array([plain.att(at) for at in outcomes])
    tables["in_propensity"], tables["in_outcome"] = totals.usage / len(comparisons)
    tables["cohort_size"] = np.array([layout.count(layout.cohorts == each) for each in totals.cohorts])
    supports = totals.first_supports()
    tables["controls"] = np.array([each.controls for each in supports])
    tables["effective_controls"] = np.array([each.weighted for each in supports])
    tables["heaviest_control"] = np.array([each.heaviest for each in supports])
    diagnostics = [
        *panel_checks.of_comparisons(layout, totals),
        *panel_checks.check_pretrends([each.name for each in study.outcomes], tables["pretrend_p_value"]),
        *cells.check_sizes(),
        *notes(layout.warnings),
    ]
    labels, warnings = None, list[str]()
    if study.sample.roles["by"]:
        groups, labels = read_groups(study.sample.roles["by"], warnings)
        subgroups = yield from _by_group(study, groups, labels.tolist(), replace(choice, universal=False))
        tables |= {"group_att": subgroups.table, "group_p_value": subgroups.p_values}
        diagnostics += notes(warnings) + subgroups.diagnostics
    return DidEffects(layout, cells, events, labels, tables, diagnostics)


def _by_group(study: DidStudy, groups: Ints, labels: list[Any], choice: CellChoice) -> Steps[Subgroups]:
    """Each group is a table of its own, since trends need be parallel only within it."""
    found, count, overlap = {}, len(study.outcomes), []
    for group in range(len(labels)):
        layout = study.layout.within(groups == group)
        try:
            comparisons, _ = layout.comparisons(choice)
        except InputError:  # It lacks treated units or controls, which `compare_groups` says.
            continue
        averages = yield from averages_of(replace(study, layout=layout), treated_only(comparisons))
        found[group] = averages.as_group(count)
        # All the controls together may match a cohort where those of its own group cannot.
        overlap += [
            Diagnostic("overlap", f"For the group {labels[group]!r}: {each.message}")
            for each in panel_checks.of_comparisons(layout, averages.totals)
            if each.kind == "overlap"
        ]
    compared = compare_groups(found, labels, count, study.design.level)
    return replace(compared, diagnostics=compared.diagnostics + overlap)


def panel_effects(
    runner: Runner,
    sample: Sample,
    design: Design,
    outcomes: list[Column],
    choice: CellChoice,
    changes_chosen: bool,
) -> Steps[DidEffects]:
    """`changes_chosen` is whether the user has said which columns are outside drivers, even if none."""
    panel, warnings = Panel.of(sample), list[str]()
    comparisons, lacking = panel.comparisons(choice)
    sample, pooled = yield from without_row_numbers(
        sample, lambda part: Pooled.of(part, panel, design, outcomes), warnings
    )
    study = PanelStudy(runner, sample, design, panel, outcomes, pooled)
    if sample.roles["changes"] and (pairs := UntreatedChanges.of(panel, design.selection.seed)):
        study = replace(study, slopes=pairs.slopes(sample, pooled, outcomes))
    found = yield from did_effects(study, comparisons, choice)

    balanced = dict.fromkeys([*sample.roles["given"], *(each.column for each in pooled.chosen)])
    numbers = [each for each in balanced if each.kind != Kind.UNORDERED and not each.encoding.dates]
    coded = any(each.kind == "missing_code" for each in found.diagnostics)
    left_out = panel_checks.left_out(panel, found.averages.totals, lacking, choice)
    diagnostics = [
        *check_codes([*outcomes, *sample.roles["changes"], *([] if coded else numbers)]),
        *(yield from panel_checks.check_passing_shocks(sample, panel, outcomes, found.tables)),
        *(yield from panel_changes.check_changes(study, comparisons, found.tables["att"], changes_chosen)),
        *(panel_checks.suited(each, sample, panel) for each in found.diagnostics),
        *notes([*left_out, *warnings, *sample.warnings()]),
    ]
    return replace(found, diagnostics=diagnostics)


def section_effects(
    runner: Runner,
    reading: Reading,
    design: Design,
    outcomes: list[Column],
    choice: CellChoice,
    changes_chosen: bool,
) -> Steps[DidEffects]:
    """As `panel_effects`, for repeated cross-sections."""
    sample, layout, adjustment, warnings = reading.sample, reading.layout, SectionAdjustment(), list[str]()
    comparisons, _ = layout.comparisons(choice)
    if design.debias:
        ends = [at for each in comparisons for cell in each.cells for at in (cell.base, cell.period)]
        periods = np.isin(np.arange(len(layout.periods)), ends)
        sample, layout, adjustment = yield from learn_adjustment(
            runner, reading, design, outcomes, periods, warnings
        )
        comparisons = comparisons if layout is reading.layout else layout.comparisons(choice)[0]
    elif sample.roles["changes"]:
        raise InputError(
            "The textbook score of repeated cross-sections takes no `changes`. Give debias=True."
        )
    study = SectionStudy(runner, sample, design, layout, outcomes, adjustment)
    found = yield from did_effects(study, comparisons, choice)

    att, numbers = found.tables["att"], [each for each in adjustment.columns if each.encoding.is_quantity]
    explained = {name for name, status in zip(sample.names, sample.status, strict=True) if status == "ok"}
    explained -= {sample.names[at] for at in sample.usable}
    diagnostics = [
        *check_codes(
            [*outcomes, *sample.roles["changes"], *(each for each in numbers if not each.encoding.dates)]
        ),
        *adjustment.diagnostics,
        *(yield from panel_changes.check_composition(study, comparisons, att)),
        *found.diagnostics,
        *notes([*layout.left_out(comparisons, choice), *warnings, *sample.warnings(explained)]),
    ]
    if (of_clusters := adjustment.of_clusters) is not None:
        try:
            comparisons, _ = of_clusters.layout.comparisons(choice)
        except InputError:  # Too few clusters for a panel are too few to show a slope.
            pass
        else:
            diagnostics += yield from panel_changes.check_changes(
                of_clusters, comparisons, att, changes_chosen
            )
    return replace(found, diagnostics=diagnostics)
