"""The Kaplan-Meier curve of an event, or of censoring."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distcde.kernels.kinds import Bools, Floats


@dataclass(frozen=True, eq=False)
class KaplanMeier:
    """Where the times are not `seen`, they censor. At a tie an event comes first, and censoring `second`."""

    times: Floats
    seen: Bools
    weights: Floats
    second: bool = False

    @cached_property
    def _hazards(self) -> tuple[Floats, Floats]:
        times, places = np.unique(self.times, return_inverse=True)
        leaving, events = (np.bincount(places, self.weights * each) for each in (1, self.seen))
        at_risk = np.cumsum(leaving[::-1])[::-1] - self.second * (leaving - events)
        return times, np.divide(events, at_risk, out=np.zeros(len(times)), where=events > 0).clip(0, 1)

    def survival(self, times: Floats, before: bool = False) -> Floats:
        steps, hazards = self._hazards
        return np.r_[1, np.cumprod(1 - hazards)][np.searchsorted(steps, times, "left" if before else "right")]

    def area(self, times: Floats) -> Floats:
        """Under the curve, from 0."""
        steps = np.r_[0, self._hazards[0]]
        heights = np.r_[1, self.survival(steps[1:])]
        last = np.searchsorted(steps, times, "right") - 1
        return np.r_[0, np.cumsum(heights[:-1] * np.diff(steps))][last] + heights[last] * (
            times - steps[last]
        )

    def martingale_residuals(self) -> Floats:
        steps, hazards = self._hazards
        passed = np.searchsorted(steps, self.times, "left") + (self.seen | (not self.second))
        return self.seen - np.r_[0, np.cumsum(hazards)][passed]


def survival_at(times: Floats, seen: Bools, points: Floats, weights: Floats | None = None) -> Floats:
    """The chance of outliving each of the `points`."""
    return KaplanMeier(times, seen, np.ones(len(times)) if weights is None else weights).survival(points)
