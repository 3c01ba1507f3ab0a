"""The second pass over the rows, for the scores that may matter.

A contrast is one sum Σ cᵢ·εᵢ. Here ε is a weighted feature of the response, and c is a modifier times the
residual on Z of a function of a candidate. Everything here is a sum over rows, and adds up over tiles.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from distcde.kernels import simd
from distcde.kernels.jit import aligned, compilable, helper, loop, summing
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import WORKING_VALUES
from distcde.kernels.simd import WIDE_LANES
from distcde.selection.numerics.bins import BINS, PARTS, BinLookup, Bins, fine_bin
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.saddlepoint import GRID_POINTS
from distcde.selection.numerics.tile import CACHED_ROWS, PANEL, ResponseTile, panel_count

# A histogram has a bin for each sign of g and each power of two in g².
HISTOGRAM_BINS = 2 * GRID_POINTS


class ScoreContrasts(NamedTuple):
    """Some contrasts, with c = (table[fine bin] + slope·x − fitted·basis) × (modifiers' weighted sum).

    Attributes
    ----------
    columns : the candidate of each
    features : the response's feature of each
    modifiers : (contrasts, modifiers) those weights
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


class ContrastMoments(NamedTuple):
    """Sums over rows for each contrast. v is the variance of ε given Z, and w the weight.

    q is proportional to a row's leverage: w·c², or ε²/w for a response that is constant within clusters.
    """

    total: Floats  # c·ε
    variance: Floats  # c²·v
    length: Floats  # w·c²
    squares: Floats  # (c·ε)²
    fourths: Floats  # (c·ε)⁴
    leverage: Floats  # q
    leverage_products: Floats  # c·ε·q
    leverage_squares: Floats  # q²
    modifier_variance: Floats  # modifier²·v


class UnitSums(NamedTuple):
    """Sums in each unit, (contrasts, units), in the notation of `ContrastMoments`."""

    totals: Floats  # c·ε
    leverages: Floats  # q
    variances: Floats  # c²·v
    variance_powers: Floats  # (c²·v)^¾
    candidate_totals: Floats  # w·c


@loop
def _evaluate(
    block: Floats, bins: BinLookup, columns: Ints, tables: Floats, slopes: Floats, out: Floats
) -> None:
    """table[fine bin] + slope·x in each row, which is NaN in a gap."""
    for at in range(len(columns)):
        column = columns[at]
        edges, count, rates = bins.edges[column], bins.counts[column], bins.rates[column]
        values, centre = block[column], bins.centres[column]
        table, slope = tables[at], slopes[at] * bins.scales[column]
        for row in range(len(values)):
            value = values[row]
            place = fine_bin(value if value == value else centre, edges, count, rates)
            out[at, row] = table[np.uintp(place)] + slope * (value - centre)


@loop
def _subtract_fits(panels: Floats, weights: Floats, fitted: Floats, height: int, values: Floats) -> None:
    """values −= fitted·basis, in `height` rows at a time. Gaps, which come as NaN, leave as zeros."""
    n = values.shape[1]
    for start in range(0, n, height):
        for at in range(len(values)):
            coefficients = fitted[at]
            for row in range(start, min(start + height, n)):
                total = simd.full_wide(0.0)
                for panel in range(len(coefficients) // PANEL):
                    place = (panel * n + row) * PANEL
                    lane = panel * PANEL
                    low = simd.load_wide(panels, place) * simd.load_wide(coefficients, lane)
                    high = simd.load_wide(panels, place + WIDE_LANES)
                    total += low + high * simd.load_wide(coefficients, lane + WIDE_LANES)
                value = values[at, np.uintp(row)] - simd.total(total) / weights[np.uintp(row)]
                values[at, np.uintp(row)] = value if value == value else 0


def candidate_residuals(
    tile: ResponseTile, block: Floats, bins: Bins, contrasts: ScoreContrasts
) -> Iterator[tuple[slice, Floats]]:
    """c without its modifier, (contrasts, n), for a few contrasts at a time and with their places."""
    n = block.shape[1]
    lookup = bins.lookup()
    panels = panel_count(tile.terms)
    step = max(1, WORKING_VALUES // n)
    for start in range(0, len(contrasts.columns), step):
        some = contrasts.take(slice(start, start + step))
        columns = compilable(some.columns, np.int64)
        values = np.empty((len(columns), n), np.float32)
        _evaluate(
            block, lookup, columns, compilable(some.tables, np.float32), compilable(some.slopes), values
        )
        fitted = aligned((len(columns), panels * PANEL), np.float32)
        fitted[:, : tile.terms] = some.fitted
        fitted[:, tile.terms :] = 0
        _subtract_fits(tile.panels, tile.weights, fitted, CACHED_ROWS // panels, values)
        yield slice(start, start + len(columns)), values


@summing
def _modify(
    values: Floats,
    weights: Floats,
    modifiers: Floats,
    features: Ints,
    variances: Floats,
    mix: Floats,
    out: Floats,
) -> None:
    n = len(mix)
    for at in range(len(values)):
        for row in range(n):
            mix[row] = 0
        for modifier in range(len(modifiers)):
            weight = weights[at, modifier]
            if weight != 0:
                for row in range(n):
                    mix[row] += weight * modifiers[modifier, row]
        own_variances = variances[features[at]]
        total = 0.0
        for row in range(n):
            values[at, row] *= mix[row]
            total += np.float64(mix[row]) ** 2 * own_variances[row]
        out[at] = total


def apply_modifiers(tile: ResponseTile, values: Floats, contrasts: ScoreContrasts) -> Floats:
    """Multiply `candidate_residuals` by their modifiers, in place. Gives each Σ modifier²·v."""
    weights = compilable(contrasts.modifiers, np.float32)
    features = compilable(contrasts.features, np.int64)
    scratch = np.empty(values.shape[1], np.float32)
    modifier_variances = np.empty(len(values))
    _modify(values, weights, tile.modifiers, features, tile.variances, scratch, modifier_variances)
    return modifier_variances


@summing
def _add_moments(
    values: Floats, features: Ints, rows: tuple[Floats, Floats, Floats], cluster_level: bool, out: Floats
) -> None:
    """All `ContrastMoments` but the last."""
    all_errors, all_variances, weights = rows
    for at in range(len(values)):
        errors, variances = all_errors[features[at]], all_variances[features[at]]
        total = variance = length = squares = fourths = leverage = products = q_squares = 0.0
        for row in range(len(weights)):
            c = np.float64(values[at, row])
            error = np.float64(errors[row])
            term = c * error
            q = error * error / weights[row] if cluster_level else c * c * weights[row]
            total += term
            variance += c * c * variances[row]
            length += c * c * weights[row]
            squares += term * term
            fourths += (term * term) ** 2
            leverage += q
            products += term * q
            q_squares += q * q
        for place, found in enumerate(
            (total, variance, length, squares, fourths, leverage, products, q_squares)
        ):
            out[at, place] = found


@helper
def histogram_bin(g: float, law_variance: float) -> int:
    """By the power of two in g²'s share of a score's unit variance, and by sign. Odd bins hold g < 0."""
    exponent = int(np.float32(g * g * law_variance).view(np.int32) >> 23) - 127
    return 2 * (GRID_POINTS - 1 + min(max(exponent, 1 - GRID_POINTS), 0)) + int(g < 0)


@loop
def _add_histograms(
    values: Floats, features: Ints, noise: tuple[Floats, Ints, Floats], law_variances: Floats, out: Floats
) -> None:
    scales, strata, draws = noise
    for at in range(len(values)):
        feature, into = features[at], out[at]
        own_scales, own_strata, law_variance = scales[feature], strata[feature], law_variances[feature]
        for row in range(values.shape[1]):
            g = values[at, row] * own_scales[row]
            place = np.uintp(histogram_bin(g, law_variance))
            count = draws[feature, row] if draws.shape[1] else np.float32(1)
            into[own_strata[row], place, 0] += count
            into[own_strata[row], place, 1] += count * g * g


@loop
def _add_unit_sums(
    values: Floats,
    features: Ints,
    rows: tuple[Floats, Floats, Floats],
    cluster_level: bool,
    windows: Ints,
    tapers: Floats,
    out: Floats,
) -> None:
    all_errors, all_variances, weights = rows
    for at in range(len(values)):
        errors, variances = all_errors[features[at]], all_variances[features[at]]
        into = out[at]
        for row in range(len(windows)):
            c = np.float64(values[at, row])
            error = np.float64(errors[row])
            q = error * error / weights[row] if cluster_level else c * c * weights[row]
            for side in range(windows.shape[1]):
                unit, taper = np.uintp(windows[row, side]), tapers[row, side]
                variance = (taper * c) ** 2 * variances[row]
                sd = np.sqrt(variance)
                into[unit, 0] += taper * c * error
                into[unit, 1] += taper * q
                into[unit, 2] += variance
                into[unit, 3] += sd * np.sqrt(sd)
                into[unit, 4] += taper * c * weights[row]


def contrasts_at_once(null: NullModel) -> int:
    """As many as keep their tables and `contrast_sums` within a working array."""
    values_each = BINS * PARTS + null.laws.strata * HISTOGRAM_BINS * 2 + null.units * len(UnitSums._fields)
    return WORKING_VALUES // values_each


def contrast_sums(
    tile: ResponseTile, block: Floats, bins: Bins, contrasts: ScoreContrasts, null: NullModel
) -> tuple[Floats, Floats, Floats]:
    """The sums over the tile's rows from which each contrast's variance and tail follow.

    Returns
    -------
    moments : (contrasts, `ContrastMoments`)
    histograms : of g, which is c times the scale of `Noise`, for `saddlepoint_deviates`
    by_unit : (contrasts, units, `UnitSums`)
    """
    count = len(contrasts.columns)
    moments = np.zeros((count, len(ContrastMoments._fields)))
    histograms = np.zeros((count, null.laws.strata, HISTOGRAM_BINS, 2))
    by_unit = np.zeros((count, null.units, len(UnitSums._fields)))
    rows = tile.errors, tile.variances, tile.weights
    noise = tile.scales, tile.strata, tile.draws
    for at, c in candidate_residuals(tile, block, bins, contrasts):
        features = compilable(contrasts.features[at], np.int64)
        moments[at, -1] = apply_modifiers(tile, c, contrasts.take(at))
        _add_moments(c, features, rows, null.cluster_level, moments[at])
        _add_histograms(c, features, noise, compilable(null.law_variances), histograms[at])
        if null.units:
            _add_unit_sums(c, features, rows, null.cluster_level, tile.windows, tile.tapers, by_unit[at])
    return moments, histograms, by_unit


def gap_grams(tile: ResponseTile, block: Floats, columns: Ints) -> tuple[Floats]:
    """For each of these columns, the Gram matrix of the orthonormal functions of Z over its gaps."""
    grams = np.empty((len(columns), tile.terms, tile.terms), np.float32)
    for column, into in zip(columns, grams, strict=True):
        basis = tile.basis_on(np.flatnonzero(np.isnan(block[column])))
        np.matmul(basis.T, basis, out=into)
    return (grams,)
