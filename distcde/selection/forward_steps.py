"""Selection in `auto`: forward steps with a calibrated test, a backward check, and CV for the doubtful."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from math import exp, log
from typing import Any, Self

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Job, Steps
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats
from distcde.selection.numerics.stepwise import Stepwise
from distcde.selection.p_values import Tester
from distcde.selection.pair_search import PairSearch
from distcde.selection.ranking import Ranking
from distcde.selection.refine import Refiner
from distcde.selection.rho_pool import verdict
from distcde.selection.settings import MAX_POOL, Settings
from distcde.selection.subsets import MAX_EXHAUSTIVE
from distcde.selection.verdict import Selection

# Steps run within a shortlist, so that a wide file is read a few times and not once for each step.
_SHORTLIST, _MOST_PASSES, _SINGLE_STEPS = 24, 5, 8
_GENEROUS_PASSES, _MOST_PAIRS = 4, 4
_ROWS_PER_COVARIATE = 15
_LAXEST, _SUGGESTIVE = log(0.1), log(0.05)
# Dependence counts as dense when this many are selected, or this much of the rest is still suggestive.
_DENSE_COUNT, _DENSE_SHARE, _DENSE_LEFT = 10, 0.25, 15
_TALL_STRICTNESS = 20


@dataclass(frozen=True)
class Cuts:
    """Log p-values under which a column enters, survives the backward check, and needs no CV.

    Nothing stays unless some column is under `first`: weak evidence counts only beside stronger.
    """

    enter: float
    stay: float
    sure: float
    first: float
    candidates: int

    @classmethod
    def of(cls, n: int, candidates: int, settings: Settings) -> Self:
        first, candidates = log(0.06 / max(candidates, 1)), max(candidates, 30)
        one_false = -log(candidates)
        if settings.generous:
            # Each column that any fold uses is read whole, which in a tall table is too dear for noise.
            one_false -= log(_TALL_STRICTNESS) * settings.tall
            return cls(one_false, one_false, one_false, one_false, candidates)
        # Fewer false columns are let through as the true ones get easier to see; and in a few dozen rows,
        # where one that enters uses up so many of them that it lends support to the next.
        stay = one_false + log(float(np.clip(0.3 * min(250 / n, n / 100), 0.04, 0.3)))
        return cls(stay + log(3), stay, stay - log(15), min(stay, first), candidates)

    @property
    def checked(self) -> bool:
        """Whether there is a backward check."""
        return self.stay < self.enter

    def credit(self, alone: Floats) -> Floats:
        """A column that is related alone competes only with the others that are, so its cuts are laxer."""
        related = alone < self.stay
        return related * min(log(self.candidates / max(1, related.sum())), _LAXEST - self.stay)


@dataclass
class _Path:
    """The log p-values of the kept and of the dropped candidates, and of the rest at the last full pass."""

    rest: Floats
    kept: dict[int, float] = field(default_factory=dict)
    dropped: dict[int, float] = field(default_factory=dict)
    partners: dict[int, int] = field(default_factory=dict)


def _step_task(stepwise: Stepwise, chosen: list[int], first: Floats, cuts: Cuts, most: int) -> Any:
    found = {column: float(first[column]) for column in chosen}
    found |= stepwise.forward(chosen, first, cuts.enter, most, _SINGLE_STEPS if cuts.checked else 2)
    groups = stepwise.backward(list(found), cuts.stay) if cuts.checked else (found, {})
    return [[(column, score + stepwise.credit[column]) for column, score in each.items()] for each in groups]


def _search(tester: Tester, alone: Floats, cuts: Cuts, most: int) -> Steps[_Path]:
    path, credit, seen = _Path(alone), cuts.credit(alone), set[int]()
    for passes in range(1, 1 + _MOST_PASSES):
        scores, before = path.rest - credit, path.kept
        ranked = np.argsort(scores, kind="stable")[: np.count_nonzero(~np.isnan(scores))].tolist()
        unseen = [each for each in ranked[:_SHORTLIST] if each not in seen]
        if not unseen or scores[unseen[0]] >= (cuts.stay if seen else cuts.enter) or len(before) >= most:
            break
        shortlist = sorted([*before, *ranked[:_SHORTLIST]])
        stepwise = Stepwise(
            tester.target,
            (yield from tester.read(shortlist)),
            tester.gaps(shortlist),
            tester.sample.kinds[shortlist],
            credit[shortlist],
        )
        first = np.array([before.get(each, path.rest[each]) for each in shortlist]) - credit[shortlist]
        job = (stepwise, [shortlist.index(each) for each in before], first, cuts, most)
        staying, leaving = yield Job("step", _step_task, job)
        path.kept = {shortlist[column]: float(value) for column, value in staying}
        path.dropped |= {shortlist[column]: float(value) for column, value in leaving}
        seen = set(shortlist)
        if set(path.kept) == set(before):
            break
        # Generous cuts let a column of noise in at most passes, which is no reason to read the table again.
        news = min((value for each, value in path.kept.items() if each not in before), default=0.0)
        if not cuts.checked and (passes == _GENEROUS_PASSES or (passes > 1 and news > cuts.enter - log(15))):
            break
        if len(ranked) <= _SHORTLIST:
            path.rest = np.full(len(alone), np.nan)
            break
        path.rest = yield from tester.full_pass(list(path.kept), under=_SUGGESTIVE)
    if all(min(value, alone[position]) >= cuts.first for position, value in path.kept.items()):
        path.kept, path.dropped = {}, path.dropped | path.kept
    return path


def _search_with_pairs(
    tester: Tester, pairs: PairSearch, alone: Floats, cuts: Cuts, most: int
) -> Steps[_Path]:
    """A pair that is found joins W, and the steps start again: it may explain or reveal single columns."""
    paired, partners = dict[int, float](), dict[int, int]()
    path = yield from _search(tester, alone, cuts, most)
    while len(paired) < 2 * _MOST_PAIRS and len(paired) + len(path.kept) + 2 <= most:
        if not (pair := (yield from pairs.beside([*paired, *path.kept]))):
            break
        paired, partners = paired | pair, partners | dict(zip(pair, reversed(pair), strict=True))
        yield from tester.fix(list(pair))
        path = yield from _search(
            tester, (yield from tester.full_pass([], _SUGGESTIVE)), cuts, most - len(paired)
        )
    return _Path(path.rest, paired | path.kept, path.dropped, partners)


def _p_text(log_p: float) -> str:
    return f"p = {exp(log_p):.1g}" if log_p > -690 else "p < 1e-300"


def _reasons_for_leaving_out(path: _Path, alone: Floats, cuts: Cuts) -> dict[int, str]:
    related = [
        each for each in np.argsort(alone, kind="stable")[:_SHORTLIST].tolist() if alone[each] < cuts.sure
    ]
    return {
        position: f"it is related alone ({_p_text(alone[position])}), but adds too little to those selected"
        for position in related
    } | {
        position: f"it entered, but the evidence for it, given the others, is too weak ({_p_text(value)})"
        for position, value in path.dropped.items()
    }


def _dense_warning(path: _Path, most: int, response: Column) -> list[str]:
    left = np.count_nonzero(path.rest < _SUGGESTIVE)
    faint = left >= max(_DENSE_LEFT, _DENSE_SHARE * np.count_nonzero(~np.isnan(path.rest)))
    if not faint and len(path.kept) < min(_DENSE_COUNT, max(most, 5)):
        return []
    rest = f", and {left:,} more still show signs of it" if faint else ""
    return [
        f"Dependence looks dense rather than sparse: {response.name!r} depends on {len(path.kept)} "
        f"covariates{rest}. The model uses the strongest; do not read the others as irrelevant."
    ]


def select_by_test(
    runner: Runner,
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    ranking: Ranking | None,
) -> Steps[Selection]:
    tester = Tester.of(sample, response, given)
    cuts = Cuts.of(tester.rows, len(sample.usable), settings)
    most = int(np.clip(tester.rows // _ROWS_PER_COVARIATE, 3, MAX_POOL))
    pairs = PairSearch(sample, response, given, settings)
    yield from pairs.read()
    # Where W was imputed, a model gains from columns that stand in for it, so selection has all rows.
    alone = ranking.log_p if ranking and ranking.test_rows == tester.rows else None
    if alone is None:
        alone = yield from tester.full_pass([], _SUGGESTIVE)
    path = yield from _search_with_pairs(tester, pairs, alone, cuts, most)
    pool = sorted(path.kept, key=path.kept.__getitem__)
    doubtful = [each for each in pool if path.kept[each] >= cuts.sure and each not in path.partners][
        -MAX_EXHAUSTIVE:
    ]
    if settings.in_study and len(pool) >= _DENSE_COUNT:
        doubtful = []  # A kernel in so many dimensions would take long, and settle nothing.
    sure = [place for place, position in enumerate(pool) if position not in doubtful]
    columns = yield Columns(sample, pool)
    # CV settles only the doubtful cases here, and the coarse grid of constants does for that.
    refined = Refiner(runner, response, given, sample.design, settings, polished=0)(columns, sure)
    reasons = _reasons_for_leaving_out(path, alone, cuts)
    for place, position in enumerate(pool, start=len(given)):
        evidence = _p_text(path.kept[position])
        reasons[position] = f"it matters given the others ({evidence})"
        if position in path.partners:
            reasons[position] = (
                f"it matters together with {sample.names[path.partners[position]]} ({evidence})"
            )
        if position in doubtful:
            reasons[position] = f"the test is in doubt ({evidence}), and {verdict(refined, place, settings)}"
    otherwise = f"it does not reach p < {exp(cuts.stay if pool else cuts.first):.1g} given those selected"
    warnings, positions = _dense_warning(path, most, response), np.array(pool, dtype=np.int64)
    return Selection(
        [*given, *columns],
        positions,
        refined,
        True,
        ranking,
        reasons,
        otherwise,
        warnings,
        bool(warnings),
        alone,
        pairs.runs,
    )
