"""Selections that share each block give what they give alone, from a few passes over the table."""

import dask
import numpy as np
import pytest
import xarray as xr

import distcde
from distcde.data.files.parquet import _ParquetReader
from distcde.data.preparation import prepare
from distcde.data.sweeps import Fork, follow, one
from distcde.effects.crossfit import fold_selection
from distcde.engine.runner import Runner
from distcde.selection.methods import AUTO, PAPER
from distcde.selection.procedures import select
from distcde.selection.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


@pytest.mark.parametrize("memory", [2**28, 2**20], ids=["one pass", "little memory"])
def test_side_by_side_equals_one_after_another(memory):
    frame = distcde.datasets.simulate(4, 300, 40)
    with Runner() as runner:
        runner.memory = memory
        sample = prepare(runner, frame, roles={"outcome": ["y", "d"], "given": "w"})

        def procedures():
            for at, method in enumerate([AUTO, PAPER, AUTO, AUTO]):
                part = sample.take(np.arange(300) % 4 != at)
                yield select(
                    runner, part, part.roles["outcome"][at % 2], part.roles["given"], Settings(method)
                )

        shared, alone = (
            follow(runner, one(Fork([*procedures()]))),
            [follow(runner, each) for each in procedures()],
        )
    assert sum(len(each.chosen) for each in alone) > 4
    for first, other in zip(shared, alone, strict=True):
        assert (first.chosen.tolist(), first.reasons) == (other.chosen.tolist(), other.reasons)
        np.testing.assert_allclose(first.ranking.rho, other.ranking.rho, atol=1e-9)
        np.testing.assert_allclose(first.bandwidths, other.bandwidths)


@pytest.mark.parametrize("method", ["auto", "paper"])
@pytest.mark.slow
def test_a_study_reads_a_file_a_few_times_whatever_its_folds(method, tmp_path, monkeypatch):
    frame, asked, read = distcde.datasets.simulate(4, 200, 900), [], _ParquetReader.read
    frame.to_parquet(tmp_path / "wide.parquet")

    def counted(reader):
        raw = read(reader)
        asked.append(len(raw.numbers))
        return raw

    monkeypatch.setattr(_ParquetReader, "read", counted)
    with dask.config.set(scheduler="synchronous"):
        distcde.estimate_ate(tmp_path / "wide.parquet", "y", "d", given="w", method=method, folds=4)
    assert 2 <= sum(asked) / frame.shape[1] < 8


def test_worker_processes_and_small_waves_give_the_same_study(client, tmp_path, monkeypatch):
    frame = distcde.datasets.simulate(4, 200, 30)
    frame.to_parquet(tmp_path / "table.parquet")
    with dask.config.set(scheduler="synchronous"):
        expected = distcde.estimate_ate(frame, "y", "d", folds=2)
    monkeypatch.setattr(fold_selection, "_CLIENT_BYTES", 300_000)
    xr.testing.assert_allclose(
        distcde.estimate_ate(tmp_path / "table.parquet", "y", "d", folds=2), expected, atol=1e-6
    )
