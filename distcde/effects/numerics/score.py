"""The linear score that every estimand solves, and its forms for arms and for a dose.

An estimate θ sets the weighted mean of ψ = b − θ·a to zero, where b = plug-in + α·(y − g). The weight α of
the residual is the Riesz representer, which makes ψ insensitive to small errors in either nuisance.
"""

from dataclasses import dataclass, replace

import numpy as np

from distcde.effects.numerics.inference import Estimate, ratio_of_means
from distcde.effects.numerics.nuisances import Nuisances
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import CLEAR_Z
from distcde.kernels.row_design import effective_size


@dataclass(frozen=True, eq=False)
class Score:
    """`plug_in` and `residual` are (targets, n); `representer` α, `population` a and `weights` are (n,).

    With `plug_in_only`, the residual's term enters the standard error but not the estimate. `allowance` is
    for the `model_errors` in the weighted sum of b.
    """

    plug_in: Floats
    representer: Floats
    residual: Floats
    population: Floats
    weights: Floats
    plug_in_only: bool = False
    allowance: Floats | float = 0.0

    @property
    def numerator(self) -> Floats:
        """b."""
        with np.errstate(invalid="ignore"):  # a trimmed row may have an infinite α
            return self.plug_in + self.representer * self.residual

    def solve(self) -> Estimate:
        robust = ratio_of_means(self.numerator, self.population, self.weights)
        size = np.where(self.weights > 0, self.population, 0.0) @ self.weights
        robust = replace(robust, allowance=robust.allowance + self.allowance / size**2)
        if not self.plug_in_only:
            return robust
        # The spread of the plug-in says nothing of the error in fitting it.
        plug_in = ratio_of_means(self.plug_in, self.population, self.weights)
        return replace(robust, value=plug_in.value, scores=plug_in.scores)


def arm_weights(nuisances: Nuisances, effect: str, arms: Ints | None = None) -> Floats:
    """h(m)/m_arm, which makes an arm like the effect's population. By default for each row's own arm.

    h is 1 for the ATE, m for the ATT, 1 − m for the ATC, and 1/Σ(1/m_arm) for the ATO.
    """
    arms = nuisances.arms if arms is None else arms
    chances = nuisances.propensity
    with np.errstate(divide="ignore", invalid="ignore"):
        if nuisances.arm_count > 2:
            own = np.take_along_axis(chances, arms[None], axis=0)[0]
            return 1 / np.sum(own / chances, axis=0) if effect == "ato" else 1 / own
        own = np.where(arms == 1, chances[0], 1 - chances[0])
        if effect == "ato":
            return 1 - own
        if effect == "ate":
            return 1 / own
        return np.where(arms == (effect == "att"), 1.0, 1 / own - 1)


def population(nuisances: Nuisances, effect: str) -> Floats:
    """h(m) + h′(m)(T − m): how much each row belongs to the effect's population, robustly to errors in m."""
    if effect == "ato":
        return arm_weights(nuisances, effect) ** 2
    if effect == "ate":
        return np.ones(len(nuisances.weights))
    return 1.0 * (nuisances.arms == (effect == "att"))


def balancing_weights(nuisances: Nuisances, effect: str) -> Floats:
    """The weights under which the arms should look alike."""
    return np.where(nuisances.weights > 0, arm_weights(nuisances, effect), 0.0) * nuisances.weights


def arm_sizes(nuisances: Nuisances, effect: str) -> list[float]:
    """How many equally weighted rows each arm counts as."""
    weights = balancing_weights(nuisances, effect)
    return [effective_size(weights * (nuisances.arms == arm)) for arm in range(nuisances.arm_count)]


def arm_score(
    nuisances: Nuisances, effect: str, form: str, signs: dict[int, int], along: Floats | float = 1.0
) -> Score:
    """Of Σ sign·E[h·g_arm]/E[h], over the arms in `signs` (Mei, Ouyang and Yang, equations 3.2 to 3.5).

    `form` is "aipw", "hajek" for weights that sum alike in every arm, or one half: "ipw" or "regression".
    The allowance is for the sum of the rows' scores times `along`.
    """
    weights, arms = nuisances.weights, nuisances.arms
    belongs, balancing = population(nuisances, effect), arm_weights(nuisances, effect)

    def total(values: Floats) -> float:
        return float(np.where(weights > 0, values, 0.0) @ weights)

    plug_in, representer = np.zeros(nuisances.y.shape), np.zeros(len(weights))
    bias, variance = np.zeros((2, len(nuisances.y)))
    for arm, sign in signs.items():
        own = np.where(arms == arm, balancing, 0.0)
        own *= np.divide(total(belongs), total(own)) if form == "hajek" else 1.0
        representer += sign * own
        plug_in += sign * nuisances.means[:, arm]
        if nuisances.model_errors:
            imbalance = np.where(weights > 0, belongs - nuisances.observation_weighted(own[None]), 0.0)
            mean, spread = nuisances.model_errors[arm].moments(imbalance * weights * along)
            bias, variance = bias + sign * mean, variance + spread
    if form == "ipw":
        observed = nuisances.observation_weighted(nuisances.y)
        return Score(np.zeros(observed.shape), representer, observed, belongs, weights)
    plug_in *= belongs
    # Where many rows pin the error down, the second-order correction has had them too, and has dealt with it.
    allowance = np.minimum(bias**2, CLEAR_Z**2 * variance) + variance
    return Score(plug_in, representer, nuisances.residuals, belongs, weights, form == "regression", allowance)


def slope_score(nuisances: Nuisances) -> Score:
    """Of E[(T − m)²·(g₁ − g₀)]/E[(T − m)²]: the partially linear slope of a dose, and the ATO of two arms."""
    left = nuisances.treatment[0] - nuisances.propensity[0]
    plug_in = left**2 * (nuisances.means[:, 1] - nuisances.means[:, 0])
    return Score(plug_in, left, nuisances.residuals, left**2, nuisances.weights)


def effect_score(nuisances: Nuisances, effect: str = "ate", form: str = "aipw", arm: int = 1) -> Score:
    """Of an arm against the control. A dose has one effect, its slope."""
    if nuisances.continuous:
        return slope_score(nuisances)
    return arm_score(nuisances, effect, form, {arm: 1, 0: -1})
