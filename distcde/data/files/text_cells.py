"""Rows of text cells, from a text file or a sheet, parsed column by column."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distcde.data import spelling as spelling
from distcde.data.files.spill import CELLS_PER_BATCH
from distcde.data.files.text_layout import Layout
from distcde.data.parse import Parsed, parse_words
from distcde.data.raw import PLAIN, Form

_MARKERS = pa.array(sorted(spelling.MARKERS))
_SAMPLED_CELLS = 50_000


class Cells:
    """A `RowFile`. `decimal` is as in `parse_words`."""

    def __init__(self, layout: Layout, decimal: str, notes: dict[str, Any], expected_rows: int) -> None:
        self.layout, self.decimal, self.expected_rows = layout, decimal, expected_rows
        self.names, self.warnings = layout.names, layout.warnings
        self.notes = {"file": {**notes, "header_row": layout.header_row}}

    def batches(self, groups: Sequence[slice]) -> Iterator[tuple[int, list[Any]]]:
        rows, width = iter(self.layout), len(self.names)
        while cells := list(chain.from_iterable(islice(rows, max(1, CELLS_PER_BATCH // width)))):
            text = pc.utf8_trim(pa.array(cells, pa.string()), spelling.PADDING)
            text = pc.if_else(pc.is_in(text, _MARKERS), None, text)
            by_column = np.arange(len(cells)).reshape(-1, width).T
            yield len(cells) // width, [text.take(by_column[group].ravel()) for group in groups]

    def parse(self, group: slice, pieces: list[Any]) -> list[Parsed]:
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
        return [_parse_column(text.slice(column * n, n), self.decimal) for column in range(width)]


def _parse_column(text: pa.Array, decimal: str) -> Parsed:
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
    return parse_words(codes, words, typed_text=False, decimal=decimal)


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
