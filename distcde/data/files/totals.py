"""Rows that arithmetic proves to be the total, or the mean, of the rows beside them."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from distcde.kernels.kinds import Bools, Floats

# A label never proves anything, but with one, fewer digits need to agree.
TOTAL_LABEL = r"(?i)total|\bsum(me|ma|a)?\b|somme|gesamt|ergebnis|итого|合計|合计|小計|小计"
MEAN_LABEL = (
    r"(?i)^(all|(overall )?(average|avg|mean|mittelwert|durchschnitt|moyenne|media|promedio|平均)s?)\W*$"
)
# These follow a row of means, and must not count towards them.
SUMMARY_LABEL = rf"{MEAN_LABEL}|^(s\.?d|std\.? ?(dev)?|standard deviation|median|min(imum)?|max(imum)?)\W*$"
# A total may sum the rows since any of this many earlier totals, or since the start.
_OPEN_RUNS = 24
# Rows that are searched at once: few after a total, since the next may be near.
_LEAST_WINDOW = 64
# While none is found the window grows, up to this.
_MOST_WINDOW = 8192
# How many coincidences a file may expect, in a row with such a label,
_IF_MARKED = 0.5
# and in one without, where the arithmetic is the only evidence.
_OTHERWISE = 1e-5
# Only a last row with such a label is tried as one of means.
_IF_A_MEAN = 0.02
# Enough to show how many decimals a column is written with.
_ROWS_FOR_STEPS = 200


def _steps(numbers: Floats) -> Floats:
    """Each column's last digit, or 0 for whole numbers, whose sums are exact."""
    some = np.nan_to_num(numbers).clip(-1e15, 1e15)
    steps = np.full((len(numbers), 1), 1e-9)
    for digits in range(8, -1, -1):
        steps[(np.round(some, digits) == some).all(axis=1)] = 10.0**-digits * (digits > 0)
    return steps


class Batch:
    """Some numeric columns, `numbers[column, row]`, with NaN for what is no number."""

    def __init__(self, numbers: Floats) -> None:
        self.numbers = numbers
        self.steps = _steps(numbers[:, :_ROWS_FOR_STEPS])

    @cached_property
    def spread(self) -> Floats:
        usable = np.abs(self.numbers) < 1e100
        usable[~usable.any(axis=1)] = True
        return _terms(self.numbers).std(axis=1, keepdims=True, where=usable)

    def least_chance(self, values: Floats, slack: Floats) -> Floats:
        """That a cell comes within `slack` of each of `values` by accident, if its column has no heaps."""
        reach = np.maximum(np.abs(values), self.spread + 1e-100)
        return np.minimum((2 * slack + np.where(self.steps, self.steps, 1)) / reach, 1)

    def chance(self, row: int, slack: Floats) -> Floats:
        """That a cell has this row's value by accident, for each column."""
        values = self.numbers[:, row, None]
        near = np.sum(np.abs(self.numbers - values) <= slack[:, None], axis=1) - 1
        return np.maximum(near / self.numbers.shape[1], self.least_chance(values, slack[:, None])[:, 0])


def _terms(values: Floats) -> Floats:
    usable = np.abs(values) < 1e100
    return values if usable.all() else np.where(usable, values, 0)


