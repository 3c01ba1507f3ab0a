"""Many questions from each block that is read.

A procedure that needs the table is a generator. It yields a request, and is sent the answer. `follow` runs
such procedures side by side, and holds back each pass over the table until all of them want one.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial, reduce
from itertools import groupby
from typing import Any, TypeVar

import numpy as np

from distcde.data.block import Block
from distcde.data.column import Column, Encoding
from distcde.data.rows import GroupMeans, RowSet
from distcde.data.sample import Sample
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import Cost, plan_blocks
from distcde.kernels.kinds import Floats, Ints

Result = TypeVar("Result")
Steps = Generator[Any, Any, Result]


class Load:
    """Gives a block's values when called. Other questions may share them."""

    def __init__(self, read: Callable[[bool], Floats], fills_gaps: bool = False) -> None:
        self._read, self.fills_gaps = read, fills_gaps
        self._derived: dict[Callable[[Floats], Any], Any] = {}

    def __call__(self) -> Floats:
        return self._read(False)

    def with_gaps(self) -> Floats:
        """Where a number was imputed, it is NaN."""
        return self._read(self.fills_gaps)

    def derived(self, function: Callable[[Floats], Result]) -> Result:
        """`function` of the values, such as their sort orders, which is worked out once for all questions."""
        if function not in self._derived:
            self._derived[function] = function(self())
        return self._derived[function]


@dataclass(frozen=True, eq=False)
class Sweep:
    """`function(load, kinds, shared, *part)` on each block of the candidates at ascending `positions`.

    The answer lists each block's positions with its result for each part. `load` gives the block on the
    rows of `sample`.

    Attributes
    ----------
    shared : a function and its arguments, which a worker calls once for all blocks
    parts : from the number of tasks that each block should make, their further arguments
    keep : whether the results are worth a checkpoint; if not, the sweep is small and never waits
    apart : its set-up outweighs reading its few columns, so the blocks of other sweeps must not divide them
    """

    stage: str
    sample: Sample
    positions: Ints
    function: Callable[..., Any]
    cost: Cost
    shared: tuple[Any, ...] = (tuple,)
    parts: Callable[[int], Sequence[tuple[Any, ...]]] = lambda _: [()]
    keep: bool = True
    apart: bool = False


@dataclass(frozen=True, eq=False)
class Columns:
    """A few candidates with their encodings, in the order of `positions`."""

    sample: Sample
    positions: Sequence[int]


@dataclass(frozen=True, eq=False)
class Encodings:
    """Those of any number of candidates, without their values."""

    sample: Sample
    positions: Ints


@dataclass(frozen=True, eq=False)
class Job:
    """One task. With `keep`, its result is worth a checkpoint."""

    stage: str
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keep: bool = True


@dataclass(frozen=True, eq=False)
class Jobs:
    """Many tasks, whose results the answer lists. Otherwise as `Job`."""

    stage: str
    function: Callable[..., Any]
    jobs: Sequence[tuple[Any, ...]]
    keep: bool = True


@dataclass(frozen=True, eq=False)
class Total:
    """Tasks whose results the workers `combine` into one. Otherwise as `Job`."""

    stage: str
    function: Callable[..., Any]
    jobs: Sequence[tuple[Any, ...]]
    combine: Callable[[Any, Any], Any]
    keep: bool = True


@dataclass(frozen=True, eq=False)
class Fork:
    """Other procedures. The answer lists what each returns."""

    procedures: Sequence[Steps[Any]]


@dataclass(eq=False)
class _Running:
    steps: Steps[Any]
    request: Any = None
    result: Any = None
    children: list["_Running"] = field(default_factory=list)

    def send(self, answer: Any) -> "_Running":
        try:
            self.request = self.steps.send(answer)
        except StopIteration as stop:
            self.request, self.result = None, stop.value
        forked = self.request.procedures if isinstance(self.request, Fork) else []
        self.children = [_Running(each).send(None) for each in forked]
        return self

    def waiting(self) -> list["_Running"]:
        """This procedure or those under it, where they wait for the workers."""
        while isinstance(self.request, Fork):
            if found := [each for child in self.children for each in child.waiting()]:
                return found
            self.send([child.result for child in self.children])
        return [] if self.request is None else [self]


