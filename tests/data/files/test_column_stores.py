import io
import pickle
import shutil

import dask.dataframe as dd
import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import distcde
from distcde import ClusterError, InputError
from distcde.data.files import array_stores, converted, parquet, parquet_footer
from distcde.data.preparation import prepare
from distcde.data.sources.opening import open_table
from distcde.engine.runner import Runner
from tests.data.reading import contents, mixed_frame, sample_of

NUMBERS = pd.DataFrame(
    np.random.default_rng(1).normal(size=(50, 41)), columns=["y", *(f"g{j}" for j in range(40))]
)
NUMBERS = NUMBERS.astype(np.float32)
MIXED = mixed_frame().assign(
    size=pd.Categorical(["large", "small", "medium"] * 20, ["small", "medium", "large"], ordered=True),
    plant=pd.Categorical([30, 10, 20, 10] * 15),
    flag=[True, False] * 30,
    day=pd.date_range("2020-01-01", periods=60, tz="Asia/Tokyo"),
)


def as_dataset(frame):
    genes = frame.drop(columns="y")
    return xr.Dataset(
        {"y": ("obs", frame.y.to_numpy()), "x": (("obs", "gene"), genes.to_numpy())}, {"gene": list(genes)}
    )


def to_zarr(dataset, path, chunks):
    dataset = dataset.assign_coords(gene=dataset.gene.astype(object))
    dataset.to_zarr(path, consolidated=False, encoding={"x": {"chunks": chunks}})
    return path


def to_netcdf(dataset, path, **options):
    dataset.to_netcdf(path, **options)
    return path


def to_parquet(frame, path, **options):
    frame.to_parquet(path, **options)
    return path


def to_parts(frame, path):
    dd.from_pandas(frame, npartitions=12).to_parquet(path)
    return path


STORES = {
    "parquet": lambda frame, path: to_parquet(frame, path, row_group_size=17),
    "parquet folder": to_parts,
    "parquet glob": lambda frame, path: f"{to_parts(frame, path)}/part.*.parquet",
    "zarr by column": lambda frame, path: to_zarr(as_dataset(frame), path, (50, 7)),
    "zarr by row": lambda frame, path: to_zarr(as_dataset(frame), path, (9, 40)),
    "zarr transposed": lambda frame, path: to_zarr(as_dataset(frame).transpose(), path, (6, 20)),
    "netcdf": lambda frame, path: to_netcdf(as_dataset(frame), path, engine="h5netcdf"),
    "classic netcdf": lambda frame, path: to_netcdf(as_dataset(frame), path, engine="scipy"),
    "converted": lambda frame, path: distcde.convert(frame, path),
    "dask frame": lambda frame, _: dd.from_pandas(frame, npartitions=3),
    "dask xarray": lambda frame, _: as_dataset(frame).chunk(obs=(7, 30, 13), gene=11),
}


@pytest.fixture
def small_reads(monkeypatch):
    monkeypatch.setattr(array_stores, "_CELLS_PER_READ", 200)
    monkeypatch.setattr(array_stores, "_CELLS_PER_STRIP", 1)
    monkeypatch.setattr(array_stores, "_MIN_STRIP", 4)
    monkeypatch.setattr(parquet, "_CHUNKS_PER_READ", 50)
    monkeypatch.setattr(converted, "_CELLS_PER_CHUNK", 150)
    monkeypatch.setattr(converted, "_CELLS_PER_BLOCK", 400)


@pytest.mark.parametrize("store", STORES)
def test_any_columns_on_any_rows_equal_the_frames(tmp_path, small_reads, store):
    sample = sample_of(STORES[store](NUMBERS, tmp_path / "data"))
    assert sample.names == list(NUMBERS)[1:]
    rows = np.arange(50)[::-3]
    for positions in (np.arange(40), np.array([39, 2, 3, 21])):
        (block,) = Runner().map("load", lambda block: block.load(), [[sample.take(rows).block(positions)]])
        assert block.dtype == np.float32
        np.testing.assert_array_equal(block, NUMBERS.to_numpy()[rows][:, positions + 1].T)


