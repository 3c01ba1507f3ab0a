"""Cluster or serial dependence between rows that were taken to be independent.

A score adds up products aᵢbᵢ over the rows: a residual times a covariate in a screen, and the outcome's
residual times the treatment's in a study. If rows come in groups, its variance is too small by the design
effect

    1 + (m − 1)·ρₐ·ρᵦ,

where m is the mean size of a row's group, and ρₐ and ρᵦ are the intraclass correlations of the two factors.
Dependence in one factor alone does no harm, so an analysis of variance must show each correlation. Serial
dependence is tested in the same way, with blocks of neighbouring rows as the groups. That leaves out the
correlation across their edges, and so understates the design effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import fdtr, fdtrc, ndtr, ndtri

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.level_means import level_means, level_sums
from distcde.kernels.limits import CLEAR_Z, ROUNDING
from distcde.kernels.ranks import value_codes
from distcde.selection.numerics.basis import orthonormal, residuals, waves
from distcde.selection.numerics.shared_time import MOST_WAVES

# At this design effect a 5% test rejects 7% of the time, and a test at 0.1% nearly three times too often.
HARMFUL_INFLATION = 1.2
# The harm must show in groups of this many rows. In larger ones, a slight misfit would pass for dependence.
_LONGEST_BLOCK = 64
# A column that was sorted within a few larger groups takes at least this share of its steps in one direction.
_SORTED_STEPS = 0.9


@dataclass(frozen=True, eq=False)
class Grouping:
    """Rows that may depend on each other.

    Attributes
    ----------
    codes : each row's group, from 0
    key : the place, among the caller's columns, of the one that groups or orders the rows, if one does
    length : of the blocks of neighbours in an order; 1 if each group is one level
    trend_ranks : (any, n), in (0, 1). Smooth functions of these are a trend, which is no dependence
    fixed_levels : of a factor with fixed effects. A group is compared with the others in its level
    """

    codes: Ints
    key: int | None = None
    length: int = 1
    trend_ranks: Floats | None = None
    fixed_levels: Ints | None = None

    @property
    def mean_size(self) -> float:
        """Of a row's group: Σ size² / n."""
        sizes = np.bincount(self.codes)
        return float(sizes @ sizes / len(self.codes))


@dataclass(frozen=True, eq=False)
class RowDependence:
    """
    Attributes
    ----------
    inflation : the design effect, as the median over the scores that are affected
    correlation : the smaller intraclass correlation of such a score's two factors, likewise
    z : the weaker evidence of the two, for the score that shows it best
    """

    grouping: Grouping
    inflation: float
    correlation: float
    z: float


