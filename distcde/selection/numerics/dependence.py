"""A score test of X ⊥ Y given Z, for many columns X at once, from sums over tiles of rows.

Features of the response and of a candidate are both freed of Z, so under the null their products have mean
zero. The variance and the tail of such a score come from the response's law given Z, with the candidate held
fixed. Probes look at a few scores each, for one kind of dependence, and their p-values are combined.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.basis import Profile
from distcde.selection.numerics.column_groups import Group, groups_of
from distcde.selection.numerics.findings import Findings, findings_of
from distcde.selection.numerics.learnt import Learnt
from distcde.selection.numerics.null_model import (
    Hypothesis,
    NullModel,
    Pilot,
    Rows,
    Totals,
    pilot_rows,
    row_numbers,
    tile_height,
)
from distcde.selection.numerics.response_side import ResponseSide, Target
from distcde.selection.numerics.tile import Tile

_KEPT_BYTES = 2**27
# Making a tile takes several times its own memory, so where there are several, each is so much shorter.
_SHORTER = 4

# A group, and then a function of a tile and its columns, with further arguments.
Request = tuple[Any, ...]


def added(first: Any, second: Any) -> Any:
    """Of arrays, or of tuples of them at any depth."""
    return tuple(map(added, first, second)) if isinstance(first, tuple) else first + second


def _spans(n: int, height: int) -> list[slice]:
    edges = np.linspace(0, n, -(-n // height) + 1).astype(np.int64).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def tile_bytes(target: Target) -> int:
    """Of all its tiles."""
    return 4 * row_numbers(target) * len(target.y)


def totals_of(target: Target, learnt: Learnt, units: int, height: int) -> Totals:
    sides = (
        ResponseSide(target.take(span), learnt=learnt) for span in _spans(len(target.y), height // _SHORTER)
    )
    return reduce(added, (Rows(side).totals(units) for side in sides))


class Tiles:
    """Those of some rows. They are kept if they fit in `room` bytes, and otherwise made anew for each sum."""

    def __init__(
        self, null: NullModel, target: Target, height: int, room: int, only: Tile | None = None
    ) -> None:
        self._null, self._target, self._spans = (
            null,
            target,
            _spans(len(target.y), height // (1 if only else _SHORTER)),
        )
        self._kept = [only] if only else list(self._made()) if tile_bytes(target) <= room else None

    def _made(self) -> Iterator[Tile]:
        sides = (ResponseSide(self._target.take(span), learnt=self._null.learnt) for span in self._spans)
        return (Tile(self._null, Rows(side)) for side in sides)

    def total(self, block: Floats, function: Callable[..., Any], *arguments: Any) -> Any:
        tiles = zip(self._kept or self._made(), self._spans, strict=True)
        return reduce(added, (function(tile, block[:, span], *arguments) for tile, span in tiles))


def sums_of_groups(tile: Tile, block: Floats, requests: list[Request]) -> tuple[Totals, ...]:
    return tuple(function(tile, group.values(block), *arguments) for group, function, *arguments in requests)


def in_step(
    null: NullModel, groups: Sequence[Group], under: float | None
) -> Generator[list[Request], tuple[Totals, ...], list[tuple[Ints, Findings]]]:
    """`findings_of` several groups side by side, so that one making of a tile answers them all."""
    running = {group: findings_of(null, group.bins, bool(group.levels), under) for group in groups}
    requests, found = [(group, *next(steps)) for group, steps in running.items()], []
    while requests:
        answered, requests = zip(requests, (yield requests), strict=True), []
        for (group, *_), sums in answered:
            try:
                requests.append((group, *running[group].send(sums)))
            except StopIteration as stop:
                found.append((group.columns, stop.value))
    return found


def with_gaps(values: Floats, marks: NDArray[np.uint8]) -> Floats:
    """NaN again where the packed `marks` say that a value was imputed."""
    return np.where(np.unpackbits(marks, axis=-1, count=values.shape[-1]), np.nan, values)


def untested(block: Floats) -> Findings:
    """Where Z leaves nothing of the response, no column adds anything."""
    found = Findings.empty(len(block))
    found.log_p[np.fmin.reduce(block, axis=1) < np.fmax.reduce(block, axis=1)] = 0
    return found


class DependenceTest:
    """On rows that one task holds. `null` is None if Z explains the response wholly."""

    def __init__(
        self, target: Target, room: int = _KEPT_BYTES, profiles: Sequence[Profile] | None = None
    ) -> None:
        """The `profiles` of Z may be given, if they are at hand."""
        hypothesis, height = Hypothesis.of(target), tile_height(target)
        target, whole = hypothesis.target, len(target.y) <= height
        self.null: NullModel | None = None
        if whole and len((side := ResponseSide(target, profiles)).left):
            rows = Rows(side)
            self.null = NullModel(rows.pilot(), rows.totals(hypothesis.units), hypothesis)
            self._tiles = Tiles(self.null, target, height, room, Tile(self.null, rows))
        elif not whole:
            some, stands_for = pilot_rows(target, height)
            if pilot := Pilot.of(target.take(some), stands_for):
                totals = totals_of(target, pilot.learnt, hypothesis.units, height)
                self.null = NullModel(pilot, totals, hypothesis)
                self._tiles = Tiles(self.null, target, height, room)

    def log_p(self, block: Floats, kinds: Ints, under: float = 0.0) -> Floats:
        """Log p-values for the columns of `block` (columns, n), where NaN is a gap; NaN for a constant one.

        A search that wants only those below `under` saves some work, and gets rough ones above it.
        """
        return self.measure(block, kinds, under).log_p

    def measure(self, block: Floats, kinds: Ints, under: float | None = None) -> Findings:
        if self.null is None:
            return untested(block)
        parts = []
        for group in groups_of(block, kinds):
            steps = in_step(self.null, [group], under)
            try:
                requests = next(steps)
                while True:
                    requests = steps.send(self._tiles.total(block, sums_of_groups, requests))
            except StopIteration as stop:
                parts += stop.value
        return Findings.joined(len(block), parts)
