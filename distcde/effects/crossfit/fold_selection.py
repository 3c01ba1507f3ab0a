"""Select covariates for many targets, on many sets of rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from math import ceil, log
from operator import or_

import numpy as np
from dask.base import tokenize

from distcde.data.column import Column, Encoding
from distcde.data.missing import MIN_ROWS
from distcde.data.sample import Sample
from distcde.data.sweeps import Fork, Job, Jobs, Load, Steps, Sweep, follow
from distcde.data.thinning import tails, thinned
from distcde.effects.causal_data import CausalData
from distcde.effects.design import Design, Draw
from distcde.effects.numerics.folds import assign_folds
from distcde.engine.deferred import Deferred
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import SECONDS_TO_READ, Cost, spans
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.level_means import within
from distcde.kernels.limits import HELD_VALUES, MANY, ROUNDING, WORKING_VALUES
from distcde.kernels.ranks import commonest
from distcde.kernels.row_design import RowDesign
from distcde.selection.procedures import select
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# Selections share passes over the table, as many at once as this much of the client's memory can hold.
_CLIENT_BYTES = 2**29
# What one selection holds on the client, as measured.
_BYTES_PER_ROW = 580
_BYTES_PER_CANDIDATE = 50
# A test needs no weights, so a rare level or an outcome's tails can have this share of a sample.
_RARE_SHARE = 0.25
# Each tail of an outcome gets one row in this many.
_ROWS_A_TAIL_ROW = 20
# Past `max_rows` the models learn from a sample, and a selection for one of them from this many rows.
_TALL_ROWS = 100_000
# Overfitting by this share of the draws takes at most a twentieth off a standard error, and that only if
# every column is false. One that truly matters overfits nothing.
_HARMLESS_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Selected:
    """Positions of the chosen candidates, ascending; and the bandwidths of W and of those, if still valid.

    `alone` is as in `Selection`. `on_all_rows` says that some were selected once, for all folds.
    """

    positions: Ints
    bandwidths: Floats | None = None
    alone: Floats | None = None
    on_all_rows: bool = False

    @classmethod
    def of(cls, sample: Sample, selection: Selection) -> "Selected":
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

    def __or__(self, other: "Selected") -> "Selected":
        once = self.on_all_rows or other.on_all_rows
        if np.isin(other.positions, self.positions).all():
            return replace(self, on_all_rows=once)
        return Selected(np.union1d(self.positions, other.positions), alone=self.alone, on_all_rows=once)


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

    def posed(self, sample: Sample, settings: Settings) -> tuple[Sample, Column, list[Column]]:
        """The candidates, the response and what it is conditioned on."""
        rows = np.flatnonzero(self.rows)
        # Sampling on the target does a test no harm, so its telling rows can be kept without weights.
        by_target = settings.method.has_test and self.clusters is None
        amounts = self.target.kind == Kind.CONTINUOUS
        seed = (settings.seed, *self.place)
        if by_target and amounts and self.arms:
            most = _most_rows(sample, settings)
            if len(rows) > most:
                ends = tails(self.target.values[rows], most // _ROWS_A_TAIL_ROW)
                rows = rows[thinned(len(rows), most, seed, ends, _RARE_SHARE)[0]]
        elif sample.tall:
            levels = self.target.values[rows] if by_target and not amounts else None
            most = _most_rows(sample, settings) if self.clusters is None else sample.max_rows
            rows = rows[thinned(len(rows), most, seed, levels, _RARE_SHARE)[0]]
        part = sample.recast(target=[self.target], arms=[self.arms] if self.arms else []).take(rows)
        if self.clusters is not None:
            part = part.averaged(self.clusters[rows])
        return part, part.roles["target"][0], part.roles["given"] + part.roles["arms"]


def _most_rows(sample: Sample, settings: Settings) -> int:
    """That one selection has use for."""
    tests_only = sample.tall and settings.method.has_test
    return min(sample.n, sample.max_rows, _TALL_ROWS if tests_only else sample.n)


def _fits_in_a_task(sample: Sample, settings: Settings) -> bool:
    """Whether a tall table's sample of rows is narrow enough to be read just once.

    Its blocks and their stack are held together, hence the half.
    """
    return sample.tall and 0 < _most_rows(sample, settings) * len(sample.usable) <= HELD_VALUES // 2


def held_rows(
    sample: Sample, settings: Settings, question: Question
) -> Steps[tuple[Sample, Column, list[Column]]]:
    """`Question.posed`, in memory and its own `whole` if that spares passes over a tall table."""
    part, response, given = question.posed(sample, settings)
    if _fits_in_a_task(sample, settings):
        cost = Cost(SECONDS_TO_READ * sample.n * len(part.usable), 16 * part.working_rows)
        blocks = yield Sweep("read-rows", part, part.usable, _values_task, cost, keep=False)
        part = part.holding(np.vstack([values for _, (values,) in blocks]))
    return part, response, given


def _values_task(load: Load, *_: object) -> Floats:
    return load.with_gaps()


def choose(
    runner: Runner, sample: Sample, data: CausalData, design: Design, questions: Sequence[Question]
) -> Steps[list[Selected]]:
    """The answer to each question; with `stabilize`, the union of those for its rows and their two halves."""
    parts = [
        [asked for one in (each, *halves(data, design, each)) for asked in at_its_size(data, one)]
        for each in questions
    ]
    answers = iter(
        (yield from answer(runner, sample, design.selection, [each for part in parts for each in part]))
    )
    return [united([next(answers) for _ in part]) for part in parts]


def at_its_size(data: CausalData, question: Question) -> list[Question]:
    """Where whole clusters were treated they are the sample, and their rows show only what varies in them."""
    if not data.by_cluster or data.clusters is None:
        return [question]
    target = question.target
    inside = within(target.values, np.ones(len(target.values)), [data.clusters])
    if np.abs(inside).max() <= ROUNDING * np.ptp(target.values):
        return [replace(question, clusters=data.clusters)]
    numeric = Encoding(target.name, Kind.CONTINUOUS)
    return [
        replace(question, target=Column(numeric, target.values), clusters=data.clusters),
        replace(question, target=Column(numeric, inside)),
    ]


def harmless_columns(data: CausalData, question: Question, candidates: int) -> float:
    """How many columns may be selected on the very rows that are to be scored.

    The best of p columns overfits by about 2·log p in χ². While that sums to a small share of the independent
    draws, it moves an estimate by a small share of its error, in no set direction.
    """
    rows = question.rows
    design = RowDesign(data.weights, data.clusters).take(np.flatnonzero(rows))
    draws = design.effective_units(int(rows.sum()))
    # A rare arm or event leaves fewer rows that tell anything: as many as would with even odds.
    targets = [each.values[rows] for each in (question.target, question.arms) if each]
    common = max(0.5, *(commonest(each)[1][0] / len(each) for each in targets))
    telling = 4 * common * (1 - common)
    return _HARMLESS_SHARE * telling * draws / (2 * log(max(candidates, MANY)))


def united(choices: Sequence[Selected]) -> Selected:
    return reduce(or_, choices)


def halves(data: CausalData, design: Design, question: Question) -> list[Question]:
    if not design.stabilize:
        return []
    rows, clusters = question.rows, data.clusters
    if clusters is not None and len(np.unique(clusters[rows])) < 2:
        clusters = None
    rng = np.random.default_rng(design.seed(Draw.HALVES, *question.place))
    half = np.full(len(rows), -1)
    half[rows] = assign_folds(data.treated[rows], None if clusters is None else clusters[rows], 2, rng)
    return [replace(question, rows=half == side) for side in (0, 1)]


def answer(
    runner: Runner, sample: Sample, settings: Settings, questions: Sequence[Question]
) -> Steps[list[Selected]]:
    """One selection for each question."""
    settings = replace(settings, tall=sample.tall)
    if not questions or not len(sample.usable):
        return [Selected(np.empty(0, np.int64)) for _ in questions]
    # One selection on a small table is too short to share out, so each is a single task.
    if sample.in_memory and not sample.tall and sample.input_rows * len(sample.names) <= WORKING_VALUES:
        shared = _shared(runner, sample)
        found = yield Jobs("select-in-fold", _select_task, [(shared, settings, each) for each in questions])
        return [Selected(*each) for each in found]
    each_takes = _BYTES_PER_ROW * _most_rows(sample, settings) + _BYTES_PER_CANDIDATE * len(sample.names)
    if _fits_in_a_task(sample, settings):
        each_takes = 8 * _most_rows(sample, settings) * len(sample.usable)
    choices: list[Selected] = []
    for wave in spans(len(questions), ceil(len(questions) * each_takes / _CLIENT_BYTES)):
        choices += yield Fork([_select_on(runner, sample, settings, each) for each in questions[wave]])
    return choices


def _shared(runner: Runner, sample: Sample) -> Deferred:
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
    return Deferred(runner.share(sample).payload, token)


def _select_task(sample: Sample, settings: Settings, question: Question) -> tuple[Floats | Ints | None, ...]:
    runner = Runner(progress=False)
    choice = follow(runner, _select_on(runner, sample, settings, question))
    return choice.positions, choice.bandwidths, choice.alone


def _select_on(runner: Runner, sample: Sample, settings: Settings, question: Question) -> Steps[Selected]:
    part, response, given = yield from held_rows(sample, settings, question)
    if part.n < MIN_ROWS or np.ptp(response.values) == 0:
        return Selected(np.empty(0, np.int64))
    if part.whole is sample.whole:
        return Selected.of(part, (yield from select(runner, part, response, given, settings, rank=False)))
    asked = Question(response, next(iter(part.roles["arms"]), None), np.ones(part.n, dtype=bool))
    return Selected(*(yield Job("select-in-fold", _select_task, (_shared(runner, part), settings, asked))))
