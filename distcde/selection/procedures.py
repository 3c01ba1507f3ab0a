"""From a sample to the regressors of one response, by whichever procedure the settings name."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import is_discrete, kinds_of, matrix, user_bandwidths
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Fork, Steps
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.smoother import Regressors
from distcde.selection.forward_steps import select_by_test
from distcde.selection.numerics.findings import Findings
from distcde.selection.p_values import Tester, merged_levels_warning, towards_yes
from distcde.selection.ranking import Ranking
from distcde.selection.refine import Refined
from distcde.selection.rho_pool import select_by_rho
from distcde.selection.settings import PAPER_POOL, Settings
from distcde.selection.skipping import measure_skipping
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
        # Generous steps leave nothing in doubt for cross-validation to settle.
        return replace(settings, generous=True, refine="none")


class RhoPool(Procedure):
    select = staticmethod(select_by_rho)

    def inside_folds(self, settings: Settings) -> Settings:
        return settings

    def settle(self, ranking: Ranking) -> Steps[None]:
        yield from ranking.sharpen_top(PAPER_POOL)


def procedure_of(settings: Settings) -> Procedure:
    sized = settings.pool is not None or settings.threshold is not None
    return ForwardSteps() if settings.method.has_test and not sized else RhoPool()


def rank_candidates(
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    bandwidths: Mapping[str, float] | None = None,
) -> Steps[Ranking]:
    """ρ̂, and the p-values beside it if the method has a test. With `settings.leading`, ρ̂ waits for those."""
    skipped = sample.skipped
    complete = sample.recast(np.setdiff1d(sample.usable, skipped))
    ranking = Ranking(complete, response, given, settings, bandwidths)
    parts: dict[str, Steps[Any]] = {} if settings.leading else {"rho": ranking.measure()}
    if settings.method.has_test:
        tester = Tester.where_given_is_known(complete, response, given)
        parts["test"], ranking.test_rows = tester.measure(), tester.rows
    if len(skipped):
        parts["skipped"] = measure_skipping(sample, response, given, settings, bandwidths or {})
    found = dict(zip(parts, (yield Fork(list(parts.values()))), strict=True))
    if settings.method.has_test:
        ranking.findings = found["test"]
        ranking.warnings += merged_levels_warning(given, sample.n)
    if settings.leading:
        strongest = np.argsort(found["test"].log_p[complete.usable], kind="stable")[: settings.leading]
        yield from ranking.measure(np.sort(complete.usable[strongest]))
    if sample.notes["missing"] == "skip":
        ranking.rows = sample.n * np.isin(np.arange(len(sample.names)), sample.usable)
    if len(skipped) and ranking.rows is not None:
        measures, parts = found["skipped"]
        for own, values in zip(
            (ranking.rows, ranking.rho, ranking.std_error, ranking.anchors), measures, strict=True
        ):
            own[skipped] = values
        if ranking.findings is not None:
            ranking.findings = Findings.joined(len(sample.names), [(slice(None), ranking.findings), *parts])
    if ranking.findings is not None:
        yield from towards_yes(sample, ranking.findings)
    return ranking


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
