"""Pure interactions: pairs of columns that matter only together, as in an exclusive-or."""

import numpy as np

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.limits import WORKING_VALUES
from distcde.kernels.ranks import mid_ranks
from distcde.selection.numerics.basis import indicators, trend, waves
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import ResponseSide, Target


def pair_features(block: Floats, kinds: Ints, count: int) -> Floats:
    """`count` centred features of each column, as (columns, count, n). They are zero in a gap.

    They are a monotone and then a U-shaped function of the ranks; or, for a binary or unordered column,
    indicators of its commonest levels.
    """
    present = ~np.isnan(block)
    if present.all():
        return _complete_features(block, kinds, count)
    features = np.zeros((len(block), count, block.shape[1]), np.float32)
    for column, rows in enumerate(present):
        if rows.any():
            features[column][:, rows] = _complete_features(block[[column]][:, rows], kinds[[column]], count)[
                0
            ]
    return features


def _complete_features(block: Floats, kinds: Ints, count: int) -> Floats:
    ranks = mid_ranks(block)
    features = np.stack([trend(ranks), *waves(ranks, count)[1:]], axis=1)
    for column, values in enumerate(block):
        binary = np.isin(values, (values.min(), values.max())).all()
        if binary or kinds[column] == Kind.UNORDERED:
            levels = indicators(values, count)
            features[column] = 0
            features[column, : len(levels)] = levels
    return (features - features.mean(axis=2, keepdims=True)).astype(np.float32)


def product_scores(
    features: Floats, residual: Floats, least: float, most: int
) -> list[tuple[float, int, int]]:
    """The `most` largest score statistics over `least`, among all features a and b of different columns.

    With u the residual, z² = (Σᵢ aᵢbᵢuᵢ)² / Σᵢ (aᵢbᵢuᵢ)². Each result is (z², a, b), where a and b count
    through the features of all columns.
    """
    owners = np.repeat(np.arange(len(features)), features.shape[1])
    features = features.reshape(-1, len(residual))
    squares = features**2
    u = (residual / np.abs(residual).max()).astype(np.float32)
    # Each feature of a strip takes a weighted copy of itself, a row of sums and a row of variances.
    width = max(1, WORKING_VALUES // (len(u) + 2 * len(features)))
    found: list[tuple[float, int, int]] = []
    for start in range(0, len(features), width):
        strip = slice(start, start + width)
        scores = (features[strip] * u) @ features[start:].T
        variances = (squares[strip] * u**2) @ squares[start:].T
        scores **= 2
        scores /= np.maximum(variances, np.finfo(np.float32).tiny, out=variances)
        first, second = np.nonzero((scores > least) & (owners[strip, None] < owners[start:]))
        best = np.argsort(-scores[first, second], kind="stable")[:most]
        for a, b in zip(first[best].tolist(), second[best].tolist(), strict=True):
            found.append((float(scores[a, b]), start + a, start + b))
    return sorted(found, reverse=True)[:most]


def strongest_pair(
    target: Target, features: Floats, cut_off: float, shortlist: int
) -> tuple[float, int, int] | None:
    """The log p-value and the columns of the best pair, if that is under `cut_off`.

    A pair's p-value is the larger of p(a | b, Z) and p(b | a, Z). Only the `shortlist` pairs with the largest
    `product_scores` are tested.
    """
    count = features.shape[1]
    flat = features.reshape(-1, len(target.y))
    continuous = np.full(1, Kind.CONTINUOUS, dtype=np.int8)

    def log_p(feature: int, other: int) -> float:
        test = DependenceTest(target.given(flat[[other]].astype(np.float64), continuous))
        return float(np.nan_to_num(test.log_p(flat[[feature]], continuous)[0]))

    side = ResponseSide(target)
    # The z² whose tail is e^cut_off is a little under −2·cut_off.
    least = -1.6 * cut_off
    scores = []
    for residual in side.basis.weighted(side.lead[:3]):
        scores += product_scores(features, residual, least, shortlist)

    best = None
    to_beat = cut_off
    for _, a, b in sorted(scores, reverse=True)[:shortlist]:
        larger = log_p(a, b)
        if larger < to_beat:
            larger = max(larger, log_p(b, a))
        if larger < to_beat:
            best = (larger, a // count, b // count)
            to_beat = larger
    return best
