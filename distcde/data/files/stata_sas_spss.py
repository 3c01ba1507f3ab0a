"""Stata, SAS and SPSS files, with their value labels."""

import mmap
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from datetime import time
from itertools import pairwise, product
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from distcde.data.files.location import Location
from distcde.data.files.spill import CELLS_PER_BATCH, row_table
from distcde.data.files.value_labels import Labeller
from distcde.data.parse import Parsed, parse
from distcde.data.sources.data_file import DataFile
from distcde.data.table import Table
from distcde.errors import InputError

_XPORT_RECORD = 80
_MIN_BATCH_ROWS = 64  # each batch reads the list of variables again


class LabelledFile:
    """A `RowFile`. `format` is a key of pyreadstat's readers: dta, sav, por, sas7bdat or xport."""

    compact = False

    def __init__(self, path: str, format: str, encoding: str | None, catalog: str | None = None) -> None:
        self._path = path
        self._format = format
        self._options: dict[str, Any] = {"encoding": encoding} if encoding and format != "por" else {}
        if format == "xport" and os.path.getsize(path) % _XPORT_RECORD:  # it states no number of rows
            raise InputError(f"Cannot read {os.path.basename(path)}: it is cut short. Copy it again.")
        _, meta = self._read(metadataonly=True)
        self.names: list[str] = list(meta.column_names)
        self.expected_rows = max(0, meta.number_rows or 0)
        self._labeller = Labeller()
        self.warnings = self._labeller.warnings
        self.notes: dict[str, Any] = {"file": {"format": format}}
        self._measures = meta.variable_measure or {}
        self._labels = dict(meta.variable_value_labels)
        if catalog:
            self._labels = _catalog_labels(catalog, meta.variable_to_label)
        elif format == "sas7bdat":
            self._labels = {}

    def _read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        read = getattr(pyreadstat, f"read_{self._format}")
        try:
            return read(self._path, **self._options, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
            raise InputError(
                f"Cannot read {os.path.basename(self._path)} as a {self._format} file ({error}). If it is "
                "whole, set `encoding`, or save it again."
            ) from error

    def batches(self, groups: Sequence[slice]) -> Iterator[tuple[int, list[Any]]]:
        step = max(_MIN_BATCH_ROWS, CELLS_PER_BATCH // len(self.names))
        start = 0
        while not self.expected_rows or start < self.expected_rows:
            frame, _ = self._read(row_offset=start, row_limit=step)
            if not len(frame):
                break
            # As times of day, durations would lose their whole days.
            if clocks := [
                name for name, column in frame.items() if column.dtype == object and _holds_times(column)
            ]:
                raw, _ = self._read(
                    row_offset=start, row_limit=step, usecols=clocks, disable_datetime_conversion=True
                )
                frame[clocks] = raw[clocks] / (86_400_000 if self._format == "dta" else 86_400)
            start += len(frame)
            columns = [column.to_numpy() for _, column in frame.items()]
            yield len(frame), [columns[group] for group in groups]

    def parse(self, group: slice, pieces: list[Any]) -> list[Parsed]:
        parsed = []
        for name, batches in zip(self.names[group], zip(*pieces, strict=True), strict=True):
            # A batch in which the column is empty has no type of its own.
            typed = next((batch.dtype for batch in batches if not pd.isna(batch).all()), np.dtype(float))
            blank = np.full(
                1, np.nan if typed.kind in "iub" else None, float if typed.kind in "iub" else typed
            )
            values = np.concatenate([blank.repeat(len(b)) if pd.isna(b).all() else b for b in batches])
            if labels := self._labels.get(name):
                ordinal = self._measures.get(name) == "ordinal"
                values = self._labeller.apply(name, pd.Series(values), labels, ordinal)
            parsed.append(parse(values))
        return parsed


def _holds_times(column: pd.Series) -> bool:
    return isinstance(next(iter(column.dropna()), None), time)


def _catalog_labels(catalog: str, formats: dict[str, str]) -> dict[str, Any]:
    def bare(format: str) -> str:
        return re.sub(r"\d*\.\d*$", "", format).upper()

    try:
        found = pyreadstat.read_sas7bcat(catalog)[1].value_labels
    except pyreadstat.ReadstatError as error:
        raise InputError(
            f"Cannot read the value labels in {os.path.basename(catalog)} ({error}). Move it away."
        ) from error
    labels = {bare(name): each for name, each in found.items()}
    return {
        name: labels.get(bare(format)) or labels.get(bare(f"{format}.")) for name, format in formats.items()
    }


def _catalog_beside(file: Location) -> Location | None:
    """SAS keeps value labels in a file of their own."""
    for stem, packing in product(
        (file.name.split(".sas7bdat")[0], "formats"), ("", *file.name.split(".sas7bdat")[1:])
    ):
        if file.fs.isfile((catalog := file.beside(f"{stem}.sas7bcat{packing}")).path):
            return catalog
    return None


def _xport_members(path: str) -> dict[str, slice]:
    """Each table's bytes in a transport file. They start on a record, and have their name two records on."""
    with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        starts = [each.start() for each in re.finditer(rb"HEADER RECORD\*{7}MEMB", content)]
        starts = [start for start in starts if not start % _XPORT_RECORD]
        widths = [32 if content[start + 24 : start + 26] == b"V8" else 8 for start in starts]
        names = [
            content[at + 168 : at + 168 + width].decode("latin-1").strip()
            for at, width in zip(starts, widths, strict=True)
        ]
        return dict(zip(names, (slice(*each) for each in pairwise([*starts, len(content)])), strict=True))


def labelled_table(file: Location, format: str, options: DataFile, scratch: str | None) -> Table:
    allowed = ["encoding", "member"] if format == "xport" else ["encoding"]
    options.allow(f"a {format} file", *allowed)
    with ExitStack() as stack:
        path = stack.enter_context(file.local_copy())
        beside = format == "sas7bdat" and _catalog_beside(file)
        if format == "xport" and (len(members := _xport_members(path)) > 1 or options.member):
            own = members[options.choose_member(list(members))]
            with (
                open(path, "rb") as whole,
                open(path := os.path.join(stack.enter_context(TemporaryDirectory()), file.name), "wb") as one,
            ):
                one.write(whole.read(3 * _XPORT_RECORD))
                whole.seek(own.start)
                one.write(whole.read(own.stop - own.start))
        catalog = stack.enter_context(beside.local_copy()) if beside else None
        return row_table(LabelledFile(path, format, options.encoding, catalog), scratch)
