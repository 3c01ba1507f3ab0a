"""The tail of Σ gᵢ·εᵢ, where the g are fixed and each ε is drawn from the law of its row's stratum.

A few rows with a large g, or a few large ε, make that sum far from normal. This is Skovgaard's double
saddlepoint, given Σ εᵢ, as Fisher's exact test is given the number of cases. It needs only a histogram of g
in each stratum, which adds up over tiles of rows.
"""

import math
from typing import NamedTuple, Self

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from distcde.kernels.jit import compilable, helper, loop
from distcde.kernels.kinds import Bools, Floats, Ints

_ATOMS = 32
# A stratum's own rows show little of its tails, so this much of its law is that of all rows.
_POOLED = 0.05
# No row's law is tilted by more than this, in log odds between its ends. A sum that would need more, being
# at or past the most that is possible, gets a bound on the tail where the tilt stopped.
_MOST_TILT = 80.0
# Nearer the mean than this many standard deviations, the formula is unstable and the normal will do.
_CENTRAL = 0.5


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

    @classmethod
    def bernoulli(cls, chances: Floats) -> Self:
        return cls(np.stack([1 - chances, chances], axis=-1), *np.ones((2, len(chances))))

    @classmethod
    def empirical(cls, values: Floats, strata: Ints, count: int, heap: Bools | None) -> Self:
        """Of `values` (features, n). Each is split between the two points beside it, which keeps the mean."""
        masses, spacings = np.zeros((len(values), count * _ATOMS)), np.ptp(values, axis=1) / (_ATOMS - 1)
        for own, spacing, into in zip(values, spacings, masses, strict=True):
            places = (own - own.min()) / (spacing or 1.0)
            below = np.minimum(places.astype(np.intp), _ATOMS - 2)
            above, cells = places - below, below + _ATOMS * strata.astype(np.intp)
            into += np.bincount(cells, 1 - above, len(into)) + np.bincount(cells + 1, above, len(into))
        by_stratum = masses.reshape(len(values), count, _ATOMS)
        by_stratum += _POOLED * by_stratum.mean(axis=1, keepdims=True)
        steps = np.zeros(len(values))
        if heap is not None:
            steps = np.abs(values[:, heap].mean(axis=1) - values[:, ~heap].mean(axis=1))
        return cls(by_stratum / by_stratum.sum(axis=2, keepdims=True), spacings, steps)


@helper
def _cumulants(
    cells: Floats, count: int, masses: Floats, means: Floats, a: float, t: float
) -> tuple[float, ...]:
    """K(a, t) = log E exp Σ(a + t·g)ε, its two slopes and three second derivatives, and the tilted Σ(gε)²."""
    k = k_a = k_t = k_aa = k_at = k_tt = squares = 0.0
    last = masses.shape[1] - 1
    for cell in range(count):
        stratum, rows, g = int(cells[cell, 0]), cells[cell, 1], cells[cell, 2]
        tilt = a + t * g
        # Horner's rule runs from the end that the tilt weighs least, so nothing overflows.
        ratio, total, first, second = math.exp(-abs(tilt)), 0.0, 0.0, 0.0
        for step in range(last, -1, -1):
            mass = masses[stratum, last - step if tilt > 0 else step]
            total, first = total * ratio + mass, first * ratio + mass * step
            second = second * ratio + mass * step * step
        mean = first / total
        variance = rows * max(second / total - mean * mean, 0.0)
        mean = rows * ((last - mean if tilt > 0 else mean) - means[stratum])
        k += rows * (math.log(total) + max(tilt, 0.0) * last - tilt * means[stratum])
        k_a, k_t = k_a + mean, k_t + g * mean
        k_aa, k_at, k_tt = k_aa + variance, k_at + g * variance, k_tt + g * g * variance
        squares += g * g * (variance + mean * mean / rows)
    return k, k_a, k_t, k_aa, k_at, k_tt, squares


