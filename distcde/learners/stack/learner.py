"""The stack as a learner of propensities and of means by arm."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distcde.kernels.kinds import Floats, Ints, Kind
from distcde.learners.interface import Arrays, Examples, Learner, Model
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import StackPlan
from distcde.learners.stored_arrays import nested, read, under

_ALONE = StackPlan(products=True, finish=True)


@dataclass(frozen=True)
class ArmStack(Model):
    """What the arms share, at one of them, plus what is left in that arm."""

    pooled: Stack
    own: Stack
    arm: int

    def predict(self, x: Floats) -> Floats:
        shared = self.pooled.predict(np.column_stack([x, np.full(len(x), self.arm)]))
        return np.clip(shared + self.own.predict(x), *self.pooled.response[2:])

    def to_arrays(self) -> Arrays:
        parts = nested("pooled", self.pooled.to_arrays()) | nested("own", self.own.to_arrays())
        return parts | {"arm": np.array([self.arm])}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        pooled, own = (Stack.from_arrays(under(part, arrays)) for part in ("pooled", "own"))
        return cls(pooled, own, int(read(arrays, "arm", (1,), within=(0, np.inf))[0]))


@dataclass(frozen=True)
class StackLearner(Learner):
    name = "stack"

    plan: StackPlan = _ALONE

    def cautious(self) -> Learner:
        return StackLearner(StackPlan(surface=False, least_penalty=3.0))

    def _fit(self, examples: Examples) -> Model:
        return _stack(examples, self.plan)[0]

    def fit_arms(self, examples: Examples, arms: Ints, count: int) -> list[Model]:
        """Learn what the arms share from all rows, and then what is left in each from its own."""
        if not examples.x.shape[1]:
            return super().fit_arms(examples, arms, count)
        pooled_plan, own_plan = (
            replace(self.plan, arms=count == 2),
            replace(self.plan, surface=False, finish=False),
        )
        kinds = np.append(examples.kinds, Kind.ORDERED if count == 2 else Kind.UNORDERED)
        pooled, held_out = _stack(
            replace(examples, x=np.column_stack([examples.x, arms]), kinds=kinds), pooled_plan
        )
        rest = replace(examples, y=examples.y - held_out, binary=False)
        return [ArmStack(pooled, _stack(rest.take(arms == arm), own_plan)[0], arm) for arm in range(count)]


def _stack(examples: Examples, plan: StackPlan) -> tuple[Stack, Floats]:
    rows = examples.x, examples.kinds, examples.y
    return fit_stack(
        *rows, examples.seed, plan, binary=examples.binary, weights=examples.weights, groups=examples.clusters
    )
