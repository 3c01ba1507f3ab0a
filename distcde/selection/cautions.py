"""What the reader of a ranking must know: that its rows look dependent, or are too few to find much."""

from dataclasses import dataclass, field
from math import exp, log, sqrt

import numpy as np
from scipy.special import stdtrit

from distcde.data.sweeps import Job, Steps
from distcde.kernels.kinds import Floats, Ints
from distcde.selection.declared_rows import Declared
from distcde.selection.numerics.basis import effective_rows
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.few_units import TREND_SHARE
from distcde.selection.numerics.likeness import COPIES, FILE_ORDER, find_likeness
from distcde.selection.numerics.probes import ResponseSide, Target
from distcde.selection.p_values import Tester
from distcde.selection.ranking import Ranking

DISCOVERY_RATE = 0.05
_SPREAD_COLUMNS, _LEADING_COLUMNS = 48, 16
_OUT_OF_REACH = 0.85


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


def _reach_task(target: Target, cut: float) -> float | None:
    test, n = DependenceTest(target), len(target.y)
    if not test.probes:
        return None
    lead = test.side.lead[0]
    if np.nanmin(test.log_p(np.array([target.y, lead.round(9)]), np.array([target.y_kind, 0]))) > cut:
        return 1.0
    free = max(effective_rows(lead, target.design) * (1 - (len(test.basis) + 1) / n), 1.0)
    # Errors that allow unequal variances rest on fewer degrees of freedom.
    robust = len(target.z) or not target.design.plain
    t = stdtrit(
        min(free, target.design.effective_units(n) / 2.5) if robust else free, exp(cut) * TREND_SHARE / 2
    )
    return min(-t / sqrt(t**2 + free), 0.99)


def _likeness_task(target: Target, columns: Floats, kinds: Ints) -> tuple[int, float] | None:
    lead = ResponseSide(target).lead
    columns = np.where(np.isnan(columns), np.nanmedian(columns, axis=1, keepdims=True), columns)
    found = find_likeness(target.y, lead[0], columns, kinds) if len(lead) else None
    return None if found is None else (found.order, found.inflation)


def _undeclared(tester: Tester, ranking: Ranking) -> Steps[list[str]]:
    sample = tester.sample
    measured = ranking.order()
    leading = (
        measured if ranking.log_p is None else measured[np.argsort(ranking.log_p[measured], kind="stable")]
    )
    spread = np.sort(measured)[np.arange(_SPREAD_COLUMNS) * len(measured) // _SPREAD_COLUMNS]
    positions = np.union1d(spread, leading[:_LEADING_COLUMNS]).tolist()
    found = yield Job(
        "check", _likeness_task, (tester.target, (yield from tester.read(positions)), sample.kinds[positions])
    )
    if found is None:
        return []
    order, inflation = found
    harm = (
        "so p-values are too small and noise will look relevant: for some covariates the test's variance is "
        f"about {inflation:.1f} times what it assumes."
    )
    either = "Name the groups of rows with `cluster=`, or their order in time with `time=`."
    if order == COPIES:
        return [
            f"The rows look dependent: many repeat another row's covariates, {harm} Name the groups of rows "
            "with `cluster=`, or remove duplicates. Count distinct cases that are alike in `frequencies=`."
        ]
    where = (
        "neighbouring rows"
        if order == FILE_ORDER
        else f"rows that are close in {sample.names[positions[order]]!r}"
    )
    return [f"The rows look dependent: {where} are alike in the response and in covariates, {harm} {either}"]


def check_ranking(rows: Declared, ranking: Ranking, seed: int) -> Steps[Cautions]:
    sample = rows.sample
    if not len(ranking.order()):
        return Cautions()
    tester, reach = Tester(sample, rows.response, rows.given, seed), None
    if ranking.log_p is not None:
        reach = yield Job("reach", _reach_task, (tester.target, log(DISCOVERY_RATE / len(sample.usable))))
    declared = sample.design.units is not None or sample.roles["frequencies"]
    return Cautions(reach, [] if declared else (yield from _undeclared(tester, ranking)))
