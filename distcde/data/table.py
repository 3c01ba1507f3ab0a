"""A table of any origin: its column names, its row labels, and readers for any of its columns."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy
from itertools import count
from typing import Any, Self

import numpy as np
import pandas as pd
from dask import delayed
from dask.delayed import Delayed

from distcde.data.column import Name
from distcde.data.parse import usual_spelling
from distcde.data.raw import Joined, Raw
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Ints

# What pandas, R and Dask call a row index that was saved as a column.
UNNAMED_LEVEL = re.compile(r"__index_level_\d+__|__null_dask_index__")
_SAVED_INDEX = re.compile(rf"|Unnamed: 0(\.\d+)?|rownames|row\.names|{UNNAMED_LEVEL.pattern}")


class Part:
    """Columns that are stored together. A source of data need implement only `reader`."""

    #: The columns are in this process already, so it would be a waste to have workers scan them.
    in_memory = False
    #: How many neighbouring columns cost little more to read than one.
    chunk = 1
    #: A worker can read a run of rows without reading the rest.
    reads_rows = False
    #: The columns are cells of text, whose types were inferred.
    untyped = False
    #: The rows that reading a whole column takes, if they are more than the table's.
    stored_rows = 0

    def __init__(self, names: Sequence[Any]) -> None:
        self.names = [name if type(name) is str else _as_name(name) for name in names]

    def reader(self, columns: Ints) -> Any:
        """A `Reader` of the part's columns at these positions, or a Delayed that yields one."""
        raise NotImplementedError

    def row_readers(self, columns: Ints) -> Callable[[slice], Any]:
        """From a run of rows to what `reader` gives, but for those rows alone."""
        return _read_here(self.reader(columns)).of_rows

    @property
    def slices_rows(self) -> bool:
        """Whether `row_readers` cost no more than their rows, wherever the columns are."""
        return self.reads_rows

    def as_written(self, columns: Ints) -> list[Any]:
        """The cells of a text file or a sheet, as Arrow text. Other sources have None."""
        return [None] * len(columns)

    def text(self, columns: Ints) -> list[Any]:
        """`as_written`, and also for a column that is stored as text in any other source."""
        return self.as_written(columns)

    def row_edges(self) -> Ints | None:
        """Where stored runs of rows start, if cutting elsewhere wastes a read."""
        return None


