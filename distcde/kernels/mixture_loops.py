"""Compiled densities, CDFs and squared integrals of weighted kernel mixtures, with unit bandwidth.

Gaussian mixtures come as moments. Responses are grouped in cells of width `CELL`; a response at
offset t from its cell's centre adds φ(u − t) = Σₖ tᵏ/k! · Heₖ(u) φ(u) at distance u from that centre,
so a few weighted moments of t per cell stand in for all rows, to about 1e-8.
Epanechnikov mixtures come as the weights themselves, over sorted responses.
"""

import math
from functools import cache

import numpy as np
from scipy.special import eval_hermitenorm, factorial, ndtr

from distcde.kernels import simd
from distcde.kernels.jit import inline, jit, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.simd import LANES
from distcde.kernels.weight_loops import MOMENTS

CELL = 0.6
# Cells further away than this many add less than 1e-12 to a density.
REACH = 13
_ROOT5 = math.sqrt(5.0)


@jit
def _series(u: float, fourth: bool, density: Floats, cdf: Floats) -> None:
    """The coefficient of each moment in the kernel, and in its integral, at `u`."""
    before, hermite = -0.5 * math.erfc(-u / math.sqrt(2.0)), math.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)
    following, divisor = u * hermite, 1.0
    for k in range(MOMENTS):
        second = u * following - (k + 1) * hermite
        # The fourth-order kernel is φ − φ″/2.
        density[k] = (hermite - 0.5 * second if fourth else hermite) / divisor
        cdf[k] = -(before - 0.5 * following if fourth else before) / divisor
        before, hermite, following, divisor = hermite, following, second, divisor * (k + 1)


@cache
def taylor_table(fourth: bool) -> Floats:
    """(cells apart, MOMENTS, LANES): a moment's part in the CDF, as a series around the centre of a cell."""
    u, order = CELL * np.arange(-REACH, REACH + 1)[:, None], np.arange(MOMENTS + LANES + 1)
    normal = np.exp(-0.5 * u**2) / math.sqrt(2 * math.pi)
    derivatives = np.hstack([ndtr(u), (-1.0) ** order * eval_hermitenorm(order, u) * normal])
    derivatives = derivatives[:, :-2] - 0.5 * fourth * derivatives[:, 2:]
    k, j = np.ogrid[:MOMENTS, :LANES]
    return np.ascontiguousarray(derivatives[:, k + j] * (-1.0) ** k / factorial(k) / factorial(j))


@jit
def gaussian_values(
    moments: Floats, cells: Floats, table: Floats, rows: Ints, points: Floats, density: Floats, cdf: Floats
) -> None:
    """Density and CDF of mixture `rows[i]` at `points[i]`. `cells` holds the centres over `CELL`."""
    series = np.empty(LANES)
    for i in range(len(points)):
        nearest, own, below = np.rint(points[i] / CELL), moments[rows[i]], 0.0
        total = simd.full(0.0)
        for cell in range(len(cells)):
            apart = nearest - cells[cell]
            if apart > REACH:
                below += own[cell, 0]
            elif apart >= -REACH:
                first, part = (int(apart) + REACH) * MOMENTS, simd.full(0.0)
                for k in range(MOMENTS):
                    part += simd.load(table, (first + k) * LANES) * own[cell, k]
                total += part
            else:
                break
        simd.store(series, 0, total)
        offset, value, slope = (points[i] / CELL - nearest) * CELL, 0.0, 0.0
        for power in range(LANES - 1, -1, -1):
            value, slope = value * offset + series[power], slope * offset + value
        density[i], cdf[i] = slope, below + value


@loop
def mix_in(parts: Floats, other: Floats, shares: Floats) -> None:
    for row in range(len(parts)):
        for at in range(len(other)):
            parts[row, at] += shares[row] * (other[at] - parts[row, at])


@jit
def gaussian_stencils(cells: Floats, fourth: bool, points: Floats, out: Floats) -> None:
    """Each moment's coefficient in the density and in the CDF, as (2, points, cells, MOMENTS)."""
    out[:] = 0.0
    for i in range(len(points)):
        for cell in range(len(cells)):
            apart = points[i] / CELL - cells[cell]
            if apart > REACH:
                out[1, i, cell, 0] = 1.0
            elif apart >= -REACH:
                _series(apart * CELL, fourth, out[0, i, cell], out[1, i, cell])


