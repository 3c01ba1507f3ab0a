"""The rows of a text file, a block at a time: by Arrow where they are regular, and else one by one."""

import re
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from distcde.data import spelling
from distcde.data.files.spill import CELLS_PER_BATCH
from distcde.data.files.text_layout import Layout
from distcde.data.parse import to_label
from distcde.kernels.kinds import Bools, Floats

# Blocks that threads convert while the next is read.
_BLOCKS_AHEAD = 2
# With that, this bounds the text that is in memory at once.
_CHARACTERS_PER_BLOCK = 2**22
# Arrow spends as long on starting a column as on a hundred of its cells, so wide files get long blocks.
_LEAST_CHARACTERS_PER_COLUMN = 2**11


class IrregularError(Exception):
    """The rows are not all data, or not all of the types that the first ones have."""


class CodesError(Exception):
    """Some whole numbers may be codes, such as 007."""


@dataclass(frozen=True)
class TextBlock:
    """`numbers[column, row]` of the converted columns, and `text` of the others, one after another."""

    numbers: Floats
    text: pa.Array

    @property
    def n(self) -> int:
        return self.numbers.shape[1]

    def column(self, place: int) -> pa.Array:
        return self.text.slice(place * self.n, self.n)

    def words(self, row: int) -> list[str]:
        return self.text.take(np.arange(row, len(self.text), self.n)).to_pylist()

    def row(self, row: int, converted: Bools) -> list[str]:
        numbers = ("" if np.isnan(each) else str(to_label(each)) for each in self.numbers[:, row])
        words = iter(self.words(row))
        return [next(numbers if each else words) for each in converted]

    def only(self, rows: Bools) -> "TextBlock":
        if rows.all():
            return self
        return TextBlock(self.numbers[:, rows], self.text.filter(np.tile(rows, len(self.text) // self.n)))


def listed_blocks(layout: Layout, warnings: list[str]) -> Iterator[TextBlock]:
    """The rows that the layout finds among titles, notes and blanks, with every column as text."""
    rows = iter(layout)
    width = len(layout.names)
    while batch := list(islice(rows, max(1, CELLS_PER_BATCH // width))):
        text = pc.utf8_trim(pa.array(list(chain.from_iterable(batch)), pa.string()), spelling.PADDING)
        yield TextBlock(
            np.empty((0, len(batch))), text.take(np.arange(len(text)).reshape(-1, width).T.ravel())
        )
    warnings += [each for each in layout.warnings if each not in warnings]


def plain_columns(layout: Layout, decimal: str) -> tuple[Bools, Bools]:
    """Which columns start with numbers as a program writes them; and which of those, with whole ones."""
    width = len(layout.names)
    mark = "," if decimal == "," else "."
    sample = [cells[:width] for cells in layout.sample if len(cells) >= width][: max(8, 2**13 // width)]
    text = pa.array(list(chain.from_iterable(sample)), pa.string())
    blank = pc.is_in(text, spelling.marker_array()).to_numpy(zero_copy_only=False).reshape(-1, width)
    whole, plain = (
        (spelling.matches(text, pattern).reshape(-1, width) | blank).all(axis=0)
        for pattern in (r"^-?\d+([eE][-+]?\d+)?$", rf"^-?\d+([{mark}]\d+)?([eE][-+]?\d+)?$")
    )
    return (whole if decimal == spelling.EITHER else plain), whole


def _has_leading_zero(content: bytes, delimiter: str) -> bool:
    """Whether any cell starts with a zero and another digit."""
    codes = np.frombuffer(content, np.uint8)
    step = 2**17
    for start in range(0, len(codes), step):
        some = codes[start : start + step + 2]
        opens = (some[:-2] <= ord('"')) | (some[:-2] == ord(delimiter))
        if (opens & (some[1:-1] == ord("0")) & (some[2:] - ord("0") < 10)).any():
            return True
    return re.match(rb"0\d", content) is not None


def _flat(columns: list[pa.ChunkedArray], kind: pa.DataType) -> pa.Array:
    chunks = [chunk for each in columns for chunk in (each if each.type == kind else each.cast(kind)).chunks]
    return pa.concat_arrays(chunks) if chunks else pa.array([], kind)


@dataclass(frozen=True)
class ArrowReader:
    """Reads the `converted` columns as numbers, of which the `whole` ones are watched for codes."""

    layout: Layout
    delimiter: str
    decimal: str
    converted: Bools
    whole: Bools

    def blocks(self, text: IO[str]) -> Iterator[TextBlock]:
        """`text` stands at the first row of data."""
        width = len(self.layout.names)
        # Where the decimal mark is in doubt, a number that has one must fail.
        number = pa.int64() if self.decimal == spelling.EITHER else pa.float64()
        kinds = [number if each else pa.string() for each in self.converted]
        kinds += [pa.string()] * (len(self.layout.sample[0]) - width)  # after a delimiter that ends each line
        names = list(map(str, range(len(kinds))))
        conversion = csv.ConvertOptions(
            column_types=dict(zip(names, kinds, strict=True)),
            null_values=sorted(spelling.MARKERS),
            decimal_point="," if self.decimal == "," else ".",
            check_utf8=False,
        )
        size = max(_CHARACTERS_PER_BLOCK, _LEAST_CHARACTERS_PER_COLUMN * width)
        read = partial(
            csv.read_csv,
            read_options=csv.ReadOptions(column_names=names, block_size=size // 2),
            parse_options=csv.ParseOptions(delimiter=self.delimiter),
            convert_options=conversion,
        )
        # Arrow frees the GIL, so the next blocks are converted while the caller works on this one.
        with ThreadPoolExecutor(_BLOCKS_AHEAD) as pool:
            ahead: deque[Future[TextBlock]] = deque()
            while content := (text.read(size) + text.readline()).encode():
                if not content.isspace():
                    ahead.append(pool.submit(self._block, content, read))
                if len(ahead) > _BLOCKS_AHEAD:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()

    def _block(self, content: bytes, read: Callable[[Any], pa.Table]) -> TextBlock:
        if self.whole.any() and _has_leading_zero(content, self.delimiter):
            raise CodesError
        try:
            table = read(pa.BufferReader(content))
        except pa.ArrowInvalid as error:
            raise IrregularError from error
        return self._checked(table.columns, table.num_rows)

    def _checked(self, columns: list[Any], n: int) -> TextBlock:
        width = len(self.converted)
        converted = np.flatnonzero(self.converted)
        try:
            numbers = _flat([columns[at] for at in converted], pa.float64())
        except pa.ArrowInvalid as error:
            raise CodesError from error
        words = np.flatnonzero(~self.converted)
        block = TextBlock(
            numbers.to_numpy(zero_copy_only=False).reshape(-1, n),
            pc.utf8_trim(_flat([columns[at] for at in words], pa.string()), spelling.PADDING),
        )
        if self.whole.any():
            ends = np.fmax(np.fmax.reduce(block.numbers, axis=1), -np.fmin.reduce(block.numbers, axis=1))
            if (ends[self.whole[converted]] >= 10.0**spelling.MOST_DIGITS).any():
                raise CodesError
        overflows = any(pc.any(pc.not_equal(column, "")).as_py() for column in columns[width:])
        if overflows or self._has_asides(block, [self.layout.names[at] for at in words]):
            raise IrregularError
        return block

    def _has_asides(self, block: TextBlock, names: list[str]) -> bool:
        """Whether a row may be blank, a note or the header again, or a quote may be out of place."""
        empty = (pc.binary_length(block.text).to_numpy() == 0).reshape(-1, block.n)
        suspects = np.isnan(block.numbers[:1]).all(axis=0) & empty[:1].all(axis=0)
        if (np.isnan(block.numbers[:, suspects]).all(axis=0) & empty[:, suspects].all(axis=0)).any():
            return True
        if not names:
            return False
        characters = np.frombuffer(block.text.buffers()[2] or b"", np.uint8)
        return bool(
            ((characters == ord("\n")) | (characters == ord("\r"))).any()
            or ((characters == ord('"')).any() and pc.any(pc.starts_with(block.text, '"')).as_py())
            or self.layout.is_aside(block.row(block.n - 1, self.converted), after_blank=True)
            or pc.any(pc.equal(block.column(len(names) - 1), names[-1])).as_py()
        )
