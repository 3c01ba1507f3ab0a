"""Scores of predicted survival against censored times."""

import numpy as np
from scipy.stats import poisson

from distcde.kernels.kaplan_meier import KaplanMeier
from distcde.kernels.kinds import Bools, Floats
from distcde.kernels.limits import WORKING_VALUES

# The concordance compares at most so many events with all rows, which gives it to about 0.005.
_MOST_EVENTS = 4000


def brier_terms(survival: Floats, times: Floats, seen: Bools, points: Floats) -> Floats:
    """(rows, points) squared errors of `survival`, weighted by the inverse chance of being known there."""
    followed = KaplanMeier(times, ~seen, np.ones(len(times)), second=True)
    up_to_own, past_points = followed.survival(times, before=True), followed.survival(points)
    outlived = times[:, None] > points
    failed = ~outlived & seen[:, None]
    of_living = np.divide(outlived, past_points, out=np.zeros(outlived.shape), where=outlived)
    return failed / up_to_own[:, None] * survival**2 + of_living * (1 - survival) ** 2


def concordance(predicted: Floats, times: Floats, seen: Bools) -> float:
    """Harrell's: of the pairs whose order is known, the share whose `predicted` times have that order."""
    events = np.random.default_rng(0).permutation(np.flatnonzero(seen))[:_MOST_EVENTS]
    step = max(1, WORKING_VALUES // len(times))
    agreeing = pairs = 0.0
    for start in range(0, len(events), step):
        own = events[start : start + step, None]
        later = (times > times[own]) | ((times == times[own]) & ~seen)
        pairs += later.sum()
        agreeing += np.sum((1 + np.sign(predicted - predicted[own])) / 2, where=later)
    return agreeing / pairs if pairs else np.nan


def event_ratio(before: Floats, at: Floats, seen: Bools) -> tuple[float, float]:
    """Events seen over events expected, and its two-sided p-value.

    `before` and `at` are each row's cumulative hazard just before and at its time. Where times tie, a row
    that has its event is exposed for only part of that step: as long as an exponential time that ends in it.
    """
    steps = np.clip(at - before, 1e-300, 700)
    expected = float(np.sum(np.where(seen, before + 1 - steps / np.expm1(steps), at)))
    count = int(seen.sum())
    p_value = min(1.0, 2 * min(poisson.cdf(count, expected), poisson.sf(count - 1, expected)))
    return count / expected if expected else np.nan, float(p_value)
