"""Columns whose change goes with the treatment and predicts the outcome's, so that it may confound."""

from dataclasses import replace

import numpy as np

from distcde.data.column import Column, Name
from distcde.data.sweeps import Steps
from distcde.data.thinning import thinned
from distcde.effects.diagnostics.diagnostic import HARMFUL_BIAS, Diagnostic, notes
from distcde.effects.panel.linear_steps import t_ratios
from distcde.effects.panel.panel_averages import averages_of, treated_only
from distcde.effects.panel.panel_cells import PanelStudy
from distcde.effects.panel.panel_covariates import Pooled, Term, shortlist, values_of
from distcde.effects.panel.panel_layout import Comparison
from distcde.effects.panel.section_cells import SectionStudy
from distcde.effects.panel.untreated_changes import UntreatedChanges, freed_of
from distcde.effects.target_coding import amount
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Kind
from distcde.kernels.level_means import within
from distcde.kernels.limits import CLEAR_Z, LEAST_DRAWS, MANY, ROUNDING, WORKING_VALUES
from distcde.kernels.ranks import group_ids


def as_amount(column: Column) -> Column:
    if not _has_change(column):
        raise InputError(
            f"Column {column.name!r}, in `changes`, holds labels with no order, which have no change. Give a "
            "0/1 column for each label that matters."
        )
    return amount(column.name, column.values)


def _has_change(column: Column) -> bool:
    return column.kind != Kind.UNORDERED or len(np.unique(column.values)) <= 2


def check_changes(
    study: PanelStudy, comparisons: list[Comparison], att: Floats, chosen: bool
) -> Steps[list[Diagnostic]]:
    """No data can tell an outside driver from a consequence of the treatment, so the user must say.

    A column in `given` is refused until `changes` is `chosen`: the user asked to adjust for it, and its level
    does not do that. Any other may well be a second outcome, and only warns.
    """
    suspects = yield from _predicting_changes(study)
    if not suspects:
        return []
    # Matching on a suspect's own level would move it by regression to the mean.
    names, sample = {each.name for each, _ in suspects}, study.sample
    given = [each for each in sample.roles["given"] if each.name not in names]
    pooled = Pooled([each for each in study.pooled.chosen if each.column.name not in names], [], 0.0)
    columns = [each for each, _ in suspects]
    other = replace(study, sample=sample.recast(given=given), outcomes=columns, pooled=pooled, learners=False)
    found = yield from averages_of(replace(other, slopes=None), treated_only(comparisons))
    diagnostics = []
    for place, (column, slopes) in enumerate(suspects):
        gap, error = found.att(place)[:2]
        harm = np.abs(gap * slopes) / att[:, 1].clip(1e-300)
        if not (abs(gap) > CLEAR_Z * error and harm.max() > HARMFUL_BIAS):
            continue
        at, name = int(harm.argmax()), column.name
        message = (
            f"Column {name!r} changed by {gap:.3g} more in the treated units than in their controls, and its "
            f"changes predict those of {study.outcomes[at].name!r}. That could explain "
            f"{gap * slopes[at]:.3g} of the ATT of {att[at, 0]:.3g}, since covariates are read only before "
            "the change. If it is an outside driver, which the treatment cannot move, name it in `changes`."
        )
        if chosen:
            diagnostics += notes([message])
        elif study.design.debias and column in sample.roles["given"]:
            raise InputError(
                f"{message} If the treatment can move it, its change is part of the effect: say so with "
                "changes=[], or leave it among the candidates and out of `given`."
            )
        else:
            message += (
                " If the treatment can move it, its change is part of the effect, and the estimate stands."
            )
            diagnostics.append(Diagnostic("leftover_confounding", message))
    return diagnostics


