"""Random tables come back from every format, and damaged files give an answer or an InputError."""

import io
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import rdata
import xarray as xr

import distcde
from distcde.data.sources.opening import open_table

WORDS = ["north", "São Paulo", "a, b", 'say "x"', "semi;colon", "東京", "x y z"]


def random_table(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(12, 90))
    makers = [
        lambda: (rng.normal(size=n) * 10.0 ** rng.integers(-2, 7)).round(6),
        lambda: rng.integers(-5, 10 ** rng.integers(1, 8), n).astype(np.int32),
        lambda: np.where(rng.random(n) < 0.2, np.nan, rng.random(n).round(5)),
        lambda: rng.choice(WORDS, n).astype(object),
    ]
    columns = {f"v{place}": makers[rng.integers(4)]() for place in range(rng.integers(1, 7))}
    return pd.DataFrame({"y": rng.normal(size=n).round(4), **columns})


def objects(frame):
    return frame.astype(dict.fromkeys(frame.select_dtypes(exclude="number"), object))


def write_delta(frame, path):
    from deltalake import write_deltalake

    write_deltalake(path, frame)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "european.csv": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "tsv.gz": lambda frame, path: frame.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "jsonl.gz": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "parquet": lambda frame, path: frame.to_parquet(path, row_group_size=11),
    "delta": write_delta,
    "feather": lambda frame, path: frame.to_feather(path),
    "dta": lambda frame, path: pyreadstat.write_dta(frame, str(path)),
    "sav": lambda frame, path: pyreadstat.write_sav(frame, str(path)),
    "xpt": lambda frame, path: pyreadstat.write_xport(frame, str(path)),
    "rds": lambda frame, path: rdata.write_rds(path, objects(frame).set_axis(list(frame), axis=1)),
    "RData": lambda frame, path: rdata.write_rda(path, {"table": objects(frame), "note": "not a table"}),
    "nc": lambda frame, path: xr.Dataset.from_dataframe(objects(frame)).to_netcdf(path, engine="h5netcdf"),
    "zarr": lambda frame, path: xr.Dataset.from_dataframe(objects(frame)).to_zarr(path, consolidated=False),
    "converted": distcde.convert,
}


def as_read(data):
    table = open_table(data)
    names = [name for name in table.names if name not in table.auxiliary]
    raw, found = table.read([table.positions[name] for name in names]), {}
    for place, name in enumerate(names):
        levels, values = raw.form(place).levels, raw.numbers[place].astype(float)
        found[name] = values if levels is None else pd.Series(levels, dtype=object).reindex(values).to_numpy()
    return pd.DataFrame(found).sort_index(axis=1)


@pytest.mark.parametrize("format", list(WRITERS))
def test_a_random_table_comes_back(format, tmp_path):
    for seed in range(6):
        frame, path = random_table(seed), tmp_path / f"{seed}.{format}"
        WRITERS[format](frame, path)
        pd.testing.assert_frame_equal(as_read(path), as_read(frame), rtol=1e-9)


def test_r_keeps_the_order_of_a_factor_and_needs_a_choice_of_two_tables(tmp_path):
    frame = pd.DataFrame(
        {"dose": pd.Categorical(["high", "low"] * 6, pd.Index(["low", "high"], dtype=object), ordered=True)}
    )
    rdata.write_rda(path := tmp_path / "t.RData", {"a": frame, "b": frame[:4]})
    with pytest.raises(distcde.InputError, match="several tables"):
        open_table(path)
    assert open_table(distcde.DataFile(path, member="a")).read([0]).form(0).levels == ("low", "high")


def damaged(content, start, rng, alphabet):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at, length = int(rng.integers(start, len(content) - 8)), int(rng.integers(0, 3))
        content[at : at + length] = bytes(
            rng.choice(alphabet, length if start else rng.integers(0, 3)).tolist()
        )
    return bytes(content)


@pytest.mark.slow
def test_a_damaged_parquet_footer_is_refused_or_read_as_arrow_reads_it(tmp_path):
    rng, path, compared = np.random.default_rng(0), tmp_path / "t.parquet", 0
    table = pa.Table.from_pandas(random_table(3)).replace_schema_metadata()
    pq.write_table(table, buffer := io.BytesIO(), row_group_size=30, store_schema=False)
    content = buffer.getvalue()
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    for _ in range(400):
        path.write_bytes(damaged(content, start, rng, np.arange(256)))
        try:
            found = as_read(path)
        except distcde.InputError:
            continue
        # A changed name or offset can be a valid file of other content, but never for us alone.
        with suppress(OSError, pa.ArrowException):
            pd.testing.assert_frame_equal(found, as_read(pq.ParquetFile(path).read()))
        assert len(found) == table.num_rows
        compared += 1
    assert compared > 30


@pytest.mark.slow
def test_damaged_text_is_refused_or_keeps_its_other_rows(tmp_path):
    rng, path, read = np.random.default_rng(1), tmp_path / "t.csv", 0
    for seed in range(400):
        frame = random_table(seed % 20)
        content = frame.to_csv(index=False, sep=",;\t"[seed % 3]).encode()
        path.write_bytes(damaged(content, 0, rng, list(b',;\t"\n\r #.-e09\0\xff')))
        with suppress(distcde.InputError):
            table = open_table(path, ["y"])
            table.read(range(len(table.names)))
            read += 1
            assert table.warnings or table.n >= len(frame) - 6 or b'"' in path.read_bytes()
    assert read > 100
