"""Rows of text cells, from a text file or a sheet, parsed column by column."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcde.data import spelling
from distcde.data.dates import DateStyle
from distcde.data.files.spill import CELLS_PER_BATCH
from distcde.data.files.text_layout import Layout, excerpt
from distcde.data.files.totals import LABEL, Totals, batch_of
from distcde.data.parse import Parsed, parse_words
from distcde.data.raw import PLAIN, Form
from distcde.data.sources.data_file import DataFile
from distcde.kernels.kinds import Bools, Floats

_MARKERS = pa.array(sorted(spelling.MARKERS))
_SAMPLED_CELLS, _SAMPLED_ROWS, _SUMMED_COLUMNS = 50_000, 60, 8


def _blanked(text: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(text, _MARKERS), None, text)


class Cells:
    """A `RowFile`. `decimal` is as in `parse_words`."""

    def __init__(
        self, layout: Layout, decimal: str, notes: dict[str, Any], expected_rows: int, options: DataFile
    ) -> None:
        self.style = DateStyle(options.date_order, options.first_year)
        self.layout, self.decimal, self.expected_rows = layout, decimal, expected_rows
        self.names, self.warnings = layout.names, layout.warnings
        self.notes = {"file": {**notes, "header_row": layout.header_row}}

    def batches(self, groups: Sequence[slice]) -> Iterator[tuple[int, list[Any]]]:
        rows, width = iter(self.layout), len(self.names)
        checked, height = self._numeric_columns(), max(1, CELLS_PER_BATCH // width)
        totals, skipped = Totals(len(checked)), list[str]()
        while batch := list(islice(rows, height)):
            text = pc.utf8_trim(pa.array(list(chain.from_iterable(batch)), pa.string()), spelling.PADDING)
            by_column = np.arange(len(text)).reshape(-1, width).T
            if checked:
                numbers = np.column_stack([self._numbers(text.take(by_column[each])) for each in checked])
                summed = self._totals(totals, batch, numbers, whole_file=len(batch) < height and not skipped)
                skipped += [excerpt(batch[row]) for row in np.flatnonzero(summed)]
                by_column = by_column[:, ~summed]
            yield by_column.shape[1], [text.take(by_column[group].ravel()) for group in groups]
        if skipped:
            self.warnings.append(
                f"Skipped {len(skipped):,} of the file's rows as totals, since they equal the sum of the "
                f"rows beside them: {'; '.join(skipped[:3])}."
            )

    def _numbers(self, text: pa.Array) -> Floats:
        if self.decimal != ",":
            with suppress(pa.ArrowInvalid):
                return pc.cast(_blanked(text), pa.float64()).to_numpy(False)
        return spelling.to_numbers(spelling.bare(text), "," if self.decimal == "," else ".")

    def _numeric_columns(self) -> list[int]:
        """A few, from all across the table."""
        sample = [cells for cells in self.layout.sample if len(cells) >= len(self.names)]
        tried = np.unique(np.linspace(0, len(self.names) - 1, 8 * _SUMMED_COLUMNS).astype(int)).tolist()
        texts = {at: pa.array([cells[at].strip() for cells in sample], pa.string()) for at in tried}
        found = [at for at, text in texts.items() if 2 * np.isfinite(self._numbers(text)).sum() > len(sample)]
        return found[:: max(1, -(-len(found) // _SUMMED_COLUMNS))]

    def _totals(self, totals: Totals, rows: list[list[str]], numbers: Floats, whole_file: bool) -> Bools:
        def labelled(row: int) -> bool:
            return any(LABEL.search(cell) and usual[cell] <= len(rows) / 3 for cell in rows[row])

        usual = Counter(cell for cells in rows[:_SAMPLED_ROWS] for cell in cells if not cell[:1].isdigit())
        usual = Counter(
            {cell: count * len(rows) // min(len(rows), _SAMPLED_ROWS) for cell, count in usual.items()}
        )
        found = totals.among(batch_of(numbers), labelled)
        if whole_file:  # a total may also stand above its rows
            rest = np.flatnonzero(~found)[::-1]
            found[rest] = Totals(numbers.shape[1]).among(
                batch_of(numbers[rest]), lambda at: labelled(rest[at])
            )
        return found

    def texts(self, group: slice, pieces: list[Any]) -> list[pa.Array]:
        width = group.stop - group.start
        heights = np.array([len(piece) // width for piece in pieces])
        text = pa.concat_arrays([piece.cast(pa.large_string()) for piece in pieces])
        if width > 1 and len(pieces) > 1:  # each piece is column after column; so must the whole be
            starts = width * (np.cumsum(heights) - heights)
            places = [
                start + np.arange(width * h).reshape(width, h)
                for start, h in zip(starts, heights, strict=True)
            ]
            text = text.take(np.hstack(places).ravel())
        n = int(heights.sum())
        return [text.slice(column * n, n) for column in range(width)]

    def parse(self, group: slice, pieces: list[Any]) -> list[Parsed]:
        blanked = [_blanked(piece) for piece in pieces]
        return [_parse_column(text, self.decimal, self.style) for text in self.texts(group, blanked)]


def _parse_column(text: pa.Array, decimal: str, style: DateStyle) -> Parsed:
    numbers = _plain_numbers(text, decimal)
    if numbers is not None:
        with np.errstate(over="ignore"):
            narrow = numbers.astype(np.float32)
        return (narrow if np.array_equal(narrow, numbers, equal_nan=True) else numbers), PLAIN
    coded = text.dictionary_encode()
    codes, words = coded.indices.fill_null(-1).to_numpy(), coded.dictionary.to_pylist()
    if all(word.lower() in ("true", "false") for word in words):
        truth = np.array([*(word.lower() == "true" for word in words), np.nan], dtype=np.float32)
        return truth[codes], Form((False, True), sequenced=True)
    return parse_words(codes, words, typed_text=False, decimal=decimal, style=style)


def _plain_numbers(text: pa.Array, decimal: str) -> Any:
    """The usual case, quickly: numbers as a program writes them. None leaves the column to `parse_words`."""
    if decimal == "," and not pc.any(pc.match_substring(text, ".")).as_py():
        text, decimal = pc.replace_substring(text, ",", "."), "."
    try:
        numbers = pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    if decimal in (",", spelling.EITHER) and not spelling.evidence(text.slice(0, 1000))["."]:
        return None if pc.any(pc.match_substring(text, ".")).as_py() or spelling.are_codes(text) else numbers
    whole = np.array_equal(numbers, np.floor(numbers), equal_nan=True)
    return None if whole and spelling.are_codes(pc.unique(text)) else numbers


def decimal_mark(sample: list[list[str]], delimiter: str | None = None) -> str:
    """The mark that the first rows show the file to use, where they show one."""
    cells = [cell.strip() for cell in islice(chain.from_iterable(sample), _SAMPLED_CELLS)]
    found = spelling.evidence(spelling.bare(pa.array(cells, pa.string())))
    if found[","] and not found["."]:
        return ","
    if (found["."] and not found[","]) or (delimiter == "," and found["."] >= found[","]):
        return "."
    return spelling.EITHER