def _predicting_changes(study: PanelStudy) -> Steps[list[tuple[Column, Floats]]]:
    """Columns with their slope for each outcome, where that is clear in the changes of untreated units."""
    sample, panel = study.sample, study.layout
    if not (len(sample.usable) or sample.roles["given"]):
        return []
    if (pairs := UntreatedChanges.of(panel, study.design.selection.seed)) is None:
        return []
    earlier, later = pairs.earlier, pairs.later
    targets = pairs.changes(study.outcomes)
    held = yield from shortlist(sample, later, targets, earlier)
    declared = {each.name for each in sample.roles["changes"]}
    columns = [
        each
        for each in (*sample.roles["given"], *held)
        if each.name not in declared
        and np.any(each.values[later] != each.values[earlier])
        and _has_change(each)
    ]
    if not columns:
        return []
    known = np.vstack([pairs.traits(sample, study.pooled), pairs.changes(sample.roles["changes"])])
    both = freed_of(np.vstack([targets, pairs.changes(columns)]), known)
    targets, moves = np.split(both, [len(targets)])
    freedom = max(len(later) - len(known) - pairs.steps.max() - 2, 1)
    found = []
    for column, own in zip(columns, moves, strict=True):
        if own.std() > np.sqrt(ROUNDING) * column.values.std():
            ratios = np.ravel([t_ratios(own[None], each, pairs.clusters, freedom) for each in targets])
            if (clear := np.abs(ratios) > CLEAR_Z).any():
                found.append((column, clear * (targets @ own) / (own @ own)))
    return found


def check_composition(
    study: SectionStudy, comparisons: list[Comparison], att: Floats
) -> Steps[list[Diagnostic]]:
    """Repeated cross-sections read their covariates after the treatment too, which may have moved them.

    No data can tell that from a change in who is sampled. To name a column in `given` is to say that it is.
    """
    layout, adjustment = study.layout, study.adjustment
    terms = [each for each in adjustment.terms if each.centre is None][:MANY]
    terms += map(Term, adjustment.within_arms)
    if not terms:
        return []
    rows = np.flatnonzero(layout.row_weights)
    rows = rows[thinned(len(rows), WORKING_VALUES // MANY, study.design.selection.seed)[0]]
    ones, factors = np.ones(len(rows)), [layout.blocks[rows], layout.places[rows]]
    values, cells = values_of(terms, rows), [group_ids(factors, len(rows))]
    outcomes = within(np.array([each.values[rows] for each in study.outcomes]), ones, cells)
    slopes = np.linalg.lstsq(within(values, ones, cells).T, outcomes.T)[0]
    # A quick two-way contrast picks the few whose change is worth an estimate with its error.
    contrast = within(1.0 * (layout.places >= layout.row_starts)[rows], ones, factors)
    errors = att[:, 1].clip(1e-300)
    suspects = np.argsort(-np.abs(values @ contrast) * np.abs(slopes / errors).max(axis=1))[:LEAST_DRAWS]
    columns = [amount(terms[at].column.name, terms[at].at(slice(None))) for at in suspects]
    found = yield from averages_of(replace(study.unadjusted(), outcomes=columns), treated_only(comparisons))
    diagnostics: dict[Name, Diagnostic] = {}
    for place, (column, own) in enumerate(zip(columns, slopes[suspects], strict=True)):
        gap, error = found.att(place)[:2]
        at = int(np.argmax(np.abs(own) / errors))
        if not (abs(gap) > CLEAR_Z * error and abs(gap * own[at]) > HARMFUL_BIAS * errors[at]):
            continue
        message = (
            f"Column {column.name!r} changed more in the treated groups than in their controls, and "
            f"adjusting for it moved the ATT on {study.outcomes[at].name!r} by about {-gap * own[at]:+.3g}, "
            f"to {att[at, 0]:.3g}. That is right if other people were sampled. If the treatment can move it, "
            "a part of the effect was removed: leave it out with `exclude`."
        )
        given = column.name in {each.name for each in study.sample.roles["given"]}
        remedy = "" if given else " If it cannot, name it in `given`."
        diagnostics.setdefault(
            column.name, Diagnostic("note" if given else "changed_composition", message + remedy)
        )
    return list(diagnostics.values())
