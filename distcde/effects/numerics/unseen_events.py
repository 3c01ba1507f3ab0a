"""Limits for any weighted sum Σ aᵢyᵢ of events, such as a point on a curve, however few the events are.

Rows without an event show no error, yet z² events could be missing from them by chance. So the variance gets
z² more events' worth. With no event at all the limit is then about Wilson's, and with many it is Wald's.
"""

import numpy as np

from distcde.effects.numerics.inference import Span, critical_value, held_within, statistics
from distcde.kernels.kinds import Floats


def event_variance(variance: Floats, squares: Floats, weight: Floats) -> Floats:
    """What one more event adds. `squares` is Σaᵢ², and `weight` a typical |aᵢ|.

    It fades to nothing at a risk of one half, where the variance is Σaᵢ²/4 and can be no larger.
    """
    return weight**2 * np.clip(1 - 4 * variance / np.maximum(squares, 1e-300), 0, 1)


def risk_limits(
    value: Floats, variance: Floats, event: Floats | float, critical: float, span: Span
) -> Floats:
    """Lower and upper, along a new last axis, and within `span`."""
    margin = critical * np.sqrt(variance + critical**2 * event)
    return np.clip(np.clip(value, *span)[..., None] + margin[..., None] * [-1, 1], *span)


def risk_statistics(
    value: Floats, variance: Floats, event: Floats | float, degrees: float, level: float, span: Span
) -> Floats:
    """`STATISTICS`, within `span`. An estimate is moved there first, so that its interval never closes up."""
    critical = critical_value((1 + level) / 2, degrees)
    table = statistics(np.clip(value, *span), np.sqrt(variance + critical**2 * event), degrees, level)
    return held_within(table, span)
