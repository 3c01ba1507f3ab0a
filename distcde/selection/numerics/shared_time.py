"""What all rows share in time: shocks, a trend, seasons. Neither clusters nor blocks allow for those."""

import numpy as np
import scipy  # which loads `optimize` on first use
from scipy.fft import rfft
from scipy.ndimage import median_filter
from scipy.special import ndtr

from distcde.kernels.kinds import Floats
from distcde.kernels.limits import CLEAR_Z, FEW
from distcde.selection.numerics.basis import orthonormal, residuals

# With this many rows at the average time, their mean says what they share, and leaves most of each row.
_ROWS_PER_TIME = 4
# A trend or a season is at most this many sinusoids. More would begin to fit the rows' own variation.
MOST_WAVES = 8


def is_panel(times: Floats) -> bool:
    return len(np.unique(times)) * _ROWS_PER_TIME <= len(times)


def without_shared_time(values: Floats, times: Floats) -> Floats:
    """`values` less their mean at each time, in a panel; or less a trend and any sharp cycles."""
    steps = np.unique(times, return_inverse=True)[1]
    means = np.bincount(steps, values) / np.bincount(steps)
    if is_panel(times):
        return values - means[steps]
    clock = np.arange(len(means))
    terms = np.vander(clock / len(clock) - 0.5, 3).T
    for _ in range(MOST_WAVES):
        left = residuals(means, orthonormal(terms))
        power = np.abs(rfft(left)) ** 2
        background = median_filter(power, 2 * FEW + 1, mode="mirror")
        sharpness = power / np.maximum(background, 1e-300)
        # Without a cycle the periodogram is exponential, and exceeds c times its median with chance 2⁻ᶜ.
        if len(power) * 2 ** -sharpness.max() > ndtr(-CLEAR_Z):
            break
        turn = _frequency(left, int(sharpness.argmax()))
        terms = np.vstack([terms, np.cos(turn * clock), np.sin(turn * clock)])
    return values - (means - residuals(means, orthonormal(terms)))[steps]


def _frequency(series: Floats, near: int) -> float:
    """In radians a step. A season seldom fits the sample a whole number of times."""
    unit, clock = 2 * np.pi / len(series), np.arange(len(series))
    best = scipy.optimize.minimize_scalar(
        lambda cycles: -abs(series @ np.exp(1j * unit * cycles * clock)), bounds=(near - 0.6, near + 0.6)
    )
    return float(best.x * unit)
