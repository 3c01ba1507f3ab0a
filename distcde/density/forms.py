"""What the kernel smooths: the response on some scale, perhaps less its mean and over its spread."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from distcde.density.numerics.distribution import Adjustment
from distcde.density.numerics.mean_model import Link, fit_mean
from distcde.density.numerics.shaped import probabilities_from_hazards
from distcde.density.numerics.transforms import Transform
from distcde.engine.runner import Runner
from distcde.kernels.kinds import Floats, Ints
from distcde.kernels.row_design import RowDesign
from distcde.learners.stack.blend import Stack, fit_stack
from distcde.learners.stack.effort import StackPlan

# √σ̂ is at least this share of its mean, since residuals are divided by σ̂.
_LEAST_ROOT_SCALE = 0.2


@dataclass(frozen=True)
class ResponseForm:
    """`values` is (transform(y) − `location`)/`scale`, with each row's location and scale learnt without it.

    Attributes
    ----------
    jacobian : dy/d`values`, which turns a density of those into one of y
    """

    name: str
    values: Floats
    location: Floats
    scale: Floats
    jacobian: Floats
    transform: Transform
    adjustment: Adjustment | None = None

    @classmethod
    def unadjusted(cls, y: Floats, transform: Transform) -> Self:
        return cls(
            name="response",
            values=transform(y),
            location=np.zeros(len(y)),
            scale=np.ones(len(y)),
            jacobian=1 / transform.slope(y),
            transform=transform,
        )

    def adjusted(self, name: str, location: Floats, scale: Floats, adjustment: Adjustment) -> "ResponseForm":
        values = (self.values - location) / scale
        return ResponseForm(name, values, location, scale, self.jacobian * scale, self.transform, adjustment)


def _stack_task(x: Floats, kinds: Ints, y: Floats, seed: int, design: RowDesign, plan: StackPlan) -> Any:
    stack, held_out = fit_stack(x, kinds, y, seed, plan, weights=design.weights, groups=design.units)
    return stack.to_arrays(), held_out


def _atom_task(
    x: Floats, kinds: Ints, places: Ints, atom: int, seed: int, design: RowDesign, plan: StackPlan
) -> Any:
    """The atom's hazard: its probability among the rows that are at no earlier one."""
    rows = places >= atom
    own = design.take(rows)
    target = (places[rows] == atom).astype(np.float64)
    held_out = np.empty(len(x))
    stack, held_out[rows] = fit_stack(
        x[rows], kinds, target, seed, plan, binary=True, weights=own.weights, groups=own.units
    )
    held_out[~rows] = stack.predict(x[~rows])
    return stack.to_arrays(), held_out


def _mean_task(x: Floats, kinds: Ints, y: Floats, link: Link, design: RowDesign, seed: int) -> Any:
    stack, held_out, precisions = fit_mean(x, kinds, y, link, design, seed)
    return stack.to_arrays(), held_out, precisions


class StackFitter:
    """Stacks on the same rows and regressors, side by side on the workers."""

    def __init__(self, runner: Runner, x: Floats, kinds: Ints, design: RowDesign, seed: int) -> None:
        self._runner = runner
        self._x = runner.share(x)
        self._kinds = kinds
        self._design = design
        self._seed = seed

    def _learn(
        self, stage: str, task: Any, targets: Sequence[Any], plan: StackPlan
    ) -> list[tuple[Stack, Floats]]:
        jobs = [(self._x, self._kinds, *target, self._seed, self._design, plan) for target in targets]
        return [(Stack.from_arrays(arrays), held) for arrays, held in self._runner.map(stage, task, jobs)]

    def adjusted_forms(self, forms: Sequence[ResponseForm], plan: StackPlan) -> list[list[ResponseForm]]:
        """For each unadjusted form z: z − μ̂(x) and (z − μ̂(x))/σ̂(x); neither if μ̂ fits it exactly."""
        means = self._learn("learn-location", _stack_task, [(form.values,) for form in forms], plan)
        roots = [np.sqrt(np.abs(form.values - mean)) for form, (_, mean) in zip(forms, means, strict=True)]
        scales = self._learn("learn-scale", _stack_task, [(each,) for each in roots], StackPlan())
        adjusted: list[list[ResponseForm]] = []
        for form, (location, mean), root, (root_scale, held_out_root) in zip(
            forms, means, roots, scales, strict=True
        ):
            least = _LEAST_ROOT_SCALE * float(root.mean())
            if not least:
                adjusted.append([])
                continue
            scale = np.maximum(held_out_root, least) ** 2
            centred = form.adjusted("location", mean, np.ones(len(mean)), Adjustment(location))
            scaled = form.adjusted("location-scale", mean, scale, Adjustment(location, root_scale, least))
            adjusted.append([centred, scaled])
        return adjusted

    def mean(self, y: Floats, link: Link) -> tuple[Stack, Floats, Floats]:
        """As `fit_mean` gives it."""
        job = (self._x, self._kinds, y, link, self._design, self._seed)
        ((arrays, held_out, precisions),) = self._runner.map("learn-mean", _mean_task, [job])
        return Stack.from_arrays(arrays), held_out, precisions

    def classifiers(self, places: Ints, atoms: int, plan: StackPlan) -> tuple[tuple[Stack, ...], Floats]:
        """A model of each atom's hazard; and each row's probabilities (n, atoms), learnt without it."""
        learnt = self._learn("learn-mass", _atom_task, [(places, atom) for atom in range(atoms)], plan)
        hazards = np.reshape([held_out for _, held_out in learnt], (atoms, len(places)))
        return tuple(stack for stack, _ in learnt), probabilities_from_hazards(hazards.T, len(places))
