"""The confounding that fitted nuisances leave, measured by a smoother H of their residuals, and its removal.

With e the outcome's residual and a the signed arm weight, an effect's bias is the mean product of the parts
of a and e that the covariates predict. H never uses a row to predict itself, so Σ a·He estimates that.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from distcde.effects.numerics import arm_scores
from distcde.effects.numerics.arm_scores import ArmFit
from distcde.effects.numerics.dose_scores import slope as partial_slope
from distcde.effects.numerics.inference import Estimate
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Floats

# The correction adds noise, so it fades in as its z, and its size in standard errors, rise through these.
_EVIDENCE, _SIZE = (1.0, 2.0), (0.15, 0.3)
_PROPENSITY_EVIDENCE = 3.0
# The share of the treatment's residual that is taken to be left, however well the smoother predicts it.
_LEAST_LEFT = 0.2


def residual_rows(fitted: ArmFit) -> Floats:
    """What to smooth: the treatment's residual, and then each outcome's, all centred."""
    return _centred(np.vstack([fitted.treated - fitted.propensity, fitted.residuals]), fitted.weights)


def mean_rows(fitted: ArmFit) -> Floats:
    """Each outcome's fitted mean, midway between the arms and centred."""
    return _centred((fitted.mu0 + fitted.mu1) / 2, fitted.weights)


def _centred(rows: Floats, weights: Floats) -> Floats:
    rows = np.where(weights > 0, rows, 0.0)
    rows -= (rows @ weights / weights.sum())[:, None]
    rows *= weights > 0
    return rows


