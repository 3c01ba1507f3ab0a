"""Rows that are the sum of the rows beside them, whatever they are called."""

import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distcde.kernels.kinds import Bools, Floats

LABEL = re.compile(r"(?i)total|\bsum(me|ma|a)?\b|somme|gesamt|ergebnis|итого|合計|合计|小計|小计")
# A total may sum the rows since any of this many earlier totals, or since the start.
_OPEN_RUNS, _WINDOW = 24, 2048
# How many coincidences a file may expect, in a row that looks like a total and in one that does not.
_IF_MARKED, _OTHERWISE = 0.5, 1e-5


@dataclass(frozen=True)
class Batch:
    """Some numeric columns (rows, columns), with NaN for what is no number."""

    numbers: Floats
    steps: Floats
    """Each column's last digit, or 0 for whole numbers, whose sums are exact."""

    def chance(self, row: int, slack: Floats) -> Floats:
        """That a cell has this row's value by accident, for each column."""
        near = np.sum(np.abs(self.numbers - self.numbers[row]) <= slack, axis=0) - 1
        reach = np.maximum(np.abs(self.numbers[row]), np.nanstd(np.nan_to_num(self.numbers), axis=0))
        fine = (2 * slack + np.where(self.steps, self.steps, 1)) / np.maximum(reach, 1e-300)
        return np.minimum(np.maximum(near / len(self.numbers), fine), 1)


def batch_of(numbers: Floats) -> Batch:
    some, steps = (
        np.nan_to_num(numbers[:200], posinf=0, neginf=0).clip(-1e15, 1e15),
        np.full(numbers.shape[1], 1e-9),
    )
    for digits in range(8, -1, -1):
        steps[(np.round(some, digits) == some).all(axis=0)] = 10.0**-digits * (digits > 0)
    return Batch(np.where(np.abs(numbers) < 1e100, numbers, np.nan), steps)


class Totals:
    """Follows a file's rows, batch after batch."""

    def __init__(self, columns: int) -> None:
        # For each open run: its sums, its counts of terms that are not zero, and its largest terms.
        self._runs = np.zeros((1, 3, columns))

    def among(self, batch: Batch, is_marked: Callable[[int], bool]) -> Bools:
        found, start = np.full(len(batch.numbers), False), 0
        while start < len(found):
            values = batch.numbers[start : start + _WINDOW]
            terms = np.vstack([np.zeros(values.shape[1]), np.nan_to_num(values)])
            sums, counts = (
                self._runs[:, at, None] + np.cumsum(each, 0) for at, each in enumerate((terms, terms != 0))
            )
            largest = np.maximum(self._runs[:, 2, None], np.maximum.accumulate(np.abs(terms)))
            # Each term may have been rounded after the sum was taken.
            slack = 0.6 * batch.steps * np.sqrt(counts[:, :-1] + 1) + 1e-9 * np.abs(sums[:, :-1])
            equal = (np.abs(values - sums[:, :-1]) <= slack) & (counts[:, :-1] >= 2)
            stop = len(values)
            for row, run in np.argwhere(
                (equal.any(axis=2) & (3 * equal.sum(axis=2) >= np.isfinite(values).sum(axis=1))).T
            ):
                own = equal[run, row]
                chance = np.prod(batch.chance(start + row, slack[run, row])[own]) * len(found)
                towers = (np.abs(values[row]) > 3 * largest[run, row])[own].all()
                plain = counts[run, row][own].max() >= 3 and (
                    towers or own.sum() == np.isfinite(values[row]).sum()
                )
                if (chance < _IF_MARKED and is_marked(start + row)) or (
                    plain and chance * 1e-3**towers < _OTHERWISE
                ):
                    stop, found[start + row] = row, True
                    break
            self._runs = np.stack([each[:, stop] for each in (sums, counts, largest)], axis=1)
            if stop < len(values):
                self._runs = np.concatenate(
                    [self._runs[:1], self._runs[1:][-_OPEN_RUNS:], 0 * self._runs[:1]]
                )
            start += stop + (stop < len(values))
        return found
