import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner

import distcde
from distcde.cli import main
from distcde.data.row_blocks import row_blocks
from distcde.results import table_prediction
from tests.density.responses import rows

ASKED = {
    "mean": True,
    "interval": 0.8,
    "shortest": True,
    "mass": True,
    "logpdf": True,
    "sample": 2,
    "seed": 3,
}


def table(n, seed):
    frame = rows("zeros", n, seed).assign(site=np.where(np.arange(n) < n // 3, "east", "west"))
    return frame.assign(id=[f"{row:05d}" for row in range(n)], gaps=np.where(np.arange(n) < 150, np.nan, 2.5))


@pytest.fixture(scope="module")
def fit():
    return distcde.fit_density(table(200, 0), "y", given=["x", "site"], covariates=[], adjust=False)


@pytest.fixture(scope="module")
def new():
    return table(300, 1)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(table_prediction, "_SECONDS_PER_BLOCK", 0.002)


def stored(new, form, folder):
    if form in ("pandas", "dask"):
        return new if form == "pandas" else dd.from_pandas(new, chunksize=70)
    if form == "dask arrays":
        return xr.Dataset.from_dataframe(new.astype({"site": object, "id": object})).chunk(110)
    path = folder / "new"
    if form == "hive":
        new.to_parquet(path, partition_cols=["site"], index=False)
    elif form.endswith("groups"):
        new.to_parquet(path, row_group_size=16 if form == "small groups" else 200)
    elif form == "netcdf":
        xr.Dataset.from_dataframe(new.astype({"site": object, "id": object})).to_netcdf(
            path, engine="h5netcdf"
        )
    else:
        new.to_csv(path, index=False)
        if form == "converted":
            distcde.convert(path, path := folder / "new.zarr")
    return path


def assert_as_in_memory(found, fit, new):
    cde = fit.cde
    expected = np.c_[
        cde.mean(new), cde.interval(new, 0.8, True), cde.mass(new), cde.logpdf(new), cde.sample(new, 2, 3)
    ]
    names = ["mean", "interval_lower", "interval_upper", "mass_0", "logpdf", "sample_0", "sample_1"]
    np.testing.assert_allclose(found[names], expected, rtol=1e-7)
    assert found.row.tolist() == list(range(1, len(new) + 1))


@pytest.mark.parametrize(
    "form",
    ["pandas", "dask", "dask arrays", "small groups", "large groups", "hive", "netcdf", "csv", "converted"],
)
def test_blocks_of_any_source_give_the_answers_of_the_whole(fit, new, form, tmp_path):
    source = stored(new, form, tmp_path)
    output = fit.cde.predict(source, tmp_path / "out.parquet", keep=["id", "gaps"], **ASKED)
    found = pd.read_parquet(output)
    assert len(list(output.glob("part-*"))) > 2
    assert_as_in_memory(found, fit, new)
    np.testing.assert_array_equal(found.gaps, new.gaps)
    assert found.id.astype(int).tolist() == list(range(300))
    assert form not in ("pandas", "dask", "hive") or found.id.tolist() == new.id.tolist()


def test_a_block_reads_only_its_own_row_groups(new, tmp_path):
    _, (_, second), *_ = row_blocks(
        stored(new, "small groups", tmp_path), ["x"], [], "", lambda table: table
    ).cut(50)
    assert second.payload.readers[0].pieces[0].excerpt.group_rows == [16] * 3
    assert second.payload.table().read([0]).numbers[0].tolist() == new.x[48:96].tolist()


@pytest.mark.parametrize("name", ["out.parquet", "out.csv"])
def test_worker_processes_read_and_write(client, fit, new, name, tmp_path):
    output = fit.cde.predict(stored(new, "large groups", tmp_path), tmp_path / name, **ASKED)
    assert_as_in_memory((pd.read_csv if name == "out.csv" else pd.read_parquet)(output), fit, new)


def test_worker_processes_give_the_same_shaped_fit_and_profile(client, fit):
    again = distcde.fit_density(table(200, 0), "y", given=["x", "site"], covariates=[], adjust=False)
    xr.testing.assert_allclose(again.density, fit.density)
    assert (again.cde.profile("x").profile_band >= 0).all()


def test_the_command_line_declares_a_support_and_writes_parquet(new, tmp_path):
    source, fit, output = stored(new, "large groups", tmp_path), tmp_path / "fit.nc", tmp_path / "out.parquet"
    for words in (
        f"density {source} --response y --covariates x --bounds 0,none --atoms 0 --output {fit}",
        *[f"predict {fit} {source} --interval 0.9 --mass --keep id --output {output}"] * 2,
    ):
        assert CliRunner().invoke(main, words.split()).exit_code == 0
    assert distcde.load(fit).cde.settings["bounds"] == [0, None]
    assert list(pd.read_parquet(output)) == ["row", "id", "interval_lower", "interval_upper", "mass_0"]


def test_warnings_count_the_rows_of_all_blocks(fit, new, tmp_path):
    odd = new.assign(x=new.x + 1.5, site=new.site.mask(new.index % 3 == 0, "north"))
    with pytest.warns(distcde.DistcdeWarning) as whole:
        fit.cde.mean(odd)
    with pytest.warns(distcde.DistcdeWarning) as blocked:
        fit.cde.predict(odd, tmp_path / "out.csv")
    assert [str(each.message) for each in blocked] == [str(each.message) for each in whole]
    assert len(whole) == 3


def test_a_failure_leaves_the_last_output_and_other_folders_alone(fit, new, tmp_path):
    output = fit.cde.predict(new, tmp_path / "out.parquet")
    with pytest.raises(distcde.InputError, match=r"follows data row \d+: Column 'x' is missing"):
        fit.cde.predict(new.assign(x=new.x.mask(new.index == 290)), output)
    assert len(pd.read_parquet(output)) == 300
    assert [each.name for each in tmp_path.iterdir()] == ["out.parquet"]
    new.to_parquet(tmp_path / "mine.parquet", partition_cols=["site"])
    with pytest.raises(distcde.InputError, match="something other than predictions"):
        fit.cde.predict(new, tmp_path / "mine.parquet")
    with pytest.raises(distcde.InputError, match="no option 'quantiles'"):
        fit.cde.predict(new, output, quantiles=[0.5])
