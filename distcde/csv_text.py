"""CSV in which the user's text stays text."""

import csv
import io
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def csv_lines(columns: Mapping[str, Sequence[Any]], header: bool = True) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    if header:
        writer.writerow(_cells(columns))
    writer.writerows(zip(*map(_cells, columns.values()), strict=True))
    return text.getvalue()


def _cells(values: Iterable[Any]) -> Iterator[Any]:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    for value in values:
        if isinstance(value, str):
            inert = not _FORMULA.match(value) or _NUMBER.fullmatch(value)
            # Only line feeds get a cell quoted, and a bare carriage return would start a new row.
            yield (value if inert else f"'{value}").replace("\r", "\n")
        else:
            yield "" if isinstance(value, float) and math.isnan(value) else value
