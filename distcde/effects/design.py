"""The choices that define a study, with every default resolved."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from distcde.selection.settings import Settings

Interval = tuple[float, float]


class Draw(IntEnum):
    """The uses of randomness, each of which has a stream of its own."""

    FOLDS = 0
    HALVES = 1
    PROPENSITY = 2
    OUTCOME = 3


@dataclass(frozen=True)
class Design:
    """The options of `estimate_ate`.

    Attributes
    ----------
    propensity_model, outcome_model
        "kernel", "mlp", "stack", or an unfitted scikit-learn estimator.
    outcomes_use_all
        The outcome models get every covariate, whatever was selected, as in ψ̂₂.
    folds
        A count, "split", or "labels" when the user has assigned the rows.
    """

    selection: Settings
    select: str
    propensity_model: Any
    outcome_model: Any
    outcomes_use_all: bool
    folds: int | str
    repeats: int
    form: str
    trim: Interval | None
    clip: Interval | None
    winsorize: Interval | None
    level: float
    stabilize: bool

    @property
    def auto(self) -> bool:
        return self.selection.auto

    def seed(self, use: Draw, *place: int) -> int:
        return int(
            np.random.SeedSequence([use, len(place), *place, self.selection.seed]).generate_state(1)[0]
        )
