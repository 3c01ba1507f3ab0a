"""A tall table on disk, read one tile of rows at a time, so that a worker never holds a whole column.

Levels and medians depend on all rows, so they are found once, and tiles are then coded as new rows are.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from distcde.data.block import Block
from distcde.data.column import Encoding
from distcde.data.new_rows import encode_column
from distcde.data.raw import ColumnForm, Raw, Reader
from distcde.data.rows import RowSet
from distcde.data.table import Table, as_slice
from distcde.errors import InputError
from distcde.kernels.kinds import Floats, Ints

# The usual size of a Parquet row group.
_MOST_TILE_ROWS = 2**20


def row_runs(n: int, size: int, stored: Ints | None) -> Iterator[slice]:
    """Stored runs that are short go together, and long ones are cut evenly."""
    stored = np.array([0, n]) if stored is None else stored
    start = 0
    while start < n:
        within = stored[np.searchsorted(stored, start + size, "right") - 1]
        following = stored[np.searchsorted(stored, start, "right")]
        stop = int(max(within, following))
        cuts = np.linspace(start, stop, -((start - stop) // size) + 1).astype(np.int64).tolist()
        yield from (slice(*pair) for pair in pairwise(cuts))
        start = stop


def tile_height(max_rows: int) -> int:
    return min(1 << (max_rows - 1).bit_length(), _MOST_TILE_ROWS)


@dataclass(frozen=True, eq=False)
class RowTile:
    """The `rows` of the input that are read together, those `picked` from them, and where these go."""

    rows: slice
    picked: RowSet
    places: slice


def tiles_of(table: Table, rows: Ints, max_rows: int) -> list[RowTile]:
    """The tiles that hold any of these rows of the input, which must not descend."""
    runs = row_runs(table.n, tile_height(max_rows), table.row_edges())
    spans = [(run, slice(*np.searchsorted(rows, [run.start, run.stop]).tolist())) for run in runs]
    return [
        RowTile(run, RowSet(rows[places] - run.start, run.stop - run.start), places)
        for run, places in spans
        if places.stop > places.start
    ]


@dataclass(frozen=True, eq=False)
class Coded:
    """A candidate that is more than the numbers stored. Without an `encoding`, it is read `whole`."""

    encoding: Encoding | None
    labelled: bool
    filled: bool
    whole: Block

    def of(self, numbers: Floats, form: ColumnForm, gaps: bool) -> Floats | None:
        """None if text might have been read in another way than in the whole column."""
        if self.encoding and not form.from_text and (form.levels is not None) == self.labelled:
            with suppress(InputError):
                values = encode_column(numbers, form, self.encoding, [])
                if self.encoding.levels and values.min() < 0:
                    return None
                return np.where(np.isfinite(numbers), values, np.nan) if gaps and self.filled else values
        return None


class TiledBlock:
    """Gives what a `Block` does. `sources` has each candidate's column among those that are read."""

    def __init__(
        self, tiles: Sequence[RowTile], readers: Sequence[Reader], sources: Ints, coded: Mapping[int, Coded]
    ) -> None:
        self.tiles = tiles
        self.readers = readers
        self.sources = sources
        self.coded = coded

    @property
    def fills_gaps(self) -> bool:
        return any(each.filled for each in self.coded.values())

    def load(self, gaps: bool = False) -> Floats:
        if len(self.tiles) == 1 and not self.coded:
            numbers = self.tiles[0].picked.pick(self.readers[0].read().numbers)[as_slice(self.sources)]
            return _infinite_as_gaps(numbers) if gaps else numbers
        values: Floats = np.empty((len(self.sources), self.tiles[-1].places.stop), np.float32)
        unsure = set()
        for tile, reader in zip(self.tiles, self.readers, strict=True):
            raw = reader.read()
            raw = Raw(tile.picked.pick(raw.numbers), raw.forms)
            values = _holding(values, raw.numbers)
            values[:, tile.places] = raw.numbers[as_slice(self.sources)]
            for place, coded in self.coded.items():
                own = coded.of(raw.numbers[self.sources[place]], raw.form(int(self.sources[place])), gaps)
                if own is None:
                    unsure.add(place)
                else:
                    values = _holding(values, own)
                    values[place, tile.places] = own
            del raw
        values = _infinite_as_gaps(values) if gaps else values
        for place in unsure:
            (own,) = self.coded[place].whole.load(gaps)
            values = _holding(values, own)
            values[place] = own
        return values


def _infinite_as_gaps(values: Floats) -> Floats:
    return np.where(infinite, np.nan, values) if (infinite := np.isinf(values)).any() else values


def _holding(values: Floats, new: Floats) -> Floats:
    """In single precision for as long as that is exact."""
    with np.errstate(over="ignore", invalid="ignore"):
        exact = values.dtype in (new.dtype, np.float64) or np.array_equal(
            new, new.astype(np.float32), equal_nan=True
        )
        return values if exact else values.astype(np.float64)
