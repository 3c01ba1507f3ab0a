"""Reading a learner's arrays back from a file that may be damaged."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from distcde.errors import InputError
from distcde.kernels.jit import compilable


def damaged(key: str, problem: str) -> InputError:
    return InputError(f"The stored model is damaged: its array {key!r} {problem}. Fit and save it again.")


def read(
    arrays: Mapping[str, Any],
    key: str,
    shape: tuple[int | None, ...],
    dtype: DTypeLike = np.float64,
    within: tuple[float, float] = (-np.inf, np.inf),
) -> NDArray[Any]:
    """`arrays[key]`, checked to be finite, inside `within` and of this shape (None: any length)."""
    if key not in arrays:
        raise damaged(key, "is missing")
    array = np.asarray(arrays[key])
    if array.ndim != len(shape) or any(
        wanted is not None and wanted != found for wanted, found in zip(shape, array.shape, strict=True)
    ):
        raise damaged(key, f"has the shape {array.shape}")
    if array.dtype.kind not in "biuf" or not np.isfinite(array).all():
        raise damaged(key, "holds something other than finite numbers")
    if array.size and (array.min() < within[0] or array.max() > within[1]):
        raise damaged(key, "holds a value out of range")
    return compilable(array, dtype)


def nested(prefix: str, arrays: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    return {f"{prefix}.{key}": value for key, value in arrays.items()}


def under(prefix: str, arrays: Mapping[str, Any]) -> dict[str, NDArray[Any]]:
    """The inverse of `nested`."""
    return {key[len(prefix) + 1 :]: value for key, value in arrays.items() if key.startswith(f"{prefix}.")}
