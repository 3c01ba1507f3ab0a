"""Whatever happens to the workers or the client, the answer is that of an undisturbed run."""

import os
import signal
import subprocess
import sys
import threading

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import distcde
from distcde.engine import progress, task, task_sizes
from distcde.selection import ranking
from tests.conftest import loopback_cluster

pytestmark = pytest.mark.slow

DATA = distcde.datasets.simulate(1, 400, 40)
OPTIONS = {"given": "w", "method": "paper"}


@pytest.fixture(autouse=True)
def _many_tasks(monkeypatch):
    monkeypatch.setattr(task_sizes, "_TARGET_SECONDS", 1e-4)
    monkeypatch.setattr(task_sizes, "_MAX_TASKS", 40)
    monkeypatch.setattr(ranking, "GROUP_WIDTH", 1)


@pytest.fixture(scope="module")
def undisturbed():
    return distcde.fit_density(DATA, "y", **OPTIONS)


@pytest.fixture
def computed(monkeypatch):
    """The functions of the tasks that really ran in this process."""
    names = []

    def recorded(call, *supplied):
        asked = call.arguments[2] if call.function.__name__ == "_answer_block" else [call]
        names.extend(each.function.__name__ for each in asked)
        return task.run_call(call, *supplied)

    monkeypatch.setattr("distcde.engine.local_backend.run_call", recorded)
    return names


def test_workers_that_arrive_late_or_are_killed_change_nothing(undisturbed, monkeypatch, capsys):
    killed, advance = {}, progress.Progress.advance
    with loopback_cluster(0) as cluster, Client(cluster) as client:

        def kill_once_a_stage(self):
            if self._stage in ("screen", "refine") and self._stage not in killed:
                holders = [
                    worker for key, held in client.who_has().items() if "shared" in key for worker in held
                ]
                killed[self._stage] = client.run(os.getpid, workers=holders[:1])[holders[0]]
                os.kill(killed[self._stage], signal.SIGKILL)
            advance(self)

        monkeypatch.setattr(progress.Progress, "advance", kill_once_a_stage)
        # One worker, which its nanny restarts: every copy of the shared arrays dies with it.
        arrival = threading.Timer(1.5, cluster.scale, [1])
        arrival.start()
        fit = distcde.fit_density(DATA, "y", **OPTIONS)
    assert len(set(killed.values())) == 2
    assert "no workers yet" in capsys.readouterr().err
    xr.testing.assert_allclose(fit, undisturbed, rtol=0, atol=1e-9)


KILLED_CLIENT = """
import os, signal, sys, dask, distcde
from distcde.engine import task_sizes
from distcde.engine import progress
from distcde.selection import ranking

task_sizes._TARGET_SECONDS, task_sizes._MAX_TASKS, ranking.GROUP_WIDTH = 1e-4, 40, 1

def die_in_refinement(self):
    if self._stage == "refine":
        os.kill(os.getpid(), signal.SIGKILL)

progress.Progress.advance = die_in_refinement
dask.config.set(scheduler="synchronous")
data = distcde.datasets.simulate(1, 400, 40)
distcde.fit_density(data, "y", given="w", method="paper", checkpoint=sys.argv[1])
"""


def test_a_killed_client_resumes_without_redoing_finished_work(undisturbed, tmp_path, computed):
    assert subprocess.run([sys.executable, "-c", KILLED_CLIENT, tmp_path]).returncode == -signal.SIGKILL
    assert len(list(tmp_path.glob("refine-*"))) == 1
    # The rerun has more cores than the first run, and must still cut the same tasks.
    with dask.config.set(scheduler="threads", num_workers=4):
        fit = distcde.fit_density(DATA, "y", checkpoint=tmp_path, **OPTIONS)
    assert "rho_task" not in computed
    assert computed.count("cv_losses") == len(list(tmp_path.glob("refine-*"))) - 1
    xr.testing.assert_allclose(fit, undisturbed, rtol=0, atol=1e-9)


def test_only_damaged_checkpoint_files_are_computed_again(undisturbed, tmp_path, computed):
    distcde.screen(DATA, "y", checkpoint=tmp_path, **OPTIONS)
    cut, emptied, flipped = sorted(tmp_path.glob("screen-*"))[:3]
    cut.write_bytes(cut.read_bytes()[:200])
    emptied.write_bytes(b"")
    content, value = flipped.read_bytes(), np.load(flipped)["array0"].tobytes()
    flipped.write_bytes(content.replace(value, value[::-1]))
    computed.clear()
    again = distcde.screen(DATA, "y", checkpoint=tmp_path, **OPTIONS)
    assert computed.count("rho_task") == 3
    np.testing.assert_allclose(again.rho, undisturbed.rho, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    "change",
    [
        {"data": DATA.assign(xc7=DATA.xc7.to_numpy()[::-1])},
        {"data": DATA.assign(y=DATA.y.where(DATA.index != 200, 9.0))},
        {"kernel": "gaussian4"},
        {"reference": 0.3},
        {"seed": 1},
        {"kinds": {"xd*": "unordered"}},
    ],
)
@pytest.mark.filterwarnings("ignore:.*kernel window")
def test_other_data_or_options_are_never_taken_for_the_same_job(change, tmp_path, monkeypatch):
    monkeypatch.undo()
    call = {"data": DATA, "response": "y", "given": "w", "anchors": 32}
    first = distcde.screen(**call, checkpoint=tmp_path)
    changed = distcde.screen(**call | change, checkpoint=tmp_path)
    xr.testing.assert_identical(changed, distcde.screen(**call | change))
    assert not changed.rho.equals(first.rho)


def test_the_default_method_resumes_every_stage(tmp_path, computed, monkeypatch):
    monkeypatch.setattr(task_sizes, "_TARGET_SECONDS", 1.0)
    rows = DATA.iloc[:100, :6].assign(y=lambda frame: frame.y + 4 * frame.xc1)
    first = distcde.fit_density(rows, "y", checkpoint=tmp_path)
    computed.clear()
    xr.testing.assert_identical(distcde.fit_density(rows, "y", checkpoint=tmp_path), first)
    assert not {"rho_task", "_test_task", "_step_task", "_stack_task", "left_out_densities"} & set(computed)


def test_a_checkpoint_that_cannot_be_written_is_refused(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(distcde.InputError, match="not a folder that can be written"):
        distcde.screen(DATA, "y", checkpoint=tmp_path / "file")
