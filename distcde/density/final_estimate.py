"""The final estimate on the selected regressors: as refined, or tuned and adjusted where that wins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from distcde.data.column import Column
from distcde.data.sample import Sample
from distcde.density.continuous_component import Candidate, ContinuousComponent
from distcde.density.families import Family
from distcde.density.numerics.continuous import ContinuousDistribution
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.density.numerics.shaped import ShapedDistribution
from distcde.density.numerics.support import Support
from distcde.density.numerics.transforms import Transform
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.kernels.bandwidths import heaped_share, spread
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
_SLIGHT_BIAS = 0.03


@dataclass(frozen=True)
class DensityPlan:
    """How far to go beyond selection. With `reshape`, the response may be transformed."""

    family: Family
    tune: bool
    adjust: bool
    reshape: bool


@dataclass(frozen=True)
class DensityEstimate:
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

    def __init__(self, body: ContinuousComponent, used: Sequence[Column], finish: DensityPlan) -> None:
        self._body, self._support, self._y = body, finish.family.support, finish.family.response.values
        self._classifiers, self._chances = tuple[Stack, ...](), None
        self.anchors = body.anchors(np.arange(len(self._y)), self._y)
        self._extrapolation = cache(
            lambda transform: body.extrapolation(used, transform) if finish.tune else None
        )
        if self._support and self._support.atoms:
            plan = StackPlan(Thorough()) if finish.adjust else StackPlan()
            learners = body.learners(slice(None))
            self._classifiers, self._chances = learners.classifiers(
                body.places, len(self._support.atoms), plan
            )

    def _is_plain(self, found: Candidate) -> bool:
        return (
            self._support in (None, Support()) and found.form.transform == Transform() and not self._body.step
        )

    def model(self, found: Candidate) -> Distribution:
        transform = found.form.transform
        if self._support is None or (self._is_plain(found) and not self._extrapolation(transform)):
            return found.core
        assert isinstance(found.core, ContinuousDistribution)
        rest = transform, self._classifiers, self._extrapolation(transform), found.narrowing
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
        if self._is_plain(found):
            return found
        own, *others = found.core.bandwidths
        shares = _WHOLE_BANDWIDTHS if self._support and self._support.whole else _WHOLE_BANDWIDTHS[:1]
        cores = [replace(found.core, bandwidths=np.r_[share * own, others]) for share in shares]
        return max((self._scored(replace(found, core=core)) for core in cores), key=lambda each: each.score)

    def _bias(self, found: Candidate) -> float:
        """Of its left-out means, in standard deviations of the response."""
        mean = np.average(self._y, weights=self._body.design.weights)
        return float(self.anchors.mean(self._ask(found, "mean", at_own=False)) - mean) / spread(
            self._y, False
        )

    def unbiased(self, found: Candidate) -> tuple[Candidate, float]:
        """Narrowed until its means are right, as far as the log score allows; and the bias that is left."""
        if found.form.transform == Transform():
            return found, 0.0 if self._is_plain(found) else abs(self._bias(found))
        wide, narrow = self._bias(found), self._bias(replace(found, narrowing=_NARROWEST))
        needed = (1 - _NARROWEST) * float(np.clip(wide / (wide - narrow), 0, 1)) if wide != narrow else 0.0
        trials = (self._scored(replace(found, narrowing=1 - step)) for step in (needed, needed / 2) if step)
        best = next((each for each in trials if each.score >= found.score - _AFFORDABLE), found)
        return best, abs(wide + (narrow - wide) * (1 - best.narrowing) / (1 - _NARROWEST))

    def losses(self, found: Candidate) -> Floats:
        """Each anchor's term of Î₁ − 2Î₂."""
        if not self._is_plain(found):
            return self._ask(found, "cde_loss")
        losses = found.criterion.losses("refine", found.core.bandwidths[None], self.anchors)[0]
        return losses / found.form.scale[self.anchors.rows]


def estimate(
    runner: Runner,
    sample: Sample,
    selection: Selection,
    settings: Settings,
    finish: DensityPlan,
    indexed: bool = False,
) -> DensityEstimate:
    """A model that is `indexed` has a mean that is nearly a line, which even a few rows can learn."""
    family, used = finish.family, selection.in_use
    reshape = bool(family.support and finish.reshape and finish.tune)
    body = ContinuousComponent(runner, sample, selection, settings, family, reshape)
    enough = indexed or len(body.y) >= _FEWEST_ROWS_TO_ADJUST
    adjust = bool(finish.adjust and used and family.support and enough)
    whole, tried = _Assembly(body, used, finish), []
    if finish.tune:
        for transform in (
            body.ranked_transforms(family.support, adjust) if family.support and reshape else [Transform()]
        ):
            candidates = [whole.judged(each) for each in body.tuned(transform, adjust, reshape)]
            best, bias = whole.unbiased(max(candidates, key=lambda each: each.score))
            tried.append((bias, best, {each.form.name: each.score for each in candidates}))
            if bias <= max(_SLIGHT_BIAS, 0.5 / np.sqrt(sample.n)):
                break
        _, best, log_scores = min(tried, key=lambda each: each[0])
    else:
        best, log_scores = body.untuned(selection.bandwidths[np.insert(selection.members, 0, True)]), {}
    losses, anchors = whole.losses(best), whole.anchors
    heaped = heaped_share(body.y) * len(body.y) / sample.n if family.support else 0.0
    copied = 0.0 if sample.roles["frequencies"] else body.copied
    return DensityEstimate(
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
