"""A response with levels: its classifiers, their mixture with the kernel estimate, and its uses."""

import warnings

import dask
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.linear_model import LogisticRegression

import distcde
from distcde.density import classifiers, forecast
from distcde.density.numerics.discrete import mixture_shares
from distcde.estimators import KernelPropensity
from distcde.kernels.row_design import INDEPENDENT
from distcde.results.fit_dataset import read_fit
from tests.selection.conftest import prose, quietly, table


def fit(frame, **options):
    return quietly(distcde.fit_density, frame, "y", **{"anchors": None, "goal": "predict"} | options)


def log_loss(result, frame):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distcde.DistcdeWarning)  # about rows beyond the training range
        return -float(result.cde.evaluate(frame).log_score)


def logistic_loss(train, test):
    line = LogisticRegression().fit(train.drop(columns="y"), train.y)
    return -np.log(
        line.predict_proba(test.drop(columns="y"))[line.classes_ == test.y.to_numpy(object)[:, None]]
    ).mean()


def many_weak(n, seed=0):
    """One strong bend, and many slopes too weak to select."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 14))
    odds = 4 * (np.abs(x[:, 0]) - 0.8) + x[:, 1:].sum(axis=1) / 2.5
    return table(x, y=1 * (odds + rng.logistic(size=n) > 0))


def clouds(sizes, p, gap, seed=0):
    """Sorted by class."""
    centres = gap * np.random.default_rng(99).normal(size=(len(sizes), p))
    y = np.repeat(np.arange(len(sizes)), sizes)
    return table(centres[y] + np.random.default_rng(seed).normal(size=(len(y), p)), y=[f"c{k}" for k in y])


@pytest.fixture(scope="module")
def forecaster():
    return fit(many_weak(400), given="x3")


def test_all_columns_beat_the_selected_ones_and_a_line(forecaster):
    train, test = many_weak(400), many_weak(1000, 1)
    default = fit(train, given="x3", goal="explain")
    assert log_loss(forecaster, test) < min(log_loss(default, test), logistic_loss(train, test)) - 0.03
    assert forecaster.cde.selected == default.cde.selected == default.cde.inputs
    assert set(forecaster.cde.inputs) == set(train) - {"y"}
    assert -forecaster.cde.diagnostics["log_scores"]["mixture"] == pytest.approx(
        log_loss(forecaster, test), abs=0.06
    )
    assert "that the selection left out" in prose(forecaster)
    assert "mixed with classifiers" in prose(forecaster)


def test_the_default_beats_its_kernel_estimate_and_the_paper_keeps_to_that():
    train, test = (clouds([100] * 3, 6, 0.8, seed).sample(frac=1, random_state=0) for seed in (0, 1))
    default, kernel = (fit(train, goal="explain", adjust=each) for each in (None, False))
    assert log_loss(default, test) < log_loss(kernel, test) - 0.02
    assert "learner" in default
    assert "learner" not in kernel
    assert "learner" not in fit(train[:80], method="paper", adjust=True, goal="explain")


def test_a_saved_fit_answers_alike_and_knows_what_was_held_out(forecaster, tmp_path):
    distcde.save(forecaster, tmp_path / "fit.nc")
    loaded, train = distcde.load(tmp_path / "fit.nc"), many_weak(400)
    assert loaded.cde.probability(train).identical(forecaster.cde.probability(train))
    read = read_fit(loaded, "test")
    held_out, _ = read.model.answer("logpdf", read.rows, read.response.values[:, None])
    assert held_out.mean() == pytest.approx(loaded.cde.diagnostics["log_scores"]["mixture"])
    assert held_out.mean() < -log_loss(loaded, train) - 0.02
    with pytest.raises(distcde.InputError, match="classifiers have been cut"):
        loaded.isel(learnt_level=[0]).cde.mean(train)


def test_profiles_plots_and_refits_cover_the_columns_left_out(forecaster):
    left_out = forecaster.cde.inputs[-1]
    profile = forecaster.cde.profile(left_out)
    assert left_out not in forecaster.cde.selected
    assert profile.profile[-1] > profile.profile[0]
    assert forecaster.cde.plot.density(along=left_out, ax=Figure().subplots()).get_xlabel() == left_out
    again = quietly(forecaster.cde.refit, many_weak(400), anchors=None)
    assert again.cde.selected == forecaster.cde.selected


def test_weights_move_the_probabilities():
    frame = many_weak(400)
    found = fit(frame.assign(w=1 + 4 * frame.y), weights="w")
    assert found.cde.diagnostics["classifier_share"] > 0.5
    weighted = np.average(found.cde.mean(frame), weights=1 + 4 * frame.y)
    assert weighted == pytest.approx(np.average(frame.y, weights=1 + 4 * frame.y), abs=0.03)


def test_repeated_rows_do_not_pass_for_a_signal():
    rng = np.random.default_rng(1)
    train, test = (table(rng.normal(size=(n, 6)), y=rng.integers(0, 2, n)) for n in (70, 300))
    found = fit(
        pd.concat([train] * 3).sample(frac=1, random_state=0), relatedness=False, covariates=["x1", "x2"]
    )
    assert log_loss(found, test) < 0.76


def test_a_wide_table_sorted_by_class_gets_an_index_for_every_class(monkeypatch):
    monkeypatch.setattr(forecast, "_MOST_CLASSIFIER_COLUMNS", 5)
    train, test = clouds([6] * 19 + [2], 150, 0.6), clouds([6] * 20, 150, 0.6, seed=1)
    found = fit(train.assign(t=np.arange(len(train))), time="t")
    assert found.sizes["index"] == 20
    assert log_loss(found, test) < logistic_loss(train, test)
    assert "linear indices of" in prose(found)


def test_a_tall_table_is_learnt_from_a_draw_that_keeps_rare_classes(monkeypatch):
    monkeypatch.setattr(classifiers, "_MOST_ROWS", 1000)
    frame = clouds([1500, 1500, 2], 3, 2.0).sample(frac=1, random_state=0)
    found = fit(frame, anchors=256)
    assert 1000 <= found.sizes["learnt_obs"] <= 1003
    assert np.sum(frame.y.values[found.learnt_obs.values] == "c2") == 2
    assert float(found.cde.probability(frame).sel(level="c2").mean()) < 0.003


def test_a_draw_misses_none_of_very_many_classes():
    y = np.random.default_rng(3).permutation(np.arange(30_000) % 1000)
    rows, design = classifiers._draw(y, INDEPENDENT, 0)
    assert len(rows) < 6000
    np.testing.assert_allclose(np.bincount(y[rows], design.weights), np.full(1000, 30))


def test_strange_values_in_many_columns_get_a_few_warnings(forecaster):
    with pytest.warns(distcde.DistcdeWarning) as caught:
        forecaster.cde.mean(many_weak(3) + 50)
    assert len(caught) == 5
    assert "10 more" in str(caught[-1].message)


def test_the_scikit_learn_classifier_forecasts_from_all_columns():
    frame = clouds([25, 25], 12, 0.5).sample(frac=1, random_state=0)
    new = clouds([200, 200], 12, 0.5, seed=1)
    model = KernelPropensity(goal="predict").fit(frame.drop(columns="y"), frame.y)
    assert model.support_.all()
    chances = model.predict_proba(new.drop(columns="y"))[model.classes_ == new.y.to_numpy(object)[:, None]]
    assert -np.log(chances).mean() < 1.15 * logistic_loss(frame, new)


def test_shares_maximise_the_log_score_and_the_first_is_never_dropped():
    chances = np.random.default_rng(2).uniform(0.1, 1, (2, 200))
    weights, grid = np.full(200, 1 / 200), np.linspace(0, 1, 1001)
    best = grid[np.log(np.column_stack([grid, 1 - grid]) @ chances).sum(axis=1).argmax()]
    np.testing.assert_allclose(mixture_shares(chances, weights, 200)[0], [best, 1 - best], atol=2e-3)
    shares, _ = mixture_shares(chances[[0, 0, 0]] * [[0.1], [1], [0.1]], weights, 200)
    np.testing.assert_allclose(shares, [1 / 201, 200 / 201, 0])


def test_workers_give_the_same_forecast_from_a_file(client, tmp_path):
    frame = many_weak(400)
    frame.to_parquet(path := tmp_path / "table.parquet")
    there = fit(path).cde.probability(frame)
    with dask.config.set(scheduler="synchronous"):
        np.testing.assert_allclose(there, fit(frame).cde.probability(frame), atol=1e-4)
