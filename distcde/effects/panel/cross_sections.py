"""Repeated cross-sections: what their columns say of the design, and which rows each comparison takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property
from itertools import pairwise
from math import log
from typing import Any, Self

import numpy as np

from distcde.data.column import Column, Encoding, Name
from distcde.data.feature_blocks import BYTES_PER_VALUE
from distcde.data.names import listing
from distcde.data.roles import as_numbers, survey_weights
from distcde.data.sample import Sample
from distcde.data.scan import SHARED_LEVELS
from distcde.data.sweeps import Columns, Load, Steps, Sweep
from distcde.data.thinning import thinned
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS, NOTABLE_SHARE, Diagnostic
from distcde.effects.numerics.inference import FEWEST_CLUSTERS
from distcde.effects.panel.panel_layout import Cell, CellChoice, Comparison, DidLayout, Panel
from distcde.effects.panel.start_times import Starts, read_periods, read_starts
from distcde.engine.task_sizes import SECONDS_TO_TEST, Cost
from distcde.errors import InputError
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.level_means import level_sums
from distcde.kernels.limits import FEW, LEAST_DRAWS, WORKING_VALUES
from distcde.kernels.ranks import group_ids, value_codes
from distcde.selection.diagnostics import CHECKED_ROWS
from distcde.selection.numerics.screened_rows import CHECKED_COLUMNS


class Side(IntEnum):
    """The four samples of a difference in differences. The first bit is time, and the second the cohort."""

    CONTROLS_BEFORE = 0
    CONTROLS_AFTER = 1
    COHORT_BEFORE = 2
    COHORT_AFTER = 3


@dataclass(frozen=True, eq=False)
class CellRows:
    """The rows of one cell, with each one's `Side` and its group, within which periods are compared."""

    rows: Ints
    sides: Ints
    groups: Ints


