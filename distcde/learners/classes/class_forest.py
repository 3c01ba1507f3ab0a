"""Softmax boosting with trees whose leaves hold a score for every class.

One tree a round serves all classes, so that 200 of them need not take 200 trees. Its splits are chosen on a
few mixtures of the classes' residuals. Trees are complete: node k has the children 2k + 1 and 2k + 2.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.jit import compilable, jit, loop
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import WORKING_VALUES
from distcde.learners.classes.target import ClassTarget, Singles, softmax
from distcde.learners.stack.features import OTHER, Coding
from distcde.learners.stored_arrays import damaged, read

Bins = NDArray[np.uint8]

_MIXTURES = 3  # with the curvature, they make the four sums of a histogram's cell
_DEEPEST = 6
_RATE = 0.1
_MOST_ROUNDS = 600
_PATIENCE = 20  # rounds without a clear gain
_CLEAR_GAIN = 1e-3  # as a share of the held-out loss
_ROW_SHARE = 0.8  # that each tree sees, so that successive trees do not fit the same noise
_COLUMN_SHARE = 0.3  # that each split may choose from, likewise
_FEWEST_OFFERED = 3  # columns, on average, or a narrow table would leave many nodes none
_PENALTY = 0.3  # on leaf values, in units of curvature
_LEAST_GAIN = 2.0  # of a split below the root: Akaike's price for one more parameter
_LONGEST_STEP = 4.0  # in logits: Newton's step is wild where a probability is near 0 or 1


@dataclass(frozen=True)
class ClassForest:
    """scores(x) = Σₜ leafₜ(x), over the trees t."""

    splits: NDArray[np.int16]  # [trees, nodes, 3]: the column, and the first and last bin that go right
    leaves: Singles  # [trees, nodes + 1, scores]

    def scores(self, bins: Bins) -> Singles:
        total = np.zeros((len(bins), self.leaves.shape[2]), np.float32)
        splits, leaves = compilable(self.splits, np.int16), compilable(self.leaves, np.float32)
        _add_trees(compilable(bins, np.uint8), splits, leaves, total)
        return total.T

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        return dict(vars(self))

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], columns: int, scores: int) -> "ClassForest":
        splits = read(arrays, "splits", (None, None, 3), np.int16, (0, np.iinfo(np.int16).max))
        trees, nodes, _ = splits.shape
        if nodes & (nodes + 1) or np.any(splits[:, :, 0] >= columns):
            raise damaged("splits", "does not describe trees on these columns")
        return cls(splits, read(arrays, "leaves", (trees, nodes + 1, scores), np.float32))


def fit_class_forest(
    coding: Coding, bins: Bins, target: ClassTarget, rng: np.random.Generator
) -> tuple[ClassForest, Singles, Floats]:
    """Boost once without each fold, until the held-out loss stops falling; average those models.

    A leaf takes the Newton step rate · G/(H + penalty) in each score, where G and H are its rows' summed
    residual and curvature. Returns the forest, each row's held-out scores, and what each fold's trees gained
    from each column.
    """
    (n, d), folds, width = bins.shape, target.fold_count, len(target.variances)
    nodes = 2 ** int(np.clip(np.log2(n / 8), 2, _DEEPEST)) - 1
    # The forest is stored, so many classes get fewer and longer steps.
    rounds = int(np.clip(WORKING_VALUES // (folds * (nodes + 1) * width), _PATIENCE, _MOST_ROUNDS))
    rate = _RATE * np.sqrt(_MOST_ROUNDS / rounds)
    splits = np.zeros((rounds, folds, nodes, 3), np.int16)
    leaves = np.zeros((rounds, folds, nodes + 1, width), np.float32)
    gains = np.zeros((rounds, folds, d))
    bins, counts = compilable(bins, np.uint8), compilable(coding.counts, np.int64)
    unordered, penalties = coding.unordered, _PENALTY / target.variances
    scores = np.zeros((folds, width, n), np.float32)
    at = np.empty(n, np.uint32)
    kept, least, held_out = 0, np.inf, target.held_out(scores)
    for done in range(rounds):
        probabilities = softmax(target.logits(scores))
        if (loss := target.held_out_loss(probabilities)) < least * (1 - _CLEAR_GAIN):
            kept, least, held_out = done, loss, target.held_out(scores)
        elif done - kept >= _PATIENCE:
            break
        for fold, fitted in enumerate(probabilities):
            weights = target.fold_weights[fold] * (rng.random(n, np.float32) < _ROW_SHARE)
            residuals, curvatures = target.residuals(fitted) * weights, target.curvatures(fitted) * weights
            slopes = _slopes(residuals, curvatures, target.variances, bool(done % 2), rng)
            rows = np.flatnonzero(weights)
            offered = rng.random((nodes, d), np.float32) < max(_COLUMN_SHARE, _FEWEST_OFFERED / d)
            _grow(bins, slopes, rows, offered, counts, unordered, splits[done, fold], gains[done, fold], at)
            _step(at, residuals, curvatures, penalties, rate, leaves[done, fold], scores[fold])
    averaged = compilable(leaves[:kept].reshape(-1, nodes + 1, width) / folds, np.float32)
    forest = ClassForest(splits[:kept].reshape(-1, nodes, 3).copy(), averaged)
    return forest, held_out, gains[:kept].sum(axis=0)


def _slopes(
    residuals: Singles, curvatures: Singles, variances: Singles, single: bool, rng: np.random.Generator
) -> Singles:
    """What splits are chosen on: each row's curvature, and then mixtures of its residuals.

    They are the scores themselves if those are few, and otherwise random. Classes may hang on different
    columns, so some trees serve a `single` score, drawn by how much it has left to learn.
    """
    totals = curvatures.sum(axis=1, dtype=np.float64) + 1
    if single:
        chances = variances * totals
        emphasis = rng.multinomial(1, chances / chances.sum()) * 1.0
    else:
        emphasis = variances / totals  # so that rare classes count as much as common ones
        emphasis *= variances.sum() / emphasis.sum()
    used = np.flatnonzero(emphasis)
    mixtures = (
        np.eye(len(used), _MIXTURES) if len(used) <= _MIXTURES else rng.normal(size=(len(used), _MIXTURES))
    )
    mixtures *= np.sqrt(emphasis[used, None])
    slopes = np.empty((residuals.shape[1], 1 + _MIXTURES), np.float32)
    slopes[:, 0] = np.float32(emphasis[used] / emphasis.sum()) @ curvatures[used]
    slopes[:, 1:] = residuals[used].T @ mixtures.astype(np.float32)
    return slopes


@loop
def _add_trees(bins: Bins, splits: Any, leaves: Singles, total: Singles) -> None:
    nodes = splits.shape[1]
    for tree in range(len(splits)):
        split = splits[tree]
        for i in range(len(bins)):
            node = 0
            while node < nodes:
                value = bins[i, split[node, 0]]
                node = 2 * node + 1 + ((split[node, 1] <= value) & (value <= split[node, 2]))
            for score in range(total.shape[1]):
                total[i, score] += leaves[tree, node - nodes, score]


@jit
def _step(
    at: Any,
    residuals: Singles,
    curvatures: Singles,
    penalties: Singles,
    rate: float,
    leaves: Singles,
    scores: Singles,
) -> None:
    """Fill the `leaves` of a tree in which row i is `at[i]`, and add them to the `scores`."""
    sums = np.empty((len(leaves), 2))
    for score in range(len(scores)):
        sums[:] = 0.0
        for i in range(len(at)):
            sums[at[i], 0] += residuals[score, i]
            sums[at[i], 1] += curvatures[score, i]
        for leaf in range(len(leaves)):
            step = sums[leaf, 0] / (sums[leaf, 1] + penalties[score])
            leaves[leaf, score] = rate * min(max(step, -_LONGEST_STEP), _LONGEST_STEP)
        for i in range(len(at)):
            scores[score, i] += leaves[at[i], score]


@jit
def _grow(
    bins: Bins,
    slopes: Singles,
    rows: Ints,
    offered: Bools,
    counts: Ints,
    unordered: Bools,
    split: Any,
    gains: Floats,
    at: Any,
) -> None:
    """Grow a tree on `rows` into `split`, and write every row's leaf to `at`.

    `slopes` holds each row's curvature and its mixtures of residuals. Node k may split on `offered[k]`.
    """
    nodes = len(split)
    starts = np.cumsum(counts + 1) - counts - 1  # pooled levels are counted past a column's last real bin
    histogram = np.empty(((nodes + 1) // 2, np.sum(counts + 1), _MIXTURES + 1), np.float32)
    flat = histogram.reshape(len(histogram), -1)
    counted, sizes = np.ones(nodes + 1, np.bool_), np.zeros(nodes + 1, np.int64)
    split[:, 0], split[:, 1], split[:, 2] = 0, 1, 0  # an empty range: every row goes left
    flat[0], at[:] = 0.0, 0
    width = 1
    while width <= nodes:
        # Only the smaller of two siblings is counted. The other has what that leaves of their parent.
        for parent in range(width // 2 - 1, -1, -1):
            smaller = 2 * parent + (sizes[2 * parent + 1] < sizes[2 * parent])
            counted[smaller], counted[smaller ^ 1] = True, False
            for cell in range(flat.shape[1]):
                flat[smaller ^ 1, cell], flat[smaller, cell] = flat[parent, cell], 0.0
        for i in rows:
            own = at[i]
            if counted[own]:
                mass, first, second, third = slopes[i, 0], slopes[i, 1], slopes[i, 2], slopes[i, 3]
                for c in range(len(counts)):
                    place = np.uintp(starts[c] + min(bins[i, c], counts[c]))
                    histogram[own, place, 0] += mass
                    histogram[own, place, 1] += first
                    histogram[own, place, 2] += second
                    histogram[own, place, 3] += third
        for node in range(width):
            if not counted[node]:
                for cell in range(flat.shape[1]):
                    flat[node, cell] -= flat[node ^ 1, cell]
            if width == 1 or sizes[node] > 1:
                k = width - 1 + node
                price = _LEAST_GAIN if k else 0.0
                gain = _best_split(histogram[node], offered[k], starts, counts, unordered, price, split[k])
                gains[split[k, 0]] += gain
        sizes[:] = 0
        for i in range(len(at)):
            own = np.uint32(width - 1 + at[i])
            value = bins[i, np.uint16(split[own, 0])]
            at[i] = 2 * at[i] + ((split[own, 1] <= value) & (value <= split[own, 2]))
            sizes[at[i]] += 1
        width *= 2


@loop
def _best_split(
    histogram: Singles, offered: Bools, starts: Ints, counts: Ints, unordered: Bools, price: float, split: Any
) -> float:
    """Write the split with the largest Σ G²/(H + penalty), and return its gain less the `price`."""
    mass = all_first = all_second = all_third = 0.0
    for value in range(counts[0] + 1):
        mass += histogram[value, 0]
        all_first += histogram[value, 1]
        all_second += histogram[value, 2]
        all_third += histogram[value, 3]
    best = unsplit = (all_first**2 + all_second**2 + all_third**2) / (mass + _PENALTY) + price
    for c in range(len(counts)):
        if not offered[c]:
            continue
        h = first = second = third = 0.0
        single = unordered[c]
        for value in range(counts[c] - (not single)):
            if single:
                h = first = second = third = 0.0
            h += histogram[starts[c] + value, 0]
            first += histogram[starts[c] + value, 1]
            second += histogram[starts[c] + value, 2]
            third += histogram[starts[c] + value, 3]
            one, other = h + _PENALTY, mass - h + _PENALTY
            rest = (all_first - first) ** 2 + (all_second - second) ** 2 + (all_third - third) ** 2
            score = (first**2 + second**2 + third**2) * other + rest * one  # over one·other; dividing is slow
            # The margin gives ties to the first candidate, whatever the rounding.
            if score > (best * (1 + 1e-4) + 1e-6) * one * other:
                best = score / (one * other)
                split[0] = c
                split[1], split[2] = (value, value) if single else (value + 1, OTHER)
    return best - unsplit