@pytest.mark.parametrize(
    "store", ["parquet folder", "zarr by row", "netcdf", "converted", "dask frame", "dask xarray"]
)
def test_workers_read_their_own_blocks(tmp_path, client, store):
    assert contents(STORES[store](NUMBERS, tmp_path / "data")) == contents(NUMBERS)


@pytest.mark.parametrize("store", ["parquet", "zarr by column", "netcdf", "converted"])
def test_a_task_carries_no_data_and_says_when_it_cannot_see_the_file(tmp_path, store):
    tall = pd.concat([NUMBERS] * 40, ignore_index=True)
    path = tmp_path / "data"
    sample = sample_of(to_parquet(tall, path) if store == "parquet" else STORES[store](tall, path))
    sent = pickle.dumps(sample.block(np.arange(40)).payload)
    assert len(sent) < tall.to_numpy().nbytes / 20
    shutil.move(path, tmp_path / "elsewhere")
    with pytest.raises(ClusterError, match=f"cannot see the input file {path}"):
        pickle.loads(sent).load()


def test_a_zarr_store_behind_dask_is_not_read_as_empty_where_it_is_absent(tmp_path):
    sample = sample_of(xr.open_zarr(STORES["zarr by row"](NUMBERS, tmp_path / "data"), consolidated=False))
    shutil.move(tmp_path / "data", tmp_path / "elsewhere")
    with pytest.raises(ClusterError, match="cannot see the input file"):
        sample.columns(Runner(), [3])


def test_a_netcdf_file_can_be_written_again_afterwards(tmp_path):
    for frame in (NUMBERS, -NUMBERS):
        assert contents(STORES["netcdf"](frame, tmp_path / "data")) == contents(frame)


def test_a_file_replaced_during_the_run_is_noticed(tmp_path):
    sample = sample_of(to_parquet(NUMBERS, tmp_path / "data"))
    to_parquet(-NUMBERS, tmp_path / "data")
    with pytest.raises(ClusterError, match="changed during the run"):
        sample.block([0]).payload.load()


@pytest.mark.parametrize("store", ["parquet", "zarr by column", "dask xarray"])
def test_tokens_follow_the_content_of_each_block(tmp_path, store):
    def tokens(frame):
        shutil.rmtree(tmp_path / "data", ignore_errors=True)
        runner = Runner(checkpoint=tmp_path / "checkpoint")
        sample = prepare(runner, STORES[store](frame, tmp_path / "data"), roles={"response": "y"})
        return [sample.block(block).token for block in (np.arange(20), np.arange(20, 40))]

    edited = NUMBERS.copy()
    edited.loc[31, "g25"] += 1
    before, after = tokens(NUMBERS), tokens(edited)
    assert before[0] == after[0]
    assert len({*before, after[1]}) == 3


@pytest.mark.parametrize("order", ["C", "F", "zarr"])
def test_a_bare_array_has_numbered_columns(tmp_path, small_reads, order):
    array, path = NUMBERS.to_numpy(), tmp_path / "data.npy"
    if order == "zarr":
        zarr.create_array(path, data=array, chunks=(20, 8))
    else:
        np.save(path, np.asarray(array, order=order))
    assert contents(path, 0) == contents(pd.DataFrame(array), 0)
    assert open_table(distcde.convert(path, tmp_path / "store")).names == list(range(41))


def test_an_npy_file_of_pickles_is_never_unpickled(tmp_path):
    np.save(tmp_path / "data.npy", np.array([[{}]]), allow_pickle=True)
    with pytest.raises(InputError, match="Cannot read"):
        sample_of(tmp_path / "data.npy", 0)


@pytest.mark.parametrize("store", ["parquet", "parquet folder", "converted"])
def test_types_and_row_labels_survive(tmp_path, store):
    frame = MIXED.set_axis(pd.Index([f"p{row:02}" for row in range(60)], name="person"))
    path = STORES[store](frame, tmp_path / "data")
    assert contents(path) == contents(frame)
    assert sample_of(path).labels.tolist() == list(frame.index)


