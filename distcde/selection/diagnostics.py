"""What the reader of a ranking must know: that its rows look dependent, or are too few to find much."""

from dataclasses import dataclass, field, replace
from math import exp, log, sqrt

import numpy as np
from scipy.special import stdtrit

from distcde.data.column import Name
from distcde.data.names import listing
from distcde.data.sweeps import Job, Steps
from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.selection.declared_rows import Declared
from distcde.selection.numerics.basis import effective_rows
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.likeness import COPIES, FILE_ORDER, find_likeness
from distcde.selection.numerics.probes import MONOTONE_SHARE
from distcde.selection.numerics.response_side import ResponseSide, Target
from distcde.selection.numerics.shared_time import is_panel, without_shared_time
from distcde.selection.p_values import Tester
from distcde.selection.ranking import Ranking

DISCOVERY_RATE = 0.05
_SPREAD_COLUMNS, _LEADING_COLUMNS = 48, 16
_DOUBTFUL_REACH, _OUT_OF_REACH = 0.3, 0.85
# The checks hold dozens of columns here, and what they look for shows in this many rows.
_MOST_ROWS = 50_000


@dataclass(frozen=True)
class Cautions:
    """`reach` is the correlation that the test finds half the time: 1 if it can find nothing at all."""

    reach: float | None = None
    warnings: list[str] = field(default_factory=list)

    def if_nothing_found(self, rows: Declared) -> list[str]:
        if self.reach is None or self.reach < _OUT_OF_REACH:
            return []
        sample, units = rows.sample, rows.facts.get("units", rows.sample.n)
        size = f"{sample.n:,} rows" + f" in {units:,} independent groups" * (units < sample.n)
        limit = (
            "not even a perfect predictor" if self.reach == 1 else f"no correlation under {self.reach:.2f}"
        )
        return [
            f"With {size}, the sample is too small to find anything among {len(sample.usable):,} candidates: "
            f"{limit} of {rows.response.name!r} would stand out. Finding nothing does not show that nothing "
            "is related. Try fewer `covariates`, or more rows."
        ]


def _reach(side: ResponseSide, n: int, cut: float) -> float:
    """The `side` may be of a sample of the `n` rows."""
    target, lead, rows = side.target, side.lead[0], len(side.target.y)
    units = target.design.effective_units(rows)
    free = max(effective_rows(lead, target.design) * (1 - (len(side.basis) + 1) / rows), 1.0)
    if target.design.units is None:
        free, units = free * n / rows, units * n / rows
    # A variance that is taken over units rests on fewer degrees of freedom.
    t = stdtrit(free if target.design.units is None else min(free, units / 2), exp(cut) * MONOTONE_SHARE / 2)
    reach = min(-t / sqrt(t**2 + free), 0.99)
    # Few rows, or few outside the commonest value, may have too few arrangements for any to be surprising.
    if reach > _DOUBTFUL_REACH or np.count_nonzero(target.y != side.shape.mode) < -cut:
        perfect = np.array([target.y, lead.round(9)]), np.array([target.y_kind, Kind.CONTINUOUS])
        if np.nanmin(DependenceTest(target).log_p(*perfect)) > cut:
            return 1.0
    return reach


def _check_task(
    target: Target, n: int, cut: float, covariates: tuple[Floats, Ints, Floats | None] | None
) -> tuple[float | None, tuple[int, float] | None]:
    """The reach; and the likeness of rows, if `covariates` are given to look for it in."""
    side = ResponseSide(target)
    if not len(side.left):
        return None, None
    return _reach(side, n, cut), covariates and find_likeness(target.y, side.lead[0], *covariates)


def _shared_time_task(target: Target, times: Floats, columns: Floats, kinds: Ints) -> Floats:
    """Log p-values once the response is freed of what all rows share in time."""
    found = [
        DependenceTest(replace(target, y=without_shared_time(lead, times), y_kind=Kind.CONTINUOUS)).log_p(
            columns, kinds
        )
        for lead in ResponseSide(target).left[:2]
    ]
    return np.nan_to_num(np.min(found, axis=0)) + log(len(found))


