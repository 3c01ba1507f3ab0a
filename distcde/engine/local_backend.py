"""Rounds of tasks on one of Dask's single-machine schedulers."""

from collections.abc import Callable, Mapping
from typing import Any

import dask
import psutil
from dask.callbacks import Callback
from dask.delayed import Delayed
from dask.system import CPU_COUNT
from dask.task_spec import Task
from distributed.system import MEMORY_LIMIT

from distcde.engine.deferred import made
from distcde.engine.task import BoxedCall, inside_task, run_call


def _run_here(call: BoxedCall) -> Any:
    # Lazy blocks are read inside their task. In one graph, Dask would hold every partition that
    # several blocks share until the last of them had run.
    lazy = [index for index, value in enumerate(call.arguments) if isinstance(value, Delayed)]
    blocks = [call.arguments[index].compute(scheduler="synchronous", callbacks=[]) for index in lazy]
    return run_call(BoxedCall(call.function, made(call.arguments), lazy), *blocks)


def _run_boxed(call: BoxedCall) -> list[Any]:
    # Dask keeps every result until the round ends, but not what has been taken out of it.
    return [_run_here(call)]


class LocalBackend:
    def __init__(self, get: Callable[..., Any]) -> None:
        self._get = get

    def capacity(self) -> tuple[int, int]:
        """Tasks that run at once, and the bytes of memory for each."""
        cores = 1 if self._get is dask.get else dask.config.get("num_workers", None) or CPU_COUNT
        return cores, min(MEMORY_LIMIT, psutil.virtual_memory().total) // cores

    def hold(self, stage: str, function: Callable[..., Any], arguments: list[Any]) -> Any:
        return _run_here(BoxedCall(function, arguments, []))

    def fetch(self, held: Any) -> Any:
        return held

    def run(
        self,
        stage: str,
        function: Callable[..., Any],
        jobs: Mapping[int, list[Any]],
        finished: Callable[[int, Any], None],
        gather: bool = True,
    ) -> None:
        graph = {
            (stage, index): Task((stage, index), _run_boxed, BoxedCall(function, arguments, []))
            for index, arguments in jobs.items()
        }

        def after_task(key: tuple[str, int], box: list[Any], *_: Any) -> None:
            if box:
                finished(key[1], box.pop())

        watchers = [] if inside_task() else list(Callback.active)  # such as a ProgressBar
        boxes = self._get(graph, list(graph), callbacks=[*watchers, (None, None, None, after_task, None)])
        for key, box in zip(graph, boxes, strict=True):  # A third-party scheduler may ignore callbacks.
            after_task(key, box)
