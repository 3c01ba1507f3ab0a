"""A scheduler and two workers on hosts of their own: network namespaces on a bridge, over TLS."""

import os
from contextlib import ExitStack

import pytest

import distcde
from deploy.tests.analysis import assert_same_numbers
from deploy.tests.documented_install import python_with_extra
from deploy.tests.processes import PATIENCE, daemon, make_certificate, run, wait_for

HOSTS = {"scheduler": "10.77.0.2", "first": "10.77.0.3", "second": "10.77.0.4"}
SCHEDULER = f"tls://{HOSTS['scheduler']}:8786"
# A cut cable sends no word, so only timeouts can tell. Dask's own are minutes long.
TIMEOUTS = {
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "12s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "5s",
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "20s",
}


@pytest.fixture
def on_host(tmp_path):
    """For each host, the words that run a command there."""
    run("ip", "link", "add", "bridge0", "type", "bridge")
    run("ip", "address", "add", "10.77.0.1/24", "dev", "bridge0")
    run("ip", "link", "set", "bridge0", "up")
    with ExitStack() as stack:
        stack.callback(run, "ip", "link", "delete", "bridge0")
        words, own = {}, os.readlink("/proc/self/ns/net")
        for name, address in HOSTS.items():
            holder = stack.enter_context(
                daemon(["unshare", "--net", "sleep", "infinity"], tmp_path / name)
            ).pid
            wait_for(lambda pid=holder: os.readlink(f"/proc/{pid}/ns/net") != own, "a namespace")
            words[name] = ["nsenter", f"--net=/proc/{holder}/ns/net"]
            run("ip", "link", "add", name, "type", "veth", "peer", "name", "eth0", "netns", str(holder))
            run("ip", "link", "set", name, "master", "bridge0", "up")
            for command in (f"address add {address}/24 dev eth0", "link set eth0 up", "link set lo up"):
                run(*words[name], "ip", *command.split())
        yield words


def test_a_worker_that_is_cut_off_changes_nothing(analysis, on_host, tmp_path):
    table, output, checkpoint = tmp_path / "table.parquet", tmp_path / "fit.nc", tmp_path / "checkpoint"
    distcde.datasets.simulate(1, n=1500, p=400).to_parquet(table)
    expected = distcde.fit_density(table, "y", given="w")
    certificate, key = make_certificate(tmp_path / "keys")
    tls = ["--tls-ca-file", str(certificate), "--tls-cert", str(certificate), "--tls-key", str(key)]
    python, options = python_with_extra("hpc", tmp_path), {"env": os.environ | TIMEOUTS, "cwd": tmp_path}
    with ExitStack() as stack:
        for name, address in HOSTS.items():
            role = ["scheduler"] if name == "scheduler" else ["worker", SCHEDULER, "--nthreads=1"]
            where = [f"--host={address}", "--dashboard-address=127.0.0.1:0"]
            words = [*on_host[name], python, "-m", "dask", *role, *where, *tls]
            stack.enter_context(daemon(words, tmp_path / f"{name}.log", **options))
        log = tmp_path / "scheduler.log"
        wait_for(lambda: log.read_text().count("Starting worker compute stream") == 2, "both workers")
        command = ["density", table, "--response", "y", "--given", "w", "--output", output]
        command += ["--checkpoint", checkpoint, "--scheduler", SCHEDULER, *tls]
        client = stack.enter_context(
            daemon([python, "-m", "distcde", *command], tmp_path / "client.log", **options)
        )
        wait_for(
            lambda: len(list(checkpoint.glob("*.npz"))) > 8 or client.poll() is not None,
            "results",
            pause=0.02,
        )
        run("ip", "link", "set", "second", "down")
        assert client.poll() is None
        assert client.wait(PATIENCE) == 0
        assert f"Remove worker addr: tls://{HOSTS['second']}" in log.read_text()
    assert_same_numbers(distcde.load(output), expected)