class Table:
    """Parts side by side.

    Parameters
    ----------
    index
        The user's row labels or, if there are none, the number of rows.
    order
        Where each column of the parts, taken in turn, stands in the user's table.
    auxiliary
        Columns that are used only when asked for by name.
    plain
        It is made of plain arrays, whose rows are where the user put them.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        index: pd.Index | int,
        *,
        order: Ints | None = None,
        auxiliary: Sequence[Name] = (),
        plain: bool = False,
    ) -> None:
        names = [name for part in parts for name in part.names]
        if not names:
            raise InputError("The data has no columns.")
        widths = [len(part.names) for part in parts]
        sequence = np.arange(len(names)) if order is None else np.argsort(order)
        self.parts = list(parts)
        self.labelled = not isinstance(index, int)
        self.plain = plain
        self.index = pd.RangeIndex(index) if isinstance(index, int) else index
        self.names = [names[place] for place in sequence.tolist()]
        self._part = np.repeat(np.arange(len(parts)), widths)[sequence]
        self._offset = np.concatenate([np.arange(width) for width in widths])[sequence]
        #: For each name that several columns had, the names that they have now.
        self.namesakes = self._rename_repeats()
        #: Whether repeated names are usual in this source, so that all such columns can be candidates.
        self.expects_namesakes = False
        self.positions = {name: position for position, name in enumerate(self.names)}
        #: Names as people may type them, for a file whose names have no fixed letter case.
        self.typed_names: dict[str, Name] = {}
        first = self.names[0]
        self.saved_index = first if isinstance(first, str) and _SAVED_INDEX.fullmatch(first) else None
        self.auxiliary = set(auxiliary)
        if self.saved_index is not None:
            self.auxiliary.add(first)
        self.warnings: list[str] = []
        self.notes: dict[str, Any] = {}
        #: Genotypes, whose gaps say nothing about the row, and so get no column that marks them.
        self.calls = np.full(len(names), False)
        #: Arrays that could not be read as columns.
        self.unread: list[str] = []
        #: The chromosome, position and allele of those columns that have them, by name.
        self.loci = pd.DataFrame()
        #: Why a column has gaps that the user may not expect, as a sentence.
        self.gap_causes: dict[Name, str] = {}
        #: Columns that distcde has coded itself, to which the user's codes for missing values do not apply.
        self.derived: set[Name] = set()
        #: The rows that have a partner in every joined table, if not all do.
        self.matched: Ints | None = None
        #: Each row's position in the input, if some were taken out.
        self.origin: Ints | None = None

    def _rename_repeats(self) -> dict[Name, list[Name]]:
        """Later copies are called name-1, name-2 and so on, as in anndata."""
        # Compared as text, since results label 1 and "1" alike.
        taken = set(map(str, self.names))
        firsts = dict[str, Name]()
        namesakes = dict[Name, list[Name]]()
        for position, name in enumerate(self.names if len(taken) < len(self.names) else ()):
            if str(name) not in firsts:
                firsts[str(name)] = name
                continue
            copies = namesakes.setdefault(firsts[str(name)], [firsts[str(name)]])
            copies.append(next(own for at in count(len(copies)) if (own := f"{name}-{at}") not in taken))
            taken.add(str(copies[-1]))
            self.names[position] = self.parts[self._part[position]].names[self._offset[position]] = copies[-1]
        return namesakes

    def select(self, positions: Ints) -> Self:
        """The same table with only these columns, in this order."""
        table = copy(self)
        table.names = [self.names[position] for position in positions.tolist()]
        table.positions = {name: position for position, name in enumerate(table.names)}
        table._part = self._part[positions]
        table._offset = self._offset[positions]
        table.calls, table.auxiliary = self.calls[positions], self.auxiliary & table.positions.keys()
        table.gap_causes = {name: why for name, why in self.gap_causes.items() if name in table.positions}
        return table

    def beside(self, other: "Table") -> Self:
        """With the columns of a table that has the same rows, and other names."""
        table = copy(self)
        table.parts = self.parts + other.parts
        table.names = self.names + other.names
        table.positions = {name: position for position, name in enumerate(table.names)}
        table._part = np.r_[self._part, len(self.parts) + other._part]
        table._offset = np.r_[self._offset, other._offset]
        table.calls = np.r_[self.calls, other.calls]
        table.auxiliary = self.auxiliary | other.auxiliary
        table.gap_causes = self.gap_causes | other.gap_causes
        table.typed_names = self.typed_names | other.typed_names
        table.namesakes = self.namesakes | other.namesakes
        table.unread = self.unread + other.unread
        if other.namesakes:
            table.expects_namesakes = other.expects_namesakes and (
                self.expects_namesakes or not self.namesakes
            )
        if len(other.loci):
            new = other.loci[other.loci.index.isin(other.names)]
            table.loci = (
                pd.concat([self.loci.drop(new.index, errors="ignore"), new]) if len(self.loci) else new
            )
        return table

    def replaced(self, part: Part) -> Self:
        """With the part's columns in place of those that have their names."""
        table = copy(self)
        positions = [self.positions[name] for name in part.names]
        table.parts = [*self.parts, part]
        table._part = self._part.copy()
        table._offset = self._offset.copy()
        table._part[positions] = len(self.parts)
        table._offset[positions] = np.arange(len(positions))
        return table

    @property
    def n(self) -> int:
        return len(self.index)

    @property
    def input_positions(self) -> Ints:
        return np.arange(self.n) if self.origin is None else self.origin

    @property
    def height(self) -> int:
        """The most rows that reading a whole column takes."""
        return max(self.n, *(part.stored_rows for part in self.parts))

    @property
    def in_memory(self) -> bool:
        return all(part.in_memory for part in self.parts)

    @property
    def chunk(self) -> int:
        return max(self.parts, key=lambda part: len(part.names)).chunk

    def batches(self, positions: Ints, width: int) -> list[slice]:
        """Cut `positions` into runs of at most `width`, between stored chunks where that is possible."""
        chunks = np.array([part.chunk for part in self.parts])[self._part[positions]]
        within = self._offset[positions] // chunks
        edges = np.flatnonzero((np.diff(within) != 0) | (np.diff(self._part[positions]) != 0)) + 1
        cuts = [0]
        while cuts[-1] + width < len(positions):
            limit = cuts[-1] + width
            last = np.searchsorted(edges, limit, side="right") - 1
            cuts.append(int(edges[last]) if last >= 0 and edges[last] > cuts[-1] else limit)
        ends = [*cuts[1:], len(positions)]
        return [slice(start, end) for start, end in zip(cuts, ends, strict=True) if end > start]

    def reader(self, positions: Ints) -> Any:
        """A `Reader` of these columns; for a Dask collection, a Delayed that yields one."""
        return self._joined(positions, [part.reader(columns) for part, columns in self.by_part(positions)])

    def row_readers(self, positions: Ints) -> Callable[[slice], Any]:
        """From a run of rows to what `reader` gives, but for those rows alone."""
        makers = [part.row_readers(columns) for part, columns in self.by_part(positions)]
        return lambda rows: self._joined(positions, [make(rows) for make in makers])

    def row_edges(self) -> Ints | None:
        return max(self.parts, key=lambda part: len(part.names)).row_edges()

    def slices_rows(self, positions: Ints) -> Bools:
        return np.array([part.slices_rows for part in self.parts])[self._part[positions]]

    def _joined(self, positions: Ints, readers: Sequence[Any]) -> Any:
        owners = self._part[positions]
        places = [np.flatnonzero(owners == part) for part in np.unique(owners)]
        return readers[0] if len(readers) == 1 else build(Joined, places, *readers)

    def by_part(self, positions: Ints) -> list[tuple[Part, Ints]]:
        """The parts that hold these columns, each with their positions in it."""
        owners = self._part[positions]
        return [(self.parts[part], self._offset[positions[owners == part]]) for part in np.unique(owners)]

    def text(self, positions: Ints) -> dict[Name, Any]:
        """Those of these columns that are stored as text, as Arrow arrays."""
        return {
            part.names[column]: text
            for part, columns in self.by_part(positions)
            for column, text in zip(columns.tolist(), part.text(columns), strict=True)
            if text is not None
        }

    def read(self, positions: Sequence[int]) -> Raw:
        """Bring a few columns to this process."""
        return _read_here(self.reader(np.asarray(positions, dtype=np.int64)))


