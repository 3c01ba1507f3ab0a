"""The final estimate on the selected regressors: as refined, or tuned and adjusted where that wins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.density.classifiers import Mixed, Request, learns_classes, mix_in
from distcde.density.continuous_component import ContinuousComponent
from distcde.density.families import Family
from distcde.density.follow_up_limits import follow_up_warnings
from distcde.density.numerics.continuous import ContinuousDistribution
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.density.numerics.hazard_learning import fit_hazard
from distcde.density.numerics.shaped import ShapedDistribution
from distcde.density.numerics.support import Support
from distcde.density.numerics.transforms import Transform
from distcde.density.predict import predict
from distcde.density.tuning import CandidateFit
from distcde.engine.runner import Runner
from distcde.kernels.bandwidths import heaped_share, spread
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import FEW
from distcde.kernels.ranks import mid_ranks
from distcde.learners.stack.blend import Stack
from distcde.learners.stack.effort import StackPlan, Thorough
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# With fewer, the learners of location and scale add more noise than they remove.
_FEWEST_ROWS_TO_ADJUST = 50
# Spreading whole numbers over their steps smooths them once already, so they may want a narrower kernel.
_WHOLE_BANDWIDTHS = (1.0, 0.6, 0.3)
# A full search for bandwidths gains less than this much of the mean log score over a rough one.
_OUT_OF_REACH = 0.05
# The continuous component may shrink about its mean by this factor, to undo a transform's bias in the mean,
_NARROWEST = 0.88
# if that costs no more than this much of the mean log score.
_AFFORDABLE = 0.004
# In standard deviations of the response. With more bias in the mean, the next transform is tried.
_SLIGHT_BIAS = 0.03


@dataclass(frozen=True)
class DensityPlan:
    """What is done after selection.

    Attributes
    ----------
    tune : choose each bandwidth by the held-out log score
    adjust : try smoothing the residuals of a location, and of a scale
    reshape : try transforms of the response, and jitter it if it is coarsely rounded
    transform : the one to use, if it has been chosen already
    """

    family: Family
    tune: bool
    adjust: bool
    reshape: bool
    transform: Transform | None = None

    @property
    def learns_location(self) -> bool:
        return self.adjust and self.family.support is not None


@dataclass(frozen=True)
class DensityEstimate:
    """A fitted distribution, and how well it predicts the training rows when each is left out.

    Attributes
    ----------
    smoothed : what the kernel smooths, in the order of the sample's rows; NaN for a row at a point mass
    left_out : the training rows, each with what was learnt without it
    cv, cv_std_error : Î₁ − 2Î₂ in the units of y, and its error from sampling anchors
    log_scores : the held-out mean log density of each form that was tried
    pit : for a censored time, as in `HazardFit`. Its `cv` is minus its log score, and nothing is `smoothed`
    rough : it was fitted only well enough to be compared with rivals, and has no `cv`
    """

    model: Distribution
    smoothed: Floats
    left_out: Queries
    cv: float
    cv_std_error: float
    cv_anchors: int
    log_scores: dict[str, float]
    warnings: list[str]
    pit: Floats | None = None

    def with_classifiers(self, mixed: Mixed) -> "DensityEstimate":
        if not mixed.model.classifiers:
            return self
        found = {name: getattr(mixed, name) for name in ("model", "left_out", "cv", "cv_std_error")}
        return replace(self, log_scores=self.log_scores | {"mixture": mixed.score}, **found)

    rough: bool = False


class _WholeDistribution:
    """Adds the bounds and point masses to a fit of the continuous component, and scores the result."""

    def __init__(self, continuous: ContinuousComponent, used: Sequence[Column], plan: DensityPlan) -> None:
        self._continuous = continuous
        self._support = plan.family.support
        self._y = plan.family.response.values
        self.anchors = continuous.anchors(np.arange(len(self._y)), self._y)
        self._extrapolation = cache(
            lambda transform: (
                continuous.extrapolation(used, transform) if plan.tune and not continuous.rough else None
            )
        )
        self._classifiers: tuple[Stack, ...] = ()
        self._atom_probabilities: Floats | None = None
        if self._support and self._support.atoms:
            stack_plan = StackPlan(Thorough()) if plan.adjust and not continuous.rough else StackPlan()
            self._classifiers, self._atom_probabilities = continuous.learners(slice(None)).classifiers(
                continuous.places, len(self._support.atoms), stack_plan
            )

    def _is_plain(self, fit: CandidateFit) -> bool:
        """Whether the kernel estimate is the whole distribution, on the response's own scale."""
        unrestricted = self._support in (None, Support())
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
            narrowing=fit.narrowing,
        )

    def left_out(self, fit: CandidateFit) -> Queries:
        return self._continuous.left_out(fit, self._atom_probabilities)

    def _ask(self, fit: CandidateFit, method: str, at_own: bool = True) -> Floats:
        """The answer for each anchor when it is left out; if `at_own`, at its own response."""
        rows = self.anchors.rows
        points = self._y[rows, None] if at_own else None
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

    def _bias(self, fit: CandidateFit) -> float:
        """Of its left-out means, in standard deviations of the response."""
        mean = np.average(self._y, weights=self._continuous.design.weights)
        predicted = self.anchors.mean(self._ask(fit, "mean", at_own=False))
        return float(predicted - mean) / spread(self._y, robust=False)

    def narrowed(self, fit: CandidateFit) -> tuple[CandidateFit, float]:
        """Narrowed until its means are right, as far as the log score allows; and the bias that is left."""
        if fit.form.transform == Transform():
            return fit, 0.0 if self._is_plain(fit) else abs(self._bias(fit))
        # The bias is taken to be linear in the narrowing, between these two.
        wide = self._bias(fit)
        narrow = self._bias(replace(fit, narrowing=_NARROWEST))
        needed = (1 - _NARROWEST) * float(np.clip(wide / (wide - narrow), 0, 1)) if wide != narrow else 0.0
        trials = (self._scored(replace(fit, narrowing=1 - step)) for step in (needed, needed / 2) if step)
        best = next((each for each in trials if each.score >= fit.score - _AFFORDABLE), fit)
        return best, abs(wide + (narrow - wide) * (1 - best.narrowing) / (1 - _NARROWEST))

    def losses(self, fit: CandidateFit) -> Floats:
        """Each anchor's term of Î₁ − 2Î₂."""
        if not self._is_plain(fit):
            return self._ask(fit, "cde_loss")
        losses = fit.criterion.losses("refine", fit.core.bandwidths[None], self.anchors)[0]
        return losses / fit.form.scale[self.anchors.rows]


