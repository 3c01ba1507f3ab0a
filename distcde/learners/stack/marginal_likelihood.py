"""Length scales and amplitudes of a Nyström Gaussian process, by marginal likelihood.

The prior covariance of the rows X, relative to the noise variance, is

    k(X, C) k(C, C)⁻¹ k(C, X) + Σ_b v_b Φ_b Φ_bᵀ,    k(x, c) = Σₗ aₗ exp(−½ Σⱼ precisionₗⱼ (xⱼ − cⱼ)²),

where C holds a few centres, and each Φ_b is a block of explicit features with the variance v_b.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize

from distcde.kernels.kinds import Floats, Ints

JITTER = 1e-7  # keeps the centres' kernel matrix positive definite
_INTERCEPT_SCALE = 10.0  # its prior standard deviation, so wide that the intercept is nearly free
_PRIOR_SD = 2.0  # of each log precision, around one that is smooth in all columns together
_AMPLITUDE_PRIOR_SD = 4.0  # of each log variance; wider, since the ratio of signal to noise varies more
_SEARCH_RADIUS = 9.0  # the search stays within this distance of the prior mean, in logs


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
class MarginalLikelihood:
    """The negative log marginal likelihood, as a function of the logs of a `Prior`'s numbers.

    Parameters are the block variances, then for each kernel its amplitude and its precisions.
    """

    points: Floats
    centres: Floats
    source_columns: Ints  # the column behind each coordinate of a point
    blocks: tuple[Floats, ...]
    y: Floats
    weights: Floats
    known_noise: bool  # the noise variance is 1 / weight; otherwise a common factor is profiled out

    @property
    def columns(self) -> int:
        return int(self.source_columns[-1]) + 1

    def prior(self, parameters: Floats) -> Prior:
        values = np.exp(parameters)
        kernels = values[len(self.blocks) :].reshape(-1, self.columns + 1)
        return Prior(values[: len(self.blocks)], kernels[:, 0], kernels[:, 1:])

    def hyperprior(self, kernels: int) -> tuple[Floats, Floats]:
        """Mean and sd of a weak normal prior on the parameters, which settles what the data leave open."""
        d = self.columns
        block_means = np.full(len(self.blocks), -np.log(4 * d))
        block_sds = np.full(len(self.blocks), _AMPLITUDE_PRIOR_SD)
        kernel_means = np.r_[0.0, np.full(d, -np.log(2 * d))]
        kernel_sds = np.r_[_AMPLITUDE_PRIOR_SD, np.full(d, _PRIOR_SD)]
        means = np.r_[block_means, np.tile(kernel_means, kernels)]
        sds = np.r_[block_sds, np.tile(kernel_sds, kernels)]
        return means, sds

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The value and its gradient, with the hyperprior's penalty.

        Write the prior covariance of the weighted rows as F·Fᵀ, and Q = yᵀ(I + F·Fᵀ)⁻¹y. The value is
        ½ log|I + FᵀF| + ½ Q, or with the noise profiled out ½ log|I + FᵀF| + ½ n log(Q/n).
        """
        prior = self.prior(parameters)
        m = len(self.centres)
        root = np.sqrt(self.weights)
        kernels = list(zip(prior.amplitudes, prior.precisions[:, self.source_columns], strict=True))
        cross = [a * gaussian_kernel(self.points, self.centres, t) for a, t in kernels]
        inner = [
            a * (gaussian_kernel(self.centres, self.centres, t) + JITTER * np.eye(m)) for a, t in kernels
        ]
        whiten = inverse_factor(np.sum(inner, axis=0))
        blocks = [np.sqrt(v) * block for v, block in zip(prior.block_variances, self.blocks, strict=True)]
        intercept = np.full((len(root), 1), _INTERCEPT_SCALE)
        features = np.hstack([sum(cross[1:], cross[0]) @ whiten.T, *blocks, intercept])
        features *= root[:, None]

        y = root * self.y
        identity = np.eye(features.shape[1])
        factor = inverse_factor(features.T @ features + identity)
        covariance = factor.T @ factor
        beta = covariance @ (y @ features)
        residuals = y - features @ beta
        misfit = residuals @ residuals + beta @ beta
        noise = 1.0 if self.known_noise else misfit / len(y)
        value = (misfit if self.known_noise else len(y) * np.log(noise)) / 2 - np.log(np.diag(factor)).sum()

        # With G the gradient in the features, `projected` is featuresᵀ·G.
        projected = identity - covariance - np.outer(beta, beta / noise)
        by_cross = features @ (covariance[:, :m] @ whiten) - np.outer(residuals, beta[:m] @ whiten / noise)
        by_cross *= root[:, None]
        by_inner = -whiten.T @ projected[:m, :m] @ whiten / 2
        edges = m + np.cumsum([0, *(block.shape[1] for block in blocks)])
        gradient = [np.diff(np.r_[0, np.cumsum(np.diag(projected))][edges]) / 2]
        for precisions, outer, within in zip(prior.precisions, cross, inner, strict=True):
            outer *= by_cross
            within *= by_inner
            spread = self._squared_distances(outer, self.points) + self._squared_distances(
                within, self.centres
            )
            gradient += [
                [outer.sum() + within.sum()],
                -precisions * np.bincount(self.source_columns, spread) / 2,
            ]

        mean, sd = self.hyperprior(len(kernels))
        z = (parameters - mean) / sd
        return value + z @ z / 2, np.concatenate(gradient) + z / sd

    def _squared_distances(self, mass: Floats, points: Floats) -> Floats:
        """Σᵢₖ massᵢₖ (pointᵢ − centreₖ)², for each coordinate."""
        mixed = np.sum(points * (mass @ self.centres), axis=0)
        return mass.sum(axis=1) @ np.square(points) + mass.sum(axis=0) @ np.square(self.centres) - 2 * mixed


