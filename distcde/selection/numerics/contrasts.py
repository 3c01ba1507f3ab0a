"""A second look at the rows, for the scores that may matter.

A contrast is one sum Σ cᵢ·εᵢ, where ε is a feature of the response, and c is a function of a candidate, freed
of Z, times a modifier. Everything here is a sum over rows, and adds up over tiles.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from distcde.kernels import simd
from distcde.kernels.jit import aligned, compilable, helper, loop, summing
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.bins import PARTS, Bins, part_of
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.tile import PANEL, Tile

# A histogram has a bin for each sign of g and each power of two in g², from 2⁻²⁸ up.
SIZES, _LEAST_POWER = 32, -28
_VALUES_AT_ONCE, _ROWS_AT_ONCE = 2**20, 32


class Contrasts(NamedTuple):
    """
    Attributes
    ----------
    columns, features : of the candidates, and of the response
    tables, slopes : the function of the candidate: its value in each fine bin, and its slope
    fitted : its coefficients on the basis of Z
    modifiers : the weight of each
    """

    columns: Ints
    features: Ints
    tables: Floats
    slopes: Floats
    fitted: Floats
    modifiers: Floats

    @classmethod
    def of(cls, columns: Ints, features: Ints, functions: Floats, fitted: Floats, modifiers: Floats) -> Self:
        """From `functions` of the bins, as `CandidateSide` has them."""
        tables = np.repeat(functions[:, :-1].astype(np.float32), PARTS, axis=1)
        return cls(columns, features, tables, functions[:, -1], fitted, modifiers)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def take(self, places: Any) -> Self:
        return type(self)(*(each[places] for each in self))


class Moments(NamedTuple):
    """Sums over rows for each contrast. v is the variance of ε given Z, and w the weight.

    q is a row's leverage on the contrast: w·c², or ε²/w for a response that is constant within units.
    """

    total: Floats  # c·ε
    variance: Floats  # c²·v
    length: Floats  # w·c²
    modifier_variance: Floats  # modifier²·v
    squares: Floats  # (c·ε)²
    fourths: Floats  # (c·ε)⁴
    leverage: Floats  # q
    leverage_products: Floats  # c·ε·q
    leverage_squares: Floats  # q²


@loop
def _evaluate(
    block: Floats,
    bins: tuple[Floats, Ints, Floats, Floats, Floats],
    columns: Ints,
    tables: Floats,
    slopes: Floats,
    out: Floats,
) -> None:
    for at in range(len(columns)):
        column = columns[at]
        edges, count, rates, centre = bins[0][column], bins[1][column], bins[2][column], bins[3][column]
        values, table, slope = block[column], tables[at], slopes[at] * bins[4][column]
        for row in range(len(values)):
            value = values[row]
            known = value if value == value else centre
            part = part_of(known, edges, count, rates)
            out[at, row] = table[np.uintp(part)] + slope * (value - centre)


@loop
def _subtract_fits(panels: Floats, weights: Floats, fitted: Floats, values: Floats) -> None:
    """Gaps, which come as NaN, leave as zeros."""
    n = values.shape[1]
    for start in range(0, n, _ROWS_AT_ONCE):
        for at in range(len(values)):
            own = fitted[at]
            for row in range(start, min(start + _ROWS_AT_ONCE, n)):
                total = simd.full_wide(0.0)
                for panel in range(len(own) // PANEL):
                    place, lane = (panel * n + row) * PANEL, panel * PANEL
                    low = simd.load_wide(panels, place) * simd.load_wide(own, lane)
                    total += low + simd.load_wide(panels, place + WIDE_LANES) * simd.load_wide(
                        own, lane + WIDE_LANES
                    )
                value = values[at, np.uintp(row)] - simd.total(total) / weights[np.uintp(row)]
                values[at, np.uintp(row)] = value if value == value else 0


def freed(tile: Tile, block: Floats, bins: Bins, contrasts: Contrasts) -> Iterator[tuple[slice, Floats]]:
    """The candidates' functions less their fit on Z, (contrasts, n), for a few contrasts at a time."""
    n, prepared = block.shape[1], bins.for_kernels()
    step = max(4, _VALUES_AT_ONCE // n)
    for start in range(0, len(contrasts.columns), step):
        some = contrasts.take(slice(start, start + step))
        values = np.empty((len(some.columns), n), np.float32)
        fitted = aligned((len(values), -(-tile.terms // PANEL) * PANEL), np.float32)
        fitted[:, : tile.terms], fitted[:, tile.terms :] = some.fitted, 0
        tables = compilable(some.tables, np.float32)
        _evaluate(
            block, prepared, compilable(some.columns, np.int64), tables, compilable(some.slopes), values
        )
        _subtract_fits(tile.panels, tile.weights, fitted, values)
        yield slice(start, start + len(values)), values


@helper
def size_bin(g: float, gauge: float) -> int:
    power = int(np.float32(g * g * gauge).view(np.int32) >> 23) - 127
    return 2 * min(max(power - _LEAST_POWER, 0), SIZES - 1) + int(g < 0)


@summing
def _modify(
    values: Floats,
    weights: Floats,
    modifiers: Floats,
    features: Ints,
    variances: Floats,
    room: Floats,
    out: Floats,
) -> None:
    for at in range(len(values)):
        for row in range(len(room)):
            room[row] = 0
        for modifier in range(len(modifiers)):
            weight = weights[at, modifier]
            if weight != 0:
                for row in range(len(room)):
                    room[row] += weight * modifiers[modifier, row]
        own, total = variances[features[at]], 0.0
        for row in range(len(room)):
            values[at, row] *= room[row]
            total += np.float64(room[row]) ** 2 * own[row]
        out[at, 3] = total


@summing
def _add_up(
    values: Floats, features: Ints, rows: tuple[Floats, Floats, Floats], between: bool, out: Floats
) -> None:
    weights = rows[2]
    for at in range(len(values)):
        errors, variances = rows[0][features[at]], rows[1][features[at]]
        total = variance = length = squares = fourths = leverage = products = q_squares = 0.0
        for row in range(len(weights)):
            c, error = np.float64(values[at, row]), np.float64(errors[row])
            term, q = c * error, error * error / weights[row] if between else c * c * weights[row]
            total += term
            variance += c * c * variances[row]
            length += c * c * weights[row]
            squares, fourths = squares + term * term, fourths + (term * term) ** 2
            leverage, products, q_squares = leverage + q, products + term * q, q_squares + q * q
        into = out[at]
        into[0], into[1], into[2], into[4], into[5] = total, variance, length, squares, fourths
        into[6], into[7], into[8] = leverage, products, q_squares


@loop
def _count(values: Floats, features: Ints, scales: Floats, strata: Ints, gauges: Floats, out: Floats) -> None:
    for at in range(len(values)):
        feature, into = features[at], out[at]
        own_scales, own_strata, gauge = scales[feature], strata[feature], gauges[feature]
        for row in range(values.shape[1]):
            g = values[at, row] * own_scales[row]
            place = np.uintp(size_bin(g, gauge))
            into[own_strata[row], place, 0] += 1
            into[own_strata[row], place, 1] += g * g


@loop
def _add_by_unit(
    values: Floats,
    features: Ints,
    rows: tuple[Floats, Floats, Floats],
    between: bool,
    windows: Ints,
    tapers: Floats,
    out: Floats,
) -> None:
    weights = rows[2]
    for at in range(len(values)):
        errors, variances, into = rows[0][features[at]], rows[1][features[at]], out[at]
        for row in range(len(windows)):
            c, error = np.float64(values[at, row]), np.float64(errors[row])
            q = error * error / weights[row] if between else c * c * weights[row]
            for side in range(windows.shape[1]):
                unit, taper = np.uintp(windows[row, side]), tapers[row, side]
                variance = (taper * c) ** 2 * variances[row]
                root = np.sqrt(variance)
                into[unit, 0] += taper * c * error
                into[unit, 1] += taper * q
                into[unit, 2] += variance
                into[unit, 3] += root * np.sqrt(root)
                into[unit, 4] += taper * c * weights[row]


def modified(tile: Tile, values: Floats, contrasts: Contrasts, moments: Floats) -> None:
    """Multiply `freed` values by their modifiers, and fill in that one of the `Moments`."""
    weights, room = compilable(contrasts.modifiers, np.float32), np.empty(values.shape[1], np.float32)
    _modify(
        values,
        weights,
        tile.modifiers,
        compilable(contrasts.features, np.int64),
        tile.variances,
        room,
        moments,
    )


def contrast_sums(
    tile: Tile, block: Floats, bins: Bins, contrasts: Contrasts, null: NullModel
) -> tuple[Floats, ...]:
    """
    Returns
    -------
    moments : (contrasts, `Moments`)
    histograms : of g, which is c times the scale of `Noise`, for `saddlepoint_deviates`
    by_unit : (contrasts, units, 5) the sums of c·ε, q, c²·v, (c²·v)^¾ and w·c in each window
    """
    count, rows = len(contrasts.columns), (tile.errors, tile.variances, tile.weights)
    moments, by_unit = np.zeros((count, len(Moments._fields))), np.zeros((count, null.units, 5))
    histograms = np.zeros((count, null.laws.masses.shape[1], 2 * SIZES, 2))
    for at, values in freed(tile, block, bins, contrasts):
        features = compilable(contrasts.features[at], np.int64)
        modified(tile, values, contrasts.take(at), moments[at])
        _add_up(values, features, rows, null.between, moments[at])
        _count(values, features, tile.scales, tile.strata, compilable(null.gauges), histograms[at])
        if null.units:
            _add_by_unit(values, features, rows, null.between, tile.windows, tile.tapers, by_unit[at])
    return moments, histograms, by_unit


def gap_grams(tile: Tile, block: Floats, columns: Ints) -> tuple[Floats]:
    """For each of these columns, the inner products of the basis of Z over its gaps."""
    found = np.empty((len(columns), tile.terms, tile.terms), np.float32)
    for column, into in zip(columns, found, strict=True):
        basis = tile.basis_on(np.flatnonzero(np.isnan(block[column])))
        np.matmul(basis.T, basis, out=into)
    return (found,)
