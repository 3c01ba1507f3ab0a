"""Each row's effect as the difference of two predicted outcomes, stacked with a model of the modifiers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.level_means import within
from distcde.learners.interface import Examples
from distcde.learners.stack.blend import Stack, convex_shares
from distcde.learners.stack.effort import StackPlan
from distcde.learners.stack.learner import fit_examples, with_columns

# One model of both arms with the treatment as a column, and a model for each arm: the S- and T-learners.
POOLED, BY_ARM = "pooled", "by_arm"
LEARNERS = (POOLED, BY_ARM)
# Beside their models is kept that of the treatment.
PROPENSITY = "propensity"
# What an arm would have had may lie beyond all that it was seen to have.
_PLAN = StackPlan(splines=True, reach=1.0)
# Akaike's rule: a gain of two in χ² is this many of its standard errors.
_LEAST_Z = 0.5**0.5
# Variation that is within about two errors of the average effect shows in no model, and may still be there.
_HIDDEN = 4.0
# This share of the rows count in full.
_USUAL = 0.9


def fit_outcomes(learner: str, examples: Examples, treated: Bools) -> list[Stack]:
    """The one or two models of a learner."""

    def fit(own: Examples, plan: StackPlan) -> Stack:
        return fit_examples(own, plan)[0]

    if learner == BY_ARM:
        # An arm's own range would cut off what it would have had in the other's rows.
        models, ends = (
            [fit(examples.take(arm), _PLAN) for arm in (~treated, treated)],
            np.sort(examples.y)[[0, -1]],
        )
        return [
            each if each.binary else replace(each, response=np.r_[each.response[:2], ends]) for each in models
        ]
    both = with_columns(examples, [1.0 * treated], Kind.ORDERED)
    return [fit(both, replace(_PLAN, arms=True))]


def by_arm(models: Sequence[Stack], x: Floats) -> Floats:
    """μ̂₀(x) and μ̂₁(x), from what `fit_outcomes` gave. `x` is (rows, columns)."""
    if len(models) == 2:
        return np.array([each.predict(x) for each in models])
    return np.array([models[0].predict(np.c_[x, np.full(len(x), arm)]) for arm in (0, 1)])


def contrast(models: Sequence[Stack], x: Floats) -> Floats:
    return np.diff(by_arm(models, x), axis=0)[0]


@dataclass(frozen=True)
class Blend:
    """τ̂(x) = shift + s₀·τ̂₀(x) + Σₖ sₖ·contrastₖ(x), where τ̂₀ is the model of the modifiers.

    Attributes
    ----------
    shares : s₀, and that of each of the `LEARNERS`
    floor : a variance that every row has, for the variation that the study was too small to see
    predictors : the columns of the propensity, which the outcome models have as their last
    """

    shares: list[float]
    shift: float
    floor: float
    predictors: list[int] = field(default_factory=list)

    @property
    def learners(self) -> dict[str, float]:
        return {name: share for name, share in zip(LEARNERS, self.shares[1:], strict=True) if share}

    def contrasts(self, models: Mapping[str, Sequence[Sequence[Stack]]], x: Floats) -> tuple[Floats, Floats]:
        """All but the modifiers' part of τ̂, averaged over the folds' models; and its jackknife variance."""
        if self.predictors:
            x = np.c_[x, models[PROPENSITY][0][0].predict(x[:, self.predictors])]
        by_fold = [
            share * np.array([contrast(each, x) for each in models[name]])
            for name, share in self.learners.items()
        ]
        total = np.sum(by_fold or [np.zeros((1, len(x)))], axis=0)
        return self.shift + total.mean(axis=0), self.floor + (len(total) - 1) * total.var(axis=0)


def blend(
    held_out: Floats, folds: Ints, fitted: Floats, scores: Floats, weights: Floats, sampling: Sampling
) -> Blend:
    """The shares with the least weighted error in the `scores`, which is Nie and Wager's R-loss.

    `held_out` has each row's τ̂₀, and then any contrasts; `fitted` is τ̂₀ from all rows. Each is shifted to the
    weighted mean of the scores. That takes out most of the confounding that shrinkage lets into a contrast,
    and the noise that thin overlap puts in an average effect. Contrasts get a share only if they gain.
    """
    w = weights / weights.sum()
    errors = np.where(weights > 0, held_out - scores, 0.0)
    shifts = -errors @ w
    shifts[0] = np.where(weights > 0, scores - fitted, 0.0) @ w
    spread = errors - (errors @ w)[:, None]
    # A mean that leaves a fold out errs against that fold, which would favour whatever was shifted.
    errors = within(errors, weights, [folds])
    # In the far tail the scores and the contrasts err together, since all outcome models flatten out there.
    # So rows on which the estimates differ most count no more than those at the usual distance.
    distances, alone = np.ptp(errors, axis=0) ** 2, np.eye(len(errors))[0]
    usual = np.quantile(distances[weights > 0], _USUAL)
    bounds = np.minimum(1, np.divide(usual, distances, np.ones(len(w)), where=distances > 0))
    shares = convex_shares(errors.T, w * bounds) if usual else alone
    gains = bounds * (errors[0] ** 2 - (shares @ errors) ** 2)
    if gains @ w <= _LEAST_Z * np.sqrt(sampling.variance(((gains - gains @ w) * w)[None], weights)[0]):
        shares = alone
    else:  # Those rows may still speak against the contrasts.
        shares = convex_shares(np.c_[errors[0], shares @ errors], w) @ [alone, shares]
    floor = _HIDDEN * sampling.variance((shares @ spread * w)[None], weights)[0]
    return Blend(
        [*shares.tolist(), *[0.0] * (1 + len(LEARNERS) - len(shares))], float(shares @ shifts), float(floor)
    )
