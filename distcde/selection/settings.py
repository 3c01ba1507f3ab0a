"""The checked options that screening and refinement share."""

from dataclasses import dataclass
from typing import Literal

from distcde.selection.methods import AUTO, Method

PAPER_POOL = 4
MAX_POOL = 40
_RHO_ANCHORS, _CV_ANCHORS = 512, 2048


@dataclass(frozen=True)
class Settings:
    """`generous` keeps any covariate that may matter, for models in which a needless one costs little.

    `in_study` spares work that could move no estimate. In a `tall` table a needless
    covariate costs more. With `leading`, only so many candidates get a ρ̂: those with the smallest p-values.
    """

    method: Method = AUTO
    kernel: str = "gaussian"
    anchors: int | Literal["all"] | None = None
    reference: tuple[float, ...] | None = None
    rho_constant: float | None = None
    pool: int | None = None
    threshold: float | None = None
    refine: str = "subsets"
    refine_given: bool = False
    smoothed_out: tuple[float, float] | None = None
    seed: int = 0
    generous: bool = False
    in_study: bool = False
    tall: bool = False
    leading: int | None = None

    def rho_anchors(self, n: int) -> int | None:
        return self._anchor_count(n, _RHO_ANCHORS)

    def cv_anchors(self, n: int) -> int | None:
        return self._anchor_count(n, _CV_ANCHORS)

    def _anchor_count(self, n: int, default: int) -> int | None:
        """None stands for all rows."""
        if self.anchors is None:
            return default if n > self.method.exact_rows else None
        return None if self.anchors == "all" else self.anchors
