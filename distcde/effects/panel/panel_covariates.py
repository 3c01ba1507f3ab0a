"""The terms that every comparison of a panel balances, selected once on all its cohorts and periods."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distcde.data.column import Column
from distcde.data.feature_blocks import BYTES_PER_VALUE
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Job, Load, Steps, Sweep
from distcde.effects.crossfit.factors import most_held
from distcde.effects.design import Design
from distcde.effects.diagnostics.diagnostic import FALSE_ALARMS
from distcde.effects.diagnostics.odd_columns import row_numbers
from distcde.effects.numerics.oddities import missing_codes
from distcde.effects.panel.linear_steps import forward_steps, least_p_values
from distcde.effects.panel.panel_layout import Panel
from distcde.engine.task_sizes import SECONDS_TO_TEST, Cost
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.level_means import within
from distcde.kernels.limits import FEW, LEAST_DRAWS, ROUNDING, WORKING_VALUES
from distcde.kernels.ranks import group_ids, value_codes
from distcde.selection.numerics.basis import MOST_TERMS


@dataclass(frozen=True)
class Term:
    """A column itself, the indicator of one `level` of it, or its square about a `centre`."""

    column: Column
    level: float | None = None
    centre: float | None = None

    def at(self, rows: Ints | slice) -> Floats:
        values = self.column.values[rows]
        if self.level is not None:
            return 1.0 * (values == self.level)
        return values if self.centre is None else (values - self.centre) ** 2


def terms_of(column: Column, rows: Ints | slice, least: int = 1) -> Iterator[Term]:
    """Itself or, if it is unordered, each level that at least so many of the rows have."""
    if column.kind != Kind.UNORDERED:
        yield Term(column)
        return
    levels, counts = np.unique(column.values[rows], return_counts=True)
    order = np.argsort(-counts, kind="stable")[:MOST_TERMS]
    yield from (Term(column, float(levels[at])) for at in order if counts[at] >= least)


def values_of(terms: list[Term], rows: Ints) -> Floats:
    return np.reshape([each.at(rows) for each in terms], (-1, len(rows)))


@dataclass(frozen=True, eq=False)
class Pooled:
    """
    Attributes
    ----------
    chosen : the terms that predict the trends or the treatment, in the order in which they were found
    moving : those of the other columns that vary within units, and so may matter in one period alone
    level : the p-value at which a comparison adds one of those
    grouped : some column's values are shared by units, so that it may name clusters
    """

    chosen: list[Term]
    moving: list[Term]
    level: float
    grouped: bool = False

    @classmethod
    def of(cls, sample: Sample, panel: Panel, design: Design, outcomes: list[Column]) -> Steps[Self]:
        """Double selection: a confounder that the trends of a few units hide may show in who is treated."""
        given = sample.roles["given"]
        # The level of a column in `changes` may confound too, though its role took it from the candidates.
        names = {each.name for each in given}
        extra = [each for each in sample.roles["changes"] if each.name not in names]
        if not design.debias or not (len(sample.usable) or given or extra):
            return cls([], [], 0.0)
        units, rows = _before_any_treatment(panel, design.selection.seed)
        cohorts = value_codes(1.0 * panel.cohorts[units])
        trends = _distinct(np.vstack([_trends(panel, units, each) for each in outcomes]))
        treated_periods = len(panel.periods) - panel.starts[units]
        arms = _distinct(np.array([treated_periods > 0, treated_periods], dtype=float))
        sides = {"outcome": (trends, cohorts), "treatment": (arms, 0 * cohorts)}
        found = yield from cls.selected(sample, rows, sides, panel.clusters[units], design, extra)
        own, periods = np.nonzero(panel.rows[units] >= 0)
        every = panel.rows[units[own], periods]
        moving = [each for each in found.moving if np.any(each.at(every) != each.at(rows)[own])]
        return replace(found, moving=moving)

    @classmethod
    def selected(
        cls,
        sample: Sample,
        rows: Ints,
        sides: dict[str, tuple[Floats, Ints]],
        clusters: Ints,
        design: Design,
        extra: Sequence[Column] = (),
    ) -> Steps[Self]:
        """On these rows. Each side has its targets, and the groups within which they vary.

        Every line that was not chosen counts as `moving`. The `extra` columns are candidates too.
        """
        given = sample.roles["given"]
        sides = {side: each for side, each in sides.items() if design.select in (side, "both", "none")}
        targets = np.vstack([each for each, _ in sides.values()])
        held = yield from shortlist(sample, rows, targets)
        lines = [term for each in (*held, *extra) for term in terms_of(each, rows, LEAST_DRAWS)][:MOST_TERMS]
        bends = [
            Term(each, centre=float(np.median(each.values[rows])))
            for each in (*given, *held)
            if each.kind != Kind.UNORDERED and len(np.unique(each.values[rows])) > 2
        ]
        # So that chance brings in about one needless term, which costs less than a missed confounder.
        level = 1 / max(len(targets) * (len(lines) + len(sample.usable) - len(held)), 1)
        # A square extrapolates badly, and has to be much clearer.
        strict = min(level / FEW, FALSE_ALARMS)
        forced = [term for each in given for term in terms_of(each, rows)][:MOST_TERMS]
        if design.select == "none":
            forced, lines = forced + lines, []
        # A chance bends as it nears 0 or 1, which shows no confounder, so only the trends select squares.
        asked = [
            (*each, np.repeat([level, strict * (side == "outcome")], [len(lines), len(bends)]))
            for side, each in sides.items()
        ]
        terms = lines + bends
        plain = {each: _without_codes(each) for each in (*given, *held, *extra)}
        tested = [replace(each, column=plain[each.column]) for each in terms]
        arguments = values_of(tested, rows), values_of(forced, rows), asked, clusters
        chosen = [each for each in forced if each.column not in given]
        chosen += [terms[at] for at in (yield Job("select-for-panel", _select_task, arguments))]
        counts = (len(np.unique(each.values[rows])) for each in (*given, *held))
        others = [each for each in lines if each not in chosen]
        return cls(chosen, others, strict, any(FEW <= each <= len(rows) / 2 for each in counts))

    def for_comparison(
        self, rows: Ints, forced: list[Term], changes: Floats, arms: Ints, clusters: Ints
    ) -> list[Term]:
        """`chosen`, and whatever else clearly predicts these changes from the values in `rows`."""
        if not self.moving:
            return self.chosen
        levels = np.full(len(self.moving), self.level / len(changes))
        known = values_of(forced + self.chosen, rows)
        more = forward_steps(values_of(self.moving, rows), levels, known, changes, arms, clusters, FEW)
        return self.chosen + [self.moving[at] for at in more]


NOTHING_POOLED = Pooled([], [], 0.0)


def without_row_numbers(
    sample: Sample, select: Callable[[Sample], Steps[Pooled]], warnings: list[str]
) -> Steps[tuple[Sample, Pooled]]:
    """Select, and again without any row number, which marks the cohorts of a sorted table."""
    while True:
        pooled = yield from select(sample)
        found = {each.name for each in row_numbers(dict.fromkeys(each.column for each in pooled.chosen))}
        if not (places := [at for at in sample.usable if sample.names[at] in found] if found else []):
            return sample, pooled
        warnings.append(
            f"Left out {listing([sample.names[at] for at in places])}, which seems only to number the rows. "
            "If it is a real covariate, name it in `given`."
        )
        sample = sample.recast(np.setdiff1d(sample.usable, places))


def shortlist(
    sample: Sample, rows: Ints, targets: Floats, earlier: Ints | None = None
) -> Steps[list[Column]]:
    """Whole columns of as many candidates as the client should hold.

    They are those whose values in `rows`, or whose changes since the `earlier` rows, best predict a target.
    """
    most, positions = most_held(sample), sample.usable
    if len(positions) > most:
        read, places = np.unique(rows if earlier is None else [rows, earlier], return_inverse=True)
        part = sample.bare(read)
        cost = Cost(SECONDS_TO_TEST * len(read) * len(positions), BYTES_PER_VALUE * part.working_rows)
        shared = (tuple, (places.reshape(-1, len(rows)), targets))
        blocks = yield Sweep("screen-for-panel", part, positions, _screen_task, cost, shared)
        tested = np.concatenate([block for block, _ in blocks])
        p_values = np.concatenate([found for _, (found,) in blocks])
        positions = np.sort(tested[np.lexsort((tested, p_values))[:most]])
    return (yield Columns(sample, positions.tolist())) if len(positions) else []


def _screen_task(load: Load, kinds: Ints, shared: tuple[Ints, Floats]) -> Floats:
    (rows, *earlier), targets = shared
    values = load()
    if not earlier:
        return least_p_values(values[:, rows], kinds, targets)
    changes = np.subtract(values[:, rows], values[:, earlier[0]], dtype=np.float64)
    return least_p_values(changes, np.full(len(kinds), Kind.CONTINUOUS), targets)


def _select_task(
    terms: Floats, forced: Floats, sides: list[tuple[Floats, Ints, Floats]], clusters: Ints
) -> Ints:
    """Each side has its targets, the groups within which they vary, and the level of each term."""
    chosen: list[int] = []
    for targets, groups, levels in sides:
        known = np.vstack([forced, terms[chosen]])
        chosen += forward_steps(terms, levels, known, targets, groups, clusters, MOST_TERMS - len(known))
    return np.array(chosen, dtype=np.int64)


def _without_codes(column: Column) -> Column:
    """A code such as −99 would hide that the column confounds, and so also from the check that names it."""
    if column.encoding.levels is not None or not (codes := missing_codes(column.values)):
        return column
    coded = np.isin(column.values.astype(np.float32), np.array(codes, np.float32))
    return Column(column.encoding, np.where(coded, np.median(column.values[~coded]), column.values))


def _before_any_treatment(panel: Panel, seed: int) -> tuple[Ints, Ints]:
    """Units, and for each the row before the first cohort starts; failing that, its nearest untreated one.

    One period serves for all, or a column that drifts with time would seem to mark the late cohorts.
    """
    periods = np.arange(len(panel.periods))
    untreated = (panel.rows >= 0) & (periods < panel.starts[:, None]) & (panel.weights > 0)[:, None]
    units = np.flatnonzero(untreated.any(axis=1))
    if len(units) > (most := WORKING_VALUES // MOST_TERMS):
        units = np.sort(np.random.default_rng(seed).choice(units, most, replace=False))
    distances = np.abs(periods - panel.starts[panel.cohorts >= 0].min() + 1)
    return units, panel.rows[units, np.where(untreated[units], distances, len(periods)).argmin(axis=1)]


def _trends(panel: Panel, units: Ints, outcome: Column) -> Floats:
    """Two summaries of how each unit moved within its cohort: the contrast in the ATT, and a steady slope."""
    count = len(panel.periods)
    own, periods = np.nonzero(panel.rows[units] >= 0)
    cells = group_ids([panel.cohorts[units][own] + 1, periods], len(own))
    left = np.zeros((len(units), count))
    left[own, periods] = within(
        outcome.values[panel.rows[units[own], periods]], np.ones(len(own)), [cells, own]
    )
    starting = np.bincount(panel.starts[panel.cohorts >= 0], panel.weights[panel.cohorts >= 0], count)
    contrast = np.cumsum(starting)
    contrast[:-1] -= starting[1:] * np.arange(count - 1, 0, -1)
    return np.array([left @ contrast, left @ np.arange(count)])


def _distinct(targets: Floats) -> Floats:
    """Without those that repeat the one before, as happens with two periods or one cohort."""
    centred = targets - targets.mean(axis=1, keepdims=True)
    centred /= np.linalg.norm(centred, axis=1, keepdims=True).clip(1e-300)
    return targets[np.r_[True, np.abs(np.sum(centred[1:] * centred[:-1], axis=1)) < 1 - ROUNDING]]