def _tuned_forms(
    continuous: ContinuousComponent,
    whole: _WholeDistribution,
    transform: Transform,
    adjust: bool,
    reshape: bool,
) -> list[CandidateFit]:
    """The fit of the transformed response and, with `adjust`, that of its residuals."""
    adjusted = continuous.adjusted(transform) if adjust else None
    if adjusted is None:
        return [whole.rescored(continuous.unadjusted(transform, reshape))]
    adjusted = whole.rescored(adjusted)
    if continuous.tuner.rough_search_pays:
        rough = whole.rescored(continuous.unadjusted(transform, reshape, rough=True))
        if rough.score < adjusted.score - _OUT_OF_REACH:
            return [rough, adjusted]
    return [whole.rescored(continuous.unadjusted(transform, reshape)), adjusted]


def _best_tuned(
    continuous: ContinuousComponent, whole: _WholeDistribution, adjust: bool, reshape: bool
) -> tuple[CandidateFit, dict[str, float]]:
    """The best fit under the first transform whose means have only a slight bias, or else the least biased.

    With it come the log scores of each form under that transform.
    """
    support = continuous.family.support
    transforms = continuous.ranked_transforms(support, adjust) if support and reshape else [Transform()]
    tried = []
    for transform in transforms:
        fits = _tuned_forms(continuous, whole, transform, adjust, reshape)
        best, bias = whole.narrowed(max(fits, key=lambda each: each.score))
        tried.append((bias, best, {each.form.name: each.score for each in fits}))
        if bias <= max(_SLIGHT_BIAS, 0.5 / np.sqrt(len(continuous.all_x))):
            break
    _, best, log_scores = min(tried, key=lambda each: each[0])
    return best, log_scores


def _estimate_hazard(
    runner: Runner, sample: Sample, used: Sequence[Column], settings: Settings, plan: DensityPlan
) -> DensityEstimate:
    response, x = plan.family.response, matrix(used, sample.n)
    stack_plan = StackPlan(gaussian_process=plan.tune)
    job = x, kinds_of(used), response.values, response.seen, sample.design, settings.seed, stack_plan
    (fit,) = runner.map("hazard", fit_hazard, [job], keep=False)
    score = float(np.average(fit.log_scores, weights=sample.design.weights))
    warnings = follow_up_warnings(response, used, fit.model.horizon) + _copy_warnings(response, used)
    warnings += _event_copy_warnings(response, used)
    return DensityEstimate(
        fit.model, np.empty(0), Queries(x), -score, 0.0, sample.n, {"hazard": score}, warnings, fit.pit
    )


