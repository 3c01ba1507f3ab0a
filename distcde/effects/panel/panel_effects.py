"""Every comparison of a panel, estimated side by side: with covariates, without, and within groups."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column, Label
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Steps
from distcde.effects.causal_data import read_groups, read_outcomes
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.diagnostics.odd_columns import check_codes
from distcde.effects.panel import panel_checks
from distcde.effects.panel.panel_averages import Averages
from distcde.effects.panel.panel_cells import CellEffects, cell_effects
from distcde.effects.panel.panel_layout import Comparison, Panel
from distcde.effects.subgroups import Subgroups, compare_groups
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints

# Comparisons share passes over the table, and the client holds the selections of this many at once.
_SIDE_BY_SIDE = 12


@dataclass(frozen=True, eq=False)
class PanelEffects:
    """`cohorts` and `events` are places among the periods, and distances between them.

    If `sampled`, some comparison's models learnt from only `max_rows` of its units.
    """

    panel: Panel
    averages: Averages
    cohorts: Ints
    events: Ints
    group_labels: NDArray[Any] | None
    tables: dict[str, Floats]
    counted_as_one: dict[str, Label]
    sampled: bool
    diagnostics: list[Diagnostic]


@dataclass(frozen=True, eq=False)
class _PanelStudy:
    runner: Runner
    sample: Sample
    design: Design
    panel: Panel
    outcomes: list[Column]

    def averages(self, comparisons: list[Comparison], checked: bool = False) -> Steps[Averages]:
        """If `checked`, the comparison with the most treated units gets every check."""

        def treated_units(each: Comparison) -> int:
            in_cohort = int(np.sum(self.panel.starts[each.units] == each.cells[0].cohort))
            return in_cohort if each.cells[-1].event >= 0 else 0

        main = max(comparisons, key=treated_units) if checked else None
        found: list[CellEffects] = []
        for start in range(0, len(comparisons), _SIDE_BY_SIDE):
            wave = [
                cell_effects(
                    self.runner, self.sample, self.design, self.panel, self.outcomes, each, each is main
                )
                for each in comparisons[start : start + _SIDE_BY_SIDE]
            ]
            found += yield Fork(wave)
        return Averages(self.panel, found, self.design.level, bool(self.sample.roles["cluster"]))

    def by_group(self, groups: Ints, labels: list[Any], not_yet: bool) -> Steps[Subgroups]:
        """Each group is a panel of its own, since trends need be parallel only within it."""
        found = {}
        for group in range(len(labels)):
            panel = replace(self.panel, weights=self.panel.weights * (groups == group))
            try:
                comparisons, _ = panel.comparisons(not_yet, universal=False)
            except InputError:  # It lacks treated units or controls, which `compare_groups` says.
                continue
            after = [each for each in comparisons if each.cells[-1].event >= 0]
            found[group] = (yield from replace(self, panel=panel).averages(after)).as_group(
                len(self.outcomes)
            )
        return compare_groups(found, labels, len(self.outcomes), self.design.level)


def panel_effects(
    runner: Runner, sample: Sample, design: Design, not_yet: bool, universal: bool
) -> Steps[PanelEffects]:
    panel, warnings = Panel.of(sample), list[str]()
    outcomes, counted_as_one, _ = read_outcomes(sample, np.ones(sample.n), None, warnings)
    groups, labels = None, None
    if sample.roles["by"]:
        by_row, labels = read_groups(sample.roles["by"], warnings)
        groups = panel.groups_of_units(sample, by_row)
    comparisons, lacking = panel.comparisons(not_yet, universal)
    study = _PanelStudy(runner, sample, design, panel, outcomes)
    cells = yield from study.averages(comparisons, checked=True)
    cohorts = np.unique(cells.cohorts)
    # The universal base period has no cell, and stands in the event study as a zero.
    events = np.union1d(cells.events, [-1]) if universal else np.unique(cells.events)
    parts = [cells.tables(at, cohorts, events) for at in range(len(outcomes))]
    tables = {name: np.array([each[name] for each in parts]) for name in parts[0]}

    plain, modelled = cells, bool(len(sample.usable) or sample.roles["given"])
    if modelled:
        plain = yield from replace(study, sample=sample.recast(sample.usable[:0], given=[])).averages(
            comparisons
        )
    tables["unadjusted"] = np.array([plain.att(at) for at in range(len(outcomes))])
    tables["in_propensity"], tables["in_outcome"] = np.mean([each.usage for each in cells.found], axis=0)
    tables["cohort_size"] = np.array([np.sum(panel.starts == each) for each in cohorts])
    diagnostics = [
        *check_codes(outcomes),
        *panel_checks.of_comparisons(panel, cells.found),
        *(yield from panel_checks.check_passing_shocks(sample, panel, outcomes, tables)),
        *panel_checks.check_pretrends([each.name for each in outcomes], tables["pretrend_p_value"]),
        *cells.check_sizes(),
        *notes(
            [*panel.warnings, *panel_checks.left_out(panel, cells, lacking), *warnings, *sample.warnings()]
        ),
    ]
    if groups is not None and labels is not None:
        subgroups = yield from study.by_group(groups, labels.tolist(), not_yet)
        tables |= {"group_att": subgroups.table, "group_p_value": subgroups.p_values}
        diagnostics += subgroups.diagnostics
    sampled = modelled and any(len(each.units) > sample.max_rows for each in comparisons)
    return PanelEffects(panel, cells, cohorts, events, labels, tables, counted_as_one, sampled, diagnostics)
