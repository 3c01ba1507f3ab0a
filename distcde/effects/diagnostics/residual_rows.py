"""A study's residuals, on the rows that count in its averages."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from distcde.kernels.kinds import Floats, Ints


@dataclass(frozen=True, eq=False)
class ResidualRows:
    """
    Attributes
    ----------
    rows : those with a positive weight, among all. The other attributes hold only these
    treatment, outcomes : what the models leave, as (n,) and (outcomes, n)
    raw : the treatment's and then each outcome's residual with no covariate, as (1 + outcomes, n)
    """

    rows: Ints | slice
    treatment: Floats
    outcomes: Floats
    raw: Floats
    weights: Floats
    clusters: Ints | None

    @classmethod
    def counted(cls, residuals: Floats, raw: Floats, weights: Floats, clusters: Ints | None) -> Self:
        rows = slice(None) if weights.all() else np.flatnonzero(weights > 0)
        counted_clusters = None if clusters is None else clusters[rows]
        return cls(
            rows, residuals[0, rows], residuals[1:, rows], raw[:, rows], weights[rows], counted_clusters
        )

    @property
    def count(self) -> int:
        return len(self.weights)

    def of(self, values: NDArray[Any]) -> NDArray[Any]:
        """A column of the whole table, on these rows."""
        return values[self.rows]
