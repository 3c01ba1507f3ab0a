"""Checks of single option values. Each gives the value in its plain type, or says what is wrong with it."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from distcde.errors import InputError

USUAL_QUANTILES = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95)


def one_of(option: str, value: Any, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"`{option}` must be one of {', '.join(map(repr, choices))}, but is {value!r}.")
    return value


def whole_number(option: str, value: Any, least: int, most: float = math.inf, otherwise: str = "") -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        span = f"from {least} {'up' if most == math.inf else f'to {most}'}"
        raise InputError(f"`{option}` must be a whole number {span}{otherwise}, but is {value!r}.")
    return int(value)


def flag(option: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"`{option}` must be True or False, but is {value!r}.")
    return bool(value)


def is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and not math.isnan(value)


def numbers(option: str, values: Any) -> NDArray[np.float64]:
    """One number or a list of them, keeping which it was."""
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        array = np.array(np.nan)
    if array.ndim > 1 or not array.size or np.isnan(array).any():
        raise InputError(f"`{option}` must be a number or a flat list of numbers, but is {values!r}.")
    return array


def checked_quantiles(option: str, values: Any) -> NDArray[np.float64]:
    q = numbers(option, values)
    if not ((q > 0) & (q < 1)).all():
        raise InputError(f"`{option}` must lie strictly between 0 and 1, such as 0.9, but is {values!r}.")
    return q


def checked_level(option: str, value: Any) -> float:
    if (level := checked_quantiles(option, value)).ndim:
        raise InputError(f"`{option}` takes one number, such as 0.9, but is {value!r}.")
    return float(level)
