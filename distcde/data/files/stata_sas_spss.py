"""Stata, SAS and SPSS files, with their value labels."""

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from distcde.data.files.spill import CELLS_PER_BATCH
from distcde.data.parse import Parsed, parse, to_label
from distcde.errors import InputError

_XPORT_RECORD = 80
_MIN_BATCH_ROWS = 64  # each batch reads the list of variables again


class LabelledFile:
    """A `RowFile`. `format` is a key of pyreadstat's readers: dta, sav, por, sas7bdat or xport."""

    def __init__(self, path: str, format: str, encoding: str | None) -> None:
        self._path, self._format = path, format
        self._options: dict[str, Any] = {"encoding": encoding} if encoding and format != "por" else {}
        if format == "xport" and os.path.getsize(path) % _XPORT_RECORD:  # it states no number of rows
            raise InputError(f"Cannot read {os.path.basename(path)}: it is cut short. Copy it again.")
        _, meta = self._read(metadataonly=True)
        self.names: list[str] = list(meta.column_names)
        self.expected_rows = max(0, meta.number_rows or 0)
        self.warnings: list[str] = []
        self.notes: dict[str, Any] = {"file": {"format": format}}
        self._measures = meta.variable_measure or {}
        self._labels = dict(meta.variable_value_labels)
        if format == "sas7bdat":
            self._labels = _catalog_labels(path, meta.variable_to_label)
        self._partly_labelled: dict[str, str] = {}

    def _read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        read = getattr(pyreadstat, f"read_{self._format}")
        try:
            return read(self._path, dates_as_pandas_datetime=True, **self._options, **options)
        except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError, OverflowError) as error:
            raise InputError(
                f"Cannot read {os.path.basename(self._path)} as a {self._format} file ({error}). If it is "
                "whole, set `encoding`, or save it again."
            ) from error

    def batches(self, groups: Sequence[slice]) -> Iterator[tuple[int, list[Any]]]:
        step, start = max(_MIN_BATCH_ROWS, CELLS_PER_BATCH // len(self.names)), 0
        while not self.expected_rows or start < self.expected_rows:
            frame, _ = self._read(row_offset=start, row_limit=step)
            if not len(frame):
                break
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
            parsed.append(
                self._labelled(name, pd.Series(values)) if self._labels.get(name) else parse(values)
            )
        return parsed

    def _labelled(self, name: str, values: pd.Series) -> Parsed:
        """Categories if every value has a label. Otherwise the labels only annotate a scale."""
        labels = self._labels[name]
        seen = sorted(value for value in values.dropna().unique() if value != "")
        named = [value for value in seen if value in labels]
        if len(named) < len(seen) or not seen:
            if named and name not in self._partly_labelled:
                self._partly_labelled[name] = f"{name!r} ({to_label(named[-1])} is {labels[named[-1]]!r})"
                self._warn_partly_labelled()
            return parse(values)
        levels: list[Any] = [str(labels[value]).strip() for value in seen]
        repeats = Counter(levels)
        if len(repeats) < len(levels):
            levels = [
                f"{level} ({to_label(value)})" if repeats[level] > 1 else level
                for level, value in zip(levels, seen, strict=True)
            ]
        elif all(re.fullmatch(r"0|-?[1-9][0-9]{0,14}", level) for level in levels):
            levels = [int(level) for level in levels]
        codes = pd.Index(seen).get_indexer(values)
        return parse(pd.Categorical.from_codes(codes, levels, ordered=self._measures.get(name) == "ordinal"))

    def _warn_partly_labelled(self) -> None:
        found = list(self._partly_labelled.values())
        more = f" and {len(found) - 5:,} more" if len(found) > 5 else ""
        self.warnings[:] = [
            f"Only some values have labels in {', '.join(found[:5])}{more}, so the values themselves were "
            "read. If a label marks a non-answer, set that value to missing."
        ]


def _catalog_labels(path: str, formats: dict[str, str]) -> dict[str, Any]:
    """SAS keeps value labels in a catalog beside the data."""
    for catalog in (
        f"{os.path.splitext(path)[0]}.sas7bcat",
        os.path.join(os.path.dirname(path), "formats.sas7bcat"),
    ):
        if os.path.isfile(catalog):
            try:
                labels = pyreadstat.read_sas7bcat(catalog)[1].value_labels
            except pyreadstat.ReadstatError as error:
                raise InputError(
                    f"Cannot read the value labels in {catalog} ({error}). Move it away."
                ) from error
            return {name: labels.get(format.rstrip(".0123456789")) for name, format in formats.items()}
    return {}
