"""The index of all columns, the models that use it, and the advice to ask for it."""

import numpy as np
import pandas as pd
import pytest
from sklearn.linear_model import ElasticNet

import distcde
from distcde.data.preparation import prepare
from distcde.data.sources.opening import open_table
from distcde.data.sweeps import follow
from distcde.density import forms, index, joint_estimate
from distcde.density.numerics import penalised
from distcde.engine.runner import Runner
from distcde.learners.stack.effort import Thorough
from distcde.linear import feature_matrix
from distcde.linear.numerics.held_out_ridge import Problem
from tests.selection.conftest import fit, prose, table, warned


def dense(n, p=60, seed=0):
    rng = np.random.default_rng(seed)
    x, word = rng.normal(size=(n, p)), rng.choice(list("abc"), n)
    return table(x, word=word, y=x.sum(axis=1) / p**0.5 + (word == "b") / 2 + 0.3 * rng.normal(size=n))


@pytest.mark.parametrize("p", [5, 70])
def test_the_elastic_net_equals_scikit_learn_fold_by_fold(monkeypatch, p):
    rng = np.random.default_rng(1)
    x, w, folds = rng.normal(size=(40, p)) + 1, rng.uniform(1, 2, 40), np.arange(40) % 4
    y = x[:, :1].T + rng.normal(size=(1, 40))
    monkeypatch.setattr(penalised, "_PATH_STEPS", 2)
    monkeypatch.setattr(penalised, "_PATH_DEPTH", 0.3)
    problem = Problem(y, folds, w, np.ones(1), steps=0, tolerance=0, forecasts=True)
    predictions, _ = penalised.elastic_net(x.T, [np.arange(p)] * 5, problem)
    top = np.abs((y[0] - np.average(y[0], weights=w)) * w @ x).max() / w.sum() / 0.9
    for out in folds == np.arange(4)[:, None]:
        net = ElasticNet(0.3 * top, l1_ratio=0.9).fit(x[~out], y[0, ~out], w[~out])
        np.testing.assert_allclose(predictions[0, out], net.predict(x[out]), atol=0.02)


def learnt(data, frame, given=(), memory=2**30, **options):
    """The index at the rows of `frame` as new rows, and as it was held out."""
    with Runner(progress=False) as runner:
        runner.memory = memory
        sample = prepare(runner, data, roles={"response": "y", "given": given}, **options)
        found, (column,) = follow(runner, index.IndexFitter(runner, sample, 0).fit())
    return np.array([found.at(open_table(frame))[0][:, 0], column.values])


@pytest.mark.parametrize(("n", "limit"), [(200, "_MOST_FEATURES"), (1200, "_MOST_GRAM_ROWS")])
def test_every_route_and_cut_gives_the_same_index(monkeypatch, n, limit):
    frame = dense(1200, 20).head(n).assign(flat=1.0)
    whole = learnt(frame, frame, "x3")
    monkeypatch.setattr(feature_matrix, limit, 0)
    monkeypatch.setattr(index, "_STEPS_OVER_TABLE", 30)
    np.testing.assert_allclose(learnt(frame, frame, "x3", 2**18), whole, atol=2e-3)
    assert np.corrcoef(whole[0], frame.y)[0, 1] > np.corrcoef(whole[1], frame.y)[0, 1] > 0.9
    assert whole[0].mean() == pytest.approx(frame.y.mean())


@pytest.mark.parametrize("max_rows", [1000, 5000], ids=["in tiles", "whole columns"])
def test_rows_past_the_limit_are_predicted_by_the_index(monkeypatch, tmp_path, max_rows):
    monkeypatch.setattr(index, "_MOST_FITTED", 1)
    monkeypatch.setattr(index, "MOST_GRAM_ROWS", 150)
    frame = dense(2400, 10)
    frame.to_parquet(path := tmp_path / "table.parquet", row_group_size=600)
    at_rows, held_out = learnt(path, frame, "x3", 2**17, max_rows=max_rows)
    assert np.isclose(at_rows, held_out).sum() == 2250
    assert np.mean((held_out - frame.y) ** 2) < 0.12


def test_a_dense_signal_is_forecast_from_all_columns_and_the_default_says_so(tmp_path):
    train, test = dense(200), dense(300, seed=1)
    train.loc[:5, "x2"] = test.loc[:5, "x2"] = np.nan
    few, many = (
        fit(train, tune=True, adjust=False, missing="impute", goal=goal) for goal in ("explain", "predict")
    )
    assert warned(few, 'goal="predict" would')
    assert not warned(many, 'goal="predict" would')
    distcde.save(many, tmp_path / "fit.zarr")
    loaded = distcde.load(tmp_path / "fit.zarr")
    with pytest.warns(distcde.DistcdeWarning, match="'x2' is missing"):
        errors = [np.mean((each.cde.mean(test) - test.y.values) ** 2) for each in (few, many, loaded)]
    assert errors[2] == errors[1] < errors[0] / 2
    assert set(many.cde.selected) < set(many.cde.inputs) == set(train) - {"y"}
    assert "linear index of" in prose(many)
    with pytest.raises(distcde.InputError, match="lack 'x7'"):
        loaded.cde.mean(test.drop(columns="x7"))
    with pytest.raises(distcde.InputError, match="index has been cut"):
        loaded.isel(term=slice(5)).cde.mean(test)


