"""The p-values at which stepwise selection lets a candidate in, and keeps it."""

from dataclasses import dataclass
from math import log
from typing import Self

import numpy as np

from distcde.kernels.kinds import Floats
from distcde.kernels.limits import MANY
from distcde.selection.settings import LOG_LEVEL, Settings


@dataclass(frozen=True)
class CutOffs:
    """Log p-values. With k candidates, a cut-off of α/k lets α irrelevant ones through on average.

    Attributes
    ----------
    enter : for a forward step, 3α/k
    stay : for backward elimination, α/k
    sure : under α/15k, chance is no explanation, and cross-validation is not asked
    any_effect : nothing is selected unless some candidate is under this, which tests the global null
    candidates : k, counted as at least 30 so that the cut-offs stay small in a narrow table
    """

    enter: float
    stay: float
    sure: float
    any_effect: float
    candidates: int

    @classmethod
    def of(cls, n: int, candidates: int, settings: Settings) -> Self:
        k = max(candidates, MANY)
        if settings.liberal:
            # α = 1. But each column that any fold uses is read whole, so a tall table has α = 0.05.
            stay = (LOG_LEVEL if settings.tall else 0.0) - log(k)
            enter = any_effect = stay
        else:
            stay = log(_expected_false(n) / k)
            enter = stay + log(3)
            any_effect = min(stay, log(0.06 / max(candidates, 1)))
        return cls(enter, stay, stay - log(15), any_effect, k)

    def log_weights(self, marginal: Floats) -> Floats:
        """log w for each candidate, whose p-values are then compared as p / w.

        The m candidates whose `marginal` p-value, given W alone, is under α/k compete only with each other.
        They get w = k/m, as far as that keeps their cut-off under 0.1. The others get w = 1.
        """
        related = marginal < self.stay
        log_weight = min(log(self.candidates / max(1, related.sum())), log(0.1) - self.stay)
        return np.where(related, log_weight, 0.0)


def _expected_false(n: int) -> float:
    """α = min(75/n, 0.003·n, 0.3), but at least 0.04.

    It falls as more rows make the true covariates easier to see. It is also small in a few dozen rows, where
    a false covariate overfits so much that it lends support to the next.
    """
    return max(min(75 / n, 0.003 * n, 0.3), 0.04)