def _filled(tester: Tester, positions: list[int]) -> Steps[Floats]:
    columns = (yield from tester.read(positions)).astype(np.float64)
    for at in np.flatnonzero(np.isin(positions, tester.sample.skipped)):
        columns[at, np.isnan(columns[at])] = np.nanmedian(columns[at])
    return columns


def _leading(ranking: Ranking) -> Ints:
    measured, log_p = ranking.order(), ranking.log_p
    return (measured if log_p is None else measured[np.argsort(log_p[measured], kind="stable")])[
        :_LEADING_COLUMNS
    ]


def _shared_time(tester: Tester, ranking: Ranking, cut: float) -> Steps[list[str]]:
    sample, log_p = tester.sample, ranking.log_p
    if log_p is None or not (positions := [each for each in _leading(ranking).tolist() if log_p[each] < cut]):
        return []
    (time,) = sample.roles["time"]
    job = (tester.target, time.values, (yield from _filled(tester, positions)), sample.kinds[positions])
    gone = np.flatnonzero((yield Job("check-time", _shared_time_task, job)) > log(0.02))
    if 2 * len(gone) < len(positions):
        return []
    what, remedy = (
        "a trend or a season",
        "Put the time, or the month or the like, in `given`; or use changes from step to step.",
    )
    if is_panel(time.values):
        what, remedy = (
            "what happens to all rows at each time",
            f"To hold that fixed, put {time.name!r} in `given` too.",
        )
    return [
        f"The evidence for {listing([sample.names[positions[each]] for each in gone])} rests on {what}, "
        f"which unrelated series can share with the response. The p-values do not allow for that. {remedy}"
    ]


def _some_covariates(tester: Tester, ranking: Ranking) -> Steps[tuple[list[Name], Floats, Ints]]:
    """Evenly spaced candidates, the strongest, and W, which may hold the key of the groups."""
    sample, target, measured = tester.sample, tester.target, ranking.judged
    spread = measured[np.arange(_SPREAD_COLUMNS) * len(measured) // _SPREAD_COLUMNS]
    positions = np.union1d(spread, _leading(ranking)).tolist()
    names = [*(sample.names[each] for each in positions), *(each.name for each in sample.roles["given"])]
    columns = np.vstack([(yield from _filled(tester, positions)), target.z])
    return names, columns, np.r_[sample.kinds[positions], target.z_kinds]


def _undeclared(found: tuple[int, float], names: list[Name], times: Floats | None) -> list[str]:
    order, inflation = found
    harm = (
        "so p-values are too small and noise will look relevant: for some covariates the test's variance is "
        f"about {inflation:.1f} times what it assumes."
    )
    either = "Name the groups of rows with `cluster=`" + (
        ", or their order in time with `time=`." if times is None else "."
    )
    if order == COPIES:
        return [
            f"The rows look dependent: many repeat another row's covariates, {harm} Name the groups of rows "
            "with `cluster=`, or remove duplicates. Count distinct cases that are alike in `frequencies=`."
        ]
    where = "neighbouring rows" if order == FILE_ORDER else f"rows that are close in {names[order]!r}"
    return [f"The rows look dependent: {where} are alike in the response and in covariates, {harm} {either}"]


def check_ranking(rows: Declared, ranking: Ranking, seed: int) -> Steps[Cautions]:
    sample = rows.sample
    if not len(ranking.judged):
        return Cautions()
    tester, roles = Tester.on_some_rows(sample, rows.response, rows.given, seed, _MOST_ROWS), sample.roles
    cut, times = (
        log(DISCOVERY_RATE / len(sample.usable)),
        next((each.values for each in tester.sample.roles["time"]), None),
    )
    warnings = [] if times is None else (yield from _shared_time(tester, ranking, cut))
    names, covariates = list[Name](), None
    if not (roles["cluster"] or roles["frequencies"]) and all(
        is_panel(each.values) for each in roles["time"]
    ):
        names, columns, kinds = yield from _some_covariates(tester, ranking)
        covariates = columns, kinds, times
    reach, likeness = yield Job("check", _check_task, (tester.target, sample.n, cut, covariates))
    warnings += _undeclared(likeness, names, times) if likeness else []
    return Cautions(None if ranking.log_p is None else reach, warnings)
