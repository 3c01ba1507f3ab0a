"""`max_rows`: models learn from a sample, and a study still scores every row."""

import dask
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import distcde
from distcde.cli import main
from distcde.engine.local_backend import LocalBackend
from tests.selection.conftest import prose

N, MOST = 6000, 1500
pytestmark = pytest.mark.filterwarnings("ignore::distcde.DistcdeWarning")


@pytest.fixture(scope="module")
def frame():
    """Sorted by the confounder, so that the first rows would be a poor sample."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(N, 6))
    x[:, 0].sort()
    d = 1 * (x[:, 0] > rng.logistic(size=N))
    y = d + x[:, 0] + np.sin(2 * x[:, 1]) + rng.normal(size=N)
    return pd.DataFrame(x).add_prefix("x").assign(y=y, d=d, region=rng.choice(list("abc"), N))


@pytest.fixture(scope="module")
def path(frame, tmp_path_factory):
    frame.to_parquet(file := tmp_path_factory.mktemp("tall") / "tall.parquet", row_group_size=1000)
    return file


def study_of(data, **options):
    return distcde.estimate_ate(data, "y", "d", folds=2, **{"max_rows": MOST} | options)


@pytest.fixture(scope="module")
def study(path):
    with dask.config.set(scheduler="synchronous"):
        return study_of(path)


def test_a_study_scores_all_rows_and_is_nearly_that_of_whole_models(frame, study, tmp_path):
    (estimate, error), whole = study.ate.values[0, :2], study_of(frame, max_rows="all")
    assert estimate == pytest.approx(whole.ate.values[0, 0], abs=error)
    assert error == pytest.approx(whole.ate.values[0, 1], rel=0.1)
    assert np.isfinite(study.propensity).sum() == N
    loaded = distcde.load(distcde.save(study, tmp_path / "study.nc") or tmp_path / "study.nc")
    assert f"{MOST:,}" in prose(loaded)
    assert f"{MOST:,}" not in prose(whole)


def test_a_panel_says_when_its_models_learnt_from_a_sample_of_the_units(frame):
    units = frame.iloc[::4, :2].assign(start=2 * frame.d, change=frame.y).reset_index(names="id")
    panel = pd.concat([units.assign(year=1, y=0.0), units.assign(year=2, y=units.change)])

    def said(max_rows, covariates):
        roles = {"unit": "id", "time": "year", "first_treated": "start", "covariates": covariates}
        return prose(distcde.estimate_did(panel, "y", **roles, folds=4, max_rows=max_rows))

    assert "Each model learnt from at most 1,000 rows" in said(1000, "x*")
    assert "max_rows" not in said(len(units), "x*")
    assert "max_rows" not in said(1000, [])


def test_a_frame_gives_nearly_what_its_tiles_do(frame, study):
    estimate, error = study.ate.values[0, :2]
    assert study_of(frame).ate.values[0, 0] == pytest.approx(estimate, abs=error / 4)


def test_worker_processes_agree(path, study, client):
    for name, found in study_of(path)[["ate", "propensity", "mu1", "rho"]].items():
        np.testing.assert_allclose(found, study[name], atol=1e-6)


def test_a_checkpoint_resumes_but_not_for_other_rows(frame, path, study, tmp_path, monkeypatch):
    ran, run = [], LocalBackend.run

    def counted(self, stage, function, jobs, finished, **options):
        ran.extend([stage] * len(jobs))
        run(self, stage, function, jobs, finished, **options)

    study_of(path, checkpoint=tmp_path / "kept")
    monkeypatch.setattr(LocalBackend, "run", counted)
    np.testing.assert_allclose(study_of(path, checkpoint=tmp_path / "kept").ate, study.ate, atol=1e-6)
    assert not {"fit-models", "predict", "select-in-fold"} & set(ran)
    frame.assign(x1=frame.x1.to_numpy()[::-1]).to_parquet(other := tmp_path / "other.parquet")
    changed = study_of(other, checkpoint=tmp_path / "kept")
    assert changed.ate.values[0, 1] > 1.1 * study.ate.values[0, 1]


def test_a_screen_takes_rho_from_a_sample_and_p_values_from_all(frame, path):
    some, whole = distcde.screen(path, "y", max_rows=MOST), distcde.screen(frame, "y")
    np.testing.assert_allclose(some.screen_evidence, whole.screen_evidence, rtol=1e-4)
    np.testing.assert_allclose(some.rho, whole.rho, atol=0.06)
    assert f"{MOST:,}" in prose(some)


def test_a_density_says_when_the_default_left_rows_out(path, monkeypatch):
    asked = distcde.fit_density(path, "y", max_rows=MOST, tune=False)
    assert (asked.cde.diagnostics["n"], asked.cde.diagnostics["drawn_from"]) == (MOST, N)
    assert set(asked.cde.selected) == {"x0", "x1", "d"}
    assert not asked.cde.diagnostics["warnings"]
    monkeypatch.setattr("distcde.data.preparation.DEFAULT_MAX_ROWS", MOST)
    with pytest.warns(distcde.DistcdeWarning, match="a random 1,500 of the 6,000 rows"):
        distcde.fit_density(path, "y", tune=False)


def test_a_level_that_a_sample_would_miss_keeps_its_probability(frame):
    rare = frame[["x2"]].assign(kind=np.where(np.arange(N) < 2, "rare", frame.region))
    chances = distcde.fit_density(rare, "kind", max_rows=1000).cde.probability(rare.head(1))
    assert chances.sel(level="rare").item() == pytest.approx(2 / N, rel=0.5)


def test_a_confounder_too_rare_for_the_sample_is_found_by_its_extreme_outcomes():
    rng, n = np.random.default_rng(0), 18_000
    (a, b), x = rng.random((2, n)) < 0.05, rng.normal(size=n)
    d = x + 3 * (a & b) > rng.logistic(size=n)
    rare = pd.DataFrame({"a": a, "b": b, "x": x, "d": d, "y": d + x + 10 * (a & b) + rng.normal(size=n)})
    assert (study_of(rare, max_rows=1000).in_outcome.sel(covariate=["a", "b"]) == 1).all()


def test_a_sample_keeps_the_rows_that_weigh_most(frame):
    weights = np.where(np.arange(N) % 600 == 0, 600.0, 1.0)
    heavy = frame[["x2"]].assign(y=weights > 1, weights=weights)
    for seed in range(3):
        fit = distcde.fit_density(heavy, "y", covariates=[], weights="weights", max_rows=1000, seed=seed)
        assert fit.cde.probability(heavy.head(1)).sel(level=True).item() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("bad", [999, 0.5, True, "most"])
def test_a_bad_limit_is_refused(frame, bad):
    with pytest.raises(distcde.InputError, match="max_rows"):
        distcde.screen(frame, "y", max_rows=bad)


def test_the_command_line_takes_it(path):
    for most, says in (("1500", True), ("all", False)):
        done = CliRunner().invoke(main, ["screen", str(path), "--response", "y", "--max-rows", most])
        assert (done.exit_code, "1,500" in done.output) == (0, says)
