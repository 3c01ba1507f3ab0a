"""A dose between the points of a grid, its conditional density over cells, and what lacks overlap."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from distcde.effects.numerics.nuisances import centred
from distcde.effects.numerics.tilt import cell_chances
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import ROUNDING

# The dose's conditional density is a step function. More steps than this only add to the cost.
_MOST_CELLS = 24
# A step's chance is then known to a fifth of itself.
_ROWS_A_CELL = 25
# A heap with more of the rows than this would take up most of a grid of quantiles.
_LARGEST_HEAP = 0.3
# Across an empty stretch of this share of the doses' range, a curve is only an interpolation.
_WIDE_GAP = 0.25


@dataclass(frozen=True, eq=False)
class Grid:
    """The ascending `doses` at which outcomes are predicted, and each row's `own`."""

    doses: Floats
    own: Floats

    def at_own(self, by_dose: Floats) -> Floats:
        """From values (…, doses, n), each row's at its own dose."""
        place = np.interp(self.own, self.doses, np.arange(len(self.doses)))
        below = np.minimum(place.astype(np.int64), len(self.doses) - 2)
        rows = np.arange(len(place))
        return by_dose[..., below, rows] * (below + 1 - place) + by_dose[..., below + 1, rows] * (
            place - below
        )


@dataclass(frozen=True, eq=False)
class ResidualTrend:
    """What an outcome model still misses along the index that predicts the dose, by least squares.

    Where the weights balance that index, this changes nothing. Where rows have no counterparts at a dose, it
    carries the residuals' trend over to them, and brings the error of that trend into the band.

    Attributes
    ----------
    own_part : (n,), what it misses of the dose's own effect, which needs no weights
    terms : (3, n), the index, its square and its product with the dose, each at the row's own dose
    row_weights : (3, n), how much each residual counts in each of the `slopes`
    """

    index: Floats
    own_part: Floats
    terms: Floats
    row_weights: Floats
    slopes: Floats
    influence: Floats

    @classmethod
    def of(
        cls, index: Floats, scores: Floats, curve_terms: Floats, residuals: Floats, weights: Floats
    ) -> Self:
        """`scores` are the doses' normal scores, and `curve_terms` span what the dose alone may do."""
        shares = weights / weights.sum()
        index = centred(index[None], weights)[0]
        index = index / spread if (spread := np.sqrt(index**2 @ shares)) > ROUNDING else 0 * index
        terms = np.array([index, index**2 - index**2 @ shares, index * scores])
        every = np.vstack([terms, curve_terms])
        solver = np.linalg.pinv((every * shares) @ every.T, ROUNDING, hermitian=True) @ (every * shares)
        coefficients, leverages = solver @ residuals, np.sum(solver * every, axis=0)
        left = (residuals - coefficients @ every) / np.sqrt(np.maximum(1 - leverages, 0.1))
        own = slice(len(terms))
        return cls(
            index,
            coefficients[own.stop :] @ curve_terms,
            terms,
            solver[own],
            coefficients[own],
            solver[own] * left,
        )

    def at(self, scores: Floats) -> Floats:
        """(doses, n): the fit for each row at doses with these scores. It averages to zero over the rows."""
        return self.slopes[:2] @ self.terms[:2] + self.slopes[2] * np.outer(scores, self.index)


def slope_leverages(deviations: Floats, weights: Floats) -> Floats:
    """Each row's share in a slope on these. One over their sum of squares gives its degrees of freedom."""
    squares = weights * np.where(weights > 0, deviations, 0.0) ** 2
    return squares / squares.sum()


def spread_doses(doses: Floats, levels: Floats) -> Floats:
    """The distinct quantiles, with a heap counting for so little that it cannot crowd out the other doses."""
    values, sizes = np.unique(doses, return_counts=True)
    if (rest := len(doses) - sizes.max()) < (1 - _LARGEST_HEAP) * len(doses):
        sizes[sizes.argmax()] = -(-rest // 4)
    return np.unique(np.quantile(values.repeat(sizes), levels, method="nearest"))


def in_gaps(points: Floats, doses: Floats) -> Bools:
    """Whether each point lies in a stretch without rows that is wide beside the doses' range."""
    values = np.unique(doses)
    above = np.searchsorted(values, points)
    return (values[above] != points) & (values[above] - values[above - 1] > _WIDE_GAP * np.ptp(values))


def dose_cells(doses: Floats) -> Floats:
    """The tops of all cells but the last. A heap has a cell to itself."""
    count = int(np.clip(len(doses) // _ROWS_A_CELL, 4, _MOST_CELLS))
    values, sizes = np.unique(doses, return_counts=True)
    heaps = np.flatnonzero(sizes * count > len(doses))
    tops = np.r_[
        np.quantile(doses, np.arange(1, count) / count, method="inverted_cdf"), values[heaps[heaps > 0] - 1]
    ]
    return np.unique(tops[tops < values[-1]])


def cell_ratios(indices: Floats, cells: Ints, weights: Floats, count: int) -> Floats:
    """The conditional chance of each cell over its marginal one, as (count, n)."""
    chances = cell_chances(indices, cells, weights, count)
    return chances / np.maximum(np.average(chances, axis=1, weights=weights), 1e-300)[:, None]
