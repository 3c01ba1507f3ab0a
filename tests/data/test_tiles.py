"""A table that is read in tiles of rows against the same table read in whole columns."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import distcde
from distcde.data.files.parquet import _ParquetReader
from distcde.data.tiles import row_runs
from distcde.engine.runner import Runner
from tests.data.reading import contents, mixed_frame, sample_of

N = 3300


@given(st.lists(st.integers(1, 40), min_size=1, max_size=8), st.integers(1, 50))
def test_runs_cover_the_rows_and_cut_only_stored_runs_that_are_too_long(lengths, size):
    edges = np.cumsum([0, *lengths])
    runs = [*row_runs(edges[-1], size, edges)]
    assert [row for run in runs for row in range(run.start, run.stop)] == list(range(edges[-1]))
    assert all(0 < run.stop - run.start <= size for run in runs)
    assert all(run.stop in edges or lengths[np.searchsorted(edges, run.stop) - 1] > size for run in runs)


@pytest.fixture(scope="module")
def frame():
    """Most of its columns look different in one tile than in all."""
    rng, row = np.random.default_rng(1), np.arange(N)
    return mixed_frame(N).assign(
        late_level=np.where(row < 3000, rng.choice(["m", "z"], N), "a"),
        late_value=np.where(row < 3200, 0, rng.normal(size=N)),
        late_fraction=np.where(row < 2000, rng.integers(0, 3, N), rng.integers(0, 3, N) / 2),
        steps=row // 1024,
        many_steps=row // 200,
        numbered=row + 5,
        restarted=row % 1024,
        late_gaps=np.where(row > 2900, np.nan, rng.normal(size=N)),
        coded=np.where(row % 1500 == 1499, -99, rng.integers(1, 6, N)),
        numbers_then_words=np.where(row < 1100, rng.choice(["1", "2"], N), rng.choice(["b", "c"], N)),
        single=rng.normal(size=N).astype("f4"),
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, N), "D"),
        constant=7.0,
    )


def both_ways(path, **options):
    tiled, whole = (sample_of(path, max_rows=most, **options) for most in (1000, "all"))
    assert (tiled.tiled, whole.tiled) == (True, False)
    assert (tiled.names, tiled.status, tiled.warnings()) == (whole.names, whole.status, whole.warnings())
    np.testing.assert_array_equal(tiled.kinds, whole.kinds)
    for rows in (slice(None), slice(5, 3100, 7), np.array([2800, 2, 1500])):
        blocks = [each.take(rows).block(each.usable).payload.load() for each in (tiled, whole)]
        np.testing.assert_array_equal(*blocks)


@pytest.mark.parametrize(
    "options",
    [
        {"missing": "impute"},
        {"missing": "drop", "missing_codes": [-99]},
        {"missing": "skip", "screening": True},
        {"missing": "impute", "kinds": {"kids": "unordered", "steps": "continuous"}},
        {"exclude": "late_gaps", "given": "région"},
    ],
)
@pytest.mark.parametrize("group", [500, N])
def test_tiles_of_a_parquet_file_give_what_whole_columns_do(frame, tmp_path, options, group):
    frame.to_parquet(path := tmp_path / "tall.parquet", row_group_size=group)
    both_ways(path, **options)
    if options.get("missing") != "skip":
        assert contents(path, max_rows=1000, **options) == contents(frame, **options)


@pytest.mark.parametrize("kind", ["zarr", "nc", "converted"])
def test_so_do_those_of_other_stores(frame, tmp_path, kind):
    numbers, path = frame.select_dtypes("number"), tmp_path / f"tall.{kind.replace('converted', 'zarr')}"
    dataset = xr.Dataset({name: ("row", each) for name, each in numbers.items()})
    if kind == "converted":
        distcde.convert(frame, path)
    elif kind == "zarr":
        dataset.to_zarr(path, consolidated=False, encoding={name: {"chunks": 700} for name in numbers})
    else:
        dataset.to_netcdf(path, engine="h5netcdf")
    both_ways(path, missing="impute")


def test_a_gap_in_the_last_tile_is_refused_as_ever(frame, tmp_path):
    frame.to_parquet(path := tmp_path / "tall.parquet")
    with pytest.raises(distcde.InputError, match="late_gaps"):
        sample_of(path, max_rows=1000)


def test_no_read_of_plain_numbers_is_longer_than_a_tile(frame, tmp_path, monkeypatch):
    frame[["y", "x", "income", "kids"]].to_parquet(path := tmp_path / "tall.parquet", row_group_size=500)
    shapes, read = [], _ParquetReader.read

    def measured(reader):
        shapes.append((raw := read(reader)).numbers.shape)
        return raw

    monkeypatch.setattr(_ParquetReader, "read", measured)
    sample = sample_of(path, max_rows=1000)
    assert len(sample.columns(Runner(progress=False), sample.usable)[0].values) == N
    assert [shape for shape in shapes if shape[1] > 1024] in ([], [(1, N)])  # the response alone
