"""Whether rows that are alike in some columns are alike in others that lie far from those.

Among unrelated rows only neighbouring columns correlate, however many of them move the response. Relatives,
or a population of several ancestries, make all columns correlate a little. Each sign compares two sets of
standardised columns, A and B, both (columns, n).
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri

from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.kernels.limits import CLEAR_Z, FEW, MANY
from distcde.selection.numerics.basis import residuals
from distcde.selection.numerics.tolerances import LEAST_RESIDUAL_SD, quotient

# At this design effect a 5% test rejects 5.6% of the time. A smaller one is not worth more passes.
HARMLESS_INFLATION = 1.05
# Wright's F is this near to 0 in an outbred population, and to 1 in inbred lines. Ratings lie in between.
_OUTBRED = 0.2
# So many rows look for their nearest among all. Nine times in ten they include one of any hundredth.
_SEARCHING_ROWS = 256


def inbreeding(values: Floats) -> Floats:
    """Wright's F for each column that runs from 0 to 2, or from −1 to 1, as calls and dosages do.

    It is infinite for one that runs a step further, as counts and ratings do, and NaN for any other.
    """
    least = np.fmin.reduce(values, axis=1)
    spans = np.where(np.isin(least, (-1, 0)), np.fmax.reduce(values, axis=1) - least, np.nan)
    spans_two = spans == 2
    copies = values[spans_two] - least[spans_two, None]
    means = np.nanmean(copies, axis=1)
    found = np.where(spans == 3, np.inf, np.nan)
    found[spans_two] = np.nanvar(copies, axis=1) / (means * (1 - means / 2)) - 1
    return found


def look_like_calls(coefficients: Floats) -> bool:
    """From the columns' `inbreeding`. Rare variants span only one copy, so a tenth of them must do."""
    known = coefficients[np.isfinite(coefficients)]
    # Sparse counts have the variance of rare variants, but some of their columns go on to three.
    if FEW * len(known) <= len(coefficients) or FEW * np.isinf(coefficients).sum() > len(known):
        return False
    return not _OUTBRED < np.median(known) < 1 - _OUTBRED


def kinship_signs(
    first: Floats, last: Floats, basis: Floats, responses: Floats, share: float, genome: bool | None
) -> tuple[bool, Bools]:
    """Whether the rows come in small groups; and for each of `responses`, whether a genome relates them.

    The orthonormal `basis` spans W, and the rows are this `share` of all. A factor that all columns share is
    ancestry in a genome, and a signal anywhere else. `genome` is None for values that only look like calls.
    """
    basis = basis.astype(np.float32)
    first, last = (_unit_columns(residuals(each, basis)) for each in (first, last))
    free = first.shape[1] - len(basis)
    no_response = np.full(len(responses), False)
    if min(len(first), len(last), free) < FEW:
        return False, no_response
    cross = first @ last.T
    within = [each @ each.T for each in (first, last)]
    by_chance, std_error = _chance(first, last, within, free)
    excess = free * np.mean(cross**2) - by_chance
    in_groups = bool(excess > CLEAR_Z * std_error) and _in_small_groups(first, last)
    if genome is None:
        # The items of a questionnaire, or the variants of one gene, vary in only a few ways.
        squares = sum(np.sum(each**2) - len(each) ** 2 / free for each in within)
        squares += 2 * cross.size * excess / free
        genome = (len(first) + len(last)) ** 2 >= MANY * squares
    if not genome:
        return in_groups, no_response

    rows, columns = _unlinked(cross * np.sqrt(free))
    if min(rows.sum(), columns.sum()) < FEW:
        return in_groups, no_response | in_groups
    first, last, cross = first[rows], last[columns], cross[np.ix_(rows, columns)]
    within = [each[np.ix_(kept, kept)] for each, kept in zip(within, (rows, columns), strict=True)]
    by_chance, std_error = _chance(first, last, within, free)
    # Kinship shows both given the response and not. Its effects correlate only if it is free, and its causes
    # only if it is held fixed.
    responses = residuals(responses, basis).astype(np.float32)
    responses = quotient(responses, np.linalg.norm(responses, axis=1, keepdims=True)).astype(np.float32)
    slopes = zip(responses @ first.T, responses @ last.T, strict=True)
    given_response = [np.mean((cross - np.outer(*each)) ** 2) for each in slopes]
    excesses = free * np.minimum(given_response, np.mean(cross**2)) - by_chance
    related = excesses > max(CLEAR_Z * std_error, share * (HARMLESS_INFLATION - 1))
    return in_groups, related | (_agreement(first, last, responses) > CLEAR_Z) | in_groups


