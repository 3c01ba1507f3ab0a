"""The options that choose where tasks run."""

import logging
import os
import signal
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from multiprocessing import resource_tracker
from typing import Any

import click

from distcde.cli.messages import say
from distcde.cli.shared_flags import together
from distcde.errors import ClusterError, InputError

_PEM = click.Path(exists=True, dir_okay=False)
_PLACES = ("scheduler", "scheduler_file", "workers")
_TLS = ("tls_ca_file", "tls_cert", "tls_key")
_SMALLEST_WORKER_BYTES = 400e6
_DEFAULT_TIMEOUT = 60

cluster_options = together(
    click.option(
        "--workers", type=click.IntRange(1), metavar="N", help="Start N local processes. Default: threads."
    ),
    click.option("--memory-limit", metavar="SIZE", help="For each of --workers, such as 4GB."),
    click.option("--scheduler", metavar="ADDRESS", help="Use a running Dask scheduler."),
    click.option("--scheduler-file", metavar="FILE", help="Use the scheduler that wrote this file."),
    click.option(
        "--connect-timeout",
        type=click.FloatRange(0, min_open=True),
        metavar="SECONDS",
        help=f"How long to wait for the scheduler. Default: {_DEFAULT_TIMEOUT}.",
    ),
    click.option(
        "--tls-ca-file", type=_PEM, help="The authority that signed a tls:// scheduler's certificate."
    ),
    click.option("--tls-cert", type=_PEM, help="This client's certificate."),
    click.option("--tls-key", type=_PEM, help="Its private key, unless --tls-cert holds it."),
)


@contextmanager
def chosen_cluster(options: dict[str, Any]) -> Iterator[None]:
    """Take the `cluster_options` out of `options`, and make their cluster the active one."""
    scheduler, scheduler_file, workers = places = [options.pop(name) for name in _PLACES]
    tls = [options.pop(name) for name in _TLS]
    memory_limit, timeout = options.pop("memory_limit"), options.pop("connect_timeout")
    remote = scheduler is not None or scheduler_file is not None
    if sum(place is not None for place in places) > 1:
        raise InputError("Give only one of --scheduler, --scheduler-file and --workers.")
    if memory_limit is not None and workers is None:
        raise InputError(
            "--memory-limit applies to the processes that --workers starts. Give both, or neither."
        )
    if (any(tls) or timeout) and not remote:
        raise InputError("--connect-timeout and the --tls options apply to --scheduler or --scheduler-file.")
    if workers is not None:
        with _local_cluster(workers, memory_limit):
            yield
    elif remote:
        with _connect(scheduler, scheduler_file, _security(*tls), timeout or _DEFAULT_TIMEOUT):
            yield
    else:
        yield


@contextmanager
def _without_interrupts() -> Iterator[None]:
    """Ctrl-C goes to the whole process group. Workers that start meanwhile inherit deafness to it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # its start would lift the block
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _local_cluster(workers: int, memory_limit: str | None) -> Iterator[None]:
    from dask.utils import parse_bytes
    from distributed import Client, LocalCluster

    try:
        enough = memory_limit is None or parse_bytes(memory_limit) >= _SMALLEST_WORKER_BYTES
    except ValueError:
        enough = False
    if not enough:
        raise InputError(f"--memory-limit must be a size from 400MB up, such as 4GB, not {memory_limit!r}.")
    # Whoever can reach a scheduler can run code on it, so nothing listens beyond this machine.
    with ExitStack() as stack:
        with _without_interrupts():
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=memory_limit or "auto",
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                silence_logs=logging.CRITICAL,
            )
            stack.enter_context(Client(stack.enter_context(cluster)))
        say(f"{workers} local worker{'s' * (workers > 1)}; dashboard at {cluster.dashboard_link}")
        yield


def _security(ca_file: str | None, cert: str | None, key: str | None) -> Any:
    from distributed.security import Security

    if not (ca_file or cert or key):
        return None  # Dask's own configuration applies
    if not (ca_file and cert):
        raise InputError("TLS needs both --tls-ca-file and --tls-cert.")
    security = Security(
        tls_ca_file=ca_file, tls_client_cert=cert, tls_client_key=key, require_encryption=True
    )
    try:
        security.get_connection_args("client")
    except OSError as error:
        raise InputError(f"The --tls options must name PEM files that belong together ({error}).") from error
    return security


def _connect(address: str | None, file: str | None, security: Any, timeout: float) -> Any:
    from distributed import Client

    class TidyClient(Client):
        def start(self, **options: Any) -> None:
            try:
                super().start(**options)
            except BaseException:
                # A half-started Client stays Dask's default scheduler. And when the garbage collector
                # closes it while another one starts, the two deadlock on a lock that all Clients share.
                self.close()
                raise

    if file is not None and not os.path.isfile(file):
        # A batch script starts the scheduler just before this; but a Client would wait for ever.
        say(f"waiting for the scheduler to write {file}")
        deadline = time.monotonic() + timeout
        while not os.path.isfile(file):
            if time.monotonic() > deadline:
                raise ClusterError(
                    f"No scheduler wrote {file} within {timeout:g} s. Check the path and its log."
                )
            time.sleep(0.1)
    if address is not None and not address.strip():
        raise InputError("--scheduler is empty. Give an address such as tcp://10.0.0.5:8786.")
    try:
        return TidyClient(address, scheduler_file=file, security=security, timeout=timeout)
    except (OSError, RuntimeError, ValueError, TypeError) as error:
        raise ClusterError(
            f"Cannot connect to the scheduler {address or f'of {file}'} ({error}). Check that it is running, "
            "its address, and the --tls options."
        ) from error