def intraclass_correlation(values: Floats, grouping: Grouping) -> tuple[Floats, Floats]:
    """For each row of `values` (any, n): ρ, and the F test of ρ = 0 as a signed normal deviate.

    ρ = (B − W) / (B + (m₀ − 1)·W), where B and W are the mean squares between and within groups, and m₀ is
    the groups' size. A trend is taken out of the numerator only, so that ρ is a share of all the variance.
    Rows that are alone in their group are left out.
    """
    nothing = np.zeros(len(values)), np.zeros(len(values))
    sizes = np.bincount(grouping.codes)
    shared = sizes > 1
    count, rows = int(shared.sum()), int(sizes[shared].sum())
    if count < 2:
        return nothing

    def group_means(each: Floats) -> Floats:
        return level_sums(each, grouping.codes)[..., shared] / sizes[shared]

    weights, means = sizes[shared].astype(np.float64), group_means(values)
    squares = group_means(values**2) @ weights
    within = np.maximum(squares - means**2 @ weights, ROUNDING * squares) / (rows - count)

    levels = np.zeros(count, dtype=np.int64)
    if grouping.fixed_levels is not None:
        levels = group_means(1.0 * grouping.fixed_levels).round().astype(np.int64)
    deviations: Floats = (means - level_means(means, weights, levels)) * np.sqrt(weights)
    all_degrees = degrees = count - np.count_nonzero(np.bincount(levels))
    all_squares = np.sum(deviations**2, axis=1)
    if grouping.trend_ranks is not None and len(grouping.trend_ranks):
        terms = waves(group_means(grouping.trend_ranks), min(MOST_WAVES, count // 2)).reshape(-1, count)
        trend = orthonormal(np.vstack([np.ones(count), terms]) * np.sqrt(weights))
        deviations = residuals(deviations, trend)
        degrees -= len(trend) - 1
    if degrees < 1:
        return nothing

    between = np.sum(deviations**2, axis=1) / degrees
    size = (rows - weights @ weights / rows) / (count - 1)
    total = all_squares + all_degrees * (size - 1) * within
    correlation = degrees * (between - within) / np.maximum(total, 1e-300)
    ratio = np.divide(between, within, out=np.ones(len(values)), where=within > 0)
    upper, lower = (np.maximum(tail(degrees, rows - count, ratio), 1e-300) for tail in (fdtrc, fdtr))
    return correlation, np.where(upper < lower, -ndtri(upper), ndtri(lower))


def find_dependence(
    factor: Floats,
    others: Floats,
    groupings: Sequence[Grouping],
    searches: int = 1,
    harmful: float = HARMFUL_INFLATION,
) -> RowDependence | None:
    """The grouping with the largest design effect that is both clear and `harmful`, if there is one.

    The scores are the products of `factor` (n,) with each of `others` (any, n). The bar for z allows for all
    scores and groupings, and for as many `searches` like this one.
    """
    if not len(others):
        return None
    tests = searches * len(groupings)
    found = [_under_grouping(factor, others, grouping, tests, harmful) for grouping in groupings]
    return strongest(found)


def strongest(findings: Sequence[RowDependence | None]) -> RowDependence | None:
    return max(filter(None, findings), key=lambda each: each.inflation, default=None)


def _under_grouping(
    factor: Floats, others: Floats, grouping: Grouping, tests: int, harmful: float
) -> RowDependence | None:
    def evidence(values: Floats) -> tuple[Floats, Floats, Bools]:
        correlation, z = intraclass_correlation(values, grouping)
        # Differencing makes neighbours correlate negatively, which in both factors does the same harm.
        z = np.abs(z) if grouping.length == 2 else z
        return correlation, z, ndtr(-z) * tests * len(values) < ndtr(-CLEAR_Z)

    own, own_z, clear = evidence(factor[None])
    if not clear.any():
        return None
    theirs, their_z, clear = evidence(others)
    size = grouping.mean_size
    affected = clear & (1 + (min(size, _LONGEST_BLOCK) - 1) * own * theirs > harmful)
    if not affected.any():
        return None
    # Once the rows are shown to be dependent, their slow drift is part of the harm.
    whole, _ = intraclass_correlation(
        np.vstack([factor, others[affected]]), replace(grouping, trend_ranks=None)
    )
    return RowDependence(
        grouping,
        inflation=float(1 + (size - 1) * np.median(whole[0] * whole[1:])),
        correlation=float(np.median(np.minimum(whole[0], whole[1:]))),
        z=float(np.minimum(own_z, their_z[affected]).max()),
    )


def blocks_along(ties: Grouping) -> list[Grouping]:
    """`ties`, whose codes put the rows in order, merged into blocks of about 1, 2, 4, ... rows.

    Tied rows stay together, and no block reaches from one of the `fixed_levels` into the next.
    """
    sizes = np.bincount(ties.codes)
    rows_before = np.cumsum(sizes) - sizes
    starts_level = np.zeros(len(sizes), dtype=bool)
    if ties.fixed_levels is not None:
        levels = np.zeros(len(sizes), dtype=np.int64)
        levels[ties.codes] = ties.fixed_levels
        starts_level = np.diff(levels, prepend=-1) != 0
        rows_before -= np.maximum.accumulate(np.where(starts_level, rows_before, 0))
    found, count = [], len(ties.codes)
    for length in (2**power for power in range(_LONGEST_BLOCK.bit_length())):
        starts_block = starts_level | (np.diff(rows_before // length, prepend=-1) != 0)
        if starts_block.sum() < count:
            count = int(starts_block.sum())
            found.append(replace(ties, codes=(np.cumsum(starts_block) - 1)[ties.codes], length=length))
    return found


def shows_copying(equal_rows: Ints) -> bool:
    """Whether too many sets of equal rows have one size k, for rows so coarse that many coincide by chance.

    The sizes of such sets are a mixture of Poisson counts, in which nₖ² ≤ nₖ₋₁·nₖ₊₁·(k + 1)/k for the number
    nₖ of sets of each size, by Cauchy and Schwarz. Copying each row k times leaves nₖ with no neighbours.
    """
    sets = np.r_[np.bincount(np.bincount(equal_rows)), 0]
    sizes = np.arange(2, len(sets) - 1)
    most = np.sqrt((sets[sizes - 1] + 1) * (sets[sizes + 1] + 1) * (sizes + 1) / sizes)
    # The root of a count has a standard error of a half. Twice the bound allows for sizes that are binomial.
    return bool(np.any(2 * (np.sqrt(sets[sizes]) - np.sqrt(2 * most)) > CLEAR_Z))


def is_sorted(columns: Floats) -> Bools:
    """Whether each of `columns` (any, n) ascends or descends. Its neighbours are then alike by design."""
    steps = np.sign(np.diff(columns))
    rises, falls = np.sum(steps > 0, axis=1), np.sum(steps < 0, axis=1)
    return np.maximum(rises, falls) >= _SORTED_STEPS * (rises + falls)


def may_be_key(values: Floats) -> bool:
    """Whether a column could name groups or times: it holds whole numbers, or mostly repeated ones."""
    return bool(np.array_equal(values, np.rint(values)) or 2 * (value_codes(values).max() + 1) <= len(values))
