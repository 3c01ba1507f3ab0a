"""The choices that define a study, with every default resolved."""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from distcde.learners.interface import Learner
from distcde.selection.settings import Settings

Interval = tuple[float, float]
# By default no row weighs more than a hundred others.
USUAL_CLIP = 0.01
# From fewer rows, clusters or controls, a cross-fitted learner learns mostly noise, and shrinks what is real.
DRAWS_FOR_LEARNERS = 100


class Draw(IntEnum):
    """The uses of randomness, each of which has a stream of its own."""

    FOLDS = 0
    HALVES = 1
    PROPENSITY = 2
    OUTCOME = 3
    RIDGE = 4
    RANKING = 5
    CONTRASTS = 6


@dataclass(frozen=True)
class Design:
    """The options that the effects share.

    Attributes
    ----------
    outcomes_use_all
        The outcome models get every covariate, whatever was selected, as in ψ̂₂.
    folds
        A count, "split", or "labels" when the user has assigned the rows.
    as_published
        One of the paper's estimators is asked for, so its propensities are not clipped.
    debias
        Without it the estimator is the textbook one: no fixed effects, components or second-order correction,
        and plain intervals. What those would correct only warns.
    effect
        What the checks, the groups and the ratios are about.
    """

    selection: Settings
    select: str
    propensity_model: Learner
    outcome_model: Learner
    outcomes_use_all: bool
    folds: int | str
    repeats: int
    form: str
    trim: Interval | None
    clip: Interval | None
    winsorize: Interval | None
    level: float
    stabilize: bool
    as_published: bool
    debias: bool
    effect: str

    def seed(self, use: Draw, *place: int) -> int:
        return int(
            np.random.SeedSequence([use, len(place), *place, self.selection.seed]).generate_state(1)[0]
        )
