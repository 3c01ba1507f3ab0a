"""Work is neither lost nor reused when it should not be."""

import os
import resource
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import dask
import dask.dataframe as dd
import numpy as np
import psutil
import pytest
from dask.diagnostics import Profiler
from distributed import Client, worker_client
from sklearn import config_context
from sklearn.ensemble import StackingClassifier, StackingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import distcde
from distcde.engine import checkpoint, cluster_backend, task
from distcde.engine.runner import Runner
from tests.conftest import loopback_cluster

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")]


def effect(trial, **options):
    study = distcde.estimate_ate(
        trial.drop(columns="job"), "wage", "d", select="none", folds=2, exclude="group", **options
    )
    return study.ate.sel(statistic="estimate").item()


def test_a_checkpoint_of_other_code_is_not_reused(tmp_path, monkeypatch):
    first, again = (Runner(checkpoint=tmp_path).map("clock", time.time_ns, [()]) for _ in range(2))
    monkeypatch.setattr(checkpoint, "CODE", "edited")
    assert first == again != Runner(checkpoint=tmp_path).map("clock", time.time_ns, [()])


def test_a_worker_with_other_code_is_refused(client, monkeypatch):
    monkeypatch.setattr(task, "CODE", "edited")
    with pytest.raises(distcde.ClusterError, match="other code"):
        Runner().map("sum", sum, [([1],)])
    monkeypatch.setattr(cluster_backend, "CODE", "edited")
    with pytest.raises(distcde.ClusterError, match=r"worker at .* has other code"):
        Runner()


def test_an_edit_inside_the_users_model_is_noticed(trial, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    found, folder = [], tmp_path / "work"
    for columns in (1, 1, 3):
        source = (
            f"KEPT = {columns}\ndef some(x):\n    return x[:, :KEPT]\ndef features(x):\n    return some(x)\n"
        )
        (tmp_path / "my_features.py").write_text(source)
        monkeypatch.setattr(sys, "dont_write_bytecode", True)
        monkeypatch.delitem(sys.modules, "my_features", raising=False)
        model = make_pipeline(FunctionTransformer(__import__("my_features").features), LinearRegression())
        estimate = effect(
            trial, outcome_model=model, propensity_model=LogisticRegression(), checkpoint=folder
        )
        found.append((estimate, len(list(folder.iterdir()))))
    assert found[0] == found[1]
    assert found[2][0] != found[0][0]


def test_unfitted_stacks_and_routed_pipelines_are_models(trial):
    stacks = {
        "outcome_model": StackingRegressor([("line", LinearRegression())], cv=2),
        "propensity_model": StackingClassifier([("line", LogisticRegression())], cv=2),
    }
    assert effect(trial, **stacks) == pytest.approx(3000, abs=500)
    weighted = {"outcome_model": make_pipeline(StandardScaler(), LinearRegression()), "weights": "w"}
    with config_context(enable_metadata_routing=True), dask.config.set(scheduler="synchronous"):
        assert effect(trial.assign(w=1 + np.arange(300) % 3), **weighted) == pytest.approx(3000, abs=500)


@pytest.fixture(scope="module")
def fit(data):
    return distcde.fit_density(data, "y", method="paper")


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_a_full_disk_loses_nothing(fit, tmp_path, name):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, before[1]))
    try:
        with pytest.raises(OSError, match="save it elsewhere"):
            distcde.save(fit, tmp_path / name)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert list(tmp_path.iterdir()) == []
    distcde.save(fit, tmp_path / name)
    assert distcde.load(tmp_path / name).equals(fit)


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_zeroed_bytes_are_noticed(fit, tmp_path, name):
    distcde.save(fit, tmp_path / name)
    largest = max(
        (each for each in tmp_path.rglob("*") if each.is_file()), key=lambda each: each.stat().st_size
    )
    content = largest.read_bytes()
    for start in range(2000, len(content) - 1000, len(content) // 7):
        largest.write_bytes(content[:start] + bytes(512) + content[start + 512 :])
        if largest.read_bytes() != content:
            with pytest.raises(distcde.InputError, match="checksum fails"):
                distcde.load(tmp_path / name)


@pytest.mark.parametrize("name", ["fit.nc", "fit.zarr"])
def test_a_result_is_saved_while_a_client_is_active(fit, client, tmp_path, name):
    distcde.save(fit, tmp_path / name)
    assert distcde.load(tmp_path / name).equals(fit)


def test_work_that_cannot_fit_is_refused_with_its_size(fit, trial):
    new = {"a": np.zeros(10**6), "b": ["low"] * 10**6} | {
        name: np.zeros(10**6) for name in fit.cde.inputs if name != "b"
    }
    for ask in (lambda: fit.cde.pdf(new, np.arange(10**6)), lambda: fit.cde.sample(new, 10**6)):
        with pytest.raises(distcde.InputError, match="8,000 GB"):
            ask()
    with pytest.raises(distcde.InputError, match="from 1 to 10000, but is 1000000"):
        effect(trial, repeats=10**6)


def test_workers_that_have_all_paused_do_not_hang_the_call(monkeypatch):
    monkeypatch.setattr(cluster_backend, "_SECONDS_BETWEEN_LOOKS", 0.2)
    limits = {f"distributed.worker.memory.{key}": False for key in ("terminate", "spill", "target")}
    with dask.config.set(limits), loopback_cluster(1, memory_limit="20MB") as cluster, Client(cluster):
        runner = Runner()
        time.sleep(0.5)
        with pytest.raises(distcde.ClusterError, match="paused near its memory limit"):
            runner.map("sum", sum, [([1],)])


def test_a_persisted_frame_works_inside_a_task(client, data):
    def on_a_worker():
        with worker_client() as inner:
            return distcde.screen(inner.get_dataset("held"), "y").rho.values

    frame = data[["y", "a", "w"]]
    client.publish_dataset(held=dd.from_pandas(frame, 2).persist())
    try:
        found = client.submit(on_a_worker).result()
    finally:
        client.unpublish_dataset("held")
    np.testing.assert_allclose(found, distcde.screen(frame, "y").rho)


def test_concurrent_calls_leave_dasks_settings_alone(client):
    key = "distributed.admin.large-graph-warning-threshold"
    before = dask.config.get(key)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: Runner().map("sum", sum, [([1],)] * 30), range(4)))
    assert dask.config.get(key) == before


def test_dasks_own_diagnostics_see_the_tasks_and_no_process_is_started():
    with Profiler() as profiler, dask.config.set(scheduler="processes"):
        assert Runner().map("who", os.getpid, [()] * 3) == [os.getpid()] * 3
    assert len(profiler.results) == 3


def test_ctrl_c_with_workers_prints_one_line(tmp_path):
    distcde.datasets.simulate(1, n=20_000, p=20).to_parquet(tmp_path / "t.parquet")
    words = [sys.executable, "-m", "distcde", "density", "t.parquet", "--response", "y", "--workers", "2"]
    usual = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with psutil.Popen(
        words, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True, **usual
    ) as process:
        assert any("2 local workers" in line for line in process.stderr)
        time.sleep(1)
        os.killpg(process.pid, signal.SIGINT)
        said = process.stderr.read()
        assert process.wait() == 130
    assert "Interrupted" in said
    assert "Traceback" not in said
