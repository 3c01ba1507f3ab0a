"""What the reader of a ranking must know: that its rows look dependent, or are too few to find much."""

from dataclasses import dataclass, field, replace
from math import exp, log, sqrt

import numpy as np
from scipy.special import stdtrit

from distcde.data.column import Name
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Job, Steps
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import DISCOVERY_RATE
from distcde.selection.declared_rows import Declared
from distcde.selection.numerics.basis import effective_rows
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.probes import MONOTONE_SHARE
from distcde.selection.numerics.response_side import ResponseSide, Shifts, Target
from distcde.selection.numerics.row_dependence import RowDependence
from distcde.selection.numerics.screened_rows import (
    CHECKED_COLUMNS,
    among_equal_rows,
    among_families,
    among_neighbours,
    numbers_sorted_rows,
)
from distcde.selection.numerics.shared_time import is_panel, without_shared_time
from distcde.selection.p_values import Tester, some_rows
from distcde.selection.ranking import Ranking

# The checks hold dozens of columns at once, and what they look for shows in this many rows.
CHECKED_ROWS = 50_000
# So many candidates stand for all. Nine times in ten they include one of any twentieth of the columns.
_SAMPLED_COLUMNS = 48
# Few real covariates correlate more than this with a response, so a test that needs more shows nothing.
_OUT_OF_REACH = 0.85


@dataclass(frozen=True, eq=False)
class Undeclared:
    """Rows that depend on each other, though nothing says so.

    Attributes
    ----------
    inflation : the design effect of the covariates that it affects
    equal_in : the candidates in which the rows of a group agree, if they are repeats
    families : or each row's group, if its rows are only much alike
    key : or else the column that groups or orders them; None for the table's own order
    serial : whether the dependence reaches from one value of that to the next
    """

    inflation: float
    equal_in: tuple[int, ...] = ()
    families: Ints | None = None
    key: Name | None = None
    serial: bool = False

    @property
    def description(self) -> str:
        if self.equal_in:
            return "The rows look dependent: many repeat another row's covariates"
        if self.families is not None:
            return (
                "The rows look dependent: they come in small groups, alike in the response and in covariates"
            )
        where = "neighbouring rows" if self.key is None else f"rows that are close in {self.key!r}"
        if self.key is not None and not self.serial:
            where = f"rows with the same {self.key!r}"
        return f"The rows look dependent: {where} are alike in the response and in covariates"

    def remedy(self, has_time: bool) -> str:
        if self.equal_in:
            return (
                "Name the groups of rows with `cluster=`, or remove duplicates. Count distinct cases that "
                "are alike in `frequencies=`."
            )
        or_time = "" if has_time else ", or their order in time with `time=`"
        return f"Name the groups of rows with `cluster=`{or_time}."

    def warning(self, has_time: bool) -> str:
        """For rows that stay as they are."""
        return (
            f"{self.description}, so p-values are too small and noise will look relevant: for some "
            f"covariates the test's variance is about {self.inflation:.1f} times what it assumes. "
            f"{self.remedy(has_time)}"
        )


@dataclass(frozen=True)
class RankingDiagnostics:
    """`reach` is the correlation that the test finds half the time: 1 if it can find nothing at all.

    The `warnings` do not tell of the `row_numbers` or the `dependence`, which may yet be corrected.
    """

    reach: float | None = None
    warnings: list[str] = field(default_factory=list)
    row_numbers: list[int] = field(default_factory=list)
    dependence: Undeclared | None = None

    def if_nothing_found(self, rows: Declared) -> list[str]:
        if self.reach is None or self.reach < _OUT_OF_REACH:
            return []
        sample = rows.sample
        size = f"{sample.n:,} rows"
        if (units := rows.facts.get("units", sample.n)) < sample.n:
            size += f" in {units:,} independent groups"
        limit = (
            "not even a perfect predictor" if self.reach == 1 else f"no correlation under {self.reach:.2f}"
        )
        return [
            f"With {size}, the sample is too small to find anything among {len(sample.usable):,} candidates: "
            f"{limit} of {rows.response.name!r} would stand out. Finding nothing does not show that nothing "
            "is related. Try fewer `covariates`, or more rows."
        ]


