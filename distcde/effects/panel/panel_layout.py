"""A long table as units by periods, and the comparisons that a difference in differences makes in it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from distcde.data.column import Column, on_axis
from distcde.data.roles import survey_weights
from distcde.data.sample import Sample
from distcde.effects.numerics.inference import FEWEST_CLUSTERS
from distcde.effects.panel.start_times import Starts, read_periods, read_starts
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

    def mask(self, count: int) -> Bools:
        """Whether each of the table's `count` units is among them."""
        return np.unpackbits(np.frombuffer(self.packed, np.uint8), count=count).astype(bool)


@dataclass(frozen=True)
class CellChoice:
    """Which cells are wanted, and against whom. `window` holds the first and last event time."""

    not_yet: bool
    universal: bool
    window: tuple[float, float] = (-np.inf, np.inf)

    def wants(self, events: Any) -> Any:
        return (self.window[0] <= events) & (events <= self.window[1])


@dataclass(frozen=True, eq=False)
class DidLayout(ABC):
    """What the averages need of a table. A *unit* lies in one cohort and one cluster, and has an influence.

    Attributes
    ----------
    starts, cohorts, onsets, events : as in `Starts`, where the first are `places`
    clusters : of each unit, which is its own if none were named
    strata : of each unit, if any were named
    first_rows : of each unit, in the sample
    noun : what the reader calls one independent draw, if there are no clusters
    """

    noun: ClassVar[str]
    time: Column
    periods: Floats
    starts: Ints
    cohorts: Ints
    onsets: Floats
    events: NDArray[Any]
    weights: Floats
    clusters: Ints
    strata: Ints | None
    first_rows: Ints
    warnings: list[str]

    @abstractmethod
    def comparisons(self, choice: CellChoice) -> tuple[list[Comparison], list[Cell]]:
        """Those that can be made, cohort by cohort; and the cells whose treated have too few controls."""

    @abstractmethod
    def within(self, rows: Bools) -> Self:
        """With no weight outside these rows of the sample."""

    @abstractmethod
    def moves(self, outcome: Column) -> Floats:
        """The terms of which an effect is a weighted sum. They are mostly zero if events are rare."""

    def count(self, units: Bools) -> int:
        """Of the `noun`s of positive weight in these units."""
        return int(np.count_nonzero(self.weights[units]))

    @property
    def never(self) -> Bools:
        return self.starts == len(self.periods)

    def period_labels(self) -> Any:
        return self._labels(self.periods)

    def cohort_labels(self, cohorts: Any) -> Any:
        return self._labels(self.onsets)[cohorts]

    def _labels(self, times: Floats) -> Any:
        whole = not self.time.encoding.dates and not np.any(np.r_[self.periods, times] % 1)
        return times.astype(np.int64) if whole else on_axis(self.time.encoding, times)

    def base_of(self, cohort: int) -> int:
        """The last period before its start that can be a base, or −1."""
        seen = self._periods_of(cohort)
        return int(seen[self.periods[seen] < self.onsets[cohort]].max(initial=-1))

    def may_control(self, cell: Cell, not_yet: bool) -> Bools:
        later = self.starts > max(cell.period, cell.base)
        return later & (self.cohorts != cell.cohort) if not_yet else self.never

    def _periods_of(self, cohort: int) -> Ints:
        return np.arange(len(self.periods))

    def _enough(self, controls: Bools) -> bool:
        clusters = np.unique(self.clusters[controls & (self.weights > 0)])
        return self.count(controls) >= LEAST_DRAWS and len(clusters) >= FEWEST_CLUSTERS

    def _too_few_controls(self) -> str:
        return (
            f"Only {self.count(self.never):,} {self.noun}s, in {len(np.unique(self.clusters[self.never]))} "
            f"clusters, are never treated, and at least {LEAST_DRAWS} in {FEWEST_CLUSTERS} are needed. "
            f'Use comparison="not_yet" to compare with {self.noun}s that are treated later too. '
            f"A {self.noun} is never treated if its `first_treated` is 0 or missing."
        )

    def _cells(self, choice: CellChoice) -> Iterator[Cell]:
        if not choice.not_yet and not self._enough(self.never):
            raise InputError(self._too_few_controls())
        if (soonest := self.events[self.events >= 0].min()) > choice.window[1]:
            raise InputError(
                f"`event_window` ends at {choice.window[1]:g}, but nobody is seen until {soonest:g} after "
                "the start of treatment. End it later."
            )
        for cohort, events in enumerate(self.events.tolist()):
            last, seen = self.base_of(cohort), self._periods_of(cohort).tolist()
            for previous, period in zip([-1, *seen], seen, strict=False):
                base = last if choice.universal or period > last else previous
                if 0 <= base != period and choice.wants(events[period]):
                    yield Cell(cohort, period, base, events[period])


