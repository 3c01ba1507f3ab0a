"""What matters for the treatment and each outcome in the whole sample: for the reader, not the estimate."""

from dataclasses import dataclass, replace

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Fork, Steps
from distcde.effects.causal_data import CausalData
from distcde.effects.crossfit.fold_selection import (
    Question,
    Selected,
    answer,
    at_its_size,
    choose,
    halves,
    held_rows,
    united,
)
from distcde.effects.design import Design
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import FEW
from distcde.kernels.row_design import RowDesign
from distcde.selection.procedures import select
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection


@dataclass(frozen=True, eq=False)
class Description:
    """
    Attributes
    ----------
    selection
        The treatment's.
    relevant, columns
        Whether each candidate matters for each target, (targets, candidates); and those that matter for any.
    outcome_log_p
        Of each candidate alone, given the treatment and W, as (outcomes, candidates); NaN without a test.
    """

    selection: Selection
    relevant: Bools
    columns: list[Column]
    outcome_log_p: Floats


def _as_drawn(data: CausalData) -> RowDesign:
    """The models in the folds lose little by a needless covariate, but a reader would believe in it."""
    weights, clusters = data.weights, data.clusters
    weighted = np.ptp(weights) > 0 and weights.min() > 0
    grouped = clusters is not None and not data.by_cluster and len(np.unique(clusters)) >= FEW
    return RowDesign(weights / weights.mean() if weighted else None, clusters if grouped else None)


def _ranked_and_selected(
    runner: Runner, sample: Sample, settings: Settings, question: Question
) -> Steps[Selection]:
    part, response, given = yield from held_rows(sample, settings, question)
    return (yield from select(runner, part, response, given, settings))


def describe(runner: Runner, sample: Sample, data: CausalData, design: Design) -> Steps[Description]:
    sample = sample if not design.debias else sample.drawn_by(_as_drawn(data))
    settings = replace(design.selection, in_study=True)
    design = replace(design, selection=settings)
    everyone, treatment = np.ones(sample.n, dtype=bool), data.treatment
    question = Question(treatment, None, everyone)
    halved = [asked for half in halves(data, design, question) for asked in at_its_size(data, half)]
    selection, in_halves, for_outcomes = yield Fork(
        [
            _ranked_and_selected(runner, sample, settings, at_its_size(data, question)[0]),
            answer(runner, sample, settings, halved),
            choose(
                runner,
                sample,
                data,
                design,
                [Question(y, treatment, rows) for y, rows in zip(data.outcomes, data.seen, strict=True)],
            ),
        ]
    )
    choices = [united([Selected.of(sample, selection), *in_halves]), *for_outcomes]
    relevant = np.zeros((len(choices), len(sample.names)), dtype=bool)
    for row, choice in zip(relevant, choices, strict=True):
        row[choice.positions] = True
    log_p = [
        np.full(len(sample.names), np.nan) if each.alone is None else each.alone for each in for_outcomes
    ]
    columns = yield Columns(sample, np.flatnonzero(relevant.any(axis=0)).tolist())
    return Description(selection, relevant, columns, np.array(log_p))