@jit
def gaussian_losses(
    moments: Floats, nodes: Ints, fourth: bool, own_cells: Ints, own_offsets: Floats, out: Floats
) -> None:
    """∫f² and f(y) for each mixture, where y lies at `own_offsets` in the cell `own_cells`.

    `nodes` places the cells on a grid that skips empty stretches. The integral is the trapezoid rule
    on that grid, which for so smooth a function is exact to about 1e-9.
    """
    width = 2 * REACH + 1
    stencil, unused = np.empty((width, MOMENTS)), np.empty(MOMENTS)
    for step in range(width):
        _series((step - REACH) * CELL, fourth, stencil[step], unused)
    by_moment = np.ascontiguousarray(stencil.T)
    grid = np.empty(nodes[-1] + width)
    for row in range(len(moments)):
        grid[:] = 0.0
        height = 0.0
        for cell in range(len(nodes)):
            if abs(moments[row, cell, 0]) < 1e-14 and not fourth:
                continue
            node = nodes[cell]
            for step in range(width):
                added = 0.0
                for k in range(MOMENTS):
                    added += moments[row, cell, k] * by_moment[k, step]
                grid[np.uintp(node + step)] += added
            apart = nodes[own_cells[row]] - node
            if abs(apart) <= REACH:
                height += _density_from(moments[row, cell], apart * CELL + own_offsets[row], fourth)
        square = 0.0
        for value in grid:
            square += value * value
        out[0, row], out[1, row] = square * CELL, height


@inline
def _density_from(moments: Floats, u: float, fourth: bool) -> float:
    """One cell's density at `u`: `_series` without the CDF, whose erfc would double the cost of CV."""
    current, following, total, divisor = 1.0, u, 0.0, 1.0
    for k in range(MOMENTS):
        second = u * following - (k + 1) * current
        total += moments[k] * (current - 0.5 * second if fourth else current) * (1.0 / divisor)
        current, following, divisor = following, second, divisor * (k + 1)
    return total * math.exp(-0.5 * u * u) * (1 / math.sqrt(2 * math.pi))


@jit
def compact_values(
    weights: Floats, y: Floats, rows: Ints, points: Floats, density: Floats, cdf: Floats
) -> None:
    """Density and CDF of the Epanechnikov mixture `rows[i]` at `points[i]`."""
    for i in range(len(points)):
        height = below = 0.0
        for j in range(len(y)):
            v = (points[i] - y[j]) / _ROOT5
            if v <= -1.0:
                break
            if v >= 1.0:
                below += weights[rows[i], j]
            else:
                height += weights[rows[i], j] * (1.0 - v * v)
                below += weights[rows[i], j] * (0.5 + 0.75 * v - 0.25 * v**3)
        density[i], cdf[i] = height * 0.75 / _ROOT5, below


@jit
def compact_squares(weights: Floats, y: Floats, out: Floats) -> None:
    """∫f² exactly: f is a + b·s + c·s² between the points where a kernel starts or ends."""
    for row in range(len(weights)):
        entered = left = 0
        a = b = c = total = 0.0
        here = y[0] - _ROOT5
        while left < len(y):
            entering = entered < len(y) and (entered == left or y[entered] - _ROOT5 < y[left] + _ROOT5)
            there = y[entered] - _ROOT5 if entering else y[left] + _ROOT5
            s = there - here
            if entered == left:
                a = b = c = 0.0  # Between clusters, forget rounding errors, which a wide gap would blow up.
            else:
                total += s * (
                    a * a + s * (a * b + s * ((b * b + 2 * a * c) / 3 + s * (b * c / 2 + s * c * c / 5)))
                )
                a, b = a + s * (b + s * c), b + 2 * s * c
            if entering:
                weight = weights[row, entered]
                c, entered = c - weight / 5, entered + 1
            else:
                weight = weights[row, left]
                c, left = c + weight / 5, left + 1
            b, here = b + weight * 2 / _ROOT5, there
        out[row] = total * (0.75 / _ROOT5) ** 2
