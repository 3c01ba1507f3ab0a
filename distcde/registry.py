"""The estimands. The package's names, the commands, saved settings and reports all come from this list.

An estimand's module is loaded on first use, so that listing them imports nothing heavy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from typing import Any


@dataclass(frozen=True)
class Entry:
    """
    Attributes
    ----------
    module : in `distcde.estimands`. It holds an `ESTIMAND` and, if it has a command, the `function`.
    command, summary : the name of its command, and its line in `distcde --help`
    """

    module: str
    function: str
    command: str | None = None
    summary: str = ""

    @property
    def home(self) -> str:
        return f"distcde.estimands.{self.module}"

    @property
    def estimand(self) -> Any:
        return import_module(self.home).ESTIMAND

    @property
    def estimator(self) -> Callable[..., Any]:
        return getattr(import_module(self.home), self.function)


# By the name that a result carries in its `result` attribute.
ESTIMANDS = {
    "study": Entry("ate", "estimate_ate", "ate", "Estimate the average effect of a treatment."),
    "arms": Entry("several_arms", "estimate_ate"),
    "qte": Entry(
        "qte", "estimate_quantile_effects", "qte", "Estimate effects on quantiles and on the distribution."
    ),
    "dose": Entry("dose", "estimate_dose_response", "dose", "Estimate a dose-response curve."),
    "cate": Entry("cate", "estimate_cate", "cate", "Find who gains from a treatment."),
    "late": Entry("late", "estimate_late", "late", "Estimate an effect from a binary instrument."),
    "iv": Entry("iv", "estimate_iv", "iv", "Estimate a slope from instruments of any kind."),
    "survival": Entry("survival", "estimate_survival", "survival", "Estimate effects on a censored time."),
    "did": Entry("did", "estimate_did", "did", "Estimate differences in differences."),
}
