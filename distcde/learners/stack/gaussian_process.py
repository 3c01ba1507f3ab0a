"""A Nyström Gaussian process: kernel ridge regression on a few centres, beside linear and additive terms."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats
from distcde.learners.stack.features import Coding
from distcde.learners.stack.marginal_likelihood import (
    JITTER,
    MarginalLikelihood,
    gaussian_kernel,
    inverse_factor,
    tune,
)
from distcde.learners.stack.ridge import RidgeTarget, fit_ridge, linear_index, refit_logistic
from distcde.learners.stored_arrays import read

_PENALTIES = 2.0 ** np.arange(-5, 6)  # around 1, which the marginal likelihood has made about right
PILOT_CURVATURE = 0.04  # a surprising row at an extreme probability must not choose the model


@dataclass(frozen=True)
class ProcessEffort:
    """The marginal likelihood is evaluated about `evaluations` times, on only the tuning rows and centres."""

    tuning_rows: int
    tuning_centres: int
    evaluations: int
    fine_kernel: bool
    centres: int


@dataclass(frozen=True)
class GaussianProcess:
    """The posterior mean, index(x) = β₀ + Σₘ αₘ k(x, centreₘ) + βᵀφ(x).

    k is a sum of Gaussian kernels with a length scale for each column, and φ is `Coding.blocks`.
    """

    centres: Floats  # [centres, coordinates]
    amplitudes: Floats  # [kernels]
    precisions: Floats  # [kernels, coordinates]
    coefficients: Floats  # β₀, α, and β: linear terms, cosines, and any slopes that differ by arm

    def index(self, coding: Coding, x: Floats) -> Floats:
        similarity = _kernel(coding.points(x), self.centres, self.amplitudes, self.precisions)
        return linear_index(np.hstack([similarity, *coding.blocks(x)]), self.coefficients)

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return {f"surface_{key}": value for key, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], coding: Coding) -> "GaussianProcess":
        width = len(coding.source_columns)
        centres = read(arrays, "surface_centres", (None, width))
        amplitudes = read(arrays, "surface_amplitudes", (None,))
        return cls(
            centres,
            amplitudes,
            read(arrays, "surface_precisions", (len(amplitudes), width), within=(0, np.inf)),
            read(arrays, "surface_coefficients", (1 + len(centres) + coding.block_width,)),
        )


def fit_gaussian_process(
    coding: Coding, x: Floats, target: RidgeTarget, pilot: Floats, sizes: Floats, effort: ProcessEffort
) -> tuple[GaussianProcess, Floats]:
    """The process and its held-out index. Rows come shuffled; `pilot` is a rough index for each.

    `sizes` are the rough coefficients of the spline's terms, in standard deviations of the noise.
    The prior maximises the marginal likelihood. Held-out error then chooses one factor for all its variances.
    """
    points = coding.points(x)
    # A spline's term starts with a prior as wide as itself, and its difference by arm with a tenth of that.
    typical = sizes * np.sqrt(4 * x.shape[1])
    units = [1.0, typical, 1.0, 1.0, typical / 10]
    scaled = [
        (block * unit, np.full(block.shape[1], unit))
        for block, unit in zip(coding.blocks(x), units, strict=False)
    ]
    blocks = [block for block, _ in scaled]
    _, distinct = np.unique(points[: 4 * effort.centres], axis=0, return_index=True)
    centres = points[np.sort(distinct)[: effort.centres]]

    few = slice(effort.tuning_rows)
    y, weights = target.take(few).linearised(pilot[few], PILOT_CURVATURE)
    if np.ptp(y) == 0:  # a rare value that these rows missed: there is nothing to tune on
        y = np.r_[y[0] + 1, y[1:]]
    likelihood = MarginalLikelihood(
        points[few],
        centres[: effort.tuning_centres],
        coding.source_columns,
        tuple(block[few] for block in blocks),
        y - np.average(y, weights=weights),
        weights,
        known_noise=target.binary,
    )
    prior = tune(likelihood, effort.evaluations, effort.fine_kernel)

    kernels = prior.amplitudes, prior.precisions[:, coding.source_columns]
    inner = _kernel(centres, centres, *kernels) + JITTER * prior.amplitudes.sum() * np.eye(len(centres))
    whiten = inverse_factor(inner)
    scales = np.repeat(np.sqrt(prior.block_variances), [block.shape[1] for block in blocks])
    features = np.hstack([_kernel(points, centres, *kernels) @ whiten.T, np.hstack(blocks) * scales])
    if target.binary and target.folds is None:
        ridge = refit_logistic(features, target, _PENALTIES[3:-3], pilot)
    else:
        ridge = fit_ridge(features, target, _PENALTIES)
    intercept, whitened, slopes = np.split(ridge.coefficients, [1, 1 + len(centres)])
    coefficients = np.r_[
        intercept, whitened @ whiten, slopes * scales * np.concatenate([unit for _, unit in scaled])
    ]
    return GaussianProcess(centres, *kernels, coefficients), ridge.held_out


def _kernel(points: Floats, centres: Floats, amplitudes: Floats, precisions: Floats) -> Floats:
    total = np.zeros((len(points), len(centres)))
    for amplitude, precision in zip(amplitudes, precisions, strict=True):
        total += amplitude * gaussian_kernel(points, centres, precision)
    return total
