"""Find the table among rows of text: its header, and the titles, blanks and footnotes around it."""

import re
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any

from distcde.data.spelling import MARKERS
from distcde.errors import InputError

#: A row's number in its file, counting from 1, and its cells.
Row = tuple[int, list[str]]

_SAMPLE_ROWS = 100
_MIN_SAMPLE_ROWS = 12
_SAMPLE_CELLS = 2**19
_NUMBER = re.compile(r"[-+(]?[$€£]?[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[%)]?")
# A sentence, or the mark of a footnote; and not a label such as "New York" in a row that has only gaps.
_NOTE = re.compile(r"[*#†]|.*(: |\S+ \S+ \S+ \S)")


def _filled(cells: list[str]) -> int:
    return sum(map(bool, map(str.strip, cells)))


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell.strip()) is not None


def _tidy(name: str) -> str:
    return " ".join(name.replace("\ufeff", "").replace("\u200b", "").strip().splitlines())


class Layout:
    """`names` are the header's, and `sample` starts at `first_row`. Iterating gives each row of data."""

    def __init__(
        self, rows: Iterator[Row], wanted: Sequence[Any], header_row: int | None, *, row_names: bool = False
    ) -> None:
        """With `row_names`, rows may have one more cell than the header, as R's write.table saves them."""
        self.warnings: list[str] = []
        head = _head(rows, header_row or 1)
        filled = [row for row in head if _filled(row[1])]
        if not filled or (header_row and filled[0][0] != header_row):
            raise InputError(
                f"Row {header_row}, the `header_row`, is empty." if header_row else "The file is empty."
            )
        self.header_row, header = filled[0] if header_row else _find_header(filled, wanted)
        titles = [cells for number, cells in filled if number < self.header_row]
        if titles:
            self.warnings.append(
                f"Took row {self.header_row} for the column names and skipped {len(titles)} above it, "
                f"starting with {excerpt(titles[0])}. If that is wrong, set `header_row`."
            )
        self.sample = [cells for number, cells in filled if number > self.header_row]
        self.first_row = next((number for number, _ in filled if number > self.header_row), 0)
        self._rest = chain((row for row in head if row[0] > self.header_row), rows)
        self._header = header
        names = [_tidy(name) for name in header]
        if row_names and self.sample and all(len(c) == len(names) + 1 and c[-1].strip() for c in self.sample):
            names.insert(0, "")
        while not names[-1] and not any(_filled(cells[len(names) - 1 : len(names)]) for cells in self.sample):
            names.pop()
        self.names = [name or f"Unnamed: {place}" for place, name in enumerate(names)]

    def __iter__(self) -> Iterator[list[str]]:
        width = len(self.names)
        header = self._header
        first = self._header[0]
        asides: list[Row] = []  # footnotes if nothing follows them, and otherwise data
        skipped: list[Row] = []
        after_blank = False
        for row in self._rest:
            cells = row[1]
            if not cells or (width > 1 and not cells[0].strip() and not _filled(cells)):
                after_blank = True
            elif cells[0].lstrip("\ufeff") == first and cells[1:] == header[1:] and not _is_number(cells[-1]):
                skipped.append(row)
            elif width > 1 and self.is_aside(cells, after_blank):
                asides.append(row)
            else:
                for aside in asides:
                    if aside[1][0].startswith("#") and len(aside[1]) != width:
                        skipped.append(aside)
                    else:
                        yield self._fitted(aside)
                asides.clear()
                after_blank = False
                yield cells if len(cells) == width else self._fitted(row)
        if skipped := skipped + asides:
            shown = "; ".join(f"row {number:,}, {excerpt(cells)}" for number, cells in skipped[:3])
            self.warnings.append(
                f"Skipped {len(skipped):,} of the file's rows as notes or repeated headers: {shown}."
            )

    @cached_property
    def _starts_with_numbers(self) -> bool:
        return 2 * sum(_is_number(cells[0]) for cells in self.sample) > len(self.sample)

    @cached_property
    def _labels_read_like_notes(self) -> bool:
        return any(_NOTE.match(cells[0]) and _filled(cells) > 1 for cells in self.sample)

    def is_aside(self, cells: list[str], after_blank: bool) -> bool:
        """Whether the row cannot be an observation. What its label says is never enough to tell."""
        first = cells[0].strip()
        if not first or first[0].isdigit():
            return False
        if len(cells) < len(self.names):
            return not any(map(_is_number, cells)) or first.startswith("#")
        if _filled(cells[:2]) == 1 and _filled(cells) == 1 and not _is_number(first) and first not in MARKERS:
            unlike = bool(_NOTE.match(first)) and not self._labels_read_like_notes
            return after_blank or unlike or (self._starts_with_numbers and " " in first)
        return first[0] == "#" and len(cells) > len(self.names)

    def _fitted(self, row: Row) -> list[str]:
        (number, cells) = row
        width = len(self.names)
        if len(cells) >= width and not _filled(cells[width:]):
            return cells[:width]
        cause = (
            "a cell with an unquoted delimiter" if len(cells) > width else "a lost cell or a file cut short"
        )
        raise InputError(
            f"Row {number:,} of the file has {len(cells):,} cells, but the header in row {self.header_row} "
            f"has {width:,}; it starts with {excerpt(cells)}. Look for {cause}, or set `delimiter` or "
            "`header_row`."
        )


