"""Selection in `auto`: stepwise selection by a calibrated test, and cross-validation for the doubtful."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from math import exp

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Job, Steps
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import FEW
from distcde.selection.cut_offs import CutOffs
from distcde.selection.numerics.stepwise import DENSE_COUNT, Stepwise
from distcde.selection.p_values import Tester
from distcde.selection.pair_search import PairSearch
from distcde.selection.ranking import Ranking
from distcde.selection.refine import Refiner
from distcde.selection.settings import LOG_LEVEL, MAX_POOL, SHORTLIST, Settings
from distcde.selection.subsets import MAX_EXHAUSTIVE
from distcde.selection.verdict import Selection

# Dependence also counts as dense if, beyond what chance gives, this share of the unselected have p < 0.05.
# Correlated columns pass together, so a binomial bound would raise false alarms.
_DENSE_SHARE = 0.2
# With fewer clear columns, a head start saves no more tests than its own pass costs.
_MANY_CLEAR = 5


@dataclass
class _Path:
    """Where a search has got to. Candidates are named by their positions.

    Attributes
    ----------
    rest : every candidate's log p-value at the last pass over the table; NaN for those in the model then
    kept, dropped : log p-values given the other kept candidates
    partners : for each member of a selected pair, the other
    """

    rest: Floats
    kept: dict[int, float] = field(default_factory=dict)
    dropped: dict[int, float] = field(default_factory=dict)
    partners: dict[int, int] = field(default_factory=dict)


def _step_task(
    stepwise: Stepwise, chosen: list[int], log_p: Floats, cut_offs: CutOffs, most: int, liberal: bool
) -> list[list[tuple[int, float]]]:
    """The kept and the dropped columns of a shortlist, each with its unweighted log p-value."""
    initial = log_p - stepwise.log_weights
    kept = {column: float(initial[column]) for column in chosen}
    dropped: dict[int, float] = {}
    if liberal:
        kept |= stepwise.forward(chosen, initial, cut_offs.enter, most, 2, cut_offs.sure)
    else:
        kept |= stepwise.forward(chosen, initial, cut_offs.enter, most, DENSE_COUNT)
        kept, dropped = stepwise.backward(list(kept), cut_offs.stay)
    return [
        [(column, value + stepwise.log_weights[column]) for column, value in group.items()]
        for group in (kept, dropped)
    ]


@dataclass(frozen=True)
class _Search:
    """Steps run within a shortlist, so that a wide file is read a few times and not once for each step."""

    tester: Tester
    cut_offs: CutOffs
    liberal: bool
    in_study: bool

    def with_pairs(self, pairs: PairSearch, marginal: Floats, most: int) -> Steps[_Path]:
        """Each pair found joins W, and the steps start again: it may explain or reveal single columns."""
        paired: dict[int, float] = {}
        partners: dict[int, int] = {}
        path = yield from self._single_columns(marginal, most)
        while len(paired) + len(path.kept) + 2 <= most:
            pair = yield from pairs.strongest([*paired, *path.kept])
            if pair is None:
                break
            log_p, first, second = pair
            paired |= {first: log_p, second: log_p}
            partners |= {first: second, second: first}
            yield from self.tester.fix([first, second])
            marginal = yield from self.tester.full_pass([], under=LOG_LEVEL)
            path = yield from self._single_columns(marginal, most - len(paired))
        return _Path(path.rest, paired | path.kept, path.dropped, partners)

    def _single_columns(self, marginal: Floats, most: int) -> Steps[_Path]:
        """Step among the leading candidates, and test all given the result, until no other could stay."""
        cut_offs = self.cut_offs
        path = _Path(marginal)
        log_weights = cut_offs.log_weights(marginal)
        yield from self._head_start(path, log_weights, most)
        shortlist: list[int] = []
        visited: list[set[int]] = [set(), set(path.kept)] if path.kept else [set()]
        # What a head start took has yet to pass the test, unless the steps are liberal.
        untested = bool(path.kept) and not self.liberal
        while untested or len(path.kept) < most:
            weighted = path.rest - log_weights
            tested = np.count_nonzero(~np.isnan(weighted))
            leaders = np.argsort(weighted, kind="stable")[: min(tested, SHORTLIST)].tolist()
            needed = cut_offs.stay if shortlist else cut_offs.enter
            if not untested and not any(weighted[each] < needed for each in leaders if each not in shortlist):
                break
            untested = False
            shortlist = sorted([*path.kept, *leaders])
            yield from self._step(path, shortlist, log_weights, most)
            if set(path.kept) in visited:
                break
            # Liberal cut-offs let noise in at most passes, which is no reason to read the table again.
            newcomers = [log_p for each, log_p in path.kept.items() if each not in visited[-1]]
            if self.liberal and len(visited) > 1 and min(newcomers) > cut_offs.sure:
                break
            visited.append(set(path.kept))
            if tested <= SHORTLIST:
                path.rest = np.full(len(marginal), np.nan)
                break
            path.rest = yield from self.tester.full_pass(list(path.kept), under=LOG_LEVEL)
        if all(min(log_p, marginal[each]) >= cut_offs.any_effect for each, log_p in path.kept.items()):
            return _Path(path.rest, dropped=path.dropped | path.kept)
        return path

    def _among(self, shortlist: list[int], log_weights: Floats) -> Steps[Stepwise]:
        tester = self.tester
        values = yield from tester.read(shortlist)
        kinds = tester.sample.kinds[shortlist]
        return Stepwise(tester.target, values, tester.gaps(shortlist), kinds, log_weights[shortlist])

    def _head_start(self, path: _Path, log_weights: Floats, most: int) -> Steps[None]:
        """A study selects a dozen times, so it takes the plainest of many columns without a test each."""
        clear = np.count_nonzero(path.rest < self.cut_offs.sure)
        if (
            not (self.liberal or self.in_study)
            or self.tester.target.design.units is not None
            or clear < _MANY_CLEAR
        ):
            return
        shortlist = sorted(
            np.argsort(path.rest, kind="stable")[
                : min(np.count_nonzero(path.rest < LOG_LEVEL), MAX_POOL)
            ].tolist()
        )
        stepwise = yield from self._among(shortlist, log_weights)
        found = yield Job("step", Stepwise.head_start, (stepwise, self.cut_offs.sure, most))
        if found:
            path.kept = {shortlist[column]: float(log_p) for column, log_p in found}
            path.rest = yield from self.tester.full_pass(list(path.kept), under=LOG_LEVEL)

    def _step(self, path: _Path, shortlist: list[int], log_weights: Floats, most: int) -> Steps[None]:
        """Move the path on by forward and backward steps within the shortlist, in one task."""
        stepwise = yield from self._among(shortlist, log_weights)
        chosen = [shortlist.index(each) for each in path.kept]
        log_p = np.array([path.kept.get(each, path.rest[each]) for each in shortlist])
        job = (stepwise, chosen, log_p, self.cut_offs, most, self.liberal)
        kept, dropped = yield Job("step", _step_task, job)
        path.kept = {shortlist[column]: float(value) for column, value in kept}
        path.dropped |= {shortlist[column]: float(value) for column, value in dropped}


def _doubtful(path: _Path, pool: list[int], cut_offs: CutOffs, settings: Settings) -> list[int]:
    """The weakest of the pool, which cross-validation may still drop."""
    # In a study or a forecast, a kernel in so many dimensions would take long, and settle nothing.
    if settings.liberal or ((settings.in_study or settings.forecast) and len(pool) >= DENSE_COUNT):
        return []
    weak = [each for each in pool if path.kept[each] >= cut_offs.sure and each not in path.partners]
    return weak[-MAX_EXHAUSTIVE:]


def _p_text(log_p: float) -> str:
    return f"p = {exp(log_p):.1g}" if exp(log_p) > 1e-300 else "p < 1e-300"


def _reasons_for_leaving_out(path: _Path, marginal: Floats, cut_offs: CutOffs) -> dict[int, str]:
    reasons = {}
    for position in np.argsort(marginal, kind="stable")[:SHORTLIST].tolist():
        if marginal[position] < cut_offs.sure:
            evidence = _p_text(marginal[position])
            reasons[position] = f"it is related alone ({evidence}), but adds too little to those selected"
    for position, log_p in path.dropped.items():
        evidence = _p_text(log_p)
        reasons[position] = f"it entered, but the evidence for it, given the others, is too weak ({evidence})"
    return reasons


def _dense_warning(path: _Path, most: int, response: Column) -> list[str]:
    tested = np.count_nonzero(~np.isnan(path.rest))
    significant = np.count_nonzero(path.rest < LOG_LEVEL)
    beyond_chance = significant - exp(LOG_LEVEL) * tested
    many_left = beyond_chance >= max(DENSE_COUNT, _DENSE_SHARE * tested)
    # In a small sample, it is enough that the model is full.
    many_kept = len(path.kept) >= min(DENSE_COUNT, max(most, 5))
    if not many_left and not many_kept:
        return []
    rest = f", and {significant:,} more still show signs of it" if many_left else ""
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
    """Stepwise selection of single columns and of pairs, at `CutOffs`, of at most one for every ten rows."""
    tester = Tester.of(sample, response, given)
    cut_offs = CutOffs.of(tester.rows, len(sample.usable), settings)
    most = int(np.clip(tester.rows // FEW, 3, MAX_POOL))
    pairs = PairSearch(sample, response, given, settings)
    yield from pairs.read()
    # A ranking leaves out the rows where W was imputed. Selection needs them, since a model gains from
    # columns that stand in for W there.
    marginal = ranking.log_p if ranking and ranking.test_rows == tester.rows else None
    if marginal is None:
        marginal = yield from tester.full_pass([], under=LOG_LEVEL)
    path = yield from _Search(tester, cut_offs, settings.liberal, settings.in_study).with_pairs(
        pairs, marginal, most
    )

    pool = sorted(path.kept, key=path.kept.__getitem__)
    if response.seen is not None:  # The kernel's criterion knows no censoring, so the test alone decides.
        settings = replace(settings, refine="none")
    doubtful = _doubtful(path, pool, cut_offs, settings) if response.seen is None else []
    sure = [place for place, position in enumerate(pool) if position not in doubtful]
    columns = yield Columns(sample, pool)
    # CV settles only the doubtful cases here, and the coarse grid of constants does for that.
    refiner = Refiner(runner, response, given, sample.design, settings, interpolated=0)
    refined = yield from refiner.refine(columns, sure)

    reasons = _reasons_for_leaving_out(path, marginal, cut_offs)
    for place, position in enumerate(pool, start=len(given)):
        evidence = _p_text(path.kept[position])
        if position in doubtful:
            reasons[position] = f"the test is in doubt ({evidence}), and {refined.reason(place, settings)}"
        elif position in path.partners:
            partner = sample.names[path.partners[position]]
            reasons[position] = f"it matters together with {partner} ({evidence})"
        else:
            reasons[position] = f"it matters given the others ({evidence})"
    needed = cut_offs.stay if pool else cut_offs.any_effect
    warnings = _dense_warning(path, most, response)
    return Selection(
        regressors=[*given, *columns],
        pool=np.array(pool, dtype=np.int64),
        refined=refined,
        ordered_kernel=True,
        ranking=ranking,
        reasons=reasons,
        otherwise=f"it does not reach p < {exp(needed):.1g} given those selected",
        warnings=warnings,
        dense=bool(warnings),
        alone=marginal,
        paired=pairs.runs,
    )
