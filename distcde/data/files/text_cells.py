"""Blocks of cells, from a text file or a sheet, rid of their totals and parsed column by column."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcde.data import dates, spelling
from distcde.data.files.text_blocks import TextBlock
from distcde.data.files.text_layout import Layout, excerpt
from distcde.data.files.totals import MEAN_LABEL, SUMMARY_LABEL, TOTAL_LABEL, Batch, Totals
from distcde.data.parse import Parsed, parse_words
from distcde.data.raw import PLAIN, ColumnForm
from distcde.data.sources.data_file import DataFile
from distcde.kernels.kinds import Bools, Floats, Ints

# The decimal mark is judged from a sample of the cells, so that a wide file costs no more.
_SAMPLED_CELLS = 50_000
# Likewise, rows of totals are judged from a sample of the columns.
_SUMMED_COLUMNS = 8
# Rows of means stand among the last few of a file.
_LAST_ROWS = 6

#: Reads the file once, with these columns converted to numbers.
Blocks = Callable[[Bools], Iterator[TextBlock]]


def _blanked(text: pa.Array) -> pa.Array:
    return pc.if_else(pc.is_in(text, spelling.marker_array()), None, text)


class Cells:
    """A `RowFile`. `decimal` is as in `parse_words`."""

    def __init__(
        self,
        layout: Layout,
        blocks: Blocks,
        converted: Bools | None,
        decimal: str,
        notes: dict[str, Any],
        expected_rows: int,
        options: DataFile,
    ) -> None:
        converted = np.full(len(layout.names), False) if converted is None else converted
        self.style = dates.DateStyle(options.date_order, options.first_year)
        self.layout = layout
        self.decimal = decimal
        self.expected_rows = expected_rows
        self.names = layout.names
        self.warnings = layout.warnings
        self.notes = {"file": {**notes, "header_row": layout.header_row}}
        self.compact = bool(converted.any())
        self._blocks = blocks
        self._converted = converted
        # How many converted columns stand before each, and how many others.
        self._before = np.cumsum([[0, *converted], [0, *~converted]], axis=1)
        self._totals: list[int] = []

    def batches(self, groups: Sequence[slice]) -> Iterator[tuple[int, list[Any]]]:
        checked = self._numeric_columns()
        skipped = list[str]()
        start = 0
        totals = Totals(len(checked))
        blocks = self._blocks(self._converted)
        block = next(blocks, None)
        while block is not None:
            following = next(blocks, None)
            summed = self._summed(totals, block, checked, first=not start, last=following is None)
            skipped += [excerpt(block.row(row, self._converted)) for row in np.flatnonzero(summed)[:3]]
            self._totals += (start + np.flatnonzero(summed)).tolist()
            start = start + block.n
            kept = block.only(~summed)
            block = following
            yield kept.n, [self._piece(kept, group) for group in groups]
        if skipped:
            self.warnings.append(
                f"Skipped {len(self._totals):,} of the file's rows as totals, since they equal the sum or "
                f"the mean of the rows beside them: {'; '.join(skipped[:3])}."
            )

    def _piece(self, block: TextBlock, group: slice) -> tuple[Floats, Any]:
        numbers, texts = (slice(each[group.start], each[group.stop]) for each in self._before)
        if texts.start == texts.stop:
            return block.numbers[numbers], None
        # A slice would be pickled with all the text that it is cut from.
        return block.numbers[numbers], pa.concat_arrays(
            [block.text[texts.start * block.n : texts.stop * block.n]]
        )

    def _numbers(self, text: pa.Array) -> Floats:
        if self.decimal != ",":
            with suppress(pa.ArrowInvalid):
                return pc.cast(_blanked(text), pa.float64()).to_numpy(False)
        return spelling.to_numbers(spelling.bare(text), "," if self.decimal == "," else ".")

    def _numeric_columns(self) -> list[int]:
        """A few, from all across the table."""
        sample = [cells for cells in self.layout.sample if len(cells) >= len(self.names)]

        def is_numeric(at: int) -> bool:
            cells = [each[at].strip() for each in sample]
            if self._converted[at]:
                return 2 * sum(cell not in spelling.MARKERS for cell in cells) > len(cells)
            return bool(2 * np.isfinite(self._numbers(pa.array(cells, pa.string()))).sum() > len(cells))

        tried = np.unique(np.linspace(0, len(self.names) - 1, 8 * _SUMMED_COLUMNS).astype(int)).tolist()
        found = list(filter(is_numeric, tried))
        return found[:: max(1, -(-len(found) // _SUMMED_COLUMNS))]

    def _labelled(self, block: TextBlock, row: int, label: str, most: float) -> bool:
        """Whether the row has such a label, which at most so many rows of its column share."""
        return any(
            re.search(label, word) and pc.sum(pc.equal(block.column(place), word)).as_py() <= most
            for place, word in enumerate(block.words(row))
        )

    def _summed(self, totals: Totals, block: TextBlock, checked: list[int], first: bool, last: bool) -> Bools:
        found = np.full(block.n, False)
        if not checked:
            return found
        numbers = np.array(
            [
                block.numbers[self._before[0, at]]
                if self._converted[at]
                else self._numbers(block.column(self._before[1, at]))
                for at in checked
            ]
        )
        ending = range(block.n)[-_LAST_ROWS:] if last else range(0)
        means = {
            row: numbers[:, row].copy() for row in ending if self._labelled(block, row, SUMMARY_LABEL, 1)
        }
        numbers[:, list(means)] = np.nan
        found = totals.among(Batch(numbers), lambda row: self._labelled(block, row, TOTAL_LABEL, block.n / 3))
        for row, values in means.items():
            found[row] = self._labelled(block, row, MEAN_LABEL, 1) and totals.is_mean(Batch(numbers), values)
        if first and last:  # a total may also stand above its rows
            rest = np.flatnonzero(~found)[::-1]
            found[rest] = Totals(len(checked)).among(
                Batch(numbers[:, rest]), lambda at: self._labelled(block, rest[at], TOTAL_LABEL, block.n / 3)
            )
        for row in ending:
            if not found[row] and (row in means or self._labelled(block, row, TOTAL_LABEL, 1)):
                self.warnings.append(
                    f"Kept the row that starts with {excerpt(block.row(row, self._converted))} as data, "
                    "since it is not the sum or the mean of the others. If it is no observation, delete it."
                )
        return found

    def as_written(self, columns: Ints) -> list[pa.Array]:
        """From the file, which is read again."""
        converted = self._converted.copy()
        converted[columns] = False
        places = np.cumsum(~converted)[columns] - 1
        pieces = [
            [pa.concat_arrays([block.column(at)]) for at in places] for block in self._blocks(converted)
        ]
        texts = [
            pa.chunked_array(own).cast(pa.large_string()).combine_chunks()
            for own in zip(*pieces, strict=True)
        ]
        return [text.take(np.delete(np.arange(len(text)), self._totals)) for text in texts]

    def parse(self, group: slice, pieces: list[Any]) -> list[Parsed]:
        numbers = iter(_narrowed(np.hstack([own for own, _ in pieces])))
        texts = _whole_columns([(own.shape[1], _blanked(text)) for own, text in pieces if text is not None])
        return [
            (next(numbers), PLAIN) if converted else _parse_column(next(texts), self.decimal, self.style)
            for converted in self._converted[group]
        ]


def _whole_columns(pieces: list[tuple[int, pa.Array]]) -> Iterator[pa.Array]:
    """From pieces of so many rows, each of which is column after column."""
    heights = np.array([height for height, _ in pieces])
    text = pa.concat_arrays([own.cast(pa.large_string()) for _, own in pieces])
    n = int(heights.sum())
    width = len(text) // n
    if width > 1 and len(pieces) > 1:
        starts = width * (np.cumsum(heights) - heights)
        places = [
            start + np.arange(width * h).reshape(width, h) for start, h in zip(starts, heights, strict=True)
        ]
        text = text.take(np.hstack(places).ravel())
    yield from (text.slice(column * n, n) for column in range(width))


def _narrowed(numbers: Floats) -> list[Floats]:
    """Each column in single precision, if that is exact. The first few rows mostly show that it is not."""
    for some in (numbers[:, :16], numbers):
        with np.errstate(over="ignore"):
            narrow = some.astype(np.float32)
        exact = ((narrow == some) | (some != some)).all(axis=1)
        if not exact.any():
            return list(numbers)
    return (
        list(narrow)
        if exact.all()
        else [(narrow if fits else numbers)[at].copy() for at, fits in enumerate(exact)]
    )


def _parse_column(text: pa.Array, decimal: str, style: dates.DateStyle) -> Parsed:
    if (numbers := _plain_numbers(text, decimal)) is not None:
        return _narrowed(numbers[None])[0], PLAIN
    if (days := dates.iso_days(text)) is not None:
        return days, ColumnForm(dates=True)
    coded = text.dictionary_encode()
    codes = coded.indices.fill_null(-1).to_numpy()
    words = coded.dictionary
    if all(word.as_py().lower() in ("true", "false") for word in words):
        truth = np.array([*(word.as_py().lower() == "true" for word in words), np.nan], dtype=np.float32)
        return truth[codes], ColumnForm((False, True), sequenced=True)
    return parse_words(codes, words, typed_text=False, decimal=decimal, style=style)


def _plain_numbers(text: pa.Array, decimal: str) -> Any:
    """The usual case, quickly: numbers as a program writes them. None leaves the column to `parse_words`."""
    if decimal == "," and not pc.any(pc.match_substring(text, ".")).as_py():
        text = pc.replace_substring(text, ",", ".")
        decimal = "."
    try:
        pc.cast(text[:100], pa.float64())  # Arrow would word an error for every cell of a column of labels.
        numbers = pc.cast(text, pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    if decimal in (",", spelling.EITHER) and not spelling.evidence(text.slice(0, 1000))["."]:
        return None if pc.any(pc.match_substring(text, ".")).as_py() or spelling.are_codes(text) else numbers
    return None if not (numbers > np.floor(numbers)).any() and spelling.are_codes(text) else numbers


def decimal_mark(sample: list[list[str]], delimiter: str | None = None) -> str:
    """The mark that the first rows show the file to use, where they show one."""
    cells = [cell.strip() for cell in islice(chain.from_iterable(sample), _SAMPLED_CELLS)]
    if delimiter == "," and not any("," in cell for cell in cells):
        return "."
    found = spelling.evidence(spelling.bare(pa.array(cells, pa.string())))
    if found[","] and not found["."]:
        return ","
    if (found["."] and not found[","]) or (delimiter == "," and found["."] >= found[","]):
        return "."
    return spelling.EITHER
