"""Files as other programs write them, which a plain reading gets wrong."""

import gzip
import json
import shutil
import tarfile
import threading
import unicodedata
from datetime import date, timedelta
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xarray as xr
import zarr

import distcde
from distcde import DataFile, InputError
from distcde.data.files import stata_sas_spss
from distcde.data.sources.opening import open_table
from tests.data.reading import contents, mixed_frame, sample_of

FRAME = mixed_frame()[["y", "x", "kids"]]


def numbers(data, name):
    table = open_table(data)
    return table.read([table.positions[name]]).numbers[0]


def told(data, **options):
    return " ".join(sample_of(data, **options).warnings())


def days(dates):
    return np.array(dates, "datetime64[D]").astype(float)


def test_a_delta_table_gives_its_live_rows(tmp_path):
    from deltalake import DeltaTable, write_deltalake

    frame = FRAME.assign(site=["a b", "c%d", "é"] * 20)
    write_deltalake(tmp_path, frame[:30], partition_by=["site"])
    write_deltalake(tmp_path, frame, mode="overwrite", partition_by=["site"])
    DeltaTable(tmp_path).delete("kids = 0")
    found, live = contents(tmp_path), frame[frame.kids > 0]
    assert sorted(zip(found["y"][1], found["site"][1], strict=True)) == sorted(
        zip(live.y, live.site, strict=True)
    )
    with pytest.raises(InputError, match="Give that folder itself"):
        open_table(f"{tmp_path}/site=*/*.parquet")


@pytest.mark.parametrize(
    ("marker", "name"), [(".hoodie/x", "Hudi"), ("metadata/v1.metadata.json", "Iceberg")]
)
@pytest.mark.parametrize("inside", ["", "/data", "/data/*.parquet"])
def test_other_table_formats_are_refused(tmp_path, marker, name, inside):
    for path in (tmp_path / marker, tmp_path / "data" / "part.parquet"):
        path.parent.mkdir()
        FRAME.to_parquet(path)
    with pytest.raises(InputError, match=name):
        open_table(f"{tmp_path}{inside}")


@pytest.mark.parametrize("pattern", ["", "/*", "/*/*.parquet", "/**/*.parquet"])
def test_leftovers_are_passed_over_and_links_followed(tmp_path, pattern):
    root = tmp_path / "_my table"
    for name in (
        "k=1/a.parquet",
        "_temporary/a.parquet",
        ".staging/a.parquet",
        "k=1/_a.parquet",
        "../far/a.parquet",
    ):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        FRAME.to_parquet(root / name)
    (root / "k=1_$folder$").touch()
    (root / "k=2").symlink_to(tmp_path / "far")
    assert numbers(f"{root}{pattern}", "k").tolist() == [1] * 60 + [2] * 60


@pytest.mark.parametrize("opening", ["path", "classic", "dataset", "dask"])
def test_the_cf_conventions_mark_missing_values(tmp_path, opening):
    x, packed = FRAME.x.to_numpy("f4", copy=True), np.arange(60, dtype="i2")
    x[:3], packed[3] = 9.969209968386869e36, -32767
    ranged = ("obs", np.where(np.arange(60) < 2, -999, FRAME.x), {"valid_range": [-50.0, 50.0]})
    attrs = {"scale_factor": 0.1, "valid_max": np.int16(57)}
    dataset = xr.Dataset({"x": ("obs", x), "r": ranged, "p": ("obs", packed, attrs)})
    engine, data = "scipy" if opening == "classic" else "h5netcdf", tmp_path / "table.nc"
    dataset.to_netcdf(data, engine=engine, encoding={name: {"_FillValue": None} for name in dataset})
    if opening in ("dataset", "dask"):
        data = xr.open_dataset(data, engine=engine, chunks={} if opening == "dask" else None)
    assert [np.flatnonzero(np.isnan(numbers(data, name))).tolist() for name in "xrp"] == [
        [0, 1, 2],
        [0, 1],
        [3, 58, 59],
    ]


