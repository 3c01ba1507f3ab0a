"""The terms of an adaptive regression spline: products of lines, steps and hinges in single coordinates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.jit import compilable, loop
from distcde.kernels.kinds import Floats, Ints
from distcde.learners.stored_arrays import read

# The shapes of a factor in z, at the cut c: z, 1{z > c}, 1{z ≤ c}, max(z − c, 0) and max(c − z, 0).
LINE, ABOVE, BELOW, RISE, FALL = range(5)


class Factor(NamedTuple):
    coordinate: int
    shape: int
    cut: float = 0.0


Term = tuple[Factor, ...]
_NONE: Term = (Factor(-1, LINE),)


@dataclass(frozen=True)
class SplineTerms:
    """Each array is [terms, factors]. The coordinate −1 stands for no factor."""

    coordinates: Ints
    shapes: Ints
    cuts: Floats

    @classmethod
    def of(cls, terms: Sequence[Term] = ()) -> Self:
        width = max(map(len, terms), default=1)
        numbers = [
            number for term in terms for factor in term + _NONE * (width - len(term)) for number in factor
        ]
        coordinates, shapes, cuts = (
            np.array(numbers, np.float64).reshape(len(terms), width, 3).transpose(2, 0, 1)
        )
        return cls(compilable(coordinates, np.int64), compilable(shapes, np.int64), compilable(cuts))

    def __len__(self) -> int:
        return len(self.coordinates)

    def __call__(self, points: Floats, scale: Floats | float = 1.0) -> Floats:
        """[terms, rows], for `points` [coordinates, rows], times each row's `scale`."""
        values = np.full((len(self), points.shape[1]), scale)
        _multiply(compilable(points), self.coordinates, self.shapes, self.cuts, values)
        return values

    def to_arrays(self) -> dict[str, NDArray[Any]]:
        if not len(self):  # Every format can hold that.
            return {"products": np.empty((0, 3), np.int64)}
        return {f"spline_{name}": value for name, value in vars(self).items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any], width: int) -> Self:
        """Up to format 7 every factor was a line, and the coordinates were saved as "products"."""
        key = "products" if "products" in arrays else "spline_coordinates"
        coordinates = read(arrays, key, (None, None), np.int64, (-1, width - 1))
        if key == "products":
            return cls(coordinates, np.full_like(coordinates, LINE), np.zeros(coordinates.shape))
        shapes = read(arrays, "spline_shapes", coordinates.shape, np.int64, (LINE, FALL))
        return cls(coordinates, shapes, read(arrays, "spline_cuts", coordinates.shape))


@loop
def _multiply(points: Floats, coordinates: Ints, shapes: Ints, cuts: Floats, values: Floats) -> None:
    for term in range(len(coordinates)):
        out = values[term]
        for factor in range(coordinates.shape[1]):
            if coordinates[term, factor] < 0:
                continue
            z, shape, cut = points[coordinates[term, factor]], shapes[term, factor], cuts[term, factor]
            if shape == LINE:
                for i in range(len(out)):
                    out[i] *= z[i]
            elif shape <= BELOW:
                for i in range(len(out)):
                    out[i] = out[i] if (z[i] > cut) == (shape == ABOVE) else 0.0
            else:
                sign = 1.0 if shape == RISE else -1.0
                for i in range(len(out)):
                    out[i] *= max(sign * (z[i] - cut), 0.0)
