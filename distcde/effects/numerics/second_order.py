"""The second-order bias that fitted nuisances leave, as one smoother H measures it, and its correction.

With r = y − g, the bias of a score is the mean product of those parts of α and r that the covariates
predict. H never uses a row to predict itself, so Σ α·Hr estimates that product. With d = T − m, the
corrected regression is

    g + s·(Hr + γ·(d − Hd)),    where γ solves Σ d·(r − Hr − γ·(d − Hd)) = 0,

since the treatment's own coefficient was fitted without H. The gate s runs from 0 to 1. Where H can stand in
for the models, T − HT takes the place of d − Hd.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from distcde.effects.numerics.inference import NEWTON_STEPS
from distcde.effects.numerics.nuisances import Nuisances, centred
from distcde.effects.numerics.sampling import Sampling
from distcde.effects.numerics.score import effect_score
from distcde.kernels.kinds import Floats
from distcde.kernels.limits import CLEAR_Z, ROUNDING

# A bias of this many standard errors costs a 95% interval a quarter of a point of coverage.
_NEGLIGIBLE_BIAS = 0.15
# γ divides by the share of d that H leaves. It is taken to be at least this, which bounds γ's noise.
_LEAST_LEFT = 0.2


def fitted_means(nuisances: Nuisances) -> Floats:
    """Each target's g, midway between the arms, and then m. All are centred."""
    return centred(np.vstack([nuisances.means.mean(axis=1), nuisances.propensity]), nuisances.weights)


def _largest(by_arm: list[Floats]) -> Floats:
    """For each target, the value furthest from zero."""
    values = np.array(by_arm)
    return np.take_along_axis(values, np.abs(values).argmax(axis=0)[None], axis=0)[0]