@dataclass(frozen=True, eq=False)
class Panel(DidLayout):
    """
    Attributes
    ----------
    rows : (units, periods) each one's row in the sample, or −1
    lost_rows : some were dropped for missing values
    """

    noun = "unit"
    rows: Ints
    lost_rows: bool

    @classmethod
    def of(cls, sample: Sample) -> Self:
        (unit,), (time,), (first,) = (sample.roles[role] for role in ("unit", "time", "first_treated"))
        units = value_codes(unit.values)
        periods, places = read_periods(time)
        _require_panel(unit, time, units, places)
        when, stored = read_starts(sample, periods)
        remedy = "Give every row of a unit the period in which it is first treated."
        # Until 0 is known to be a time, a unit may have it in some rows and a gap in others.
        _by_unit(np.where(np.isinf(when), 0, when), units, unit, first, remedy)
        own = np.empty(units.max() + 1)
        own[units] = when
        own[units[np.isinf(when)]] = np.nan
        timing = Starts.of(own, periods, stored, time.encoding, cls.noun)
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
        for column in sample.roles["by"]:
            _by_unit(
                column.values, units, unit, column, "In `by`, give each unit one value, such as its first."
            )
        rows = np.full((len(starts), len(periods)), -1, dtype=np.min_scalar_type(-sample.n))
        rows[units, places] = np.arange(sample.n)
        return cls(
            time=time,
            periods=periods,
            starts=starts,
            cohorts=timing.cohorts,
            onsets=timing.onsets,
            events=timing.events,
            weights=weights,
            clusters=clusters,
            strata=strata,
            first_rows=np.unique(units, return_index=True)[1],
            warnings=timing.warnings,
            rows=rows,
            lost_rows=bool(sample.notes["rows_dropped"]),
        )

    def within(self, rows: Bools) -> Self:
        return replace(self, weights=self.weights * rows[self.first_rows])

    def moves(self, outcome: Column) -> Floats:
        units, periods = np.nonzero((self.rows >= 0) & (self.weights > 0)[:, None])
        return np.diff(outcome.values[self.rows[units, periods]])[np.diff(units) == 0]

    def comparisons(self, choice: CellChoice) -> tuple[list[Comparison], list[Cell]]:
        found: dict[tuple[int, int, bytes], Comparison] = {}
        lacking = []
        for cell in self._cells(choice):
            seen = (self.rows[:, [cell.base, cell.period]].min(axis=1) >= 0) & (self.weights > 0)
            treated = seen & (self.cohorts == cell.cohort)
            controls = seen & self.may_control(cell, choice.not_yet)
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
                    else "Check `unit` and `time`. For repeated cross-sections, leave out `unit`."
                )
            )
        return [each for each in found.values() if each.cells[0].cohort in judged], lacking


def _require_panel(unit: Column, time: Column, units: Ints, places: Ints) -> None:
    if units.max() + 1 == len(units):
        raise InputError(
            f"Each value of {unit.name!r}, the `unit`, has one row, so no change can be seen. Name the "
            "column that follows a unit over `time` or, for repeated cross-sections, leave out `unit`."
        )
    _, first, counts = np.unique(units * (places.max() + 1) + places, return_index=True, return_counts=True)
    if counts.max() > 1:
        raise InputError(
            f"{np.sum(counts > 1):,} pairs of {unit.name!r} and {time.name!r} have several rows, such as "
            f"those of {unit.labels(unit.values[first[counts.argmax()]])}. If they are different people, "
            "give the group as `cluster`, and as `unit` their own id, or nothing if each is seen only once."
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