def uses_every_column(sample: Sample, selection: Selection) -> bool:
    """Whether its learners see all that any rival could. Even their ridge is an index of every column."""
    return len(selection.chosen) == len(sample.usable) and sample.n >= _FEWEST_ROWS_TO_ADJUST


def estimate_density(
    runner: Runner,
    sample: Sample,
    selection: Selection,
    settings: Settings,
    plan: DensityPlan,
    indexed: bool = False,
) -> DensityEstimate:
    """The distribution of the response given the selected regressors.

    `KernelEstimate` has the formula of its continuous component, and `ShapedDistribution` that of the whole.
    A model that is `indexed` has a nearly linear mean, which even a few rows can learn.
    """
    family = plan.family
    used = selection.in_use
    if family.response.seen is not None:
        return _estimate_hazard(runner, sample, used, settings, plan)
    reshape = bool(family.support and plan.reshape and plan.tune)
    rough = settings.forecast and plan.learns_location and not uses_every_column(sample, selection)
    continuous = ContinuousComponent(runner, sample, selection, settings, family, reshape, rough)
    whole = _WholeDistribution(continuous, used, plan)
    enough = indexed or len(continuous.y) >= _FEWEST_ROWS_TO_ADJUST
    adjust = bool(plan.adjust and used and family.support and enough)
    if rough:
        assert family.support
        ranked = [plan.transform or Transform()]
        if reshape and not plan.transform:
            ranked = continuous.ranked_transforms(family.support, adjust)
        fit = whole.rescored(continuous.rough_fit(ranked[0], adjust, reshape))
        scores = {fit.form.name: fit.score}
        return DensityEstimate(
            whole.model(fit),
            np.empty(0),
            Queries(continuous.all_x),
            np.nan,
            np.nan,
            0,
            scores,
            [],
            rough=True,
        )
    if plan.tune:
        best, log_scores = _best_tuned(continuous, whole, adjust, reshape)
    else:
        best = continuous.untuned(selection.bandwidths[np.insert(selection.members, 0, True)])
        log_scores = {}
    losses = whole.losses(best)
    heaped = heaped_share(continuous.y) * len(continuous.y) / sample.n if family.support else 0.0
    duplicated = 0.0 if sample.roles["frequencies"] else continuous.duplicated
    estimate = DensityEstimate(
        model=whole.model(best),
        smoothed=continuous.on_all_rows(best.form.values, np.nan),
        left_out=whole.left_out(best),
        cv=float(whole.anchors.mean(losses)),
        cv_std_error=float(np.sqrt(whole.anchors.variance(losses))),
        cv_anchors=len(whole.anchors),
        log_scores=log_scores,
        warnings=_tie_warnings(heaped, duplicated, family.response) + _copy_warnings(family.response, used),
    )
    if family.support or not used or not learns_classes(sample, settings, plan.adjust):
        return estimate
    request = Request(np.arange(len(used)))
    return estimate.with_classifiers(mix_in(runner, sample, estimate.model, used, [request], settings))


def _tie_warnings(heaped: float, duplicated: float, response: Column) -> list[str]:
    warnings = []
    if heaped:
        warnings.append(
            f"{heaped:.0%} of the rows have one and the same value of {response.name!r}. A density "
            "cannot show such a heap, so it is spread over a bandwidth that is kept from shrinking to zero. "
            "To give it a probability of its own, name the value in `atoms`."
        )
    if duplicated:
        warnings.append(
            f"{duplicated:.0%} of the rows repeat another row in every column of the model. That misleads "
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


def _gives_away(values: Floats, seen: Bools) -> bool:
    """Whether a cut in the values, or a few levels, tell without fail which times were seen."""
    ones, others = values[seen], values[~seen]
    if min(len(ones), len(others)) < FEW:
        return False
    if ones.max() < others.min() or others.max() < ones.min():
        return True
    return len(np.unique(values)) * FEW <= len(values) and not np.isin(ones, others).any()


def _event_copy_warnings(response: Column, used: Sequence[Column]) -> list[str]:
    assert response.seen is not None
    return [
        f"{column.name!r} gives away which times in {response.name!r} were seen, so it cannot have been "
        "known at the start, and the model only repeats the `event`. Leave it out with `exclude`."
        for column in used
        if _gives_away(column.values, response.seen)
    ]
