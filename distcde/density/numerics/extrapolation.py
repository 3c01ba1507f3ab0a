"""Past the training range, a distribution follows the slopes at the edge, and widens with distance."""

from dataclasses import dataclass

import numpy as np

from distcde.density.numerics.transforms import Transform
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.learners.stack.features import Coding
from distcde.learners.stack.ridge import RidgeTarget, fit_ridge

_MOST_ROWS, _OUTER_SHARE, _BINS = 20_000, 0.2, 16
_PENALTIES = 3.0 ** np.arange(-6, 14)
# Even where a line fits, the variance doubles this many standard deviations past the edge.
_DOUBLING_DISTANCE = 1.5
_FARTHEST = 1e6


@dataclass(frozen=True)
class Extrapolation:
    """
    Attributes
    ----------
    box : (2, d) the least and greatest value of each regressor; infinite where it has no range
    spreads : (d,)
    slopes : (3, d) of the mean: at the low edge, at the high edge, and over all rows
    additive : the slopes are those of the response itself, and not of its transform
    """

    box: Floats
    spreads: Floats
    slopes: Floats
    additive: bool

    def inside(self, x: Floats) -> Floats:
        return np.clip(x, *self.box)

    def moves(
        self, x: Floats, centre: Floats, spread: Floats, transform: Transform, edges: tuple[float, float]
    ) -> tuple[Floats, Floats]:
        """The shift and widening (m, 1) of distributions that were taken at the nearest points `inside`.

        Where the slope at the edge is not the slope overall, neither can be trusted to go on, and the gap
        between them joins the spread.
        """
        beyond = np.clip(x - self.inside(x), -_FARTHEST * self.spreads, _FARTHEST * self.spreads)
        steps = np.column_stack(
            [
                np.minimum(beyond, 0) @ self.slopes[0] + np.maximum(beyond, 0) @ self.slopes[1],
                beyond @ self.slopes[2],
            ]
        )
        start, bent = np.clip(transform.inverse(centre), *edges), transform.bent_further()
        wanted = start + steps if self.additive else bent.inverse(bent(start) + steps)
        reached = np.clip(wanted, *edges)
        shift, straight = np.hsplit(transform(reached) - transform(start), 2)
        stretch = 1 if self.additive else transform.slope(reached[:, :1]) / bent.slope(reached[:, :1])
        distance = np.abs(beyond / self.spreads).max(axis=1, keepdims=True, initial=0)
        growth = (distance / _DOUBLING_DISTANCE) ** 2 + ((shift - straight) / (stretch * spread)) ** 2
        # Held at a bound, a distribution that went on widening would move away from it again.
        asked = np.abs(transform(wanted[:, :1]) - transform(start))
        made = np.divide(np.abs(shift), asked, out=np.ones_like(asked), where=asked > 0)
        return shift, stretch * np.sqrt(1 + growth * made**4)


def fit_extrapolation(
    x: Floats, kinds: Ints, numeric: Bools, rows: Ints, y: Floats, weights: Floats, transform: Transform
) -> Extrapolation:
    """`y` and `weights` are those of the `rows` of `x` that belong to the smooth part."""
    box = np.where(numeric, [x.min(axis=0), x.max(axis=0)], [[-np.inf], [np.inf]])
    spreads = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    some = slice(None, None, -(-len(rows) // _MOST_ROWS))
    x, y, weights = x[rows[some]], y[some], weights[some] / weights[some].mean()
    coding = Coding.learn(x, kinds, _BINS)
    lines, places = coding.lines(x), np.searchsorted(coding.owners, np.flatnonzero(numeric))

    def line(values: Floats) -> tuple[Floats, Floats]:
        ridge = fit_ridge(lines, RidgeTarget(values, weights, False), _PENALTIES)
        return ridge.coefficients[1:][places], ridge.held_out

    # Prices follow their own lags in a line, but time in a line of their logs.
    t = transform(y)
    errors = [line(t)[1] - t, transform(np.clip(line(y)[1], y.min(), y.max())) - t]
    additive = bool(weights @ errors[1] ** 2 < weights @ errors[0] ** 2)
    values, own = y if additive else t, lines[:, places]
    low, high = np.quantile(own, [_OUTER_SHARE, 1 - _OUTER_SHARE], axis=0)
    hinges = np.hstack([np.minimum(own - low, 0), np.maximum(own - high, 0)])
    both, basis = np.column_stack([hinges, values]), np.column_stack([np.ones(len(x)), lines])
    both = both - basis @ np.linalg.lstsq(basis, both, rcond=None)[0]
    bends = fit_ridge(both[:, :-1], RidgeTarget(both[:, -1], weights, False), _PENALTIES).coefficients[1:]
    slopes = np.zeros((3, len(numeric)))
    slopes[:2, numeric] = line(values - hinges @ bends)[0] + bends.reshape(2, -1)
    slopes[2, numeric] = line(values)[0]
    return Extrapolation(box, spreads, slopes / coding.moments[:, 1], additive)
