"""What a candidate does to the response: its log odds ratio given Z, and whether it moves the spread too."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import CLEAR_Z
from distcde.selection.numerics.bins import Bins
from distcde.selection.numerics.contrasts import (
    HISTOGRAM_BINS,
    ScoreContrasts,
    apply_modifiers,
    candidate_residuals,
    histogram_bin,
)
from distcde.selection.numerics.glm import damping
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.tile import ResponseTile
from distcde.selection.numerics.tolerances import quotient

# The log odds at a column's most extreme value have a normal prior with this standard deviation. It moves no
# ordinary estimate, and keeps one finite where all carriers, or none, have the event.
PRIOR_SD = 30.0


@loop
def _count_events(line: Floats, strata: Ints, weights: Floats, events: Ints, out: Floats) -> None:
    for row in range(len(weights)):
        cell = out[strata[row], np.uintp(histogram_bin(line[row], 1.0))]
        cell[0] += weights[row]
        cell[1] += weights[row] * events[row]
        cell[2] += weights[row] * line[row]
        cell[3 + events[row]] += weights[row] ** 2


def event_tables(
    tile: ResponseTile, block: Floats, bins: Bins, lines: ScoreContrasts, strata: int
) -> tuple[Floats, Floats]:
    """(lines, strata, bins, 5) the rows grouped by their log odds given Z, and by the line's residual c.

    A cell has Σw, Σw·y and Σw·c, and then Σw² without the event and with it. Also gives what whitening
    added to each line's score.
    """
    shifts = np.zeros(len(lines.columns))
    tables = np.zeros((len(lines.columns), strata, HISTOGRAM_BINS, 5))
    events = compilable(tile.events, np.uint8)
    for at, residuals in candidate_residuals(tile, block, bins, lines):
        for column, line, into in zip(lines.columns[at], residuals, tables[at], strict=True):
            weights = np.where(np.isnan(block[column]), np.float32(0), tile.weights)
            _count_events(line, tile.strata[0], weights, events, into)
        if tile.shifted is not None:
            shifts[at] = residuals @ tile.shifted
    return tables, shifts


def _probabilities(offset: Floats, coefficients: Floats, terms: Floats) -> Floats:
    return expit(offset + (coefficients[:, None] @ terms)[:, 0])


def _grouped_logistic(
    terms: Floats, offset: Floats, sizes: Floats, events: Floats, penalties: Floats
) -> tuple[Floats, Floats]:
    """Many ridge logistic regressions on `terms` (fits, k, cells): their coefficients and information."""
    fits, k = penalties.shape
    coefficients = np.zeros((fits, k))
    information = np.zeros((fits, k, k))
    active = np.arange(fits)
    for _ in range(100):
        x, n = terms[active], sizes[active]
        p = _probabilities(offset, coefficients[active], x)
        score = x @ (events[active] - n * p)[..., None] - (penalties * coefficients)[active, :, None]
        information[active] = (x * (n * p * (1 - p))[:, None]) @ x.swapaxes(1, 2)
        information[active] += penalties[active, None] * np.eye(k)
        steps = np.linalg.solve(information[active], score)[..., 0]
        largest_change = np.where(n > 0, np.abs((steps[:, None] @ x)[:, 0]), 0).max(axis=1)
        coefficients[active] += steps * damping(largest_change)[:, None]
        active = active[largest_change > 1e-6]
        if not len(active):
            break
    return coefficients, information


def logistic_slopes(null: NullModel, tables: Floats) -> tuple[Floats, Floats]:
    """β and its variance in logit P(y = 1) = α + γ·(log odds given Z) + β·c, from `event_tables`.

    Under weights the variance is a sandwich.
    """
    occupied = tables[..., 0].any(axis=0)
    sizes, events, line_sums, squares_without, squares_with = np.moveaxis(tables[:, occupied], 2, 0)
    log_odds = logit(null.laws.masses[0, np.nonzero(occupied)[0], 1])
    mean_log_odds = sizes @ log_odds / sizes.sum(axis=1)
    lines = quotient(line_sums, sizes)
    terms = np.stack([np.ones(lines.shape), log_odds - mean_log_odds[:, None], lines], axis=1)
    prior_precisions = (np.abs(lines).max(axis=1) / PRIOR_SD) ** 2 + 1e-100
    penalties = np.c_[np.full((len(lines), 2), 1e-6), prior_precisions]

    coefficients, information = _grouped_logistic(terms, log_odds, sizes, events, penalties)
    slopes = coefficients[:, -1]
    bread = np.linalg.inv(information)[:, -1]
    if not null.weighted:
        return slopes, bread[:, -1]
    p = _probabilities(log_odds, coefficients, terms)
    squared_residuals = squares_without * p**2 + squares_with * (1 - p) ** 2
    from_rows = ((bread[:, None] @ terms)[:, 0] ** 2 * squared_residuals).sum(axis=1)
    return slopes, from_rows + (bread**2 * penalties).sum(axis=1)


def _on_rows(tile: ResponseTile, block: Floats, bins: Bins, contrasts: ScoreContrasts) -> Iterator[Floats]:
    """The c of each contrast in turn."""
    for at, values in candidate_residuals(tile, block, bins, contrasts):
        apply_modifiers(tile, values, contrasts.take(at))
        yield from values


def spread_sums(
    tile: ResponseTile,
    block: Floats,
    bins: Bins,
    contrasts: ScoreContrasts,
    means: ScoreContrasts,
    leading: ScoreContrasts,
) -> tuple[Floats]:
    """The weighted sums of 1, c, s, c², s² and c·s, for Levene's test along each contrast.

    s = |residual/sd|^1.5, with outliers clipped. The residual is that of the response on what the candidate
    adds to its mean: its fit in `means`, and the `leading` contrast, which Z may modify.
    """
    weights = tile.weights.astype(np.float64)
    response = tile.errors[-1] / weights
    sds = np.sqrt(tile.variances[-1]) / weights
    sums = []
    on_rows = [_on_rows(tile, block, bins, each) for each in (contrasts, means, leading)]
    for c, mean_fit, leading_fit in zip(*on_rows, strict=True):
        w = np.where(c != 0, weights, 0)  # c is zero in the gaps.
        fits = np.array([mean_fit, leading_fit], np.float64)
        slopes = np.linalg.lstsq((fits * w) @ fits.T, (fits * w) @ response, rcond=1e-6)[0]
        s = np.minimum(np.abs(response - slopes @ fits) / sds, CLEAR_Z) ** 1.5
        sums.append([w.sum(), w @ c, w @ s, (w * c) @ c, (w * s) @ s, (w * c) @ s])
    return (np.array(sums),)


def levene_statistics(sums: Floats) -> Floats:
    """n·corr(c, s)², from `spread_sums`."""
    n, c, s, c_squares, s_squares, products = sums.T
    covariance = products - quotient(c * s, n)
    variances = (c_squares - quotient(c**2, n)) * (s_squares - quotient(s**2, n))
    return quotient(n * covariance**2, variances)
