"""A score test of X ⊥ Y given Z, for many columns X at once, from sums over tiles of rows.

Features of the response and of a candidate are both freed of Z, so under the null their products have mean
zero. The variance and the tail of such a score come from the response's law given Z, with the candidate held
fixed. Probes look at a few scores each, for one kind of dependence, and their p-values are combined.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from distcde.kernels.jit import read_only
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import commonest
from distcde.selection.numerics.basis import Profile
from distcde.selection.numerics.bins import BINS, Bins
from distcde.selection.numerics.findings import Findings, findings_of
from distcde.selection.numerics.null_model import (
    Hypothesis,
    NullModel,
    Pilot,
    Rows,
    Tile,
    Totals,
    pilot_rows,
    row_numbers,
    tile_height,
)
from distcde.selection.numerics.response_side import ResponseSide, Target

MOST_LEVELS = 255
_COLUMNS_AT_ONCE = 256
_KEPT_BYTES = 2**27


def added(parts: Iterable[Totals]) -> Totals:
    return reduce(lambda first, second: tuple(a + b for a, b in zip(first, second, strict=True)), parts)


def tile_spans(n: int, height: int) -> list[slice]:
    edges = np.linspace(0, n, -(-n // height) + 1).astype(np.int64).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def tile_bytes(target: Target) -> int:
    """Of all its tiles."""
    return 4 * row_numbers(target) * len(target.y)


def totals_of(target: Target, learnt: dict[Any, Any], units: int, height: int) -> Totals:
    spans = tile_spans(len(target.y), height)
    return added(Rows(ResponseSide(target.take(span), learnt=learnt)).totals(units) for span in spans)


class Tiles:
    """Those of some rows. They are kept if they fit in `room` bytes, and otherwise made anew for each sum."""

    def __init__(
        self, null: NullModel, target: Target, height: int, room: int, only: Tile | None = None
    ) -> None:
        self._null, self._target, self._spans = null, target, tile_spans(len(target.y), height)
        self._kept = [only] if only else list(self._made()) if tile_bytes(target) <= room else None

    def _made(self) -> Iterator[Tile]:
        return (self._null.tile(self._target.take(span)) for span in self._spans)

    def total(self, block: Floats, function: Callable[..., Totals], *arguments: Any) -> Totals:
        tiles = zip(self._kept or self._made(), self._spans, strict=True)
        return added(function(tile, read_only(block[:, span]), *arguments) for tile, span in tiles)


def level_orders(block: Floats, kinds: Ints) -> dict[int, Floats]:
    """For each factor with three levels or more, those that are told apart, from the commonest down."""
    found = {
        column: commonest(block[column])[0] for column in np.flatnonzero(kinds == Kind.UNORDERED).tolist()
    }
    return {column: levels[:MOST_LEVELS] for column, levels in found.items() if len(levels) > 2}


def as_level_codes(values: Floats, levels: Floats) -> Floats:
    codes = np.full(int(max(values.max(), levels.max())) + 2, len(levels), np.float32)
    codes[levels.astype(np.intp)] = np.arange(len(levels))
    return codes[values.astype(np.intp)]


class Group:
    """Columns that are tested together: all ordered, or all factors with about as many levels."""

    def __init__(self, block: Floats, columns: Ints, levels: list[Floats], most: int) -> None:
        self.columns, self.levels = columns, levels
        self.bins = Bins.of(read_only(self.values(block)), most)

    def values(self, block: Floats) -> Floats:
        if self.levels:
            return np.array(
                [as_level_codes(block[at], own) for at, own in zip(self.columns, self.levels, strict=True)]
            )
        first, last = self.columns[[0, -1]]
        return block[first : last + 1] if last - first == len(self.columns) - 1 else block[self.columns]


def groups_of(block: Floats, kinds: Ints) -> Iterator[Group]:
    orders = level_orders(block, kinds)
    ordered = np.setdiff1d(np.arange(len(block)), list(orders))
    for span in tile_spans(len(ordered), _COLUMNS_AT_ONCE):
        yield Group(block, ordered[span], [], BINS)
    few = np.array([column for column, levels in orders.items() if len(levels) < BINS], dtype=np.int64)
    for span in tile_spans(len(few), _COLUMNS_AT_ONCE):
        yield Group(block, few[span], [orders[column] for column in few[span]], BINS)
    for column in np.setdiff1d(list(orders), few).astype(np.int64).tolist():
        yield Group(block, np.array([column]), [orders[column]], MOST_LEVELS + 1)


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
        if whole:
            rows = Rows(ResponseSide(target, profiles))
            if rows.probes:
                self.null = NullModel(rows.pilot(), rows.totals(hypothesis.units), hypothesis)
                self._tiles = Tiles(self.null, target, height, room, Tile(self.null, rows))
            return
        some, stands_for = pilot_rows(target, height)
        if (pilot := Pilot.of(target.take(some), stands_for)).probes:
            self.null = NullModel(
                pilot, totals_of(target, pilot.learnt, hypothesis.units, height), hypothesis
            )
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
            values, steps = group.values(block), findings_of(self.null, group.bins, bool(group.levels), under)
            try:
                request = next(steps)
                while True:
                    request = steps.send(self._tiles.total(values, *request))
            except StopIteration as stop:
                parts.append((group.columns, stop.value))
        return Findings.joined(len(block), parts)
