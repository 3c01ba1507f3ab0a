"""Selection in `auto`: forward steps with a calibrated test, a backward check, and CV for the doubtful."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp, log
from typing import Any, Self

import numpy as np

from distcde.parallel.runner import Runner
from distcde.procedures.pooling import verdict
from distcde.procedures.ranking import Ranking
from distcde.procedures.refine import Refiner
from distcde.procedures.sample import Sample
from distcde.procedures.selection import Selection
from distcde.procedures.settings import MAX_POOL, Settings
from distcde.procedures.subsets import MAX_EXHAUSTIVE
from distcde.procedures.testing import Tester
from distcde.stats.kinds import Floats, Ints
from distcde.stats.stepwise import Stepwise
from distcde.tables.column import Column

# Steps run within a shortlist, so that a wide file is read a few times and not once for each step.
_SHORTLIST, _MOST_PASSES = 32, 5
_ROWS_PER_COVARIATE = 15
# Dependence counts as dense when this many are selected, or this share of the rest still has p < 0.05.
_DENSE_COUNT, _DENSE_SHARE, _DENSE_LEFT = 10, 0.25, 15


@dataclass(frozen=True)
class Cuts:
    """Log p-values under which a column enters, survives the backward check, and needs no CV.

    Nothing stays unless the best column is under `first`: weak evidence counts only beside stronger.
    """

    enter: float
    stay: float
    sure: float
    first: float

    @classmethod
    def of(cls, n: int, candidates: int, generous: bool) -> Self:
        one_false = -log(max(candidates, 30))
        if generous:
            return cls(one_false, one_false, one_false, one_false)
        # Fewer false columns are let through as the true ones get easier to see.
        stay = one_false + log(float(np.clip(0.6 * (250 / n) ** 1.5, 0.04, 0.6)))
        return cls(stay + log(4), stay, stay - log(20), min(stay, one_false + log(0.06)))


def _step_task(stepwise: Stepwise, chosen: list[int], first: Floats, cuts: Cuts, most: int) -> Any:
    found = {
        **{column: float(first[column]) for column in chosen},
        **stepwise.forward(chosen, first, cuts.enter, most),
    }
    kept, dropped = stepwise.backward(list(found), cuts.stay) if cuts.stay < cuts.enter else (found, {})
    if min(kept.values(), default=0.0) >= cuts.first:
        kept, dropped = {}, dropped | kept
    return list(kept.items()), list(dropped.items())


def _search(
    runner: Runner, tester: Tester, kinds: Ints, log_p: Floats, cuts: Cuts, most: int
) -> tuple[dict[int, float], dict[int, float], Floats]:
    """The kept and the dropped candidates with their log p-values, and the last full pass."""
    kept: dict[int, float] = {}
    dropped: dict[int, float] = {}
    seen: set[int] = set()
    for _ in range(_MOST_PASSES):
        ranked = np.argsort(log_p, kind="stable")[: np.count_nonzero(~np.isnan(log_p))].tolist()
        news = [
            each for each in ranked if log_p[each] < (cuts.stay if seen else cuts.enter) and each not in seen
        ]
        if not news or len(kept) >= most:
            break
        shortlist = sorted([*kept, *ranked[:_SHORTLIST]])
        seen = set(shortlist)
        stepwise = Stepwise(
            tester.y, tester.y_kind, tester.z, tester.z_kinds, tester.read(shortlist), kinds[shortlist]
        )
        first = np.array([kept.get(each, log_p[each]) for each in shortlist])
        job = (stepwise, [shortlist.index(each) for each in kept], first, cuts, most)
        ((staying, leaving),) = runner.map("step", _step_task, [job])
        before, kept = kept, {shortlist[column]: value for column, value in staying}
        dropped |= {shortlist[column]: value for column, value in leaving}
        if len(ranked) <= _SHORTLIST or set(kept) == set(before):
            return kept, dropped, np.full(len(log_p), np.nan) if kept else log_p
        log_p = tester.full_pass(list(kept), under=log(0.05))
    return kept, dropped, log_p


def _p_text(log_p: float) -> str:
    return f"p = {exp(log_p):.1g}" if log_p > -690 else "p < 1e-300"


def select_by_test(
    runner: Runner,
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    ranking: Ranking | None,
) -> Selection:
    tester = Tester(runner, sample, response, given, settings.seed)
    cuts = Cuts.of(tester.rows, len(sample.usable), settings.generous)
    most = int(np.clip(tester.rows // _ROWS_PER_COVARIATE, 3, MAX_POOL))
    marginal = ranking.log_p if ranking else None
    marginal = tester.full_pass([], under=log(0.05)) if marginal is None else marginal
    kept, dropped, last = _search(runner, tester, sample.kinds, marginal, cuts, most)

    pool = sorted(kept, key=kept.__getitem__)
    doubtful = [position for position in pool if kept[position] >= cuts.sure][-MAX_EXHAUSTIVE:]
    sure = [place for place, position in enumerate(pool) if position not in doubtful]
    columns = dict(zip(sorted(pool), sample.columns(runner, sorted(pool)), strict=True))
    refined = Refiner(runner, response, given, settings)([columns[position] for position in pool], sure)

    reasons = {
        position: f"it entered, but the evidence for it, given the others, is too weak ({_p_text(value)})"
        for position, value in dropped.items()
    }
    for place, position in enumerate(pool):
        evidence = _p_text(kept[position])
        reasons[position] = f"it matters given the others ({evidence})"
        if position in doubtful:
            reasons[position] = (
                f"the test is in doubt ({evidence}), and {verdict(refined, len(given) + place, settings)}"
            )
    for position in np.argsort(marginal, kind="stable")[:_SHORTLIST].tolist():
        if marginal[position] < cuts.sure and position not in reasons:
            reasons[position] = (
                f"it is related alone ({_p_text(marginal[position])}), but adds too little to those selected"
            )
    left = np.count_nonzero(last < log(0.05))
    faint = left >= max(_DENSE_LEFT, _DENSE_SHARE * np.count_nonzero(~np.isnan(last)))
    dense = bool(len(pool) >= min(_DENSE_COUNT, max(most, 5)) or faint)
    warnings = []
    if dense:
        rest = f", and {left:,} more still show signs of it" if faint else ""
        warnings.append(
            f"Dependence looks dense rather than sparse: {response.name!r} depends on {len(pool)} or more "
            f"covariates{rest}. The model uses the strongest; do not read the others as irrelevant."
        )
    otherwise = f"it does not reach p < {exp(cuts.stay if pool else cuts.first):.1g} given those selected"
    regressors = [*given, *(columns[position] for position in pool)]
    positions = np.array(pool, dtype=np.int64)
    return Selection(regressors, positions, refined, True, ranking, reasons, otherwise, warnings, dense)
