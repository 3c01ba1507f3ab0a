"""What the commands print and write."""

import csv
import json
import math
import os
import re
import sys
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import click

from distcde.errors import InputError

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[-+]?\d+(\.\d+)?")


def check_writable(path: str, *suffixes: str, inputs: Sequence[str] = ()) -> None:
    """Find out now, not after the work, that a file cannot be written or would replace an input."""
    target = Path(path).expanduser().resolve()
    if suffixes and Path(path).suffix.lower() not in suffixes:
        raise InputError(f"Cannot write {path}: the name must end in {' or '.join(suffixes)}.")
    if any(target == Path(source).expanduser().resolve() for source in inputs):
        raise InputError(f"{path} is an input of this command, and would be lost. Write to another name.")
    if target.is_dir() and target.suffix.lower() != ".zarr":
        raise InputError(f"Cannot write {path}: it is a folder. Name a file.")
    probe = _partial(target)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}. Choose another folder.") from error


def _partial(target: Path) -> Path:
    return target.with_name(f".{target.name}.{uuid.uuid4().hex}.partial")


def print_summary(result: Any, as_json: bool, top: int | None) -> None:
    from distcde.results.summary import summarize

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
    target = Path(path).expanduser().resolve()
    partial = _partial(target)
    try:
        with open(partial, "w", encoding="utf-8", newline="") as file:
            _write_rows(columns, file)
        os.replace(partial, target)
    finally:
        partial.unlink(missing_ok=True)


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