def test_each_class_gets_an_index():
    rng = np.random.default_rng(2)
    labels = np.r_[rng.integers(0, 3, 298), 3, 3][::-1]
    frame = table(
        rng.normal(size=(300, 150)) + 0.3 * rng.normal(size=(4, 150))[labels],
        y=np.array(list("abcd"))[labels],
    )
    found = fit(frame[:120], tune=True, adjust=False, goal="predict")
    assert found.sizes["index"] == 4
    assert (found.cde.probability(frame[120:]).idxmax("level") == frame.y[120:].values).mean() > 0.85


@pytest.mark.parametrize(
    "signal", [lambda x: 0 * x[0], lambda x: np.exp(x[0]) + x[1], lambda x: 2 * np.cos(2 * x[0])]
)
def test_a_sparse_signal_gets_no_such_advice(signal):
    x = np.random.default_rng(3).normal(size=(41, 200))
    frame = table(x[:40].T, y=signal(x) + x[40] / 2).assign(x0=lambda rows: np.exp(rows.x0))
    assert not warned(fit(frame), "goal=")


def test_a_few_bends_are_not_given_up_for_an_index():
    x = np.random.default_rng(4).normal(size=(21, 200))
    found = fit(table(x[:20].T, y=2 * np.cos(2 * x[0]) + x[20] / 2), tune=True, adjust=False, goal="predict")
    assert found.cde.inputs == ["x0"]
    with pytest.raises(distcde.InputError, match="Remove tune=False"):
        fit(dense(50), goal="predict")


def test_a_forecast_resumes_from_its_checkpoint(tmp_path):
    options = {"tune": True, "adjust": False, "goal": "predict", "resamples": 2, "checkpoint": tmp_path}
    first, again = (fit(dense(80, 20).assign(t=np.arange(80)), time="t", **options) for _ in range(2))
    assert first.identical(again)
    assert "index" in first.dims


def test_noise_seldom_gets_an_index():
    rng = np.random.default_rng(1)
    tables = [table(rng.normal(size=(60, 100)), y=rng.integers(0, 2, 60)) for _ in range(6)]
    assert sum("index" in fit(each, tune=True, goal="predict").dims for each in tables) <= 1


def test_one_row_of_numbered_columns_is_not_taken_for_a_column():
    frame = dense(80, 20).drop(columns="word").set_axis([*range(20), "y"], axis=1)
    found = fit(frame, tune=True, adjust=False, goal="predict").cde
    assert found.mean(frame.iloc[0]).item() == pytest.approx(found.mean(frame)[0].item())


def test_a_narrow_table_of_weak_bends_is_forecast_from_every_column():
    x = np.random.default_rng(5).normal(size=(8, 500))
    frame = table(x[:7].T, y=2 * x[0] + 0.16 * (x[1:7] ** 2).sum(axis=0) + x[7] * 1.3)
    few, many = (fit(frame, goal=goal, tune=True) for goal in ("explain", "predict"))
    assert len(few.cde.inputs) < len(many.cde.inputs) == 7
    assert "passed no test" in prose(many)


def test_only_the_winner_among_rivals_gets_thorough_learners(monkeypatch):
    efforts, fit_stack = [], forms.fit_stack

    def counted(x, kinds, y, seed, plan, **options):
        efforts.append(type(plan.effort))
        return fit_stack(x, kinds, y, seed, plan, **options)

    monkeypatch.setattr(forms, "fit_stack", counted)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 6))
    data = pd.DataFrame(x).add_prefix("x").assign(y=x[:, 0] + 0.1 * x.sum(axis=1) + rng.normal(size=200))
    fit = distcde.fit_density(data, "y", goal="predict")
    # Three rivals and then the winner, each with a location and a scale.
    assert (len(efforts), efforts.count(Thorough)) == (8, 1)
    assert np.isfinite(fit.cv)


def test_the_chains_of_a_joint_forecast_are_fitted_in_full(monkeypatch):
    rough, estimate_density = [], joint_estimate.estimate_density

    def watched(*arguments, **options):
        estimate = estimate_density(*arguments, **options)
        rough.append(estimate.rough)
        return estimate

    monkeypatch.setattr(joint_estimate, "estimate_density", watched)
    x, noise, u, v = np.random.default_rng(0).normal(size=(4, 150))
    distcde.fit_density({"x": x, "noise": noise, "a": x + u, "b": u**2 + v / 3}, ["a", "b"], goal="predict")
    assert rough == [False, False]
