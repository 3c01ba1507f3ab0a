"""What the dependence test treats as zero."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats

# The test sums in single precision, so a remainder under this share of such a sum is rounding error.
SINGLE_ROUNDING = 1e-5
# Bins and a finite basis misplace about this share of a variance, so a smaller one cannot be told from none.
NEGLIGIBLE_SHARE = 0.03
# A residual with under this share of its variable's variance is mostly the misfit of Z, with heavy tails.
# Where a probe is corrected only in part, scaling such a residual up to variance one gives false discoveries.
MISFIT_SHARE = 0.05
# A standardised response with a smaller residual is a function of Z, as far as stored data can tell.
LEAST_RESIDUAL_SD = 1e-6


def quotient(numerator: NDArray[Any] | float, denominator: NDArray[Any] | float) -> Floats:
    """numerator / denominator, or zero where the denominator is not positive."""
    return numerator / np.where(denominator <= 0, np.inf, denominator)
