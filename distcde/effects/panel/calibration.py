"""Weights that make the controls match a cohort exactly in some terms, and the errors that go with them.

Least squares among the controls, under normalised weights, is itself a weighting (regression calibration).
Nothing is shrunk, so no part of a linear confounder stays in, and the weights show what that costs.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import ROUNDING
from distcde.kernels.row_design import effective_size
from distcde.selection.numerics.tolerances import LEAST_RESIDUAL_SD

# Under this leverage, a cluster's rows hide under 1% of each other's variance.
_SLIGHT_LEVERAGE = 0.01


@dataclass(frozen=True, eq=False)
class Calibration:
    """
    Attributes
    ----------
    shares : each unit's part of its arm before calibration
    basis : (terms, units) a constant and the terms that could be fitted, orthonormal among the controls
    weights : each unit's part of its arm after it. A control's is negative where the fit extrapolates.
    """

    treated: Bools
    clusters: Ints
    shares: Floats
    basis: Floats
    weights: Floats

    @classmethod
    def of(cls, terms: Floats, treated: Bools, weights: Floats, clusters: Ints) -> Self:
        """Of `terms`, as (any, units), earlier ones have precedence."""
        shares = weights / np.where(treated, weights @ treated, weights @ ~treated)
        basis = _orthonormal(terms, shares * ~treated, clusters)
        return cls(
            treated,
            clusters,
            shares,
            basis,
            shares * np.where(treated, 1, basis @ (shares * treated) @ basis),
        )

    def solve(self, y: Floats) -> tuple[Floats, Floats]:
        """For each row of `y`, the effect; and the residuals, which in the cohort are measured from it."""
        left = y - (y * (self.shares * ~self.treated)) @ self.basis.T @ self.basis
        value = left @ (self.shares * self.treated)
        return value, left - value[:, None] * self.treated

    def restored(self, residuals: Floats) -> Floats:
        """The controls' residuals with the variance that the fit took from them (HC2; CR2 in clusters)."""
        root = np.sqrt(self.shares * ~self.treated)
        axes = self.basis * root
        leverages = np.sum(axes**2, axis=0)
        restored = residuals / np.sqrt(1 - leverages)
        heavy = np.bincount(self.clusters, leverages) > _SLIGHT_LEVERAGE
        for cluster in np.flatnonzero(heavy & (np.bincount(self.clusters, root > 0) > 1)):
            rows = np.flatnonzero((self.clusters == cluster) & (root > 0))
            _, sizes, turns = np.linalg.svd(axes[:, rows], full_matrices=False)
            along = (residuals[:, rows] * root[rows]) @ turns.T * (1 / np.sqrt(1 - sizes**2) - 1)
            restored[:, rows] = residuals[:, rows] + along @ turns / root[rows]
        return restored

    @property
    def signed(self) -> Floats:
        """The effect is the sum of these times the outcomes."""
        return np.where(self.treated, self.weights, -self.weights)

    @property
    def degrees(self) -> float:
        """Satterthwaite's, of the controls' part of the variance, if all were equally noisy."""
        controls = self.shares * ~self.treated
        parts = np.bincount(self.clusters, (self.weights * ~self.treated) ** 2)
        # Terms that vary within clusters take less than a cluster's degree of freedom each.
        totals = np.array([np.bincount(self.clusters, each * controls) for each in self.basis])
        sizes = np.bincount(self.clusters, controls)
        taken = np.sum(totals[:, sizes > 0] ** 2 / sizes[sizes > 0])
        return max(effective_size(parts) * (1 - taken / np.count_nonzero(sizes)), 1.0)

    @property
    def reach(self) -> float:
        """How far the cohort's mean lies from the controls', as a multiple of the farthest control."""
        controls = (self.shares > 0) & ~self.treated
        farthest = np.linalg.norm(self.basis[1:, controls], axis=0).max()
        return float(np.linalg.norm(self.basis[1:] @ (self.shares * self.treated)) / max(farthest, ROUNDING))


def _orthonormal(terms: Floats, weights: Floats, clusters: Ints) -> Floats:
    """Gram-Schmidt. It skips a term that adds nothing, or that one cluster would fit with no residual."""
    basis, count = np.ones((len(terms) + 1, len(weights))), 1
    leverages = np.bincount(clusters, weights)
    for term in terms - terms[:, :1]:  # This leaves a constant with no rounding error.
        left = term - term @ weights
        for _ in range(2):  # The second pass takes out the rounding error of the first.
            left = left - basis[:count] @ (left * weights) @ basis[:count]
        size = np.sqrt(left**2 @ weights)
        if size <= LEAST_RESIDUAL_SD * term.std():
            continue
        basis[count] = left / size
        grown = leverages + np.bincount(clusters, basis[count] ** 2 * weights)
        suspects = (clusters == each for each in np.flatnonzero(grown > 1 - LEAST_RESIDUAL_SD))
        if all(
            np.linalg.norm(basis[: count + 1, rows] * np.sqrt(weights[rows]), 2) < 1 - LEAST_RESIDUAL_SD
            for rows in suspects
        ):
            leverages, count = grown, count + 1
    return basis[:count]
