"""`fit_density` with two or three responses."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from click.testing import CliRunner
from matplotlib.figure import Figure

import distcde
from distcde import DistcdeWarning, InputError
from distcde.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")
# The learners of location take most of the time, and few of these tests need them.
QUICK = {"adjust": False}


def table(n, seed=0, columns=6):
    """Covariates, and three independent normal errors."""
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.uniform(-1, 1, (n, columns))).add_prefix("x"), rng.normal(size=(3, n))


def turning(n, seed=0, columns=6):
    """x0 moves `up`, and x1 moves only the correlation."""
    frame, (first, other, _) = table(n, seed, columns)
    rho = 0.85 * frame["x1"]
    return frame.assign(up=frame["x0"] + first, down=rho * first + np.sqrt(1 - rho**2) * other)


@pytest.fixture(scope="module")
def data():
    return turning(300)


@pytest.fixture(scope="module")
def fit(data):
    return distcde.fit_density(data, ["up", "down"], **QUICK)


@pytest.fixture(scope="module")
def ordered():
    frame, (first, gap, _) = table(200, columns=2)
    frame = frame.assign(start=frame["x0"] + first, end=frame["x0"] + first + 0.3 * np.abs(gap))
    return frame, distcde.fit_density(frame, ["start", "end"])


@pytest.fixture(scope="module")
def mixed():
    """A level, a count and an amount that is often zero."""
    frame, (first, second, third) = table(200, columns=2)
    frame["kind"] = np.array(["b", "c", "a"])[np.digitize(first, [-0.5, 0.5])]
    frame["count"] = np.floor(2 * np.exp(0.4 * first + 0.4 * second))
    frame["spent"] = np.maximum(frame["x0"] + first + third, 0)
    return frame, distcde.fit_density(frame, ["spent", "kind", "count"], **QUICK)


def test_a_covariate_that_moves_only_the_correlation_is_selected_and_used(fit):
    assert fit["covariate"][fit["moves_dependence"]].values.tolist() == ["x1"]
    assert not fit["moves_margin"].sel(covariate="x1").any()
    assert sorted(fit.cde.selected) == sorted(fit.cde.inputs) == ["x0", "x1"]
    draws = fit.cde.sample({"x0": [0, 0], "x1": [-0.8, 0.8]}, 1000).values
    assert [np.corrcoef(each.T)[0, 1] for each in draws] == pytest.approx([-0.68, 0.68], abs=0.15)
    scores = fit.cde.evaluate(turning(1000, seed=1))
    assert scores["log_score"] > scores["independent_log_score"] + 0.1
    assert "if independent" in str(scores.cde.summary())


@pytest.mark.slow
def test_a_covariate_that_only_bends_the_dependence_is_selected():
    frame, (first, other, _) = table(300)
    bend = np.sign(frame["x2"]) * (first**2 - 1) / np.sqrt(2)
    frame = frame.assign(a=first, b=0.6 * bend + 0.8 * other)
    fit = distcde.fit_density(frame, ["a", "b"], **QUICK)
    assert fit["covariate"][fit["moves_dependence"]].values.tolist() == ["x2"]


def test_a_marginal_is_the_ordinary_fit_and_the_joint_densitys_own_margin(fit, data):
    up = fit.cde.marginal("up")
    xr.testing.assert_identical(up, distcde.fit_density(data, "up", exclude="down", **QUICK))
    assert fit.cde.diagnostics["chain_share"] == 0
    grid, new = np.linspace(-9, 9, 400), data[:3]
    density = fit.cde.pdf(new, {"down": grid, "up": [-1.0, 0.5]})
    assert density.dims == ("obs", "up", "down")
    np.testing.assert_allclose(density.integrate("down"), up.cde.pdf(new, [-1.0, 0.5]), rtol=0.005)
    np.testing.assert_array_equal(fit.cde.mean(new).sel(response="up"), up.cde.mean(new))


def test_the_order_of_the_responses_changes_only_the_labels(fit, data):
    other = distcde.fit_density(data, ["down", "up"], **QUICK)
    xr.testing.assert_identical(other.cde.logpdf(data), fit.cde.logpdf(data))
    draws = other.cde.sample(data[:4], 3)
    assert draws["response"].values.tolist() == ["down", "up"]
    xr.testing.assert_identical(draws.sel(response=["up", "down"]), fit.cde.sample(data[:4], 3))


def test_an_order_that_every_row_keeps_is_kept_by_a_density_that_integrates_to_one(ordered):
    frame, fit = ordered
    assert fit.cde.diagnostics["inequalities"] == ["start ≤ end"]
    start, end = fit.cde.sample(frame[:1], 2000).values[0].T
    assert (start <= end).all()
    grid = np.arange(-4.5, 4.5, 0.05)
    cells = fit.cde.pdf(frame[:1], {"start": grid, "end": grid + 0.025})[0] * 0.05**2
    assert cells.sum() == pytest.approx(1, abs=0.02)
    assert (cells * (cells["end"] - cells["start"])).sum() == pytest.approx(np.mean(end - start), abs=0.03)
    with pytest.warns(DistcdeWarning, match="in 1 of the new rows to be impossible"):
        assert fit.cde.pdf(frame[:1].assign(end=-9.0)) == 0


@pytest.mark.slow
def test_an_order_is_not_inferred_where_it_is_far_from_binding_or_bounds_are_off(ordered):
    frame, _ = ordered
    for rows, options in ((frame.assign(end=frame["end"] + 20), {}), (frame, {"bounds": {"end": False}})):
        fit = distcde.fit_density(rows[:100], ["start", "end"], **options, **QUICK)
        assert fit.cde.diagnostics["inequalities"] == []


@pytest.mark.slow
def test_a_close_tie_is_followed_with_the_covariate_that_moves_the_difference():
    frame, (first, noise, _) = table(900, columns=3)
    frame = frame.assign(before=frame["x0"] + first)
    frame["after"] = frame["before"] + 0.05 * frame["x1"] + 0.02 * noise
    fit = distcde.fit_density(frame[:200], ["before", "after"])
    assert "x1" in fit.cde.selected
    assert fit.cde.logpdf(frame[200:]).mean() > -np.log(2 * np.pi * np.e * 0.02) - 0.25


@pytest.mark.slow
def test_levels_counts_and_zeros_have_the_probabilities_that_draws_show(mixed):
    frame, fit = mixed
    row = frame[:1]
    at_zero = fit.cde.pdf(row, {"spent": 0, "kind": ["a", "b", "c"], "count": np.arange(25)})[0]
    draws = fit.cde.sample(row, 4000)[0].to_pandas()
    seen = [np.mean((draws["spent"] == 0) & (draws["kind"] == kind)) for kind in "abc"]
    np.testing.assert_allclose(at_zero.sum("count"), seen, atol=0.025)
    assert seen[1] > 2 * seen[0]
    with pytest.raises(InputError, match=r"'kind' are not numbers.*marginal"):
        fit.cde.mean(row)


def test_each_margin_keeps_its_own_rows_and_a_gap_is_no_level(data):
    gappy = data[:120].assign(side=np.where(data["down"][:120] > 0, "left", "right")).drop(columns="down")
    gappy.loc[:19, "side"], gappy.loc[100:, "up"] = None, np.nan
    fit = distcde.fit_density(gappy, ["up", "side"], missing="impute", **QUICK)
    assert [fit.sizes["obs"], *(fit.cde.marginal(each).sizes["obs"] for each in ("up", "side"))] == [
        80,
        100,
        100,
    ]
    assert sorted(fit.cde.marginal("side")["level"].values) == ["left", "right"]
    with pytest.raises(InputError, match="missing or infinite"):
        fit.cde.logpdf(gappy)
    gappy.loc[20:98, "up"] = np.nan
    with pytest.raises(InputError, match="Only 1 rows have all of"):
        distcde.fit_density(gappy, ["up", "side"], missing="impute")


@pytest.mark.slow
def test_given_weights_and_clusters_reach_the_dependence():
    frame, (first, other, _) = table(400, columns=3)
    frame["weight"] = np.where(frame.index % 2, 1, 0.02)
    rho = 0.85 * frame["x1"] * np.where(frame.index % 2, 1, -1)
    frame = frame.assign(a=first, b=rho * first + np.sqrt(1 - rho**2) * other, unit=frame.index // 4)
    fit = distcde.fit_density(frame, ["a", "b"], given="x1", weights="weight", cluster="unit", **QUICK)
    assert fit.cde.diagnostics["units"] == 100
    assert not fit["moves_dependence"].any()
    assert np.corrcoef(fit.cde.sample(frame[:1].assign(x1=0.8), 1000).values[0].T)[0, 1] > 0.4


@pytest.mark.slow
def test_a_correlation_that_varies_by_cluster_is_not_put_down_to_the_clusters_columns():
    frame, (first, other, _) = table(600, columns=20)
    unit = frame.index // 20
    rho = np.random.default_rng(1).choice([-0.9, 0.9], 30)[unit]
    frame = frame.iloc[unit].reset_index(drop=True).assign(a=first, b=rho * first + 0.44 * other, unit=unit)
    assert not distcde.fit_density(frame, ["a", "b"], cluster="unit", **QUICK)["moves_dependence"].any()


@pytest.mark.slow
def test_a_forecast_takes_each_margins_index_and_a_refit_keeps_the_columns(fit):
    frame, (first, other, _) = table(500, columns=40)
    frame = frame.assign(
        a=frame.sum(axis=1) / 2 + first, b=frame.iloc[:, ::2].sum(axis=1) / 2 + first + other
    )
    forecast = distcde.fit_density(frame[:300], ["a", "b"], goal="predict")
    assert len(forecast.cde.inputs) == 40
    np.testing.assert_allclose(
        forecast.cde.mean(frame[300:]).sel(response="b"), forecast.cde.marginal("b").cde.mean(frame[300:])
    )
    scores = forecast.cde.evaluate(frame[300:])
    assert scores["log_score"] > scores["independent_log_score"] + 0.1
    assert abs(forecast["log_score"] - scores["log_score"]) < 0.2
    assert sorted(fit.cde.refit(turning(100, seed=2)).cde.inputs) == ["x0", "x1"]


def test_workers_give_the_same_fit_and_predictions_from_a_file(ordered, client, tmp_path):
    frame, fit = ordered
    frame.to_parquet(tmp_path / "rows.parquet")
    remote = distcde.fit_density(tmp_path / "rows.parquet", ["start", "end"], checkpoint=tmp_path / "work")
    written = remote.cde.predict(tmp_path / "rows.parquet", tmp_path / "out.parquet", logpdf=True)
    np.testing.assert_allclose(pd.read_parquet(written)["logpdf"], fit.cde.logpdf(frame), rtol=1e-4)


@pytest.mark.slow
def test_a_tall_table_gives_every_margin_the_same_rows():
    frame = turning(1500, columns=2)
    fit = distcde.fit_density(frame.assign(down=frame["down"] > 0), ["up", "down"], max_rows=1000, **QUICK)
    assert fit.sizes["obs"] == fit.cde.marginal("down").sizes["obs"] == 1000
    assert "a random sample of 1,500 rows" in " ".join(str(fit.cde.summary()).split())


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_saved_fit_answers_alike(ordered, suffix, tmp_path):
    frame, fit = ordered
    distcde.save(fit, tmp_path / f"joint{suffix}")
    loaded = distcde.load(tmp_path / f"joint{suffix}")
    xr.testing.assert_identical(loaded.cde.logpdf(frame), fit.cde.logpdf(frame))
    xr.testing.assert_identical(loaded.cde.marginal("end"), fit.cde.marginal("end"))


@pytest.mark.slow
def test_the_summary_and_plots_show_what_moves_the_dependence(fit, mixed, data):
    summary = fit.cde.summary()
    assert "depend on each other changes with x1." in str(summary)
    assert summary.to_dict()["moves_dependence"] == ["x1"]
    assert summary.to_frame().loc["x0", "moves_margins"] == ["up"]
    ax = fit.cde.plot.density(ax=Figure().add_subplot())
    assert [each.get_text()[:2] for each in ax.get_legend().get_texts()] == ["x1"] * 3
    leans = [np.corrcoef(each.get_paths()[0].vertices.T)[0, 1] for each in ax.collections]
    assert leans[0] < -0.3 < 0.3 < leans[2]
    ax = mixed[1].cde.plot.density(mixed[0][:2], responses=("kind", "count"), ax=Figure().add_subplot())
    assert sorted(each.get_text() for each in ax.get_xticklabels()) == ["a", "b", "c"]


@pytest.mark.slow
def test_the_report_has_each_pair_and_each_margin(mixed, tmp_path):
    assert mixed[1].cde.report(tmp_path / "joint.html").read_text("utf-8").count("<figure>") == 6


def test_a_table_of_predictions_has_the_same_answers_however_it_is_cut(ordered, tmp_path, monkeypatch):
    frame, fit = ordered
    monkeypatch.setattr("distcde.results.joint_prediction.block_height", lambda *_: 7)
    written = pd.read_csv(fit.cde.predict(frame[:20], tmp_path / "out.csv", mean=True, logpdf=True, sample=2))
    np.testing.assert_allclose(written["logpdf"], fit.cde.logpdf(frame[:20]), rtol=1e-5)
    np.testing.assert_allclose(written[["mean_start", "mean_end"]], fit.cde.mean(frame[:20]), rtol=1e-5)
    np.testing.assert_allclose(written["sample_1_end"], fit.cde.sample(frame[:20], 2)[:, 1, 1], rtol=1e-5)


@pytest.mark.slow
def test_the_command_line_fits_and_predicts(data, tmp_path, monkeypatch):
    def run(line, status=0):
        done = CliRunner().invoke(main, line.split())
        assert done.exit_code == status, done.output
        return done.stderr if status else done.stdout

    monkeypatch.chdir(tmp_path)
    data[:80].assign(down=np.where(data["down"][:80] > 0, "l", "r")).to_csv("rows.csv", index=False)
    assert "Joint distribution of up and down" in run(
        "density rows.csv --response up --response down --no-adjust --output joint.nc"
    )
    for flags, columns in {
        "": {"mean_up", "probability_down_l", "probability_down_r"},
        "--pdf --y up=0 --y up=1.5 --y down=l": {"pdf_up=0_down=l", "pdf_up=1.5_down=l"},
        "--marginal up --quantile 0.5": {"quantile_0.5"},
    }.items():
        assert set(pd.read_csv(io.StringIO(run(f"predict joint.nc rows.csv {flags}")))) == {"row", *columns}
    assert "--marginal" in run("predict joint.nc rows.csv --quantile 0.5", 2)
    assert "Add --y down=VALUE" in run("predict joint.nc rows.csv --pdf --y up=0", 2)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit, new: fit.cde.quantile(new, 0.5), r"quantile is for one response.*marginal\('up'\)"),
        (lambda fit, new: fit.cde.interval(new), "interval is for one response"),
        (lambda fit, new: fit.cde.cdf(new), "cdf is for one response"),
        (lambda fit, new: fit.cde.profile("x0"), "profile is for one response"),
        (lambda fit, new: fit.cde.plot.screening(), r"screening\(\) is for one response"),
        (lambda fit, new: fit.cde.pdf(new, [0, 1]), "must give every response"),
        (lambda fit, new: fit.cde.pdf(new, {"up": 0, "x0": 0}), "names 'x0', but the responses are"),
        (lambda fit, new: fit.cde.marginal("x0"), "names 'x0', but the responses are"),
        (lambda fit, new: fit.cde.marginal("up").cde.marginal("up"), "needs a joint fit"),
        (lambda fit, new: fit.cde.plot.density(responses=("up", "up")), "takes two of"),
        (lambda fit, new: fit.cde.plot.density(new), "Pass a few"),
        (lambda fit, new: fit.drop_vars("margin0_training").cde.mean(new), "missing or changed"),
    ],
)
def test_what_a_joint_fit_cannot_answer(fit, data, ask, message):
    with pytest.raises(InputError, match=message):
        ask(fit, data)


@pytest.mark.parametrize(
    ("responses", "options", "message"),
    [
        (["up", "down", "x0", "x1"], {}, "or two or three"),
        (["up", "down"], {"method": "paper"}, "has one response"),
        (["up", "down"], {"event": "x0"}, "Remove `event`"),
        (["up", "down"], {"bandwidths": {"up": 1}}, "Remove `bandwidths`"),
        (["up", "down"], {"bounds": {"side": (0, 1)}}, "names 'side', but the responses are"),
        (["up", "down"], {"bounds": {"down": (0, None)}}, "'down' lies outside `bounds`"),
        (["up", "down", "rest"], {}, "tied exactly"),
        (["up", "cubed"], {}, "tied exactly"),
    ],
)
def test_what_cannot_be_fitted(data, responses, options, message):
    tied = data.assign(rest=(1 - data["up"] - data["down"]).astype(np.float32), cubed=data["up"] ** 3)
    with pytest.raises(InputError, match=message):
        distcde.fit_density(tied, responses, **options)
