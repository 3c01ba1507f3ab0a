"""The user's columns as the terms of a regression, each with a coefficient that is reported."""

from collections.abc import Iterator, Sequence

import numpy as np

from distcde.data.column import Column, reading_order
from distcde.data.roles import as_numbers
from distcde.effects.target_coding import amount, zero_one
from distcde.kernels.kinds import Kind


def count_linear_terms(columns: Sequence[Column]) -> int:
    """So that too many can be refused before they are made."""
    return sum(len(np.unique(each.values)) - 1 if each.kind == Kind.UNORDERED else 1 for each in columns)


def linear_terms(columns: Sequence[Column]) -> Iterator[Column]:
    """Numbers as they are, and for a factor an indicator of each level but its first."""
    for column in columns:
        if column.kind == Kind.UNORDERED:
            levels = np.unique(column.values)
            levels = levels[reading_order(column.encoding, levels)][1:]
            for level, label in zip(levels, column.labels(levels).tolist(), strict=True):
                yield zero_one(f"{column.name} = {label}", column.values == level)
        else:
            numbers = as_numbers(column)
            numbers = column.values if np.isnan(numbers).any() else numbers
            binary = np.isin(numbers, (0, 1)).all()
            yield zero_one(column.name, numbers == 1) if binary else amount(column.name, numbers)
