"""What an estimand declares: the nuisances that it needs, and its score. The rest is shared."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from distcde.data.column import Column
from distcde.effects.design import Design
from distcde.effects.numerics.inference import Estimate
from distcde.effects.subjects import Subjects
from distcde.kernels.kinds import Bools, Floats
from distcde.learners.interface import Learner


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The conditional means of some targets, learnt on each split's training rows.

    Attributes
    ----------
    option : the user's option that chose the learner
    selected_for : the nuisances whose selected covariates each model uses; None for every candidate.
        Its own name stands for the model's own target.
    arms : a column of 0, 1, …, for each level of which the mean is predicted; None for a propensity, which
        is trimmed and clipped
    always : columns that the models use beside W, selected or not
    """

    targets: tuple[Column, ...]
    learner: Learner
    option: str
    selected_for: tuple[str, ...] | None
    arms: Column | None = None
    always: tuple[Column, ...] = ()


@dataclass(frozen=True, eq=False)
class Scored:
    """One repeat of cross-fitting. A row counts in proportion to its weight; at 0 its predictions may be NaN.

    By the name of the nuisance, `observed` is (targets, n) and `predicted` (targets, arms, n). A propensity
    has one arm.
    """

    observed: Mapping[str, Floats]
    predicted: Mapping[str, Floats]
    weights: Floats

    def take(self, rows: Bools) -> Self:
        observed, predicted = (
            {name: each[..., rows] for name, each in side.items()} for side in (self.observed, self.predicted)
        )
        return replace(self, observed=observed, predicted=predicted, weights=self.weights[rows])


class Estimand(ABC):
    @abstractmethod
    def nuisances(self, subjects: Subjects, design: Design) -> dict[str, Nuisance]:
        """Estimands that are fitted together share the nuisances to which they give one name."""

    @abstractmethod
    def solve(self, scored: Scored) -> Estimate:
        """The value for each outcome, and each row's influence on it."""
