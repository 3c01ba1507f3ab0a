"""All use of Dask: choose a scheduler, then run rounds of independent tasks on it."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from typing import Any, Self

import dask
import dask.multiprocessing
import dask.threaded
from dask.base import get_scheduler
from distributed import Client, get_client, get_worker
from distributed.threadpoolexecutor import thread_state
from numba.core.event import install_listener

from distcde.engine.checkpoint import MISSING, Checkpoint, task_token
from distcde.engine.cluster_backend import ClusterBackend
from distcde.engine.deferred import Deferred
from distcde.engine.local_backend import LocalBackend
from distcde.engine.pair_tree import PairTree
from distcde.engine.progress import CompileNotice, Progress
from distcde.engine.task import inside_task, one_thread
from distcde.errors import InputError

# The interpreter, the libraries, shared arrays and Dask's own buffers take the rest of a worker.
_TASK_SHARE_OF_MEMORY = 0.3
# Larger tasks are no faster, and they make progress and checkpoints coarse.
_MAX_TASK_BYTES = 2**29


def _on_worker() -> bool:
    try:
        get_worker()
    except ValueError:
        return False
    return True


def _choose_backend() -> LocalBackend | ClusterBackend:
    if _on_worker() and not inside_task() and not getattr(thread_state, "proceed", True):
        # Inside `worker_client`, this thread has left the worker's pool, and may wait for other tasks.
        return ClusterBackend(get_client())
    if inside_task() or _on_worker():
        # Waiting here for tasks that need this very thread could block for ever.
        return LocalBackend(dask.get)
    get = get_scheduler()
    owner = getattr(get, "__self__", None)
    if isinstance(owner, Client):
        return ClusterBackend(owner)
    # That scheduler starts new processes for each of many short rounds, and the kernels free the GIL anyway.
    return LocalBackend(dask.threaded.get if get in (None, dask.multiprocessing.get) else get)


def _payloads(arguments: Sequence[Any]) -> list[Any]:
    return [value.payload if isinstance(value, Deferred) else value for value in arguments]


def _identity(value: Any) -> Any:
    return value


class Runner:
    """Runs tasks on the active Client, else on Dask's configured scheduler, else on threads.

    Attributes
    ----------
    cores : int
        Tasks that can run at once.
    memory : int
        Bytes that one task may use.
    """

    def __init__(
        self, progress: bool | None = None, checkpoint: str | os.PathLike[str] | None = None
    ) -> None:
        if progress not in (None, True, False):
            raise InputError(f"progress must be True, False or None, not {progress!r}.")
        self._progress = progress
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint)
        self._backend = _choose_backend()
        self._exit = ExitStack()
        cores, memory = self._backend.capacity()
        memory = min(int(_TASK_SHARE_OF_MEMORY * memory), _MAX_TASK_BYTES)
        if self._checkpoint is not None:
            cores, memory = self._checkpoint.settle_capacity(cores, memory)
        self.cores = cores
        self.memory = memory

    def __enter__(self) -> Self:
        # The client's own linear algebra must not depend on a thread count either.
        self._exit.enter_context(one_thread())
        if self._progress is not False:
            self._exit.enter_context(install_listener("numba:compile", CompileNotice()))
        return self

    def __exit__(self, *_: object) -> None:
        self._exit.close()

    @property
    def checkpointing(self) -> bool:
        return self._checkpoint is not None

    def share(self, value: Any) -> Deferred:
        """An argument for many tasks that travels once to each worker."""
        return self.share_result(_identity, value)

    def share_result(self, function: Callable[..., Any], *arguments: Any) -> Deferred:
        """Like `share`, for a value that a worker builds and the client need never hold."""
        token = task_token(function, arguments) if self.checkpointing else ""
        return Deferred(self._backend.hold("shared", function, _payloads(arguments)), token)

    def map(
        self, stage: str, function: Callable[..., Any], jobs: Sequence[Sequence[Any]], *, keep: bool = True
    ) -> list[Any]:
        """`function(*job)` for each job, in order. `stage` names the tasks for people.

        Unless `keep` is false, results go to the checkpoint, and so must be made of arrays, numbers,
        text, tuples, lists and dicts with text keys.
        """
        store = self._checkpoint if keep else None
        names = [f"{stage}-{task_token(function, job)}" for job in jobs] if store else []
        results = [store.read(name) for name in names] if store else [MISSING] * len(jobs)
        pending = {index: _payloads(job) for index, job in enumerate(jobs) if results[index] is MISSING}

        with closing(Progress(stage, len(jobs), len(jobs) - len(pending), self._progress)) as progress:

            def finished(index: int, result: Any) -> None:
                results[index] = result
                if store:
                    store.write(names[index], result)
                progress.advance()

            if pending:
                self._backend.run(stage, function, pending, finished)
        return results

    def reduce(
        self,
        stage: str,
        function: Callable[..., Any],
        jobs: Sequence[Sequence[Any]],
        combine: Callable[[Any, Any], Any],
        *,
        keep: bool = True,
    ) -> Any:
        """Like `map`, but the workers `combine` neighbouring results, and only the last comes here.

        The pairs depend on the number of jobs alone, so sums round alike on every scheduler. A checkpoint
        keeps only the last result.
        """
        return self.reduce_each(stage, function, [jobs], combine, keep=keep)[0]

    def reduce_each(
        self,
        stage: str,
        function: Callable[..., Any],
        lists: Sequence[Sequence[Sequence[Any]]],
        combine: Callable[[Any, Any], Any],
        *,
        keep: bool = True,
    ) -> list[Any]:
        """`reduce` for each of several lists of jobs, in one round."""
        store = self._checkpoint if keep else None
        tokens = [task_token(combine, [task_token(function, job) for job in jobs]) for jobs in lists if store]
        totals = [store.read(f"{stage}-{token}") for token in tokens] if store else [MISSING] * len(lists)

        def join(*pair: Any) -> Any:
            return self._backend.hold(f"{stage}-combine", combine, list(pair))

        trees = {at: PairTree(len(jobs), join) for at, jobs in enumerate(lists) if totals[at] is MISSING}
        places = [(at, place) for at in trees for place in range(len(lists[at]))]
        if places:
            with closing(Progress(stage, len(places), 0, self._progress)) as progress:

                def finished(index: int, held: Any) -> None:
                    at, place = places[index]
                    trees[at].add(place, held)
                    progress.advance()

                pending = {index: _payloads(lists[at][place]) for index, (at, place) in enumerate(places)}
                self._backend.run(stage, function, pending, finished, gather=False)
        for at, tree in trees.items():
            totals[at] = self._backend.fetch(tree.root)
            if store:
                store.write(f"{stage}-{tokens[at]}", totals[at])
        return totals
