"""The stack as a learner of propensities and of means by arm."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.learners.interface import Arrays, Examples, Learner, Model
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import Quick, StackPlan
from distcde.learners.stored_arrays import nested, read, under

_NUISANCE_PLAN = StackPlan(Quick(), products=True, residual_trees=True)


@dataclass(frozen=True)
class ArmStack(Model):
    """μ̂ₐ(x) = pooled(x, a) + own(x): a fit to all arms, plus a fit to its held-out residuals in arm a."""

    pooled: Stack
    own: Stack
    arm: int

    def predict(self, x: Floats) -> Floats:
        shared = self.pooled.predict(np.column_stack([x, np.full(len(x), self.arm)]))
        _, _, least, greatest = self.pooled.response
        return np.clip(shared + self.own.predict(x), least, greatest)

    def to_arrays(self) -> Arrays:
        parts = nested("pooled", self.pooled.to_arrays()) | nested("own", self.own.to_arrays())
        return parts | {"arm": np.array([self.arm])}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        pooled, own = (Stack.from_arrays(under(part, arrays)) for part in ("pooled", "own"))
        return cls(pooled, own, int(read(arrays, "arm", (1,), within=(0, np.inf))[0]))


@dataclass(frozen=True)
class StackLearner(Learner):
    """The default learner. `fit_stack` has its formula."""

    name = "stack"

    plan: StackPlan = _NUISANCE_PLAN

    def cautious(self) -> Learner:
        return StackLearner(StackPlan(gaussian_process=False, least_penalty=3.0))

    def _fit(self, examples: Examples) -> Model:
        return _stack(examples, self.plan)[0]

    def fit_arms(self, examples: Examples, arms: Ints, count: int) -> list[Model]:
        """Learn what the arms share from all rows, and then what is left in each from its own."""
        if not examples.x.shape[1]:
            return super().fit_arms(examples, arms, count)
        with_arm = replace(
            examples,
            x=np.column_stack([examples.x, arms]),
            kinds=np.append(examples.kinds, Kind.ORDERED if count == 2 else Kind.UNORDERED),
        )
        pooled, held_out = _stack(with_arm, replace(self.plan, arms=count == 2))
        residuals = replace(examples, y=examples.y - held_out, binary=False)
        own_plan = replace(self.plan, gaussian_process=False, products=False, residual_trees=False)
        models: list[Model] = []
        for arm in range(count):
            own, _ = _stack(residuals.take(arms == arm), own_plan)
            models.append(ArmStack(pooled, own, arm))
        return models


def _stack(examples: Examples, plan: StackPlan) -> tuple[Stack, Floats]:
    return fit_stack(
        examples.x,
        examples.kinds,
        examples.y,
        examples.seed,
        plan,
        binary=examples.binary,
        weights=examples.weights,
        groups=examples.clusters,
    )
