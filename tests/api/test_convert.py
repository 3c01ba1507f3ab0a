import numpy as np
import pytest
import xarray as xr

import distcde
from distcde import DistcdeWarning, InputError
from distcde.api import convert
from distcde.data.files import converted, spill, text_blocks
from tests.data.reading import contents, mixed_frame, sample_of

FRAME = mixed_frame().rename(columns={"région": "region"})


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(spill, "memory_limit", lambda: 1000)
    monkeypatch.setattr(spill, "_BYTES_BEFORE_DISK", 100)
    monkeypatch.setattr(text_blocks, "_CHARACTERS_PER_BLOCK", 2**14)
    monkeypatch.setattr(text_blocks, "CELLS_PER_BATCH", 40)
    monkeypatch.setattr(converted, "_CELLS_PER_CHUNK", 120)
    monkeypatch.setattr(converted, "_CELLS_PER_BLOCK", 120)


@pytest.mark.parametrize(
    "write",
    [
        lambda path: FRAME.to_csv(path, sep=";", decimal=","),
        lambda path: FRAME.to_stata(path, write_index=False),
        lambda path: FRAME.to_parquet(path, row_group_size=11),
    ],
    ids=["csv", "stata", "parquet"],
)
def test_a_file_larger_than_memory_keeps_its_content(tmp_path, write):
    write(tmp_path / "data")
    store = distcde.convert(tmp_path / "data", tmp_path / "store.zarr")
    assert contents(store) == contents(FRAME)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data", "store.zarr"]
    opened = xr.open_zarr(store, consolidated=False)
    np.testing.assert_array_equal(opened["values"].sel(column="income"), FRAME.income)


def test_a_word_in_a_late_batch_is_still_reported_with_its_row(tmp_path):
    frame = FRAME.astype({"income": object})
    frame.loc[56, "income"] = "refused"
    (tmp_path / "data.csv").write_text("A title\n" + frame.to_csv(index=False), "utf-8")
    with pytest.warns(DistcdeWarning, match="A title"):
        store = distcde.convert(tmp_path / "data.csv", tmp_path / "store")
    with pytest.raises(InputError, match=r"'income'.*row 57 has 'refused'"):
        sample_of(store)


def test_only_an_earlier_store_is_replaced_and_only_on_request(tmp_path):
    store = distcde.convert(FRAME, tmp_path / "store")
    with pytest.raises(InputError, match="overwrite=True"):
        distcde.convert(FRAME[:30], store)
    assert sample_of(distcde.convert(FRAME[:30], store, overwrite=True)).n == 30
    with pytest.raises(InputError, match="not a store"):
        distcde.convert(FRAME, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="Cannot write"):
        distcde.convert(FRAME, tmp_path / "absent" / "store")


def test_an_interrupted_conversion_leaves_the_old_store_whole(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    store = distcde.convert(FRAME, tmp_path / "store")
    monkeypatch.setattr(convert.Progress, "advance", interrupt)
    with pytest.raises(KeyboardInterrupt):
        distcde.convert(FRAME[:30], store, overwrite=True)
    monkeypatch.undo()
    assert contents(store) == contents(FRAME)
    assert list(tmp_path.iterdir()) == [store]
