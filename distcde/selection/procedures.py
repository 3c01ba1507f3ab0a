"""From a sample to the regressors of one response, by whichever procedure the settings name."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import is_discrete, kinds_of, matrix, user_bandwidths
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Fork, Steps, one
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Ints
from distcde.kernels.smoother import Regressors
from distcde.selection.forward_steps import select_by_test
from distcde.selection.numerics.findings import Findings
from distcde.selection.p_values import Tester, merged_levels_warning, towards_yes
from distcde.selection.ranking import Ranking
from distcde.selection.refine import Refined
from distcde.selection.relatives import Whitening
from distcde.selection.rho_pool import select_by_rho
from distcde.selection.settings import PAPER_POOL, Settings
from distcde.selection.skipping import AvailableCases, measure_skipping
from distcde.selection.verdict import Selection


class Procedure(ABC):
    """How the pool is found. `select` computes a ranking itself, if it needs one and gets None."""

    select: Callable[..., Steps[Selection]]

    @abstractmethod
    def inside_folds(self, settings: Settings) -> Settings:
        """The settings for nuisance models, to which a needless covariate costs less than a missed one."""

    def settle(self, ranking: Ranking) -> Steps[None]:
        """Make a ranking precise wherever this procedure would lean on it."""
        yield from ()


class ForwardSteps(Procedure):
    select = staticmethod(select_by_test)

    def inside_folds(self, settings: Settings) -> Settings:
        # Liberal steps leave nothing in doubt for cross-validation to settle.
        return replace(settings, liberal=True, refine="none")


class RhoPool(Procedure):
    select = staticmethod(select_by_rho)

    def inside_folds(self, settings: Settings) -> Settings:
        return settings

    def settle(self, ranking: Ranking) -> Steps[None]:
        yield from ranking.sharpen_top(PAPER_POOL)


def procedure_of(settings: Settings) -> Procedure:
    asks_for_pool = settings.pool is not None or settings.threshold is not None
    return ForwardSteps() if settings.method.has_test and not asks_for_pool else RhoPool()


def rank_candidates(
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    bandwidths: Mapping[str, float] | None = None,
    whitening: Whitening | None = None,
) -> Steps[Ranking]:
    """ρ̂, and the p-values beside it if the method has a test. With `settings.leading`, ρ̂ waits for those."""
    complete = sample.recast(np.setdiff1d(sample.usable, sample.skipped))
    ranking = Ranking(complete, response, given, settings, bandwidths)
    groups = whitening.within(sample.usable) if whitening else []
    tests, skipping = [], []
    for positions, shifts in groups or [(sample.usable, None)]:
        group = sample.recast(positions)
        if settings.method.has_test:
            without_gaps = group.recast(np.setdiff1d(positions, group.skipped))
            tester = Tester.where_given_is_known(without_gaps, response, given, shifts)
            ranking.test_rows = tester.rows
            tests.append((without_gaps.usable, tester.measure()))
        if len(group.skipped):
            skipping.append(measure_skipping(group, response, given, settings, bandwidths or {}, shifts))
    # These run side by side, and so share one pass over the table.
    rho = [] if settings.leading else [ranking.measure()]
    stages = Fork(rho), Fork([steps for _, steps in tests]), Fork(skipping)
    _, tested, skipped = yield Fork([one(stage) for stage in stages])

    if tests:
        parts = [(own, found.take(own)) for (own, _), found in zip(tests, tested, strict=True)]
        ranking.findings = Findings.joined(len(sample.names), parts)
        ranking.warnings += merged_levels_warning(given, sample.n)
    if settings.leading and ranking.log_p is not None:
        strongest = np.argsort(ranking.log_p[complete.usable], kind="stable")[: settings.leading]
        yield from ranking.measure(np.sort(complete.usable[strongest]))
    if sample.notes["missing"] == "skip":
        _add_available_cases(ranking, sample, [block for blocks in skipped for block in blocks])
    if ranking.findings is not None:
        yield from towards_yes(sample, ranking.findings)
        if whitening:
            whitening.restore_slopes(ranking.findings)
    return ranking


def _add_available_cases(
    ranking: Ranking, sample: Sample, blocks: Sequence[tuple[Ints, AvailableCases, Findings]]
) -> None:
    """Complete a ranking of the columns without gaps by the `blocks` of those with."""
    ranking.rows = np.zeros(len(sample.names), dtype=np.int64)
    ranking.rows[sample.usable] = sample.n
    for positions, cases, _ in blocks:
        ranking.rows[positions] = cases.rows
        ranking.rho[positions] = cases.rho
        ranking.std_error[positions] = cases.std_error
        ranking.anchors[positions] = cases.anchors
    if blocks and ranking.findings is not None:
        parts = [(positions, findings) for positions, _, findings in blocks]
        ranking.findings = Findings.joined(len(sample.names), [(slice(None), ranking.findings), *parts])


def select(
    runner: Runner,
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    *,
    rank: bool = True,
) -> Steps[Selection]:
    """Screen and refine. Without `rank`, ρ̂ and p-values are computed only if the choice needs them."""
    ranking = (yield from rank_candidates(sample, response, given, settings)) if rank else None
    return (yield from procedure_of(settings).select(runner, sample, response, given, settings, ranking))


def take_as_given(
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    bandwidths: Mapping[str, float],
) -> Steps[Selection]:
    """The regressors that the user gave bandwidths for, with no selection."""
    pool = np.array([each for each in sample.usable if str(sample.names[each]) in bandwidths], dtype=np.int64)
    regressors = [*given, *(yield Columns(sample, pool.tolist()))]
    ordered_kernel = settings.method.ordered_kernel
    asked = user_bandwidths(bandwidths, response, regressors, ordered_kernel)
    if is_discrete(response):
        asked[0] = 0.0
    if np.isnan(asked).any():
        lacking = [
            column.name for column, h in zip([response, *regressors], asked, strict=True) if np.isnan(h)
        ]
        raise InputError(
            f"`bandwidths` lacks {listing(lacking)}. Give one for a continuous response, for every `given` "
            "column and for each covariate that the model is to use."
        )
    widest = Regressors.of(matrix(regressors, sample.n), kinds_of(regressors), ordered_kernel).widest
    asked[1:] = np.minimum(asked[1:], widest)
    refined = Refined.untried(asked[1:] < widest, asked, None)
    ranking = yield from rank_candidates(sample, response, given, settings)
    reasons = dict.fromkeys(pool.tolist(), "its bandwidth was given")
    return Selection(
        regressors, pool, refined, ordered_kernel, ranking, reasons, "no bandwidth was given for it"
    )
