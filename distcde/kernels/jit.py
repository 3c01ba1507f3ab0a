"""The one place that sets Numba's options."""

from collections.abc import Callable
from math import prod
from typing import Any

import numba
import numpy as np
from numpy.typing import DTypeLike, NDArray

# No `parallel=True`: it aborts when two threads call it, and Dask already uses the cores.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def _cached(function: Callable[..., Any], **options: Any) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # Numba found no writable folder for its cache.
        return numba.njit(**_OPTIONS, **options)(function)


def jit(function: Callable[..., Any]) -> Any:
    """Compile on first call, releasing the GIL, and cache on disk where some folder is writable."""
    return _cached(function)


def loop(function: Callable[..., Any]) -> Any:
    """`jit` for code that makes no array. It counts no references, and so compiles and runs faster."""
    return _cached(function, _nrt=False)


def summing(function: Callable[..., Any]) -> Any:
    """A `loop` that may add in any order, which lets its sums be vectorised."""
    return _cached(function, _nrt=False, fastmath={"reassoc", "contract"})


def helper(function: Callable[..., Any]) -> Any:
    """A `loop` that only other compiled code calls."""
    return numba.njit(no_cpython_wrapper=True, forceinline=True, _nrt=False, **_OPTIONS)(function)


def inline(function: Callable[..., Any]) -> Any:
    """Compile a small helper into each of its callers."""
    return numba.njit(inline="always", **_OPTIONS)(function)


def compilable(array: Any, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """The array as contiguous, aligned and writable, copied only if need be.

    Arrays reach workers unaligned or read-only: the first is slow, and the second compiles again.
    """
    return np.require(array, dtype, ["C", "A", "W"])


def read_only(block: NDArray[Any]) -> NDArray[Any]:
    """`compilable` for floats too large to copy. They are made read-only, so that one compilation serves."""
    view = np.require(block, np.result_type(block, np.float32), ["C", "A"]).view()
    view.flags.writeable = False
    return view


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """An empty array that starts on a cache line."""
    size = prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + 64, dtype=np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)
