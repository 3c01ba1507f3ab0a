"""The checked options that screening and refinement share."""

from dataclasses import dataclass
from typing import Literal

# Up to this many rows, `auto` averages over all of them.
MODERATE_ROWS = 5000
PAPER_POOL = 4
MAX_POOL = 40
_RHO_ANCHORS, _CV_ANCHORS = 512, 2048


@dataclass(frozen=True)
class Settings:
    """`generous` keeps any covariate that may matter, for models in which a needless one costs little."""

    method: str = "auto"
    kernel: str = "gaussian"
    anchors: int | Literal["all"] | None = None
    reference: tuple[float, ...] | None = None
    pool: int | None = None
    threshold: float | None = None
    refine: str = "subsets"
    refine_given: bool = False
    seed: int = 0
    generous: bool = False

    @property
    def auto(self) -> bool:
        return self.method == "auto"

    @property
    def pools_by_rho(self) -> bool:
        """Whether the pool is the top of the ρ̂ ranking, and not the result of forward steps."""
        return not self.auto or self.pool is not None or self.threshold is not None

    def rho_anchors(self, n: int) -> int | None:
        return self._anchor_count(n, _RHO_ANCHORS)

    def cv_anchors(self, n: int) -> int | None:
        return self._anchor_count(n, _CV_ANCHORS)

    def _anchor_count(self, n: int, default: int) -> int | None:
        """None stands for all rows."""
        if self.anchors is None:
            return default if self.auto and n > MODERATE_ROWS else None
        return None if self.anchors == "all" else self.anchors