def check_ranking(
    rows: Declared, ranking: Ranking, seed: int, shifts: Shifts | None = None, families: Ints | None = None
) -> Steps[RankingDiagnostics]:
    """Of the response with these `shifts`, if it was whitened. `families` may prove dependent."""
    sample, roles = rows.sample, rows.sample.roles
    if not len(ranking.judged):
        return RankingDiagnostics()
    tester = Tester.on_some_rows(sample, rows.response, rows.given, seed, CHECKED_ROWS, shifts)
    log_level = log(DISCOVERY_RATE / len(sample.usable))
    warnings, times = [], None
    if roles["time"]:
        times = tester.sample.roles["time"][0].values
        warnings += yield from _check_shared_time(tester, ranking, log_level)
    # The times of a panel leave the dependence within its units undeclared.
    declared = (
        roles["cluster"] or roles["frequencies"] or (roles["time"] and not is_panel(roles["time"][0].values))
    )
    positions: list[int] = []
    columns = None
    if not declared:
        positions, columns = yield from _some_covariates(tester, ranking)
    whole = [each for each in _strongest(ranking).tolist() if _may_number_rows(sample, each)]
    numbers = yield from _read_filled(tester, whole)
    row_numbers = [
        position
        for position, values in zip(whole, numbers, strict=True)
        if any(numbers_sorted_rows(values, y, sample.input_rows) for y in _sort_keys(tester.target))
    ]
    checked = families
    if families is not None and tester.rows < sample.n:
        checked = families[some_rows(sample, rows.response, seed, CHECKED_ROWS)]
    job = Job("check", _check_task, (tester.target, sample.n, log_level, columns, times, checked))
    reach, equal_rows, neighbours, relatives = yield job
    dependence = None
    if equal_rows:
        dependence = Undeclared(equal_rows.inflation, equal_in=tuple(positions))
    elif neighbours:
        names = [*(sample.names[each] for each in positions), *(each.name for each in rows.given)]
        key, length = neighbours.grouping.key, neighbours.grouping.length
        dependence = Undeclared(
            neighbours.inflation, key=None if key is None else names[key], serial=length > 1
        )
    elif relatives:
        dependence = Undeclared(relatives.inflation, families=families)
    return RankingDiagnostics(None if ranking.log_p is None else reach, warnings, row_numbers, dependence)


def _sort_keys(target: Target) -> Floats:
    """What the table may have been sorted by: the response, or whether it was seen."""
    return np.array([each for each in (target.y, target.seen) if each is not None and np.ptp(1.0 * each)])


def _may_number_rows(sample: Sample, position: int) -> bool:
    """A column whose kind the user declared is meant as a covariate."""
    plain = sample.kinds[position] == Kind.CONTINUOUS and sample.names[position] not in sample.declared
    return bool(plain and sample.whole_numbers[position])


def _check_task(
    target: Target,
    n: int,
    log_level: float,
    columns: Floats | None,
    times: Floats | None,
    families: Ints | None,
) -> tuple[float | None, RowDependence | None, RowDependence | None, RowDependence | None]:
    """The reach; and, if `columns` are given, the first dependence: of equal rows, neighbours or families."""
    side = ResponseSide(target)
    reach = _reach(side, n, log_level) if len(side.left) else None
    if reach is None or columns is None:
        return reach, None, None, None
    residual = side.lead[0]
    if times is None and (equal_rows := among_equal_rows(residual, columns)):
        return reach, equal_rows, None, None
    if neighbours := among_neighbours(_sort_keys(target), residual, columns, times):
        return reach, None, neighbours, None
    return reach, None, None, None if families is None else among_families(residual, columns, families)


