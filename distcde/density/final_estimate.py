"""The final estimate on the selected regressors: as refined, or tuned and adjusted where that wins."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from distcde.data.column import Column
from distcde.data.matrices import kinds_of, matrix
from distcde.data.sample import Sample
from distcde.density.classifiers import Mixed, Request, learns_classes, mix_in
from distcde.density.continuous_component import ContinuousComponent
from distcde.density.families import Family
from distcde.density.follow_up_limits import follow_up_warnings
from distcde.density.lone_outliers import without_outliers
from distcde.density.numerics.distribution import Distribution, Queries
from distcde.density.numerics.hazard_learning import fit_hazard
from distcde.density.numerics.transforms import Transform
from distcde.density.whole_distribution import WholeDistribution
from distcde.engine.runner import Runner
from distcde.kernels.bandwidths import heaped_share
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import FEW
from distcde.kernels.ranks import mid_ranks
from distcde.learners.stack.effort import StackPlan
from distcde.selection.settings import Settings
from distcde.selection.verdict import Selection

# With fewer, the learners of location and scale add more noise than they remove.
_FEWEST_ROWS_TO_ADJUST = 50


@dataclass(frozen=True)
class DensityPlan:
    """What is done after selection.

    Attributes
    ----------
    tune : choose each bandwidth by the held-out log score
    adjust : try smoothing the residuals of a location, and of a scale
    reshape : try transforms of the response, and jitter it if it is coarsely rounded
    transform : the one to use, if it has been chosen already
    rival : the model is to be compared with one that was fitted before
    """

    family: Family
    tune: bool
    adjust: bool
    reshape: bool
    transform: Transform | None = None
    rival: bool = False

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
    family : with the response as it was fitted, where that may have had outliers drawn in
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
    rough: bool = False
    family: Family | None = None

    def with_classifiers(self, mixed: Mixed) -> "DensityEstimate":
        if not mixed.model.classifiers:
            return self
        found = {name: getattr(mixed, name) for name in ("model", "left_out", "cv", "cv_std_error")}
        return replace(self, log_scores=self.log_scores | {"mixture": mixed.score}, **found)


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

    In a forecast, the first model and its rivals come back `rough`, and `best_forecast` finishes the winner.
    An indexed model is never the first.
    """
    family = plan.family
    if family.response.seen is not None:
        return _estimate_hazard(runner, sample, selection.in_use, settings, plan)
    reshape = bool(family.support and plan.reshape and plan.tune)
    warnings: list[str] = []
    if reshape and settings.method.tunes:
        family, selection, warnings = without_outliers(family, selection)
    used = selection.in_use
    has_rivals = plan.rival or not (indexed or uses_every_column(sample, selection))
    rough = settings.forecast and plan.learns_location and has_rivals
    continuous = ContinuousComponent(runner, sample, selection, settings, family, reshape, rough)
    whole = WholeDistribution(continuous, used, plan.tune, plan.adjust)
    enough = indexed or len(continuous.y) >= _FEWEST_ROWS_TO_ADJUST
    adjust = bool(plan.adjust and used and family.support and enough)
    transform = plan.transform or (continuous.best_transform(adjust) if reshape else Transform())
    if rough:
        fit = whole.rescored(continuous.rough_fit(transform, adjust, reshape))
        model, rows, scores = whole.model(fit), Queries(continuous.all_x), {fit.form.name: fit.score}
        return DensityEstimate(model, np.empty(0), rows, np.nan, np.nan, 0, scores, [], rough=True)
    if plan.tune:
        best, log_scores = whole.tuned(transform, adjust, reshape)
    else:
        best = continuous.untuned(selection.bandwidths[np.insert(selection.members, 0, True)])
        log_scores = {}
    losses = whole.losses(best)
    heaped = heaped_share(continuous.y) * len(continuous.y) / sample.n if family.support else 0.0
    duplicated = 0.0 if sample.roles["frequencies"] else continuous.duplicated
    warnings += _tie_warnings(heaped, duplicated, family.response) + _copy_warnings(family.response, used)
    estimate = DensityEstimate(
        model=whole.model(best),
        smoothed=continuous.on_all_rows(best.form.values, np.nan),
        left_out=whole.left_out(best),
        cv=float(whole.anchors.mean(losses)),
        cv_std_error=float(np.sqrt(whole.anchors.variance(losses))),
        cv_anchors=len(whole.anchors),
        log_scores=log_scores,
        family=family,
        warnings=warnings,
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
