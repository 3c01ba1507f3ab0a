"""The held-out predictions that go into a score, for any kind of treatment."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
from scipy.special import logit

from distcde.effects.numerics.model_errors import ModelError
from distcde.kernels.kinds import Bools, Floats, Ints

# Log odds are taken of a propensity at least this far from 0 and 1, so that they are finite.
LEAST_PROPENSITY = 1e-6


@dataclass(frozen=True, eq=False)
class Nuisances:
    """One repeat of cross-fitting. A row counts in proportion to its weight; at 0 its values may be NaN.

    Attributes
    ----------
    treatment : (k, n)
        T: the indicator of the treated, an indicator for each of several arms, or the dose.
    propensity : (k, n)
        m = E[T | X].
    y : (targets, n)
        The outcomes, and after them any other variable whose regression a score needs.
    means : (targets, arms, n)
        g = E[y | T, X] in each arm, the control first. For a dose, the line in it, at 0 and at 1.
    weights : (n,)
    observation_weights : (targets, n), optional
        Where outcomes are lost: 0 for those, and for the others one over the chance of being observed.
    continuous
        Whether the treatment is a dose.
    raw_propensity, clusters : (k, n) and (n,), optional
        m before clipping. With it, a score of arms allows for `model_errors`.
    """

    treatment: Floats
    propensity: Floats
    y: Floats
    means: Floats
    weights: Floats
    observation_weights: Floats | None = None
    continuous: bool = False
    raw_propensity: Floats | None = None
    clusters: Ints | None = None

    @property
    def arm_count(self) -> int:
        return self.means.shape[1]

    @property
    def contrast_rows(self) -> slice:
        """The rows of `treatment` that have an effect, which leaves out a control's indicator."""
        return slice(1 - self.arm_count, None)

    @cached_property
    def arms(self) -> Ints:
        codes = self.treatment[0] if self.arm_count == 2 else self.treatment.argmax(axis=0)
        return codes.astype(np.int8)

    @property
    def own_means(self) -> Floats:
        """g at the treatment that each row had."""
        if self.continuous:
            return self.means[:, 0] + (self.means[:, 1] - self.means[:, 0]) * self.treatment
        return np.take_along_axis(self.means, self.arms[None, None], axis=1)[:, 0]

    @property
    def residuals(self) -> Floats:
        return self.observation_weighted(self.y - self.own_means)

    @property
    def log_odds(self) -> Floats:
        return logit(np.clip(self.propensity, LEAST_PROPENSITY, 1 - LEAST_PROPENSITY))

    @cached_property
    def model_errors(self) -> list[ModelError]:
        """Of each arm's regression, if they are to be allowed for."""
        if self.raw_propensity is None:
            return []
        log_odds = replace(self, propensity=self.raw_propensity).log_odds
        seen = self.observation_weighted(np.ones(self.y.shape)) > 0
        left = self.y - self.own_means
        return [
            ModelError.of(own, self.means, left, seen & (self.arms == arm), self.weights, self.clusters)
            for arm, own in enumerate(np.broadcast_to(log_odds, (self.arm_count, len(self.weights))))
        ]

    def observation_weighted(self, values: Floats) -> Floats:
        """So that the observed outcomes stand for the lost ones too."""
        return values if self.observation_weights is None else self.observation_weights * values

    def centred_residuals(self) -> Floats:
        """T − m, and then y − g, as (k + targets, n)."""
        return centred(np.vstack([self.treatment - self.propensity, self.residuals]), self.weights)

    def take(self, rows: Bools) -> Self:
        arrays = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(self, **{name: each[..., rows] for name, each in arrays.items() if np.ndim(each)})

    def of_targets(self, places: slice | Ints) -> Self:
        observed = None if self.observation_weights is None else self.observation_weights[places]
        return replace(self, y=self.y[places], means=self.means[places], observation_weights=observed)

    def with_targets(self, y: Floats, means: Floats) -> Self:
        """With further targets after its own."""
        return replace(self, y=np.vstack([self.y, y]), means=np.vstack([self.means, means]))

    def shifted(self, common: Floats, effects: Floats) -> Self:
        """With g + common + effects·T. `common` is (targets, n), and `effects` (targets, arms − 1)."""
        means = self.means + common[:, None]
        means[:, 1:] += effects[..., None]
        return replace(self, means=means)

    def with_constant_arms(self, targets: slice = slice(None)) -> Self:
        """Where a target has one value throughout an arm, as with no event, that value is its regression."""
        if self.continuous:
            return self
        means, seen = self.means, self.observation_weighted(np.broadcast_to(self.weights, self.y.shape)) > 0
        for target, arm in product(range(len(self.y))[targets], range(self.arm_count)):
            values = self.y[target, seen[target] & (self.arms == arm)]
            if len(values) and np.ptp(values) == 0:
                means = means.copy() if means is self.means else means
                means[target, arm] = values[0]
        return replace(self, means=means)

    def with_risks_in_range(self) -> Self:
        """A linear correction can take the regression of a 0/1 target outside [0, 1]."""
        binary = np.all((self.y == 0) | (self.y == 1), axis=1)
        if self.continuous or not binary.any():
            return self
        return replace(self, means=np.where(binary[:, None, None], self.means.clip(0, 1), self.means))

    def unadjusted(self) -> "Nuisances":
        """The same rows, as fitted with no covariate."""
        if self.continuous:
            mean_dose, mean_y = (_mean_in_every_row(each, self.weights) for each in (self.treatment, self.y))
            return partially_linear(self.treatment, self.y, mean_dose, mean_y, self.weights)
        present = None if self.observation_weights is None else self.observation_weights > 0
        return without_covariates(self.treatment, self.y, self.weights, present)

    def r_squared(self) -> Floats:
        """The share of each target's variance, given the treatment, that the covariates explain."""
        fitted = self if self.weights.all() else self.take(self.weights > 0)
        total, left = (
            each.observation_weighted((each.y - each.own_means) ** 2) @ each.weights
            for each in (fitted.unadjusted(), fitted)
        )
        return 1 - np.divide(left, total, out=np.ones_like(total), where=total > 0)


