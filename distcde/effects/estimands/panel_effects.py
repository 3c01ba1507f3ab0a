"""Callaway and Sant'Anna's difference in differences: effects by cohort and period, and their averages."""

from dataclasses import dataclass

import numpy as np

from distcde.data.column import Column, Label
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, follow, one
from distcde.effects import panel_checks
from distcde.effects.causal_data import read_outcomes
from distcde.effects.design import Design
from distcde.effects.diagnostics import odd_columns
from distcde.effects.diagnostics.diagnostic import Diagnostic, notes
from distcde.effects.panel import Comparison, Panel
from distcde.effects.panel_averages import Averages
from distcde.effects.panel_cells import CellEffects, cell_effects
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints

_SIDE_BY_SIDE = 12


@dataclass(frozen=True, eq=False)
class PanelEffects:
    """`cohorts` and `events` are places among the periods, and distances between them.

    If `sampled`, some comparison's models learnt from only `max_rows` of its units.
    """

    panel: Panel
    cohorts: Ints
    events: Ints
    tables: dict[str, Floats]
    counted_as_one: dict[str, Label]
    sampled: bool
    diagnostics: list[Diagnostic]


def run_panel_effects(
    runner: Runner, sample: Sample, design: Design, not_yet: bool, universal: bool
) -> PanelEffects:
    panel, warnings = Panel.of(sample), list[str]()
    outcomes, counted_as_one, _ = read_outcomes(sample, np.ones(sample.n), None, warnings)
    comparisons, lacking = panel.comparisons(not_yet, universal)
    clustered, modelled = bool(sample.roles["cluster"]), bool(len(sample.usable) or sample.roles["given"])
    found = _estimated(runner, sample, design, panel, outcomes, comparisons)
    cells = Averages(panel, found, design.level, clustered)
    cohorts, events = (
        np.unique(cells.cohorts),
        np.unique(np.r_[cells.events, [-1] * universal]).astype(np.int64),
    )
    parts = [cells.tables(at, cohorts, events) for at in range(len(outcomes))]
    tables = {name: np.array([each[name] for each in parts]) for name in parts[0]}
    plain = cells
    if modelled:
        bare = sample.recast(sample.usable[:0], given=[])
        unadjusted = _estimated(runner, bare, design, panel, outcomes, comparisons)
        plain = Averages(panel, unadjusted, design.level, clustered)
    tables["unadjusted"] = np.array([plain.att(at) for at in range(len(outcomes))])
    tables["in_propensity"], tables["in_outcome"] = np.mean([each.usage for each in found], axis=0)
    tables["cohort_size"] = np.array([np.sum(panel.starts == each) for each in cohorts])
    diagnostics = [
        *odd_columns.check_codes(outcomes),
        *panel_checks.of_comparisons(panel, found),
        *panel_checks.check_passing_shocks(runner, sample, panel, outcomes, tables),
        *panel_checks.check_pretrends([each.name for each in outcomes], tables["pretrend_p_value"]),
        *cells.check_sizes(),
        *notes(
            [*panel.warnings, *panel_checks.left_out(panel, cells, lacking), *warnings, *sample.warnings()]
        ),
    ]
    sampled = modelled and any(len(each.units) > sample.max_rows for each in comparisons)
    return PanelEffects(panel, cohorts, events, tables, counted_as_one, sampled, diagnostics)


def _estimated(
    runner: Runner,
    sample: Sample,
    design: Design,
    panel: Panel,
    outcomes: list[Column],
    comparisons: list[Comparison],
) -> list[CellEffects]:
    def treated_units(each: Comparison) -> int:
        return int(np.sum(panel.starts[each.units] == each.cells[0].cohort)) * (each.cells[-1].event >= 0)

    main, found = max(comparisons, key=treated_units), []
    for start in range(0, len(comparisons), _SIDE_BY_SIDE):
        wave = [
            cell_effects(runner, sample, design, panel, outcomes, each, each is main)
            for each in comparisons[start : start + _SIDE_BY_SIDE]
        ]
        found += follow(runner, one(Fork(wave)))
    return found
