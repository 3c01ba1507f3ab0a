"""Rounds of tasks on a `distributed.Client`."""

import pkgutil
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from itertools import islice
from typing import Any

import dask
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, as_completed, wait

from distcde.engine.deferred import Later, made
from distcde.engine.fingerprint import CODE
from distcde.engine.task import BoxedCall, run_call
from distcde.errors import ClusterError
from distcde.version import __version__

_UNLIMITED_WORKER_BYTES = 2**31
_SECONDS_BEFORE_SAYING_WAIT = 1.0
_TASKS_AHEAD_PER_THREAD = 8
_MIN_TASKS_AHEAD = 32
# While no task finishes, the client checks this often whether the cluster can still run any.
_SECONDS_BETWEEN_LOOKS = 5.0
# A cluster may recover, so one bad look is not enough.
_LOOKS_BEFORE_GIVING_UP = 4
# Dask's configuration is global, so two threads that set and restore it must take turns.
_config_lock = threading.Lock()


@contextmanager
def _explained() -> Iterator[None]:
    """Turn the failures of a badly set up cluster into messages that name them."""
    try:
        yield
    except KilledWorker as error:
        raise ClusterError(
            f"Workers died repeatedly while running task {error.task}. They may be out of memory or time, "
            "or lack distcde: see their logs, give each thread more memory, and use checkpoint= to keep "
            "finished work."
        ) from error
    except Exception as error:
        if "No module named 'distcde" not in f"{error} {error.__cause__}":
            raise
        raise ClusterError(
            "A worker or the scheduler lacks distcde, or has another version of it. Install the same "
            "version as the client's in the environment of the scheduler and of every worker."
        ) from error


