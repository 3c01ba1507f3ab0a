"""A long table as units by periods, and the comparisons that a difference in differences makes in it."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column, on_axis
from distcde.data.roles import as_numbers, survey_weights
from distcde.data.sample import Sample
from distcde.effects.numerics.inference import FEWEST_CLUSTERS
from distcde.effects.panel.start_times import Starts
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import LEAST_DRAWS
from distcde.kernels.ranks import group_ids, value_codes


@dataclass(frozen=True)
class Cell:
    """A cohort's change between two places among the periods. `period` lies `event` after its start."""

    cohort: int
    period: int
    base: int
    event: float


@dataclass(frozen=True, eq=False)
class Comparison:
    """Cells that share their cohort, their units, and the period whose covariates they use.

    There may be thousands, so the units are `packed` as bits.
    """

    packed: bytes
    cells: list[Cell] = field(default_factory=list)

    @property
    def units(self) -> Ints:
        return np.flatnonzero(np.unpackbits(np.frombuffer(self.packed, np.uint8)))


@dataclass(frozen=True, eq=False)
class Panel:
    """
    Attributes
    ----------
    rows : (units, periods) each one's row in the sample, or −1
    starts, cohorts, onsets, events : as in `Starts`, where the first are `places`
    clusters : of each unit, which is its own if none were named
    strata : of each unit, if any were named
    lost_rows : some were dropped for missing values
    """

    time: Column
    periods: Floats
    rows: Ints
    starts: Ints
    cohorts: Ints
    onsets: Floats
    events: NDArray[Any]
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
            np.isin(sample.rows, sample.lacking.get(first.name, [])), np.inf, _times(first, "first_treated")
        )
        remedy = "Give every row of a unit the period in which it is first treated."
        # Until 0 is known to be a time, a unit may have it in some rows and a gap in others.
        _by_unit(np.where(np.isinf(when), 0, when), units, unit, first, remedy)
        own = np.empty(units.max() + 1)
        own[units] = when
        own[units[np.isinf(when)]] = np.nan
        timing = Starts.of(own, periods, first.encoding, time.encoding)
        starts = timing.places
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
        rows = np.full((len(starts), len(periods)), -1, dtype=np.min_scalar_type(-sample.n))
        rows[units, places] = np.arange(sample.n)
        return cls(
            time,
            periods,
            rows,
            starts,
            timing.cohorts,
            timing.onsets,
            timing.events,
            weights,
            clusters,
            strata,
            bool(sample.notes["rows_dropped"]),
            timing.warnings,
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

    def period_labels(self) -> Any:
        return self._labels(self.periods)

    def cohort_labels(self, cohorts: Any) -> Any:
        return self._labels(self.onsets)[cohorts]

    def _labels(self, times: Floats) -> Any:
        whole = not self.time.encoding.dates and not np.any(np.r_[self.periods, times] % 1)
        return times.astype(np.int64) if whole else on_axis(self.time.encoding, times)

    def base_of(self, cohort: int) -> int:
        """The last period before its start."""
        return int(np.searchsorted(self.periods, self.onsets[cohort])) - 1

    def comparisons(self, not_yet: bool, universal: bool) -> tuple[list[Comparison], list[Cell]]:
        """Those that can be made, and the cells whose treated units have too few controls."""
        never = self.starts == len(self.periods)
        if not not_yet and not self._enough(never & (self.weights > 0)):
            raise InputError(
                f"Only {never.sum()} units, in {len(np.unique(self.clusters[never]))} clusters, are never "
                f"treated, and at least {LEAST_DRAWS} in {FEWEST_CLUSTERS} are needed. Use "
                'comparison="not_yet" to compare with units that are treated later too. '
                "A unit is never treated if its `first_treated` is 0 or missing."
            )
        found: dict[tuple[int, int, bytes], Comparison] = {}
        lacking = []
        for cell in self._cells(universal):
            seen = (self.rows[:, [cell.base, cell.period]].min(axis=1) >= 0) & (self.weights > 0)
            treated = seen & (self.cohorts == cell.cohort)
            controls = seen & ~treated & (self.starts > max(cell.period, cell.base) if not_yet else never)
            if treated.any() and self._enough(controls):
                key = cell.cohort, cell.base, np.packbits(treated | controls).tobytes()
                found.setdefault(key, Comparison(key[2])).cells.append(cell)
            elif treated.any():
                lacking.append(cell)
        judged = {cell.cohort for each in found.values() for cell in each.cells if cell.event >= 0}
        if not judged:
            raise InputError(
                "No treated unit is seen both in the period before its treatment and in a later one, beside "
                f"at least {LEAST_DRAWS} controls. "
                + (
                    'To keep the rows that lack a covariate, exclude that column, or give missing="impute".'
                    if self.lost_rows
                    else "Check `unit` and `time`: repeated cross-sections are no panel."
                )
            )
        return [each for each in found.values() if each.cells[0].cohort in judged], lacking

    def _enough(self, controls: Bools) -> bool:
        return bool(
            controls.sum() >= LEAST_DRAWS and len(np.unique(self.clusters[controls])) >= FEWEST_CLUSTERS
        )

    def _cells(self, universal: bool) -> Iterator[Cell]:
        for cohort, events in enumerate(self.events.tolist()):
            last = self.base_of(cohort)
            for period, event in enumerate(events):
                base = last if universal or period > last else period - 1
                if 0 <= base != period:
                    yield Cell(cohort, period, base, event)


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


def _by_unit(values: Floats, units: Ints, unit: Column, column: Column, remedy: str) -> Floats:
    own = np.empty(units.max() + 1)
    own[units] = values
    if len(differing := np.flatnonzero(own[units] != values)):
        raise InputError(
            f"Column {column.name!r} varies within {len(np.unique(units[differing])):,} units, such as "
            f"{unit.name!r} = {unit.labels(unit.values[differing[0]])}. {remedy}"
        )
    return own
