"""ρ̂ for a censored response: how far the rows that have an event are from those that were at risk of it.

In each period it is the Kolmogorov-Smirnov distance between a column's distribution among the events, and the
one that the hazard given W expects of them. That is sup_x |Σ wᵢ·Mᵢ·1[Xᵢ ≤ x]| over the number of events, for
the period's martingale residuals M. The periods are averaged by their events.
"""

import numpy as np

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.kernels.sorting import sort_orders
from distcde.selection.numerics.null_model import tile_height, with_hazards
from distcde.selection.numerics.response_side import Target


def event_excesses(target: Target) -> Floats:
    """(periods, n) each row's weighted residual, as a share of all events."""
    n = len(target.y)
    hazards = with_hazards(target, tile_height(target)).hazards
    if hazards is None:
        return np.zeros((1, n))
    weights = target.design.case_weights(n)
    return weights * (hazards.events - hazards.exposures) / (hazards.events @ weights).sum()


@loop
def _add_distances(excesses: Floats, orders: Ints, unordered: Bools, out: Floats) -> None:
    """Levels have no order, and take the one that gives the largest distance."""
    for column in range(len(orders)):
        for own in excesses:
            total = before = largest = variation = 0.0
            for row in orders[column]:
                total += own[np.uintp(row if row >= 0 else ~row)]
                if row >= 0:  # The last of its ties.
                    largest = max(largest, abs(total))
                    variation += abs(total - before)
                    before = total
            out[column] += variation / 2 if unordered[column] else largest


def censored_rho(block: Floats, kinds: Ints, excesses: Floats) -> Floats:
    """For each of the columns of `block` (columns, n)."""
    distances = np.zeros(len(block))
    _add_distances(compilable(excesses), sort_orders(block), kinds == Kind.UNORDERED, distances)
    return distances
