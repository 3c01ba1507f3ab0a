"""What every learner and every fitted model offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.jit import compilable
from distcde.kernels.kinds import Bools, Floats, Ints
from distcde.learners.stored_arrays import read

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True, eq=False)
class Examples:
    """Rows to learn the mean of `y` from.

    Attributes
    ----------
    x, kinds : (n, d) and (d,), coded as `Kind` describes; d may be 0
    weights, clusters : positive case weights; groups of dependent rows
    binary : `y` is 0 or 1
    bandwidths : of the columns, if a selection has found them already
    """

    x: Floats
    kinds: Ints
    y: Floats
    weights: Floats
    clusters: Ints | None = None
    binary: bool = False
    seed: int = 0
    bandwidths: Floats | None = None

    def take(self, rows: Bools) -> Self:
        clusters = None if self.clusters is None else self.clusters[rows]
        return replace(
            self, x=compilable(self.x[rows]), y=self.y[rows], weights=self.weights[rows], clusters=clusters
        )


class Model(ABC):
    @abstractmethod
    def predict(self, x: Floats) -> Floats: ...

    @abstractmethod
    def to_arrays(self) -> Arrays:
        """Numbers only, so that a file of them holds no code."""

    @classmethod
    @abstractmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Model":
        """The inverse of `to_arrays`. Raises `InputError` unless the arrays describe such a model."""


@dataclass(frozen=True)
class Constant(Model):
    value: float

    def predict(self, x: Floats) -> Floats:
        return np.full(len(x), self.value)

    def to_arrays(self) -> Arrays:
        return {"value": np.array([self.value])}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> Self:
        return cls(float(read(arrays, "value", (1,))[0]))


class Learner(ABC):
    """A subclass supplies `_fit`, which gets at least one column and a `y` that varies."""

    max_columns: ClassVar[float] = math.inf
    #: Its models can be turned into arrays.
    storable: ClassVar[bool] = True

    @property
    @abstractmethod
    def name(self) -> str:
        """As the user would give it."""

    @property
    def takes_weights(self) -> bool:
        return True

    @property
    def needs_binary(self) -> bool:
        return False

    def cautious(self) -> "Learner":
        """A more regularised learner, for a few dozen independent units, which a flexible one overfits."""
        return self

    def fit(self, examples: Examples) -> Model:
        if not examples.x.shape[1] or np.ptp(examples.y) == 0:
            return Constant(float(np.average(examples.y, weights=examples.weights)))
        return self._fit(examples)

    def fit_arms(self, examples: Examples, arms: Ints, count: int) -> list[Model]:
        """A model for each of the arms 0 to `count` − 1."""
        return [self.fit(examples.take(arms == arm)) for arm in range(count)]

    @abstractmethod
    def _fit(self, examples: Examples) -> Model: ...
