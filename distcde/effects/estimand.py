"""What an estimand declares: the nuisances that it needs, and its score. The rest is shared."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from distcde.data.column import Column
from distcde.effects.causal_data import CausalData
from distcde.effects.design import Design
from distcde.effects.numerics.inference import Estimate, band, critical_value, infer, joint_critical
from distcde.effects.numerics.sampling import Sampling
from distcde.kernels.kinds import Bools, Floats
from distcde.learners.interface import Learner


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The conditional means of some targets, learnt on each split's training rows.

    Attributes
    ----------
    option : the user's option that chose the learner
    selected_for : the nuisances whose selected covariates each model uses; None for every candidate.
        Of those that are `by_outcome`, only the same outcome's count.
    arms : a column of 0, 1, …, for each level of which the mean is predicted
    always : columns that the models use beside W, selected or not
    known : a propensity that is known by design, so that nothing is learnt
    doses : the values at which to predict, if `arms` is an amount
    by_outcome : it has a target for each outcome. Otherwise it describes the treatment.
    present : for each target, a 0/1 column of the rows that can teach it
    """

    targets: tuple[Column, ...]
    learner: Learner
    option: str
    selected_for: tuple[str, ...] | None
    arms: Column | None = None
    always: tuple[Column, ...] = ()
    known: Floats | None = None
    doses: Floats | None = None
    by_outcome: bool = False
    present: tuple[Column, ...] = ()

    @cached_property
    def is_propensity(self) -> bool:
        """Whether it is trimmed and clipped."""
        return (
            self.arms is None
            and not self.by_outcome
            and all(np.isin(each.values, (0, 1)).all() for each in self.targets)
        )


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


@dataclass(frozen=True, eq=False)
class Inference:
    """The scored rows of each repeat, and how they were drawn."""

    repeats: Sequence[Scored]
    sampling: Sampling
    level: float

    def __call__(self, solve: Callable[[Scored], Estimate]) -> Floats:
        """`STATISTICS` for each outcome, by the normal or Student approximation."""
        return infer(
            [*map(solve, self.repeats)], [each.weights for each in self.repeats], self.sampling, self.level
        )

    def curves(self, solve: Callable[[Scored], Estimate], count: int) -> tuple[Floats, Floats]:
        """For `count` equal runs of the estimates: their statistics, and a band that holds each run whole."""
        tables = self(solve).reshape(count, -1, 5)
        runs = np.split(solve(first := self.repeats[0]).influence, count)
        criticals = [
            joint_critical(self.sampling.covariance(each, first.weights), self.degrees, self.level)
            for each in runs
        ]
        return tables, np.array([*map(band, tables, criticals)])

    def take(self, rows: Bools) -> Self:
        return replace(
            self, repeats=[each.take(rows) for each in self.repeats], sampling=self.sampling.take(rows)
        )

    @property
    def degrees(self) -> float:
        return min(self.sampling.degrees(each.weights) for each in self.repeats)

    @property
    def critical(self) -> float:
        return critical_value((1 + self.level) / 2, self.degrees)


class Estimand(ABC):
    @abstractmethod
    def nuisances(self, data: CausalData, design: Design) -> dict[str, Nuisance]:
        """Estimands that are fitted together share the nuisances to which they give one name."""

    @abstractmethod
    def solve(self, scored: Scored) -> Estimate:
        """The value for each outcome, and each row's influence on it."""

    def statistics(self, inference: Inference) -> Floats:
        return inference(self.solve)