def tune(likelihood: MarginalLikelihood, evaluations: int, fine_kernel: bool) -> Prior:
    """Maximise the likelihood with one kernel; then, if `fine_kernel`, with a second one for detail."""
    parameters = _minimise(likelihood, likelihood.hyperprior(1)[0], 1, evaluations)
    if fine_kernel:
        starts = [np.r_[parameters, kernel] for kernel in _fine_kernels(likelihood, parameters)]
        parameters = _minimise(
            likelihood, min(starts, key=lambda start: likelihood(start)[0]), 2, evaluations
        )
    return likelihood.prior(parameters)


def _fine_kernels(likelihood: MarginalLikelihood, parameters: Floats) -> list[Floats]:
    """Starts for a second kernel: short in all columns, or very short in one.

    From a smooth start, descent takes a quick oscillation along one column for noise and never finds it.
    """
    smooth = parameters[-likelihood.columns :]
    starts = [np.r_[-1.0, smooth + 2.5]]
    for column in np.argsort(-smooth)[:8]:
        starts.append(np.r_[0.0, np.full(likelihood.columns, -np.log(4 * likelihood.columns))])
        starts[-1][1 + column] = 2.3
    return starts


def _minimise(likelihood: MarginalLikelihood, start: Floats, kernels: int, evaluations: int) -> Floats:
    mean, _ = likelihood.hyperprior(kernels)
    # Bounded L-BFGS takes the raw gradient as its first step, so bring that to a sensible length.
    first = likelihood(start)
    scale = max(float(np.abs(first[1]).max()), 1.0)

    def scaled(parameters: Floats) -> tuple[float, Floats]:
        value, gradient = first if np.array_equal(parameters, start) else likelihood(parameters)
        return value / scale, gradient / scale

    bounds = np.column_stack([mean - _SEARCH_RADIUS, mean + _SEARCH_RADIUS])
    options = {"maxfun": evaluations, "gtol": 0.3 / scale, "maxls": 5}
    return minimize(scaled, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
