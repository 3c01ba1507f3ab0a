"""Rows meet by key, whatever the format and the order of either side; and no row is lost on the way."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from click.testing import CliRunner

import distcde
from distcde import DistcdeWarning, InputError
from distcde.cli import main
from distcde.data.joining import joined
from tests.data.files.test_round_trips import WORDS, WRITERS
from tests.data.reading import contents, mixed_frame, sample_of

N = 60
FRAME = mixed_frame(N).assign(id=np.arange(N) * 3 + 100)
LEFT, RIGHT = FRAME[["id", "x", "kids"]], FRAME[["id", "y", "income", "région"]]
HOURS = pd.date_range("2024-01-01", periods=N, freq="h")
WHOLE = contents(FRAME.drop(columns="id"))


def shuffled(frame, seed=0):
    return frame.sample(frac=1, random_state=seed)


def write_delta_parts(frame, path):
    from deltalake import write_deltalake

    write_deltalake(path, frame[::2], partition_by=[frame.columns[1]])
    write_deltalake(path, frame[1::2], partition_by=[frame.columns[1]], mode="append")


STORED = WRITERS | {
    "parts": lambda frame, path: frame.to_parquet(path, partition_cols=[frame.columns[1]]),
    "polars_parts": lambda frame, path: pl.from_pandas(frame).write_parquet(
        path, partition_by=frame.columns[1]
    ),
    "delta_parts": write_delta_parts,
}
HELD = {
    "frame": lambda frame: frame,
    "dask": lambda frame: dd.from_pandas(frame, npartitions=3),
    "polars": pl.from_pandas,
    "arrow": pa.Table.from_pandas,
    "mapping": lambda frame: frame.to_dict("list"),
}
FORMS = [*STORED, *HELD]


def as_form(frame, form, path):
    frame = frame.reset_index(drop=True)
    if form in HELD:
        return HELD[form](frame)
    STORED[form](frame, path := path.with_suffix(f".{form}"))
    return path


def random_side(rng, ids, prefix):
    """Its labels include those that a total or a mean would have."""
    labels = rng.choice([*WORDS[:2], "Total", "Average", "Mean", "Sum"], len(ids))
    columns = {"g": labels, "a": rng.normal(size=len(ids)).round(4), "k": rng.integers(0, 5, len(ids))}
    return pd.DataFrame({"id": ids} | {prefix + name: values for name, values in columns.items()})


def rows_of(data, response, **options):
    found = contents(data, response, **options)
    return sorted(zip(*(found[name][1] for name in sorted(found)), strict=True)), sorted(found)


@pytest.mark.parametrize("form", FORMS)
def test_rows_in_equal_rows_out(form, tmp_path):
    for seed in range(3):
        rng = np.random.default_rng([seed, FORMS.index(form)])
        frame = random_side(rng, np.arange(rng.integers(40, 150)), "v").iloc[:, [1, 3, 2]]
        frame = frame.sort_values("vg", ascending=bool(seed % 2))
        assert rows_of(as_form(frame, form, tmp_path / str(seed)), "va") == rows_of(frame, "va")


@pytest.mark.parametrize("form", FORMS)
def test_shuffling_or_partitioning_either_side_of_a_join_changes_nothing(form, tmp_path):
    for seed in range(2):
        rng = np.random.default_rng([seed, FORMS.index(form)])
        ids = rng.permutation(500)[:90] + 1
        ids = np.char.add("p", ids.astype(str)) if rng.random() < 0.5 else ids
        sides = random_side(rng, ids[:80], "l"), random_side(rng, ids[7:], "r")
        forms = [form, FORMS[rng.integers(len(FORMS))]][:: 1 - 2 * seed]
        left, right = (
            as_form(shuffled(side, seed + at), own, tmp_path / f"{seed}{at}")
            for at, (side, own) in enumerate(zip(sides, forms, strict=True))
        )
        merged = pd.merge(*sides).drop(columns="id")
        assert rows_of(joined(left, right, "id"), "ra") == rows_of(merged, "ra"), forms


@pytest.mark.parametrize(
    ("left", "right", "on"),
    [
        (LEFT.set_index("id"), RIGHT.set_index("id"), None),
        (LEFT.set_index("id"), RIGHT, None),
        (LEFT, RIGHT.set_index("id"), None),
        (LEFT.drop(columns="id"), RIGHT.drop(columns="id"), None),
        (LEFT.set_index("id").rename_axis(None), RIGHT, "id"),
        (LEFT, RIGHT.rename(columns={"id": "person"}), {"id": "person"}),
        (LEFT, RIGHT.rename(columns={"id": "ID"}), "id"),
        (LEFT, RIGHT.astype({"id": float}), "id"),
        (LEFT, RIGHT.assign(id=[f" {each:05}" for each in RIGHT.id]), "id"),
        (LEFT.assign(id=LEFT.id + 10**18), RIGHT.assign(id=(RIGHT.id + 10**18).astype(str)), "id"),
        (
            LEFT.assign(id=[f"1.{at}" for at in range(N)]),
            RIGHT.assign(id=[f"1.{at}" for at in range(N)]),
            "id",
        ),
        (
            LEFT.assign(id=pd.to_datetime(LEFT.id, unit="D")),
            RIGHT.assign(id=pd.to_datetime(RIGHT.id, unit="D").dt.strftime("%d %b %Y")),
            "id",
        ),
        (LEFT, RIGHT.assign(kids=LEFT.kids), "id"),
        (LEFT.assign(id=range(N)).set_index("id"), RIGHT.assign(id=range(N)), None),
        (LEFT.assign(id=range(N)).set_index("id"), RIGHT.assign(id=range(N)).set_index("id"), "id"),
        (LEFT.drop(columns="id").rename_axis("obs"), RIGHT.drop(columns="id"), None),
    ],
)
def test_keys_as_people_hold_them(left, right, on):
    dated = ["id"] * (left.dtypes.get("id", np.dtype(int)).kind == "M")
    assert contents(joined(left, shuffled(right), on), exclude=dated) == WHOLE


def test_labels_in_a_text_file_are_keys_as_they_were_written(tmp_path):
    for ids in ([f"1.{at}" for at in range(N)], ["NA", *(f"c{at}" for at in range(N - 1))]):
        shuffled(RIGHT.assign(id=ids)).to_csv(tmp_path / "t.csv", index=False)
        assert contents(joined(LEFT.assign(id=ids), tmp_path / "t.csv", "id")) == WHOLE


def test_several_tables_and_a_key_of_two_columns():
    frame = FRAME.drop(columns="id").assign(firm=np.arange(N) // 4, year=np.arange(N) % 4 + 2000)
    keys = ["firm", "year"]
    others = [shuffled(frame[[*keys, name]], seed) for seed, name in enumerate(["y", "income", "région"])]
    assert contents(joined(frame[[*keys, "x", "kids"]], others, keys)) == contents(frame)


def test_many_rows_share_a_partner_and_their_key_stays_a_candidate():
    regions = pd.DataFrame({"région": ["Nord", "Île", "Sud ouest"], "rain": [3.5, 2.0, 1.5]})
    assert contents(joined(FRAME, regions, "région")) == contents(FRAME.merge(regions, how="left"))


def test_a_key_that_dates_the_rows_stays_a_candidate_and_each_table_has_its_own_key():
    left, right = (each.rename(columns={"id": "year"}) for each in (LEFT, RIGHT))
    regions = pd.DataFrame({"région": ["Nord", "Île", "Sud ouest"], "rain": [3.5, 2.0, 1.5]})
    merged = left.merge(right).merge(regions, how="left")
    assert contents(joined(left, [shuffled(right), regions], ["year", "région"])) == contents(merged)


def test_a_series_of_dask_or_polars_is_a_column():
    for y in (dd.from_pandas(shuffled(FRAME.y), npartitions=2), pl.from_pandas(FRAME.y)):
        assert contents(FRAME[["x"]], y) == contents(FRAME[["y", "x"]])


def test_a_row_of_labels_is_not_taken_for_the_header_of_a_joined_file(tmp_path):
    right = pd.DataFrame(
        {"id": [f"p{at}" for at in range(N)], "arm": ["x", "c"] * 30, "smokes": ["y", "n"] * 30}
    )
    right.to_csv(tmp_path / "t.csv", index=False)
    left = FRAME[["y", "x"]].assign(id=right.id)
    assert sample_of(joined(left, tmp_path / "t.csv", "id"), given="x").names == ["arm", "smokes"]


def test_balance_refuses_the_same_columns_in_another_order():
    frame = FRAME[["y", "x", "income"]].assign(d=np.arange(N) % 2)
    study = distcde.estimate_ate(frame, "y", "d", method="paper", select="none", folds=2)
    with pytest.raises(InputError, match="its column 'x' differs"):
        study.cde.balance(shuffled(frame[["x", "income"]]))


def test_rows_with_no_partner_are_counted_and_left_out():
    right = shuffled(pd.concat([RIGHT[5:], RIGHT[:2].assign(id=[1, np.nan])]))
    with pytest.warns(DistcdeWarning, match="5 of the data's 60 rows, such as 100, and 2 of its own 57"):
        fit = distcde.fit_density(LEFT, "y", join=right, on="id", method="paper")
    expected = distcde.fit_density(FRAME[5:], "y", covariates=fit.covariate.values, method="paper")
    xr.testing.assert_allclose(fit.rho, expected.rho)
    assert fit.obs.values.tolist() == list(range(5, N))
    assert fit.cde.diagnostics["input"]["rows_unmatched"] == 5
    assert (fit.cde.settings["join"], fit.cde.settings["on"]) == (["table 1"], ["id"])
    assert "Left out 5 rows with no partner" in " ".join(str(fit.cde.summary()).split())


def test_a_plain_array_has_a_value_for_each_row_of_the_data_before_the_join():
    found = contents(joined(LEFT, RIGHT[5:].drop(columns="y"), "id"), FRAME.y.to_numpy())
    assert found["response"][1] == FRAME.y[5:].tolist()


@pytest.mark.parametrize(
    ("left", "right", "on", "message"),
    [
        (LEFT, pd.concat([RIGHT, RIGHT[3:4]]), "id", "its own 'id' repeats, as 109 does"),
        (LEFT, RIGHT, "idd", "no column 'idd', named in `on`. Did you mean 'id'"),
        (LEFT, RIGHT.drop(columns="id"), "id", "table 1 has no column 'id'"),
        (LEFT, RIGHT.assign(id=-RIGHT.id), "id", "shares no row.*such as 100; its own start with -100"),
        (LEFT, RIGHT.assign(x=1.5), "id", "both have a column 'x', with other values"),
        (LEFT, shuffled(RIGHT).reset_index(drop=True), None, "both only number their rows.*`on`"),
        (LEFT, shuffled(shuffled(RIGHT).reset_index(drop=True)), None, "column 'id'.*name it in `on`"),
        (LEFT.assign(id=range(N)), shuffled(RIGHT[["y"]]), "id", "has no column 'id'"),
        (LEFT.assign(id=range(N)), RIGHT[["y"]].drop([3, 9]), "id", "only to number its rows"),
        (LEFT.drop([3, 9]), RIGHT.set_index(pd.Index(range(N, 0, -1), name="who")), None, "only to number"),
        (LEFT.set_axis(LEFT.index + 1), RIGHT[["y"]], None, "only to number its rows"),
        (LEFT.assign(id=HOURS), RIGHT.assign(id=HOURS.tz_localize("Europe/Berlin")), "id", "time zone"),
        (LEFT.set_index(["id", "kids"]), RIGHT.set_index(["région", "id"]), None, "levels .'région', 'id'"),
        (LEFT.to_dict("list"), RIGHT, None, "the data has no row labels.*`on`"),
        (
            LEFT.set_index(pd.Index(LEFT.index + 1, name="person")),
            RIGHT[["y"]],
            None,
            "only to number its rows",
        ),
        (LEFT.assign(id=["07", "7"] * 30), RIGHT.assign(id=range(N)), "id", "cannot tell '07' from '7'"),
        (LEFT.assign(id=LEFT.id + 10**18), RIGHT.assign(id=RIGHT.id + 1e18), "id", "rounded"),
        (LEFT, None, "id", "Give `join` too"),
        (LEFT, RIGHT, FRAME.x, "`on` takes the name"),
        (LEFT, "nowhere.csv", "id", "In nowhere.csv, given as `join`: There is no file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_join_that_could_mispair_is_refused(left, right, on, message):
    with pytest.raises(InputError, match=message):
        distcde.screen(left, "y", join=right, on=on)


@pytest.mark.parametrize(
    "form", ["parts", "polars_parts", "delta_parts", "csv", "dta", "rds", "jsonl.gz", "polars"]
)
def test_a_series_meets_a_table_with_no_labels_by_a_key_or_not_at_all(form, tmp_path):
    frame = FRAME[["x", "kids", "id"]]
    data = as_form(frame if "parts" in form else frame.sort_values("kids"), form, tmp_path / "t")
    with pytest.raises(InputError, match=r"no row labels.*\.to_numpy\(\)"):
        sample_of(data, FRAME.y)
    assert rows_of(data, shuffled(FRAME).set_index("id").y) == rows_of(frame.assign(y=FRAME.y), "y")


@pytest.mark.parametrize("form", ["parts", "delta_parts", "parquet", "feather", "converted", "csv"])
def test_a_series_meets_a_stored_index(form, tmp_path):
    frame, path = shuffled(FRAME[["x", "kids"]].set_axis([f"r{at}" for at in range(N)])), tmp_path / "t"
    frame.to_csv(path) if form == "csv" else STORED[form](frame, path)
    y = FRAME.y.set_axis([f"r{at}" for at in range(N)])
    assert rows_of(path, y) == rows_of(FRAME[["x", "kids", "y"]], "y")


def test_row_numbers_are_no_labels(tmp_path):
    arrays = {"x": FRAME.x.to_numpy()}
    assert contents(arrays, FRAME.y) == contents(FRAME[["y", "x"]])
    with pytest.raises(InputError, match="no row labels"):
        sample_of(arrays, shuffled(FRAME.y))
    for name, index in {
        "r": FRAME.index + 1,
        "subset": FRAME.index * 2 + 1,
        "mixed": shuffled(FRAME).index,
    }.items():
        FRAME[["x"]].set_axis(index).to_csv(tmp_path / name)
        with pytest.raises(InputError, match="cannot be aligned"):
            sample_of(tmp_path / name, FRAME.y, missing="drop")


def test_labels_that_repeat_pair_rows_only_within_one_frame():
    frame = FRAME[["y", "x"]].set_axis(["dad", "mum", "kid"] * 20)
    assert contents(frame[["x"]], frame.y) == contents(frame)
    with pytest.raises(InputError, match="repeats, as 'dad' does"):
        sample_of(frame[["x"]], pd.concat([frame.y[30:], frame.y[:30]]))
    stacked = [pd.concat([each[:30], each[30:].reset_index(drop=True)]) for each in (FRAME[["x"]], FRAME.y)]
    assert contents(*stacked) == contents(frame)


@pytest.fixture(scope="module")
def study_files(tmp_path_factory):
    rng, folder = np.random.default_rng(0), tmp_path_factory.mktemp("study")
    frame = pd.DataFrame({"id": range(160), "x": rng.normal(size=160).round(3), "z": np.arange(160) % 2})
    frame["d"] = frame.z * (rng.random(160) < 0.8)
    frame["dose"] = (frame.x + rng.normal(size=160)).round(3)
    frame["y"] = (frame.x + frame.d + rng.normal(size=160)).round(3)
    frame = frame.assign(unit=frame.id // 2, t=frame.z + 1, start=2 * (frame.id // 2 % 2), w=1 + frame.id % 3)
    frame[["id", "x"]].to_csv(folder / "left.csv", index=False)
    shuffled(frame.drop(columns="x")).to_csv(folder / "right.tsv", index=False, sep="\t")
    frame.to_csv(folder / "whole.csv", index=False)
    return folder


@pytest.mark.parametrize(
    "command",
    [
        "screen --response y --given dose --cluster unit --weights w",
        "density --response y --given d --method paper",
        "ate --outcome y --treatment d --folds 2",
        "cate --outcome y --treatment d --folds 2",
        "qte --outcome y --treatment d --folds 2",
        "dose --outcome y --treatment dose --folds 2",
        "late --outcome y --treatment d --instrument z --folds 2",
        "did --outcome y --unit unit --time t --first-treated start --folds 2",
    ],
    ids=lambda command: command.split()[0],
)
def test_every_command_gives_on_joined_files_what_it_gives_on_one(command, study_files, monkeypatch):
    monkeypatch.chdir(study_files)
    for files in ("whole.csv --output whole.nc", "left.csv --join right.tsv --on id --output joined.nc"):
        done = CliRunner().invoke(main, f"{command} --covariates x {files}", catch_exceptions=False)
        assert done.exit_code == 0, done.stderr
    xr.testing.assert_allclose(distcde.load("joined.nc"), distcde.load("whole.nc"))


@pytest.mark.filterwarnings("ignore:Joined")
def test_new_rows_stores_and_balance_are_joined_too(tmp_path):
    frame = FRAME.assign(d=np.arange(N) % 2)
    right = {"join": shuffled(RIGHT.assign(d=frame.d)[3:]), "on": "id"}
    fit = distcde.fit_density(FRAME, "y", given=["x", "income"], covariates=[], method="paper")
    expected = fit.cde.mean(FRAME)[3:]
    xr.testing.assert_allclose(fit.cde.mean(LEFT, **right), expected)
    LEFT.to_parquet(tmp_path / "t.parquet", row_group_size=7)
    written = pd.read_csv(
        fit.cde.predict(tmp_path / "t.parquet", tmp_path / "p.csv", keep="id", mean=True, **right)
    )
    assert (written.row.tolist(), written.id.tolist()) == (list(range(4, N + 1)), FRAME.id[3:].tolist())
    np.testing.assert_allclose(written["mean"], expected, rtol=1e-6)
    assert fit.cde.refit(LEFT, **right).sizes["obs"] == N - 3
    assert contents(distcde.convert(LEFT, tmp_path / "t.zarr", **right)) == contents(
        frame[3:].drop(columns="id")
    )
    study = distcde.estimate_ate(LEFT, "y", "d", method="paper", folds=2, **right)
    with pytest.raises(InputError, match="Pass the same `data`, `join` and `on`"):
        study.cde.balance(LEFT)
    gap = study.cde.balance(LEFT, **right)["mean"].sel(covariate="income")
    np.testing.assert_allclose(gap.sel(arm="treated"), frame[3:].groupby("d").income.mean()[1])


@pytest.mark.parametrize("order", ["same", "shuffled"])
@pytest.mark.parametrize("stored", ["left", "right"])
@pytest.mark.filterwarnings("ignore:Joined")
def test_a_tall_join_is_read_in_tiles(stored, order, tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(5000, 3)), columns=list("abc")).assign(id=range(5000))
    frame = frame.assign(y=frame.a + frame.c + rng.normal(size=5000), g=rng.choice(WORDS, 5000))
    sides = {"left": frame[["id", "a", "b"]], "right": frame[["id", "c", "g", "y"]][frame.id % 9 > 0]}
    sides["right"] = shuffled(sides["right"]) if order == "shuffled" else sides["right"]
    sides[stored].to_parquet(tmp_path / "t", row_group_size=700)
    sides[stored] = tmp_path / "t"
    found = distcde.screen(sides["left"], "y", join=sides["right"], on="id", max_rows=1000)
    expected = distcde.screen(frame[frame.id % 9 > 0], "y", covariates=list("abcg"), max_rows=1000)
    xr.testing.assert_allclose(
        found[["rho", "screen_evidence"]], expected[["rho", "screen_evidence"]], rtol=1e-3
    )
