"""Select covariates for many targets, on many sets of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import ceil
from operator import or_

import numpy as np
from dask.base import tokenize

from distcde.data.column import Column, Encoding
from distcde.data.missing import MIN_ROWS
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Steps, follow
from distcde.effects.design import Design, Draw
from distcde.effects.numerics.folds import assign_folds
from distcde.effects.numerics.levels import within
from distcde.effects.subjects import Subjects
from distcde.engine.deferred import Deferred
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import spans
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.selection.p_values import MOST_ROWS
from distcde.selection.procedures import select
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# Up to this size, one selection is too short to share out, so each is a single task.
_CELLS_IN_ONE_TASK = 2_000_000
# Selections share passes over the table, as many at once as this much of the client's memory can hold.
_CLIENT_BYTES = 2**29
_BYTES_PER_ROW, _BYTES_PER_TESTED_ROW, _BYTES_PER_CANDIDATE = 80, 500, 50


@dataclass(frozen=True, eq=False)
class Choice:
    """Positions of the chosen candidates, ascending; and the bandwidths of W and of those, if still valid.

    `alone` is as in `Selection`.
    """

    positions: Ints
    bandwidths: Floats | None = None
    alone: Floats | None = None

    @classmethod
    def of(cls, sample: Sample, selection: Selection) -> "Choice":
        positions = np.sort(np.asarray(selection.chosen, dtype=np.int64))
        known = {
            column.name: bandwidth
            for column, bandwidth in zip(selection.regressors, selection.bandwidths[1:], strict=True)
        }
        names = [column.name for column in sample.roles["given"]] + [sample.names[at] for at in positions]
        return cls(
            positions,
            np.array([known.get(name, np.inf) for name in names], dtype=np.float64),
            selection.alone,
        )

    def __or__(self, other: "Choice") -> "Choice":
        if np.isin(other.positions, self.positions).all():
            return self
        return Choice(np.union1d(self.positions, other.positions), alone=self.alone)


@dataclass(frozen=True, eq=False)
class Question:
    """Which covariates matter for a target, given W and any arms, on some rows.

    `place` names the rows, to seed their halves. With `clusters`, it is asked of their means.
    """

    target: Column
    arms: Column | None
    rows: Bools
    place: tuple[int, ...] = ()
    clusters: Ints | None = None

    def posed(self, sample: Sample) -> tuple[Sample, Column, list[Column]]:
        """The candidates, the response and what it is conditioned on."""
        part = sample.recast(target=[self.target], arms=[self.arms] if self.arms else []).take(self.rows)
        if self.clusters is not None:
            part = part.averaged(self.clusters[self.rows])
        return part, part.roles["target"][0], part.roles["given"] + part.roles["arms"]


def choose(
    runner: Runner, sample: Sample, subjects: Subjects, design: Design, questions: Sequence[Question]
) -> Steps[list[Choice]]:
    """The answer to each question; with `stabilize`, the union of those for its rows and their two halves."""
    parts = [
        [asked for one in (each, *halves(subjects, design, each)) for asked in at_its_size(subjects, one)]
        for each in questions
    ]
    answers = iter(
        (yield from answer(runner, sample, design.selection, [each for part in parts for each in part]))
    )
    return [united([next(answers) for _ in part]) for part in parts]


def at_its_size(subjects: Subjects, question: Question) -> list[Question]:
    """Where whole clusters were treated they are the sample, and their rows show only what varies in them."""
    if not subjects.by_cluster or subjects.clusters is None:
        return [question]
    target = question.target
    inside = within(target.values, np.ones(len(target.values)), [subjects.clusters])
    if np.abs(inside).max() <= 1e-9 * np.ptp(target.values):
        return [replace(question, clusters=subjects.clusters)]
    numeric = Encoding(target.name, Kind.CONTINUOUS)
    return [
        replace(question, target=Column(numeric, target.values), clusters=subjects.clusters),
        replace(question, target=Column(numeric, inside)),
    ]


def united(choices: Sequence[Choice]) -> Choice:
    return reduce(or_, choices)


def halves(subjects: Subjects, design: Design, question: Question) -> list[Question]:
    if not design.stabilize:
        return []
    rows, clusters = question.rows, subjects.clusters
    if clusters is not None and len(np.unique(clusters[rows])) < 2:
        clusters = None
    rng = np.random.default_rng(design.seed(Draw.HALVES, *question.place))
    half = np.full(len(rows), -1)
    half[rows] = assign_folds(subjects.treated[rows], None if clusters is None else clusters[rows], 2, rng)
    return [replace(question, rows=half == side) for side in (0, 1)]


def answer(
    runner: Runner, sample: Sample, settings: Settings, questions: Sequence[Question]
) -> Steps[list[Choice]]:
    """One selection for each question."""
    if not questions or not len(sample.usable):
        return [Choice(np.empty(0, np.int64)) for _ in questions]
    if sample.in_memory and sample.input_rows * len(sample.names) <= _CELLS_IN_ONE_TASK:
        return _one_task_each(runner, sample, settings, questions)
    each_takes = (
        _BYTES_PER_ROW * sample.n
        + _BYTES_PER_TESTED_ROW * min(sample.n, MOST_ROWS)
        + _BYTES_PER_CANDIDATE * len(sample.names)
    )
    choices: list[Choice] = []
    for wave in spans(len(questions), ceil(len(questions) * each_takes / _CLIENT_BYTES)):
        choices += yield Fork([_select_on(runner, sample, settings, each) for each in questions[wave]])
    return choices


def _one_task_each(
    runner: Runner, sample: Sample, settings: Settings, questions: Sequence[Question]
) -> list[Choice]:
    token = ""
    if runner.checkpointing:
        given = [(column.kind, column.values) for column in sample.roles["given"]]
        token = tokenize(
            sample.block(sample.usable).token,
            sample.usable,
            given,
            sample.design.weights,
            sample.design.units,
        )
    shared = Deferred(runner.share(sample).payload, token)
    found = runner.map("select-in-fold", _select_task, [(shared, settings, each) for each in questions])
    return [Choice(*each) for each in found]


def _select_task(sample: Sample, settings: Settings, question: Question) -> tuple[Floats | Ints | None, ...]:
    runner = Runner(progress=False)
    choice = follow(runner, _select_on(runner, sample, settings, question))
    return choice.positions, choice.bandwidths, choice.alone


def _select_on(runner: Runner, sample: Sample, settings: Settings, question: Question) -> Steps[Choice]:
    part, response, given = question.posed(sample)
    if np.ptp(response.values) == 0 or (question.clusters is not None and part.n < MIN_ROWS):
        return Choice(np.empty(0, np.int64))
    return Choice.of(part, (yield from select(runner, part, response, given, settings, rank=False)))