def _unit_columns(scores: Floats) -> Floats:
    """Without the columns that W explains wholly."""
    lengths = np.linalg.norm(scores, axis=1)
    varies = lengths > LEAST_RESIDUAL_SD * np.sqrt(scores.shape[1])
    return scores[varies] / lengths[varies, None]


def _chance(first: Floats, last: Floats, within: Sequence[Floats], free: int) -> tuple[float, float]:
    """The mean n·r² between A and B that unrelated rows would give, and its standard error.

    Any excess estimates the sum of a row's squared kinships with the others: 0.75 in families of four.
    """
    by_chance = first.shape[1] * np.mean(first**2, axis=0) @ np.mean(last**2, axis=0)
    # Columns that correlate within a set count as fewer. What chance adds to their correlations does not.
    ties = [max(np.mean(each**2) - 1 / free, 1 / len(each)) for each in within]
    return float(by_chance), float(np.sqrt(2 * ties[0] * ties[1]))


def _unlinked(z: Floats) -> tuple[Bools, Bools]:
    """The columns of A and of B that are left once no pair of them stands out, as neighbours would."""
    squares = z**2
    beyond_chance = ndtri(ndtr(-CLEAR_Z) / z.size) ** 2
    rows, columns = np.full(len(z), True), np.full(z.shape[1], True)
    while rows.any() and columns.any():
        left = squares[np.ix_(rows, columns)]
        linked = left > beyond_chance * max(left.mean(), 1)
        if not linked.any():
            break
        rows[rows], columns[columns] = ~linked.any(axis=1), ~linked.any(axis=0)
    return rows, columns


def _agreement(first: Floats, last: Floats, responses: Floats) -> Floats:
    """The z for the covariance of what A and what B predict of each response from the other rows, given it.

    It shows a structure that is too slight to be seen in the columns alone, but that the response follows.
    """
    of_first, of_last = (
        (responses @ each.T) @ each - responses * np.sum(each**2, axis=0) for each in (first, last)
    )
    of_first, of_last = (
        each - responses * np.sum(each * responses, axis=1, keepdims=True) for each in (of_first, of_last)
    )
    products = of_first * of_last
    return quotient(products.sum(axis=1), np.linalg.norm(products, axis=1))


def unit_rows(columns: Floats) -> Floats:
    """(n, columns), so that a product of two rows is their kinship: 1 for twins, and ½ for siblings."""
    return (columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(np.float32).tiny)).T


def kinship_to_some(rows: Floats) -> tuple[Ints, Floats]:
    """Some evenly spaced `unit_rows`, and their kinship to every other."""
    some = np.unique(np.arange(_SEARCHING_ROWS) * len(rows) // _SEARCHING_ROWS)
    kinship = rows[some] @ rows.T
    kinship[np.arange(len(some)), some] = 0
    return some, kinship


def _in_small_groups(first: Floats, last: Floats) -> bool:
    """Whether the row that is nearest in A is as alike in B as it would be among many small groups.

    With g equal groups, the square of that kinship is g times the mean square of all pairs'. Factors that
    columns share give at most 2·log n.
    """
    n = first.shape[1]
    some, in_first = kinship_to_some(unit_rows(first))
    _, in_last = kinship_to_some(unit_rows(last))
    nearest = in_last[np.arange(len(some)), in_first.argmax(axis=1)]
    clear = nearest.mean() * np.sqrt(len(some)) > CLEAR_Z * nearest.std()
    return bool(clear and nearest.mean() ** 2 >= max(MANY, n / MANY) * np.mean(in_first * in_last))
