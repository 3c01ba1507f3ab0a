"""What a stack is made of, and how long each member may take."""

from dataclasses import dataclass, field, replace

import numpy as np

from distcde.learners.stack.features import MAX_KNOTS
from distcde.learners.stack.gaussian_process import ProcessEffort
from distcde.learners.stack.spline_search import SplineEffort
from distcde.learners.stack.trees import TreeEffort

# Past this many rows, time matters more and noise less: there are fewer folds, and deeper trees.
_MANY_ROWS = 20_000
# Past this many, a thorough stack takes most of a density's time, and over half of that would buy at most 2%
# of its error.
_UNHURRIED_ROWS = 3000
# From this many rows, a gain of 1% in the squared error shows clearly. Past `_MANY_ROWS`, less still matters.
_ROWS_TO_PROBE = 2000


@dataclass(frozen=True)
class Effort:
    """Each method takes the number of training rows."""

    def folds(self, n: int) -> int:
        return 3 if n > _MANY_ROWS else 4

    def bins(self, n: int) -> int:
        return int(np.clip(np.sqrt(n), 16, MAX_KNOTS))

    def least_gain(self, n: int) -> float | None:
        """The costly members are fitted only if a quick probe takes this share off the ridge's loss."""
        return None

    def splines(self, n: int) -> SplineEffort:
        return SplineEffort(rows=20_000, rounds=12, proposals=30, terms=60)

    def gaussian_process(self, n: int) -> ProcessEffort:
        centres = int(np.clip(3 * np.sqrt(n), 60, 250))
        return ProcessEffort(
            tuning_rows=2000, tuning_centres=50, evaluations=10, fine_kernel=False, centres=centres
        )

    def forests(self, n: int) -> list[TreeEffort]:
        if n < 2000:
            depth = 3
        elif n <= _MANY_ROWS:
            depth = 4
        else:
            depth = 6
        return [TreeEffort(depth, rate=0.15, rounds=300, patience=20)]


class Quick(Effort):
    """For a nuisance, whose small errors matter only as a product with another's."""

    def splines(self, n: int) -> SplineEffort:
        return replace(super().splines(n), rounds=5, proposals=20)

    def least_gain(self, n: int) -> float | None:
        return 0.01 if _ROWS_TO_PROBE <= n <= _MANY_ROWS else None


class Thorough(Effort):
    """Five to fifteen times as long, for finer detail."""

    def folds(self, n: int) -> int:
        return 3 if n > _MANY_ROWS else 6

    def bins(self, n: int) -> int:
        return super().bins(16 * n)

    def gaussian_process(self, n: int) -> ProcessEffort:
        if n <= _UNHURRIED_ROWS:
            return ProcessEffort(
                tuning_rows=2500, tuning_centres=250, evaluations=25, fine_kernel=True, centres=800
            )
        centres = 500 if n < _MANY_ROWS else 300
        return ProcessEffort(
            tuning_rows=2000, tuning_centres=150, evaluations=15, fine_kernel=True, centres=centres
        )

    def forests(self, n: int) -> list[TreeEffort]:
        if n > _MANY_ROWS:
            return super().forests(n)
        if n > _UNHURRIED_ROWS:
            return [
                TreeEffort(depth=3, rate=0.2, rounds=500, patience=25),
                TreeEffort(depth=6, rate=0.12, rounds=500, patience=25),
            ]
        return [
            TreeEffort(depth=3, rate=0.1, rounds=1000, patience=50),
            TreeEffort(depth=6, rate=0.06, rounds=1000, patience=50),
        ]


@dataclass(frozen=True)
class StackPlan:
    """Which members a stack has.

    Attributes
    ----------
    gaussian_process : include the Gaussian process, which takes most of the time
    splines : give it and the ridge the terms of an adaptive spline, and try a single index
    arms : the last column is a 0/1 treatment, and the Gaussian process gets slopes that differ by arm
    residual_trees : on a tall table, boost further on all rows, so that more rows keep improving the fit
    reach : the single index may pass the range of the response by this many times its width
    least_penalty : the ridge is shrunk at least this much
    """

    effort: Effort = field(default_factory=Effort)
    gaussian_process: bool = True
    splines: bool = False
    arms: bool = False
    residual_trees: bool = False
    reach: float = 0.0
    least_penalty: float = 0.0
