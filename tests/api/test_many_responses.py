"""Several responses in one screen, skipped gaps, and codes for missing values."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure
from scipy.stats import false_discovery_control

import distcde
from distcde.cli import main
from distcde.data.files.parquet import _ParquetReader
from tests.selection.conftest import fit, prose, screen, table

MEASURES = ["rho", "screen_p_value", "direction"]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(150, 5)), rng.normal(size=(3, 150))
    word = rng.choice(list("abc"), 150)
    return table(
        x, y=x[:, 0] + noise[0], kind=np.where(x[:, 1] > noise[1], "up", "down"), w=noise[2], word=word
    )


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_each_response_gets_what_it_would_alone(frame, method, tmp_path):
    distcde.save(screen(frame, ["y", "kind"], given="w", method=method), tmp_path / "both.nc")
    both = distcde.load(tmp_path / "both.nc")
    assert both.rho.dims == ("response", "covariate")
    for name, other in (("y", "kind"), ("kind", "y")):
        alone = screen(frame, name, given="w", exclude=other, method=method)
        xr.testing.assert_allclose(both.sel(response=name, drop=True), alone)
        assert prose(both.sel(response=name)) == prose(both.sel(response=[name])) == prose(alone)
    assert [each[0] for each in both.cde.summary().to_frame()["leading"]] == ["x0", "x1"]
    assert "<img" in both.cde.report(tmp_path / "page.html").read_text("utf-8")
    with pytest.raises(distcde.InputError, match="shows one response"):
        both.cde.plot.screening()


def test_a_list_of_one_keeps_the_dim(frame):
    assert screen(frame, ["y"]).sizes["response"] == 1
    with pytest.raises(distcde.InputError, match="names no column"):
        screen(frame, [])
    with pytest.raises(distcde.InputError, match="only `screen`"):
        fit(frame, missing="skip")


def test_more_responses_read_the_table_no_more_often(tmp_path, monkeypatch):
    table(np.random.default_rng(1).normal(size=(60, 1000))).to_parquet(tmp_path / "wide.parquet")
    asked, read = [], _ParquetReader.read
    monkeypatch.setattr(
        _ParquetReader, "read", lambda reader: asked.append(len((raw := read(reader)).numbers)) or raw
    )
    screen(tmp_path / "wide.parquet", ["x0", "x1", "x2", "x3"])
    assert sum(asked) < 3000


def test_skipping_equals_dropping_column_by_column(frame):
    gappy = frame.mask(np.random.default_rng(2).random(frame.shape) < 0.1)
    gappy = gappy.assign(x3=frame.x3, x4=frame.x4.where(frame.index < 6), twin=-gappy.x0)
    both = screen(gappy, ["y", "kind"], given="w", missing="skip", anchors="all")
    assert both.covariate.values.tolist() == ["x0", "x1", "x2", "x3", "x4", "word", "twin"]
    for response, column in [("y", "x0"), ("y", "twin"), ("y", "x3"), ("kind", "x1"), ("kind", "word")]:
        rows = gappy[[response, "w", column]].dropna()
        found, expected = (
            both.sel(response=response, covariate=column),
            screen(rows, response, given="w", anchors="all"),
        )
        np.testing.assert_allclose(found[MEASURES].to_array(), expected[MEASURES].to_array()[:, 0], atol=1e-6)
        assert found.rows_used == len(rows)
    assert both.screen_p_value.sel(covariate="x4").isnull().all()


def test_codes_are_gaps_in_training_and_in_new_rows(frame):
    coded = frame[["y", "x0"]].assign(x0=frame.x0.mask(frame.index < 9, -99), other=frame.x1)
    found = fit(coded, missing="impute", missing_codes={"x0": [-99], "other": [-1]})
    with pytest.warns(distcde.DistcdeWarning, match="training median"):
        means = found.cde.mean({"x0": [-99, np.nan]})
    assert means[0] == means[1]


def test_the_command_writes_each_responses_ranking(frame, tmp_path):
    frame.to_csv(tmp_path / "data.csv", index=False)
    words = ["screen", tmp_path / "data.csv", "--response", "y", "--response", "kind", "--missing", "skip"]
    assert CliRunner().invoke(main, [*map(str, words), "--output", str(tmp_path / "out.csv")]).exit_code == 0
    written = pd.read_csv(tmp_path / "out.csv")
    assert written.groupby("response", sort=False).covariate.first().to_dict() == {"y": "x0", "kind": "x1"}


def test_q_values_are_benjamini_and_hochbergs(frame):
    found = screen(frame.assign(again=frame.x3, constant=1), "y").dropna("covariate", subset=["rho"])
    np.testing.assert_allclose(found.screen_q_value, false_discovery_control(found.screen_p_value))


def test_only_the_leading_candidates_get_rho_and_the_result_says_so(frame):
    few, whole = (screen(frame, ["y", "kind"], leading=each) for each in (2, "all"))
    leads = whole.screen_p_value <= np.sort(whole.screen_p_value, axis=1)[:, 1:2]
    xr.testing.assert_allclose(few[MEASURES], whole[MEASURES].assign(rho=whole.rho.where(leads)))
    assert "2 " in few.rho.comment
    assert "comment" not in whole.rho.attrs
    assert prose(few.sel(response="y")) != prose(whole.sel(response="y"))
    ax = few.sel(response="y").cde.plot.screening(ax=Figure().subplots())
    assert len(ax.get_yticklabels()) == 2
    assert f"not measured for {few.sizes['covariate'] - 2} more" in ax.get_xlabel()
    for options in ({"leading": 0}, {"leading": 2, "method": "paper"}):
        with pytest.raises(distcde.InputError, match="leading"):
            screen(frame, "y", **options)


@pytest.mark.parametrize(("responses", "with_rho"), [(9, 501), (10, 30)])
def test_that_is_the_default_for_many_responses_among_many_candidates(responses, with_rho):
    rng = np.random.default_rng(0)
    data = {"x": rng.normal(size=(40, 501)), "y": rng.normal(size=(40, responses))}
    assert (screen(data, "y*").rho.count("covariate") == with_rho).all()
