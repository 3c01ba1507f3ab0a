"""Let a task on a Dask worker reuse the memory that it frees.

Dask starts its workers with MALLOC_TRIM_THRESHOLD_ set, under which glibc asks the system anew for each array
over 128 kB. Clearing those pages can take as long as the arithmetic on them.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# The numbers of mallopt's options, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_TOP_PAD = -2
_M_MMAP_THRESHOLD = -3
_IN_TASKS = {_M_TRIM_THRESHOLD: 2**26, _M_TOP_PAD: 2**24, _M_MMAP_THRESHOLD: 2**24}
_GLIBC_DEFAULT = 2**17


class _Reuse:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
        # Any other tuning is the user's own.
        tuned = {"MALLOC_MMAP_THRESHOLD_", "MALLOC_TOP_PAD_", "GLIBC_TUNABLES"} & set(os.environ)
        applies = trim.isdigit() and int(trim) < _IN_TASKS[_M_TRIM_THRESHOLD] and not tuned
        self._libc = ctypes.CDLL(None) if applies and platform.libc_ver()[0] == "glibc" else None
        self._usual = dict.fromkeys(_IN_TASKS, _GLIBC_DEFAULT) | {
            _M_TRIM_THRESHOLD: int(trim) if applies else 0
        }

    @contextmanager
    def __call__(self) -> Iterator[None]:
        """When the last task ends, the settings and the memory are given back."""
        self._count(1)
        try:
            yield
        finally:
            self._count(-1)

    def _count(self, step: int) -> None:
        if self._libc is None:
            return
        with self._lock:
            self._holders += step
            for option, value in (_IN_TASKS if self._holders else self._usual).items():
                self._libc.mallopt(option, value)
            if not self._holders:
                self._libc.malloc_trim(0)


reusing_memory = _Reuse()