@pytest.mark.parametrize("version", [2, 3])
def test_a_bare_array_is_unpacked_by_its_attributes(tmp_path, version):
    attributes = {"missing_value": -9, "scale_factor": 0.5, "valid_min": 0}
    array = zarr.create_array(
        tmp_path / "a", shape=(4, 2), dtype="i2", zarr_format=version, attributes=attributes
    )
    array[:] = [[0, 1], [-9, 1], [3, 1], [-2, 1]]
    np.testing.assert_array_equal(numbers(tmp_path / "a", 0), [0, np.nan, 1.5, np.nan])


def test_zarr_2_keeps_zeros_and_one_order_and_names_groups_and_lost_chunks(tmp_path):
    root = zarr.open_group(tmp_path, zarr_format=2)
    for name in ("y", "x10", "x2", "kids", "wave/y"):
        array = root.create_array(
            name, shape=60, chunks=20, dtype="f8", fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["obs"]}
        )
        array[:] = FRAME["kids" if name == "kids" else "y"].to_numpy()
    assert open_table(tmp_path).names == ["kids", "x2", "x10", "y"]
    assert numbers(tmp_path, "kids").tolist() == FRAME.kids.tolist()
    assert told(tmp_path) == "The groups 'wave' were not read. To read one, set `member`."
    assert open_table(DataFile(tmp_path, member="wave")).names == ["y"]
    (tmp_path / "x2" / "1").unlink()
    assert "Some chunks of 'x2' are not in the store" in told(tmp_path)


def test_netcdf_groups_are_read_or_named(tmp_path):
    path, dataset = tmp_path / "table.nc", xr.Dataset.from_dataframe(FRAME)
    dataset.to_netcdf(path, group="first", engine="h5netcdf")
    assert contents(path) == contents(FRAME)
    dataset[["y"]].to_netcdf(path, group="second", mode="a", engine="h5netcdf")
    with pytest.raises(InputError, match=r"\['first', 'second'\] with `member`"):
        open_table(path)
    assert contents(DataFile(path, member="first")) == contents(FRAME)


@pytest.mark.parametrize("writer", ["arrow", "plain", "no arrow schema"])
def test_an_order_of_levels_is_the_files_own_or_none(tmp_path, writer):
    order = ["low", "medium", "high"]
    frame, path = (
        FRAME.assign(dose=pd.Categorical(order[::-1] * 20, order, ordered=True)),
        tmp_path / "t.parquet",
    )
    table = pa.Table.from_pandas(frame)
    options = {"use_dictionary": writer != "plain", "store_schema": writer != "no arrow schema"}
    with pq.ParquetWriter(path, table.schema, **options) as file:
        file.write_table(table, row_group_size=7)
        file.add_key_value_metadata(table.schema.metadata)
    if writer == "plain":
        assert contents(path)["dose"][0] == "unordered"
        assert "does not hold the order" in told(path)
    else:
        assert open_table(path).read([3]).form(0).levels == tuple(order)
        assert contents(path) == contents(frame)


@pytest.mark.parametrize(
    ("spelling", "first", "message", "options"),
    [
        ("%d/%m/%y", 1945, "century is ambiguous", {"first_year": 1925}),
        ("%d-%b-%y", 1945, "century is ambiguous", {"first_year": 1925}),
        ("%y-%m-%d", 2001, "cannot be told from the year", {"date_order": "ymd"}),
    ],
)
def test_two_digit_years_are_doubted_until_settled(tmp_path, spelling, first, message, options):
    dates = pd.date_range(f"{first}-01-02", periods=60, freq="157D")
    FRAME.assign(born=dates.strftime(spelling)).to_csv(path := tmp_path / "t.csv", index=False)
    with pytest.raises(InputError, match=message):
        sample_of(path)
    assert numbers(DataFile(path, **options), "born").tolist() == days(dates).tolist()


