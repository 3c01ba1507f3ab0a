"""The tail of Σ gᵢ·εᵢ, where the g are fixed and each ε is drawn from the law of its row's stratum.

A few rows with a large g, or a few large ε, make that sum far from normal. This is Skovgaard's double
saddlepoint, given Σ εᵢ, as Fisher's exact test is given the number of cases. It needs only a histogram of g
in each stratum, which adds up over tiles of rows.

The compiled loops measure ε in steps of its grid. A *cell* is a bin of that histogram: its stratum, its count
of rows, and their root mean square g, with its sign.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from distcde.kernels.jit import compilable, helper, loop
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import MANY
from distcde.selection.numerics.tolerances import quotient

# The saddlepoint is solved on grids of so many points: values of ε, log odds of a class, and sizes of g.
# Its cost grows with their product.
GRID_POINTS = 32
# No row's law is tilted by more than this, in log odds between its ends. A sum that would need more, being
# at or past the most that is possible, gets a bound on the tail where the tilt stopped.
_MOST_TILT = 80.0


class Laws(NamedTuple):
    """Distributions on equally spaced points.

    Attributes
    ----------
    masses : (features, strata, points)
    spacings : (features,) between the points
    steps : (features,) by which a tied response moves when a row leaves its heap; 0 if it has none
    """

    masses: Floats
    spacings: Floats
    steps: Floats

    @property
    def strata(self) -> int:
        return self.masses.shape[1]

    @classmethod
    def bernoulli(cls, probabilities: Floats) -> Self:
        ones = np.ones(len(probabilities))
        return cls(np.stack([1 - probabilities, probabilities], axis=-1), spacings=ones, steps=ones)

    @classmethod
    def empirical(cls, values: Floats, strata: Ints, count: int, heap: Bools | None) -> Self:
        """Of `values` (features, n) in `count` strata, by linear binning, which keeps their means."""
        features, n = values.shape
        spacings = np.ptp(values, axis=1) / (GRID_POINTS - 1)
        masses: Floats = np.zeros((features, count * GRID_POINTS))
        for own, spacing, into in zip(values, spacings, masses, strict=True):
            places = (own - own.min()) / (spacing or 1.0)
            below = np.minimum(places.astype(np.intp), GRID_POINTS - 2)
            share_above = places - below
            points = below + GRID_POINTS * strata.astype(np.intp)
            into += np.bincount(points, 1 - share_above, len(into))
            into += np.bincount(points + 1, share_above, len(into))
        masses = masses.reshape(features, count, GRID_POINTS)
        # A stratum's own rows show little of its tails, so it borrows a small sample of all rows.
        masses += MANY * masses.sum(axis=1, keepdims=True) / n

        steps = np.zeros(features)
        if heap is not None:
            steps = np.abs(values[:, heap].mean(axis=1) - values[:, ~heap].mean(axis=1))
        return cls(masses / masses.sum(axis=2, keepdims=True), spacings, steps)


@helper
def _cumulants(cells: Floats, masses: Floats, means: Floats, a: float, t: float) -> tuple[float, ...]:
    """K(a, t) = log E exp Σ(a + t·g)ε, its two slopes and three second derivatives, and the tilted Σ(gε)²."""
    k = k_a = k_t = k_aa = k_at = k_tt = squares = 0.0
    last = masses.shape[1] - 1
    for cell in range(len(cells)):
        stratum, rows, g = int(cells[cell, 0]), cells[cell, 1], cells[cell, 2]
        tilt = a + t * g
        # Horner's rule runs from the end that the tilt weighs least, so nothing overflows.
        ratio = math.exp(-abs(tilt))
        total = first = second = 0.0
        for step in range(last, -1, -1):
            mass = masses[stratum, last - step if tilt > 0 else step]
            total = total * ratio + mass
            first = first * ratio + mass * step
            second = second * ratio + mass * step * step
        from_end = first / total
        variance = max(second / total - from_end * from_end, 0.0)
        mean = (last - from_end if tilt > 0 else from_end) - means[stratum]
        k += rows * (math.log(total) + max(tilt, 0.0) * last - tilt * means[stratum])
        k_a += rows * mean
        k_t += rows * g * mean
        k_aa += rows * variance
        k_at += rows * g * variance
        k_tt += rows * g * g * variance
        squares += rows * g * g * (variance + mean * mean)
    return k, k_a, k_t, k_aa, k_at, k_tt, squares


@helper
def _one_tail(
    cells: Floats, masses: Floats, means: Floats, total: float, step: float, largest_t: float, observed: bool
) -> tuple[float, float, float]:
    """Barndorff-Nielsen's r* = r + log(u/r)/r, the likelihood ratio's deviate r, and Σ(gε)² under the tilt.

    Newton's method, with halved steps, finds the saddlepoint (a, t) that minimises K(a, t) − t·total.
    r* is −∞ if there is none. `step` is the spacing of the lattice that the total lies on, or 0.
    """
    a = t = 0.0
    k, k_a, k_t, k_aa, k_at, k_tt, squares = _cumulants(cells, masses, means, a, t)
    untilted_k_aa = k_aa
    variance = k_tt
    for _ in range(60):
        variance = max(k_tt - k_at * k_at / k_aa, 1e-300)
        t_step = (total - k_t + k_a * k_at / k_aa) / variance
        t_step = min(max(t + t_step, -largest_t), largest_t) - t
        a_step = -(k_a + k_at * t_step) / k_aa
        if t_step * (total - k_t) - a_step * k_a < 1e-8:
            break
        before = k - t * total
        a += a_step
        t += t_step
        for _ in range(40):
            k, k_a, k_t, k_aa, k_at, k_tt, squares = _cumulants(cells, masses, means, a, t)
            if k - t * total <= before and k_aa > 0:
                break
            a_step /= 2
            t_step /= 2
            a -= a_step
            t -= t_step
    # A total that was observed is possible, whatever the rounding of the histogram makes of it.
    r = math.sqrt(max(2 * (t * (k_t if observed else total) - k), 1e-12))
    if abs(k_t - total) > 1e-3 * abs(total):
        return -np.inf, r, squares
    # The continuity correction puts 2·sinh(t·step/2)/step in the place of t.
    half_step = min(abs(t) * step / 2, 300.0)
    corrected_t = abs(t) * (math.sinh(half_step) / half_step if half_step > 0 else 1.0)
    u = corrected_t * math.sqrt(variance * k_aa / untilted_k_aa)
    return r + math.log(u / r) / r, r, squares


@helper
def _list_cells(histogram: Floats, masses: Floats, means: Floats, cells: Floats) -> tuple[int, float, float]:
    """Fill in each stratum's mean, and the cells. Gives their count, the variance and the largest |g|."""
    count = 0
    variance = largest = 0.0
    for stratum in range(len(masses)):
        mean = mean_square = 0.0
        for point in range(masses.shape[1]):
            mean += masses[stratum, point] * point
            mean_square += masses[stratum, point] * point**2
        means[stratum] = mean
        for place in range(histogram.shape[1]):
            rows, squares = histogram[stratum, place, 0], histogram[stratum, place, 1]
            if rows > 0:
                size = math.sqrt(squares / rows)
                cells[count, 0] = stratum
                cells[count, 1] = rows
                cells[count, 2] = -size if place % 2 else size
                count += 1
                variance += squares * (mean_square - mean**2)
                largest = max(largest, size)
    return count, variance, largest


