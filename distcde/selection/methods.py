"""The two methods, as the choices in which they differ."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distcde.kernels.bandwidths import PAPER_CONSTANT
from distcde.kernels.kinds import Floats
from distcde.kernels.ranks import normal_scores

# Up to this many rows, exact work on all of them is quick. Past it, `auto` samples rows wherever the cost is
# quadratic, in the rows or in the columns.
EXACT_ROWS = 5000


@dataclass(frozen=True)
class Method:
    """What `method=` stands for.

    Attributes
    ----------
    rho_constant, rho_scale : the bandwidth constant of ρ̂, and the scale on which it smooths columns
    quantile_rho_constant : that constant when there are several reference values
    smoothed_out : the original CV drops a regressor once h passes so many sd, or λ such a share of its bound
    exact_rows : up to this many rows, all are anchors
    ordered_kernel : ordered columns get λ^distance, not the kernel of unordered ones
    robust_spread : bandwidths follow the quartiles where outliers swell the standard deviation
    has_test : candidates get p-values, which forward steps can then use
    tunes : a density is tuned and adjusted unless the user says otherwise
    """

    name: str
    rho_constant: float
    rho_scale: Callable[[Floats], Floats]
    quantile_rho_constant: float
    smoothed_out: tuple[float, float]
    exact_rows: float
    ordered_kernel: bool
    robust_spread: bool
    has_test: bool
    tunes: bool


AUTO = Method(
    "auto",
    rho_constant=2.0,
    rho_scale=normal_scores,
    quantile_rho_constant=2.0,
    smoothed_out=(5.0, 0.9),
    exact_rows=EXACT_ROWS,
    ordered_kernel=True,
    robust_spread=True,
    has_test=True,
    tunes=True,
)
PAPER = Method(
    "paper",
    rho_constant=PAPER_CONSTANT,
    rho_scale=np.asarray,
    # The paper states neither of these two. They were chosen to match its tables.
    quantile_rho_constant=1.5,
    smoothed_out=(1.5, 0.9),
    exact_rows=math.inf,
    ordered_kernel=False,
    robust_spread=False,
    has_test=False,
    tunes=False,
)
METHODS = {method.name: method for method in (AUTO, PAPER)}
