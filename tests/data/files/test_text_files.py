import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from distcde import InputError
from distcde.data.files import spill, text_blocks
from distcde.data.sources.data_file import DataFile
from distcde.data.sources.opening import open_table
from tests.data.reading import contents, mixed_frame, sample_of

FRAME = mixed_frame()
CLEAN = FRAME.to_csv(index=False)
HEADER, *ROWS = CLEAN.splitlines()
GERMAN = FRAME.to_csv(index=False, sep=";", decimal=",")


def lines(*parts):
    return "\n".join(parts) + "\n"


def with_income(spell, **options):
    return FRAME.assign(income=FRAME.income.map(spell)).to_csv(index=False, **options)


def german_number(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


SAVED = {
    "clean": CLEAN,
    "semicolons and decimal commas": GERMAN,
    "quoted decimal commas": FRAME.to_csv(index=False, decimal=","),
    "tabs": FRAME.to_csv(index=False, sep="\t"),
    "pipes": FRAME.to_csv(index=False, sep="|"),
    "spaces": FRAME.to_csv(index=False, sep=" "),
    "excel's sep line": "sep=;\n" + GERMAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "windows-1252": CLEAN.encode("cp1252"),
    "utf-16": FRAME.to_csv(index=False, sep="\t").encode("utf-16"),
    "typographic minus signs": CLEAN.replace("-", "\N{MINUS SIGN}"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "title rows": lines("Household survey, 2020", "Exported:,1 May,,,", "", HEADER, *ROWS),
    "title above semicolons": "Survey, wave 2, final\n" + GERMAN,
    "blank rows": lines("", HEADER, "", *ROWS[:9], ",,,,", " ", *ROWS[9:], "", ""),
    "footnotes": lines(HEADER, *ROWS, "", "Source: a survey,,,,", "Amounts in dollars"),
    "total row": lines(
        HEADER, *ROWS, f"Total,{FRAME.x.sum():.4f},{FRAME.income.sum():.2f},{FRAME.kids.sum()},"
    ),
    "comments": lines("# made by hand", HEADER, *ROWS[:5], "# second batch", *ROWS[5:]),
    "repeated header": lines(HEADER, *ROWS[:30], HEADER, *ROWS[30:]),
    "padded": CLEAN.replace(",", " ,  "),
    "trailing delimiters": CLEAN.replace("\n", ",,\n"),
    "nul padding": CLEAN.replace("Nord", "Nord\0\0", 1),
    "all quoted": FRAME.to_csv(index=False, quoting=1),
    "thousands": with_income("{:,.2f}".format),
    "german thousands": with_income(german_number, sep=";", decimal=","),
    "dollars": with_income("${:,.2f}".format),
    "unnamed index": FRAME.to_csv(),
    "r's write.table": FRAME.to_csv(sep="\t", index_label=False),
    "gzip": gzip.compress(CLEAN.encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    "zstd": pa.compress(CLEAN.encode(), "zstd", asbytes=True),
}


@pytest.fixture
def save(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.mark.parametrize("way", SAVED)
def test_a_saved_file_reads_as_the_clean_one(save, way):
    assert contents(save(SAVED[way])) == contents(FRAME)


@pytest.mark.parametrize("way", ["title rows", "title above semicolons", "unnamed index", "blank rows"])
def test_the_header_is_found_without_knowing_any_name(save, way):
    assert open_table(save(SAVED[way])).names[-5:] == list(FRAME)


@pytest.mark.parametrize(
    ("way", "told"),
    [
        ("title rows", "skipped 2 above it"),
        ("footnotes", "Source: a survey"),
        ("total row", "as totals, since they equal the sum"),
        ("repeated header", "row 32"),
        ("windows-1252", "read as cp1252"),
    ],
)
def test_what_was_skipped_or_assumed_is_told(save, way, told):
    assert told in " ".join(sample_of(save(SAVED[way])).warnings())


def test_a_name_in_another_letter_case_is_found_unless_two_would_fit(save):
    found = sample_of(save(lines(HEADER.upper(), *ROWS)), given="inc*", exclude="Kids")
    assert (found.roles["response"][0].name, found.roles["given"][0].name) == ("Y", "INCOME")
    assert found.names == ["X", "RÉGION"]
    with pytest.raises(InputError, match="no column 'kids'"):
        sample_of(save(lines(HEADER.replace("kids", "Kids").replace("x", "KIDS"), *ROWS)), given="kids")


def test_a_row_of_data_is_not_taken_for_the_header(save):
    with pytest.raises(InputError, match="no column 'y'"):
        sample_of(save(lines("smokes,age", *(f"{'ny'[row % 2]},{row}" for row in range(30)))))


def test_a_zip_of_one_file_is_read(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("export/data.csv", GERMAN)
    assert contents(tmp_path / "data.zip") == contents(FRAME)


@pytest.mark.parametrize("way", ["clean", "blank rows", "footnotes"])
def test_many_batches_and_groups_give_the_same_columns(save, monkeypatch, way):
    monkeypatch.setattr(text_blocks, "CELLS_PER_BATCH", 35)
    monkeypatch.setattr(text_blocks, "_CHARACTERS_PER_BLOCK", 400)
    monkeypatch.setattr(text_blocks, "_LEAST_CHARACTERS_PER_COLUMN", 1)
    monkeypatch.setattr(spill, "_MAX_GROUPS", 2)
    monkeypatch.setattr(spill, "_BYTES_BEFORE_DISK", 100)
    assert contents(save(SAVED[way])) == contents(FRAME)


def test_points_that_could_be_thousands_are_not_guessed(save):
    path = save(lines("y;pay", *(f"{row};{row + 1}.{row}50" for row in range(10)), "11;950"))
    with pytest.raises(InputError, match=r"'pay' holds '1.050'.*decimals or thousands.*`decimal`"):
        sample_of(path)
    assert contents(DataFile(path, decimal=","))["pay"][1][::10] == [1050, 950]
    assert contents(DataFile(path, decimal="."))["pay"][1][::10] == [1.05, 950]


def test_another_column_settles_the_decimal_mark(save):
    path = save(lines("y;pay", *(f"{row},5;{row + 1}.{row}50" for row in range(10))))
    assert contents(path)["pay"][1][0] == 1050


def test_codes_dates_and_truth_values_keep_their_meaning(save):
    rows = (f"{row / 7},0{row % 3}1,2020-01-{row + 1:02},{['TRUE', 'FALSE'][row % 2]}" for row in range(20))
    found = contents(save(lines("y,zip,day,flag", *rows)))
    assert found["zip"] == ("unordered", (["001", "011", "021"] * 7)[:20])
    assert found["day"] == ("continuous", list(range(18262, 18282)))
    assert found["flag"] == ("unordered", [True, False] * 10)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (lines(*ROWS), "seems to have no column names"),
        (lines(HEADER, *ROWS[:20], "1,2,3,4,five,6", *ROWS[20:]), "Row 22 .* 6 cells.*has 5"),
        (CLEAN[:-15], "Row 61 .*cut short"),
        (lines(HEADER, *ROWS[:20], '1,2,3,4,"Nord', *ROWS[20:]), "Row 22 .*quote"),
        (lines(HEADER.replace("kids", "x"), *ROWS), "Duplicate column names: 'x'"),
        (gzip.compress(CLEAN.encode())[:-40], "Cannot read"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not in a format"),
        (CLEAN.encode("utf-16-be"), "If it is text, set `encoding`"),
        ('[{"y": 1}]', "JSON"),
        (b"\x80\x04\x95", "pickle"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_faulty_file_is_refused_with_the_cause(save, content, message):
    with pytest.raises(InputError, match=message):
        sample_of(save(content))


def test_a_wrong_path_gets_the_nearest_file(save):
    with pytest.raises(InputError, match=r"Did you mean data\.csv"):
        sample_of(save(CLEAN).with_name("dta.csv"))


def test_options_are_used_or_refused(save):
    path = save(lines("y,x,income,kids,région", HEADER, *ROWS).encode("mac-roman"))
    assert contents(DataFile(path, encoding="mac-roman", header_row=2, delimiter=",")) == contents(FRAME)
    with pytest.raises(InputError, match="not valid utf-8"):
        sample_of(DataFile(path, encoding="utf-8"))
    with pytest.raises(InputError, match="`sheet` does not apply"):
        sample_of(DataFile(path, sheet="a"))
    for option in ({"delimiter": ";;"}, {"decimal": "'"}, {"encoding": "klingon"}, {"header_row": 0}):
        with pytest.raises(InputError, match=next(iter(option))):
            DataFile(path, **option)


def test_one_column_with_decimal_commas_and_a_gap(save):
    table = open_table(save(lines("x", "1,5", '""', "2,25")), ["x"])
    np.testing.assert_array_equal(table.read([0]).numbers, [[1.5, np.nan, 2.25]])


def test_a_file_too_large_for_memory_is_sent_to_convert(save, monkeypatch):
    monkeypatch.setattr(spill, "memory_limit", lambda: 1000)
    with pytest.raises(InputError, match="distcde convert"):
        sample_of(save(CLEAN))


@settings(max_examples=25)
@given(st.lists(st.floats(-1e15, 1e15), min_size=1, max_size=8), st.sampled_from([".", ","]))
def test_every_digit_survives(tmp_path_factory, values, decimal):
    path = tmp_path_factory.mktemp("digits") / "data.csv"
    pd.DataFrame({"a": 0.5, "b": values}).to_csv(path, index=False, sep=";", decimal=decimal)
    assert open_table(path).read([1]).numbers[0].tolist() == values
