"""A long table as units by periods, and the comparisons that a difference in differences makes in it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from distcde.data.column import Column, on_axis
from distcde.data.names import listing
from distcde.data.roles import as_numbers, survey_weights
from distcde.data.sample import Sample
from distcde.effects.numerics.inference import FEWEST_CLUSTERS, MIN_ARM
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.ranks import group_ids, value_codes

# Every cell has a fit of its own, and an influence for every unit.
MAX_CELLS = 5000


@dataclass(frozen=True)
class Cell:
    """A cohort's change from the period `base` to `period`. All three are places among the periods."""

    cohort: int
    period: int
    base: int

    @property
    def event(self) -> int:
        return self.period - self.cohort


@dataclass(frozen=True, eq=False)
class Comparison:
    """Cells that share their cohort, their units, and the period whose covariates they use."""

    units: Ints
    cells: list[Cell] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Panel:
    """
    Attributes
    ----------
    rows : (units, periods) each one's row in the sample, or −1
    starts : each unit's first treated period; the number of periods if there is none
    clusters : of each unit, which is its own if none were named
    strata : of each unit, if any were named
    lost_rows : some were dropped for missing values
    """

    time: Column
    periods: Floats
    rows: Ints
    starts: Ints
    weights: Floats
    clusters: Ints
    strata: Ints | None
    lost_rows: bool
    warnings: list[str]

    @classmethod
    def of(cls, sample: Sample) -> Self:
        (unit,), (time,), (first,) = (sample.roles[role] for role in ("unit", "time", "first_treated"))
        units = value_codes(unit.values)
        periods, places = np.unique(_times(time, "time"), return_inverse=True)
        _require_panel(unit, time, units, places)
        if first.encoding.dates != time.encoding.dates:
            raise InputError(f"Of {time.name!r} and {first.name!r}, only one holds dates. Store both alike.")
        when = np.where(
            np.isin(sample.rows, sample.lacking.get(first.name, [])), 0.0, _times(first, "first_treated")
        )
        when = _by_unit(
            when, units, unit, first, "Give every row of a unit the period in which it is first treated."
        )
        starts = np.where(when == 0, len(periods), np.searchsorted(periods, when))
        weights: Floats = np.ones(len(starts))
        clusters: Ints = np.arange(len(starts))
        for column in sample.roles["weights"]:
            weights = _by_unit(
                survey_weights(column), units, unit, column, "Give each unit one weight, such as its first."
            )
        for column in sample.roles["cluster"]:
            clusters = value_codes(
                _by_unit(column.values, units, unit, column, "Give each unit one cluster, such as its first.")
            )
        strata = None
        for column in sample.roles["strata"]:
            strata = value_codes(_by_unit(column.values, units, unit, column, "Give each unit one stratum."))
            if sample.roles["cluster"]:
                clusters = group_ids([strata, clusters], len(strata))
        if not np.any((starts > 0) & (starts < len(periods))):
            raise InputError(
                f"No unit starts treatment after the first period and by the last: {first.name!r} holds "
                f"{listing(np.unique(when).tolist())}, and {time.name!r} runs from {periods[0]:g} to "
                f"{periods[-1]:g}. `first_treated` is the period of a unit's first treatment, and 0 or "
                "missing if there is none."
            )
        _require_few_effects(starts, len(periods))
        rows = np.full((len(starts), len(periods)), -1, dtype=np.min_scalar_type(-sample.n))
        rows[units, places] = np.arange(sample.n)
        warnings = []
        if always := np.count_nonzero(starts == 0):
            warnings.append(
                f"Left out {always:,} units that were treated from the first period, and so have no change "
                f"to show. If they are never treated, give them {first.name!r} = 0."
            )
        if periods[0] < 0 <= periods[-1] and np.any(when == 0):
            warnings.append(
                f"Units with {first.name!r} = 0 count as never treated, though 0 lies among the periods. If "
                "they start then, shift both columns."
            )
        return cls(
            time,
            periods,
            rows,
            starts,
            weights,
            clusters,
            strata,
            bool(sample.notes["rows_dropped"]),
            warnings,
        )

    def groups_of_units(self, sample: Sample, by_row: Ints) -> Ints:
        """From each row's group under `by`."""
        (unit,) = sample.roles["unit"]
        units = value_codes(unit.values)
        for column in sample.roles["by"]:
            _by_unit(
                column.values, units, unit, column, "In `by`, give each unit one value, such as its first."
            )
        return by_row[self.rows.max(axis=1)]

    def labels(self, places: Any) -> Any:
        values = self.periods[places]
        whole = not self.time.encoding.dates and not np.any(self.periods % 1)
        return values.astype(np.int64) if whole else on_axis(self.time.encoding, values)

    def event_labels(self, events: Ints) -> Any:
        """In the units of time if the periods are evenly spaced whole numbers, and otherwise in periods."""
        steps = np.unique(np.diff(self.periods))
        return (
            events * int(steps[0])
            if len(steps) == 1 and steps[0] % 1 == 0 and not self.time.encoding.dates
            else events
        )

    def comparisons(self, not_yet: bool, universal: bool) -> tuple[list[Comparison], list[Cell]]:
        """Those that can be made, and the cells whose treated units have too few controls."""
        never = self.starts == len(self.periods)
        if not not_yet and not self._enough(never & (self.weights > 0)):
            raise InputError(
                f"Only {never.sum()} units, in {len(np.unique(self.clusters[never]))} clusters, are never "
                f"treated, and at least {MIN_ARM} in {FEWEST_CLUSTERS} are needed. Use "
                'comparison="not_yet" to compare with units that are treated later too. '
                "A unit is never treated if its `first_treated` is 0 or missing."
            )
        found: dict[tuple[int, int, bytes], Comparison] = {}
        lacking = []
        for cell in self._cells(universal):
            seen = (self.rows[:, [cell.base, cell.period]].min(axis=1) >= 0) & (self.weights > 0)
            treated = seen & (self.starts == cell.cohort)
            controls = seen & ~treated & (self.starts > max(cell.period, cell.base) if not_yet else never)
            if treated.any() and self._enough(controls):
                key = cell.cohort, cell.base, np.packbits(treated | controls).tobytes()
                found.setdefault(key, Comparison(np.flatnonzero(treated | controls))).cells.append(cell)
            elif treated.any():
                lacking.append(cell)
        judged = {cell.cohort for each in found.values() for cell in each.cells if cell.event >= 0}
        if not judged:
            raise InputError(
                "No treated unit is seen both in the period before its treatment and in a later one, beside "
                f"at least {MIN_ARM} controls. "
                + (
                    'To keep the rows that lack a covariate, exclude that column, or give missing="impute".'
                    if self.lost_rows
                    else "Check `unit` and `time`: repeated cross-sections are no panel."
                )
            )
        return [each for each in found.values() if each.cells[0].cohort in judged], lacking

    def _enough(self, controls: Bools) -> bool:
        return bool(controls.sum() >= MIN_ARM and len(np.unique(self.clusters[controls])) >= FEWEST_CLUSTERS)

    def _cells(self, universal: bool) -> Iterator[Cell]:
        count = len(self.periods)
        cohorts = np.unique(self.starts[(self.starts > 0) & (self.starts < count)]).tolist()
        for cohort in cohorts:
            for period in range(count):
                base = cohort - 1 if universal or period >= cohort else period - 1
                if 0 <= base != period:
                    yield Cell(cohort, period, base)


