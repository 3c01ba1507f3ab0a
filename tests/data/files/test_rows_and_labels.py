"""No row is dropped for its label, and no two labels become one."""

import json

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import distcde
from distcde import InputError
from distcde.data.files import delimited, text_blocks
from distcde.data.sources.opening import open_table
from distcde.estimators import KernelPropensity
from tests.data.files.test_misreads import numbers, told
from tests.data.files.test_round_trips import WRITERS, as_read, random_table
from tests.data.reading import contents, mixed_frame, sample_of

FRAME = mixed_frame()[["y", "x", "kids"]]
IDS = ["1.1", "1.10", "2.1"] * 20


def written(frame, path):
    (frame.to_csv if path.suffix == ".csv" else frame.to_excel)(path, index=False)
    return path


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("label", ["Average", "Total", "Mean", "Sum:", "#1"])
@pytest.mark.parametrize("rows", [1, 200])
def test_the_last_rows_are_kept_whatever_their_label(suffix, label, rows, tmp_path):
    frame = mixed_frame(400 + rows).iloc[:, :4]
    frame.insert(0, "rating", np.repeat(["Poor", "Good", label], [200, 200, rows]))
    path = written(frame, tmp_path / f"t.{suffix}")
    assert contents(path) == contents(frame)
    assert ("Kept the row" in told(path)) == (rows == 1 and label != "#1")


def test_a_last_row_with_only_a_label_is_a_row(tmp_path):
    frame = pd.concat([pd.DataFrame({"town": ["Bern"] * 60 + ["New York"]}), FRAME], axis=1)
    assert open_table(written(frame, tmp_path / "t.csv")).n == 61


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("order", [["sum", "mean"], ["mean", "sum"], ["mean"]])
def test_a_row_of_means_is_skipped_only_if_it_is_one(suffix, order, tmp_path):
    frame = mixed_frame().iloc[:, ::-1]
    last = frame.iloc[:, 1:].agg(order).round(4).rename({"sum": "Total", "mean": "Average"})
    path = written(pd.concat([frame, last.reset_index(names="région")]), tmp_path / f"t.{suffix}")
    assert contents(path) == contents(frame)
    imputed = pd.concat([frame, last.loc[["Average"]].assign(région="Nord")])
    assert open_table(written(imputed, path)).n == 61


@pytest.mark.parametrize(
    "last",
    [
        ["Average,0.38,7"] * 3,
        ["Total,1,7"],
        ["Mean Girls,0.5,7"],
        ["Average,0.9,7"],
        ["it was late again today,,"],
    ],
)
def test_rows_that_only_look_like_summaries_are_kept(last, tmp_path):
    labels = [f"we waited for {at} minutes" for at in range(40)] if " was " in last[0] else range(40)
    rows = [f"{label},{at % 2},7" for at, label in enumerate(labels)]
    (tmp_path / "t.csv").write_text("\n".join(["label,y,z", *rows, *last]))
    assert open_table(tmp_path / "t.csv").n == 40 + len(last)


def test_a_row_of_deviations_does_not_hide_the_means_and_is_told(tmp_path):
    frame = mixed_frame().iloc[:, ::-1]
    last = frame.iloc[:, 1:].agg(["mean", "std"]).round(4).rename({"mean": "Mean", "std": "SD"})
    path = written(pd.concat([frame, last.reset_index(names="région")]), tmp_path / "t.csv")
    assert open_table(path).n == 61
    assert "Kept the row that starts with 'SD" in told(path)


