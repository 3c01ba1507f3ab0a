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
from distcde.selection.numerics.probes import MONOTONE_SHARE
from distcde.selection.numerics.response_side import ResponseSide, Target
from distcde.selection.numerics.row_dependence import RowDependence
from distcde.selection.numerics.screened_rows import CHECKED_COLUMNS, among_equal_rows, among_neighbours
from distcde.selection.numerics.shared_time import is_panel, without_shared_time
from distcde.selection.p_values import Tester
from distcde.selection.ranking import Ranking

# The conventional level, at which a covariate is reported as found.
DISCOVERY_RATE = 0.05
# The checks hold dozens of columns at once, and what they look for shows in this many rows.
CHECKED_ROWS = 50_000
# So many candidates stand for all. Nine times in ten they include one of any twentieth of the columns.
_SAMPLED_COLUMNS = 48
# Few real covariates correlate more than this with a response, so a test that needs more shows nothing.
_OUT_OF_REACH = 0.85


@dataclass(frozen=True)
class RankingDiagnostics:
    """`reach` is the correlation that the test finds half the time: 1 if it can find nothing at all."""

    reach: float | None = None
    warnings: list[str] = field(default_factory=list)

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


def check_ranking(rows: Declared, ranking: Ranking, seed: int) -> Steps[RankingDiagnostics]:
    sample, roles = rows.sample, rows.sample.roles
    if not len(ranking.judged):
        return RankingDiagnostics()
    tester = Tester.on_some_rows(sample, rows.response, rows.given, seed, CHECKED_ROWS)
    log_level = log(DISCOVERY_RATE / len(sample.usable))
    warnings, times = [], None
    if roles["time"]:
        times = tester.sample.roles["time"][0].values
        warnings += yield from _check_shared_time(tester, ranking, log_level)
    # The times of a panel leave the dependence within its units undeclared.
    declared = (
        roles["cluster"] or roles["frequencies"] or (roles["time"] and not is_panel(roles["time"][0].values))
    )
    names: list[Name] = []
    columns = None
    if not declared:
        names, columns = yield from _some_covariates(tester, ranking)
    job = Job("check", _check_task, (tester.target, sample.n, log_level, columns, times))
    reach, equal_rows, neighbours = yield job
    if equal_rows or neighbours:
        warnings.append(_dependent_rows_message(equal_rows, neighbours, names, has_time=times is not None))
    return RankingDiagnostics(None if ranking.log_p is None else reach, warnings)


def _check_task(
    target: Target, n: int, log_level: float, columns: Floats | None, times: Floats | None
) -> tuple[float | None, RowDependence | None, RowDependence | None]:
    """The reach; and, if `columns` are given, any dependence among equal rows, or else among neighbours."""
    side = ResponseSide(target)
    if not len(side.left):
        return None, None, None
    reach = _reach(side, n, log_level)
    if columns is None:
        return reach, None, None
    if times is None and (equal_rows := among_equal_rows(side.lead[0], columns)):
        return reach, equal_rows, None
    return reach, None, among_neighbours(target.y, side.lead[0], columns, times)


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
    if min(degrees, np.count_nonzero(target.y != side.shape.mode)) < t**2:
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
        freed = replace(target, y=without_shared_time(residual, times), y_kind=Kind.CONTINUOUS)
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


def _some_covariates(tester: Tester, ranking: Ranking) -> Steps[tuple[list[Name], Floats]]:
    """Evenly spaced candidates, the strongest, and W, which may hold the key of the groups."""
    sample, judged = tester.sample, ranking.judged
    spaced = judged[np.arange(_SAMPLED_COLUMNS) * len(judged) // _SAMPLED_COLUMNS]
    positions = np.union1d(spaced, _strongest(ranking)).tolist()
    names = [*(sample.names[each] for each in positions), *(each.name for each in sample.roles["given"])]
    candidates = yield from _read_filled(tester, positions)
    return names, np.vstack([candidates, tester.target.z])


def _dependent_rows_message(
    equal_rows: RowDependence | None, neighbours: RowDependence | None, names: list[Name], has_time: bool
) -> str:
    found = equal_rows or neighbours
    assert found is not None
    harm = (
        "so p-values are too small and noise will look relevant: for some covariates the test's variance is "
        f"about {found.inflation:.1f} times what it assumes."
    )
    if equal_rows:
        return (
            f"The rows look dependent: many repeat another row's covariates, {harm} Name the groups of rows "
            "with `cluster=`, or remove duplicates. Count distinct cases that are alike in `frequencies=`."
        )
    key = found.grouping.key
    where = "neighbouring rows" if key is None else f"rows that are close in {names[key]!r}"
    or_time = "" if has_time else ", or their order in time with `time=`"
    return (
        f"The rows look dependent: {where} are alike in the response and in covariates, {harm} "
        f"Name the groups of rows with `cluster=`{or_time}."
    )