@dataclass(frozen=True, eq=False)
class CrossSections(DidLayout):
    """A unit is a cluster's rows in one cohort, over all periods. Without clusters, it is a row.

    Attributes
    ----------
    units, places, row_weights : each row's unit, its place among the periods, and its weight
    groups : of each row, the finest known set of rows in its cohort that may have a level of its own
    blocks : coarser sets, within which the groups that are seen in only one period stand in for each other
    """

    noun = "row"
    units: Ints
    places: Ints
    row_weights: Floats
    groups: Ints
    blocks: Ints
    clustered: bool
    matched: bool = False

    @classmethod
    def of(cls, sample: Sample) -> Self:
        (time,), (first,), n = sample.roles["time"], sample.roles["first_treated"], sample.n
        periods, places = read_periods(time)
        when, stored = read_starts(sample, periods)
        if len(periods) == 2 and first.name in sample.lacking and set(as_numbers(first)) == {0, 1}:
            raise InputError(
                f"Column {first.name!r} marks the treated group, but is missing in {np.isinf(when).sum():,} "
                "rows. Leave those rows out or, if they are controls, fill it with 0."
            )
        timing = Starts.of(np.where(np.isinf(when), np.nan, when), periods, stored, time.encoding, cls.noun)
        weights = survey_weights(sample.roles["weights"][0]) if sample.roles["weights"] else np.ones(n)
        strata = [value_codes(each.values) for each in sample.roles["strata"]]
        blocks = group_ids([timing.places, timing.cohorts], n)
        if clustered := bool(sample.roles["cluster"]):
            clusters = group_ids([*strata, sample.roles["cluster"][0].values], n)
            units = group_ids([clusters, blocks], n)
        else:
            clusters = units = _bundles(group_ids([blocks, *strata], n), len(periods) * (blocks.max() + 1))
        first_rows = np.unique(units, return_index=True)[1]
        weights = weights * (timing.places > 0)
        return cls(
            time=time,
            periods=periods,
            starts=timing.places[first_rows],
            cohorts=timing.cohorts[first_rows],
            onsets=timing.onsets,
            events=timing.events,
            weights=level_sums(weights, units),
            clusters=clusters[first_rows],
            strata=strata[0][first_rows] if strata else None,
            first_rows=first_rows,
            warnings=timing.warnings,
            units=units,
            places=places,
            row_weights=weights,
            groups=blocks,
            blocks=blocks,
            clustered=clustered,
        )

    def matching(self, labels: list[Column]) -> Self:
        """With a level for each cohort, for each value of these columns, and for each cluster."""
        blocks = group_ids([self.blocks, *(each.values for each in labels)], len(self.blocks))
        groups = group_ids([blocks, self.units], len(blocks)) if self.clustered else blocks
        return replace(self, blocks=blocks, groups=groups, matched=True)

    def within(self, rows: Bools) -> Self:
        weights = self.row_weights * rows
        return replace(self, row_weights=weights, weights=level_sums(weights, self.units))

    def moves(self, outcome: Column) -> Floats:
        values = outcome.values[self.row_weights > 0]
        return values - np.quantile(values, 0.5, method="lower")

    def count(self, units: Bools) -> int:
        return int(self._sizes @ units)

    @property
    def row_starts(self) -> Ints:
        return self.starts[self.units]

    @property
    def reference(self) -> Bools:
        """The rows that are never treated or, failing those, treated last."""
        return self.row_starts == self.starts[self.weights > 0].max()

    def recurs(self, codes: Ints) -> bool:
        """Whether most rows lie in a level that is seen in several periods."""
        first_rows = np.unique(codes * len(self.periods) + self.places, return_index=True)[1]
        return bool(np.mean(np.bincount(codes[first_rows])[codes] > 1) > 0.5)

    def comparisons(self, choice: CellChoice) -> tuple[list[Comparison], list[Cell]]:
        found, lacking = [], []
        for cell in self._cells(choice):
            units = ((self.cohorts == cell.cohort) | self.may_control(cell, choice.not_yet)) & (
                self.weights > 0
            )
            own = self.rows_of(cell, units)
            sides = [own.rows[own.sides == each] for each in Side]
            if all(map(self._enough_rows, sides[:2])) and all(map(len, sides[2:])):
                found.append(Comparison(np.packbits(units).tobytes(), [cell]))
            elif all(map(len, sides[2:])):
                lacking.append(cell)
        judged = {each.cells[0].cohort for each in found if each.cells[0].event >= 0}
        if not judged and any(cell.event >= 0 for cell in lacking):
            raise InputError(
                f"No treated period has at least {LEAST_DRAWS} control rows, in {FEWEST_CLUSTERS} clusters, "
                "both in it and in the period before treatment. Use longer periods, or more controls."
            )
        if not judged:
            raise InputError(
                "No treated group is seen both before its treatment and after it. Give `first_treated` in "
                "all of a group's rows, also those from before it, and not only in the treated ones."
            )
        return [each for each in found if each.cells[0].cohort in judged], lacking

    def rows_of(self, cell: Cell, units: Bools) -> CellRows:
        """Those of these units that have a counterpart in the cell's other period."""
        rows = np.concatenate([self._by_period[cell.base], self._by_period[cell.period]])
        rows = np.sort(rows[units[self.units[rows]]])
        later = self.places[rows] == cell.period
        sides = later + 2 * (self.cohorts[self.units[rows]] == cell.cohort)
        if not (self.matched and len(rows)):
            return CellRows(rows, sides, sides // 2)
        groups, blocks = value_codes(self.groups[rows]), self.blocks[rows]
        alone = np.minimum(np.bincount(groups, later), np.bincount(groups, ~later))[groups] == 0
        # Villages that are drawn afresh stand for each other. One state does not stand for another.
        firsts = np.unique(groups, return_index=True)[1]
        lone = [np.bincount(blocks[firsts], (alone & each)[firsts]) for each in (later, ~later)]
        kept = ~alone | (np.minimum(*lone)[blocks] >= (1 if alone.all() else LEAST_DRAWS))
        groups = np.where(alone, groups.max() + 1 + blocks, groups)[kept]
        return CellRows(rows[kept], sides[kept], np.unique(groups, return_inverse=True)[1])

    def left_out(self, comparisons: list[Comparison], choice: CellChoice) -> list[str]:
        treated = (self.row_weights > 0) & (self.places >= self.row_starts)
        treated &= choice.wants(self.events)[self.cohorts[self.units], self.places]
        lost, unmatched = int(treated.sum()), np.zeros(len(self.units), dtype=bool)
        for each in comparisons:
            (cell,), units = each.cells, each.mask(len(self.weights))
            own = self.rows_of(cell, units)
            lost -= int(np.sum(treated[own.rows] & (own.sides == Side.COHORT_AFTER)))
            rows = self._by_period[cell.period]
            unmatched[np.setdiff1d(rows[units[self.units[rows]]], own.rows, assume_unique=True)] = True
        absent = (
            f"Some groups are absent from some periods, which cost a comparison {unmatched.sum():,} rows. "
            "Each change uses the groups that are seen at both its ends."
        )
        left = (
            f"Left out {lost:,} of {treated.sum():,} treated rows, which have too few controls, or whose "
            "group has no row in the period before treatment. The effects describe the rest."
        )
        return [message for message, count in ((absent, unmatched.any()), (left, lost)) if count]

    def as_panel(self) -> tuple[Ints, Panel]:
        """One row for each unit and period, and their layout."""
        rows = np.sort(np.unique(self.units * len(self.periods) + self.places, return_index=True)[1])
        places = np.full((len(self.weights), len(self.periods)), -1)
        places[self.units[rows], self.places[rows]] = np.arange(len(rows))
        shared = {name: getattr(self, name) for name in DidLayout.__dataclass_fields__ if name != "noun"}
        return rows, Panel(**shared, rows=places, lost_rows=False)

    @cached_property
    def _sizes(self) -> Ints:
        return np.bincount(self.units, self.row_weights > 0)

    @cached_property
    def _by_period(self) -> list[Ints]:
        rows = np.flatnonzero(self.row_weights)
        rows = rows[np.argsort(self.places[rows], kind="stable")]
        return np.split(rows, np.searchsorted(self.places[rows], np.arange(1, len(self.periods))))

    @cached_property
    def _seen(self) -> Bools:
        """Whether each cohort, and then the rest, has rows in each period."""
        seen, rows = np.zeros((len(self.onsets) + 1, len(self.periods)), dtype=bool), self.row_weights > 0
        seen[self.cohorts[self.units[rows]], self.places[rows]] = True
        return seen

    def _periods_of(self, cohort: int) -> Ints:
        """Those in which it is seen beside others, so that a missed wave costs only its own cell."""
        return np.flatnonzero(self._seen[cohort] & self._seen[cohort + 1 :].any(axis=0))

    def _enough_rows(self, rows: Ints) -> bool:
        return len(rows) >= LEAST_DRAWS and len(np.unique(self.clusters[self.units[rows]])) >= FEWEST_CLUSTERS

    def _too_few_controls(self) -> str:
        if not self.clustered or self.count(self.never) < LEAST_DRAWS:
            return super()._too_few_controls()
        return (
            f"{super()._too_few_controls()} With so few groups, no data can tell the effect from a shock to "
            "one of them. Without `cluster`, the interval shows only the error of sampling rows within them."
        )


def _bundles(kinds: Ints, held: int) -> Ints:
    """Each row's unit: itself or, in a large table, a few rows of its kind.

    The averages hold about `held` numbers for one unit of each kind. Sums of independent rows are independent
    too, and so many of them give nearly the same variance.
    """
    order, sizes = np.argsort(kinds, kind="stable"), np.bincount(kinds)
    if sizes.max() <= (most := max(WORKING_VALUES // held, FEW)):
        return np.arange(len(kinds))
    ranks = np.empty(len(kinds), np.int64)
    ranks[order] = np.arange(len(kinds)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return group_ids([kinds, ranks % most], len(kinds))


@dataclass(frozen=True, eq=False)
class _Ordered:
    """The design of some rows, which come by cohort and then by period. `order` puts them so.

    `evidence` is minus the log of the chance at which a pattern in one of all the columns is believed.
    """

    order: Ints
    cohorts: Ints
    places: Ints
    reference: Bools
    untreated: Bools
    evidence: float


def _signs(values: Floats, kinds: Ints, rows: _Ordered) -> Floats:
    """What each column gives away: the first six fields of `_Survey`, as (6, columns)."""
    values, n, reference = values[:, rows.order], len(rows.order), rows.reference

    def distinct(part: Floats) -> Ints:
        return 1 + np.count_nonzero(np.diff(np.sort(part, axis=1), axis=1), axis=1)

    def inside(codes: Ints, among: Bools) -> Bools:
        """Whether each value lies within one of the `codes`, though so many repeat that chance would not."""
        shares = np.bincount(codes) / n
        found = among & ((n - levels) * -np.log(shares @ shares) > rows.evidence)
        part = values[found]
        found[found] = (
            sum(distinct(part[:, codes == each]) for each in np.flatnonzero(shares)) == levels[found]
        )
        return found

    def apart(first: Bools, second: Bools, tail: float = 0.0) -> Bools:
        """Whether a cut parts these sets of rows, but for this share of each."""
        if min(first.sum(), second.sum()) < FEW:
            return np.zeros(len(values), dtype=bool)
        parts = [np.sort(values[:, each], axis=1) for each in (first, second)]
        lows = [each[:, int(tail * each.shape[1])] for each in parts]
        highs = [each[:, -1 - int(tail * each.shape[1])] for each in parts]
        return (highs[0] < lows[1]) | (highs[1] < lows[0])

    levels = distinct(values)
    nested = inside(rows.cohorts, levels <= SHARED_LEVELS * n)
    control_levels = np.zeros(len(values))
    control_levels[nested] = distinct(values[nested][:, reference])

    starts = np.flatnonzero(np.r_[True, (np.diff(rows.cohorts) != 0) | (np.diff(rows.places) != 0)])
    lows, highs = np.minimum.reduceat(values, starts, axis=1), np.maximum.reduceat(values, starts, axis=1)
    of_cell = np.all((lows == highs)[:, rows.untreated[starts]], axis=1)
    # The policy itself, such as a benefit that was raised, seldom moves in every last row.
    marks_time = apart(~rows.untreated, rows.untreated & ~reference, NOTABLE_SHARE)
    marks_time |= inside(rows.places, kinds == Kind.UNORDERED)
    sizes = np.diff(np.r_[starts, n])
    large = np.flatnonzero(reference[starts] & (sizes >= FEW))
    for earlier, later in pairwise(large):
        marks_time |= (highs[:, earlier] < lows[:, later]) | (highs[:, later] < lows[:, earlier])
    for cell in large:  # A question that one wave did not ask holds one stand-in there.
        flat = np.flatnonzero(lows[:, cell] == highs[:, cell])
        others = np.mean(values[flat][:, reference] != lows[flat, cell, None], axis=1)
        marks_time[flat] |= others * sizes[cell] > max(FEW, rows.evidence)
    marks_cohort = apart(reference, ~reference)
    # A rounded measure that is cut to define the cohorts repeats too. Only codes come one after another.
    for at in np.flatnonzero(nested & marks_cohort & (kinds != Kind.UNORDERED)):
        nested[at] = np.median(np.diff(np.unique(values[at]))) in (1, 2)
    return np.array([levels, control_levels, nested, of_cell, marks_time, marks_cohort])


def _constant(values: Floats, _: Ints, pairs: tuple[Ints, Ints]) -> Floats:
    """Whether each column agrees in all these pairs of rows, as (1, columns)."""
    return 1.0 * np.all(values[:, pairs[0]] == values[:, pairs[1]], axis=1)[None]


Test = Callable[[Floats, Ints, Any], Floats]


def _test_task(load: Load, kinds: Ints, shared: tuple[Test, Any]) -> Floats:
    test, argument = shared
    return test(load(), kinds, argument)


def _tested(sample: Sample, held: list[Column], rows: Ints, test: Test, argument: Any) -> Steps[Floats]:
    """The `test` of the `held` columns and then of the usable candidates, on these rows."""
    values = np.reshape([each.values[rows] for each in held], (-1, len(rows)))
    found = [test(values, np.array([each.kind for each in held], dtype=np.int8), argument)]
    if len(sample.usable):
        part, shared = sample.bare(rows), (tuple, (test, argument))
        cost = Cost(SECONDS_TO_TEST * len(rows) * len(sample.usable), BYTES_PER_VALUE * part.working_rows)
        blocks = yield Sweep("read-design", part, sample.usable, _test_task, cost, shared)
        found += [each for _, (each,) in blocks]
    return np.hstack(found)


@dataclass(frozen=True, eq=False)
class _Survey:
    """Arrays run over the `held` columns, of which those in `given` come first, and then the candidates.

    Attributes
    ----------
    levels, control_levels : a column's count of values, in all `rows` and in those of the `reference`
    nested : rows share its values, and those that do share their cohort
    of_cell : among the untreated, it is a function of the cohort and the period
    marks_time : its values in some period, or under the treatment, are not those of the other rows
    marks_cohort : a cut in it parts the `reference` from the rest
    labels, codes : it is unordered; it is that, or holds whole numbers
    """

    levels: Ints
    control_levels: Ints
    nested: Bools
    of_cell: Bools
    marks_time: Bools
    marks_cohort: Bools
    labels: Bools
    codes: Bools
    sample: Sample
    held: list[Column]
    rows: Ints

    @classmethod
    def of(cls, sample: Sample, layout: CrossSections, seed: int) -> Steps[Self]:
        rows = np.flatnonzero(layout.row_weights)
        rows = rows[thinned(len(rows), CHECKED_ROWS, seed)[0]]
        # Labels with too many levels for a covariate may still name groups.
        named = (sample.kinds == Kind.UNORDERED) & (sample.distinct > FEW) & (sample.distinct < sample.n)
        aside = np.setdiff1d(np.flatnonzero(named), sample.usable)[:CHECKED_COLUMNS].tolist()
        held = [*sample.roles["given"], *((yield Columns(sample, aside)) if aside else [])]
        order = np.lexsort((layout.places[rows], layout.blocks[rows]))
        own = rows[order]
        ordered = _Ordered(
            order,
            layout.blocks[own],
            layout.places[own],
            layout.reference[own],
            (layout.places < layout.row_starts)[own],
            evidence=log((len(sample.usable) + len(held) + 1) / FALSE_ALARMS),
        )
        found = yield from _tested(sample, held, rows, _signs, ordered)
        levels, control_levels = found[:2].astype(np.int64)
        nested, of_cell, marks_time, marks_cohort = found[2:] > 0
        labels = np.r_[[each.kind for each in held], sample.kinds[sample.usable]] == Kind.UNORDERED
        whole = np.r_[[not np.any(each.values % 1) for each in held], sample.whole_numbers[sample.usable]] > 0
        signs = levels, control_levels, nested, of_cell, marks_time, marks_cohort
        return cls(*signs, labels, labels | whole, sample, held, rows)

    @property
    def names(self) -> list[Name]:
        return [*(each.name for each in self.held), *(self.sample.names[at] for at in self.sample.usable)]

    @property
    def given(self) -> Bools:
        return np.arange(len(self.levels)) < len(self.sample.roles["given"])

    @property
    def covariates(self) -> Bools:
        return self.given | (np.arange(len(self.levels)) >= len(self.held))

    @property
    def keys(self) -> Bools:
        """Those that may name groups."""
        return self.nested & ~self.of_cell

    def columns(self, places: Sequence[int]) -> Steps[list[Column]]:
        """The `places` must ascend."""
        unread = [int(self.sample.usable[at - len(self.held)]) for at in places if at >= len(self.held)]
        read = (yield Columns(self.sample, unread)) if unread else []
        return [self.held[at] for at in places if at < len(self.held)] + read

    def keeping(self, kept: Bools, **roles: list[Column]) -> Sample:
        given = [self.held[at] for at in np.flatnonzero(kept & self.given)]
        return self.sample.recast(self.sample.usable[kept[len(self.held) :]], given=given, **roles)

    def of_clusters(self, layout: CrossSections) -> Steps[Bools]:
        """Those that have one value in each cluster and period."""
        cells = group_ids([layout.units[self.rows], layout.places[self.rows]], len(self.rows))
        order = np.argsort(cells, kind="stable")
        together = np.flatnonzero(np.diff(cells[order]) == 0)
        pairs = order[together], order[together + 1]
        return (yield from _tested(self.sample, self.held, self.rows, _constant, pairs))[0] > 0


@dataclass(frozen=True, eq=False)
class Reading:
    """A table's columns, sorted by what they can do.

    Attributes
    ----------
    sample : with the `unit` or `cluster` that was found, and only those covariates that describe rows
    of_clusters : the same, with those that describe a cluster in a period
    within_arms : columns that part the cohorts from their controls, and so can be balanced only over time
    """

    sample: Sample
    layout: CrossSections
    diagnostics: list[Diagnostic]
    of_clusters: Sample | None = None
    within_arms: list[Column] = field(default_factory=list)


def read_design(sample: Sample, design: Design) -> Steps[Reading]:
    """Find the groups that were not declared, and set aside the columns that only restate the design."""
    layout, diagnostics = CrossSections.of(sample), list[Diagnostic]()
    survey = yield from _Survey.of(sample, layout, design.selection.seed)
    names, keys, codes = survey.names, np.flatnonzero(survey.keys).tolist(), survey.codes

    def other_than(column: Column) -> Bools:
        """A measure that happens to tell the groups apart stays a covariate. Their name does not."""
        return ~codes | np.array([name != column.name for name in names], dtype=bool)

    finest = sorted(keys, key=lambda at: (not codes[at], -survey.levels[at]))[:1]
    suspects = [*(yield from survey.columns(finest)), *sample.roles["cluster"]]
    if unit := next((each for each in suspects if _is_panel(sample, layout, each)), None):
        diagnostics.append(_found_panel(unit, design.debias))
        if design.debias:
            diagnostics += _left_out(names, survey.covariates & survey.of_cell)
            kept = other_than(unit) & ~survey.of_cell
            return Reading(survey.keeping(kept, unit=[_as_codes(unit)]), layout, diagnostics)

    cluster, free = sample.roles["cluster"], survey.covariates
    for column in cluster:  # In `given`, a number that names the clusters asks for their levels, not a slope.
        free &= other_than(column) | ~survey.nested
    many = [at for at in keys if survey.control_levels[at] >= FEWEST_CLUSTERS]
    if many and not (cluster or unit):
        # Treatment was decided at the coarsest level that shares it.
        coarsest = min(many, key=lambda at: (not codes[at], survey.levels[at], not survey.labels[at]))
        (column,) = yield from survey.columns([coarsest])
        diagnostics.append(_found_clusters(column, design.debias))
        if design.debias:
            cluster, free = [_as_codes(column)], free & other_than(column)
            layout = CrossSections.of(sample.recast(cluster=cluster))

    shared = np.zeros(len(names), dtype=bool)
    if design.debias:
        # Groups within the cohorts get a level each, if they are asked for or hold several clusters or rows.
        coarse = survey.levels < min(len(layout.weights), sample.n / len(layout.periods) / FEW)
        named = survey.labels if cluster else codes
        levelled = np.flatnonzero(survey.keys & named & (coarse | survey.given))[:CHECKED_COLUMNS]
        columns = yield from survey.columns(levelled.tolist())
        layout = layout.matching([each for each in columns if layout.recurs(value_codes(each.values))])
        if cluster and layout.recurs(layout.units):
            shared = yield from survey.of_clusters(layout)

    spare = survey.of_cell | (survey.labels & (survey.nested | survey.marks_cohort))
    spare |= np.where(shared, survey.marks_cohort, survey.marks_time)
    parting = np.flatnonzero(free & survey.marks_cohort & ~spare)[: FEW if design.debias else 0]
    used = free & ~spare & ~survey.marks_cohort
    diagnostics += _left_out(names, free & ~used & ~np.isin(np.arange(len(names)), parting))
    return Reading(
        survey.keeping(used & ~shared, cluster=cluster),
        layout,
        diagnostics,
        survey.keeping(used & shared, cluster=cluster) if np.any(used & shared) else None,
        (yield from survey.columns(parting.tolist())),
    )


def _left_out(names: list[Name], spare: Bools) -> list[Diagnostic]:
    message = (
        "These columns give away the group, the period or the treatment, so that no row has a counterpart in "
        f"them, and are no covariates: {listing([names[at] for at in np.flatnonzero(spare)])}."
    )
    return [Diagnostic("note", message)] if spare.any() else []


def _as_codes(column: Column) -> Column:
    return Column(Encoding(column.name, Kind.UNORDERED), 1.0 * value_codes(column.values))


def _is_panel(sample: Sample, layout: CrossSections, column: Column) -> bool:
    """Whether its values follow units through most of the periods, in a way that `Panel` can take."""
    count = len(np.unique(column.values))
    if sample.n <= count * (len(layout.periods) + 1) / 2:
        return False
    try:
        Panel.of(sample.recast(unit=[_as_codes(column)]))
    except InputError:
        return False
    return True


def _found_panel(column: Column, corrected: bool) -> Diagnostic:
    finding = f"This is a panel: each value of {column.name!r} has one start, and one row in a period."
    if corrected:
        return Diagnostic("corrected", f"{finding} So it was taken as the `unit`.")
    return Diagnostic("panel", f"{finding} Its rows are not independent: give unit={column.name!r}.")


def _found_clusters(column: Column, corrected: bool) -> Diagnostic:
    finding = (
        f"Rows that share a value of {column.name!r} always share their start, so one shock to such a group "
        "would pass for an effect in all its rows."
    )
    if corrected:
        remedy = "To group the rows otherwise, give `cluster`."
        return Diagnostic("corrected", f"{finding} So its values were taken as clusters. {remedy}")
    return Diagnostic("undeclared_clusters", f"{finding} Allow for that with cluster={column.name!r}.")