LATE_CELLS = ["007", "1" * 17, "2.5", "NA", "n.a.", " 7 ", '"1,5"', "x", "1e3", "-0", ""]


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}], ids=str)
def test_arrow_reads_what_the_reader_of_single_rows_does(style, tmp_path, monkeypatch):
    monkeypatch.setattr(text_blocks, "_CHARACTERS_PER_BLOCK", 3000)
    monkeypatch.setattr(text_blocks, "_LEAST_CHARACTERS_PER_COLUMN", 1)
    listed, by_arrow, path = delimited.listed_blocks, 0, tmp_path / "t.csv"

    def irregular(*_):
        raise text_blocks.IrregularError

    for seed, late in enumerate(LATE_CELLS):
        frame = pd.concat([random_table(seed)] * 12, ignore_index=True)
        frame = frame.assign(
            at=pd.date_range("2020-01-01", periods=len(frame), freq="7h"), count=frame.index % 9
        )
        path.write_text(frame.to_csv(index=False, **style).rstrip("\n")[:-1] + late + "\n")
        with monkeypatch.context() as patch:
            slow_calls = []
            patch.setattr(
                delimited, "listed_blocks", lambda *a, calls=slow_calls: calls.append(1) or listed(*a)
            )
            found = as_read(path)
            by_arrow += not slow_calls
            patch.setattr(text_blocks.ArrowReader, "blocks", irregular)
            pd.testing.assert_frame_equal(found, as_read(path), rtol=1e-12)
    assert by_arrow >= 6


def test_dates_as_a_program_writes_them_are_those_that_people_type(tmp_path):
    at = pd.date_range("1999-12-30", periods=60, freq="31h")
    iso, typed = (
        numbers(written(FRAME.assign(at=at.strftime(form)), tmp_path / "t.csv"), "at")
        for form in ("%Y-%m-%d %H:%M:%S", "%d %b %Y %H:%M")
    )
    np.testing.assert_allclose(iso, typed, rtol=1e-14)