def _read_here(reader: Any) -> Raw:
    return (reader.compute() if isinstance(reader, Delayed) else reader).read()


def as_typed(name: Name) -> str:
    return usual_spelling(str(name)).casefold()


def file_spans(edges: Ints, rows: slice) -> list[tuple[int, slice]]:
    """The files that hold some of `rows`, each with its own share of them. `edges` are where files start."""
    starts, stops = (np.clip(at - edges[:-1], 0, np.diff(edges)) for at in (rows.start, rows.stop))
    return [(file, slice(starts[file], stops[file])) for file in np.flatnonzero(stops > starts).tolist()]


def as_slice(positions: Ints) -> Ints | slice:
    """A slice where the positions are consecutive, since that indexes without a copy."""
    consecutive = len(positions) and (np.diff(positions) == 1).all()
    return slice(int(positions[0]), int(positions[-1]) + 1) if consecutive else positions


def build(make: Callable[..., Any], *arguments: Any) -> Any:
    """`make(*arguments)`, put off if one of them is still to be computed."""
    if any(isinstance(argument, Delayed) for argument in arguments):
        return delayed(make)(*arguments)
    return make(*arguments)


def refuse_duplicates(names: Sequence[Name]) -> None:
    texts = [str(name) for name in names]
    if len(set(texts)) < len(texts):
        repeated = [repr(name) for name, copies in Counter(texts).items() if copies > 1]
        more = f" and {len(repeated) - 5:,} more" if len(repeated) > 5 else ""
        raise InputError(
            f"Duplicate column names: {', '.join(repeated[:5])}{more}. Give every column a name of its own."
        )


def _as_name(label: Any) -> Name:
    if isinstance(label, int | np.integer) and not isinstance(label, bool):
        return int(label)
    if isinstance(label, tuple):
        return "_".join(str(level) for level in label if level != "")
    return label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(label)
