"""What the commands print and write."""

import csv
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import IO, Any

import click

from distcde.destinations import replacing, writable_path

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def print_summary(result: Any, as_json: bool, top: int | None) -> None:
    from distcde.report.summary import summarize

    summary = summarize(result) if top is None else summarize(result, top=top)
    if as_json:
        print_json(summary.to_dict())
    else:
        click.echo(str(summary))


def print_json(record: Any) -> None:
    from distcde.results.variables import to_json

    click.echo(json.dumps(json.loads(to_json(record)), indent=2))


def write_csv(columns: Mapping[str, Sequence[Any]], path: str | None) -> None:
    """To standard output, or to a file that appears whole."""
    if path is None:
        _write_rows(columns, sys.stdout)
        return
    with replacing(writable_path(path)) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
        _write_rows(columns, file)


def _write_rows(columns: Mapping[str, Sequence[Any]], file: IO[str]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(_cells(columns))
    writer.writerows(zip(*map(_cells, columns.values()), strict=True))
    file.flush()


def _cells(values: Iterable[Any]) -> Iterator[Any]:
    """A spreadsheet would run text that starts like a formula, unless an apostrophe comes first."""
    for value in values:
        if isinstance(value, str):
            inert = not _FORMULA.match(value) or _NUMBER.fullmatch(value)
            # Only line feeds get a cell quoted, and a bare carriage return would start a new row.
            yield (value if inert else f"'{value}").replace("\r", "\n")
        else:
            yield "" if isinstance(value, float) and math.isnan(value) else value