def test_an_accent_far_into_a_file_that_is_not_utf_8_gets_the_remedy(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_SNIFFED_BYTES", 100)
    frame = FRAME.assign(town=["Bern"] * 59 + ["Zürich"])
    frame.to_csv(tmp_path / "t.csv", index=False, encoding="cp1252")
    with pytest.raises(InputError, match='Set `encoding`, such as "cp1252"'):
        open_table(tmp_path / "t.csv")


def write_parts(frame, path):
    frame.sort_values("id").to_parquet(path, partition_cols=["id"], index=False)


def write_delta_parts(frame, path):
    from deltalake import write_deltalake

    write_deltalake(path, frame, partition_by=["id"])


TYPED = {
    name: WRITERS[name] for name in ("jsonl.gz", "parquet", "delta", "feather", "dta", "sav", "rds", "zarr")
}


@pytest.mark.parametrize("form", [*TYPED, "parts", "delta parts"])
@pytest.mark.parametrize("kinds", [None, {"id": "unordered"}])
def test_a_column_typed_as_text_stays_text(form, kinds, tmp_path):
    write = (TYPED | {"parts": write_parts, "delta parts": write_delta_parts})[form]
    write(FRAME.assign(id=IDS), path := tmp_path / f"t.{form}")
    kind, values = contents(path, kinds=kinds)["id"]
    assert (kind, sorted(values)) == ("unordered", sorted(IDS))


def test_text_is_read_as_numbers_only_where_it_could_not_be_levels():
    frame = FRAME.assign(zip=[str(10001 + at % 20) for at in range(60)], x=FRAME.x.abs().astype(str))
    found = contents(frame)
    assert (found["zip"], found["x"]) == (
        ("unordered", frame.zip.tolist()),
        ("continuous", FRAME.x.abs().tolist()),
    )
    assert "text in 'zip', and so were read as categories" in told(frame)
    assert contents(frame, kinds={"zip": "continuous"})["zip"] == (
        "continuous",
        frame.zip.astype(float).tolist(),
    )


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_cells_are_labels_where_the_user_says_so_and_in_new_rows_too(suffix, tmp_path):
    frame = FRAME.assign(
        id=IDS, y=FRAME.y + 5 * (np.array(IDS) == "1.10"), firm=[f"1.{at % 12}" for at in range(60)]
    )
    path = written(frame, tmp_path / f"t.{suffix}")
    assert contents(path, kinds={"id": "unordered"} if suffix == "csv" else None)["id"] == ("unordered", IDS)
    fit = distcde.fit_density(
        path, "y", given="id", kinds={"id": "unordered"}, cluster="firm", covariates=[], tune=False
    )
    assert fit.cde.diagnostics["units"] == 12
    np.testing.assert_allclose(fit.cde.mean(path), fit.cde.mean(frame))
    predicted = pd.read_csv(fit.cde.predict(path, tmp_path / "out.csv", mean=True))["mean"]
    np.testing.assert_allclose(predicted, fit.cde.mean(frame), rtol=1e-6)


def test_json_lines_keeps_time_zones_and_takes_nan(tmp_path):
    frame = FRAME.assign(
        at=pd.date_range("2024-01-01 03:00", periods=60, freq="h", tz="Asia/Tokyo"),
        x=FRAME.x.mask(FRAME.kids == 0),
    )
    rows = frame.assign(at=frame["at"].map(pd.Timestamp.isoformat)).to_dict("records")
    (path := tmp_path / "t.jsonl").write_text("\n".join(map(json.dumps, rows)))
    assert "NaN" in path.read_text()
    found, expected = (open_table(each).read(range(4)) for each in (path, frame))
    np.testing.assert_allclose(found.numbers, expected.numbers, rtol=1e-14)
    assert found.forms == expected.forms


def test_a_delta_table_has_its_saved_index_and_its_merged_schema(tmp_path):
    from deltalake import write_deltalake

    frame = FRAME.sample(frac=1, random_state=0).assign(note=["a", "b"] * 30)
    write_deltalake(tmp_path, pa.table(frame[:25].drop(columns=["x", "note"])))
    write_deltalake(tmp_path, pa.table(frame[25:]), mode="append", schema_mode="merge")
    frame.loc[frame.index[:25], ["x", "note"]] = np.nan
    assert contents(tmp_path, missing="impute") == contents(frame, missing="impute")
    assert sample_of(tmp_path, missing="impute").labels.tolist() == frame.index.tolist()
    part = open_table(tmp_path).parts[0]
    rows = part.row_readers(np.array([part.names.index("x"), 0]))(slice(20, 31)).read()
    np.testing.assert_array_equal(rows.numbers, frame[["x", "y"]][20:31].T)


def test_worker_processes_read_a_delta_table(client, tmp_path):
    write_delta_parts(frame := FRAME.assign(id=IDS), tmp_path)
    found, expected = (distcde.screen(each, "y", method="paper").rho for each in (tmp_path, frame))
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("as_type", [object, "category"])
@pytest.mark.parametrize(
    "twin", ["New\N{NO-BREAK SPACE}York", "New\N{NARROW NO-BREAK SPACE}York", "New York\N{NO-BREAK SPACE}"]
)
def test_a_no_break_space_makes_no_second_level(as_type, twin):
    frame = FRAME.assign(town=pd.Series([twin, "New York", "Bern"] * 20).astype(as_type))
    assert set(contents(frame)["town"][1]) == {"New York", "Bern"}
    assert told(frame) == ""


def test_big_endian_numbers_are_numbers():
    records = np.rec.fromarrays(
        [FRAME.y, FRAME.x, FRAME.kids], dtype=[("y", ">f8"), ("x", ">f8"), ("kids", ">i4")]
    )
    frame = pd.DataFrame({name: records[name] for name in FRAME})
    frame = frame.assign(word=["a", "b"] * 30, again=frame.x)
    expected = contents(FRAME.assign(word=frame.word, again=FRAME.x))
    assert contents(frame) == contents(dict(frame.items())) == expected
    assert contents(FRAME[["x", "kids"]], frame.y) == contents(records) == contents(FRAME)


def test_an_average_effect_on_censored_records_is_refused_with_the_cause():
    y = np.rec.fromarrays([FRAME.kids > 0, FRAME.y.abs()], names="event,time")
    with pytest.raises(InputError, match=r"fields 'event', 'time'.*censored.*estimate_survival"):
        distcde.estimate_ate(FRAME.assign(d=np.arange(len(FRAME)) % 2), y, "d")


def test_missing_codes_apply_to_the_users_values_only():
    y = np.array(["low", "mid", "top"])[pd.qcut(FRAME.y, 3, labels=False)]
    model = KernelPropensity(missing_codes=[0], missing="impute", method="paper").fit(FRAME[["x", "kids"]], y)
    assert model.predict_proba(FRAME[["x", "kids"]]).shape == (60, 3)
    assert np.mean(model.predict(FRAME[["x", "kids"]]) == y) > 0.7
    model.set_params(missing_codes=["mid"]).fit(FRAME[["x"]], y)
    assert (model.classes_.tolist(), model.predict_proba(FRAME[["x"]]).shape) == (["low", "top"], (60, 2))
    flags = FRAME[["y"]].assign(flag=FRAME.x > 0)
    assert contents(flags, missing_codes=[0]) == contents(flags)


def test_a_repeated_name_does_no_harm_until_it_is_used(tmp_path):
    frame = pd.concat([FRAME, FRAME.x], axis=1)
    for data in (frame, written(frame, tmp_path / "t.csv")):
        assert (
            contents(data, exclude="x") == contents(data, covariates="kids") == contents(FRAME, exclude="x")
        )
        with pytest.raises(InputError, match="Duplicate column names: 'x'"):
            sample_of(data, given="x", covariates="kids")


@pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
class TestAnnData:
    COUNTS = np.random.default_rng(0).poisson(1, (60, 60)).astype(np.float32)

    @pytest.fixture
    def cells(self):
        anndata = pytest.importorskip("anndata")
        genes = pd.DataFrame(index=[f"g{at}" for at in range(60)])
        return anndata.AnnData(sparse.csr_matrix(self.COUNTS), FRAME[["y"]].rename(str), genes)

    @pytest.mark.parametrize("writer", ["julia", "h5sparse"])
    def test_the_layout_is_the_one_that_anndata_reads(self, cells, writer, tmp_path):
        cells.write_h5ad(path := tmp_path / "t.h5ad")
        with h5py.File(path, "r+") as file:
            attrs = file["X"].attrs
            if writer == "julia":
                attrs["encoding-type"] = np.bytes_("csr_matrix")
            else:
                attrs.clear()
                attrs.update(h5sparse_format="csr", h5sparse_shape=(60, 60))
        np.testing.assert_array_equal(open_table(path).read(range(1, 61)).numbers.T, self.COUNTS)

    def test_annotations_as_records_are_read(self, cells, tmp_path):
        with h5py.File(path := tmp_path / "t.h5ad", "w") as file:
            file["X"] = self.COUNTS
            file["obs"] = np.rec.fromarrays([np.array(cells.obs_names, "S"), FRAME.y], names="index,y")
            file["var"] = np.rec.fromarrays([np.array(cells.var_names, "S")], names="index")
        assert contents(path) == contents(cells)

    def test_genes_may_share_a_name(self, cells, tmp_path):
        cells.var_names = ["twin", "twin", *cells.var_names[2:]]
        cells.write_h5ad(path := tmp_path / "t.h5ad")
        for data in (cells, path):
            assert contents(data)["twin-1"][1] == self.COUNTS[:, 1].tolist()
            assert "'twin-1'" in told(data)
            assert sample_of(data, exclude="twin").names[0] == "g2"

    def test_a_lost_chunk_of_an_annotation_is_told(self, cells, tmp_path):
        cells.write_zarr(store := tmp_path / "t.zarr")
        assert told(store) == ""
        for chunk in [each for each in (store / "obs" / "y").rglob("0") if each.is_file()]:
            chunk.unlink()
        assert "Some chunks of 'y' are not in the store" in " ".join(open_table(store).warnings)
