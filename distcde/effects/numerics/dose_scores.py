"""The partially linear model, in which the outcome is g(x) + θ·dose."""

import numpy as np

from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.inference import Estimate, ratio_of_means
from distcde.kernels.kinds import Floats


class DoseFit(ArmFit):
    """`treated` holds the dose and `propensity` its mean. `mu0` and `mu1` give the line at doses 0 and 1."""

    @classmethod
    def partialled_out(
        cls, dose: Floats, y: Floats, mean_dose: Floats, mean_y: Floats, weights: Floats
    ) -> "DoseFit":
        """From the means of the dose and of the outcomes, each given the covariates alone."""
        theta = slope(cls(dose, y, mean_dose, mean_y, mean_y, weights)).value[:, None]  # type: ignore[arg-type]
        start = mean_y - theta * mean_dose
        return cls(dose, y, mean_dose, start, start + theta, weights)  # type: ignore[arg-type]

    @property
    def own_means(self) -> Floats:
        return self.mu0 + (self.mu1 - self.mu0) * self.treated

    def unadjusted(self) -> "DoseFit":
        dose, y, weights = 1.0 * self.treated, self.y, self.weights
        mean_dose, mean_y = (
            np.average(each, axis=-1, weights=weights)[..., None] + 0 * each for each in (dose, y)
        )
        return self.partialled_out(dose, y, mean_dose, mean_y, weights)


def slope(fitted: ArmFit) -> Estimate:
    left = fitted.treated - fitted.propensity
    return ratio_of_means(
        left**2 * (fitted.mu1 - fitted.mu0) + left * fitted.residuals, left**2, fitted.weights
    )
