"""CSV, TSV and their kin, as people save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import IO, Any

from distcde.data.files.location import Location
from distcde.data.files.spill import row_table
from distcde.data.files.text_blocks import (
    ArrowReader,
    CodesError,
    IrregularError,
    TextBlock,
    listed_blocks,
    plain_columns,
)
from distcde.data.files.text_cells import Blocks, Cells, decimal_mark
from distcde.data.files.text_layout import Layout, Row
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Table
from distcde.errors import InputError
from distcde.kernels.kinds import Bools

# For a file with no byte-order mark. A statistical detector would take some valid UTF-8 for another.
_ENCODINGS = ["utf-8", "cp1252", "latin-1"]
# The encoding is judged from many rows, since accents may be rare.
_SNIFFED_BYTES = 2**20
# A binary file shows itself at once.
_SNIFFED_FOR_BINARY = 1024
# On a tie the comma loses, since it also turns up inside numbers and sentences.
_DELIMITERS = "\t;|,"
_SNIFFED_LINES = 100
_MIN_SNIFFED_LINES = 12
_SNIFFED_CHARACTERS = 2**20


@dataclass(frozen=True)
class _TextFile:
    file: Location
    encoding: str
    options: DataFile
    wanted: Sequence[Any]

    @contextmanager
    def lines(self) -> Iterator[IO[str]]:
        with self.file.stream() as content, io.TextIOWrapper(content, self.encoding, newline="") as lines:
            try:
                yield lines
            except UnicodeError as error:
                raise InputError(
                    f"{self.file} is not valid {self.encoding} text ({error}). Set "
                    '`encoding`, such as "cp1252", or save it again as UTF-8.'
                ) from error

    def layout(self, lines: Iterator[str]) -> tuple[Layout, str, int]:
        """Also the delimiter, and the length of the longest among the first lines."""
        head = []
        characters = 0
        for line in lines:
            head.append(line)
            characters += len(line)
            if len(head) >= (_MIN_SNIFFED_LINES if characters > _SNIFFED_CHARACTERS else _SNIFFED_LINES):
                break
        start = "".join(head)[:_SNIFFED_FOR_BINARY]
        if len(re.findall(r"[\x01-\x08]|\0+", start)) > len(start) // 100:
            raise InputError(
                f"{self.file} is not in a format that distcde reads. If it is text, set `encoding`, such as "
                '"utf-16-le". Otherwise save it as CSV, Parquet, Feather, Excel, Stata, SAS, SPSS, R data, '
                "Zarr, netCDF or .npy."
            )
        delimiter = self.options.delimiter
        if head:
            head[0] = head[0].lstrip("\ufeff")
            if hint := re.fullmatch(r'"?sep=(.)"?[\r\n]*', head[0]):  # Excel's way to name the delimiter
                delimiter = delimiter or hint[1]
                head[0] = "\n"
        delimiter = delimiter or _sniff(head, self.wanted)
        rows = _rows(chain(head, lines), delimiter)
        layout = Layout(rows, self.wanted, self.options.header_row, row_names=delimiter != ",")
        return layout, delimiter, max(map(len, head))

    def listed(self, warnings: list[str], _converted: Bools) -> Iterator[TextBlock]:
        with self.lines() as lines:
            yield from listed_blocks(self.layout(lines)[0], warnings)

    def by_arrow(self, reader: ArrowReader, converted: Bools) -> Iterator[TextBlock]:
        with self.lines() as lines:
            for _ in range(reader.layout.first_row - 1):
                lines.readline()
            yield from replace(reader, converted=converted, whole=reader.whole & converted).blocks(lines)


def _encoding(file: Location) -> str:
    from bs4 import UnicodeDammit  # slow to import, and only text files need it

    with file.stream() as content:
        start = content.read(_SNIFFED_BYTES)
        while start[-1:] >= b"\x80" and (more := content.read(4)):  # not in the middle of a character
            start += more
    return UnicodeDammit(start, user_encodings=_ENCODINGS).original_encoding or "utf-8"


def text_table(file: Location, options: DataFile, wanted: Sequence[Any], scratch: str | None) -> Table:
    source = _TextFile(file, options.encoding or _encoding(file), options, wanted)
    with source.lines() as lines:
        layout, delimiter, longest = source.layout(lines)
    decimal = options.decimal or decimal_mark(layout.sample, delimiter)
    encoding = codecs.lookup(source.encoding).name
    notes = {"format": "text", "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    expected_rows = file.fs.size(file.path) // (2 * longest * len("ab".encode(encoding)))
    if not options.encoding and not encoding.startswith("utf"):
        layout.warnings.append(
            f"{file.name} is not UTF-8, so it was read as {encoding}. If names or labels look wrong, set "
            "`encoding`."
        )

    def table(blocks: Blocks, converted: Bools | None) -> Table:
        return row_table(Cells(layout, blocks, converted, decimal, notes, expected_rows, options), scratch)

    if layout.sample and len(layout.sample[0]) >= len(layout.names) and delimiter.isascii():
        converted, whole = plain_columns(layout, decimal)
        by_arrow = partial(source.by_arrow, ArrowReader(layout, delimiter, decimal, converted, whole))
        with suppress(IrregularError):
            with suppress(CodesError):
                return table(by_arrow, converted)
            return table(by_arrow, converted & ~whole)
    return table(partial(source.listed, layout.warnings), None)


def _split(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = (line.rstrip().replace("\t", " ") + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _sniff(head: list[str], wanted: Sequence[Any]) -> str:
    """The delimiter that gives the most lines one number of cells, and so a header that fits its rows."""
    names = {item for item in wanted if isinstance(item, str)}
    scores: dict[str, tuple[int, int]] = {}
    for delimiter in (each for each in _DELIMITERS + " " if any(each in line for line in head)):
        rows: list[list[str]] = []
        with suppress(csv.Error):  # a quote may open a cell only under this delimiter
            rows.extend(cells for cells in _split(head, delimiter) if cells)
        width, count = next(iter(Counter(map(len, rows)).most_common(1)), (1, 0))
        named = max(
            (len(names.intersection(map(str.strip, cells))) for cells in rows if names and cells[1:]),
            default=0,
        )
        # Spaces part the cells only if nothing else does, or if they are mixed with tabs, as PLINK allows.
        last_resort = not scores or (list(scores) == ["\t"] and named > scores["\t"][0])
        if width > 1 and (delimiter != " " or (last_resort and count >= len(rows) - 1)):
            scores[delimiter] = (named, count)
    if not any(named for named, _ in scores.values()) and any(
        line.strip().strip('"') in names for line in head
    ):
        return "\t"  # one column, whose cells may hold commas
    return max(scores, key=lambda delimiter: scores[delimiter], default=",")


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    pending: list[str] = []

    def noted() -> Iterator[str]:
        for line in lines:
            pending.append(line)
            yield line

    number = 1
    try:
        for cells in _split(noted(), delimiter):
            if len(pending) > 1:  # a stray quote would swallow rows without a word
                list(_split(pending, delimiter, strict=True))
            yield number, cells
            number += len(pending)
            pending.clear()
    except csv.Error as error:
        raise InputError(
            f"Row {number:,} of the file opens a quote that is not properly closed ({error}); it starts with "
            f"{pending[0][:50].strip()!r}. Close the quote, or double it if it is part of the text."
        ) from error
