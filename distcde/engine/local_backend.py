"""Rounds of tasks on one of Dask's single-machine schedulers."""

from collections.abc import Callable, Mapping
from typing import Any

import dask
import psutil
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.task_spec import Task
from distributed.system import MEMORY_LIMIT

from distcde.engine.task import Call, run_call


def _run_here(call: Call) -> Any:
    # Lazy blocks are read inside their task. In one graph, Dask would hold every partition that
    # several blocks share until the last of them had run.
    lazy = [index for index, value in enumerate(call.arguments) if isinstance(value, Delayed)]
    blocks = [call.arguments[index].compute(scheduler="synchronous") for index in lazy]
    return run_call(Call(call.function, call.arguments, lazy), *blocks)


class LocalBackend:
    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get

    def capacity(self) -> tuple[int, int]:
        """Tasks that run at once, and the bytes of memory for each."""
        cores = 1 if self._get is dask.get else dask.config.get("num_workers", None) or CPU_COUNT
        return cores, min(MEMORY_LIMIT, psutil.virtual_memory().total) // cores

    def hold(self, function: Callable[..., Any], arguments: list[Any]) -> Any:
        return _run_here(Call(function, arguments, []))

    def run(
        self,
        stage: str,
        function: Callable[..., Any],
        jobs: Mapping[int, list[Any]],
        finished: Callable[[int, Any], None],
    ) -> None:
        graph = {
            (stage, index): Task((stage, index), _run_here, Call(function, arguments, []))
            for index, arguments in jobs.items()
        }
        reported = set()

        def after_task(key: tuple[str, int], result: Any, *_: Any) -> None:
            reported.add(key)
            finished(key[1], result)

        results = self._get(graph, list(graph), callbacks=[(None, None, None, after_task, None)])
        for key, result in zip(graph, results, strict=True):
            if key not in reported:  # A third-party scheduler may ignore callbacks.
                after_task(key, result)
