"""The dependence test over all candidates and all rows, in tasks of one column block."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column, Encoding
from distcde.data.matrices import is_discrete, kinds_of, matrix
from distcde.data.missing import MIN_ROWS
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Encodings, Load, Steps, Sweep
from distcde.engine.task_sizes import SECONDS_TO_TEST, Cost
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import commonest
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.basis import holds_every_level
from distcde.selection.numerics.column_groups import GROUP_WIDTH
from distcde.selection.numerics.dependence import DependenceTest, tile_bytes
from distcde.selection.numerics.findings import Findings
from distcde.selection.numerics.null_model import tile_height
from distcde.selection.numerics.response_side import Shifts, Target
from distcde.selection.stretches import findings_in_stretches, stretch_height

_NO_AND_YES = ({"false", "true"}, {"no", "yes"})


def _test_task(load: Load, kinds: Ints, test: DependenceTest, under: float | None) -> tuple[Floats, ...]:
    return tuple(test.measure(load.with_gaps(), kinds, under))


def _read_task(load: Load, *_: object) -> tuple[Floats, NDArray[np.uint8]]:
    values = load()
    return values, np.packbits(np.isnan(load.with_gaps() if load.fills_gaps else values), axis=1)


def some_rows(sample: Sample, response: Column, seed: int, most: int) -> Ints:
    """Rare levels of a discrete response are kept whole. Sampling on y leaves X ⊥ Y given Z as it is."""
    shuffled = np.random.default_rng([seed, most]).permutation(sample.n)
    if is_discrete(response):
        _, codes, counts = np.unique(response.values[shuffled], return_inverse=True, return_counts=True)
        place_in_level = np.empty(len(codes), dtype=np.int64)
        place_in_level[np.argsort(codes, kind="stable")] = np.concatenate([*map(np.arange, counts)])
        shuffled = shuffled[np.argsort(place_in_level, kind="stable")]
    return np.sort(shuffled[:most])


def _yes_code(encoding: Encoding) -> int | None:
    """The code of yes or true, if an unordered column holds just that and its opposite."""
    labels = [str(level).lower() for level in encoding.levels or ()]
    if encoding.kind == Kind.UNORDERED and len(labels) == 2 and set(labels) in _NO_AND_YES:
        return int(labels[1] in ("true", "yes"))
    return None


def event_code(response: Column) -> int:
    """The level of a binary unordered response whose log odds are meant: yes, or else the rarer."""
    yes = _yes_code(response.encoding)
    return int(commonest(response.values)[0][-1]) if yes is None else yes


def target_of(
    response: Column, given: Sequence[Column], design: RowDesign, shifts: Shifts | None = None
) -> Target:
    z = matrix(given, len(response.values)).T.copy()
    y, kind = response.values, int(response.kind)
    if (yes := _yes_code(response.encoding)) is not None:
        # The test is the same either way, but an order gives it a direction.
        y, kind = (y == yes).astype(np.float64), Kind.ORDERED
    elif kind == Kind.UNORDERED and np.count_nonzero(np.bincount(y.astype(np.intp))) == 2:
        y = (y == event_code(response)).astype(np.float64)
    return Target(y, kind, z, kinds_of(given), design, shifts=shifts, seen=response.seen)


def towards_yes(sample: Sample, found: Findings) -> Steps[None]:
    """Sign each yes/no candidate's slope from no to yes. Other factors have arbitrary codes, and get NaN."""
    unordered = sample.kinds == Kind.UNORDERED
    positions = np.flatnonzero(unordered & ~np.isnan(found.coefficient))
    signs = np.where(unordered, np.nan, 1.0)
    if len(positions):
        codes = [*map(_yes_code, (yield Encodings(sample, positions)))]
        signs[positions] = [np.nan if code is None else 2 * code - 1 for code in codes]
    found.direction[:] *= signs
    found.coefficient[:] *= signs
    found.coefficient_std_error[:] *= np.abs(signs)


