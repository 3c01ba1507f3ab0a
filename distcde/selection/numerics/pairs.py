"""Pairs of columns that matter only together, as in an exclusive-or."""

import numpy as np

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.kernels.ranks import mid_ranks
from distcde.selection.numerics.basis import indicators, trend, waves
from distcde.selection.numerics.dependence import DependenceTest
from distcde.selection.numerics.response_side import ResponseSide, Target

_STRIP, _TRIED = 256, 6


def pair_features(block: Floats, kinds: Ints, count: int) -> Floats:
    """(columns, count, n): a centred trend and perhaps a bend; or marks of a factor's commonest levels.

    A gap gets zeros.
    """
    if (gaps := np.isnan(block)).any():
        features = np.zeros((len(block), count, block.shape[1]), np.float32)
        for column, present in enumerate(~gaps):
            if present.any():
                features[column][:, present] = pair_features(
                    block[[column]][:, present], kinds[[column]], count
                )[0]
        return features
    ranks = mid_ranks(block)
    features = np.stack([trend(ranks), *waves(ranks, count)[1:]], axis=1)
    for column, values in enumerate(block):
        if kinds[column] == Kind.UNORDERED or np.isin(values, (values.min(), values.max())).all():
            marks = indicators(values, count)
            features[column] = np.vstack([marks, np.zeros((count - len(marks), len(values)))])
    return (features - features.mean(axis=2, keepdims=True)).astype(np.float32)


def product_scores(features: Floats, u: Floats, least: float) -> list[tuple[float, int, int]]:
    """z² of u against each product of two columns' features: the largest few past `least`, by flat place."""
    found: list[tuple[float, int, int]] = []
    owners, features = np.repeat(np.arange(len(features)), features.shape[1]), features.reshape(-1, len(u))
    u, squares = (u / np.abs(u).max()).astype(np.float32), features**2
    for start in range(0, len(features), _STRIP):
        strip = slice(start, start + _STRIP)
        sums, variances = (
            (features[strip] * u) @ features[start:].T,
            (squares[strip] * u**2) @ squares[start:].T,
        )
        scores = sums**2 / np.maximum(variances, 1e-20) * (owners[strip, None] < owners[start:])
        first, second = np.nonzero(scores > least)
        best = np.argsort(-scores[first, second], kind="stable")[:_TRIED]
        found += [
            (float(scores[a, b]), start + int(a), start + int(b))
            for a, b in zip(first[best], second[best], strict=True)
        ]
    return sorted(found, reverse=True)[:_TRIED]


def strongest_pair(target: Target, features: Floats, cut: float) -> tuple[float, int, int] | None:
    """The pair in which each has the smallest log p-value given the other and Z, if that is under `cut`."""
    side, kinds = ResponseSide(target), np.zeros(1, dtype=np.int8)
    count, flat = features.shape[1], features.reshape(-1, len(target.y))

    def log_p(column: int, other: int) -> float:
        test = DependenceTest(target.given(flat[[other]].astype(np.float64), kinds))
        return float(np.nan_to_num(test.log_p(flat[[column]], kinds)[0]))

    # The z² whose tail is e^cut is a little under −2·cut.
    hopeful = [
        each for u in side.basis.weighted(side.lead[:3]) for each in product_scores(features, u, -1.6 * cut)
    ]
    tested = [
        (max(first, log_p(b, a)), a // count, b // count)
        for _, a, b in sorted(hopeful, reverse=True)[:_TRIED]
        if (first := log_p(a, b)) < cut
    ]
    return min((each for each in tested if each[0] < cut), default=None)
