"""CSV, TSV and their kin, as people save them."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

from distcde.data.files.location import Location
from distcde.data.files.spill import row_table
from distcde.data.files.text_cells import Cells, decimal_mark
from distcde.data.files.text_layout import Layout, Row
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Table
from distcde.errors import InputError

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# On a tie the comma loses, since it also turns up inside numbers and sentences.
_DELIMITERS = "\t;|,"
_SNIFFED_LINES = 100
_MIN_SNIFFED_LINES = 12
_SNIFFED_CHARACTERS = 2**20


def text_table(
    file: Location, start: bytes, options: DataFile, wanted: Sequence[Any], scratch: str | None
) -> Table:
    """`start` is the first bytes of the decompressed file."""
    declared = options.encoding or _evident_encoding(start)
    if declared is None and len(re.findall(rb"[\x01-\x08]|\0+", start)) > len(start) // 100:
        raise InputError(
            f"{file} is not in a format that distcde reads. Save it as CSV, Parquet, Feather, Excel, Stata, "
            "SAS, SPSS, R data, Zarr, netCDF or .npy."
        )
    for encoding in [declared] if declared else ["utf-8", "cp1252", "latin-1"]:
        try:
            with file.stream() as content:
                lines = io.TextIOWrapper(content, encoding, newline="")
                cells = _cells(lines, encoding, options, wanted, file.fs.size(file.path))
                table = row_table(cells, scratch)
        except UnicodeError:
            continue
        if not declared and encoding != "utf-8":
            table.warnings.append(
                f"{file.name} is not UTF-8, so it was read as {encoding}. If names or labels look wrong, "
                "set `encoding`."
            )
        return table
    raise InputError(f"{file} is not valid {declared} text. Set `encoding`, or save it again as UTF-8.")


def _evident_encoding(start: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high, low in (
        ("utf-16-le", start[1::2], start[::2]),
        ("utf-16-be", start[::2], start[1::2]),
    ):
        if 2 * high.count(0) > len(high) and 0 not in low:
            return encoding
    return None


def _cells(lines: Iterator[str], encoding: str, options: DataFile, wanted: Sequence[Any], size: int) -> Cells:
    head, characters = [], 0
    for line in lines:
        head.append(line)
        characters += len(line)
        if len(head) >= (_MIN_SNIFFED_LINES if characters > _SNIFFED_CHARACTERS else _SNIFFED_LINES):
            break
    delimiter = options.delimiter
    if head:
        head[0] = head[0].lstrip("\ufeff")
        if hint := re.fullmatch(r'"?sep=(.)"?[\r\n]*', head[0]):  # Excel's way to name the delimiter
            delimiter, head[0] = delimiter or hint[1], "\n"
    delimiter = delimiter or _sniff(head, wanted)
    layout = Layout(
        _rows(chain(head, lines), delimiter), wanted, options.header_row, row_names=delimiter != ","
    )
    decimal = options.decimal or decimal_mark(layout.sample, delimiter)
    notes = {"format": "text", "encoding": encoding, "delimiter": delimiter, "decimal": decimal}
    longest = max(map(len, head)) * (4 if encoding.startswith(("utf-16", "utf-32")) else 1)
    return Cells(layout, decimal, notes, size // (2 * longest), options)


def _split(lines: Iterable[str], delimiter: str, *, strict: bool = False) -> Any:
    if delimiter == " ":
        lines = (line.rstrip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _sniff(head: list[str], wanted: Sequence[Any]) -> str:
    """The delimiter that gives the most lines one number of cells, and so a header that fits its rows."""
    names = {item for item in wanted if isinstance(item, str)}
    scores: dict[str, tuple[bool, int]] = {}
    for delimiter in _DELIMITERS + " ":
        rows: list[list[str]] = []
        with suppress(csv.Error):  # a quote may open a cell only under this delimiter
            rows.extend(cells for cells in _split(head, delimiter) if cells)
        width, count = next(iter(Counter(map(len, rows)).most_common(1)), (1, 0))
        if width > 1 and (delimiter != " " or (not scores and count >= len(rows) - 1)):
            named = any(not names.isdisjoint(map(str.strip, cells)) for cells in rows if len(cells) > 1)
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
