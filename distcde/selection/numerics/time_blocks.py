"""Cut rows in time into blocks so long that distinct blocks are nearly independent."""

from dataclasses import dataclass, replace

import numpy as np

from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign

# With this many clusters, each is one unit whatever its length: that assumes nothing about time.
_ENOUGH_CLUSTERS = 20
# Blocks stop growing at this count, which still leaves a test some degrees of freedom.
_FEWEST_BLOCKS = 8
# Each length that is tried is this many times the last, so few units are lost by overshooting.
_GROWTH = 1.25
# Blocks grow while the sums of neighbours correlate by more than this. Tapered windows take up the rest.
_TOLERATED_CORRELATION = 0.2


@dataclass(frozen=True)
class Blocks:
    """`length` counts distinct times; None if the units are whole clusters."""

    design: RowDesign
    length: float | None


def time_blocks(times: Floats, clusters: Ints | None, residuals: Floats, design: RowDesign) -> Blocks:
    """Rows with the same time and cluster share a block. `residuals` (any, n) show how long memory lasts."""
    series = (
        np.zeros(len(times), np.int64) if clusters is None else np.unique(clusters, return_inverse=True)[1]
    )
    whole = Blocks(replace(design, units=series), None)
    if series.max() + 1 >= _ENOUGH_CLUSTERS:
        return whole
    moments = np.unique(times, return_inverse=True)[1]
    keys, steps = np.unique(series * len(times) + moments, return_inverse=True)
    owners = keys // len(times)
    spans = np.bincount(owners)
    places = np.arange(len(keys)) - (np.cumsum(spans) - spans)[owners]
    sums = np.array([np.bincount(steps, each) for each in residuals], dtype=np.float64).reshape(-1, len(keys))
    longest = max(len(keys) / _FEWEST_BLOCKS, 1.0)
    length = min(len(keys) ** (1 / 3) / 0.8, longest)
    correlation = _neighbour_correlation(sums, owners, round(length))
    while correlation > _TOLERATED_CORRELATION and length < longest:
        length = min(length * _GROWTH, longest)
        correlation = _neighbour_correlation(sums, owners, round(length))
    if series.max() > 0 and (correlation > _TOLERATED_CORRELATION or 2 * length > spans.max()):
        return whole
    counts = np.maximum(np.round(spans / length), 1).astype(np.int64)
    position = (places + 0.5) * (counts / spans)[owners]
    # A code is left free after each series, for the last of its windows.
    units = position.astype(np.int64) + (np.cumsum(counts + 1) - counts - 1)[owners]
    blocks = replace(design, units=units[steps], phases=(position % 1)[steps])
    return Blocks(blocks, len(keys) / counts.sum())


def _neighbour_correlation(sums: Floats, owners: Ints, length: int) -> float:
    """The correlation of each run of `length` steps with the next in its series, less a margin for noise."""
    if len(owners) <= 2 * length or not len(sums):
        return 0.0
    running = np.pad(np.cumsum(sums, axis=1), ((0, 0), (1, 0)))
    runs = running[:, length:] - running[:, :-length]
    inside = owners[: len(owners) - 2 * length + 1] == owners[2 * length - 1 :]
    first, second = runs[:, :-length][:, inside], runs[:, length:][:, inside]
    squares = np.maximum((first**2 + second**2).sum(axis=1), 1e-300)
    correlations = 2 * (first * second).sum(axis=1) / squares
    return float(correlations.max() - 0.3 * np.sqrt(length / len(owners)))
