"""The final estimate on the selected regressors: as refined, or tuned and adjusted where that wins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.density.body import Body, Candidate
from distcde.density.families import Family
from distcde.density.numerics.continuous import ContinuousDistribution
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.density.numerics.shaped import ShapedDistribution
from distcde.density.numerics.support import Support
from distcde.density.numerics.transforms import Transform
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.kernels.bandwidths import heaped_share
from distcde.kernels.kinds import Floats
from distcde.kernels.ranks import mid_ranks
from distcde.learners.stack.blend import Stack
from distcde.learners.stack.effort import StackPlan, Thorough
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

_FEWEST_ROWS_TO_ADJUST = 50
# Spreading whole numbers over their steps smooths them once already, so they may want a narrower kernel.
_WHOLE_BANDWIDTHS = (1.0, 0.6, 0.3)
# How far the body may shrink to make its mean right, and how much of the log score that may cost.
_NARROWEST, _AFFORDABLE = 0.88, 0.004


@dataclass(frozen=True)
class Finish:
    """How far to go beyond selection. With `reshape`, the response may be transformed."""

    family: Family
    tune: bool
    adjust: bool
    reshape: bool


@dataclass(frozen=True)
class Estimate:
    """
    Attributes
    ----------
    smoothed : what the kernel smooths, in the order of the sample's rows; NaN for a row at a point mass
    left_out : the training rows, each with what was learnt without it
    cv, cv_std_error : Î₁ − 2Î₂ in the units of y, and its error from sampling anchors
    log_scores : the held-out mean log density of each form that was tried
    """

    model: Distribution
    smoothed: Floats
    left_out: Queries
    cv: float
    cv_std_error: float
    cv_anchors: int
    log_scores: dict[str, float]
    warnings: list[str]


class _Assembly:
    """Joins a body to the rest of the distribution, and judges the whole on left-out rows."""

    def __init__(self, body: Body, transform: Transform, used: Sequence[Column], finish: Finish) -> None:
        self._body, self._transform, self._support = body, transform, finish.family.support
        self._y, self._classifiers, self._chances = finish.family.response.values, tuple[Stack, ...](), None
        self.anchors = body.anchors(np.arange(len(self._y)), self._y)
        self.plain = self._support in (None, Support()) and transform == Transform()
        self._extrapolation = body.extrapolation(used, transform) if self._support and finish.tune else None
        if self._support and self._support.atoms:
            plan = StackPlan(Thorough()) if finish.adjust else StackPlan()
            learners = body.learners(slice(None))
            self._classifiers, self._chances = learners.classifiers(
                body.places, len(self._support.atoms), plan
            )

    def model(self, found: Candidate) -> Distribution:
        if self._support is None or (self.plain and not self._extrapolation):
            return found.core
        assert isinstance(found.core, ContinuousDistribution)
        rest = self._transform, self._classifiers, self._extrapolation, found.narrowing
        return ShapedDistribution(found.core, self._support, len(self._y), *rest)

    def left_out(self, found: Candidate) -> Queries:
        return self._body.left_out(found, self._chances)

    def _ask(self, found: Candidate, method: str, at_own: bool = True) -> Floats:
        rows, own = self.anchors.rows, self._y[self.anchors.rows, None] if at_own else None
        return predict(self._body.runner, self.model(found), method, self.left_out(found)[rows], own)[0][:, 0]

    def _scored(self, found: Candidate) -> Candidate:
        return replace(found, score=float(self.anchors.mean(self._ask(found, "logpdf"))))

    def judged(self, found: Candidate) -> Candidate:
        """Bounds, point masses and rounding all change the score that tuning saw."""
        if self.plain:
            return found
        own, *others = found.core.bandwidths
        shares = _WHOLE_BANDWIDTHS if self._support and self._support.whole else _WHOLE_BANDWIDTHS[:1]
        cores = [replace(found.core, bandwidths=np.r_[share * own, others]) for share in shares]
        return max((self._scored(replace(found, core=core)) for core in cores), key=lambda each: each.score)

    def unbiased(self, found: Candidate) -> Candidate:
        """Narrowed until its left-out means average to that of the rows, as far as the log score allows."""
        if self._transform == Transform():
            return found
        mean = np.average(self._y, weights=self._body.design.weights)
        wide, narrow = (
            float(self.anchors.mean(self._ask(replace(found, narrowing=each), "mean", at_own=False)) - mean)
            for each in (1.0, _NARROWEST)
        )
        needed = (1 - _NARROWEST) * float(np.clip(wide / (wide - narrow), 0, 1)) if wide != narrow else 0.0
        trials = (self._scored(replace(found, narrowing=1 - step)) for step in (needed, needed / 2) if step)
        return next((each for each in trials if each.score >= found.score - _AFFORDABLE), found)

    def losses(self, found: Candidate) -> Floats:
        """Each anchor's term of Î₁ − 2Î₂."""
        if not self.plain:
            return self._ask(found, "cde_loss")
        losses = found.criterion.losses("refine", found.core.bandwidths[None], self.anchors)[0]
        return losses / found.form.scale[self.anchors.rows]


