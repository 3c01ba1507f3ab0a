"""The paper's selection: the top of the ρ̂ ranking, refined by CV and grown until one is smoothed out."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from distcde.data.column import Column, Name
from distcde.data.names import listing
from distcde.data.sample import Sample
from distcde.data.sweeps import Columns, Steps
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Bools
from distcde.kernels.ranks import mid_ranks
from distcde.selection.ranking import Ranking
from distcde.selection.refine import Refiner
from distcde.selection.settings import MAX_POOL, NEAR_COPY, PAPER_POOL, Settings
from distcde.selection.subsets import MAX_EXHAUSTIVE
from distcde.selection.verdict import Selection

# The leading subsets that are also tried between the constants of the grid, which could change their order.
_INTERPOLATED = 3


def select_by_rho(
    runner: Runner,
    sample: Sample,
    response: Column,
    given: Sequence[Column],
    settings: Settings,
    ranking: Ranking | None,
) -> Steps[Selection]:
    """Steps 1 to 4 of section 2.5, or one refinement of the candidates that pass equation 2.8."""
    ranking = ranking or (yield from Ranking(sample, response, given, settings).measure())
    warnings = []
    if settings.threshold is None:
        size = settings.pool or PAPER_POOL
        otherwise = "ρ̂ ranks it below the pool"
    else:
        cut_off = ranking.cut_off(settings.threshold)
        yield from ranking.sharpen_at(cut_off)
        passed = int((ranking.rho >= cut_off).sum())
        size = min(passed, MAX_POOL)
        otherwise = f"ρ̂ is under the cut-off of {cut_off:.4g}"
        if passed > MAX_POOL:
            otherwise = f"ρ̂ ranks it below the top {MAX_POOL}"
            warnings.append(
                f"{passed:,} covariates pass the cut-off of {cut_off:.4g}, and only the top {MAX_POOL} were "
                "refined. Raise `threshold`."
            )

    may_grow = settings.threshold is None and settings.refine != "none"
    refiner = Refiner(runner, response, given, sample.design, settings, _INTERPOLATED)
    held: dict[int, Column] = {}
    while True:
        if settings.threshold is None:
            yield from ranking.sharpen_top(size)
        order = ranking.order()
        pool = order[:size]
        unread = sorted(set(pool.tolist()) - set(held))
        held.update(zip(unread, (yield Columns(sample, unread)), strict=True))
        columns = [held[position] for position in pool]
        refined = yield from refiner.refine(columns)
        kept = refined.members[len(given) :]
        if not (may_grow and kept.all() and size < min(len(order), MAX_POOL)):
            break
        size += 1

    dense = bool(kept.sum() >= MAX_EXHAUSTIVE)
    if dense:
        warnings.append(
            f"{kept.sum()} covariates were kept for {response.name!r}, so sparsity looks doubtful, and a "
            "kernel estimate on so many is rough. Compare the result with another method."
        )
    if refined.greedy:
        warnings.append(
            f"More than {MAX_EXHAUSTIVE} regressors were in doubt, so subsets were searched greedily, one "
            "change at a time, and the best may have been missed. A sparse model needs no such pool."
        )
    if size < len(order) and (copies := _near_copies(columns, kept)):
        warnings.append(
            f"{listing(copies)} are near copies, which fill the pool and may have pushed a relevant "
            'covariate out of it. Keep one of them, raise `pool`, or use method="auto".'
        )
    reasons = {
        position: f"ρ̂ ranks it number {rank + 1}, and {refined.reason(len(given) + rank, settings)}"
        for rank, position in enumerate(pool.tolist())
    }
    return Selection(
        regressors=[*given, *columns],
        pool=pool,
        refined=refined,
        ordered_kernel=settings.method.ordered_kernel,
        ranking=ranking,
        reasons=reasons,
        otherwise=otherwise,
        warnings=warnings,
        dense=dense,
    )


def _near_copies(pool: Sequence[Column], kept: Bools) -> list[Name]:
    """The near copies in the pool, if it stopped growing only because some of those were smoothed out."""
    if len(pool) < 2 or kept.all():
        return []
    ranks = mid_ranks(np.array([each.values for each in pool]))
    near = np.abs(np.corrcoef(ranks)) > NEAR_COPY
    has_copy = near.sum(axis=1) > 1
    if not has_copy[~kept].all():
        return []
    return [each.name for each in compress(pool, has_copy)]
