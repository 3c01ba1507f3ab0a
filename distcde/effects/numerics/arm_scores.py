"""Scores of weighted average treatment effects (equations 3.2 to 3.5).

An effect averages g₁ − g₀ with weights h(m): 1 for the ATE, m for the ATT, 1 − m for the ATC and
m(1 − m) for the overlap-weighted effect.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import logit

from distcde.effects.numerics.inference import Estimate, ratio_of_means
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.row_design import effective_size

EFFECTS = ("ate", "att", "atc", "ato")
FORMS = ("aipw", "hajek", "ipw", "regression")


@dataclass(frozen=True)
class ArmFit:
    """One pass of cross-fitting. A row counts in proportion to its weight; at 0 its values may be NaN.

    `y`, `mu0`, `mu1` and `reach` have the shape (outcomes, n), and the rest (n,). Where outcomes are lost,
    `reach` is 0 for those, and for the others one over the chance of being observed.
    """

    treated: Bools
    y: Floats
    propensity: Floats
    mu0: Floats
    mu1: Floats
    weights: Floats
    reach: Floats | None = None

    def take(self, rows: Bools) -> Self:
        return type(self)(*(None if each is None else each[..., rows] for each in vars(self).values()))  # type: ignore[arg-type]

    def of_outcomes(self, places: slice) -> Self:
        reach = None if self.reach is None else self.reach[places]
        return replace(self, y=self.y[places], mu0=self.mu0[places], mu1=self.mu1[places], reach=reach)

    def beside(self, y: Floats, mu0: Floats, mu1: Floats) -> Self:
        """With further outcomes after its own."""
        return replace(
            self, y=np.vstack([self.y, y]), mu0=np.vstack([self.mu0, mu0]), mu1=np.vstack([self.mu1, mu1])
        )

    def unadjusted(self) -> "ArmFit":
        return without_covariates(
            self.treated, self.y, self.weights, None if self.reach is None else self.reach > 0
        )

    def reached(self, values: Floats) -> Floats:
        """Weighted so that the observed outcomes stand for the lost ones too."""
        return values if self.reach is None else self.reach * values

    @property
    def own_means(self) -> Floats:
        return np.where(self.treated, self.mu1, self.mu0)

    @property
    def log_odds(self) -> Floats:
        """Of the propensity, kept finite."""
        return logit(np.clip(self.propensity, 1e-6, 1 - 1e-6))

    @property
    def residuals(self) -> Floats:
        return self.reached(self.y - self.own_means)


def population(effect: str, treated: Bools, propensity: Floats) -> Floats:
    """h(m) + h′(m)(D − m): how much each row belongs to the effect's population, robustly to errors in m."""
    if effect == "ato":
        return (treated - propensity) ** 2
    return {"ate": np.ones(len(treated)), "att": 1.0 * treated, "atc": 1.0 - treated}[effect]


def arm_weights(effect: str, treated: Bools, propensity: Floats) -> Floats:
    """h(m)/m for a treated row and h(m)/(1 − m) for a control: what makes each arm like that population."""
    own = np.where(treated, propensity, 1 - propensity)
    if effect == "ato":
        return 1 - own
    with np.errstate(divide="ignore"):
        return 1 / own if effect == "ate" else np.where(treated == (effect == "att"), 1.0, 1 / own - 1)


def signed_weights(fitted: ArmFit, effect: str) -> Floats:
    """`arm_weights`, negative for the controls."""
    return np.where(fitted.treated, 1.0, -1.0) * arm_weights(effect, fitted.treated, fitted.propensity)


def balancing_weights(fitted: ArmFit, effect: str) -> Floats:
    """The weights under which the two arms should look alike."""
    counted = fitted.weights > 0
    return np.where(counted, arm_weights(effect, fitted.treated, fitted.propensity), 0.0) * fitted.weights


def arm_sizes(fitted: ArmFit, effect: str) -> list[float]:
    """How many equally weighted rows the controls, and the treated, count as."""
    weights = balancing_weights(fitted, effect)
    return [effective_size(weights * arm) for arm in (~fitted.treated, fitted.treated)]


def estimate(fitted: ArmFit, effect: str, form: str, arm: int | None = None) -> Estimate:
    """The effect by one of `FORMS`: the weighted mean of its scores. With `arm`, that arm's mean outcome."""
    treated, weights = fitted.treated, fitted.weights

    def total(values: Floats) -> Floats:
        return np.where(weights > 0, values, 0.0) @ weights

    belongs = population(effect, treated, fitted.propensity)
    signed = signed_weights(fitted, effect)
    if form == "hajek":
        signed = (
            signed * total(belongs) / np.where(treated, total(np.fmax(signed, 0)), total(np.fmax(-signed, 0)))
        )
    with np.errstate(invalid="ignore"):  # a trimmed row may have an infinite weight
        if arm is None:
            modelled = belongs * (fitted.mu1 - fitted.mu0)
        else:
            modelled, signed = (
                belongs * (fitted.mu0, fitted.mu1)[arm],
                np.where(treated == arm, np.abs(signed), 0.0),
            )
        if form == "ipw":
            return ratio_of_means(signed * fitted.reached(fitted.y), belongs, weights)
        robust = modelled + signed * fitted.residuals
    if form != "regression":
        del modelled, signed
        return ratio_of_means(robust, belongs, weights)
    found = ratio_of_means(modelled, belongs, weights)
    # The spread of g₁ − g₀ says nothing of the error in fitting them, so that form takes the robust one's.
    return replace(found, influence=ratio_of_means(robust, belongs, weights).influence)


def without_covariates(treated: Bools, y: Floats, weights: Floats, present: Bools | None = None) -> ArmFit:
    """Constant nuisances, whose ATE is the raw gap between the arms."""
    share = np.full(len(treated), np.average(treated, weights=weights))
    seen = np.ones(y.shape, dtype=bool) if present is None else present
    means, reach = [], np.zeros(y.shape)
    for arm in (~treated, treated):
        means.append(np.average(y, axis=1, weights=weights * arm * seen)[:, None] + 0 * y)
        reach[:, arm] = seen[:, arm] / np.average(seen, axis=1, weights=weights * arm)[:, None]
    return ArmFit(treated, y, share, means[0], means[1], weights, None if present is None else reach)
