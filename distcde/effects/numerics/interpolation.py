"""Linear interpolation as a matrix, so that it applies to many rows at once."""

import numpy as np

from distcde.kernels.kinds import Floats


def interpolating(points: Floats, knots: Floats) -> Floats:
    """(points, knots): turns values at the ascending `knots` into values at the points."""
    return np.column_stack([np.interp(points, knots, each) for each in np.eye(len(knots))])
