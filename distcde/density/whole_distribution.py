"""The continuous component with its bounds, point masses and mean, and the choice among its forms."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from distcde.data.column import Column
from distcde.density.continuous_component import ContinuousComponent
from distcde.density.numerics.continuous import ContinuousDistribution
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.density.numerics.mean_model import Link, MeanCheck, MeanModel
from distcde.density.numerics.shaped import ShapedDistribution
from distcde.density.numerics.support import Support, is_remote
from distcde.density.numerics.transforms import Transform
from distcde.density.predict import predict
from distcde.density.tuning import CandidateFit
from distcde.kernels.kinds import Floats
from distcde.learners.stack.blend import Stack
from distcde.learners.stack.effort import StackPlan, Thorough

# Spreading whole numbers over their steps smooths them once already, so they may want a narrower kernel.
_WHOLE_BANDWIDTHS = (1.0, 0.6, 0.3)
# A full search for bandwidths gains less than this much of the mean log score over a rough one.
_OUT_OF_REACH = 0.05


class WholeDistribution:
    """Adds the bounds and point masses to a fit of the continuous component, and scores the result."""

    def __init__(
        self, continuous: ContinuousComponent, used: Sequence[Column], tune: bool, adjust: bool
    ) -> None:
        self._continuous = continuous
        self._support = continuous.family.support
        self._y = continuous.family.response.values
        everything = len(continuous.rows) == len(self._y) and not continuous.step
        self.anchors = (
            continuous.own_anchors if everything else continuous.anchors(np.arange(len(self._y)), self._y)
        )
        self._extrapolation = cache(
            lambda transform: (
                continuous.extrapolation(used, transform) if tune and not continuous.rough else None
            )
        )
        self._mean_model: MeanModel | None = None
        self._mean_index: Floats | None = None
        self._classifiers: tuple[Stack, ...] = ()
        self._atom_probabilities: Floats | None = None
        if self._support and self._support.atoms:
            stack_plan = StackPlan(Thorough()) if adjust and not continuous.rough else StackPlan()
            self._classifiers, self._atom_probabilities = continuous.learners(slice(None)).classifiers(
                continuous.places, len(self._support.atoms), stack_plan
            )

    def _is_plain(self, fit: CandidateFit) -> bool:
        """Whether the kernel estimate is the whole distribution, on the response's own scale."""
        unrestricted = self._support in (None, Support()) and not self._mean_model
        return unrestricted and fit.form.transform == Transform() and not self._continuous.step

    def model(self, fit: CandidateFit) -> Distribution:
        transform = fit.form.transform
        if self._support is None or (self._is_plain(fit) and not self._extrapolation(transform)):
            return fit.core
        assert isinstance(fit.core, ContinuousDistribution)
        return ShapedDistribution(
            continuous=fit.core,
            support=self._support,
            rows=len(self._y),
            transform=transform,
            classifiers=self._classifiers,
            extrapolation=self._extrapolation(transform),
            mean_model=self._mean_model,
        )

    def left_out(self, fit: CandidateFit) -> Queries:
        return replace(self._continuous.left_out(fit, self._atom_probabilities), mean_index=self._mean_index)

    def _ask(self, fit: CandidateFit, method: str) -> Floats:
        """The answer for each anchor when it is left out, at its own response."""
        rows = self.anchors.rows
        points = self._y[rows, None]
        queries = self.left_out(fit)[rows]
        answers, _ = predict(self._continuous.runner, self.model(fit), method, queries, points)
        return answers[:, 0]

    def _scored(self, fit: CandidateFit) -> CandidateFit:
        return replace(fit, score=float(self.anchors.mean(self._ask(fit, "logpdf"))))

    def rescored(self, fit: CandidateFit) -> CandidateFit:
        """Bounds, point masses and rounding all change the score that tuning saw."""
        if self._is_plain(fit):
            return fit
        own, *others = fit.core.bandwidths
        shares = _WHOLE_BANDWIDTHS if self._support and self._support.whole else _WHOLE_BANDWIDTHS[:1]
        cores = [replace(fit.core, bandwidths=np.r_[share * own, others]) for share in shares]
        return max((self._scored(replace(fit, core=core)) for core in cores), key=lambda each: each.score)

    def tuned(
        self, transform: Transform, adjust: bool, reshape: bool
    ) -> tuple[CandidateFit, dict[str, float]]:
        """The better of the fits of the transformed response and of its residuals; and their log scores."""
        adjusted = self._continuous.adjusted(transform) if adjust else None
        adjusted = adjusted and self.rescored(adjusted)
        fits = [self._unadjusted(transform, reshape, adjusted), *([adjusted] if adjusted else [])]
        best = max(fits, key=lambda each: each.score)
        self._correct_mean(best, adjusted)
        return best, {each.form.name: each.score for each in fits}

    def _unadjusted(self, transform: Transform, reshape: bool, rival: CandidateFit | None) -> CandidateFit:
        """It is tuned in full only if it could beat the `rival`."""
        continuous = self._continuous
        if rival and continuous.tuner.rough_search_pays:
            rough = self.rescored(continuous.unadjusted(transform, reshape, rough=True))
            if rough.score < rival.score - _OUT_OF_REACH:
                return rough
        return self.rescored(continuous.unadjusted(transform, reshape))

    def _correct_mean(self, best: CandidateFit, adjusted: CandidateFit | None) -> None:
        """From now on, tilt the continuous component to a mean that is learnt on the response's own scale.

        Smoothing across a transform or a bound biases the mean, and the log score does not object: where
        most rows lie close to a bound, it is about them, while the mean is about the rest.
        """
        continuous, support = self._continuous, self._support
        y = self._y[continuous.rows]
        if support is None or not np.ptp(y):
            return
        # Then the learner of the location is one of the mean, and residuals have been centred on it.
        direct = best.form.transform == Transform() and is_remote(support, y)
        if direct and (adjusted is None or best is adjusted):
            return
        link = Link() if direct else Link(support.low, support.high)
        anchors = continuous.own_anchors
        rows = self.left_out(best)[continuous.rows[anchors.rows]]
        method = "untilted_mean" if support.atoms else "mean"
        own = predict(continuous.runner, self.model(best), method, rows)[0][:, 0]
        check = MeanCheck(link, y, continuous.design.take(continuous.rows).case_weights(len(y)), anchors, own)
        if adjusted is None:
            self._mean_model = check.levelled(0.0, link(np.full(len(y), y.mean())), np.ones(len(y)))
            return
        precisions: Floats = np.ones(len(y))
        if direct:
            assert adjusted.form.adjustment
            learner, index = adjusted.form.adjustment.location, adjusted.form.location
        else:
            learner, index, precisions = continuous.learners(continuous.rows).mean(y, link)
        # A left-out row's duplicates stay in the kernel estimate, whose means then seem to know it.
        blend = check.best_blend(index, precisions, own_held_out=not continuous.duplicated)
        if blend.share:
            self._mean_model = replace(blend, learner=learner)
            at_atoms = learner.predict(np.delete(continuous.all_x, continuous.rows, axis=0))
            self._mean_index = continuous.on_all_rows(index, at_atoms)
        elif not direct:
            self._mean_model = blend

    def losses(self, fit: CandidateFit) -> Floats:
        """Each anchor's term of Î₁ − 2Î₂."""
        if not self._is_plain(fit):
            return self._ask(fit, "cde_loss")
        losses = fit.criterion.losses("refine", fit.core.bandwidths[None], self.anchors)[0]
        return losses / fit.form.scale[self.anchors.rows]
