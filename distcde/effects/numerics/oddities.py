"""Signs that a column, or a table's rows, are not what they seem."""

from collections.abc import Sequence

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_means import level_means
from distcde.kernels.ranks import group_ids, mid_ranks, repeats_across, value_codes

_NINES = [10.0**digits - less for digits in range(1, 10) for less in (1, 2, 3)]
_CODES = [*_NINES, 77.0, 88.0, 777.0, 888.0, 7777.0, 8888.0, 99.9, 99.99, 999.9, 999.99, 9999.9]
_CODES = [-1.0, *_CODES, *(-code for code in _CODES)]


def _spelt(values: Floats) -> Bools:
    """Codes as they are, or as single precision stores them."""
    return np.isin(values, np.r_[_CODES, np.array(_CODES, dtype=np.float32)])


def missing_codes(values: Floats) -> list[float]:
    """Values such as −99 or 9999 that recur, and stand well apart from all the others."""
    if not _spelt(values).any():
        return []
    distinct, counts = np.unique(values, return_counts=True)
    spelt = _spelt(distinct)
    if np.count_nonzero(~spelt) < 2:
        return []
    low, high = distinct[~spelt][[0, -1]]
    gap, edge = np.maximum(low - distinct, distinct - high), np.r_[counts[~spelt][:5], counts[~spelt][-5:]]
    # A one-digit code could as well be the last of a few counts, so it must stand further out.
    apart = gap >= np.where(np.abs(distinct) < 10, 1.0, 0.5) * (high - low)
    apart |= (np.abs(distinct) > 10) & (gap > 0.15 * (high - low)) & (counts >= max(3 * np.median(edge), 5))
    # A few negative values among none otherwise, unless they only continue a short scale.
    lone = (low >= 0) & (distinct < 0) & (np.count_nonzero(distinct < 0) <= 3)
    lone &= low - distinct[distinct < 0].max(initial=-np.inf) > 1 or high - low > 50
    # In a list of prices, the others end in nines too.
    cents = np.round(100 * distinct[~spelt])
    apart &= (distinct < 0) | (np.mean((cents % 100 == 99) | (cents % 1000 == 900)) < 0.5)
    # A scale such as 97, 98, 99 that runs on from the other values is no code.
    apart = lone | (apart & (gap > 3))
    return [
        float(f"{value:.7g}") if value % 1 else float(value)
        for value in distinct[spelt & apart & (counts >= 2)]
    ]


def numbers_rows(values: Floats) -> bool:
    """Whether whole numbers, all different, lie too close together or too evenly in order to be measured."""
    if len(values) < 20 or not np.array_equal(values, np.rint(values)):
        return False
    if (steps := np.diff(np.sort(values))).min() < 1:
        return False
    return bool(np.median(steps) <= 2 or abs(np.corrcoef(values, np.arange(len(values)))[0, 1]) > 0.99)


def surplus_copies(
    covariates: Sequence[Floats], targets: Sequence[Floats], clusters: Ints | None, seed: int
) -> int:
    """How many more rows repeat another than do once the targets are shuffled among rows that are alike.

    Coarse columns coincide by chance, and all the more where they predict the targets. So rows are alike
    if a simple fit to the columns before a target gives them about the same value of it.
    """
    n, rng = len(targets[0]), np.random.default_rng(seed)
    pattern = group_ids(covariates, n)

    def repeats(columns: Sequence[Floats]) -> int:
        return repeats_across(group_ids([pattern, *columns], n), clusters)

    if not (found := repeats(targets)):
        return 0
    shuffled: list[Floats] = []
    for at, target in enumerate(targets):
        lines = np.array(
            [np.ones(n), *(_predictor(each, target) for each in (*covariates[:50], *targets[:at]))]
        )
        index = np.linalg.lstsq(lines @ lines.T, lines @ target)[0] @ lines
        bands = np.floor(np.sqrt(n) / 2 * mid_ranks(index.round(9)[None])[0])
        shuffled.append(np.empty(n))
        shuffled[-1][np.argsort(bands, kind="stable")] = target[np.lexsort((rng.random(n), bands))]
    return int(found - repeats(shuffled))


def _predictor(values: Floats, target: Floats) -> Floats:
    """The target's mean at each value of a coarse column, which may be a factor; a fine one's ranks."""
    codes = value_codes(values)
    return (
        level_means(target, np.ones(len(codes)), codes)
        if 20 * codes.max() < len(codes)
        else codes / len(codes)
    )
