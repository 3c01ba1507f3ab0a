"""Vectors whose covariance is a function of a large matrix K, made uncorrelated by products with K alone.

The model is Cov(y) ∝ V = I + b·K + c·(K/λ)^q, where λ is K's largest eigenvalue. With c = 0 it is the mixed
model, or ridge regression, on the columns behind K. The last term lets the few leading directions, such as
ancestry, hold far more than those predict.
Every function of K comes from Lanczos's iteration, which spans the same space as conjugate gradients.
"""

from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.linear.numerics.held_out_ridge import Operator

# The first q reaches a long series of leading directions, and the second one that barely leads.
_EXPONENTS = np.array([0, 1, 2, 12])
# For a K whose eigenvalues average one: from no kinship at all to hardly any noise of a row's own.
_MODELS = np.array(
    [
        (1, b, c * gentle, c * (not gentle))
        for b in (0, *np.geomspace(1e-2, 1e2, 60))
        for c in (0, *np.geomspace(1e-1, 1e6, 40))
        for gentle in (True, False)
    ]
)
# A direction this much shorter than the product that it came from is single precision's rounding.
_EXHAUSTED = 1e-4


class Spectra(NamedTuple):
    """Each of some vectors, as a sum of approximate eigenvectors of K.

    Attributes
    ----------
    eigenvalues, loadings : (vectors, steps)
    turns, bases : (vectors, steps, steps) and (vectors, steps, n). The eigenvectors are turnsᵀ·bases
    """

    eigenvalues: Floats
    loadings: Floats
    turns: Floats
    bases: Floats

    def filtered(self, vector: int, gains: Floats) -> Floats:
        """That vector, with each of its parts multiplied by a gain."""
        mix = self.turns[vector] @ (gains * self.loadings[vector])
        return mix.astype(np.float32) @ self.bases[vector]


def lanczos(times: Operator, vectors: Floats, steps: int) -> Generator[Any, Any, Spectra]:
    """Each row of `vectors` has an iteration of its own, and one call of `times` a step serves them all."""
    count, n = vectors.shape
    bases = np.zeros((count, steps, n), np.float32)
    tridiagonal = np.zeros((count, steps, steps))
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    bases[:, 0] = vectors / np.maximum(lengths, 1e-300)
    for step in range(steps):
        image = yield from times(np.ascontiguousarray(bases[:, step]))
        size = np.linalg.norm(image, axis=1)
        earlier = bases[:, : step + 1]
        overlaps = earlier @ image[:, :, None]
        tridiagonal[:, step, step] = overlaps[:, -1, 0]
        if step + 1 < steps:
            image = image - (overlaps.swapaxes(1, 2) @ earlier)[:, 0]
            left = np.linalg.norm(image, axis=1)
            alive = left > _EXHAUSTED * size
            tridiagonal[:, step + 1, step] = left * alive
            bases[alive, step + 1] = image[alive] / left[alive, None]
    eigenvalues, turns = np.linalg.eigh(tridiagonal)
    return Spectra(np.maximum(eigenvalues, 0), lengths * turns[:, 0], turns, bases)


def _powers(eigenvalues: Floats) -> Floats:
    return eigenvalues.ravel() ** _EXPONENTS[:, None]


def whitening_filters(eigenvalues: Floats, loadings: Floats, probes: int) -> list[Floats]:
    """The likeliest V for each vector, as the coefficients of K's powers. V^(−½) keeps the vector's length.

    The last `probes` of the vectors are random, and only serve to estimate log det V.
    """
    largest = eigenvalues.max() or 1.0
    models = _MODELS / np.where(_EXPONENTS > 1, largest, 1.0) ** _EXPONENTS
    masses = loadings[-probes:].ravel() ** 2
    determinants = np.log(models @ _powers(eigenvalues[-probes:])) @ masses / masses.sum()
    found = []
    for own, masses in zip(eigenvalues[:-probes], loadings[:-probes] ** 2, strict=True):
        scales = (1 / (models @ _powers(own))) @ masses / masses.sum()
        best = np.argmin(np.log(scales) + determinants)
        found.append(models[best] * scales[best])
    return found


def gains(model: Floats, eigenvalues: Floats) -> Floats:
    """The eigenvalues of V^(−½), at these of K."""
    return (model @ _powers(eigenvalues)).reshape(eigenvalues.shape) ** -0.5