def with_totals(frame, label, place, above=False):
    pieces = []
    for name, group in frame.groupby("région"):
        total = (
            group.drop(columns="région")
            .sum()
            .round(4)
            .to_frame()
            .T.astype(object)
            .assign(**{place: label.format(name)})
        )
        pieces += [total, group] if above else [group, total]
    return pd.concat(pieces)[frame.columns]


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize(
    ("label", "place", "above"),
    [("{} Total", "région", False), ("", "région", False), ("alle", "kids", False), ("{}", "région", True)],
)
def test_rows_that_sum_the_others_are_skipped(tmp_path, suffix, label, place, above):
    frame, path = mixed_frame().sort_values("région", kind="stable"), tmp_path / f"t.{suffix}"
    grand = frame.drop(columns="région").sum().round(4).to_frame().T.assign(région="everywhere")
    written = pd.concat([with_totals(frame, label, place, above), *[grand] * (not above)])
    (written.to_csv if suffix == "csv" else written.to_excel)(path, index=False)
    assert contents(path) == contents(frame)
    assert f"Skipped {3 if above else 4} of the file's rows as totals" in told(path)


@pytest.mark.parametrize("seed", range(5))
def test_rows_that_happen_to_be_sums_are_kept(tmp_path, seed):
    rng, steps = np.random.default_rng(seed), np.arange(400)
    tables = [
        {"y": steps, "x": 2 * steps, "z": 0.5 * steps},
        {name: rng.poisson(0.4, 400) for name in "yxz"}
        | {"kind": rng.choice(["Total knee", "Partial"], 400)},
        {name: np.rint(rng.pareto(1, 400)) for name in "yx"},
        {"y": rng.normal(size=400).round(1), "x": rng.normal(size=400).round(2)},
    ]
    for table in tables:
        pd.DataFrame(table).to_csv(tmp_path / "t.csv", index=False)
        assert open_table(tmp_path / "t.csv").n == 400


@pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
def test_a_labelled_outcome_follows_its_codes(tmp_path):
    d = np.arange(60) % 2
    frame = pd.DataFrame({"d": d, "fate": d * (np.arange(60) > 9), "x": FRAME.x})
    frame.to_stata(
        path := tmp_path / "t.dta", write_index=False, value_labels={"fate": {0: "Survived", 1: "Died"}}
    )
    assert distcde.estimate_ate(path, "fate", "d").ate.sel(statistic="estimate") > 0.5


@pytest.mark.parametrize("stored", ["$SEX", "$SEX.", "$sex6."])
def test_catalog_formats_match_however_they_are_spelt(monkeypatch, stored):
    meta = type("Meta", (), {"value_labels": {stored: {"1": "Male"}}})
    monkeypatch.setattr(pyreadstat, "read_sas7bcat", lambda _: (None, meta))
    for used in ("$SEX", "$SEX.", "$SEX8."):
        assert stata_sas_spss._catalog_labels("", {"sex": used}) == {"sex": {"1": "Male"}}


def test_a_catalog_is_found_beside_a_packed_file(tmp_path):
    from distcde.data.files.location import locate

    for name in ("t.sas7bdat.gz", "formats.sas7bcat"):
        (tmp_path / name).touch()
    assert stata_sas_spss._catalog_beside(locate(tmp_path / "t.sas7bdat.gz")[0]).name == "formats.sas7bcat"


@pytest.mark.parametrize("suffix", ["parquet", "csv", "dta"])
def test_the_year_9999_is_a_date_and_is_kept_as_one(tmp_path, suffix):
    ends, path = (
        [date(9999, 12, 31), date(1500, 6, 1)] + [date(2020, 1, 1 + day % 28) for day in range(58)],
        tmp_path / f"t.{suffix}",
    )
    if suffix == "parquet":
        table = pa.Table.from_pandas(FRAME).append_column("end", pa.array(np.array(ends, "datetime64[ms]")))
        pq.write_table(table, path, use_deprecated_int96_timestamps=True, store_schema=False)
    elif suffix == "csv":
        FRAME.assign(end=ends).to_csv(path, index=False)
    else:
        pyreadstat.write_dta(FRAME.assign(end=days(ends) + 3653), str(path), variable_format={"end": "%td"})
    assert numbers(path, "end").tolist() == days(ends).tolist()
    fit = distcde.fit_density(FRAME, "y", method="paper")
    assert pd.read_csv(fit.cde.predict(path, tmp_path / "out.csv", keep="end")).end[0] == "9999-12-31"


