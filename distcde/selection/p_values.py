"""The dependence test over all candidates, in tasks of one column block."""

from collections.abc import Sequence

import numpy as np

from distcde.data.block import Block
from distcde.data.column import Column
from distcde.data.matrices import is_discrete, kinds_of, matrix
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.engine.runner import Runner
from distcde.engine.task_sizes import plan_blocks
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.selection.numerics.basis import holds_every_level
from distcde.selection.numerics.dependence import DependenceTest

# Past this many rows the test runs on a sample, which still shows a share of variance of 0.1%.
MOST_ROWS = 50_000
_SECONDS_PER_VALUE = 6e-8
_BYTES_PER_VALUE, _FIXED_BYTES_PER_ROW = 16, 2500
_MIN_WIDTH = 128


def _test_task(block: Block, kinds: Ints, test: DependenceTest, under: float) -> Floats:
    return test.log_p(block.load(), kinds, under)


def _read_task(block: Block) -> Floats:
    return block.load()


def _sample_rows(response: Column, seed: int) -> Ints:
    """Rare levels of a discrete response are kept whole. Sampling on y leaves X ⊥ Y given Z as it is."""
    shuffled = np.random.default_rng([seed, MOST_ROWS]).permutation(len(response.values))
    if is_discrete(response):
        _, codes, counts = np.unique(response.values[shuffled], return_inverse=True, return_counts=True)
        turn = np.empty(len(codes), dtype=np.int64)
        turn[np.argsort(codes, kind="stable")] = np.concatenate([np.arange(count) for count in counts])
        shuffled = shuffled[np.argsort(turn, kind="stable")]
    return np.sort(shuffled[:MOST_ROWS])


class Tester:
    """The response, W and the candidates on the rows that the test uses. Blocks are (columns, rows)."""

    def __init__(
        self, runner: Runner, sample: Sample, response: Column, given: Sequence[Column], seed: int
    ) -> None:
        if sample.n > MOST_ROWS:
            rows = _sample_rows(response, seed)
            sample, response, given = (
                sample.take(rows),
                response.take(rows),
                [each.take(rows) for each in given],
            )
        self._runner, self._sample, self.rows = runner, sample, sample.n
        self.y, self.y_kind = response.values, int(response.kind)
        self.z, self.z_kinds = matrix(given, sample.n).T.copy(), kinds_of(given)
        self._held: dict[int, Floats] = {}
        factors = {each.name: len(np.unique(each.values)) for each in given if each.kind == Kind.UNORDERED}
        self.warnings = []
        if factors and not holds_every_level(list(factors.values()), sample.n):
            self.warnings.append(
                f"The test cannot condition on all {sum(factors.values()):,} levels of "
                f"{listing(list(factors))}, so it merged the rarest. A covariate that differs between those "
                "may look relevant when it is not. Group the levels into fewer."
            )

    def _blocks(self, positions: Ints) -> list[Ints]:
        sample = self._sample
        width, _ = plan_blocks(
            self._runner,
            len(positions),
            sample.chunk,
            seconds=_SECONDS_PER_VALUE * sample.n * len(positions),
            column_bytes=_BYTES_PER_VALUE * sample.input_rows,
            fixed_bytes=_FIXED_BYTES_PER_ROW * sample.n,
            # A few long columns take long enough to be worth a task.
            min_width=min(_MIN_WIDTH, max(16, 10**6 // sample.n)),
        )
        return sample.batches(positions, width)

    def read(self, positions: Sequence[int]) -> Floats:
        fresh = np.array(sorted(set(positions) - set(self._held)), dtype=np.int64)
        jobs = [(self._sample.block(block),) for block in self._blocks(fresh)]
        found = self._runner.map("read-columns", _read_task, jobs, keep=False)
        self._held.update(zip(fresh.tolist(), (column for block in found for column in block), strict=True))
        return np.array([self._held[each] for each in positions], dtype=np.float64).reshape(-1, self.rows)

    def full_pass(self, chosen: Sequence[int], under: float = 0.0) -> Floats:
        """Each candidate's log p-value given W and the `chosen` ones; NaN for those and any set aside."""
        sample, runner = self._sample, self._runner
        z, z_kinds = np.vstack([self.z, self.read(chosen)]), np.r_[self.z_kinds, sample.kinds[list(chosen)]]
        log_p = np.full(len(sample.names), np.nan)
        blocks = self._blocks(np.setdiff1d(sample.usable, np.array(chosen, dtype=np.int64)))
        if blocks:
            test = runner.share_result(DependenceTest, self.y, self.y_kind, z, z_kinds)
            jobs = [(sample.block(block), sample.kinds[block], test, under) for block in blocks]
            log_p[np.concatenate(blocks)] = np.concatenate(runner.map("test", _test_task, jobs))
        return log_p
