"""The effect on a cohort in a period: an ATT of the change, given covariates from before it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distcde.data.column import Column, Label
from distcde.data.sweeps import Steps
from distcde.effects.causal_data import CausalData, treated_together
from distcde.effects.diagnostics.leakage import check_copies
from distcde.effects.numerics.nuisances import Nuisances, without_covariates
from distcde.effects.panel import cell_scores
from distcde.effects.panel.cell_learners import Fitted, check_groups, learn, wants_learners
from distcde.effects.panel.did_study import (
    CellEffects,
    ControlSupport,
    DidStudy,
    balance_of,
    step_of,
    unmatched_terms,
)
from distcde.effects.panel.panel_covariates import NOTHING_POOLED, Pooled, Term, terms_of, values_of
from distcde.effects.panel.panel_layout import Cell, Comparison, Panel
from distcde.effects.panel.untreated_changes import DriverSlopes
from distcde.effects.target_coding import amount, zero_one
from distcde.kernels.kinds import Ints, Kind
from distcde.kernels.limits import FEW, HELD_VALUES, ROUNDING
from distcde.kernels.ranks import value_codes
from distcde.kernels.row_design import effective_size
from distcde.selection.numerics.basis import MOST_TERMS

_BOTH_ARMS: tuple[Label, ...] = ("control", "cohort")


@dataclass(frozen=True, eq=False)
class PanelStudy(DidStudy):
    """Without `learners`, least squares adjusts alone at any size.

    `slopes` are those of the outside drivers over all periods, for cells whose controls cannot show them.
    """

    layout: Panel
    pooled: Pooled
    learners: bool = True
    slopes: DriverSlopes | None = None

    def effects(self, comparison: Comparison, checked: bool) -> Steps[CellEffects]:
        return _cell_effects(self, comparison, checked)

    def unadjusted(self) -> Self:
        return replace(super().unadjusted(), pooled=NOTHING_POOLED)


def _cell_effects(study: PanelStudy, comparison: Comparison, checked: bool) -> Steps[CellEffects]:
    sample, design, panel = study.sample, study.design, study.layout
    units, cells = comparison.units, comparison.cells
    before, clusters = panel.rows[units, cells[0].base], value_codes(panel.clusters[units])
    data, drivers = _changes(study, units, cells, clusters)
    treated, count = data.treated, len(study.outcomes) * len(cells)
    given = [each for each in sample.roles["given"] if np.ptp(each.values[before]) > 0]
    terms, crowded = _terms(study, given, before, data, len(cells), clusters)
    modelled = bool(len(sample.usable) or given)
    if learnt := modelled and study.learners and (crowded or wants_learners(data, design)):
        part = sample.recast(given=given).take(before)
        fitted = yield from learn(study.runner, part, data, design, clusters, checked)
    else:
        plain = without_covariates(data.exposures, data.y, data.weights)
        fitted = Fitted([plain], np.zeros((2, len(sample.names))))

    # Fixed effects come with an unshrunk regression of their own.
    calibrates = design.debias and bool(modelled or terms) and not fitted.absorbed
    terms, spare = (terms[: _room(data)], terms[_room(data) :]) if calibrates else ([], [])
    pooled = [each.take(before) for each in dict.fromkeys(term.column for term in terms)]
    names = {each.name for each in pooled}
    own = [each for each in fitted.used if each.name not in names]
    # The numbers that only this comparison's learners found are balanced too, while there is room.
    lines = [each for each in own if calibrates and each.kind != Kind.UNORDERED]
    values = np.vstack(
        [values_of(terms, before), *(each.values for each in lines[: _room(data) - len(terms)])]
    )
    diagnostics = fitted.diagnostics
    if not learnt and checked and min(treated.sum(), (~treated).sum()) >= FEW:
        diagnostics = check_copies(pooled, replace(data, outcomes=[]))
        if study.pooled.grouped:
            part = sample.recast(given=given).take(before)
            diagnostics += yield from check_groups(study.runner, part, data, design, clusters)

    controls, cohort = (np.bincount(clusters, data.weights * arm) for arm in (~treated, treated))
    small = float(effective_size(cohort) if calibrates else np.count_nonzero(cohort)) < FEW * (1 - ROUNDING)
    solved = [
        cell_scores.calibrated(
            each, count, values, drivers, clusters, small, design.debias and not design.clip
        )
        if calibrates or len(data.outcomes) > count
        else cell_scores.scored(
            each, "hajek" if design.debias and learnt else "aipw", effective_size(controls)
        )
        for each in fitted.repeats
    ]
    if study.slopes is not None and len(data.outcomes) > count:
        solved = [
            _with_pooled_slopes(each, nuisances, drivers, study.slopes, panel)
            for each, nuisances in zip(solved, fitted.repeats, strict=True)
        ]
        drivers = np.where(study.slopes.known[:, None], -1, drivers)
    solved = solved if learnt else solved * design.repeats
    shape = len(solved), len(study.outcomes), len(cells)
    borrowed = None
    if small:
        where = panel.clusters[units], panel.clusters.max() + 1
        parts = [cell_scores.borrowed(each.residuals, data.weights, treated, *where) for each in solved]
        borrowed = np.reshape(parts, (*shape, -1))

    weights, fit = np.mean([each.weights for each in solved], axis=0), solved[0].calibration
    after = np.array([cell.event >= 0 for cell in cells])
    wanted = [(each.column.name, each.at(before)) for each in terms + ([] if learnt else spare)]
    unmatched = unmatched_terms(wanted, fit.signed) if fit else []
    # A driver may move among the controls in some cells and not in others, so each is checked.
    for cell in np.flatnonzero(after).tolist() if fit and len(drivers) else ():
        moved = [data.outcomes[at] for at in drivers[:, cell] if at >= 0]
        # The learners may account for a part of a driver, but not for one that moves in the cohort alone.
        moved = [each for each in moved if not learnt or np.ptp(each.values[~treated]) == 0]
        unmatched += unmatched_terms([(each.name, each.values) for each in moved], solved[0].signed[cell])
    support = ControlSupport(
        controls=effective_size(controls),
        weighted=effective_size(np.bincount(clusters, weights * ~treated)),
        heaviest=float(np.abs(weights[~treated]).max()),
        degrees=fit.degrees if fit else None,
        reach=fit.reach if fit else 0.0,
        unmatched=list(dict.fromkeys(unmatched)),
        balance=balance_of(pooled + own, treated, data.weights, weights) if after.any() else {},
    )
    return CellEffects(
        cells=cells,
        units=units,
        values=np.reshape([each.value for each in solved], shape),
        influence=np.reshape([each.influence for each in solved], (*shape, -1)) * np.sqrt(fitted.inflation),
        allowances=np.reshape([each.allowance for each in solved], shape),
        borrowed=borrowed,
        scales=np.reshape([each.scale for each in solved], shape),
        scale_influence=after @ np.reshape([each.scale_influence for each in solved], (*shape, -1)),
        steps=np.array([step_of(weights[arm]) for arm in (~treated, treated)]),
        support=support,
        usage=np.maximum(fitted.usage, [name in names for name in sample.names]) if names else fitted.usage,
        learnt_from=learnt * len(units),
        diagnostics=diagnostics,
    )


def _changes(study: PanelStudy, units: Ints, cells: list[Cell], clusters: Ints) -> tuple[CausalData, Ints]:
    """The change of each outcome in each cell, and after them those of the outside drivers.

    A driver is learnt as an outcome is, so that its slope is one given the covariates. The second result has
    each driver's places among the targets, as (drivers, cells), with −1 where all units change alike.
    """
    panel, roles = study.layout, study.sample.roles
    treated = panel.cohorts[units] == cells[0].cohort

    def change(column: Column, cell: Cell) -> Column:
        later, earlier = (column.values[panel.rows[units, at]] for at in (cell.period, cell.base))
        return amount(column.name, later - earlier)

    targets = [change(each, cell) for each in study.outcomes for cell in cells]
    places = np.full((len(roles["changes"]), len(cells)), -1)
    for driver, cell in np.ndindex(places.shape):
        own = change(roles["changes"][driver], cells[cell])
        if np.ptp(own.values) > ROUNDING * np.abs(own.values).max():
            places[driver, cell] = len(targets)
            targets.append(own)
    named = clusters if roles["cluster"] else None
    data = CausalData(
        treatment=zero_one(roles["first_treated"][0].name, treated),
        arms=_BOTH_ARMS,
        outcomes=targets,
        weights=panel.weights[units],
        clusters=named,
        by_cluster=study.design.debias and treated_together(1.0 * treated, named),
        role="cohort",
    )
    return data, places


def _with_pooled_slopes(
    solved: cell_scores.Solved, nuisances: Nuisances, drivers: Ints, slopes: DriverSlopes, panel: Panel
) -> cell_scores.Solved:
    """Take out what the weights left of each driver, which is nothing if it moved among the controls."""
    left = np.nan_to_num(nuisances.y - nuisances.means[:, 0])
    gaps = np.sum(left[drivers] * solved.signed, axis=-1) * (drivers >= 0)
    variances = np.einsum("dc,ode,ec->oc", gaps, slopes.covariances, gaps)
    # The averages add allowances as if cohorts erred apart, but here all of them share one error.
    cohorts = len(np.unique(panel.cohorts[panel.starts < len(panel.periods)]))
    return replace(
        solved,
        value=solved.value - (slopes.values @ gaps).ravel(),
        allowance=solved.allowance + cohorts * variances.ravel(),
    )


def _room(data: CausalData) -> int:
    """For how many terms: as many as leave the controls half their degrees of freedom."""
    return min(int(np.sum(~data.treated)) // 2, MOST_TERMS, HELD_VALUES // len(data.weights))


def _terms(
    study: PanelStudy, given: list[Column], rows: Ints, data: CausalData, cells: int, clusters: Ints
) -> tuple[list[Term], bool]:
    """Those to balance, and whether the user insists on more than least squares has room for."""
    if not study.design.debias:
        return [], False
    room, forced = _room(data), [term for each in given for term in terms_of(each, rows)]
    if crowded := len(forced) > room:
        forced = [each for each in forced if each.level is None]
    count = len(study.outcomes)
    means = data.y[: count * cells].reshape(count, cells, -1).mean(axis=1)
    chosen = study.pooled.for_comparison(rows, forced, means, 1 * data.treated, clusters)
    crowded |= study.design.select == "none" and len(forced) + len(chosen) > room
    return forced + chosen, crowded