class ClusterBackend:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._checked: set[str] = set()

    def capacity(self) -> tuple[int, int]:
        """Tasks that run at once, and the bytes of memory for each. Waits for the first worker."""
        while not (workers := self._workers()):
            # A pending task, unlike `wait_for_workers`, makes an adaptive cluster start one.
            with _explained():
                probe = self._client.submit(int, key=f"await-workers-{uuid.uuid4().hex}")
                try:
                    probe.result(timeout=_SECONDS_BEFORE_SAYING_WAIT)
                except TimeoutError:
                    print("distcde: the cluster has no workers yet; waiting for one.", file=sys.stderr)
                    probe.result()
                finally:
                    probe.release()
        self._require_this_version(workers)
        sizes = [(worker["nthreads"], worker["memory_limit"]) for worker in workers.values()]
        memory = min(limit // threads or _UNLIMITED_WORKER_BYTES for threads, limit in sizes)
        return sum(threads for threads, _ in sizes), memory

    def hold(self, stage: str, function: Callable[..., Any], arguments: list[Any]) -> Future:
        # A task, not `scatter`: the scheduler can run it again when every holder is lost.
        # It goes first, since other tasks wait for it, or it frees the results that it combines.
        return self._submit(stage, function, arguments, priority=1)

    def fetch(self, held: Future) -> Any:
        with _explained():
            self._await_any([held])
            return held.result()

    def run(
        self,
        stage: str,
        function: Callable[..., Any],
        jobs: Mapping[int, list[Any]],
        finished: Callable[[int, Any], None],
        gather: bool = True,
    ) -> None:
        """Submit a moving window of tasks, so that the scheduler's graph stays small.

        Without `gather`, results stay on the workers and `finished` gets their futures.
        """
        waiting = iter(jobs.items())
        lazy = any(isinstance(value, Delayed | Later) for value in next(iter(jobs.values())))
        running: dict[Future, int] = {}
        completed = as_completed(loop=self._client.loop)

        def fill_window() -> None:
            workers = self._client.nthreads()
            self._require_this_version(workers)
            # An adaptive cluster may have retired its last worker, and starts one only for a pending task.
            threads = max(1, sum(workers.values()))
            # A lazy block is read ahead of its task and then sits in memory, so keep those few.
            window = threads + 1 if lazy else max(_MIN_TASKS_AHEAD, _TASKS_AHEAD_PER_THREAD * threads)
            if not gather:  # Results that wait for their neighbours sit in memory too.
                window = min(window, 2 * threads)
            for index, arguments in islice(waiting, max(0, window - len(running))):
                future = self._submit(stage, function, arguments)
                running[future] = index
                completed.add(future)

        try:
            with _explained():
                fill_window()
                while running:
                    if not completed.has_ready():
                        self._await_any(list(running))
                    batch = completed.next_batch()
                    failed = any(future.status != "finished" for future in batch)
                    results = self._client.gather(batch) if gather or failed else batch
                    for future, result in zip(batch, results, strict=True):
                        finished(running.pop(future), result if gather else future)
                        if gather:
                            future.release()
                    if len(running) < len(jobs):
                        fill_window()
        finally:
            if running:
                with suppress(OSError, RuntimeError):  # The Client may be what failed.
                    self._client.cancel(list(running))

    def _await_any(self, futures: list[Future]) -> None:
        """A worker pauses near its memory limit. If it is idle too, nothing will ever free that memory."""
        stuck = 0
        while not any(future.done() for future in futures):
            try:
                wait(futures, _SECONDS_BETWEEN_LOOKS, "FIRST_COMPLETED")
            except CancelledError:  # gathering it says why
                return
            except TimeoutError:
                workers = list(self._workers().values())
                idle = not any(each["metrics"].get("task_counts", {}).get("executing") for each in workers)
                paused = all(each["status"] == "paused" for each in workers)
                stuck = stuck + 1 if workers and idle and paused else 0
            if stuck == _LOOKS_BEFORE_GIVING_UP:
                raise ClusterError(
                    "Every worker has paused near its memory limit, with no task running. The libraries "
                    "alone take about 400 MB: give each worker 1 GB or more."
                )

    def _workers(self) -> dict[str, dict[str, Any]]:
        # The Client's cached `scheduler_info` can be seconds old and lists only a few workers.
        identity = self._client.sync(self._client.scheduler.identity, n_workers=-1)
        return identity["workers"]

    def _require_this_version(self, workers: Iterable[str]) -> None:
        """Ask through the standard library: a worker that cannot unpickle a task dies without a word."""
        if not (new := [address for address in workers if address not in self._checked]):
            return
        versions, codes = (
            self._client.run(pkgutil.resolve_name, name, workers=new, on_error="return")
            for name in ("distcde.version:__version__", "distcde.engine.fingerprint:CODE")
        )
        for address, answer in versions.items():
            if isinstance(answer, ImportError):
                fault = f"lacks distcde ({answer})"
            elif isinstance(answer, str) and answer != __version__:
                fault = f"has distcde {answer}, but the client has {__version__}"
            elif isinstance(code := codes.get(address), str | ImportError) and code != CODE:
                fault = f"has other code than the client, though both are distcde {__version__}"
            else:  # Any other error is from a worker that has just left.
                continue
            raise ClusterError(
                f"The worker at {address} {fault}. Install the client's version in the environment of "
                "every worker, and restart them."
            )
        self._checked.update(new)

    def _submit(
        self, stage: str, function: Callable[..., Any], arguments: list[Any], priority: int = 0
    ) -> Future:
        slots = [index for index, value in enumerate(arguments) if isinstance(value, Future | Delayed)]
        boxed = [None if index in slots else value for index, value in enumerate(made(arguments))]
        # In-memory blocks are sent on purpose, and the planner bounds their size.
        with _config_lock, dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            supplied = [
                self._client.compute(value) if isinstance(value, Delayed) else value
                for value in (arguments[slot] for slot in slots)
            ]
            key = f"{stage}-{uuid.uuid4().hex}"
            return self._client.submit(
                run_call, BoxedCall(function, boxed, slots), *supplied, key=key, priority=priority
            )
