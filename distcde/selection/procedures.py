"""From a sample to the regressors of one response, by whichever procedure the settings name."""

from collections.abc import Mapping, Sequence

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import is_discrete, kinds_of, matrix, user_bandwidths
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.smoother import Regressors
from distcde.selection.forward_steps import select_by_test
from distcde.selection.p_values import Tester
from distcde.selection.ranking import Ranking
from distcde.selection.refine import Refined
from distcde.selection.rho_pool import select_by_rho
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection


def rank_candidates(
    runner: Runner,
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    bandwidths: Mapping[str, float] | None = None,
) -> Ranking:
    """ρ̂, and in `auto` the p-values beside it."""
    ranking = Ranking(runner, sample, response, given, settings, bandwidths)
    if settings.auto:
        tester = Tester(runner, sample, response, given, settings.seed)
        ranking.log_p, ranking.test_rows = tester.full_pass([]), tester.rows
        ranking.warnings += tester.warnings
    return ranking


def select(
    runner: Runner,
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    *,
    rank: bool = True,
) -> Selection:
    """Screen and refine. Without `rank`, ρ̂ and p-values are computed only if the choice needs them."""
    ranking = rank_candidates(runner, sample, response, given, settings) if rank else None
    if not settings.pools_by_rho:
        return select_by_test(runner, sample, response, given, settings, ranking)
    ranking = ranking or Ranking(runner, sample, response, given, settings)
    return select_by_rho(runner, sample, response, given, settings, ranking)


def take_as_given(
    runner: Runner,
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    bandwidths: Mapping[str, float],
) -> Selection:
    """The regressors that the user gave bandwidths for, with no selection."""
    pool = np.array([each for each in sample.usable if str(sample.names[each]) in bandwidths], dtype=np.int64)
    regressors = [*given, *sample.columns(runner, pool)]
    asked = user_bandwidths(bandwidths, response, regressors, settings.auto)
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
    widest = Regressors.of(matrix(regressors, sample.n), kinds_of(regressors), settings.auto).widest
    asked[1:] = np.minimum(asked[1:], widest)
    refined = Refined.untried(asked[1:] < widest, asked, None)
    ranking = rank_candidates(runner, sample, response, given, settings)
    reasons = dict.fromkeys(pool.tolist(), "its bandwidth was given")
    return Selection(
        regressors, pool, refined, settings.auto, ranking, reasons, "no bandwidth was given for it"
    )
