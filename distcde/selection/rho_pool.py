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
from distcde.selection.refine import Refined, Refiner
from distcde.selection.settings import MAX_POOL, PAPER_POOL, Settings
from distcde.selection.subsets import MAX_EXHAUSTIVE
from distcde.selection.verdict import Selection

_POLISHED, _NEAR_COPY = 3, 0.9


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
    size, otherwise = settings.pool or PAPER_POOL, "ρ̂ ranks it below the pool"
    if settings.threshold is not None:
        cut_off = ranking.cut_off(settings.threshold)
        yield from ranking.sharpen_at(cut_off)
        size, otherwise = int((ranking.rho >= cut_off).sum()), f"ρ̂ is under the cut-off of {cut_off:.4g}"
        if size > MAX_POOL:
            warnings.append(
                f"{size:,} covariates pass the cut-off of {cut_off:.4g}, and only the top {MAX_POOL} were "
                "refined. Raise `threshold`."
            )
            size, otherwise = MAX_POOL, f"ρ̂ ranks it below the top {MAX_POOL}"
    may_grow = settings.threshold is None and settings.refine != "none"
    refiner, held = Refiner(runner, response, given, sample.design, settings, _POLISHED), dict[int, Column]()
    while True:
        if settings.threshold is None:
            yield from ranking.sharpen_top(size)
        order = ranking.order()
        pool = order[:size]
        fresh = sorted(set(pool.tolist()) - set(held))
        held.update(zip(fresh, (yield Columns(sample, fresh)), strict=True))
        refined = refiner([held[position] for position in pool])
        if not (may_grow and refined.members[len(given) :].all() and size < min(len(order), MAX_POOL)):
            break
        size += 1

    kept = int(refined.members[len(given) :].sum())
    dense = kept >= MAX_EXHAUSTIVE
    if dense:
        warnings.append(
            f"{kept} covariates were kept for {response.name!r}, so sparsity looks doubtful, and a kernel "
            "estimate on so many is rough. Compare the result with another method."
        )
    if refined.greedy:
        warnings.append(
            f"More than {MAX_EXHAUSTIVE} regressors were in doubt, so subsets were searched greedily, one "
            "change at a time, and the best may have been missed. A sparse model needs no such pool."
        )
    if size < len(order) and (
        twins := _near_copies([held[each] for each in pool], refined.members[len(given) :])
    ):
        warnings.append(
            f"{listing(twins)} are near copies, which fill the pool and may have pushed a relevant covariate "
            'out of it. Keep one of them, raise `pool`, or use method="auto".'
        )
    reasons = {
        int(position): f"ρ̂ ranks it number {rank + 1}, and {verdict(refined, len(given) + rank, settings)}"
        for rank, position in enumerate(pool)
    }
    regressors = [*given, *(held[position] for position in pool)]
    return Selection(
        regressors,
        pool,
        refined,
        settings.method.ordered_kernel,
        ranking,
        reasons,
        otherwise,
        warnings,
        dense,
    )


def _near_copies(pool: Sequence[Column], kept: Bools) -> list[Name]:
    """If the pool stopped growing only because such copies were smoothed out."""
    if len(pool) < 2:
        return []
    alike = np.abs(np.corrcoef(mid_ranks(np.array([each.values for each in pool])))) > _NEAR_COPY
    copied = alike.sum(axis=1) > 1
    return [each.name for each in compress(pool, copied)] if not kept.all() and copied[~kept].all() else []


def verdict(refined: Refined, regressor: int, settings: Settings) -> str:
    if settings.refine == "none":
        return "no refinement was asked for"
    if regressor in refined.undecided:
        return "the sampled anchors cannot show that it helps cross-validation"
    return f"cross-validation {'keeps it' if refined.members[regressor] else 'smooths it out'}"