def _head(rows: Iterator[Row], first: int) -> list[Row]:
    head: list[Row] = []
    count = cells = 0
    for row in rows:
        if row[0] >= first:
            head.append(row)
            count = count + any(row[1])
            cells = cells + len(row[1])
        if count >= _SAMPLE_ROWS or (count >= _MIN_SAMPLE_ROWS and cells >= _SAMPLE_CELLS):
            break
    return head


def _find_header(rows: list[Row], wanted: Sequence[Any]) -> Row:
    counts = [_filled(cells) for _, cells in rows]
    usual = sorted(counts)[len(counts) * 3 // 4]
    broad = [(row, count) for row, count in zip(rows, counts, strict=True) if 2 * count >= usual]
    names = {item for item in wanted if isinstance(item, str) and not _is_number(item)}
    hits = [len(names.intersection(map(_tidy, row[1]))) if names else 0 for row, _ in broad]
    # A row of data may happen to hold such a name, as where "y" means yes.
    for at, ((_, cells), _) in enumerate(broad[1:], 1):
        hits[at] *= bool(hits[at]) and not (any(map(_is_number, cells)) or _recurs(cells, rows))
    if max(hits):  # of the rows that name the columns asked for, the fullest
        return max(zip(hits, broad, strict=True), key=lambda pair: (pair[0], pair[1][1] >= usual - 1))[1][0]
    wordy = None
    for row, count in broad:
        cells = row[1]
        has_numbers = any(map(_is_number, cells))
        if count + (not cells[0].strip()) >= usual:
            if has_numbers and wordy:
                return wordy
            if has_numbers and not _could_be_names(cells):
                raise InputError(
                    f"The file seems to have no column names: row {row[0]} starts with {excerpt(cells)}. "
                    f"Add a row of names or, if these are the names, set header_row={row[0]}."
                )
            return row
        wordy = wordy if has_numbers else row
    return rows[0]


def _recurs(cells: list[str], rows: list[Row]) -> bool:
    """Whether one of its cells stands in the same column of another row, as no name does."""
    return any(
        cell.strip() and cell == own
        for _, other in rows
        if other != cells and len(other) == len(cells) and _filled(other) >= _filled(cells)
        for cell, own in zip(cells, other, strict=True)
    )


def _could_be_names(cells: list[str]) -> bool:
    """Words; or numbers that ascend, as years, wavelengths and pandas' default labels do."""
    numeric = [cell.strip() for cell in cells if _is_number(cell)]
    if 2 * len(numeric) <= _filled(cells):
        return True
    try:
        values = [float(cell) for cell in numeric]
    except ValueError:
        return False
    worded = len(numeric) < _filled(cells) and len(numeric) > 2
    return values == sorted(set(values)) and (worded or all(cell.isdigit() for cell in numeric))


def excerpt(cells: list[str]) -> str:
    return repr(", ".join(cell for cell in cells[:8] if cell.strip())[:50])
