import json
import socket

import click
import distributed
import pytest
from click.testing import CliRunner

from distcde.cli import main
from distcde.cli.cluster_flags import chosen_cluster, cluster_options
from tests.data.reading import mixed_frame


@click.command()
@cluster_options
def where(**options):
    with chosen_cluster(options):
        client = distributed.get_client()
        (worker,) = client.scheduler_info()["workers"].values()
        listening = [each.getsockname()[0] for each in client.cluster.scheduler.http_server._sockets.values()]
        print(json.dumps([client.scheduler.address, worker["host"], worker["memory_limit"], listening]))


@pytest.fixture
def screen(tmp_path):
    mixed_frame().to_parquet(tmp_path / "data.parquet")
    line = ["screen", str(tmp_path / "data.parquet"), "--response", "y", "--method", "paper"]
    return lambda *options: CliRunner().invoke(main, [*line, *map(str, options)], catch_exceptions=False)


def test_local_workers_listen_on_loopback_only():
    result = CliRunner().invoke(where, ["--workers", "1", "--memory-limit", "1GB"], catch_exceptions=False)
    address, *rest = json.loads(result.stdout)
    assert address.startswith("tcp://127.0.0.1:")
    assert rest == ["127.0.0.1", 10**9, ["127.0.0.1"]]


def test_a_scheduler_file_and_a_checkpoint_change_no_number(screen, cluster, tmp_path):
    (tmp_path / "dask.json").write_text(json.dumps({"address": cluster.scheduler_address}))
    options = ["--scheduler-file", tmp_path / "dask.json", "--checkpoint", tmp_path / "checkpoint"]
    tasks_before = cluster.scheduler.n_tasks
    assert screen(*options).stdout == screen().stdout != ""
    assert cluster.scheduler.n_tasks > tasks_before
    assert "restored from the checkpoint" in screen(*options).stderr


def test_a_scheduler_file_that_never_appears_ends_the_wait(screen, tmp_path):
    result = screen("--scheduler-file", tmp_path / "dask.json", "--connect-timeout", 0.1)
    assert result.exit_code == 1
    assert "No scheduler wrote" in result.stderr


def test_tls_files_reach_the_client(screen, tmp_path, monkeypatch):
    seen = {}

    def refuse(self, address, security, **_):
        seen.update(security.get_tls_config_for_role("client"), required=security.require_encryption)
        raise OSError("handshake failed")

    monkeypatch.setattr(distributed.Client, "__init__", refuse)
    monkeypatch.delattr(distributed.Client, "__del__")
    monkeypatch.setattr(distributed.Security, "get_connection_args", lambda *_: {})
    files = {name: tmp_path / name for name in ("ca-file", "cert", "key")}
    for file in files.values():
        file.touch()
    result = screen(
        "--scheduler", "tls://127.0.0.1:1", *(f"--tls-{name}={file}" for name, file in files.items())
    )
    assert [seen[name] for name in ("ca_file", "cert", "key", "required")] == [
        *map(str, files.values()),
        True,
    ]
    assert result.exit_code == 1
    assert "handshake failed" in result.stderr


@pytest.mark.parametrize("protocol", ["tcp", "tls", "unknown"])
def test_a_failed_connection_leaves_dask_as_it_was(screen, protocol, monkeypatch):
    clients, start = [], distributed.Client.start

    def remember(client, **options):
        clients.append(client)
        start(client, **options)

    monkeypatch.setattr(distributed.Client, "start", remember)
    with socket.socket() as bound:  # ours, and not listening
        bound.bind(("127.0.0.1", 0))
        address = f"{protocol}://127.0.0.1:{bound.getsockname()[1]}"
        failed = screen("--scheduler", address, "--connect-timeout", 0.2)
    assert failed.exit_code == 1
    assert "Cannot connect to the scheduler" in failed.stderr
    # One that is left to the garbage collector can deadlock the next.
    assert [client.status for client in clients] == ["closed"]
    assert screen().exit_code == 0
