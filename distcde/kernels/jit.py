"""The one place that sets Numba's options."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

# No `parallel=True`: it aborts when two threads call it, and Dask already uses the cores.
_OPTIONS = {"nogil": True, "error_model": "numpy"}


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first call, releasing the GIL, and cache on disk where some folder is writable."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # Numba found no writable folder for its cache.
        return numba.njit(**_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into each of its callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def compilable(array: Any, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """The array as contiguous, aligned and writable, copied only if need be.

    Arrays reach workers unaligned or read-only: the first is slow, and the second compiles again.
    """
    return np.require(array, dtype, ["C", "A", "W"])
