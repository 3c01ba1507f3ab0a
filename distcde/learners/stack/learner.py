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

_ALONE = StackPlan(products=True)
_POOLED, _WITHIN_ARM = replace(_ALONE, arms=True), replace(_ALONE, surface=False)


@dataclass(frozen=True)
class ArmStack(Model):
    """What the two arms share, at one of them, plus what is left in that arm."""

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
        return cls(pooled, own, int(read(arrays, "arm", (1,), within=(0, 1))[0]))


@dataclass(frozen=True)
class StackLearner(Learner):
    name = "stack"

    def _fit(self, examples: Examples) -> Model:
        return _stack(examples, _ALONE)[0]

    def fit_arms(self, examples: Examples, arms: Ints, count: int) -> list[Model]:
        """Learn what two arms share from all rows, and then what is left in each from its own."""
        if count != 2 or not examples.x.shape[1]:
            return super().fit_arms(examples, arms, count)
        kinds = np.append(examples.kinds, Kind.ORDERED)
        pooled, held_out = _stack(
            replace(examples, x=np.column_stack([examples.x, arms]), kinds=kinds), _POOLED
        )
        rest = replace(examples, y=examples.y - held_out, binary=False)
        return [ArmStack(pooled, _stack(rest.take(arms == arm), _WITHIN_ARM)[0], arm) for arm in range(count)]


def _stack(examples: Examples, plan: StackPlan) -> tuple[Stack, Floats]:
    rows = examples.x, examples.kinds, examples.y
    return fit_stack(
        *rows, examples.seed, plan, binary=examples.binary, weights=examples.weights, groups=examples.clusters
    )
