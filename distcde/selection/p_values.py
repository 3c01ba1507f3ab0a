"""The dependence test over all candidates, in tasks of one column block."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import is_discrete, kinds_of, matrix
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Load, Steps, Sweep
from distcde.engine.task_sizes import Cost
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.basis import holds_every_level
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.probes import Target

# Past this many rows the test runs on a sample, which still shows a share of variance of 0.1%.
MOST_ROWS = 50_000
_SECONDS_PER_VALUE = 6e-8
_BYTES_PER_VALUE = 16
# For each row, whatever the block: with no Z, for each column of Z, and at most.
_FIXED_WITHOUT_Z, _FIXED_PER_CONDITION, _MOST_FIXED = 400, 1200, 8000
_MIN_WIDTH = 128
_NO_AND_YES = ({"false", "true"}, {"no", "yes"})


def _test_task(load: Load, kinds: Ints, test: DependenceTest, under: float) -> Floats:
    values = load()
    return test.measure(values, kinds, under, load.orders(values))


def _read_task(load: Load, *_: object) -> Floats:
    return load()


def rows_to_test(response: Column, seed: int, most: int) -> Ints:
    """Rare levels of a discrete response are kept whole. Sampling on y leaves X ⊥ Y given Z as it is."""
    if len(response.values) <= most:
        return np.arange(len(response.values))
    shuffled = np.random.default_rng([seed, MOST_ROWS]).permutation(len(response.values))
    if is_discrete(response):
        _, codes, counts = np.unique(response.values[shuffled], return_inverse=True, return_counts=True)
        turn = np.empty(len(codes), dtype=np.int64)
        turn[np.argsort(codes, kind="stable")] = np.concatenate([np.arange(count) for count in counts])
        shuffled = shuffled[np.argsort(turn, kind="stable")]
    return np.sort(shuffled[:most])


def target_of(response: Column, given: Sequence[Column], design: RowDesign) -> Target:
    z = matrix(given, len(response.values)).T.copy()
    labels = [str(level).lower() for level in response.encoding.levels or ()]
    if response.kind == Kind.UNORDERED and set(labels) in _NO_AND_YES:
        # The test is the same either way, but now has a direction.
        yes = np.isin(labels, ("true", "yes"))[response.values.astype(np.int64)]
        return Target(1.0 * yes, Kind.ORDERED, z, kinds_of(given), design)
    return Target(response.values, int(response.kind), z, kinds_of(given), design)


class Tester:
    """The response, W and the candidates on the rows that the test uses. Blocks are (columns, rows)."""

    def __init__(
        self, sample: Sample, response: Column, given: Sequence[Column], seed: int, most: int | None = None
    ) -> None:
        if sample.n > (most := most or MOST_ROWS):
            rows = rows_to_test(response, seed, most)
            sample, response, given = (
                sample.take(rows),
                response.take(rows),
                [each.take(rows) for each in given],
            )
        self.sample, self.rows = sample, sample.n
        self.target = target_of(response, given, sample.design)
        self._held: dict[int, Floats] = {}
        self._fixed: list[int] = []
        factors = {each.name: len(np.unique(each.values)) for each in given if each.kind == Kind.UNORDERED}
        self.warnings = []
        if factors and not holds_every_level(list(factors.values()), sample.n):
            self.warnings.append(
                f"The test cannot condition on all {sum(factors.values()):,} levels of "
                f"{listing(list(factors))}, so it merged the rarest. A covariate that differs between those "
                "may look relevant when it is not. Group the levels into fewer."
            )

    def cost(self, columns: int, chosen: int = 0) -> Cost:
        sample, conditions = self.sample, chosen + len(self.target.z)
        return Cost(
            seconds=_SECONDS_PER_VALUE * sample.n * columns,
            column_bytes=_BYTES_PER_VALUE * sample.working_rows,
            fixed_bytes=min(_FIXED_WITHOUT_Z + _FIXED_PER_CONDITION * conditions, _MOST_FIXED) * sample.n,
            # A few long columns take long enough to be worth a task.
            min_width=min(_MIN_WIDTH, max(16, 10**6 // sample.n)),
        )

    def read(self, positions: Sequence[int]) -> Steps[Floats]:
        fresh = np.array(sorted(set(positions) - set(self._held)), dtype=np.int64)
        if len(fresh):
            cost = replace(self.cost(len(fresh)), fixed_bytes=0)
            for block, (values,) in (
                yield Sweep("read-columns", self.sample, fresh, _read_task, cost, keep=False)
            ):
                self._held.update(zip(block.tolist(), values, strict=True))
        return np.array([self._held[each] for each in positions], dtype=np.float64).reshape(-1, self.rows)

    def given(self, positions: Sequence[int]) -> Steps[Target]:
        """The target, given these candidates too."""
        return self.target.given((yield from self.read(positions)), self.sample.kinds[list(positions)])

    def fix(self, positions: Sequence[int]) -> Steps[None]:
        """From now on, treat these candidates as part of W."""
        self.target = yield from self.given(positions)
        self._fixed += positions

    def full_pass(self, chosen: Sequence[int], under: float = 0.0) -> Steps[Floats]:
        """Each candidate's log p-value given W and the `chosen` ones; NaN for those and any set aside."""
        return (yield from self.measure(chosen, under))[0]

    def measure(self, chosen: Sequence[int] = (), under: float = 0.0) -> Steps[Floats]:
        """`full_pass` and each candidate's direction, as (2, candidates)."""
        sample, test = self.sample, (DependenceTest, (yield from self.given(chosen)))
        rest = np.setdiff1d(sample.usable, np.array([*self._fixed, *chosen], dtype=np.int64))
        found = np.full((2, len(sample.names)), np.nan)
        cost = self.cost(len(rest), len(chosen))
        sweep = Sweep("test", sample, rest, _test_task, cost, test, lambda _: [(under,)])
        for block, (part,) in (yield sweep):
            found[:, block] = part
        return found
