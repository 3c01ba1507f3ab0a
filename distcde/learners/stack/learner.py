"""The stack as a learner of propensities and of means by arm."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from distcde.kernels.kinds import Bools, Floats, Ints, Kind
from distcde.learners.interface import Arrays, Examples, Learner, Model
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import Quick, StackPlan
from distcde.learners.stored_arrays import nested, read, under

_NUISANCE_PLAN = StackPlan(Quick(), splines=True, residual_trees=True)
# A propensity that is only to be a column needs no finer fit than these rows and members give.
_PROPENSITY_ROWS = 20_000
_PROPENSITY_PLAN = StackPlan(Quick(), gaussian_process=False, splines=True)


def fit_propensity(examples: Examples, treated: Bools) -> Stack:
    """A model whose predictions are to be one more column of an outcome's.

    Where the arms barely overlap, the treatment itself marks a region of the columns better than any term
    does. A sparse or shrunk model would then credit it with whatever the outcome does there. The predictions
    are not held out, since those would tell each row's own arm.
    """
    draws = np.random.default_rng(examples.seed).random(len(treated))
    some = replace(examples, y=1.0 * treated, binary=True).take(draws * len(treated) < _PROPENSITY_ROWS)
    return fit_examples(some, _PROPENSITY_PLAN)[0]


def with_columns(examples: Examples, columns: Sequence[Floats], kind: int = Kind.CONTINUOUS) -> Examples:
    kinds = np.r_[examples.kinds, [kind] * len(columns)].astype(np.int64)
    return replace(examples, x=np.column_stack([examples.x, *columns]), kinds=kinds)


@dataclass(frozen=True)
class ArmStack(Model):
    """μ̂ₐ(x) = pooled(x, m̂(x), a) + own(x): a fit to all arms, and one to its residuals in arm a."""

    pooled: Stack
    own: Stack
    arm: int
    propensities: tuple[Stack, ...]

    def predict(self, x: Floats) -> Floats:
        chances = [each.predict(x) for each in self.propensities]
        shared = self.pooled.predict(np.column_stack([x, *chances, np.full(len(x), self.arm)]))
        _, _, least, greatest = self.pooled.response
        return np.clip(shared + self.own.predict(x), least, greatest)

    def to_arrays(self) -> Arrays:
        parts = nested("pooled", self.pooled.to_arrays()) | nested("own", self.own.to_arrays())
        for at, each in enumerate(self.propensities):
            parts |= nested(f"propensity{at}", each.to_arrays())
        return parts | {"arm": np.array([self.arm])}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        pooled, own = (Stack.from_arrays(under(part, arrays)) for part in ("pooled", "own"))
        count = len(pooled.coding.kinds) - len(own.coding.kinds) - 1
        propensities = tuple(Stack.from_arrays(under(f"propensity{at}", arrays)) for at in range(count))
        return cls(pooled, own, int(read(arrays, "arm", (1,), within=(0, np.inf))[0]), propensities)


@dataclass(frozen=True)
class StackLearner(Learner):
    """The default learner. `fit_stack` has its formula."""

    name = "stack"

    plan: StackPlan = _NUISANCE_PLAN

    def cautious(self) -> Learner:
        return StackLearner(StackPlan(gaussian_process=False, least_penalty=3.0))

    def _fit(self, examples: Examples) -> Model:
        return fit_examples(examples, self.plan)[0]

    def fit_arms(self, examples: Examples, arms: Ints, count: int) -> list[Model]:
        """Learn what the arms share from all rows, and then what is left in each from its own."""
        if not examples.x.shape[1]:
            return super().fit_arms(examples, arms, count)
        others = range(1, count) if self.plan.splines else ()
        propensities = tuple(fit_propensity(examples, arms == arm) for arm in others)
        with_chances = with_columns(examples, [each.predict(examples.x) for each in propensities])
        with_arm = with_columns(with_chances, [1.0 * arms], Kind.ORDERED if count == 2 else Kind.UNORDERED)
        pooled, held_out = fit_examples(with_arm, replace(self.plan, arms=count == 2))
        residuals = replace(examples, y=examples.y - held_out, binary=False)
        own_plan = replace(self.plan, gaussian_process=False, splines=False, residual_trees=False)
        models: list[Model] = []
        for arm in range(count):
            own, _ = fit_examples(residuals.take(arms == arm), own_plan)
            models.append(ArmStack(pooled, own, arm, propensities))
        return models


def fit_examples(examples: Examples, plan: StackPlan) -> tuple[Stack, Floats]:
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
