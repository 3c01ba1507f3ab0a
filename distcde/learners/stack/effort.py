"""What a stack is made of, and how long each member may take."""

from dataclasses import dataclass, field

import numpy as np

from distcde.learners.stack.features import MAX_KNOTS
from distcde.learners.stack.surface import SurfaceEffort
from distcde.learners.stack.trees import TreeEffort

_MANY_ROWS = 20_000


@dataclass(frozen=True)
class Effort:
    """Each method takes the number of training rows."""

    def folds(self, n: int) -> int:
        return 3 if n > _MANY_ROWS else 4

    def bins(self, n: int) -> int:
        return int(np.clip(np.sqrt(n), 16, MAX_KNOTS))

    def surface(self, n: int) -> SurfaceEffort:
        centres = int(np.clip(3 * np.sqrt(n), 60, 250))
        return SurfaceEffort(2000, 50, evaluations=10, fine_kernel=False, centres=centres)

    def forests(self, n: int) -> list[TreeEffort]:
        return [TreeEffort(6 if n > _MANY_ROWS else 3 if n < 2000 else 4, 0.15, 300, patience=20)]


class Thorough(Effort):
    """About ten times as long, for finer detail."""

    def folds(self, n: int) -> int:
        return 3 if n > _MANY_ROWS else 6

    def bins(self, n: int) -> int:
        return super().bins(16 * n)

    def surface(self, n: int) -> SurfaceEffort:
        return SurfaceEffort(
            2500, 250, evaluations=25, fine_kernel=True, centres=800 if n < _MANY_ROWS else 300
        )

    def forests(self, n: int) -> list[TreeEffort]:
        if n > _MANY_ROWS:
            return super().forests(n)
        return [TreeEffort(3, 0.1, 1000, patience=50), TreeEffort(6, 0.06, 1000, patience=50)]


@dataclass(frozen=True)
class StackPlan:
    """
    Attributes
    ----------
    surface : include the kernel surface, which takes most of the time
    products : give the line and the surface those products of two or three columns that clearly matter
    arms : the last column is a 0/1 treatment, and the surface gets slopes that differ by arm
    finish : on a tall table, boost further on all rows, so that the fit keeps improving with their number
    least_penalty : the line is shrunk at least this much
    """

    effort: Effort = field(default_factory=Effort)
    surface: bool = True
    products: bool = False
    arms: bool = False
    finish: bool = False
    least_penalty: float = 0.0
