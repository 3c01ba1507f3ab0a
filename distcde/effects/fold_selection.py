"""Select covariates for the treatment and the outcomes, on many sets of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_

import numpy as np
from dask.base import tokenize

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.effects.design import Design, Draw
from distcde.effects.numerics.folds import assign_folds
from distcde.effects.subjects import Subjects
from distcde.engine.deferred import Deferred
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.selection.procedures import select
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

TREATMENT = 0
"""Targets are numbered: the treatment, then each outcome."""

# Up to this size, one selection is too short to share out, so each is a single task.
_CELLS_IN_ONE_TASK = 2_000_000


@dataclass(frozen=True, eq=False)
class Choice:
    """Positions of the chosen candidates, ascending; and the bandwidths of W and of those, if still valid."""

    positions: Ints
    bandwidths: Floats | None = None

    @classmethod
    def of(cls, sample: Sample, selection: Selection) -> "Choice":
        positions = np.sort(np.asarray(selection.chosen, dtype=np.int64))
        known = {
            column.name: bandwidth
            for column, bandwidth in zip(selection.regressors, selection.bandwidths[1:], strict=True)
        }
        names = [column.name for column in sample.roles["given"]] + [sample.names[at] for at in positions]
        return cls(positions, np.array([known.get(name, np.inf) for name in names], dtype=np.float64))

    def __or__(self, other: "Choice") -> "Choice":
        if np.isin(other.positions, self.positions).all():
            return self
        return Choice(np.union1d(self.positions, other.positions))


@dataclass(frozen=True, eq=False)
class Question:
    """Which covariates matter for one target, on some rows. `place` names the rows, to seed their halves."""

    target: int
    rows: Bools
    place: tuple[int, ...]


def choose(
    runner: Runner, sample: Sample, subjects: Subjects, design: Design, questions: Sequence[Question]
) -> list[Choice]:
    """The answer to each question; with `stabilize`, the union of those for its rows and their two halves."""
    row_sets = [[each.rows, *halves(subjects, design, each)] for each in questions]
    asked = [(each.target, rows) for each, sets in zip(questions, row_sets, strict=True) for rows in sets]
    answers = iter(answer(runner, sample, subjects, design.selection, asked))
    return [united([next(answers) for _ in sets]) for sets in row_sets]


def united(choices: Sequence[Choice]) -> Choice:
    return reduce(or_, choices)


def halves(subjects: Subjects, design: Design, question: Question) -> list[Bools]:
    if not design.stabilize:
        return []
    rows, clusters = question.rows, subjects.clusters
    if clusters is not None and len(np.unique(clusters[rows])) < 2:
        clusters = None
    rng = np.random.default_rng(design.seed(Draw.HALVES, *question.place))
    half = np.full(len(rows), -1)
    half[rows] = assign_folds(subjects.treated[rows], None if clusters is None else clusters[rows], 2, rng)
    return [half == 0, half == 1]


def answer(
    runner: Runner, sample: Sample, subjects: Subjects, settings: Settings, asked: Sequence[tuple[int, Bools]]
) -> list[Choice]:
    """One selection for each pair of a target and rows."""
    targets = [subjects.treatment, *subjects.outcomes]
    if not sample.in_memory or sample.input_rows * len(sample.names) > _CELLS_IN_ONE_TASK:
        return [_select_on(runner, sample, targets, settings, *each) for each in asked]
    token = ""
    if runner.checkpointing:
        columns = [(column.kind, column.values) for column in (*targets, *sample.roles["given"])]
        token = tokenize(sample.block(sample.usable).token, sample.usable, columns)
    shared = Deferred(runner.share((sample, targets)).payload, token) if asked else None
    found = runner.map("select-in-fold", _select_task, [(shared, settings, *each) for each in asked])
    return [Choice(*each) for each in found]


def _select_task(
    shared: tuple[Sample, list[Column]], settings: Settings, target: int, rows: Bools
) -> tuple[Ints, Floats | None]:
    choice = _select_on(Runner(progress=False), *shared, settings, target, rows)
    return choice.positions, choice.bandwidths


def _select_on(
    runner: Runner, sample: Sample, targets: list[Column], settings: Settings, target: int, rows: Bools
) -> Choice:
    part, response = sample.take(rows), targets[target].take(rows)
    if np.ptp(response.values) == 0 or not len(sample.usable):
        return Choice(np.empty(0, np.int64))
    given = part.roles["given"] + ([] if target == TREATMENT else [targets[TREATMENT].take(rows)])
    return Choice.of(part, select(runner, part, response, given, settings, rank=False))


def for_models(design: Design) -> Design:
    """The design for use inside folds: in `auto`, a needless covariate costs less than a missed one."""
    settings = design.selection
    if settings.pools_by_rho:
        return design
    # Generous forward steps leave nothing in doubt for cross-validation to settle.
    return replace(design, selection=replace(settings, generous=True, refine="none"))