def one(request: Any) -> Steps[Any]:
    """The procedure that makes this request, and returns its answer."""
    return (yield request)


def follow(runner: Runner, steps: Steps[Result]) -> Result:
    """Run a procedure, and any that it forks, to the end."""
    root = _Running(steps).send(None)
    while waiting := root.waiting():
        first = min(_turn(each.request) for each in waiting)
        due = [each for each in waiting if _turn(each.request) == first]
        served = [each for each in due if _source(each.request) == _source(due[0].request)]
        serve = _SERVERS[type(served[0].request)]
        for each, answer in zip(served, serve(runner, [each.request for each in served]), strict=True):
            each.send(answer)
    return root.result


def _turn(request: Job | Jobs | Total | Sweep | Columns | Encodings) -> tuple[int, str]:
    """Requests with equal turns are served at once, and the cheaper first."""
    if isinstance(request, Job | Jobs | Total):
        return 0, f"{type(request).__name__} {request.stage}"
    if isinstance(request, Sweep):
        return 3 if request.keep else 1, ""
    return 2, type(request).__name__


def _source(request: Job | Jobs | Total | Sweep | Columns | Encodings) -> tuple[Any, ...]:
    """Requests can share a round only if they call the same function, or read the same table."""
    if isinstance(request, Job | Jobs | Total):
        return request.function, request.keep
    return (id(request.sample.whole),)


def _run_job_lists(runner: Runner, requests: list[Jobs]) -> list[list[Any]]:
    first, jobs = requests[0], [job for each in requests for job in each.jobs]
    results = iter(runner.map(first.stage, first.function, jobs, keep=first.keep))
    return [[next(results) for _ in each.jobs] for each in requests]


def _run_jobs(runner: Runner, jobs: list[Job]) -> list[Any]:
    return runner.map(jobs[0].stage, jobs[0].function, [job.arguments for job in jobs], keep=jobs[0].keep)


def _run_totals(runner: Runner, totals: list[Total]) -> list[Any]:
    first, lists = totals[0], [each.jobs for each in totals]
    return runner.reduce_each(first.stage, first.function, lists, first.combine, keep=first.keep)


def _read_encodings(runner: Runner, requests: list[Encodings]) -> list[list[Encoding]]:
    wanted = reduce(np.union1d, [each.positions for each in requests])
    held = dict(zip(wanted.tolist(), requests[0].sample.whole.encodings(runner, wanted), strict=True))
    return [[held[at] for at in each.positions.tolist()] for each in requests]


def _read_columns(runner: Runner, requests: list[Columns]) -> list[list[Column]]:
    wanted = sorted({position for each in requests for position in each.positions})
    source, views = _narrowed([each.sample for each in requests])
    held = dict(zip(wanted, source.columns(runner, wanted), strict=True))
    return [
        [Column(held[at].encoding, view.of(held[at].values, held[at].kind)) for at in each.positions]
        for each, view in zip(requests, views, strict=True)
    ]


def _narrowed(samples: Sequence[Sample]) -> tuple[Sample, list[RowSet | GroupMeans]]:
    """What to read, which of a tall table is only the rows needed; and each sample's view of that."""
    whole = samples[0].whole
    if whole.tall:
        needed = np.zeros(whole.n, dtype=bool)
        for each in samples:
            needed[each.needed] = True
        if len(rows := np.flatnonzero(needed)) < whole.n:
            return whole.bare(rows), [each.view_among(rows) for each in samples]
    return whole, [each.view for each in samples]


