"""What the kernel smooths: the response on some scale, perhaps less its mean and over its spread."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distcde.density.numerics.distribution import Adjustment
from distcde.density.numerics.shaped import atom_chances
from distcde.density.numerics.transforms import Transform
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import StackPlan

_LEAST_ROOT_SCALE = 0.2


@dataclass(frozen=True)
class ResponseForm:
    """`values` is (transform(y) − `location`)/`scale`, with each row's location and scale learnt without it.

    Attributes
    ----------
    stretch : dy/d`values`, which turns a density of those into one of y
    """

    name: str
    values: Floats
    location: Floats
    scale: Floats
    stretch: Floats
    transform: Transform
    adjustment: Adjustment | None = None

    @classmethod
    def unadjusted(cls, y: Floats, transform: Transform) -> Self:
        return cls(
            "response", transform(y), np.zeros(len(y)), np.ones(len(y)), 1 / transform.slope(y), transform
        )

    def adjusted(self, name: str, location: Floats, scale: Floats, adjustment: Adjustment) -> "ResponseForm":
        values = (self.values - location) / scale
        return ResponseForm(name, values, location, scale, self.stretch * scale, self.transform, adjustment)


def _stack_task(x: Floats, kinds: Ints, y: Floats, seed: int, design: RowDesign, plan: StackPlan) -> Any:
    stack, held_out = fit_stack(x, kinds, y, seed, plan, weights=design.weights, groups=design.units)
    return stack.to_arrays(), held_out


def _atom_task(
    x: Floats, kinds: Ints, places: Ints, atom: int, seed: int, design: RowDesign, plan: StackPlan
) -> Any:
    rows, held_out = places >= atom, np.empty(len(x))
    own, target = design.take(rows), (places[rows] == atom).astype(np.float64)
    stack, held_out[rows] = fit_stack(
        x[rows], kinds, target, seed, plan, binary=True, weights=own.weights, groups=own.units
    )
    held_out[~rows] = stack.predict(x[~rows])
    return stack.to_arrays(), held_out


class Learners:
    """Stacks on the same rows and regressors, side by side on the workers."""

    def __init__(self, runner: Runner, x: Floats, kinds: Ints, design: RowDesign, seed: int) -> None:
        self._runner, self._x, self._kinds = runner, runner.share(x), kinds
        self._design, self._seed = design, seed

    def _learn(
        self, stage: str, task: Any, targets: Sequence[Any], plan: StackPlan
    ) -> list[tuple[Stack, Floats]]:
        jobs = [(self._x, self._kinds, *target, self._seed, self._design, plan) for target in targets]
        return [(Stack.from_arrays(arrays), held) for arrays, held in self._runner.map(stage, task, jobs)]

    def adjusted_forms(self, forms: Sequence[ResponseForm], plan: StackPlan) -> list[list[ResponseForm]]:
        """Each unadjusted form less its mean, and over its scale too; neither if it has no noise."""
        means = self._learn("learn-location", _stack_task, [(form.values,) for form in forms], plan)
        roots = [np.sqrt(np.abs(form.values - mean)) for form, (_, mean) in zip(forms, means, strict=True)]
        scales = self._learn("learn-scale", _stack_task, [(each,) for each in roots], StackPlan())
        found = []
        for form, (location, mean), own, (root_scale, held_out) in zip(
            forms, means, roots, scales, strict=True
        ):
            least = _LEAST_ROOT_SCALE * float(own.mean())
            both = np.maximum(held_out, least) ** 2, Adjustment(location, root_scale, least)
            ways = {"location": (np.ones(len(mean)), Adjustment(location)), "location-scale": both}
            found.append([form.adjusted(name, mean, *way) for name, way in ways.items()] if least else [])
        return found

    def classifiers(self, places: Ints, atoms: int, plan: StackPlan) -> tuple[tuple[Stack, ...], Floats]:
        """One for each atom, given no earlier one; and each row's chances (n, atoms), learnt without it."""
        learnt = self._learn("learn-mass", _atom_task, [(places, atom) for atom in range(atoms)], plan)
        steps = np.reshape([held_out for _, held_out in learnt], (atoms, len(places)))
        return tuple(stack for stack, _ in learnt), atom_chances(steps.T, len(places))
