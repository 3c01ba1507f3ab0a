import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distcde
from distcde.results.variables import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rows():
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=120), rng.choice(["é/1", "<b>", "=A1"], 120)
    y = 4 * x + 4 * (group == "<b>") + rng.normal(size=120) / 2
    return pd.DataFrame({"y/€": y, 7: x, "a group": group, "noise": rng.normal(size=120)})


@pytest.fixture(scope="module")
def results():
    data = rows()
    return {
        "screen": distcde.screen(data, "y/€"),
        "adjusted": distcde.fit_density(data, "y/€"),
        "discrete": distcde.fit_density(data, "a group", method="paper", pool=1),
        "empty": distcde.fit_density(data, "noise", covariates=[7]),
    }


@pytest.mark.parametrize("name", ["screen", "adjusted", "discrete", "empty"])
def test_results_pass_whole_through_both_formats(results, name, tmp_path):
    result = loaded = results[name]
    for file in ("first.nc", "second.zarr", "third.nc"):
        distcde.save(loaded, tmp_path / file)
        loaded = distcde.load(tmp_path / file)
        xr.testing.assert_identical(loaded, result)
    assert all(variable.attrs["long_name"] for variable in loaded.variables.values())
    assert all(isinstance(value, str | int) for value in loaded.attrs.values())
    if name != "screen":
        xr.testing.assert_identical(loaded.cde.logpdf(rows()), result.cde.logpdf(rows()))
        assert loaded.cde.selected == result.cde.selected


def test_the_cases_are_what_their_names_say(results):
    assert results["adjusted"].response_bandwidth.smoothed == "residual"
    assert results["adjusted"].cde.selected == [7, "a group"]
    assert results["empty"].cde.selected == []


@pytest.mark.parametrize("file", ["result.nc", "result.zarr"])
def test_a_failed_save_leaves_the_old_result_whole(results, file, tmp_path):
    distcde.save(results["screen"], tmp_path / file)
    unwritable = results["empty"].assign(extra=("odd", np.array([object(), {}])))
    with pytest.raises((ValueError, TypeError)):
        distcde.save(unwritable, tmp_path / file)
    assert [path.name for path in tmp_path.iterdir()] == [file]
    xr.testing.assert_identical(distcde.load(tmp_path / file), results["screen"])
    distcde.save(results["empty"], tmp_path / file)
    xr.testing.assert_identical(distcde.load(tmp_path / file), results["empty"])


def test_a_store_of_data_is_never_replaced(results, tmp_path):
    xr.Dataset({"x": ("row", [1, 2])}).to_zarr(tmp_path / "data.zarr", consolidated=False)
    with pytest.raises(distcde.InputError, match="will not be replaced"):
        distcde.save(results["screen"], tmp_path / "data.zarr")
    with pytest.raises(distcde.InputError, match="not a result"):
        distcde.load(tmp_path / "data.zarr")


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("r.csv", "must end in .nc or .zarr"),
        ("no/r.nc", "folder does not exist"),
        ("s3://b/r.nc", "local path"),
    ],
)
def test_a_bad_destination_is_refused(results, path, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(distcde.InputError, match=message):
        distcde.save(results["screen"], path)


def test_damaged_missing_and_newer_files_are_explained(results, tmp_path):
    file = tmp_path / "r.nc"
    with pytest.raises(distcde.InputError, match="There is no file"):
        distcde.load(file)
    distcde.save(results["screen"].assign_attrs(format_version=FORMAT_VERSION + 1), file)
    with pytest.raises(distcde.InputError, match="Upgrade distcde"):
        distcde.load(file)
    file.write_bytes(file.read_bytes()[:3000])
    with pytest.raises(distcde.InputError, match="is damaged"):
        distcde.load(file)


def test_a_zarr_result_that_lost_a_chunk_is_refused(results, tmp_path):
    distcde.save(results["adjusted"], tmp_path / "r.zarr")
    shutil.rmtree(tmp_path / "r.zarr" / "in_model" / "c")
    with pytest.raises(distcde.InputError, match="is damaged"):
        distcde.load(tmp_path / "r.zarr")
