"""JSON Lines. Python's parser keeps what Arrow's loses: time zones, NaN and long whole numbers."""

import io
import json
from collections.abc import Iterator
from typing import Any

import pandas as pd

from distcde.data.files.location import Location
from distcde.data.sources.pandas_frames import frame_table
from distcde.data.spelling import MOST_DIGITS
from distcde.data.table import Table
from distcde.errors import InputError

# Bounds memory, since parsed records take many times the room of their text.
_CHARACTERS_AT_ONCE = 2**23
_NUMBERS = ("floating", "integer", "mixed-integer-float", "empty")


def _whole_number(digits: str) -> int | str:
    """As in a CSV file, one that a float could round is a label."""
    return int(digits) if len(digits) <= MOST_DIGITS else digits


_DECODER = json.JSONDecoder(parse_int=_whole_number)


def _records(file: Location, lines: list[str], before: int) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(lines, before + 1):
        if line.strip():
            try:
                if not isinstance(record := _DECODER.decode(line.strip()), dict):
                    raise ValueError("it is no object")
            except (ValueError, RecursionError) as error:
                raise InputError(
                    f"Cannot read line {number:,} of {file} as JSON Lines ({getattr(error, 'msg', error)}). "
                    "Give each row one object, on a line of its own."
                ) from error
            yield record


def _columns(records: list[dict[str, Any]], prefix: str = "") -> Iterator[tuple[str, pd.Series]]:
    """Nested objects give columns of their own."""
    for name, column in pd.DataFrame(records, range(len(records)), dtype=object).items():
        kind = pd.api.types.infer_dtype(column)
        filled = column.dropna()
        if kind == "mixed" and all(isinstance(each, dict) for each in filled):
            yield from _columns(
                [each if isinstance(each, dict) else {} for each in column], f"{prefix}{name}."
            )
        else:
            yield f"{prefix}{name}", column.astype(float) if kind in _NUMBERS or not len(filled) else column


def json_table(file: Location) -> Table:
    frames = []
    before = 0
    with file.stream() as content, io.TextIOWrapper(content, "utf-8-sig") as text:
        try:
            while lines := text.readlines(_CHARACTERS_AT_ONCE):
                records = list(_records(file, lines, before))
                frames.append(pd.DataFrame(dict(_columns(records)), range(len(records))))
                before += len(lines)
        except UnicodeError as error:
            raise InputError(f"Cannot read {file} as JSON Lines ({error}). Save it in UTF-8.") from error
    frame = pd.concat(frames, ignore_index=True)
    if len(frame) == 1:
        raise InputError(
            f"{file} holds one JSON object, and not one for each row. Save it as JSON Lines or CSV."
        )
    return frame_table(frame, labelled=False)
