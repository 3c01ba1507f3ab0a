"""The scheduler, the source and a checkpoint change nothing."""

import dask
import numpy as np
import pytest
from sklearn.ensemble import RandomForestRegressor

import distcde
from distcde.engine.local_backend import LocalBackend

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


def assert_same(study, expected):
    for name in ("ate", "att", "propensity", "mu0", "mu1", "in_propensity", "in_outcome", "rho"):
        np.testing.assert_allclose(study[name], expected[name], rtol=0, atol=1e-6)
    np.testing.assert_array_equal(study.role, expected.role)


@pytest.mark.parametrize("case", ["default", "paper", "unseeded learner"])
def test_threads_one_thread_and_worker_processes_agree(frame, client, case):
    forest, original = RandomForestRegressor(3), frame.copy()
    options = {"default": {}, "paper": {"method": "paper"}, "unseeded learner": {"outcome_model": forest}}
    studies = []
    for scheduler in (client, "threads", "synchronous"):
        with dask.config.set(scheduler=scheduler):
            studies.append(distcde.estimate_ate(frame, "y", "d", folds=2, **options[case]))
    assert_same(studies[0], studies[2])
    assert_same(studies[1], studies[2])
    assert forest.random_state is None
    assert not hasattr(forest, "estimators_")
    assert frame.equals(original)


def test_a_stored_table_gives_the_study_of_its_frame(frame, tmp_path):
    frame.to_parquet(tmp_path / "table.parquet")
    studies = [distcde.estimate_ate(data, "y", "d", folds=2) for data in (tmp_path / "table.parquet", frame)]
    assert_same(*studies)


def test_a_rerun_redoes_only_the_tasks_that_are_lost_or_changed(frame, quick, tmp_path, monkeypatch):
    ran, run = [], LocalBackend.run

    def counted(self, stage, function, jobs, finished, **options):
        ran.extend([stage] * len(jobs))
        run(self, stage, function, jobs, finished, **options)

    def study(data, **options):
        ran.clear()
        return quick(data, select="both", pool=2, **options)

    monkeypatch.setattr(LocalBackend, "run", counted)
    first = study(frame, checkpoint=tmp_path)
    assert (ran.count("select-in-fold"), ran.count("fit-models")) == (5, 4)
    next(tmp_path.glob("fit-models-*")).write_bytes(b"cut short")
    assert_same(study(frame.copy(), checkpoint=tmp_path), first)
    assert ran == ["fit-models", "read-features"]

    for changed in (frame.assign(y=frame.y + 9 * frame.noise), frame.assign(noise=frame.y.round())):
        assert_same(study(changed, checkpoint=tmp_path), study(changed))
    assert_same(study(frame, checkpoint=tmp_path, seed=1), study(frame, seed=1))