@pytest.mark.parametrize("suffix", ["xlsx", "sav", "xpt", "csv"])
def test_durations_are_numbers(tmp_path, suffix):
    hours, path = np.arange(1.0, 61), tmp_path / f"t.{suffix}"
    if suffix == "xlsx":
        import openpyxl

        book = openpyxl.Workbook()
        for row in [("y", "wait"), *((y, timedelta(hours=h)) for y, h in zip(FRAME.y, hours, strict=True))]:
            book.active.append(row)
        book.save(path)
    elif suffix == "csv":
        FRAME.assign(wait=[f"{h:.0f}:00:00" for h in hours]).to_csv(path, index=False)
    else:
        write = pyreadstat.write_sav if suffix == "sav" else pyreadstat.write_xport
        write(
            FRAME.assign(wait=3600 * hours),
            str(path),
            variable_format={"wait": "TIME8" if suffix == "sav" else "TIME"},
        )
    np.testing.assert_allclose(numbers(path, "wait"), hours / 24, rtol=1e-6)


@pytest.mark.parametrize("version", [5, 8])
def test_a_transport_file_of_two_tables_needs_a_choice(tmp_path, version):
    for name, frame in (("ONE", FRAME[:20]), ("TWO", FRAME)):
        pyreadstat.write_xport(frame, str(tmp_path / name), table_name=name, file_format_version=version)
    (path := tmp_path / "both.xpt").write_bytes(
        (tmp_path / "ONE").read_bytes() + (tmp_path / "TWO").read_bytes()[240:]
    )
    with pytest.raises(InputError, match=r"\['ONE', 'TWO'\]"):
        open_table(path)
    assert [open_table(DataFile(path, member=name)).n for name in ("ONE", "TWO")] == [20, 60]


def test_a_minus_sign_may_follow_its_number(tmp_path):
    FRAME.assign(x=[f"{abs(x)}{'-' * (x < 0)}" for x in FRAME.x]).to_csv(tmp_path / "t.csv", index=False)
    assert contents(tmp_path / "t.csv") == contents(FRAME)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_whole_numbers_past_int64_are_labels_in_json_lines_as_in_csv(tmp_path, pack):
    rows = [
        {
            "y": row / 7,
            "note": ['a "1", 2', "b\\"][row % 2],
            "firm": 2**63 + row % 3 if row else None,
            "owner": {"id": [2**64 - 1, 2**64 - 2, -5][row % 3]},
            "mass": 1.5e20 * (row + 1),
        }
        for row in range(30)
    ]
    (tmp_path / "rows.jsonl").write_bytes(pack("\n".join(map(json.dumps, rows)).encode()))
    flat = [{**row, "owner.id": row["owner"]["id"]} for row in rows]
    pd.DataFrame(flat, dtype=object).drop(columns="owner").to_csv(tmp_path / "rows.csv", index=False)
    found = contents(tmp_path / "rows.jsonl", missing="drop")
    assert found == contents(tmp_path / "rows.csv", missing="drop")
    assert found["firm"] == ("unordered", [str(row["firm"]) for row in rows[1:]])
    assert found["owner.id"] == ("unordered", [str(row["owner"]["id"]) for row in rows[1:]])
    assert found["mass"] == ("continuous", [row["mass"] for row in rows[1:]])


def test_whole_numbers_past_64_bits_in_json_lines_are_kept_apart_or_refused(tmp_path):
    rows = [{"y": row / 7, "firm": 10**30 + row % 3} for row in range(30)]
    (tmp_path / "rows.jsonl").write_text("\n".join(map(json.dumps, rows)))
    try:
        found = contents(tmp_path / "rows.jsonl")["firm"]
    except InputError as error:  # it depends on Arrow's version
        found = str(error)
    assert found == ("unordered", [str(row["firm"]) for row in rows]) or "whole numbers in quotes" in found


