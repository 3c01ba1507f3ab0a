"""Covariates as the numbers whose balance is compared."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from distcde.data.column import Column
from distcde.kernels.kinds import Floats, Kind
from distcde.kernels.limits import WORKING_VALUES

# The labels of some terms, and their values as (terms, n).
Batch = tuple[list[str], Floats]


def balance_terms(columns: Iterable[Column], n: int) -> Iterator[Batch]:
    """Batches of numbers to compare: a column itself, or an indicator for each level of an unordered one."""
    labels, rows = [], []
    for column in columns:
        terms: Iterable[tuple[str, Any]] = [(str(column.name), column.values)]
        if column.kind == Kind.UNORDERED:
            codes = np.unique(column.values)
            levels = sorted(zip(column.labels(codes).tolist(), codes, strict=True))
            shown = levels[-1:] if len(levels) == 2 else levels
            terms = ((f"{column.name}={label}", column.values == code) for label, code in shown)
        for label, values in terms:
            labels.append(label)
            rows.append(values)
            if len(rows) * n >= WORKING_VALUES:
                yield labels, np.array(rows, dtype=np.float64)
                labels, rows = [], []
    if rows:
        yield labels, np.array(rows, dtype=np.float64)
