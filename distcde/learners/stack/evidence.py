"""Length scales and amplitudes of a Nyström Gaussian process, by marginal likelihood.

The prior is a sum of Gaussian kernels with a length scale for each column, seen through a few centres,
plus blocks of explicit features with one variance each. Everything is relative to the noise variance.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from distcde.kernels.kinds import Floats, Ints

JITTER = 1e-7  # keeps the centres' kernel matrix positive definite
_INTERCEPT_SCALE = 10.0
_PRIOR_SD = 2.0  # of each log precision, around one that is smooth in all columns together
_AMPLITUDE_PRIOR_SD = 4.0
_REACH = 9.0  # the search stays within this distance of the prior mean, in logs


def gaussian_kernel(points: Floats, centres: Floats, precisions: Floats) -> Floats:
    """exp(−½ Σⱼ precisionⱼ (pointⱼ − centreⱼ)²) for every pair."""
    weighted = centres * precisions
    exponent = points @ weighted.T
    exponent -= (np.square(points) @ precisions / 2)[:, None]
    exponent -= np.sum(centres * weighted, axis=1) / 2
    # The floor keeps denormal numbers, which are slow, out of the products that follow.
    return np.exp(np.clip(exponent, -60, 0, out=exponent), out=exponent)


def inverse_factor(matrix: Floats) -> Floats:
    """L⁻¹, where L·Lᵀ is the positive definite `matrix`."""
    return lapack.dtrtri(np.linalg.cholesky(matrix), lower=True)[0]


@dataclass(frozen=True)
class Prior:
    block_variances: Floats  # [blocks]
    amplitudes: Floats  # [kernels], as variances
    precisions: Floats  # [kernels, columns]: 1 / length scale²


@dataclass(frozen=True)
class Evidence:
    """The negative log marginal likelihood, as a function of the logs of a `Prior`'s numbers.

    Parameters are the block variances, then for each kernel its amplitude and its precisions.
    """

    points: Floats
    centres: Floats
    owners: Ints  # the column behind each coordinate of a point
    blocks: tuple[Floats, ...]
    y: Floats
    weights: Floats
    known_noise: bool  # the noise variance is 1 / weight; otherwise a common factor is profiled out

    @property
    def columns(self) -> int:
        return int(self.owners[-1]) + 1

    def prior(self, parameters: Floats) -> Prior:
        values = np.exp(parameters)
        kernels = values[len(self.blocks) :].reshape(-1, self.columns + 1)
        return Prior(values[: len(self.blocks)], kernels[:, 0], kernels[:, 1:])

    def expected(self, kernels: int) -> tuple[Floats, Floats]:
        """Mean and sd of a weak normal prior on the parameters, which settles what the data leave open."""
        d, blocks = self.columns, len(self.blocks)
        mean = np.r_[
            np.full(blocks, -np.log(4 * d)), np.tile(np.r_[0.0, np.full(d, -np.log(2 * d))], kernels)
        ]
        sd = np.r_[_AMPLITUDE_PRIOR_SD, np.full(d, _PRIOR_SD)]
        return mean, np.r_[np.full(blocks, _AMPLITUDE_PRIOR_SD), np.tile(sd, kernels)]

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The value and its gradient."""
        prior, m, root = self.prior(parameters), len(self.centres), np.sqrt(self.weights)
        kernels = list(zip(prior.amplitudes, prior.precisions[:, self.owners], strict=True))
        cross = [a * gaussian_kernel(self.points, self.centres, t) for a, t in kernels]
        inner = [
            a * (gaussian_kernel(self.centres, self.centres, t) + JITTER * np.eye(m)) for a, t in kernels
        ]
        whiten = inverse_factor(np.sum(inner, axis=0))
        blocks = [np.sqrt(v) * block for v, block in zip(prior.block_variances, self.blocks, strict=True)]
        intercept = np.full((len(root), 1), _INTERCEPT_SCALE)
        features = np.hstack([sum(cross[1:], cross[0]) @ whiten.T, *blocks, intercept])
        features *= root[:, None]

        y, identity = root * self.y, np.eye(features.shape[1])
        factor = inverse_factor(features.T @ features + identity)
        covariance = factor.T @ factor
        beta = covariance @ (y @ features)
        residuals = y - features @ beta
        misfit = residuals @ residuals + beta @ beta
        noise = 1.0 if self.known_noise else misfit / len(y)
        value = (misfit if self.known_noise else len(y) * np.log(noise)) / 2 - np.log(np.diag(factor)).sum()

        # With G the gradient in the features, `pulled` is featuresᵀ·G.
        pulled = identity - covariance - np.outer(beta, beta / noise)
        by_cross = features @ (covariance[:, :m] @ whiten) - np.outer(residuals, beta[:m] @ whiten / noise)
        by_cross *= root[:, None]
        by_inner = -whiten.T @ pulled[:m, :m] @ whiten / 2
        edges = m + np.cumsum([0, *(block.shape[1] for block in blocks)])
        gradient = [np.diff(np.r_[0, np.cumsum(np.diag(pulled))][edges]) / 2]
        for precisions, outer, within in zip(prior.precisions, cross, inner, strict=True):
            outer *= by_cross
            within *= by_inner
            spread = self._spread(outer, self.points) + self._spread(within, self.centres)
            gradient += [[outer.sum() + within.sum()], -precisions * np.bincount(self.owners, spread) / 2]

        mean, sd = self.expected(len(kernels))
        surprise = (parameters - mean) / sd
        return value + surprise @ surprise / 2, np.concatenate(gradient) + surprise / sd

    def _spread(self, mass: Floats, points: Floats) -> Floats:
        """Σᵢₖ massᵢₖ (pointᵢ − centreₖ)², for each coordinate."""
        mixed = np.sum(points * (mass @ self.centres), axis=0)
        return mass.sum(axis=1) @ np.square(points) + mass.sum(axis=0) @ np.square(self.centres) - 2 * mixed