def _times(column: Column, role: str) -> Floats:
    if np.isnan(numbers := as_numbers(column)).any():
        raise InputError(
            f"Column {column.name!r}, the `{role}`, holds words. Store periods as numbers or dates."
        )
    return numbers


def _require_panel(unit: Column, time: Column, units: Ints, places: Ints) -> None:
    if not places.any():
        raise InputError(
            f"Column {time.name!r}, the `time`, has one value. The table needs a row for each unit and "
            "period."
        )
    if units.max() + 1 == len(units):
        raise InputError(
            f"Each value of {unit.name!r}, the `unit`, has one row, so no change can be seen. Name the "
            "column that follows a unit over `time`: repeated cross-sections are no panel."
        )
    _, first, counts = np.unique(units * (places.max() + 1) + places, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{np.sum(counts > 1):,} pairs of {unit.name!r} and {time.name!r} have several rows, such as "
            f"those of {unit.labels(unit.values[first[counts.argmax()]])}. Average them or, if they are "
            "different people, give their own id as `unit` and the group as `cluster`."
        )


def _require_few_effects(starts: Ints, periods: int) -> None:
    cohorts = len(np.unique(starts[(starts > 0) & (starts < periods)]))
    if cohorts * periods > MAX_CELLS:
        raise InputError(
            f"{cohorts:,} cohorts by {periods:,} periods are over the limit of {MAX_CELLS:,} effects. "
            "Use longer periods, such as quarters or years."
        )


def _by_unit(values: Floats, units: Ints, unit: Column, column: Column, remedy: str) -> Floats:
    own = np.empty(units.max() + 1)
    own[units] = values
    if len(differing := np.flatnonzero(own[units] != values)):
        raise InputError(
            f"Column {column.name!r} varies within {len(np.unique(units[differing])):,} units, such as "
            f"{unit.name!r} = {unit.labels(unit.values[differing[0]])}. {remedy}"
        )
    return own
