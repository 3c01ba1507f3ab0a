"""A probe for fast waves: rows in the same narrow bin of a candidate's ranks have similar residuals.

It is Chatterjee's idea with bins for neighbours, so that ties need no breaking and row order plays no part.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_array

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.selection.numerics.tails import log_chi_square_tail

_COUNTS, _LEAST_ROWS, _MOST_WITH_UNITS = (16, 48, 144, 432), 4, 144
FINEST = _COUNTS[-1]
# Of the significance level, for all counts of bins together.
_SHARE = 0.05
# Under this many standard deviations, no tail is worked out.
_HOPEFUL = 3.0


@loop
def _add_up(places: Ints, bins: Ints, u: Floats, out: Floats) -> None:
    """Σu, Σu² and Σu⁴ in each bin, as (columns, bins, 3)."""
    for column in range(len(places)):
        for row in range(len(u)):
            at, square = bins[places[column, row]], u[row] * u[row]
            out[column, at, 0] += u[row]
            out[column, at, 1] += square
            out[column, at, 2] += square * square


def fine_log_p(places: Ints, residuals: Floats, design: RowDesign) -> Floats:
    """For mid-ranks (columns, n) times 2n, and weighted `residuals` (any, n). Zero if not small."""
    columns, n = places.shape
    counts = [
        count
        for count in _COUNTS
        if count * _LEAST_ROWS <= n and (design.units is None or count <= _MOST_WITH_UNITS)
    ]
    if not counts:
        return np.zeros(columns)
    bins, finest = (
        np.arange(2 * n + 1) * counts[-1] // (2 * n + 1),
        np.zeros((len(residuals), columns, counts[-1], 3)),
    )
    for u, own in zip(residuals, finest, strict=True):
        _add_up(compilable(places, np.int32), bins, compilable(u), own)

    def between_units(residual: int, column: int, count: int) -> tuple[float, Floats]:
        return _between_units(
            bins[places[column]] // (counts[-1] // count), count, residuals[residual], design.windows
        )

    return binned_log_p(
        finest.transpose(0, 3, 1, 2), counts, None if design.windows is None else between_units
    )


def binned_log_p(
    finest: Floats,
    counts: Sequence[int] = _COUNTS,
    between_units: Callable[[int, int, int], tuple[float, Floats]] | None = None,
) -> Floats:
    """From Σu, Σu² and Σu⁴ in the finest bins, as (residuals, 3, columns, bins)."""
    found = np.zeros(finest.shape[2])
    for residual, powers in enumerate(finest):
        for count in reversed(counts):
            step = powers.shape[2] // count
            sums, squares, fourths = powers = sum(
                (powers[..., at::step] for at in range(1, step)), powers[..., ::step]
            )
            # The products of distinct rows in a bin: their sum, and each bin's part of its spread.
            excess, variances = (sums**2 - squares).sum(axis=1), np.maximum(squares**2 - fourths, 0)
            hopeful = np.flatnonzero(excess > _HOPEFUL * np.sqrt(2 * variances.sum(axis=1)))
            excess, spreads = excess[hopeful], np.sqrt(variances[hopeful])
            for at, column in enumerate(hopeful.tolist() if between_units else ()):
                excess[at], spreads[at] = between_units(residual, column, count)  # type: ignore[misc]
            log_p = log_chi_square_tail(excess + spreads.sum(axis=1), spreads)
            found[hopeful] = np.minimum(found[hopeful], log_p - np.log(_SHARE / len(counts) / len(finest)))
    return found


def _between_units(bins: Ints, count: int, u: Floats, windows: csr_array) -> tuple[float, Floats]:
    """The same for products of distinct units. Two units can meet in many bins, which ties those together."""
    owners = np.repeat(np.arange(windows.shape[0]), np.diff(windows.indptr))
    places, terms = owners * count + bins[windows.indices], windows.data * u[windows.indices]
    cells = np.bincount(places, terms, windows.shape[0] * count).reshape(-1, count)
    # What a unit adds to all bins alike is no pattern in the candidate.
    shares = np.bincount(bins, minlength=count) / len(u)
    cells -= cells.sum(axis=1, keepdims=True) * shares
    squares = (cells**2).sum(axis=0)
    excess = float(np.sum((np.bincount(bins, u, count) - u.sum() * shares) ** 2) - squares.sum())
    if excess < np.sqrt(2 * (squares**2).sum()) * _HOPEFUL:
        return 0.0, squares
    return excess, np.linalg.eigvalsh(cells.T @ cells)
