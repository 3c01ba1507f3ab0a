"""What runs on a worker: one call, with the numerical libraries held to one thread."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

from distcde.engine.allocator import reusing_memory
from distcde.engine.fingerprint import CODE
from distcde.errors import ClusterError
from distcde.version import __version__

_state = threading.local()


class _ThreadCap:
    """Caps BLAS for the whole process while any task runs, and OpenMP for each task's own thread."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._modules_seen = 0
        self._blas_limits: list[Any] = []

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            # Finding the libraries takes milliseconds, so look again only after new imports.
            stale = self._modules_seen != len(sys.modules)
            if stale:
                controller = ThreadpoolController()
                self._blas = controller.select(user_api="blas")
                self._openmp = controller.select(user_api="openmp")
                self._modules_seen = len(sys.modules)
            if stale or not self._holders:
                self._blas_limits.append(self._blas.limit(limits=1))
            self._holders += 1
        try:
            with self._openmp.limit(limits=1):
                yield
        finally:
            with self._lock:
                self._holders -= 1
                while self._blas_limits and not self._holders:
                    self._blas_limits.pop().restore_original_limits()


one_thread = _ThreadCap()


def inside_task() -> bool:
    """Whether this thread is running a task, where further work must not wait for the same pool."""
    return getattr(_state, "running", False)


class BoxedCall:
    """A function and its arguments, in a box that Dask does not search for keys or collections.

    The arguments at `slots` are supplied by Dask when the task runs.
    """

    def __init__(self, function: Callable[..., Any], arguments: list[Any], slots: list[int]) -> None:
        self.function = function
        self.arguments = arguments
        self.slots = slots
        self.version = __version__
        self.code = CODE


def run_call(call: BoxedCall, *supplied: Any) -> Any:
    if call.version != __version__:
        raise ClusterError(
            f"A worker has distcde {__version__}, but the client has {call.version}. "
            "Install the same version on every machine and restart the workers."
        )
    if call.code != CODE:
        raise ClusterError(
            "A worker has other code than the client under the same version of distcde. Install the same "
            "commit on every machine and restart the workers."
        )
    arguments = list(call.arguments)
    for slot, value in zip(call.slots, supplied, strict=True):
        arguments[slot] = value
    was_running = inside_task()
    _state.running = True
    try:
        with one_thread(), reusing_memory():
            return call.function(*arguments)
    finally:
        _state.running = was_running
