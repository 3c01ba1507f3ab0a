"""Past the training range, a distribution follows the slopes at the edge, and widens with distance."""

from dataclasses import dataclass
from math import ceil

import numpy as np

from distcde.density.numerics.transforms import Transform
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.learners.stack.features import Coding
from distcde.learners.stack.ridge import Ridge, RidgeTarget, fit_ridge

# Enough to learn three slopes for each regressor.
_MOST_ROWS = 20_000
# The slope at an edge is that of this share of the rows.
_OUTER_SHARE = 0.2
# `Coding` needs some number of bins, though its linear terms use only the outermost knots.
_BINS = 16
_PENALTIES = 3.0 ** np.arange(-6, 14)
# Even where a line fits, the variance doubles this many standard deviations past the edge.
_DOUBLING_DISTANCE = 1.5
# In standard deviations. Farther rows are drawn in to here, so that nothing overflows.
_FARTHEST = 1e6


@dataclass(frozen=True)
class Extrapolation:
    """Linear trends by which a distribution moves outside the box that holds the training rows.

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
        at_low, at_high, overall = self.slopes
        edge_steps = np.minimum(beyond, 0) @ at_low + np.maximum(beyond, 0) @ at_high
        steps = np.column_stack([edge_steps, beyond @ overall])
        start = np.clip(transform.inverse(centre), *edges)
        bent = transform.bent_further()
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
    """`y` and `weights` are those of the `rows` of `x` that belong to the continuous component."""
    box = np.where(numeric, [x.min(axis=0), x.max(axis=0)], [[-np.inf], [np.inf]])
    spreads = np.where(x.std(axis=0) > 0, x.std(axis=0), 1.0)
    some = slice(None, None, ceil(len(rows) / _MOST_ROWS))
    x = x[rows[some]]
    y = y[some]
    weights = weights[some] / weights[some].mean()
    coding = Coding.learn(x, kinds, _BINS)
    terms = coding.linear_terms(x)
    places = np.searchsorted(coding.source_columns, np.flatnonzero(numeric))

    def ridge(values: Floats) -> Ridge:
        return fit_ridge(terms, RidgeTarget(values, weights, binary=False), _PENALTIES)

    def slopes_of(values: Floats) -> Floats:
        return ridge(values).coefficients[1:][places]

    # A trend may be linear in the response, as a price is in its lag, or in its transform, as growth is.
    t = transform(y)
    transformed_errors = ridge(t).held_out - t
    additive_errors = transform(np.clip(ridge(y).held_out, y.min(), y.max())) - t
    additive = bool(weights @ additive_errors**2 < weights @ transformed_errors**2)
    values = y if additive else t

    own = terms[:, places]
    low, high = np.quantile(own, [_OUTER_SHARE, 1 - _OUTER_SHARE], axis=0)
    hinges = np.hstack([np.minimum(own - low, 0), np.maximum(own - high, 0)])
    # The linear terms are partialled out, so that the penalty shrinks only the changes of slope.
    basis = np.column_stack([np.ones(len(x)), terms])
    both = np.column_stack([hinges, values])
    both = both - basis @ np.linalg.lstsq(basis, both, rcond=None)[0]
    bends = fit_ridge(both[:, :-1], RidgeTarget(both[:, -1], weights, False), _PENALTIES).coefficients[1:]
    slopes = np.zeros((3, len(numeric)))
    slopes[:2, numeric] = slopes_of(values - hinges @ bends) + bends.reshape(2, -1)
    slopes[2, numeric] = slopes_of(values)
    return Extrapolation(box, spreads, slopes / coding.moments[:, 1], additive)