def _reach(side: ResponseSide, n: int, log_level: float) -> float:
    """t / √(t² + ν), for the critical value t and ν degrees of freedom. `side` may be of a sample."""
    target, residual = side.target, side.lead[0]
    rows = len(target.y)
    free = max(effective_rows(residual, target.design) * (1 - (len(side.basis) + 1) / rows), 1.0)
    if target.design.units is None:
        free *= n / rows
        degrees = free
    else:
        # A variance that is taken over units rests on fewer degrees of freedom.
        degrees = min(free, target.design.effective_units(rows) / 2)
    t = -stdtrit(degrees, exp(log_level) * MONOTONE_SHARE / 2)
    # No z from k terms exceeds √k. So few units, or few rows outside the commonest value, may show nothing.
    telling = target.y != side.shape.mode if target.seen is None else target.seen
    if min(degrees, np.count_nonzero(telling)) < t**2:
        perfect = np.array([target.y, residual.round(9)])
        kinds = np.array([target.y_kind, Kind.CONTINUOUS])
        if np.nanmin(DependenceTest(target).log_p(perfect, kinds)) > log_level:
            return 1.0
    return min(t / sqrt(t**2 + free), 0.99)


def _check_shared_time(tester: Tester, ranking: Ranking, log_level: float) -> Steps[list[str]]:
    """Whether half of the strongest findings vanish with what all rows share in time."""
    sample, log_p = tester.sample, ranking.log_p
    if log_p is None:
        return []
    positions = [each for each in _strongest(ranking).tolist() if log_p[each] < log_level]
    if not positions:
        return []
    (time,) = sample.roles["time"]
    columns = yield from _read_filled(tester, positions)
    job = Job("check-time", _shared_time_task, (tester.target, time.values, columns, sample.kinds[positions]))
    vanished = np.flatnonzero((yield job) > log(0.02))
    if 2 * len(vanished) < len(positions):
        return []
    if is_panel(time.values):
        cause = "what happens to all rows at each time"
        remedy = f"To hold that fixed, put {time.name!r} in `given` too."
    else:
        cause = "a trend or a season"
        remedy = "Put the time, or the month or the like, in `given`; or use changes from step to step."
    return [
        f"The evidence for {listing([sample.names[positions[each]] for each in vanished])} rests on {cause}, "
        f"which unrelated series can share with the response. The p-values do not allow for that. {remedy}"
    ]


def _shared_time_task(target: Target, times: Floats, columns: Floats, kinds: Ints) -> Floats:
    """Log p-values once the response's location and spread are freed of what all rows share in time."""
    found = []
    for residual in ResponseSide(target).left[:2]:
        freed = replace(target, y=without_shared_time(residual, times), y_kind=Kind.CONTINUOUS, seen=None)
        found.append(DependenceTest(freed).log_p(columns, kinds))
    return np.nan_to_num(np.min(found, axis=0)) + log(len(found))


def _read_filled(tester: Tester, positions: list[int]) -> Steps[Floats]:
    """Those candidates, with the median in any gap."""
    columns = (yield from tester.read(positions)).astype(np.float64)
    for at in np.flatnonzero(np.isin(positions, tester.sample.skipped)):
        columns[at, np.isnan(columns[at])] = np.nanmedian(columns[at])
    return columns


def _strongest(ranking: Ranking) -> Ints:
    positions = ranking.order()
    if ranking.log_p is not None:
        positions = positions[np.argsort(ranking.log_p[positions], kind="stable")]
    return positions[:CHECKED_COLUMNS]


def _some_covariates(tester: Tester, ranking: Ranking) -> Steps[tuple[list[int], Floats]]:
    """Evenly spaced candidates, the strongest, and W, which may hold the key of the groups."""
    judged = ranking.judged
    spaced = judged[np.arange(_SAMPLED_COLUMNS) * len(judged) // _SAMPLED_COLUMNS]
    positions = np.union1d(spaced, _strongest(ranking)).tolist()
    candidates = yield from _read_filled(tester, positions)
    return positions, np.vstack([candidates, tester.target.z])
