"""A score test of X ⊥ Y given Z, for many columns X at once, from sums over tiles of rows.

A score is Σ cᵢ·εᵢ, where c is a feature of a candidate and ε one of the response, each less its fit on Z.
Under the null it has mean zero. Its variance and tail come from the response's law given Z, with the
candidate held fixed. Probes look at a few scores each, for one kind of dependence, and are then combined.
"""

from collections.abc import Callable, Generator, Iterator, Sequence
from functools import reduce
from itertools import pairwise
from math import ceil
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import HELD_VALUES, WORKING_VALUES
from distcde.selection.numerics.basis import Profile
from distcde.selection.numerics.column_groups import Group, groups_of
from distcde.selection.numerics.findings import Findings, findings_of
from distcde.selection.numerics.null_model import (
    Hypothesis,
    NullModel,
    Pilot,
    ResponseVectors,
    pilot_rows,
    row_numbers,
    tile_height,
    with_hazards,
)
from distcde.selection.numerics.parameter_store import ParameterStore
from distcde.selection.numerics.response_side import ResponseSide, Target
from distcde.selection.numerics.tile import ResponseTile

_BYTES_PER_NUMBER = np.dtype(np.float32).itemsize

# A group, and then a function of a tile and its columns, with further arguments.
Request = tuple[Any, ...]
Sums = tuple[Floats, ...]


def added(first: Any, second: Any) -> Any:
    """The sum of two arrays, or of two tuples of them at any depth."""
    return tuple(map(added, first, second)) if isinstance(first, tuple) else first + second


def tile_bytes(target: Target) -> int:
    """The memory of all its tiles."""
    return _BYTES_PER_NUMBER * row_numbers(target) * len(target.y)


def _spans(target: Target, height: int) -> list[slice]:
    """The rows of each of several tiles. Making one takes several times its memory, so they are short."""
    n = len(target.y)
    count = ceil(n / min(height, WORKING_VALUES // row_numbers(target)))
    edges = np.linspace(0, n, count + 1).astype(np.int64).tolist()
    return [slice(start, stop) for start, stop in pairwise(edges)]


def _vectors_on(target: Target, span: slice, store: ParameterStore) -> ResponseVectors:
    return ResponseVectors(ResponseSide(target.take(span), store=store))


def null_sums(target: Target, store: ParameterStore, units: int, height: int) -> Sums:
    """The `NullSums` of these rows, under parameters that were fitted on others."""
    return reduce(added, (_vectors_on(target, span, store).sums(units) for span in _spans(target, height)))


class ResponseTiles:
    """The tiles of some rows: kept if they fit in `room` bytes, and otherwise made anew for each sum."""

    def __init__(
        self, null: NullModel, target: Target, height: int, room: int, only: ResponseTile | None = None
    ) -> None:
        """`only` is a tile of all the rows, if one is at hand."""
        self._null, self._target = null, target
        self._spans = [slice(None)] if only else _spans(target, height)
        self._kept = [only] if only else []
        if not only and tile_bytes(target) <= room:
            self._kept = list(self._made())

    def _made(self) -> Iterator[ResponseTile]:
        for span in self._spans:
            yield ResponseTile(self._null, _vectors_on(self._target, span, self._null.store))

    def total(self, block: Floats, function: Callable[..., Any], *arguments: Any) -> Any:
        """Σ function(tile, its rows of the block, *arguments)."""
        tiles = zip(self._kept or self._made(), self._spans, strict=True)
        return reduce(added, (function(tile, block[:, span], *arguments) for tile, span in tiles))


def sums_of_groups(tile: ResponseTile, block: Floats, requests: list[Request]) -> tuple[Sums, ...]:
    """Each request's sums on one tile, as plain tuples of arrays."""
    return tuple(
        tuple(function(tile, group.values(block), *arguments)) for group, function, *arguments in requests
    )


def findings_of_groups(
    null: NullModel, groups: Sequence[Group], under: float | None
) -> Generator[list[Request], tuple[Sums, ...], list[tuple[Ints, Findings]]]:
    """`findings_of` several groups side by side, so that one making of a tile answers them all."""
    procedures = {group: findings_of(null, group.bins, bool(group.levels), under) for group in groups}
    requests = [(group, *next(procedure)) for group, procedure in procedures.items()]
    found = []
    while requests:
        answers = yield requests
        asking = [group for group, *_ in requests]
        requests = []
        for group, sums in zip(asking, answers, strict=True):
            try:
                requests.append((group, *procedures[group].send(sums)))
            except StopIteration as stop:
                found.append((group.columns, stop.value))
    return found


def with_gaps(values: Floats, marks: NDArray[np.uint8]) -> Floats:
    """NaN again where the packed `marks` say that a value was imputed."""
    return np.where(np.unpackbits(marks, axis=-1, count=values.shape[-1]), np.nan, values)


def untested(block: Floats) -> Findings:
    """p = 1 for each column that varies, as it is where Z explains the response wholly."""
    found = Findings.empty(len(block))
    found.log_p[np.fmin.reduce(block, axis=1) < np.fmax.reduce(block, axis=1)] = 0
    return found


class DependenceTest:
    """The test on rows that one task holds. `null` is None if Z explains the response wholly."""

    def __init__(
        self,
        target: Target,
        room: int = _BYTES_PER_NUMBER * HELD_VALUES,
        profiles: Sequence[Profile] | None = None,
    ) -> None:
        """Tiles are kept in up to `room` bytes. The `profiles` of Z may be given, if they are at hand."""
        hypothesis = Hypothesis.of(target)
        target = hypothesis.target
        height = tile_height(target)
        self.null: NullModel | None = None
        if len(target.y) <= height:
            side = ResponseSide(target, profiles)
            if len(side.left):
                vectors = ResponseVectors(side)
                self.null = NullModel(vectors.pilot(), vectors.sums(hypothesis.units), hypothesis)
                self._tiles = ResponseTiles(self.null, target, height, room, ResponseTile(self.null, vectors))
        else:
            target = with_hazards(target, height)
            rows, expansion = pilot_rows(target, height)
            if pilot := Pilot.of(target.take(rows), expansion):
                self.null = NullModel(
                    pilot, null_sums(target, pilot.store, hypothesis.units, height), hypothesis
                )
                self._tiles = ResponseTiles(self.null, target, height, room)

    def log_p(self, block: Floats, kinds: Ints, under: float = 0.0) -> Floats:
        """Log p-values for the columns of `block` (columns, n), where NaN is a gap; NaN for a constant one.

        A search that wants only those below `under` saves some work, and gets rough ones above it.
        """
        return self.measure(block, kinds, under).log_p

    def measure(self, block: Floats, kinds: Ints, under: float | None = None) -> Findings:
        """`log_p`, and without `under` all else that the test finds."""
        if self.null is None:
            return untested(block)
        parts = []
        for group in groups_of(block, kinds):
            procedure = findings_of_groups(self.null, [group], under)
            try:
                requests = next(procedure)
                while True:
                    requests = procedure.send(self._tiles.total(block, sums_of_groups, requests))
            except StopIteration as stop:
                parts += stop.value
        return Findings.joined(len(block), parts)
