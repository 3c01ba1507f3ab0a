"""Gradient-boosted trees on binned columns, held as flat arrays.

Trees are complete: node k has children 2k + 1 and 2k + 2, so no stored index can point outside a tree.
A row goes right when its bin lies in the node's range, which covers thresholds and single levels alike.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.jit import compilable, jit, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.learners.stack.features import OTHER, Coding
from distcde.learners.stack.ridge import RidgeTarget
from distcde.learners.stored_arrays import damaged, read

Bins = NDArray[np.unsignedinteger[Any]]

_ROUNDS_PER_CALL = 10  # trees between two looks at the held-out loss
_ROW_SHARE = 0.6  # that each tree sees, so that successive trees do not fit the same noise
_COLUMN_SHARE = 0.7  # likewise, where there are more than four columns
_PENALTY = 5.0  # on leaf values, in rows
_LEAST_LEAF = 3.0  # in rows
_ROWS_AT_ONCE = 2048  # so that their bins and nodes stay in the cache while every tree is walked
_MOST_NODES_IN_TURN = 63  # up to this size, `_through_nodes` is the quicker way through a tree


@dataclass(frozen=True)
class TreeEffort:
    depth: int
    rate: float
    rounds: int
    patience: int
    slack: float = 0.0  # rounds go on until the held-out loss is this much above its least


@dataclass(frozen=True)
class Forest:
    """index(x) = start + Σₜ leafₜ(x), over the trees t."""

    splits: NDArray[np.int16]  # [trees, nodes, 3]: the column, and the first and last bin that go right
    leaves: NDArray[np.float32]  # [trees, nodes + 1]
    start: Floats  # [1]

    def index(self, bins: Bins) -> Floats:
        total = np.full(len(bins), self.start[0])
        _add_trees(compilable(bins.T, bins.dtype), self.splits, self.leaves, total)
        return total

    def to_arrays(self, prefix: str) -> dict[str, NDArray[Any]]:
        return {f"{prefix}_{key}": value for key, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], prefix: str, columns: int) -> "Forest":
        key = f"{prefix}_splits"
        splits = read(arrays, key, (None, None, 3), np.int16, (0, np.iinfo(np.int16).max))
        trees, nodes, _ = splits.shape
        if nodes & (nodes + 1) or np.any(splits[:, :, 0] >= columns):
            raise damaged(key, "does not describe trees on these columns")
        leaves = read(arrays, f"{prefix}_leaves", (trees, nodes + 1), np.float32)
        return cls(splits, leaves, read(arrays, f"{prefix}_start", (1,)))


def fit_forest(
    coding: Coding,
    bins: Bins,
    target: RidgeTarget,
    folds: Ints,
    effort: TreeEffort,
    rng: np.random.Generator,
    offset: Floats | None = None,
) -> tuple[Forest, Floats]:
    """Boost once without each fold, until the held-out loss stops falling; average those models.

    Each leaf takes a Newton step, rate · G/(H + penalty), where G and H are its rows' summed negative
    gradient and curvature. A split maximises the sum of G²/(H + penalty) over its two sides.

    Returns the average and each row's index from the model that did not see it. With an `offset`, the
    trees are what is to be added to it.
    """
    y = compilable(target.y)
    weights = compilable(target.weights)
    count = int(folds.max()) + 1
    training = [np.flatnonzero(folds != fold) for fold in range(count)]
    if offset is None:
        starts = np.array([_constant(target.take(rows)) for rows in training])
        offset = np.zeros(len(y))
    else:
        starts = np.zeros(count)
    index = starts[:, None] + offset  # [fold left out, row]
    curvature = float(np.var(y)) if target.binary else 1.0  # of a typical row
    own = folds, np.arange(len(y))  # where `index` has each row's held-out value
    nodes = 2**effort.depth - 1
    splits = np.zeros((count, effort.rounds, nodes, 3), np.int16)
    leaves = np.zeros((count, effort.rounds, nodes + 1), np.float32)
    rules = (compilable(coding.counts, np.int64), coding.unordered, effort.rate, curvature)

    by_column = compilable(bins.T, bins.dtype)
    held_out = index[own]
    kept = 0
    least = target.loss(held_out[:, None])[0]
    for done in range(_ROUNDS_PER_CALL, effort.rounds + 1, _ROUNDS_PER_CALL):
        new = slice(done - _ROUNDS_PER_CALL, done)
        for fold, rows in enumerate(training):
            trees = splits[fold, new], leaves[fold, new]
            seed = rng.integers(1, 2**62)
            _boost(bins, by_column, y, weights, target.binary, rows, index[fold], *trees, *rules, seed)
        loss = target.loss(index[own][:, None])[0]
        if loss < least * (1 + effort.slack):
            held_out = index[own]
            kept = done
            least = min(loss, least)
        elif done - kept >= effort.patience:
            break
    forest = Forest(
        compilable(splits[:, :kept].reshape(-1, nodes, 3), np.int16),
        compilable(leaves[:, :kept].reshape(-1, nodes + 1) / count, np.float32),
        starts.mean(keepdims=True),
    )
    return forest, held_out


def _constant(target: RidgeTarget) -> float:
    total, mass = target.weights @ target.y, target.weights.sum()
    return float(np.log((total + 0.5) / (mass - total + 0.5)) if target.binary else total / mass)


@loop
def _through_nodes(by_column: Bins, first: int, split: Any, at: Any) -> None:
    """Every row meets every node, which for a small tree costs less, since bytes are compared in vectors."""
    for node in range(len(split)):
        values = by_column[split[node, 0], first : first + len(at)]
        own, left = np.uint8(node), np.uint8(2 * node + 1)
        empty = split[node, 1] > min(split[node, 2], OTHER)
        low, high = (
            np.uint8(1 if empty else split[node, 1]),
            np.uint8(0 if empty else min(split[node, 2], OTHER)),
        )
        for i in range(len(at)):
            child = np.uint8(left + ((low <= values[i]) & (values[i] <= high)))
            at[i] = child if at[i] == own else at[i]


@jit
def _add_trees(by_column: Bins, splits: Any, leaves: Any, total: Floats) -> None:
    nodes = splits.shape[1]
    small, large = np.empty(_ROWS_AT_ONCE, np.uint8), np.empty(_ROWS_AT_ONCE, np.uint32)
    for first in range(0, len(total), _ROWS_AT_ONCE):
        sums = total[first : first + _ROWS_AT_ONCE]
        for tree in range(len(splits)):
            split, leaf = splits[tree], leaves[tree]
            if nodes <= _MOST_NODES_IN_TURN and by_column.itemsize == 1:
                small[:] = 0
                _through_nodes(by_column, first, split, small[: len(sums)])
                for i in range(len(sums)):
                    sums[i] += leaf[np.uintp(small[i] - nodes)]
                continue
            large[:] = 0
            width = 1
            # A level at a time over many rows: their walks are independent, so the processor overlaps them.
            while width <= nodes:
                for i in range(len(sums)):
                    node = large[i]
                    value = by_column[np.uint16(split[node, 0]), np.uintp(first + i)]
                    large[i] = 2 * node + 1 + ((split[node, 1] <= value) & (value <= split[node, 2]))
                width *= 2
            for i in range(len(sums)):
                sums[i] += leaf[np.uintp(large[i] - nodes)]


@jit
def _draw(state: Any, size: int, share: float, chosen: Any) -> int:
    """Write each of 0..size-1 to `chosen` with probability `share`, by xorshift; returns how many."""
    bits, count, limit = state[0], 0, np.uint64(share * 2.0**32)
    for i in range(size):
        bits ^= bits << np.uint64(13)
        bits ^= bits >> np.uint64(7)
        bits ^= bits << np.uint64(17)
        chosen[count] = i
        count += (bits >> np.uint64(32)) < limit
    state[0] = bits
    return count


@jit
def _boost(
    bins: Bins,
    by_column: Bins,
    y: Floats,
    weights: Floats,
    binary: bool,
    training: Ints,
    index: Floats,
    splits: Any,
    leaves: Any,
    counts: Ints,
    unordered: Any,
    rate: float,
    curvature: float,
    seed: int,
) -> None:
    """Fill `splits` and `leaves` with trees grown on draws from `training`, adding each to `index`."""
    state = np.full(1, seed, np.uint64)
    rows, columns = np.empty(len(training), np.int64), np.empty(len(counts), np.int64)
    drawn = np.empty((len(training), len(counts)), bins.dtype)
    slopes = np.empty((len(training), 2))
    for tree in range(len(splits)):
        size = _draw(state, len(training), _ROW_SHARE, rows)
        width = _draw(state, len(counts), _COLUMN_SHARE if len(counts) > 4 else 1.0, columns)
        for k in range(size):
            i = training[rows[k]]
            fitted = 1 / (1 + np.exp(-index[i])) if binary else index[i]
            slopes[k, 0] = weights[i] * (y[i] - fitted)
            slopes[k, 1] = weights[i] * (fitted * (1 - fitted) / curvature if binary else 1.0)
            for c in range(width):
                drawn[k, c] = bins[i, columns[c]]
        values = grow(drawn, slopes[:size], columns[:width], counts, unordered, splits[tree])
        for leaf in range(len(values)):
            step = values[leaf] / curvature
            leaves[tree, leaf] = rate * (min(max(step, -4.0), 4.0) if binary else step)
        _add_trees(by_column, splits[tree : tree + 1], leaves[tree : tree + 1], index)


@jit
def grow(bins: Bins, slopes: Floats, columns: Ints, counts: Ints, unordered: Any, split: Any) -> Floats:
    """Grow one tree into `split`, and return its leaves' Newton steps.

    `slopes` holds each row's negative gradient and curvature; column c of `bins` is column `columns[c]`.
    """
    nodes, size = len(split), len(slopes)
    spare = counts.max()  # pooled levels are counted past the last real bin
    at = np.zeros(size, np.uint32)
    place = np.zeros(nodes, np.uint32)
    histogram = np.empty(((nodes + 1) // 2, len(columns), spare + 1, 2))
    flat, rows = histogram.reshape(len(histogram), -1), np.empty(size + 1, np.uint32)
    counted, sizes = np.ones(nodes + 1, np.bool_), np.zeros(nodes + 1, np.int64)
    flat[0] = 0.0
    split[:, 0], split[:, 1], split[:, 2] = 0, 1, 0  # an empty range: every row goes left
    width = 1
    while width <= nodes and len(columns):
        # Only the smaller of two siblings is counted. The other has what that leaves of their parent.
        for parent in range(width // 2 - 1, -1, -1):
            smaller = 2 * parent + (sizes[2 * parent + 1] < sizes[2 * parent])
            counted[smaller], counted[smaller ^ 1] = True, False
            for cell in range(flat.shape[1]):
                flat[smaller ^ 1, cell], flat[smaller, cell] = flat[parent, cell], 0.0
        chosen = 0
        for i in range(size):
            rows[np.uintp(chosen)] = i
            chosen += counted[at[i]]
        for i in rows[:chosen]:
            own, gradient, mass = at[i], slopes[i, 0], slopes[i, 1]
            for c in range(len(columns)):
                value = np.uint32(min(bins[i, c], spare))
                histogram[own, c, value, 0] += gradient
                histogram[own, c, value, 1] += mass
        for node in range(width if width > 1 else 0):
            for cell in range(0 if counted[node] else flat.shape[1]):
                flat[node, cell] -= flat[node ^ 1, cell]
        for node in range(width):
            k = width - 1 + node
            place[k] = _best_split(histogram[node], columns, counts, unordered, split[k])
        sizes[:] = 0
        for i in range(size):
            own = np.uint32(width - 1 + at[i])
            value = bins[i, place[own]]
            at[i] = 2 * at[i] + ((split[own, 1] <= value) & (value <= split[own, 2]))
            sizes[at[i]] += 1
        width *= 2
    sums = np.zeros((nodes + 1, 2))
    for i in range(size):
        sums[at[i], 0] += slopes[i, 0]
        sums[at[i], 1] += slopes[i, 1]
    return sums[:, 0] / (sums[:, 1] + _PENALTY)


@jit
def _best_split(histogram: Floats, columns: Ints, counts: Ints, unordered: Any, split: Any) -> int:
    """Write the split with the largest gain, if any gains; returns its place in `columns`."""
    gradient, mass = histogram[0, :, 0].sum(), histogram[0, :, 1].sum()
    best, place = gradient**2 / (mass + _PENALTY) + 1e-12, 0
    if mass < 2 * _LEAST_LEAF:
        return place
    for c in range(len(columns)):
        column, g, h = columns[c], 0.0, 0.0
        single = unordered[column]
        for value in range(counts[column]):
            if single:
                g, h = 0.0, 0.0
            g += histogram[c, value, 0]
            h += histogram[c, value, 1]
            one, other = h + _PENALTY, mass - h + _PENALTY
            score = g * g * other + (gradient - g) ** 2 * one  # over one·other; dividing is slow
            if score > best * one * other and min(h, mass - h) >= _LEAST_LEAF:
                # The margin gives ties to the first candidate, whatever the rounding.
                best, place = score / (one * other) * (1 + 1e-9), c
                split[0] = column
                split[1], split[2] = (value, value) if single else (value + 1, max(OTHER, counts[column]))
    return place
