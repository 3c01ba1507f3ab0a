"""Refinement: which of W and a pool of candidates stay, and at what bandwidths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.engine.runner import Runner
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import PAPER_CONSTANT, BandwidthRule
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.row_design import RowDesign
from distcde.kernels.training import TRAINING, Training
from distcde.selection.bandwidth_search import BandwidthSpace, minimise
from distcde.selection.criterion import Criterion
from distcde.selection.settings import Settings
from distcde.selection.subsets import MAX_EXHAUSTIVE, SubsetSearch


@dataclass(frozen=True)
class Refined:
    """The outcome for W and then the pool.

    Attributes
    ----------
    bandwidths : the response's, then one for each regressor
    subsets, subset_cv : every subset tried, as (subsets, regressors), and its CV
    constant : the common c of the chosen subset; None where each bandwidth has its own
    greedy : whether some subsets were never tried
    undecided : regressors left out because sampled anchors could not show that they help
    """

    members: Bools
    bandwidths: Floats
    subsets: Bools
    subset_cv: Floats
    constant: float | None = None
    greedy: bool = False
    undecided: frozenset[int] = frozenset()

    @classmethod
    def untried(cls, members: Bools, bandwidths: Floats, constant: float | None) -> "Refined":
        return cls(members, bandwidths, np.empty((0, len(members)), dtype=bool), np.empty(0), constant)


def training_set(
    response: Column, regressors: Sequence[Column], ordered_kernel: bool, design: RowDesign
) -> Training:
    x = matrix(regressors, len(response.values))
    return TRAINING[response.kind].of(x, kinds_of(regressors), response.values, ordered_kernel, design)


class Refiner:
    """Refines one pool, or a pool that grows at its end from one call to the next.

    The `polished` best subsets are also tried between the constants of the grid.
    """

    def __init__(
        self,
        runner: Runner,
        response: Column,
        given: Sequence[Column],
        design: RowDesign,
        settings: Settings,
        polished: int,
    ) -> None:
        self._polished, self._design = polished, design
        self._runner, self._response, self._given, self._settings = runner, response, given, settings
        self._count = settings.cv_anchors(len(response.values))
        keys = matrix([response, *given], len(response.values))
        self._draw = cache(lambda count: Anchors.draw(keys, count, settings.seed).weighted(design.weights))
        self._search: SubsetSearch | None = None
        self._pool: list[Column] = []

    def __call__(self, pool: Sequence[Column], sure: Sequence[int] = ()) -> Refined:
        """`sure` lists the places in the pool of candidates that stay whatever CV says."""
        settings, given = self._settings, len(self._given)
        training = training_set(
            self._response, [*self._given, *pool], settings.method.ordered_kernel, self._design
        )
        everything = np.full(given + len(pool), True)
        if settings.refine == "none":
            rule = BandwidthRule.of(training, settings.kernel, settings.method.robust_spread)
            return Refined.untried(everything, rule(everything, PAPER_CONSTANT), PAPER_CONSTANT)
        criterion = Criterion(self._runner, training, settings.kernel, settings.method.robust_spread)
        fixed = frozenset([*range(0 if settings.refine_given else given), *(given + place for place in sure)])
        free = [place for place in range(len(everything)) if place not in fixed]
        if settings.refine == "optimize":
            return self._optimize(criterion, free)
        if self._search is None or list(pool[: len(self._pool)]) != self._pool:
            self._search = SubsetSearch(criterion, self._draw, self._count, self._polished)
        search, self._pool = self._search, list(pool)
        search.criterion = criterion
        best = search.best(fixed, free)
        return Refined(
            search.members(best),
            search.bandwidths(best),
            np.array([search.members(subset) for subset in search.tried]),
            np.array([search.cv(subset) for subset in search.tried]),
            search.constant(best),
            greedy=len(free) > MAX_EXHAUSTIVE,
            undecided=search.undecided,
        )

    def _optimize(self, criterion: Criterion, free: Sequence[int]) -> Refined:
        """The original CV: every bandwidth at once, from the rule of thumb."""
        rule, regressors, anchors = criterion.rule, criterion.training.regressors, self._draw(self._count)
        everything = np.full(len(regressors.kinds), True)
        start = rule(everything, PAPER_CONSTANT)
        space = BandwidthSpace(rule, start, regressors.widest > 0)
        found = minimise(
            lambda batch: rule.unit * criterion.values("refine", batch, anchors), space, space.origin, 1e-7
        )
        spreads, share = self._settings.smoothed_out or self._settings.method.smoothed_out
        limits = np.where(regressors.continuous, spreads * rule.spreads[1:], share * regressors.widest)
        members = (found[1:] < limits) | ~np.isin(np.arange(len(limits)), free)
        found[1:] = np.where(members, found[1:], regressors.widest)
        return Refined(members, found, members[None], criterion.values("refine", found[None], anchors))
