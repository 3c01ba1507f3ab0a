"""Refinement: which of W and a pool of candidates stay, and at what bandwidths."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sweeps import Steps
from distcde.engine.runner import Runner
from distcde.kernels.anchors import Anchors
from distcde.kernels.bandwidths import PAPER_CONSTANT, BandwidthRule
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.row_design import RowDesign
from distcde.kernels.training import TRAINING, Training
from distcde.selection.bandwidth_search import BandwidthSpace, minimise_in_steps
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

    def reason(self, regressor: int, settings: Settings) -> str:
        """Why the regressor at this place is in or out."""
        if settings.refine == "none":
            return "no refinement was asked for"
        if regressor in self.undecided:
            return "the sampled anchors cannot show that it helps cross-validation"
        return f"cross-validation {'keeps it' if self.members[regressor] else 'smooths it out'}"


def training_set(
    response: Column, regressors: Sequence[Column], ordered_kernel: bool, design: RowDesign
) -> Training:
    x = matrix(regressors, len(response.values))
    return TRAINING[response.kind].of(x, kinds_of(regressors), response.values, ordered_kernel, design)


class Refiner:
    """Refines one pool, or a pool that grows at its end from one call to the next.

    The `interpolated` best subsets are also tried between the constants of the grid.
    """

    def __init__(
        self,
        runner: Runner,
        response: Column,
        given: Sequence[Column],
        design: RowDesign,
        settings: Settings,
        interpolated: int,
    ) -> None:
        self._runner = runner
        self._response = response
        self._given = given
        self._design = design
        self._settings = settings
        self._interpolated = interpolated
        self._anchor_count = settings.cv_anchors(len(response.values))
        keys = matrix([response, *given], len(response.values))
        self._draw_anchors = cache(
            lambda count: Anchors.draw(keys, count, settings.seed).weighted(design.weights)
        )
        self._search: SubsetSearch | None = None
        self._pool: list[Column] = []

    def refine(self, pool: Sequence[Column], sure: Sequence[int] = ()) -> Steps[Refined]:
        """`sure` lists the places in the pool of candidates that stay whatever CV says."""
        settings = self._settings
        regressors = [*self._given, *pool]
        training = training_set(self._response, regressors, settings.method.ordered_kernel, self._design)
        if settings.refine == "none":
            everything = np.full(len(regressors), True)
            rule = BandwidthRule.of(training, settings.kernel, settings.method.robust_spread)
            return Refined.untried(everything, rule(everything, PAPER_CONSTANT), PAPER_CONSTANT)
        fixed = np.full(len(regressors), False)
        fixed[: len(self._given)] = not settings.refine_given
        fixed[[len(self._given) + place for place in sure]] = True
        criterion = Criterion(self._runner, training, settings.kernel, settings.method.robust_spread)
        if settings.refine == "optimize":
            return (yield from self._original_cv(criterion, fixed))
        return (yield from self._modified_cv(criterion, fixed, pool))

    def _modified_cv(self, criterion: Criterion, fixed: Bools, pool: Sequence[Column]) -> Steps[Refined]:
        """The best subset at rule-of-thumb bandwidths."""
        extends_last_pool = list(pool[: len(self._pool)]) == self._pool
        if self._search is None or not extends_last_pool:
            self._search = SubsetSearch(criterion, self._draw_anchors, self._anchor_count, self._interpolated)
        self._pool = list(pool)
        search = self._search
        search.criterion = criterion
        free = np.flatnonzero(~fixed).tolist()
        best = yield from search.best(frozenset(np.flatnonzero(fixed).tolist()), free)
        return Refined(
            members=search.members(best),
            bandwidths=search.bandwidths(best),
            subsets=np.array([search.members(subset) for subset in search.tried]),
            subset_cv=np.array([search.cv(subset) for subset in search.tried]),
            constant=search.constant(best),
            greedy=len(free) > MAX_EXHAUSTIVE,
            undecided=search.undecided,
        )

    def _original_cv(self, criterion: Criterion, fixed: Bools) -> Steps[Refined]:
        """Optimise every bandwidth from the rule of thumb, and drop regressors that get very wide ones."""
        rule = criterion.rule
        regressors = criterion.training.regressors
        anchors = self._draw_anchors(self._anchor_count)

        def unit_free_cv(batch: Floats) -> Steps[Floats]:
            return rule.unit * (yield from criterion.request_values("refine", batch, anchors))

        start = rule(np.full(len(fixed), True), PAPER_CONSTANT)
        space = BandwidthSpace(rule, start, regressors.widest > 0)
        bandwidths = yield from minimise_in_steps(unit_free_cv, space, space.origin, tolerance=1e-7)
        spreads, share = self._settings.smoothed_out or self._settings.method.smoothed_out
        limits = np.where(regressors.continuous, spreads * rule.spreads[1:], share * regressors.widest)
        members = fixed | (bandwidths[1:] < limits)
        bandwidths[1:] = np.where(members, bandwidths[1:], regressors.widest)
        cv = yield from criterion.request_values("refine", bandwidths[None], anchors)
        return Refined(members, bandwidths, members[None], cv)
