"""What matters for the treatment and each outcome in the whole sample: for the reader, not the estimate."""

from dataclasses import dataclass

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.effects.design import Design
from distcde.effects.fold_selection import TREATMENT, Choice, Question, answer, choose, halves, united
from distcde.effects.subjects import Subjects
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools
from distcde.selection.procedures import select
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
    """

    selection: Selection
    relevant: Bools
    columns: list[Column]


def describe(runner: Runner, sample: Sample, subjects: Subjects, design: Design) -> Description:
    everyone = np.ones(sample.n, dtype=bool)
    questions = [Question(target, everyone, ()) for target in range(1 + len(subjects.outcomes))]
    selection = select(runner, sample, subjects.treatment, sample.roles["given"], design.selection)
    in_halves = [(TREATMENT, rows) for rows in halves(subjects, design, questions[TREATMENT])]
    choices = [
        united(
            [Choice.of(sample, selection), *answer(runner, sample, subjects, design.selection, in_halves)]
        ),
        *choose(runner, sample, subjects, design, questions[1:]),
    ]
    relevant = np.zeros((len(choices), len(sample.names)), dtype=bool)
    for row, choice in zip(relevant, choices, strict=True):
        row[choice.positions] = True
    return Description(selection, relevant, sample.columns(runner, np.flatnonzero(relevant.any(axis=0))))
