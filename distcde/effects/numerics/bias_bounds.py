"""Bounds on the bias from an unobserved confounder.

Chernozhukov, Cinelli, Newey, Sharma and Syrgkanis show that it is at most |ρ|·√(cf_y·cf_d/(1 − cf_d))·σ·ν,
where σ² is the outcome's residual variance and ν² the second moment of the Riesz representer α.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from distcde.effects.numerics import inference
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.nuisances import Nuisances
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.score import arm_weights, effect_score
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import ROUNDING


def confounding_strength(cf_y: float, cf_d: float, correlation: float) -> float:
    return abs(correlation) * np.sqrt(cf_y * cf_d / (1 - cf_d))


def bias_scale(nuisances: Nuisances, effect: str, arm: int = 1) -> tuple[Floats, Floats]:
    """σ·ν for each outcome, and each row's influence on it. ν² is estimated by the mean of 2·θ(α) − α²."""
    counted = nuisances.weights > 0
    used = nuisances.take(counted)
    shares = used.weights / used.weights.sum()
    score = effect_score(used, effect, arm=arm)
    belongs = score.population
    size = shares @ belongs
    representer = score.representer / size
    # θ(α) is the effect of the treatment on α itself.
    effect_on_alpha: Floats | float = 1.0
    if not used.continuous:
        effect_on_alpha = sum(arm_weights(used, effect, np.full(len(shares), each)) for each in (0, arm))
    with np.errstate(invalid="ignore"):
        nu_terms = 2 * belongs * effect_on_alpha / size**2 - representer**2
    # A poor propensity drags this debiased estimate down, even below zero, which would flatter the effect.
    if not shares @ representer**2 / 2 < shares @ np.nan_to_num(nu_terms, nan=np.nan, posinf=np.nan):
        nu_terms = representer**2
    sigma_terms = score.residual**2
    nu2, sigma2 = shares @ nu_terms, (sigma_terms @ shares)[:, None]
    scale = np.sqrt(sigma2 * nu2)
    influence = np.zeros(nuisances.y.shape)
    spread = sigma2 * (nu_terms - nu2 - 2 * nu2 * (belongs / size - 1)) + nu2 * (sigma_terms - sigma2)
    influence[:, counted] = shares * spread / (2 * np.where(scale > 0, scale, 1.0))
    return scale[:, 0], influence


def bound_moments(
    estimate: Estimate, scale: tuple[Floats, Floats], sampling: Sampling, weights: Floats
) -> Floats:
    """The effect, its `bias_scale`, their two variances and their covariance, as (5, outcomes)."""
    of_effect, of_scale = (sampling.variance(each, weights) for each in (estimate.influence, scale[1]))
    covariance = (sampling.variance(estimate.influence + scale[1], weights) - of_effect - of_scale) / 2
    return np.array([estimate.value, scale[0], of_effect + estimate.allowance, of_scale, covariance])


@dataclass(frozen=True)
class Bounds:
    """`moments` holds each repeat's `bound_moments`, and `degrees` are those of Student's t."""

    moments: Floats
    degrees: float

    def shifted(self, strength: float, level: float) -> tuple[Floats, Floats]:
        """The bound at a signed strength, and its one-sided confidence limit, for each outcome."""
        effect, scale, of_effect, of_scale, covariance = self.moments.swapaxes(0, 1)
        variances = of_effect + 2 * strength * covariance + strength**2 * of_scale
        value, error = inference.pool_repeats(effect + strength * scale, variances.clip(0))
        return value, value + np.copysign(inference.critical_value(level, self.degrees), strength) * error

    def robustness(self, outcome: int, null: float, correlation: float, level: float) -> list[float]:
        """The least cf_y = cf_d at which the bound reaches `null`, and at which its confidence limit does."""
        towards = 1.0 if self.shifted(0.0, level)[0][outcome] < null else -1.0

        def overshoot(share: float, which: int) -> float:
            strength = towards * confounding_strength(share, share, correlation)
            return towards * (self.shifted(strength, level)[which][outcome] - null)

        def root(which: int) -> float:
            if overshoot(0.0, which) >= 0:
                return 0.0
            strongest = 1 - ROUNDING
            return brentq(overshoot, 0.0, strongest, (which,)) if overshoot(strongest, which) > 0 else 1.0

        return [root(0), root(1)]


def e_value(ratios: Floats) -> Floats:
    """The least risk ratio, with both treatment and outcome, at which a confounder could explain each one."""
    with np.errstate(divide="ignore", invalid="ignore"):
        away = np.maximum(ratios, 1 / ratios)
        return away + np.sqrt(away * (away - 1))
