import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

from distcde import InputError
from distcde.data.files import stata_sas_spss
from distcde.data.sources.data_file import DataFile
from tests.data.reading import contents, mixed_frame, sample_of

FRAME = mixed_frame().rename(columns={"région": "region"}).replace("Île", "Ile")
WRITERS = {
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "v118.dta": lambda frame, path: frame.to_stata(path, write_index=False, version=118),
    "dta.gz": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": pyreadstat.write_sav,
    "zsav": lambda frame, path: pyreadstat.write_sav(frame, path, compress=True),
    "xpt": pyreadstat.write_xport,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "shifted.xlsx": lambda frame, path: frame.to_excel(path, startrow=2, startcol=1),
    "feather": lambda frame, path: frame.to_feather(path),
    "arrows": lambda frame, path: pl.from_pandas(frame).write_ipc_stream(path),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "polars.parquet": lambda frame, path: pl.from_pandas(frame).write_parquet(path),
}


@pytest.fixture
def small_batches(monkeypatch):
    monkeypatch.setattr(stata_sas_spss, "CELLS_PER_BATCH", 1)
    monkeypatch.setattr(stata_sas_spss, "_MIN_BATCH_ROWS", 25)


@pytest.mark.parametrize("ending", WRITERS)
def test_every_format_gives_the_same_columns(tmp_path, small_batches, ending):
    path = str(tmp_path / f"data.{ending}")
    WRITERS[ending](FRAME, path)
    assert contents(path) == contents(FRAME)


@pytest.mark.parametrize("ending", ["dta", "v118.dta", "sav", "xpt", "xlsx", "feather", "parquet"])
def test_a_file_cut_short_is_refused(tmp_path, ending):
    path = tmp_path / f"data.{ending}"
    WRITERS[ending](FRAME, str(path))
    path.write_bytes(path.read_bytes()[:-700])
    with pytest.raises(InputError, match="Cannot read"):
        sample_of(path)


@pytest.mark.parametrize("make", [pl.from_pandas, pa.table, lambda frame: pa.table(frame).to_reader()])
def test_arrow_exporters_are_tables(make):
    frame = FRAME.assign(
        flag=FRAME.kids > 1, day=pd.date_range("2020-01-01", periods=60), sort=FRAME.region.astype("category")
    )
    assert contents(make(frame)) == contents(frame)


def test_a_polars_enum_keeps_its_order():
    size = pl.Series(["large", "small", "medium"] * 20, dtype=pl.Enum(["small", "medium", "large"]))
    sample = sample_of(pl.from_pandas(FRAME).with_columns(size=size), given="size", kinds={"size": "ordered"})
    assert sample.roles["given"][0].values[:3].tolist() == [2, 0, 1]


@pytest.mark.parametrize("write", [pyreadstat.write_dta, pyreadstat.write_sav])
def test_value_labels_make_categories_only_where_every_value_has_one(tmp_path, write, small_batches):
    days = pd.Series(pd.date_range("2020-01-01", periods=60)).where(FRAME.index >= 25)
    frame = FRAME[["y", "kids"]].assign(twice=FRAME.kids, age=[*range(20, 79), 99], day=days)
    labels = {
        "kids": {0: "none", 1: "one", 2: "two", 3: "more"},
        "twice": {0: "few", 1: "few", 2: "two", 3: "more"},
        "age": {99: "refused"},
    }
    write(frame, str(tmp_path / "data"), variable_value_labels=labels)
    found = contents(tmp_path / "data", missing="impute")
    assert found["kids"] == ("unordered", FRAME.kids.map(labels["kids"]).tolist())
    assert set(found["twice"][1]) == {"few (0)", "few (1)", "two", "more"}
    assert found["age"] == ("continuous", frame.age.tolist())
    assert found["day"][1][25:] == list(range(18287, 18322))
    sample = sample_of(tmp_path / "data", given="kids", kinds={"kids": "ordered"}, missing="impute")
    np.testing.assert_array_equal(sample.roles["given"][0].values, FRAME.kids)
    assert "'age' (99 is 'refused')" in sample.warnings()[0]


def test_spss_measures_and_missing_codes_are_heeded(tmp_path):
    pyreadstat.write_sav(
        FRAME,
        str(tmp_path / "data.sav"),
        variable_value_labels={"kids": {0: "none", 1: "one", 2: "two", 3: "refused"}},
        variable_measure={"kids": "ordinal"},
        missing_ranges={"kids": [3]},
    )
    expected = FRAME.kids[FRAME.kids < 3].map({0: "none", 1: "one", 2: "two"}).tolist()
    assert contents(tmp_path / "data.sav", missing="drop")["kids"] == ("ordered", expected)


def test_the_sheet_is_found_by_its_columns_or_asked_for(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"About": ["A survey"]}).to_excel(book, sheet_name="Notes", index=False)
        FRAME.to_excel(book, sheet_name="2019", index=False)
        FRAME.iloc[::-1, :2].to_excel(book, sheet_name="2020", index=False)
    assert "Read only sheet '2019'" in sample_of(path, given="kids").warnings()[0]
    with pytest.raises(InputError, match="several sheets, '2019', '2020'"):
        sample_of(path)
    with pytest.raises(InputError, match="no sheet '2021'"):
        sample_of(DataFile(path, sheet="2021"))
    assert contents(DataFile(path, sheet="2020")) == contents(FRAME.iloc[::-1, :2])


def test_numbers_typed_as_text_in_a_sheet_are_not_guessed(tmp_path):
    path = tmp_path / "book.xlsx"
    frame = pd.DataFrame({"y": np.arange(12) + 1.125, "pay": ["4.004", "950", "12.500"] * 4})
    frame.to_excel(path, index=False)
    with pytest.raises(InputError, match=r"'pay' holds '4\.004'.*`decimal`"):
        sample_of(path)
    frame.assign(rate=["0,5", "1,25"] * 6).to_excel(path, index=False)
    found = contents(path)
    assert [found[name][1][0] for name in ("y", "pay", "rate")] == [1.125, 4004, 0.5]


@pytest.mark.parametrize(
    ("content", "remedy"),
    [
        (('{"y": 1, "v": "é"}\n' * 12).encode("cp1252"), "UTF-8"),
        (('{"y": 1, "v": 2}\n' * 12).encode("utf-16"), "UTF-8"),
        (b"[1, 2.5, 3]\n" * 12, "an object with names"),
        (b"%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "mmread"),
    ],
    ids=["cp1252", "utf-16", "arrays", "mtx"],
)
def test_text_that_is_no_delimited_table_is_refused_with_a_remedy(content, remedy, tmp_path):
    (tmp_path / "t").write_bytes(content)
    with pytest.raises(InputError, match=remedy):
        contents(tmp_path / "t")
