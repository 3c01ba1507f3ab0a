"""What all the estimands share: the runner, the design of the rows, files, words, plots and commands."""

import io
import json

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure
from sklearn.linear_model import LinearRegression

import distcde
from distcde.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
NAME = "<b>y</b> & $1_"
CALLS = {
    "qte": (distcde.estimate_quantile_effects, {"treatment": "d"}, "cdf_effect"),
    "dose": (distcde.estimate_dose_response, {"treatment": "dose"}, "slope"),
    "cate": (distcde.estimate_cate, {"treatment": "d"}, "ate"),
    "late": (distcde.estimate_late, {"treatment": "took", "instrument": "d"}, "late"),
    "iv": (distcde.estimate_iv, {"treatment": "dose", "instruments": "push"}, "slope"),
    "survival": (distcde.estimate_survival, {"treatment": "d", "event": "seen"}, "rmst_difference"),
    "arms": (distcde.estimate_ate, {"treatment": "arm", "control": 0, "missing_outcomes": "weight"}, "ate"),
    "did": (distcde.estimate_did, {"unit": "id", "time": "year", "first_treated": "first"}, "att"),
    "sections": (distcde.estimate_did, {"time": "year", "first_treated": "first"}, "att"),
}


@pytest.fixture(scope="module")
def table(people):
    frame = people(240).assign(
        took=lambda f: f.d * (f.index % 3 > 0), id=np.arange(240) // 2, year=np.arange(240) % 2 + 1
    )
    frame = frame.assign(first=2 * (frame.id % 2), site=frame.id // 3, weight=1 + frame.id % 3)
    frame = frame.assign(push=frame.dose - 0.6 * frame.x + np.sin(frame.index), seen=frame.index % 5 > 0)
    return frame.assign(**{NAME: 20 + frame.base + 4 * frame.d * frame.other})


def call(kind, data, **options):
    function, roles, _ = CALLS[kind]
    return function(data, NAME, **roles, **{"covariates": ["x", "other"], "folds": 2} | options)


@pytest.fixture(scope="module")
def results(table):
    with dask.config.set(scheduler="synchronous"):
        return {kind: call(kind, table, cluster="site", weights="weight") for kind in CALLS}


@pytest.mark.parametrize("kind", CALLS)
def test_worker_processes_reading_a_file_agree(kind, table, results, client, tmp_path):
    table.to_parquet(tmp_path / "table.parquet")
    found = call(
        kind, tmp_path / "table.parquet", cluster="site", weights="weight", checkpoint=tmp_path / "kept"
    )
    np.testing.assert_allclose(found[CALLS[kind][2]], results[kind][CALLS[kind][2]], atol=1e-5)


@pytest.mark.parametrize("kind", CALLS)
def test_copies_within_clusters_add_no_evidence(kind, table, linear):
    options = (
        linear
        | {"cluster": "site", "repeats": 2}
        | ({"propensity_model": LinearRegression()} if kind in ("dose", "iv") else {})
    )
    doubled = pd.concat([table, table.assign(id=table.id + 1000)], ignore_index=True)
    once, twice = (
        call(kind, each, **options)[CALLS[kind][2]].sel(statistic="std_error") for each in (table, doubled)
    )
    np.testing.assert_allclose(twice.mean(), once.mean(), rtol=0.1)


@pytest.mark.parametrize("kind", CALLS)
@pytest.mark.slow
def test_a_saved_result_opens_whole_and_reports(kind, results, tmp_path):
    distcde.save(results[kind], tmp_path / "result.nc")
    loaded = distcde.load(tmp_path / "result.nc")
    xr.testing.assert_identical(loaded, results[kind])
    assert json.dumps(loaded.cde.summary().to_dict())
    page = loaded.cde.report(tmp_path / "page.html").read_text("utf-8")
    assert "<img" in page
    assert "<b>y" not in page


def test_the_table_is_rounded_and_keeps_names_as_text(results):
    table, (estimate, error) = distcde.effects_table(results, digits=2), results["late"].late.values[0, :2]
    column = table.to_frame()[f"late {NAME}"]
    assert column.iloc[(at := column.index.tolist().index("LATE")) : at + 2].tolist() == [
        f"{estimate:.2f}",
        f"({error:.2f})",
    ]
    assert column[["N", "Clusters"]].tolist() == ["240", "40"]
    assert r"\textless{}b\textgreater{}y\textless{}/b\textgreater{} \& \$1\_" in table.to_latex()
    assert r"\<b\>y\</b\> \& \$1\_" in table.to_markdown()
    assert "<b>" not in table.to_html()
    with pytest.raises(distcde.InputError, match=f"list of {len(CALLS)}"):
        distcde.effects_table(list(results.values()), names=["one"])


def test_large_effects_lose_their_decimals(results):
    study = results["cate"].copy(deep=True)
    study["ate"].values[0] = [-7902.05234, 1140.2, -10137, -5667, 1e-9]
    assert r"ATE & $-$7,902$^{***}$ \\" + "\n & (1,140)" in distcde.effects_table(
        study.drop_vars("ranked_effect"), stars=True, format="latex"
    )


def test_commands_estimate_predict_and_tabulate(table, tmp_path, monkeypatch):
    def run(line):
        done = CliRunner().invoke(main, line.split(), catch_exceptions=False)
        assert done.exit_code == 0, done.output
        return done.stdout

    monkeypatch.chdir(tmp_path)
    table.rename(columns={NAME: "y"}).to_csv("t.csv", index=False)
    common = "t.csv --outcome y --covariates other --folds 2"
    assert "depends on other" in run(f"cate {common} --treatment d --output cate.nc")
    assert "Event study" in run(f"did {common} --unit id --time year --first-treated first --output did.nc")
    assert "First stage" in run(f"iv {common} --treatment dose --instruments push --instruments arm")
    assert "at risk" in run(f"survival {common} --treatment d --event seen --horizons 19,21")
    written = pd.read_csv(io.StringIO(run("predict cate.nc t.csv --keep id")))
    np.testing.assert_allclose(written.effect_y_estimate, distcde.load("cate.nc").cate[0])
    assert written.id.tolist() == table.id.tolist()
    assert "| ATT |" in run("table cate.nc did.nc --format markdown")


@pytest.mark.parametrize("plot", ["screening", "manhattan", "qq"])
@pytest.mark.parametrize("kind", CALLS)
def test_plots_of_the_ranking_name_what_was_screened(kind, plot, results):
    draw, roles = getattr(results[kind].cde.plot, plot), CALLS[kind][1]
    if kind in ("did", "sections"):
        with pytest.raises(distcde.InputError):
            draw(ax=Figure().subplots())
    else:
        title = draw(ax=Figure().subplots()).get_title("left")
        assert (
            roles.get("instrument", roles.get("instruments", roles["treatment"]))
            in title.replace(";", "").split()
        )