@dataclass(frozen=True, eq=False)
class Correction:
    """
    Attributes
    ----------
    smoothed : H applied to `Nuisances.centred_residuals`
    limits : bounds on the propensity in α
    smoothed_means : H applied to `fitted_means`, if H can stand in for the models
    """

    nuisances: Nuisances
    smoothed: Floats
    limits: tuple[float, float]
    sampling: Sampling
    smoothed_means: Floats | None = None
    _measured: dict[str, Floats] = field(default_factory=dict)

    def evidence(self, effect: str) -> Floats:
        """The z of Σ α·Hr, and what the full correction takes off the effect in its standard errors.

        As (2, targets). Of several arms, the contrast that is worst counts.
        """
        if effect not in self._measured:
            by_arm = [self._evidence_for(effect, arm) for arm in range(1, self.nuisances.arm_count)]
            self._measured[effect] = np.array([_largest(list(each)) for each in zip(*by_arm, strict=True)])
        return self._measured[effect]

    def gate(self) -> Floats:
        """s for each target. It is 1 where H predicts r, so that the correction lowers the variance too.

        Otherwise the correction adds noise, and fades in as the bias grows from one of its own standard
        errors to two, and from a negligible size to twice that.
        """
        # One wild weight can hide what the overlap weights show.
        z, bias = np.maximum(np.abs(self.evidence("ate")), np.abs(self.evidence("ato")))
        biased = np.clip(z - 1, 0, 1) * np.clip(bias / _NEGLIGIBLE_BIAS - 1, 0, 1)
        _, r = self._split(self.nuisances.centred_residuals())
        _, hr = self._split(self.smoothed)
        predicts = (r - hr) ** 2 @ self.nuisances.weights < (1 - ROUNDING) * (r**2 @ self.nuisances.weights)
        return np.maximum(biased, predicts)

    @cached_property
    def predictable(self) -> Floats:
        """The z of Σ e·He for each residual e, the treatment's first: whether H predicts it at all."""
        terms = self.nuisances.weights * self.nuisances.centred_residuals() * self.smoothed
        # Each pair of rows meets twice in this sum, which doubles its variance.
        return terms.sum(axis=1) / np.sqrt(np.maximum(2 * self._variance(terms), 1e-300))

    def corrected(self, gate: Floats | float) -> Nuisances:
        gate = np.reshape(gate, (-1, 1))
        if not gate.any():
            return self.nuisances
        common, effects = self._shift
        return self.nuisances.shifted(gate * common, gate * effects)

    def propensity(self) -> Floats:
        """m, updated along Hd where that clearly predicts the treatment."""
        nuisances = self.nuisances
        updated = nuisances.propensity.copy()
        counted = nuisances.weights > 0
        for row in np.flatnonzero(self.predictable[: len(updated)] > CLEAR_Z):
            index = self._treatment_index[row]
            if nuisances.continuous:
                pull = nuisances.weights * index
                updated[row] += (
                    np.clip(pull @ nuisances.centred_residuals()[row] / (pull @ index), 0, 1) * index
                )
            else:
                rows = nuisances.treatment[row], nuisances.log_odds[row], index, nuisances.weights
                updated[row, counted] = _logistic_update(*(each[counted] for each in rows))
        return updated

    def _split(self, rows: Floats) -> list[Floats]:
        """The treatment's rows, and the targets'."""
        return np.split(rows, [len(self.nuisances.treatment)])

    def _variance(self, terms: Floats) -> Floats:
        return np.sum(self.sampling.totals(terms) ** 2, axis=1)

    def _bounded(self, nuisances: Nuisances) -> Nuisances:
        if nuisances.continuous:
            return nuisances
        return replace(nuisances, propensity=np.clip(nuisances.propensity, *self.limits))

    def _evidence_for(self, effect: str, arm: int) -> tuple[Floats, Floats]:
        nuisances, weights = self.nuisances, self.nuisances.weights
        score = effect_score(self._bounded(nuisances), effect, arm=arm)
        before = score.solve()
        error = np.sqrt(self.sampling.variance(before.influence, weights))
        after = effect_score(self._bounded(self.corrected(1.0)), effect, arm=arm).solve().value
        bias = np.nan_to_num((before.value - after) / np.maximum(error, 1e-300))

        d, r = self._split(nuisances.centred_residuals())
        hd, hr = self._split(self.smoothed)
        d, hd = d[nuisances.contrast_rows], hd[nuisances.contrast_rows]
        alpha = d[0] if nuisances.continuous else np.where(weights > 0, score.representer, 0.0)
        smoothed_alpha = np.linalg.lstsq((d * weights) @ d.T, d @ (weights * alpha))[0] @ hd
        terms = weights * alpha * hr
        # The larger of the variances with Hr fixed and with Hα fixed, so that covariates which predict only
        # one of the two raise no alarm.
        variance = np.maximum(self._variance(terms), self._variance(weights * r * smoothed_alpha))
        return terms.sum(axis=1) / np.sqrt(np.maximum(variance, 1e-300)), bias

    @cached_property
    def _shift(self) -> tuple[Floats, Floats]:
        """The full correction, as `Nuisances.shifted` takes it."""
        nuisances, rows = self.nuisances, self.nuisances.contrast_rows
        d, r = self._split(nuisances.centred_residuals())
        _, hr = self._split(self.smoothed)
        d, hd = d[rows], self._treatment_index[rows]
        if self.smoothed_means is not None and not nuisances.continuous:
            # What the models got wrong is a multiple of T. So d − Hd becomes T − HT, without m's noise.
            hd = hd - (fitted_means(nuisances) - self.smoothed_means)[len(r) :][rows]
        pull = nuisances.weights * d
        solver = _bounded_inverse(pull @ (d - hd).T, pull @ d.T)

        def gamma(left: Floats) -> Floats:
            return left @ pull.T @ solver

        left = r - hr
        noise = self._noise_in_means(left - gamma(left) @ (d - hd), slice(len(r)))
        effects = gamma(left + noise)
        return hr - noise - effects @ (hd + nuisances.treatment[rows] - d), effects

    @cached_property
    def _treatment_index(self) -> Floats:
        """Hd. A dose's model learns noise as the outcomes' do, which is taken out."""
        hd = self._split(self.smoothed)[0]
        if not self.nuisances.continuous:
            return hd
        return hd - self._noise_in_means(self.nuisances.centred_residuals()[:1] - hd, slice(-1, None))

    def _noise_in_means(self, left: Floats, rows: slice) -> Floats:
        """What H cannot reproduce of these `fitted_means`, as far as their residuals `left` speak against it.

        The outcome's and the treatment's models learn alike noise from the same rows, which is a bias too.
        """
        if self.smoothed_means is None:
            return np.zeros(left.shape)
        rough = (fitted_means(self.nuisances) - self.smoothed_means)[rows]
        weights = self.nuisances.weights
        slopes = -(left * rough) @ weights / np.maximum(rough**2 @ weights, 1e-300)
        return np.clip(slopes, 0, 1)[:, None] * rough


def _bounded_inverse(left: Floats, whole: Floats) -> Floats:
    """The inverse of `left`, once it is at least `_LEAST_LEFT` of `whole` in every direction."""
    sizes, axes = np.linalg.eigh(whole)
    whitening = axes / np.sqrt(np.maximum(sizes, 1e-300))
    shares, turn = np.linalg.eigh(whitening.T @ (left + left.T) / 2 @ whitening)
    directions = whitening @ turn
    return directions / np.maximum(shares, _LEAST_LEFT) @ directions.T


def _logistic_update(treated: Floats, offset: Floats, index: Floats, weights: Floats) -> Floats:
    """The chances from a logistic regression on `index`, with the fitted log odds as its offset."""
    index, slope = index / index.std(), 0.0
    for _ in range(NEWTON_STEPS):
        chances = expit(offset + slope * index)
        step = (weights * index) @ (treated - chances) / ((weights * index**2) @ (chances * (1 - chances)))
        slope += np.clip(step, -1, 1)
        if abs(step) < ROUNDING:
            break
    return expit(offset + slope * index)
