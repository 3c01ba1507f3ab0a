"""The checked options, and the fixed sizes and levels, that the selection procedures share."""

from dataclasses import dataclass
from math import log
from typing import Literal

from distcde.selection.methods import AUTO, Method

# The paper's first pool (section 2.5).
PAPER_POOL = 4
# No selection holds more candidates, since every test and every kernel slows with their number.
MAX_POOL = 40
# A pass over the whole table hands this many leading candidates, or pairs, on to the costlier tests.
SHORTLIST = 24
# Columns whose ranks correlate above this share half their variance, and count as near copies.
NEAR_COPY = 0.7
# The conventional level of a single test.
LOG_LEVEL = log(0.05)
# The chance of any false rejection in a Bonferroni-corrected search for pairs, or for proxies.
FAMILYWISE_ERROR = 0.02
# Sampled anchors for ρ̂, whose cost is paid for every candidate, and which only has to rank them.
_RHO_ANCHORS = 512
# And for CV, which has few contenders but must resolve small differences between them.
_CV_ANCHORS = 2048


@dataclass(frozen=True)
class Settings:
    """The user's options, and how the caller will use the selection.

    Attributes
    ----------
    liberal : keep any covariate that may matter, for models in which a needless one costs little
    in_study : the selection only describes a study of effects, so skip work that could move no estimate
    forecast : the model is one of several rivals, of which only the best is fitted in full
    tall : the table has more rows than are held at once, so a needless covariate costs a long read
    leading : only this many candidates get a ρ̂: those with the smallest p-values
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
    liberal: bool = False
    in_study: bool = False
    forecast: bool = False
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
