"""Turn a file that can only be read row by row into columns, in a bounded amount of memory."""

import pickle
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Protocol

import numpy as np

from distcde.data.parse import Parsed
from distcde.data.sources.pandas_frames import ParsedReader
from distcde.data.table import Part, Table, as_typed
from distcde.errors import InputError
from distcde.kernels.kinds import Ints

CELLS_PER_BATCH = 2**19
# The most groups of columns. On disk they are many, since a group is parsed whole.
_MAX_GROUPS = 512
# The same for batches that stay in memory, where each group costs a little and saves no reading.
_MAX_GROUPS_IN_MEMORY = 32
_BYTES_BEFORE_DISK = 2**24
# Eight for the number, and as much again for the blocks that are cut from it.
_BYTES_PER_CELL = 16


class RowFile(Protocol):
    """`warnings` and `notes` are complete once every column has been parsed."""

    names: list[str]
    warnings: list[str]
    notes: dict[str, Any]
    #: The number of rows, or a low guess.
    expected_rows: int
    #: Its pieces are no larger than the columns that they become, and so can wait in memory.
    compact: bool

    def batches(self, groups: Sequence[slice]) -> Iterator[tuple[int, list[Any]]]:
        """Each batch's number of rows, and a picklable piece of it for each group of columns."""

    def parse(self, group: slice, pieces: list[Any]) -> list[Parsed]:
        """The group's columns, from its piece of every batch."""


class _SpilledPart(Part):
    """What a column holds can be told only from all of its rows, so batches wait in a temporary file."""

    in_memory = True

    def __init__(self, source: RowFile, scratch: str | None, max_cells: float) -> None:
        super().__init__(source.names)
        p = len(self.names)
        held = source.compact and scratch is None
        self.source = source
        self.width = -(-p // (_MAX_GROUPS_IN_MEMORY if held else _MAX_GROUPS))
        self.n = 0
        self.groups = [slice(start, min(start + self.width, p)) for start in range(0, p, self.width)]
        self.chunk = self.width if scratch else 1
        self.file = tempfile.SpooledTemporaryFile(_BYTES_BEFORE_DISK, dir=scratch)  # noqa: SIM115
        weakref.finalize(self, self.file.close)
        self.offsets = []
        self.held = list[list[Any]]()
        self.untyped = hasattr(source, "as_written")
        self.last: dict[int, list[Parsed]] = {}
        _require_room(source.expected_rows, p, max_cells)
        for rows, pieces in source.batches(self.groups):
            self.n += rows
            _require_room(self.n, p, max_cells)
            if held:
                self.held.append(pieces)
                continue
            offsets = np.empty(len(pieces), np.int64)
            for group, piece in enumerate(pieces):
                offsets[group] = self.file.tell()
                pickle.dump(piece, self.file, pickle.HIGHEST_PROTOCOL)
            self.offsets.append(offsets)
        if not self.n:
            raise InputError("The file has column names but no rows of data.")

    def _pieces(self, group: int) -> list[Any]:
        pieces = [each[group] for each in self.held]
        for offsets in self.offsets:
            self.file.seek(offsets[group])
            pieces.append(pickle.load(self.file))  # nothing but what `__init__` wrote
        return pieces

    def parsed(self, group: int) -> list[Parsed]:
        return self.source.parse(self.groups[group], self._pieces(group))

    def as_written(self, columns: Ints) -> list[Any]:
        return self.source.as_written(columns) if self.untyped else super().as_written(columns)  # type: ignore[attr-defined]

    def load(self) -> None:
        """Parse every column, and let the batches go."""
        with ThreadPoolExecutor(2 if self.held else 1) as pool:  # The temporary file has one cursor.
            self.last = dict(enumerate(pool.map(self.parsed, range(len(self.groups)))))
        self.held.clear()
        self.file.close()

    def reader(self, columns: Ints) -> ParsedReader:
        # A group may span several of the blocks that are asked for in turn, so the last one is kept.
        groups = np.unique(columns // self.width).tolist()
        parsed = {group: self.last.get(group) or self.parsed(group) for group in groups}
        self.last = self.last if self.file.closed else {groups[-1]: parsed[groups[-1]]}
        return ParsedReader(
            [parsed[column // self.width][column % self.width] for column in columns.tolist()]
        )


def _require_room(rows: int, columns: int, max_cells: float) -> None:
    if rows * columns > max_cells:
        raise InputError(
            f"The file has {columns:,} columns and some {rows:,} rows or more, too many for this machine's "
            "memory. Run `distcde convert FILE STORE.zarr` once, and give the store instead."
        )


def memory_limit() -> int:
    from distributed.system import MEMORY_LIMIT  # it heeds a container's or a batch job's limit

    return MEMORY_LIMIT


def row_table(source: RowFile, scratch: str | None) -> Table:
    """In memory; or, given a `scratch` folder, left on disk there until its columns are read."""
    spilled = _SpilledPart(source, scratch, np.inf if scratch else memory_limit() // _BYTES_PER_CELL)
    if scratch is None:
        spilled.load()
    table = Table([spilled], spilled.n)
    typed = [as_typed(name) for name in table.names]
    counts = Counter(typed)
    table.typed_names = {key: name for key, name in zip(typed, table.names, strict=True) if counts[key] == 1}
    table.warnings = source.warnings
    table.notes = source.notes
    return table