@loop
def _both_tails(
    histograms: Floats,
    masses: Floats,
    features: Ints,
    z: Floats,
    steps: Floats,
    scratch: tuple[Floats, Floats],
    out: Floats,
) -> None:
    """`_one_tail` on the observed side and the other, as (3, sums, 2), with Σ(gε)² over its null mean."""
    means, cells = scratch
    r_stars, deviates, tilted_squares = out[0], out[1], out[2]
    for at in range(len(z)):
        laws = masses[features[at]]
        count, variance, largest = _list_cells(histograms[at], laws, means, cells)
        sd = math.sqrt(variance) if variance > 0 else 0.0
        total = abs(z[at]) * sd - steps[at] / 2
        # Within a standard deviation of the mean, r* is unstable and the normal will do.
        if total <= sd or sd == 0:
            r_stars[at, 0] = r_stars[at, 1] = total / sd if total > 0 else 0.0
            continue
        largest_t = _MOST_TILT / (largest * (laws.shape[1] - 1))
        for side in range(2):
            signed = math.copysign(total, z[at] if side == 0 else -z[at])
            r_star, r, squares = _one_tail(
                cells[:count], laws, means, signed, steps[at], largest_t, side == 0
            )
            r_stars[at, side] = r_star
            deviates[at, side] = r
            tilted_squares[at, side] = squares / variance


def _lattice_steps(
    histograms: Floats, laws: Laws, features: Ints, steps: Floats, off_lattice: Floats
) -> Floats:
    """The spacing d of each sum's lattice, times exp(−2π²σ²/d²): what noise σ² leaves of its ripple."""
    spacing = quotient(steps * laws.steps[features], laws.spacings[features])
    points = np.arange(laws.masses.shape[2])
    law_variances = laws.masses @ points**2 - (laws.masses @ points) ** 2
    variances = (histograms[..., 1].sum(axis=2) * law_variances[features]).sum(axis=1)
    return spacing * np.exp(-2 * np.pi**2 * off_lattice * variances / np.maximum(spacing**2, 1e-100))


def saddlepoint_deviates(
    histograms: Floats, laws: Laws, features: Ints, z: Floats, steps: Floats, off_lattice: Floats
) -> tuple[Floats, Floats]:
    """For sums that lie `z` standard deviations out: the normal deviates with the same two-sided tails.

    Also gives the mean of Σ(gε)² under the tilt that makes each sum typical, over its mean without.

    Parameters
    ----------
    histograms : (sums, strata, bins, 2) the rows and their Σg² in each bin. Odd bins hold negative g
    features : whose laws each sum draws from
    steps : the distance between the values of g, where both sides are tied; for a continuity correction
    off_lattice : the share of each sum's variance that lies off those steps, and smooths them away
    """
    _, strata, bins, _ = histograms.shape
    lattice = _lattice_steps(histograms, laws, features, steps, off_lattice)
    scratch = np.empty(strata), np.empty((strata * bins, 3))
    found = np.zeros((3, len(z), 2))
    _both_tails(
        compilable(histograms), compilable(laws.masses), features, compilable(z), lattice, scratch, found
    )
    r_stars, deviates, tilted_squares = found
    # Chernoff's bound exp(−r²/2) always holds, and is all there is at the edge of what is possible.
    log_tails = np.fmin(log_ndtr(-r_stars), np.fmin(-(deviates**2) / 2, 0))
    log_p = np.minimum(np.logaddexp(log_tails[:, 0], log_tails[:, 1]), 0)
    return -ndtri_exp(log_p - np.log(2)), np.nan_to_num(tilted_squares[:, 0])