def centred(rows: Floats, weights: Floats) -> Floats:
    """With a weighted mean of zero, and zero where the weight is."""
    rows = np.where(weights > 0, rows, 0.0)
    rows -= (rows @ weights / weights.sum())[:, None]
    rows *= weights > 0
    return rows


def _mean_in_every_row(rows: Floats, weights: Floats) -> Floats:
    return np.broadcast_to(np.average(rows, axis=1, weights=weights)[:, None], rows.shape)


def without_covariates(
    treatment: Floats, y: Floats, weights: Floats, present: Bools | None = None
) -> Nuisances:
    """Constant nuisances of arms, whose effects are the raw differences in means."""
    members = treatment == 1 if len(treatment) > 1 else treatment == [[0], [1]]
    seen = np.ones(y.shape, dtype=bool) if present is None else present
    means = np.column_stack([np.average(y, axis=1, weights=weights * arm * seen) for arm in members])
    observation_weights = None
    if present is not None:
        shares = np.column_stack([np.average(present, axis=1, weights=weights * arm) for arm in members])
        observation_weights = present / (shares @ members)
    by_row = np.broadcast_to(means[..., None], (*means.shape, len(weights)))
    return Nuisances(
        treatment, _mean_in_every_row(treatment, weights), y, by_row, weights, observation_weights
    )


def partially_linear(
    dose: Floats, y: Floats, mean_dose: Floats, mean_y: Floats, weights: Floats
) -> Nuisances:
    """g = E[y | X] + θ·(dose − E[dose | X]), with θ from the regression of residual on residual."""
    dose_left, y_left = (np.where(weights > 0, each, 0.0) for each in (dose - mean_dose, y - mean_y))
    slopes = (y_left * weights) @ dose_left.T / (dose_left**2 @ weights)
    at_zero = mean_y - slopes * mean_dose
    means = np.stack([at_zero, at_zero + slopes], axis=1)
    return Nuisances(dose, mean_dose, y, means, weights, continuous=True)