def estimate(
    runner: Runner,
    sample: Sample,
    selection: Selection,
    settings: Settings,
    finish: Finish,
    indexed: bool = False,
) -> Estimate:
    """A model that is `indexed` has a mean that is nearly a line, which even a few rows can learn."""
    family, used = finish.family, selection.in_use
    body, transform = Body(runner, sample, selection, settings, family), Transform()
    enough = indexed or len(body.y) >= _FEWEST_ROWS_TO_ADJUST
    adjust = bool(finish.adjust and used and family.support and enough)
    if family.support and finish.reshape and finish.tune:
        transform = body.best_transform(family.support, adjust)
    whole, log_scores = _Assembly(body, transform, used, finish), {}
    if finish.tune:
        candidates = [whole.judged(each) for each in body.tuned(transform, adjust, finish.reshape)]
        best = whole.unbiased(max(candidates, key=lambda each: each.score))
        log_scores = {each.form.name: each.score for each in candidates}
    else:
        best = body.untuned(selection.bandwidths[np.insert(selection.members, 0, True)])
    losses, anchors = whole.losses(best), whole.anchors
    heaped = heaped_share(body.y) * len(body.y) / sample.n if family.support else 0.0
    copied = 0.0 if sample.roles["frequencies"] else body.copied
    return Estimate(
        whole.model(best),
        body.on_all_rows(best.form.values, np.nan),
        whole.left_out(best),
        float(anchors.mean(losses)),
        float(np.sqrt(anchors.variance(losses))),
        len(anchors),
        log_scores,
        _tie_warnings(heaped, copied, family.response) + _copy_warnings(family.response, used),
    )


def _tie_warnings(heaped: float, copied: float, response: Column) -> list[str]:
    warnings = []
    if heaped:
        warnings.append(
            f"{heaped:.0%} of the rows have one and the same value of {response.name!r}. A density "
            "cannot show such a heap, so it is spread over a bandwidth that is kept from shrinking to zero. "
            "To give it a probability of its own, name the value in `atoms`."
        )
    if copied:
        warnings.append(
            f"{copied:.0%} of the rows repeat another row in every column of the model. That misleads "
            "cross-validation, so bandwidths are kept from shrinking to zero. Remove accidental duplicates."
        )
    return warnings


def _copy_warnings(response: Column, used: Sequence[Column]) -> list[str]:
    ranks = mid_ranks(response.values[None])[0]
    return [
        f"{column.name!r} copies the response {response.name!r}, up to a recoding, so the model only "
        "repeats it. Leave it out with `exclude`."
        for column in used
        if abs(np.corrcoef(ranks, mid_ranks(column.values[None])[0])[0, 1]) > 1 - 1e-9
    ]
