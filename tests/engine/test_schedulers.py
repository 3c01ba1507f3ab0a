import threading
import time
from contextlib import contextmanager

import dask
import numpy as np
import pytest
import xarray as xr
from dask.utils import key_split
from distributed import get_task_stream

import distcde
from distcde.engine import progress, task_sizes
from distcde.engine.runner import Runner
from distcde.selection import p_values, ranking

DATA = distcde.datasets.simulate(3, 300, 40)
CALLS = {
    "paper": {"response": "y", "method": "paper"},
    "sampled": {"response": "y", "method": "paper", "anchors": 64, "pool": 2},
    "binary": {
        "response": "xd1",
        "method": "paper",
        "refine": "optimize",
        "pool": 1,
        "kinds": {"xd*": "unordered"},
    },
    "auto": {"response": "y"},
}


@contextmanager
def task_names(client):
    """The names under which the dashboard shows the tasks that ran."""
    names = set()
    with get_task_stream(client) as stream:
        yield names
    names.update(key_split(task["key"]) for task in stream.data)


def answers(name):
    fit = distcde.fit_density(DATA, given="w", progress=False, **CALLS[name])
    return fit.drop_attrs().assign(predicted=("row", fit.cde.logpdf(DATA).values))


@pytest.mark.parametrize("name", CALLS)
def test_schedulers_and_block_sizes_agree(name, cluster, request, monkeypatch):
    with dask.config.set(scheduler="synchronous"):
        expected = answers(name)
    monkeypatch.setattr(task_sizes, "_MIN_SECONDS", 1e-3)
    monkeypatch.setattr(ranking, "GROUP_WIDTH", 15)
    monkeypatch.setattr(p_values, "GROUP_WIDTH", 3)
    if name != "auto":
        with dask.config.set(scheduler="threads", num_workers=3):
            xr.testing.assert_allclose(answers(name), expected, rtol=0, atol=1e-6)
    request.getfixturevalue("client")
    xr.testing.assert_allclose(answers(name), expected, rtol=0, atol=1e-6)


def test_threads_agree_on_the_default_selection(monkeypatch):
    with dask.config.set(scheduler="synchronous"):
        expected = distcde.fit_density(DATA, "y", given="w", adjust=False)
    monkeypatch.setattr(task_sizes, "_MIN_SECONDS", 1e-4)
    monkeypatch.setattr(p_values, "GROUP_WIDTH", 3)
    xr.testing.assert_allclose(
        distcde.fit_density(DATA, "y", given="w", adjust=False), expected, rtol=0, atol=1e-6
    )


def test_every_stage_runs_on_the_workers_under_a_readable_name(client):
    with task_names(client) as names:
        distcde.fit_density(DATA, "y", given="w", adjust=False).cde.mean(DATA)
    assert {"screen", "test", "step", "refine", "tune", "predict"} <= names


def test_a_shared_array_is_one_task_for_all_jobs(client):
    with task_names(client) as names, Runner() as runner:
        shared = runner.share(np.arange(10.0))
        assert runner.map("total", np.sum, [(shared,)] * 40) == [45] * 40
        assert sum(key.startswith("shared") for key in client.who_has()) == 1
    assert names >= {"shared", "total"}


def test_an_interrupt_cancels_the_tasks_and_leaves_the_client_usable(client, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    monkeypatch.setattr(progress.Progress, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        Runner().map("nap", time.sleep, [(0.3,)] * 200)
    monkeypatch.undo()
    assert Runner().map("negate", np.negative, [(1,), (2,)]) == [-1, -2]
    assert not client.run_on_scheduler(
        lambda dask_scheduler: [key for key in dask_scheduler.tasks if "nap" in key]
    )


def test_a_call_inside_a_task_does_not_wait_for_the_busy_workers(client):
    futures = [client.submit(distcde.screen, DATA, "y", method="paper", pure=False) for _ in range(2)]
    first, second = client.gather(futures)
    assert first.rho.equals(second.rho)


def test_no_client_means_threads_in_this_process():
    names = Runner().map("where", lambda: threading.current_thread().name, [()] * 4)
    assert threading.current_thread().name not in names


class Capacity:
    def __init__(self, cores, memory=2**28):
        self.cores, self.memory = cores, memory


def test_blocks_fit_in_memory_whatever_the_width_of_the_table():
    sizes = {"column_bytes": 400_000, "fixed_bytes": 2**26, "min_width": 256}
    for columns in (10**3, 10**5, 10**7):
        width, _ = task_sizes.plan_blocks(Capacity(2), columns, 64, task_sizes.Cost(columns / 100, **sizes))
        assert 100 < width <= (2**28 - 2**26) / 400_000


def test_a_tall_narrow_table_fills_a_cluster_with_row_tiles():
    width, tiles = task_sizes.plan_blocks(
        Capacity(64), 10, 1, task_sizes.Cost(500, column_bytes=10**6, min_width=256)
    )
    assert (width >= 10, tiles >= 64) == (True, True)


def test_batch_logs_get_plain_lines_with_the_time_left(capsys):
    Runner(progress=True).map("count", abs, [(1,)] * 3)
    log = capsys.readouterr().err
    assert "distcde: count: 1/3 tasks, about" in log
    assert "3/3 tasks in" in log
    assert "\r" not in log


def test_terminals_get_a_bar_and_short_work_stays_silent(capsys, monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 1e6)
    monkeypatch.setattr(progress, "_is_terminal", lambda: True)
    for quiet in (None, False):
        Runner(progress=quiet).map("count", abs, [(1,)] * 3)
    assert not capsys.readouterr().err
    Runner(progress=True).map("count", abs, [(1,)] * 3)
    assert "\rcount:" in capsys.readouterr().err


def test_tasks_are_submitted_though_an_adaptive_cluster_has_retired_its_last_worker(client, monkeypatch):
    with Runner(progress=False) as runner:
        monkeypatch.setattr(client, "nthreads", dict)
        assert runner.reduce("sum", abs, [(-1,), (2,), (-3,)], np.add) == 6
        assert runner.map("each", abs, [(-1,), (2,)]) == [1, 2]
