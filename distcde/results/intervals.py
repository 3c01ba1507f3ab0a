"""Prediction intervals that are calibrated on the PIT of training rows, each left out of its own answer."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distcde.density.numerics.scores import LEVELS
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.errors import InputError
from distcde.kernels.kinds import Floats
from distcde.results.fit_dataset import Fit

# Calibrating on this many rows gives a 90% interval's coverage a standard error of 0.3%.
_MOST_ROWS = 10_000
# Each is weighed against every training row, so a long table uses fewer: this many pairs,
_PAIRS = 10**9
# but at least this many rows.
_FEWEST_ROWS = 3000
# Keeps the ends of an interval finite.
_LEAST_TAIL = 1e-6


@dataclass(frozen=True)
class CalibratedInterval:
    """What to ask of the model: the probabilities below the central ends, and that inside the shortest."""

    central: Floats
    shortest: Floats | None

    def ends(self, ask: Callable[[str, Floats], Floats]) -> Floats:
        central = ask("quantile", self.central)
        if self.shortest is None:
            return central
        shortest = ask("shortest", self.shortest)
        return np.where(np.diff(shortest) <= np.diff(central), shortest, central)


def _conformal(scores: Floats, weights: Floats, q: Floats) -> Floats:
    """Conformal quantiles of scores in [0, 1]: a new one is below the ith of n with probability i/(n + 1)."""
    order = np.argsort(scores, kind="stable")
    below = (np.cumsum(weights[order]) - (weights[order] - 1) / 2) / (len(scores) + 1)
    return np.interp(q, np.r_[0, below, 1], np.r_[0, scores[order], 1]).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)


def calibrate(runner: Runner, fit: Fit, level: float, shortest: bool) -> CalibratedInterval:
    tails = 0.5 + np.array([-level, level]) / 2
    if fit.held_out_pit is not None:
        if shortest:
            raise InputError(
                "The shortest interval needs the whole distribution, and that of a censored time ends with "
                "its follow-up. Leave out `shortest`."
            )
        return CalibratedInterval(
            _conformal(fit.held_out_pit, fit.design.case_weights(len(fit.x)), tails), None
        )
    rows, y, design = fit.left_out(int(np.clip(_PAIRS // len(fit.x), _FEWEST_ROWS, _MOST_ROWS)))
    draws = (np.random.default_rng(1).permutation(len(y)) + 0.5) / len(y)
    pit, _ = predict(runner, fit.model, "pit", rows, np.column_stack([y, draws]))
    weights = design.case_weights(len(y))
    central = _conformal(pit[:, 0], weights, tails)
    if not shortest:
        return CalibratedInterval(central, None)
    covered = weights @ predict(runner, fit.model, "shortest_hits", rows, pit)[0] / (len(y) + 1)
    # Shortest intervals need not nest, so a level counts only for as much as every higher one covers.
    assured = np.minimum.accumulate(np.r_[0, covered, 1][::-1])[::-1]
    return CalibratedInterval(
        central, np.interp([level], assured, np.r_[0, LEVELS, 1]).clip(_LEAST_TAIL, 1 - _LEAST_TAIL)
    )