def tune(evidence: Evidence, evaluations: int, fine_kernel: bool) -> Prior:
    """Maximise the evidence of one kernel; then, with `fine_kernel`, of that and a second for detail."""
    parameters = _descend(evidence, evidence.expected(1)[0], 1, evaluations)
    if fine_kernel:
        starts = [np.r_[parameters, kernel] for kernel in _fine_kernels(evidence, parameters)]
        parameters = _descend(evidence, min(starts, key=lambda start: evidence(start)[0]), 2, evaluations)
    return evidence.prior(parameters)


def _fine_kernels(evidence: Evidence, parameters: Floats) -> list[Floats]:
    """Starts for a second kernel: short in all columns, or very short in one.

    From a smooth start, descent takes a quick oscillation along one column for noise and never finds it.
    """
    smooth = parameters[-evidence.columns :]
    starts = [np.r_[-1.0, smooth + 2.5]]
    for column in np.argsort(-smooth)[:8]:
        starts.append(np.r_[0.0, np.full(evidence.columns, -np.log(4 * evidence.columns))])
        starts[-1][1 + column] = 2.3
    return starts


def _descend(evidence: Evidence, start: Floats, kernels: int, evaluations: int) -> Floats:
    mean, _ = evidence.expected(kernels)
    # Bounded L-BFGS takes the raw gradient as its first step, so bring that to a sensible length.
    first = evidence(start)
    scale = max(float(np.abs(first[1]).max()), 1.0)

    def scaled(parameters: Floats) -> tuple[float, Floats]:
        value, gradient = first if np.array_equal(parameters, start) else evidence(parameters)
        return value / scale, gradient / scale

    bounds = np.column_stack([mean - _REACH, mean + _REACH])
    options = {"maxfun": evaluations, "gtol": 0.3 / scale, "maxls": 5}
    return minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
