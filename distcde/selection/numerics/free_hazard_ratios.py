"""A strong candidate's log hazard ratio, refitted with every function of Z free to move.

The log risk given Z was fitted without the candidate, and so in more noise. What it misses acts as a frailty,
which shrinks a hazard ratio in proportion to its size.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.kernels.level_means import level_sums
from distcde.selection.numerics.bins import Bins
from distcde.selection.numerics.contrasts import ScoreContrasts, candidate_residuals
from distcde.selection.numerics.martingales import INTERVALS, MOST_LOG_RISK
from distcde.selection.numerics.tile import ResponseTile
from distcde.selection.numerics.tolerances import quotient

# From the fit with two slopes, so many steps of Newton's method leave far less than a standard error.
_STEPS = 2
# The slopes of the log risk given Z and of the candidate come before those of the functions.
_OWN = 2


def term_sums(
    tile: ResponseTile, block: Floats, bins: Bins, lines: ScoreContrasts, slopes: Floats, baselines: Floats
) -> tuple[Floats, Floats]:
    """Σ w·risk·(1, x) by interval, as (lines, 3, 1 + terms, intervals), and Σ w·cumulative hazard·xxᵀ.

    The three are of the rows that leave in the interval, of the part of it that they were at risk in, and of
    its events, which count with a risk of 1. The second sum is zero unless `baselines` are given.
    """
    hazards = tile.hazards
    assert hazards is not None
    functions = (tile.basis_on(slice(None)) / np.sqrt(tile.weights[:, None])).T
    x = np.vstack([np.ones(len(tile.weights)), hazards.log_risks, hazards.log_risks, functions])
    tables = np.zeros((len(slopes), 3, len(x), INTERVALS))
    grams = np.zeros((len(slopes), len(x) - 1, len(x) - 1))
    for at, residuals in candidate_residuals(tile, block, bins, lines):
        for line, own in zip(range(len(slopes))[at], residuals, strict=True):
            x[2] = own
            weights = np.where(np.isnan(block[lines.columns[line]]), 0.0, tile.weights)
            risks = weights * np.exp(np.minimum(slopes[line] @ x[1:], MOST_LOG_RISK))
            if (steps := baselines[line]).any():
                passed = (
                    np.cumsum(steps)[hazards.intervals] - (1 - hazards.fractions) * steps[hazards.intervals]
                )
                grams[line] = (x[1:] * (risks * passed)) @ x[1:].T
                continue
            for kind, each in enumerate(
                (risks, risks * hazards.fractions, weights * hazards.events.any(axis=0))
            ):
                sums = level_sums(x * each, hazards.intervals)
                tables[line, kind, :, : sums.shape[1]] = sums
    return tables, grams


def _score_and_information(
    bins: Bins, lines: ScoreContrasts, slopes: Floats
) -> Generator[Any, Any, tuple[Floats, Floats]]:
    tables, _ = yield term_sums, bins, lines, slopes, np.zeros((len(slopes), INTERVALS))
    leaving, partly, events = np.moveaxis(tables, 1, 0)
    at_risk = np.cumsum(leaving[..., ::-1], axis=-1)[..., ::-1] - leaving + partly
    means, counts = quotient(at_risk[:, 1:], at_risk[:, :1]), events[:, :1]
    _, grams = yield term_sums, bins, lines, slopes, quotient(counts[:, 0], at_risk[:, 0])
    return (events[:, 1:] - counts * means).sum(axis=-1), grams - (means * counts) @ means.swapaxes(1, 2)


def refitted(
    bins: Bins, lines: ScoreContrasts, slopes: Floats, penalties: Floats, terms: int
) -> Generator[Any, Any, tuple[Floats, Floats]]:
    """Each line's β and its variance, from its two `slopes` and their `penalties`.

    The functions share a normal prior, whose variance is as much as their scores show beyond chance.
    """
    start = np.c_[slopes, np.zeros((len(slopes), terms))]
    fitted, priors = start.copy(), np.c_[penalties, np.zeros((len(slopes), terms))]
    for step in range(_STEPS):
        score, information = yield from _score_and_information(bins, lines, fitted)
        if not step:
            own = information[:, :_OWN, :_OWN] + penalties[:, None] * np.eye(_OWN)
            crossed = information[:, :_OWN, _OWN:]
            left = information[:, _OWN:, _OWN:] - crossed.swapaxes(1, 2) @ np.linalg.solve(own, crossed)
            excess = np.sum(score[:, _OWN:] ** 2, axis=1) - np.trace(left, axis1=1, axis2=2)
            priors[:, _OWN:] = (np.sum(left**2, axis=(1, 2)) / np.maximum(excess, 1e-9))[:, None] + 1e-9
        inverse = np.linalg.inv(information + priors[:, None] * np.eye(_OWN + terms))
        fitted += (inverse @ (score - priors * (fitted - start))[..., None])[..., 0]
    return fitted[:, 1], inverse[:, 1, 1]
