"""What the commands print and write."""

import json
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import click

from distcde.csv_text import csv_lines
from distcde.destinations import replacing, writable_path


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
        sys.stdout.write(csv_lines(columns))
        sys.stdout.flush()
        return
    with replacing(writable_path(path)) as partial, open(partial, "w", encoding="utf-8", newline="") as file:
        file.write(csv_lines(columns))