class Totals:
    """Follows a file's rows, batch after batch."""

    def __init__(self, columns: int) -> None:
        # For each open run: its sums, its counts of terms that are not zero, and its largest terms.
        self._runs = np.zeros((1, 3, columns, 1))
        self._present = np.zeros(columns)

    def among(self, batch: Batch, is_marked: Callable[[int], bool]) -> Bools:
        found = np.full(batch.numbers.shape[1], False)
        start = 0
        window = _LEAST_WINDOW
        while start < len(found):
            rows = slice(start, min(start + window, len(found)))
            terms = _terms(batch.numbers[:, rows])
            totals = (self._first_total(batch, rows, terms, run, is_marked) for run in self._runs)
            stop = min((row for row in totals if row is not None), default=rows.stop)
            self._add(terms[:, : stop - start], batch.numbers[:, start:stop])
            if stop < rows.stop:
                found[stop] = True
                self._runs = np.concatenate(
                    [self._runs[:1], self._runs[1:][-_OPEN_RUNS:], 0 * self._runs[:1]]
                )
            start, window = (
                (stop + 1, _LEAST_WINDOW) if stop < rows.stop else (stop, min(4 * window, _MOST_WINDOW))
            )
        return found

    def _add(self, terms: Floats, values: Floats) -> None:
        self._runs[:, 0, :, 0] += terms.sum(axis=1)
        self._runs[:, 1, :, 0] += [np.count_nonzero(each != 0) for each in terms]
        largest = np.maximum(terms.max(axis=1, initial=0), -terms.min(axis=1, initial=0))
        self._runs[:, 2, :, 0] = np.maximum(self._runs[:, 2, :, 0], largest)
        self._present += [np.count_nonzero(each == each) for each in values]

    @staticmethod
    def _first_total(
        batch: Batch, rows: slice, terms: Floats, run: Floats, is_marked: Callable[[int], bool]
    ) -> int | None:
        values = batch.numbers[:, rows]
        (start_sums, start_counts, start_largest) = run
        sums = np.cumsum(terms, axis=1)
        sums -= terms
        sums += start_sums
        gaps = np.abs(values - sums)
        # Each term may have been rounded after the sum was taken. Few rows come within the loosest slack.
        largest_sum = np.maximum(sums.max(axis=1, keepdims=True), -sums.min(axis=1, keepdims=True))
        close = gaps <= 0.6 * batch.steps * np.sqrt(start_counts + terms.shape[1]) + 1e-9 * largest_sum
        near = np.flatnonzero(close.any(axis=0))
        near = near[3 * close[:, near].sum(axis=0) >= np.isfinite(values[:, near]).sum(axis=0)]
        if not len(near):
            return None
        counts = (start_counts + np.cumsum(terms != 0, axis=1) - (terms != 0))[:, near]
        slack = 0.6 * batch.steps * np.sqrt(counts + 1) + 1e-9 * np.abs(sums[:, near])
        equal = (gaps[:, near] <= slack) & (counts >= 2)
        filled = np.isfinite(values[:, near]).sum(axis=0)
        n = batch.numbers.shape[1]
        least = n * np.prod(batch.least_chance(values[:, near], slack), axis=0, where=equal)
        for at in np.flatnonzero(
            equal.any(axis=0) & (3 * equal.sum(axis=0) >= filled) & (least < _IF_MARKED)
        ):
            row = int(near[at])
            own = equal[:, at]
            chance = n * np.prod(batch.chance(rows.start + row, slack[:, at])[own])
            largest = np.abs(np.hstack([start_largest, terms[:, :row]])).max(axis=1)
            towers = (np.abs(values[:, row]) > 3 * largest)[own].all()
            plain = counts[own, at].max() >= 3 and (towers or own.sum() == filled[at])
            if (plain and chance * 1e-3**towers < _OTHERWISE) or (
                chance < _IF_MARKED and is_marked(rows.start + row)
            ):
                return rows.start + row
        return None

    def is_mean(self, batch: Batch, values: Floats) -> bool:
        """Whether a row shows the means of all rows so far, to its last digit and beyond chance."""
        means = self._runs[0, 0, :, 0] / np.maximum(self._present, 1)
        steps = _steps(values[:, None])[:, 0]
        steps = np.where(steps, steps, 1)
        spread = batch.spread[:, 0]
        telling = np.isfinite(values) & (spread > 1e-9 * np.abs(means))
        equal = telling & (np.abs(values - means) <= 0.51 * steps + 1e-9 * np.abs(means))
        chance = np.prod(np.minimum(steps[equal] / spread[equal], 1))
        return bool(2 * equal.sum() > telling.sum() and chance < _IF_A_MEAN)
