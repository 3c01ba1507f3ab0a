"""What the command line says when the cluster is not as it should be."""

import shutil
import signal
import sys
import sysconfig
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

import distcde
from deploy.tests.processes import (
    PATIENCE,
    await_port,
    daemon,
    exposed,
    listeners,
    make_certificate,
    wait_for,
)
from distcde.cli import main

PORT = 8790
ON_LOOPBACK = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]


@pytest.fixture(autouse=True)
def deadline():
    """The command runs in this process, and the worst that a bad cluster can do is make it wait for ever."""
    signal.signal(signal.SIGALRM, lambda *_: pytest.fail("The command hangs."))
    signal.alarm(PATIENCE)
    yield
    signal.alarm(0)


@contextmanager
def dask_process(role, folder, *options, python=(sys.executable,)):
    words = [*python, "-m", "dask", role, *ON_LOOPBACK, *options]
    with daemon(words, folder / f"{role}.log", cwd=folder) as process:
        yield process


@contextmanager
def scheduler(folder, *options, **how):
    with dask_process("scheduler", folder, f"--port={PORT}", *options, **how) as process:
        await_port(process, PORT)
        yield


def worker(folder, *options, protocol="tcp", **how):
    address = f"{protocol}://127.0.0.1:{PORT}"
    return dask_process("worker", folder, address, "--nthreads=1", "--no-nanny", *options, **how)


def python_with(folder, version):
    """A command for this Python with every package but distcde, and with that `version` of it, if any."""
    packages = folder / "packages"
    packages.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if "distcde" not in entry.name:
            (packages / entry.name).symlink_to(entry)
    if version:
        copy = shutil.copytree(Path(distcde.__file__).parent, packages / "distcde")
        (copy / "version.py").write_text(f"__version__ = {version!r}\n")
    return ["env", f"PYTHONPATH={packages}", sys.executable, "-S"]


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "data" / "table.parquet"
    path.parent.mkdir()
    distcde.datasets.simulate(1, n=200, p=10).to_parquet(path)
    return path


def screen(table, *options, protocol="tcp"):
    address = f"--scheduler={protocol}://127.0.0.1:{PORT}"
    return CliRunner().invoke(main, ["screen", str(table), "--response=y", address, *map(str, options)])


def error_of(result):
    assert isinstance(result.exception, SystemExit), result.exc_info
    assert result.exit_code == 1
    (line,) = [line for line in result.stderr.splitlines() if line.startswith("distcde: error: ")]
    return line


@pytest.mark.parametrize(
    ("version", "message"),
    [(None, "lacks distcde"), ("0.0.1", f"has distcde 0.0.1, but the client has {distcde.__version__}")],
)
def test_worker_without_this_version(table, tmp_path, version, message):
    with scheduler(tmp_path), worker(tmp_path, python=python_with(tmp_path, version)):
        # The first call begins before the worker has joined, and the second after.
        for _ in range(2):
            assert message in error_of(screen(table))


def test_scheduler_without_distcde(table, tmp_path):
    with scheduler(tmp_path, python=python_with(tmp_path, None)), worker(tmp_path):
        assert "scheduler lacks distcde" in error_of(screen(table))


def test_worker_that_cannot_see_the_input(table, tmp_path):
    stores = [table, table.with_suffix(".zarr")]
    distcde.convert(*stores)
    hide = 'mount -t tmpfs tmpfs "$0" && exec "$@"'
    elsewhere = ["unshare", "--mount", "sh", "-c", hide, str(table.parent), sys.executable]
    with scheduler(tmp_path), worker(tmp_path, python=elsewhere):
        for store in stores:
            assert f"cannot see the input file {store}" in error_of(screen(store))


def tls_options(certificate, key):
    return [f"--tls-ca-file={certificate}", f"--tls-cert={certificate}", f"--tls-key={key}"]


def test_tls_options_reach_the_client(table, tmp_path):
    ours, other = make_certificate(tmp_path / "ours"), make_certificate(tmp_path / "other")
    options = tls_options(*ours)
    local = CliRunner().invoke(main, ["screen", str(table), "--response=y"])
    with scheduler(tmp_path, *options), worker(tmp_path, *options, protocol="tls"):
        admitted = screen(table, *options, protocol="tls")
        assert admitted.exit_code == 0, admitted.stderr
        assert admitted.stdout == local.stdout
        for wrong in ([], tls_options(*other), [options[0], *tls_options(*other)[1:]]):
            assert "--tls" in error_of(screen(table, "--connect-timeout=2", *wrong, protocol="tls"))


def test_local_workers_listen_on_loopback_only(table, tmp_path):
    seen = set()

    def ended():
        assert not exposed()
        seen.update(pid for *_, pid in listeners() if pid in family(command))
        return command.poll() is not None

    words = [sys.executable, "-m", "distcde", "screen", table, "--response=y", "--workers=1"]
    with daemon(words, tmp_path / "command.log") as command:
        wait_for(ended, "the command to end", pause=0.1)
    assert command.returncode == 0
    assert len(seen) >= 2, "Both the scheduler and the worker should have been seen listening."


def family(process):
    try:
        return {process.pid, *(child.pid for child in process.children(recursive=True))}
    except psutil.NoSuchProcess:
        return set()
