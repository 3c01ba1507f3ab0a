"""What a candidate does to the response: its slope given Z, and whether it moves the spread too."""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit, logit

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.selection.numerics.bins import Bins
from distcde.selection.numerics.contrasts import SIZES, Contrasts, Moments, freed, modified, size_bin
from distcde.selection.numerics.null_model import NullModel
from distcde.selection.numerics.tile import Tile

# In standard deviations, past which a residual counts no further towards the spread.
_FARTHEST = 4.0
# The log odds at a column's most extreme value have a normal prior with this standard deviation. It moves no
# ordinary estimate, and keeps one finite where all carriers, or none, have the event.
_PRIOR = 30.0


@loop
def _count_events(values: Floats, strata: Ints, weights: Floats, events: Ints, out: Floats) -> None:
    for at in range(len(values)):
        for row in range(len(weights)):
            cell = out[at, strata[row], np.uintp(size_bin(values[at, row], 1.0))]
            cell[0] += weights[row]
            cell[1] += weights[row] * events[row]
            cell[2] += weights[row] * values[at, row]
            cell[3 + events[row]] += weights[row] ** 2


def event_tables(tile: Tile, block: Floats, bins: Bins, lines: Contrasts, strata: int) -> tuple[Floats]:
    """(lines, strata, bins, 5) by the log odds given Z and by the line.

    A cell has its weight, events and sum of the line, and its squared weights without the event and with it.
    """
    found = np.zeros((len(lines.columns), strata, 2 * SIZES, 5))
    for at, values in freed(tile, block, bins, lines):
        for column, own, into in zip(lines.columns[at], values, found[at], strict=True):
            weights = np.where(np.isnan(block[column]), np.float32(0), tile.weights)
            _count_events(own[None], tile.strata[0], weights, compilable(tile.events, np.uint8), into[None])
    return (found,)


def logistic_slopes(null: NullModel, tables: Floats) -> tuple[Floats, Floats]:
    """Of logistic regressions on each line and the log odds given Z alone.

    Gives the slopes and their variances, which under weights are a sandwich.
    """
    used = tables[..., 0].any(axis=0)
    sizes, events, sums, *squares = np.moveaxis(tables[:, used], 2, 0)
    log_odds = logit(null.laws.masses[0, np.nonzero(used)[0], 1])
    lines = sums / np.maximum(sizes, 1e-300)
    shares = sizes / sizes.sum(axis=1, keepdims=True)
    terms = np.stack([np.ones(lines.shape), log_odds - (shares @ log_odds)[:, None], lines], axis=1)
    penalties = np.c_[np.full((len(lines), 2), 1e-6), (np.abs(lines).max(axis=1) / _PRIOR) ** 2 + 1e-100]
    coefficients, information = np.zeros((len(lines), 3)), np.zeros((len(lines), 3, 3))
    moving = np.arange(len(lines))
    for _ in range(100):
        own, chances = terms[moving], expit(log_odds + (coefficients[moving, None] @ terms[moving])[:, 0])
        score = (
            own @ (events[moving] - sizes[moving] * chances)[..., None]
            - (penalties * coefficients)[moving, :, None]
        )
        information[moving] = own * (sizes[moving] * chances * (1 - chances))[:, None] @ own.swapaxes(1, 2)
        information[moving] += penalties[moving, None] * np.eye(3)
        steps = np.linalg.solve(information[moving], score)[..., 0]
        longest = np.abs((steps[:, None] @ own)[:, 0] * (sizes[moving] > 0)).max(axis=1)
        coefficients[moving] += steps * np.minimum(1, 2 / np.maximum(longest, 1e-300))[:, None]
        if not len(moving := moving[longest > 1e-6]):
            break
    influence = np.linalg.inv(information)[:, 2:]
    if not null.weighted:
        return coefficients[:, 2], influence[:, 0, 2]
    chances = expit(log_odds + (coefficients[:, None] @ terms)[:, 0])
    by_cell = (influence @ terms)[:, 0] ** 2 * (squares[0] * chances**2 + squares[1] * (1 - chances) ** 2)
    return coefficients[:, 2], by_cell.sum(axis=1) + (influence[:, 0] ** 2 * penalties).sum(axis=1)


def _times_modifiers(tile: Tile, block: Floats, bins: Bins, contrasts: Contrasts) -> Iterator[Floats]:
    for at, values in freed(tile, block, bins, contrasts):
        modified(tile, values, contrasts.take(at), np.empty((len(values), len(Moments._fields))))
        yield from values


def spread_sums(
    tile: Tile, block: Floats, bins: Bins, contrasts: Contrasts, means: Contrasts, leading: Contrasts
) -> tuple[Floats]:
    """For Levene's test along each contrast, of the response less what the candidate adds to its mean.

    That is its fit in `means`, and a multiple of the `leading` contrast, which Z may modify.
    """
    found, weights = np.zeros((len(contrasts.columns), 6)), tile.weights.astype(np.float64)
    response, deviations = tile.errors[-1] / weights, np.sqrt(tile.variances[-1]) / weights
    for into, c, *terms in zip(
        found,
        *(_times_modifiers(tile, block, bins, each) for each in (contrasts, means, leading)),
        strict=True,
    ):
        own, fits = weights * (c != 0), np.array(terms, np.float64)
        left = response - np.linalg.lstsq(fits * own @ fits.T, fits * own @ response, rcond=1e-6)[0] @ fits
        sizes = np.minimum(np.abs(left) / deviations, _FARTHEST) ** 1.5
        into[:] = own.sum(), own @ c, own @ sizes, own * c @ c, own * sizes @ sizes, own * c @ sizes
    return (found,)


def levene_statistics(sums: Floats) -> Floats:
    n, c, size, c_squares, size_squares, products = sums.T
    n = np.maximum(n, 1e-300)
    lengths = (c_squares - c**2 / n) * (size_squares - size**2 / n)
    return n * (products - c * size / n) ** 2 / np.maximum(lengths, 1e-300)
