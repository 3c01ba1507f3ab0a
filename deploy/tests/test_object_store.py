"""Tables in S3, from a server on loopback."""

import sys

import fsspec
import pytest
import xarray as xr
from moto.server import ThreadedMotoServer

import distcde
from deploy.tests.analysis import assert_same_numbers
from deploy.tests.processes import run

ENDPOINT = "http://127.0.0.1:8799"
FRAME = distcde.datasets.simulate(1, n=200, p=10)


@pytest.fixture(scope="module")
def writer():
    """Another client than the one that distcde opens, so that they share no listing."""
    variables = {"AWS_ACCESS_KEY_ID": "dummy", "AWS_SECRET_ACCESS_KEY": "dummy", "AWS_ENDPOINT_URL": ENDPOINT}
    server = ThreadedMotoServer("127.0.0.1", 8799, verbose=False)
    with pytest.MonkeyPatch.context() as patch:
        for name, value in (variables | {"AWS_EC2_METADATA_DISABLED": "true"}).items():
            patch.setenv(name, value)
        server.start()
        store = fsspec.filesystem("s3", skip_instance_cache=True)
        store.mkdir("bucket")
        yield store
        server.stop()


def test_a_folder_is_listed_anew_and_its_markers_are_no_files(writer):
    for marker in ("table/", "table/k=1/", "table/k=1_$folder$", "table/_SUCCESS"):
        writer.call_s3("put_object", Bucket="bucket", Key=marker, Body=b"")
    for part in (1, 2):
        writer.pipe(f"bucket/table/k={part}/part.parquet", FRAME.to_parquet())
        for path in ("s3://bucket/table", "s3://bucket/table/*/*.parquet"):
            found = distcde.screen(path, "y", exclude="k", method="paper")
            assert found.cde.diagnostics["n"] == 200 * part
    with pytest.raises(distcde.InputError, match="There is no file"):
        distcde.screen("s3://bucket/other.csv", "y")


def test_worker_processes_read_from_the_store(writer, tmp_path):
    xr.Dataset.from_dataframe(FRAME).to_zarr(tmp_path / "t.zarr", consolidated=False)
    writer.put(str(tmp_path / "t.zarr"), "bucket/t.zarr", recursive=True)
    writer.pipe({"bucket/t.parquet": FRAME.to_parquet(), "bucket/t.csv": FRAME.to_csv(index=False).encode()})
    expected = distcde.screen(FRAME, "y").sortby("covariate")
    for name in ("parquet", "zarr"):
        output = tmp_path / f"{name}.nc"
        words = ["screen", f"s3://bucket/t.{name}", "--response", "y", "--workers", "1", "--output", output]
        run(sys.executable, "-m", "distcde", *words)
        assert_same_numbers(distcde.load(output).sortby("covariate"), expected)
    assert_same_numbers(distcde.screen("s3://bucket/t.csv", "y").sortby("covariate"), expected)