@helper
def _one_tail(
    cells: Floats,
    count: int,
    masses: Floats,
    means: Floats,
    total: float,
    step: float,
    most: float,
    seen: bool,
) -> tuple[float, float, float]:
    """Barndorff-Nielsen's r*, the likelihood ratio's deviate, and Σ(gε)² under the tilt."""
    a = t = 0.0
    k, k_a, k_t, k_aa, k_at, k_tt, squares = _cumulants(cells, count, masses, means, a, t)
    untilted, variance = k_aa, k_tt
    for _ in range(60):
        variance = max(k_tt - k_at * k_at / k_aa, 1e-300)
        along = (total - k_t + k_a * k_at / k_aa) / variance
        along = min(max(t + along, -most), most) - t
        across = -(k_a + k_at * along) / k_aa
        if along * (total - k_t) - across * k_a < 1e-8:
            break
        before = k - t * total
        a, t = a + across, t + along
        for _ in range(40):
            k, k_a, k_t, k_aa, k_at, k_tt, squares = _cumulants(cells, count, masses, means, a, t)
            if k - t * total <= before and k_aa > 0:
                break
            across, along = across / 2, along / 2
            a, t = a - across, t - along
    # A total that was seen is possible, whatever the rounding of the histogram makes of it.
    deviate = math.sqrt(max(2 * (t * (k_t if seen else total) - k), 1e-12))
    if abs(k_t - total) > 1e-3 * abs(total):
        return -np.inf, deviate, squares
    half = min(abs(t) * step / 2, 300.0)
    slope = abs(t) * (math.sinh(half) / half if half > 0 else 1.0)
    shift = math.log(slope * math.sqrt(variance * k_aa / untilted) / deviate) / deviate
    return deviate + shift, deviate, squares


@loop
def _solve(
    histograms: Floats, masses: Floats, features: Ints, z: Floats, steps: Floats, room: Floats, out: Floats
) -> None:
    means, cells, bins = room[0, :, 0], room[1], histograms.shape[2]
    for at in range(len(z)):
        own, count, variance, largest = masses[features[at]], 0, 0.0, 0.0
        for stratum in range(len(own)):
            mean = square = 0.0
            for point in range(own.shape[1]):
                mean, square = mean + own[stratum, point] * point, square + own[stratum, point] * point**2
            means[stratum] = mean
            for place in range(bins):
                rows, squares = histograms[at, stratum, place, 0], histograms[at, stratum, place, 1]
                if rows > 0:
                    size = math.sqrt(squares / rows)
                    cells[count, 0], cells[count, 1] = stratum, rows
                    cells[count, 2] = -size if place % 2 else size
                    variance += squares * (square - mean**2)
                    count, largest = count + 1, max(largest, size)
        total = abs(z[at]) * math.sqrt(variance) - steps[at] / 2
        out[at, 0, 0] = out[at, 1, 0] = max(total, 0.0) / math.sqrt(max(variance, 1e-300))
        if total > _CENTRAL * math.sqrt(variance) and variance > 0:
            most = _MOST_TILT / (largest * (own.shape[1] - 1))
            for side in range(2):
                signed = math.copysign(total, z[at]) * (1 - 2 * side)
                found = _one_tail(cells, count, own, means, signed, steps[at], most, side == 0)
                out[at, side, 0], out[at, side, 1], out[at, side, 2] = found[0], found[1], found[2] / variance


def saddlepoint_deviates(
    histograms: Floats, laws: Laws, features: Ints, z: Floats, steps: Floats, blurs: Floats
) -> tuple[Floats, Floats]:
    """For sums that lie `z` standard deviations out: the normal deviates with the same two-sided tails.

    Also gives the mean of Σ(gε)² under the tilt that makes each sum typical, over its mean without.

    Parameters
    ----------
    histograms : (sums, strata, bins, 2) the rows and their Σg² in each bin. Odd bins hold negative g
    features : whose laws each sum draws from
    steps : the distance between the values of g, where both sides are tied; for a continuity correction
    blurs : the share of each sum's variance that lies off those steps, and smooths them away
    """
    lattice = steps * laws.steps[features] / np.maximum(laws.spacings[features], 1e-300)
    points = np.arange(laws.masses.shape[2])
    by_stratum = (laws.masses @ points**2 - (laws.masses @ points) ** 2)[features]
    blurred = blurs * (histograms[..., 1].sum(axis=2) * by_stratum).sum(axis=1)
    # What is left of a lattice under normal noise is its characteristic function at the lattice's frequency.
    lattice *= np.exp(-2 * np.pi**2 * blurred / np.maximum(lattice**2, 1e-100))
    found, room = np.zeros((len(z), 2, 3)), np.empty((2, histograms[0].size // 2, 3))
    _solve(compilable(histograms), compilable(laws.masses), features, compilable(z), lattice, room, found)
    # Chernoff's bound always holds, and is all there is at the edge of what is possible.
    tails = np.fmin(log_ndtr(-found[..., 0]), np.fmin(-(found[..., 1] ** 2) / 2, 0))
    both = np.minimum(np.logaddexp(tails[:, 0], tails[:, 1]), 0)
    return -ndtri_exp(both - np.log(2)), np.nan_to_num(found[:, 0, 2])
