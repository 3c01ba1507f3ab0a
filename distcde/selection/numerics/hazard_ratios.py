"""A candidate's log hazard ratio given Z, by Newton's method on sums that add up over tiles of rows.

The model is log hazard = baseline(interval) + γ·(log risk given Z) + β·c, for the candidate's residual c.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.limits import CLEAR_Z, WORKING_VALUES
from distcde.selection.numerics.bins import Bins
from distcde.selection.numerics.contrasts import ScoreContrasts, apply_modifiers, candidate_residuals
from distcde.selection.numerics.effect_sizes import PRIOR_SD
from distcde.selection.numerics.free_hazard_ratios import refitted
from distcde.selection.numerics.glm import damping
from distcde.selection.numerics.martingales import INTERVALS, MOST_LOG_RISK
from distcde.selection.numerics.tile import ResponseTile
from distcde.selection.numerics.tolerances import NEGLIGIBLE_SHARE, quotient

# A step that moves no log hazard by more than this leaves an error of a few percent of itself.
_LAST_STEP = 0.2
# γ and β under the null.
_NO_EFFECT = (1.0, 0.0)
# The places in an interval's sums: six moments of the rows that leave in it, the same for the part of it that
# they were at risk in, and three of its events.
_LEAVING, _PARTLY, _EVENTS = slice(0, 6), slice(6, 12), slice(12, 15)


@loop
def _add_risks(line: Floats, weights: Floats, rows: tuple[Any, ...], slopes: Floats, out: Floats) -> None:
    """The moments are Σ w·risk times 1, η, c, η², η·c and c². Those of events are Σ w times 1, η and c."""
    index, intervals, fractions, seen = rows
    for row in range(len(line)):
        eta, c, into = index[row], np.float64(line[row]), out[intervals[row]]
        risk = weights[row] * np.exp(min(slopes[0] * eta + slopes[1] * c, MOST_LOG_RISK))
        for place, moment in enumerate((1.0, eta, c, eta * eta, eta * c, c * c)):
            into[place] += risk * moment
            into[6 + place] += risk * moment * fractions[row]
        if seen[row]:
            into[12] += weights[row]
            into[13] += weights[row] * eta
            into[14] += weights[row] * c


def _risk_rows(tile: ResponseTile) -> tuple[Any, ...]:
    hazards = tile.hazards
    assert hazards is not None
    return (
        compilable(hazards.log_risks),
        compilable(hazards.intervals, np.int64),
        compilable(hazards.fractions),
        compilable(hazards.events.any(axis=0), np.uint8),
    )


def risk_sums(
    tile: ResponseTile, block: Floats, bins: Bins, lines: ScoreContrasts, slopes: Floats
) -> tuple[Floats, Floats]:
    """(lines, intervals, 15) at these `slopes` (lines, 2).

    Also gives Σ(w·c·ε)², Σ w·(c·ε)² and what whitening added to the score, as (lines, 3).
    """
    rows = _risk_rows(tile)
    tables, others = np.zeros((len(slopes), INTERVALS, _EVENTS.stop)), np.zeros((len(slopes), 3))
    for at, residuals in candidate_residuals(tile, block, bins, lines):
        for column, line, own, into in zip(lines.columns[at], residuals, slopes[at], tables[at], strict=True):
            weights = np.where(np.isnan(block[column]), np.float32(0), tile.weights)
            _add_risks(line, weights, rows, compilable(own), into)
        if tile.weighted:
            squares = (residuals * tile.errors[0]) ** 2
            others[at, 0], others[at, 1] = squares.sum(axis=1), squares @ (1 / tile.weights)
        if tile.shifted is not None:
            others[at, 2] = residuals @ tile.shifted
    return tables, others


def null_risk_sums(tile: ResponseTile, block: Floats, bins: Bins, contrasts: ScoreContrasts) -> tuple[Floats]:
    """The tables of `risk_sums` for any contrasts, where they have no effect."""
    rows, tables = _risk_rows(tile), np.zeros((len(contrasts.columns), INTERVALS, _EVENTS.stop))
    for at, values in candidate_residuals(tile, block, bins, contrasts):
        apply_modifiers(tile, values, contrasts.take(at))
        for own, into in zip(values, tables[at], strict=True):
            _add_risks(own, tile.weights, rows, np.array(_NO_EFFECT), into)
    return (tables,)


def _means_at_risk(tables: Floats) -> Floats:
    """(lines, intervals, 5) of η, c, η², η·c and c²."""
    later = np.zeros(tables[..., _LEAVING].shape)
    later[:, :-1] = np.cumsum(tables[:, :0:-1, _LEAVING], axis=1)[:, ::-1]
    at_risk = later + tables[..., _PARTLY]
    return quotient(at_risk[..., 1:], at_risk[..., :1])


def within_shares(tables: Floats) -> Floats:
    """The share of each c's variance that lies within the risk sets, from `null_risk_sums`.

    The rest is the drift of its mean over time, as for a column that goes with censoring. The baseline hazard
    takes that up, so it adds nothing to a score's variance.
    """
    means, events = _means_at_risk(tables), tables[..., _EVENTS.start]
    firsts, seconds = means[..., 1], means[..., 4]
    squares = np.average(seconds, axis=1, weights=events)
    within = squares - np.average(firsts**2, axis=1, weights=events)
    whole = squares - np.average(firsts, axis=1, weights=events) ** 2
    return np.where(whole > 0, np.clip(quotient(within, whole), NEGLIGIBLE_SHARE, 1), 1)


def _score_and_information(tables: Floats) -> tuple[Floats, Floats]:
    """Of the partial likelihood: (lines, 2) and (lines, 2, 2)."""
    means = _means_at_risk(tables)
    firsts, seconds = means[..., :2], means[..., [[2, 3], [3, 4]]]
    events = tables[..., _EVENTS]
    score = (events[..., 1:] - events[..., :1] * firsts).sum(axis=1)
    covariances = seconds - firsts[..., None] * firsts[..., None, :]
    return score, (events[..., :1, None] * covariances).sum(axis=1)


def cox_slopes(bins: Bins, lines: ScoreContrasts, terms: int) -> Generator[Any, Any, tuple[Floats, Floats]]:
    """Each line's β, and its variance under the weights. Most lines matter little, and need one pass.

    `terms` counts the functions of Z.
    """
    count = len(lines.columns)
    # A line's x runs over two of its units.
    ranges = 2 * np.abs(lines.slopes)
    # The priors keep both slopes finite where the rows at risk can be told apart without fail.
    penalties = np.c_[np.ones(count), (ranges / PRIOR_SD) ** 2 + 1e-100]
    start = np.array(_NO_EFFECT)
    slopes = np.tile(start, (count, 1))
    variances, under_null, others = np.zeros(count), np.zeros(count), np.zeros((count, 3))
    active: Ints = np.arange(count)
    for done in range(50):
        tables, others[active] = yield risk_sums, bins, lines.take(active), slopes[active]
        score, information = _score_and_information(tables)
        inverse = np.linalg.inv(information + penalties[active, None] * np.eye(2))
        steps = (inverse @ (score - penalties[active] * (slopes[active] - start))[..., None])[..., 0]
        variances[active] = inverse[:, 1, 1]
        if not done:
            under_null = variances.copy()
        # Among the rows at risk, η runs over about four of its standard deviations.
        spans = 4 * np.sqrt(np.abs(information[:, 0, 0]) / tables[..., _EVENTS.start].sum(axis=1).clip(1e-30))
        changes = np.abs(steps[:, 1]) * ranges[active] + np.abs(steps[:, 0]) * spans
        going_on = changes > _LAST_STEP
        slopes[active] += steps * np.where(going_on, damping(changes / 2), 1)[:, None]
        if not len(active := active[going_on]):
            break
    # A bias in proportion to β can only matter where β is many standard errors.
    strong = np.flatnonzero((slopes[:, 1] ** 2 > CLEAR_Z**2 * variances) & (terms > 1))
    most = max(WORKING_VALUES // (terms + 3) // (terms + 3 * INTERVALS), 1)
    for some in (strong[first : first + most] for first in range(0, len(strong), most)):
        found = yield from refitted(bins, lines.take(some), slopes[some], penalties[some], terms)
        slopes[some, 1], variances[some] = found
    weighted_squares, squares, shifts = others.T
    weight_effects = np.where(squares > 0, quotient(weighted_squares, squares), 1)
    # One step of Newton's method follows the whitened score, as for log odds.
    return slopes[:, 1] + shifts * np.minimum(variances, under_null), variances * weight_effects