@dataclass(frozen=True, eq=False)
class Leftover:
    """
    Attributes
    ----------
    smoothed : H applied to `residual_rows`
    limits : bounds on the propensity in the weights
    smoothed_means : H applied to `means`, if H can stand in for the outcome's models
    """

    fitted: ArmFit
    smoothed: Floats
    limits: tuple[float, float]
    sampling: Sampling
    smoothed_means: Floats | None = None

    means = staticmethod(mean_rows)

    def z(self, effect: str) -> Floats:
        """Σ a·He over its standard error, for each outcome.

        That is the larger of the errors with He fixed and with Ha fixed, so that covariates which predict
        only one of the two raise no alarm.
        """
        weights, rows = self.fitted.weights, residual_rows(self.fitted)
        signed = self._signed(effect)
        terms = weights * signed * self.smoothed[1:]
        slope = (weights * signed) @ rows[0] / max(weights @ rows[0] ** 2, 1e-300)
        mirrored = weights * rows[1:] * slope * self.smoothed[0]
        variances = [np.sum(self.sampling.totals(each) ** 2, axis=1) for each in (terms, mirrored)]
        return terms.sum(axis=1) / np.sqrt(np.maximum(np.maximum(*variances), 1e-300))

    def predictable(self) -> Floats:
        """For the treatment and then each outcome, the z of Σ e·He: whether H predicts it at all."""
        terms = self.fitted.weights * residual_rows(self.fitted) * self.smoothed
        # Each pair of rows meets twice in this sum, which doubles its variance.
        return terms.sum(axis=1) / np.sqrt(
            np.maximum(2 * np.sum(self.sampling.totals(terms) ** 2, axis=1), 1e-300)
        )

    def bias(self, effect: str) -> Floats:
        """What the full correction takes off the effect, in its standard errors."""
        after = self._estimate(self.corrected(1.0), effect).value
        before = self._estimate(self.fitted, effect)
        error = np.sqrt(self.sampling.variance(before.influence, self.fitted.weights))
        return np.nan_to_num((before.value - after) / np.maximum(error, 1e-300))

    def share(self) -> Floats:
        """How much of the correction each outcome's evidence calls for."""
        evidence, size = (
            np.maximum(np.abs(measure("ate")), np.abs(measure("ato"))) for measure in (self.z, self.bias)
        )
        return np.interp(evidence, _EVIDENCE, (0, 1)) * np.interp(size, _SIZE, (0, 1))

    def corrected(self, share: Floats | float) -> ArmFit:
        fitted, (common, gap), share = self.fitted, self._correction, np.reshape(share, (-1, 1))
        if not share.any():
            return fitted
        return replace(fitted, mu0=fitted.mu0 + share * common, mu1=fitted.mu1 + share * (common + gap))

    @cached_property
    def _correction(self) -> tuple[Floats, Floats]:
        """What to add to both means: He. The arms' gap was fitted without it, and so is fitted again."""
        fitted, rows = self.fitted, residual_rows(self.fitted)
        d, d_left, left = rows[0], rows[0] - self._index, (rows - self.smoothed)[1:]
        pull = fitted.weights * d

        def gap_in(residuals: Floats) -> Floats:
            return (residuals @ pull / max(d_left @ pull, _LEAST_LEFT * (d @ pull), 1e-300))[:, None]

        noise = self._noise_in_means(left - gap_in(left) * d_left)
        gap = gap_in(left + noise)
        return self.smoothed[1:] - noise - gap * (self._index + fitted.treated - d), gap

    @cached_property
    def _index(self) -> Floats:
        """What H would add to the treatment's mean."""
        return self.smoothed[0]

    def _noise_in_means(self, left: Floats, places: slice = slice(None)) -> Floats:
        """What H cannot reproduce of the fitted means, as far as the residuals `left` speak against it.

        The outcome's and the treatment's models learn alike noise from the same rows, which is a bias too.
        """
        if self.smoothed_means is None:
            return np.zeros(left.shape)
        rough, weights = (
            (self.means(self.fitted) - self.smoothed_means)[places][: len(left)],
            self.fitted.weights,
        )
        slopes = -(left * rough) @ weights / np.maximum(rough**2 @ weights, 1e-300)
        return np.clip(slopes, 0, 1)[:, None] * rough

    def propensity(self) -> Floats:
        """With the smoother's index added to the log odds, if that clearly predicts the treatment."""
        fitted, counted = self.fitted, self.fitted.weights > 0
        if not self.predictable()[0] > _PROPENSITY_EVIDENCE:
            return fitted.propensity
        part, index = fitted.take(counted), self.smoothed[0, counted]
        start, slope = part.log_odds, 0.0
        for _ in range(12):
            m = expit(start + slope * index)
            step = (part.weights * index) @ (part.treated - m) / ((part.weights * index**2) @ (m * (1 - m)))
            slope += np.clip(step * index.std(), -1, 1) / index.std()
        updated = fitted.propensity.copy()
        updated[counted] = expit(start + slope * index)
        return updated

    def _estimate(self, fitted: ArmFit, effect: str) -> Estimate:
        return arm_scores.estimate(self._bounded(fitted), effect, "aipw")

    def _bounded(self, fitted: ArmFit) -> ArmFit:
        return replace(fitted, propensity=np.clip(fitted.propensity, *self.limits))

    def _signed(self, effect: str) -> Floats:
        fitted = self._bounded(self.fitted)
        return np.where(fitted.weights > 0, arm_scores.signed_weights(fitted, effect), 0.0)


class DoseLeftover(Leftover):
    """Of a `DoseFit`, whose only effect is its slope."""

    @staticmethod
    def means(fitted: ArmFit) -> Floats:
        """The dose's follows the outcomes'."""
        return np.vstack([mean_rows(fitted), _centred(fitted.propensity[None], fitted.weights)])

    def propensity(self) -> Floats:
        if not self.predictable()[0] > _PROPENSITY_EVIDENCE:
            return self.fitted.propensity
        pull = self.fitted.weights * self._index
        return (
            self.fitted.propensity
            + np.clip(pull @ self._signed("") / (pull @ self._index), 0, 1) * self._index
        )

    @cached_property
    def _index(self) -> Floats:
        """A dose's model learns noise too, and shares it with those of the outcomes."""
        left = residual_rows(self.fitted)[:1] - self.smoothed[:1]
        return self.smoothed[0] - self._noise_in_means(left, slice(-1, None))[0]

    def _estimate(self, fitted: ArmFit, effect: str) -> Estimate:
        return partial_slope(fitted)

    def _signed(self, effect: str) -> Floats:
        return residual_rows(self.fitted)[0]