def _run_sweeps(runner: Runner, sweeps: list[Sweep]) -> list[Any]:
    return [answer for group in _groups(sweeps, runner.memory // 2) for answer in _one_pass(runner, group)]


def _groups(sweeps: list[Sweep], room: int) -> Iterator[list[Sweep]]:
    """Runs of sweeps whose shared arrays fit on a worker together."""
    group: list[Sweep] = []
    for sweep in sweeps:
        crowded = sum(each.cost.fixed_bytes for each in (*group, sweep)) > room
        if sweep.sample.whole.tall:
            crowded |= sum(len(each.sample.needed) for each in (*group, sweep)) > sweep.sample.max_rows
        if group and (crowded or sweep.apart or group[-1].apart):
            yield group
            group = []
        group.append(sweep)
    yield group


@dataclass(frozen=True)
class _Question:
    """One part of one sweep, as a task sees it. `columns` is None for all of the block."""

    sweep: int
    function: Callable[..., Any]
    columns: Ints | None
    rows: RowSet | GroupMeans
    part: tuple[Any, ...]

    def asked_of(self) -> tuple[Any, ...]:
        rows = bytes(self.rows) if isinstance(self.rows, RowSet) else self.rows
        return rows, None if self.columns is None else self.columns.tobytes()


def _answer_block(block: Block, kinds: Ints, questions: list[_Question], *shared: Any) -> list[Any]:
    # A lone question reads for itself, and so can free the values once it has their order.
    held = cache(block.load) if len(questions) > 1 else block.load

    def read(rows: RowSet | GroupMeans, columns: Ints | slice, gaps: bool) -> Floats:
        return rows.of(held(gaps)[columns], kinds[columns])

    answers = []
    # Neighbours that ask about the same values sort them once.
    for _, (first, *others) in groupby(questions, _Question.asked_of):
        columns = slice(None) if first.columns is None else first.columns
        load = Load(partial(read, first.rows, columns), block.fills_gaps)
        answers += [
            each.function(load, kinds[columns], shared[each.sweep], *each.part) for each in (first, *others)
        ]
    return answers


def _one_pass(runner: Runner, sweeps: list[Sweep]) -> list[list[tuple[Ints, list[Any]]]]:
    answers: list[list[tuple[Ints, list[Any]]]] = [[] for _ in sweeps]
    positions = reduce(np.union1d, [each.positions for each in sweeps])
    if not len(positions):
        return answers
    whole, views = _narrowed([each.sample for each in sweeps])
    width, tiles = plan_blocks(runner, len(positions), whole.chunk, Cost.together([s.cost for s in sweeps]))
    shared = [runner.share_result(*each.shared) for each in sweeps]
    parts, jobs, homes = [each.parts(tiles) for each in sweeps], [], []
    for block in whole.batches(positions, width):
        by_tile: dict[int, list[tuple[_Question, list[Any]]]] = {}
        for at, sweep in enumerate(sweeps):
            asked = np.flatnonzero(_members(block, sweep.positions))
            if len(asked):
                home: list[Any] = []
                answers[at].append((block[asked], home))
                columns, rows = None if len(asked) == len(block) else asked, views[at]
                for tile, part in enumerate(parts[at]):
                    by_tile.setdefault(tile, []).append(
                        (_Question(at, sweep.function, columns, rows, part), home)
                    )
        source = whole.block(block)
        for listed in by_tile.values():
            jobs.append((source, whole.kinds[block], [question for question, _ in listed], *shared))
            homes.append([home for _, home in listed])
    results = runner.map(sweeps[0].stage, _answer_block, jobs, keep=sweeps[0].keep)
    for task_homes, task_results in zip(homes, results, strict=True):
        for home, result in zip(task_homes, task_results, strict=True):
            home.append(result)
    return answers


def _members(block: Ints, ascending: Ints) -> Any:
    return np.searchsorted(ascending, block, side="right") > np.searchsorted(ascending, block)


_SERVERS: dict[type, Callable[[Runner, list[Any]], list[Any]]] = {
    Job: _run_jobs,
    Jobs: _run_job_lists,
    Total: _run_totals,
    Columns: _read_columns,
    Encodings: _read_encodings,
    Sweep: _run_sweeps,
}
