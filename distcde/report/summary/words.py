"""Numbers, counts and lists as a reader expects them."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from distcde.report.reading import shortened

_NAME_WIDTH = 40
SLOPES = {
    "derivative": "slope",
    "step": "step from the one before",
    "from first": "difference from the first",
}


def name(value: Any) -> str:
    return shortened(value, _NAME_WIDTH)


def outcome(column: Any, counted_as_one: Mapping[str, Any]) -> str:
    """What an effect changes: the outcome or, if it has two levels, the probability of one."""
    if str(column) not in counted_as_one:
        return name(column)
    return f"the probability that {name(column)} is {name(counted_as_one[str(column)])}"


def listed(values: Sequence[Any], limit: int = 8) -> str:
    names = [name(value) for value in values[:limit]]
    if len(values) > limit:
        names.append(f"{len(values) - limit:,} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def number(value: float, scale: float | None = None) -> str:
    """`value` to the third significant digit of `scale`, such as its standard error; blank if unknown."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if scale is None or not 1e-9 * abs(value) < scale < math.inf:
        scale = abs(value)
    if not scale:
        return "0"
    digits = 2 - math.floor(math.log10(float(f"{scale:.3g}")))
    if digits > 7 or abs(value) >= 1e12:
        return f"{value:.3e}"
    return f"{value:z,.{max(digits, 0)}f}"


def rounded(value: float, scale: float, digits: int | None) -> str:
    """To `digits` decimals or, without them, as `number` does."""
    return number(value, scale) if digits is None or not math.isfinite(value) else f"{value:z,.{digits}f}"


def with_interval(statistics: Any, confidence: float) -> str:
    """From an estimate, its standard error and its limits."""
    estimate, error, low, high = np.asarray(statistics)[:4]
    return (
        f"{number(estimate, error)} ({level(confidence)} interval {number(low, error)} to "
        f"{number(high, error)})"
    )


def point(value: Any) -> str:
    """A value of a regressor: a number, a date or a label."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(value)[:10]
    if isinstance(value, float):
        return f"{value:,.5g}" if abs(value) < 1e4 else f"{value:,.0f}"
    return name(value)


def p_value(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:.3f}" if value >= 0.001 else f"{value:.0e}" if value >= 1e-300 else "<1e-300"


def tabled_p_value(value: float) -> str:
    return f"{value:.3f}" if value >= 0.001 else "under 0.001"


def percent(value: float) -> str:
    return "" if pd.isna(value) else f"{value:.0%}"


def level(value: float) -> str:
    return f"{100 * value:.6g}%"