def test_a_tar_archive_is_refused_by_name(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv")
    with tarfile.open(tmp_path / "t.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "t.csv", "t.csv")
    with pytest.raises(InputError, match=r"holds tar data.*Unpack"):
        open_table(tmp_path / "t.tar.gz")


@pytest.mark.parametrize("as_type", [object, "category"])
def test_unicode_forms_are_one_level(as_type):
    towns = pd.Series(["Zürich", unicodedata.normalize("NFD", "Zürich"), "Bern"] * 20).astype(as_type)
    assert set(contents(FRAME.assign(town=towns))["town"][1]) == {"Zürich", "Bern"}
    assert told(FRAME.assign(town=towns)) == ""


@pytest.mark.parametrize("given", [(), "town"])
@pytest.mark.parametrize(
    "twins",
    [
        ["Bern", "bern"],
        ["No", "no."],
        ["M", "M."],
        ["M", "\N{FULLWIDTH LATIN CAPITAL LETTER M}"],
        ["New York", "New  York"],
    ],
)
def test_labels_that_look_alike_are_told(twins, given):
    assert "full stop in 'town', and were kept apart" in told(FRAME.assign(town=twins * 30), given=given)


@pytest.mark.parametrize("labels", [["Aa", "AA", "aa"], ["A", "A+", "A-"], ["E1.1", "E11", "E1"]])
def test_codes_that_differ_a_little_are_not_told(labels):
    assert told(FRAME.assign(code=labels * 20)) == ""


def test_dates_with_and_without_a_zone_are_not_mixed():
    frame = FRAME.assign(at=pd.date_range("2024-01-01", periods=60, freq="h", tz="Asia/Tokyo"))
    cde = distcde.fit_density(frame, "y", given="at", method="paper").cde
    assert cde.mean(frame.astype({"at": str})).values == pytest.approx(cde.mean(frame).values)
    with pytest.raises(InputError, match="with a time zone in the training rows"):
        cde.mean(frame.assign(at=frame["at"].dt.tz_localize(None)))


@pytest.mark.parametrize("output", ["out.csv", "out.parquet"])
def test_kept_text_stays_as_it_was(tmp_path, output):
    kept = {"id": ["1.1", "1.10", "NA"] * 20, "at": "2020-01-01 00:00+01:00"}
    FRAME.assign(**kept).to_csv(tmp_path / "t.csv", index=False)
    path = distcde.fit_density(FRAME, "y", method="paper").cde.predict(
        tmp_path / "t.csv", tmp_path / output, keep=list(kept)
    )
    found = (
        pd.read_csv(path, dtype=str, keep_default_na=False) if output == "out.csv" else pd.read_parquet(path)
    )
    assert (found.id.tolist(), found["at"][0]) == (kept["id"], kept["at"])


def test_nothing_left_to_test_is_an_error():
    cube = xr.Dataset({"y": ("obs", FRAME.y.values), "cube": (("obs", "a", "b"), np.ones((60, 2, 2)))})
    for function in (distcde.screen, distcde.fit_density):
        with pytest.raises(InputError, match="'cube' cannot be read as columns"):
            function(cube, "y")
    with pytest.raises(InputError, match=r"all 1 were set aside \(constant\)"):
        distcde.screen(FRAME[["y"]].assign(x=1), "y")


def test_a_converted_store_notices_damage(tmp_path):
    store = distcde.convert(FRAME, tmp_path / "t.zarr")
    (chunk,) = (path for path in (store / "values" / "c").rglob("*") if path.is_file())
    content = chunk.read_bytes()
    chunk.write_bytes(content[:100] + bytes(64) + content[164:])
    with pytest.raises(InputError, match="checksum"):
        sample_of(store)
    shutil.rmtree(store / "values" / "c")
    with pytest.raises(InputError, match="Part of 'values' is missing"):
        sample_of(store)


class Handler(SimpleHTTPRequestHandler):
    def send_head(self):
        return self.send_error(int(self.path[1:4])) if self.path[1:4].isdigit() else super().send_head()

    def log_message(self, *_):
        pass


def test_a_web_server_is_quoted_and_a_long_query_is_no_file_name(tmp_path):
    FRAME.to_stata(tmp_path / "plain.dta", write_index=False)
    (tmp_path / "t.dta.gz").write_bytes(gzip.compress((tmp_path / "plain.dta").read_bytes()))
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        try:
            assert contents(f"{address}/t.dta.gz?signature={'a' * 600}") == contents(FRAME)
            for status, message in ((403, "answers 403"), (503, "answers 503"), (404, "There is no file")):
                with pytest.raises(InputError, match=message):
                    open_table(f"{address}/{status}.csv")
        finally:
            server.shutdown()