class Tester:
    """A target and the candidates, on the same rows. Blocks are (columns, rows)."""

    def __init__(self, sample: Sample, target: Target) -> None:
        self.sample, self.target = sample, target
        self.rows = sample.n
        self._held: dict[int, tuple[Floats, NDArray[np.uint8]]] = {}
        self._fixed: list[int] = []

    @classmethod
    def of(
        cls, sample: Sample, response: Column, given: Sequence[Column], shifts: Shifts | None = None
    ) -> "Tester":
        return cls(sample, target_of(response, given, sample.design, shifts))

    @classmethod
    def where_given_is_known(
        cls, sample: Sample, response: Column, given: Sequence[Column], shifts: Shifts | None = None
    ) -> "Tester":
        """On the rows where no given column is imputed. In the rest, its correlates would seem to matter."""
        known = np.full(sample.n, True)
        for mark in (each for each in given if each.encoding.indicates is not None):
            known &= mark.values == 0
        if known.all() or known.sum() < MIN_ROWS or np.ptp(response.values[known]) == 0:
            return cls.of(sample, response, given, shifts)
        given = [each.take(known) for each in given if each.encoding.indicates is None]
        return cls.of(sample.take(known), response.take(known), given, shifts and shifts.take(known))

    @classmethod
    def on_some_rows(
        cls,
        sample: Sample,
        response: Column,
        given: Sequence[Column],
        seed: int,
        most: int,
        shifts: Shifts | None = None,
    ) -> "Tester":
        """On at most `most` rows, for a check or a search that needs no more."""
        if sample.n <= most:
            return cls.of(sample, response, given, shifts)
        rows = some_rows(sample, response, seed, most)
        given = [each.take(rows) for each in given]
        return cls.of(sample.take(rows), response.take(rows), given, shifts and shifts.take(rows))

    def cost(self, columns: int) -> Cost:
        """The cost of reading so many columns, and of one pass over each."""
        sample = self.sample
        return Cost(
            seconds=SECONDS_TO_TEST * sample.n * columns,
            column_bytes=sample.bytes_per_value * sample.working_rows,
            # A task gets a whole group, unless a few long columns take long enough to be worth one.
            min_width=min(GROUP_WIDTH, max(16, 5 * 10**6 // sample.n)),
        )

    def read(self, positions: Sequence[int]) -> Steps[Floats]:
        """These candidates' values, which are then kept. They are in single precision if that is exact."""
        fresh = np.array(sorted(set(positions) - set(self._held)), dtype=np.int64)
        if len(fresh):
            sweep = Sweep("read-columns", self.sample, fresh, _read_task, self.cost(len(fresh)), keep=False)
            for block, (parts,) in (yield sweep):
                self._held.update(zip(block.tolist(), zip(*parts, strict=True), strict=True))
        return np.array([self._held[each][0] for each in positions]).reshape(-1, self.rows)

    def gaps(self, positions: Sequence[int]) -> NDArray[np.uint8]:
        """Packed bits that mark the imputed values of candidates that have been read."""
        return np.array([self._held[each][1] for each in positions])

    def given(self, positions: Sequence[int]) -> Steps[Target]:
        """The target, given these candidates too."""
        if not len(positions):
            return self.target
        return self.target.given((yield from self.read(positions)), self.sample.kinds[list(positions)])

    def fix(self, positions: Sequence[int]) -> Steps[None]:
        """From now on, treat these candidates as part of W."""
        self.target = yield from self.given(positions)
        self._fixed += positions

    def full_pass(self, chosen: Sequence[int], under: float = 0.0) -> Steps[Floats]:
        """Each candidate's log p-value given W and the `chosen` ones; NaN for those and any set aside."""
        return (yield from self.measure(chosen, under)).log_p

    def measure(self, chosen: Sequence[int] = (), under: float | None = None) -> Steps[Findings]:
        """`full_pass`, and without `under` all else that the test finds."""
        sample, target = self.sample, (yield from self.given(chosen))
        rest = np.setdiff1d(sample.usable, np.array([*self._fixed, *chosen], dtype=np.int64))
        room = sample.task_bytes * 3 // 4
        all_tiles, height = tile_bytes(target), tile_height(target)
        in_stretches = np.full(len(rest), sample.tall and sample.n > height)
        if all_tiles > room and stretch_height(sample, target, len(rest)) < sample.n:
            # Tiles that a worker cannot keep are worth making again only for wide blocks, and so short ones.
            in_stretches |= sample.slices_rows(rest)
        parts = []
        if in_stretches.any():
            parts = yield from findings_in_stretches(sample.recast(rest[in_stretches]), target, under)
        if not in_stretches.all():
            tiles_held = all_tiles if all_tiles <= room else 2 * all_tiles * height // sample.n
            target_bytes = 8 * (target.z.size + sample.n)
            cost = replace(self.cost(len(rest)), fixed_bytes=tiles_held + target_bytes)
            test = DependenceTest, target, room
            sweep = Sweep("test", sample, rest[~in_stretches], _test_task, cost, test, lambda _: [(under,)])
            parts += [(block, Findings(*part)) for block, (part,) in (yield sweep)]
        return Findings.joined(len(sample.names), parts)


def merged_levels_warning(given: Sequence[Column], n: int) -> list[str]:
    factors = {each.name: len(np.unique(each.values)) for each in given if each.kind == Kind.UNORDERED}
    if not factors or holds_every_level(list(factors.values()), n):
        return []
    return [
        f"The test cannot condition on all {sum(factors.values()):,} levels of "
        f"{listing(list(factors))}, so it merged the rarest. A covariate that differs between those "
        "may look relevant when it is not. Group the levels into fewer."
    ]