def test_packed_netcdf_values_are_decoded(tmp_path):
    dataset = as_dataset(NUMBERS.astype(float).round(2)).copy(deep=True)
    dataset.x[3, 5] = np.nan
    packing = {"dtype": "int16", "scale_factor": 0.01, "_FillValue": -9999, "chunksizes": (10, 10)}
    path = to_netcdf(dataset, tmp_path / "data.nc", engine="h5netcdf", encoding={"x": packing})
    np.testing.assert_allclose(open_table(path, ["y"]).read(range(1, 41)).numbers, dataset.x.T, atol=1e-6)


@pytest.mark.parametrize("store", ["parquet", "zarr by column"])
def test_fsspec_urls_are_read(tmp_path, store):
    STORES[store](NUMBERS, tmp_path / "data")
    memory = fsspec.filesystem("memory")
    memory.put(str(tmp_path / "data"), "/bucket/data", recursive=True)
    try:
        assert contents("memory://bucket/data") == contents(NUMBERS)
    finally:
        memory.rm("/bucket", recursive=True)


def test_partition_folders_are_columns(tmp_path):
    frame = mixed_frame().sort_values(["kids", "région"], key=lambda c: c.replace("Île", "A"), kind="stable")
    frame.to_parquet(tmp_path / "data", partition_cols=["kids", "région"], index=False)
    (tmp_path / "data" / "_SUCCESS").touch()
    assert contents(tmp_path / "data") == contents(frame)


def test_files_are_matched_by_column_name_or_refused(tmp_path):
    NUMBERS[:20].to_parquet(tmp_path / "a.parquet")
    NUMBERS[20:].iloc[:, ::-1].astype(float).to_parquet(tmp_path / "b.parquet")
    assert contents(tmp_path) == contents(NUMBERS)
    NUMBERS.drop(columns="g7").to_parquet(tmp_path / "c.parquet")
    with pytest.raises(InputError, match="only one has 'g7'"):
        sample_of(tmp_path)
    (tmp_path / "d.csv").write_text("y\n1\n")
    with pytest.raises(InputError, match=r"includes d\.csv"):
        sample_of(tmp_path)


@pytest.mark.parametrize("compiled", [False, True])
def test_a_cut_footer_reads_what_the_whole_one_does(monkeypatch, compiled):
    monkeypatch.setattr(parquet_footer, "_COMPILED_FROM_BYTES", 0 if compiled else 2**30)
    table = pa.table(pd.concat([MIXED, NUMBERS.iloc[:, 1:]], axis=1))
    table = table.add_column(2, "record", [[{"a": row, "b": [row, 1.5]} for row in range(60)]])
    file = io.BytesIO()
    pq.write_table(
        table, file, row_group_size=3, write_page_index=True, sorting_columns=[pq.SortingColumn(0)]
    )
    index, whole = parquet_footer.Footer(file, {}), pq.ParquetFile(file)
    rng = np.random.default_rng(0)
    for size in (1, 5, 20, table.num_columns):
        fields = np.sort(rng.choice(table.num_columns, size, replace=False))
        schema = pa.schema([index.schema.field(field) for field in fields.tolist()])
        cut = pq.ParquetFile(file, metadata=index.excerpt(fields).metadata(file, schema))
        assert cut.read().equals(whole.read(schema.names))


def test_a_damaged_footer_is_refused_or_harmless(tmp_path):
    whole = bytearray(MIXED.iloc[:, :3].to_parquet())
    size = int.from_bytes(whole[-8:-4], "little")
    refused = 0
    for place in range(8, size, 23):
        damaged = whole.copy()
        damaged[-place - 4 : -place] = b"\xff\x19\xfc\xff"
        (tmp_path / "data").write_bytes(damaged)
        try:
            assert open_table(tmp_path / "data").read([0]).numbers[0].tolist() == MIXED.y.tolist()
        except InputError:
            refused += 1
    assert refused
