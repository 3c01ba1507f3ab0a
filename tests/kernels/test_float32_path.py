"""Predictions in single precision against those in double."""

import numpy as np
import pandas as pd
import pytest

import distcde
from distcde.kernels import float32_path
from distcde.kernels.training import ContinuousTraining


@pytest.mark.parametrize("method", ["auto", "paper"])
def test_quick_mixtures_agree_near_the_data_and_far_from_it(monkeypatch, method):
    rng, n = np.random.default_rng(0), 300
    frame = pd.DataFrame(
        {"x": rng.lognormal(size=n), "kids": rng.integers(0, 4, n), "town": rng.choice(list("abc"), n)}
    )
    frame["y"] = np.sin(frame.x) + frame.kids / 2 + (frame.town == "a") + rng.standard_t(4, n) / 2
    fit = distcde.fit_density(frame, "y", given=["x", "kids", "town"], method=method)
    new = pd.concat([frame.head(37), frame.head(3).assign(x=[-40.0, 90.0, 1e6])], ignore_index=True)
    answers, used, call = [], [], float32_path.QuickMixtures.__call__
    monkeypatch.setattr(float32_path.QuickMixtures, "__call__", lambda *each: used.append(1) or call(*each))
    for least in (n + 1, n):
        monkeypatch.setattr(float32_path, "_QUICK_FROM_ROWS", least)
        assert not used
        own = fit.copy(deep=True).cde
        with pytest.warns(distcde.DistcdeWarning):
            answers.append(np.c_[own.pdf(new), own.cdf(new), own.quantile(new, [0.01, 0.5, 0.9])])
    assert used
    np.testing.assert_allclose(*answers, rtol=2e-5, atol=2e-5)


def test_an_unseen_ordered_value_beside_a_level_matches_none(monkeypatch):
    rng = np.random.default_rng(0)
    steps = rng.integers(0, 4, 300)
    options = {"method": "paper", "kinds": {"k": "ordered"}, "bandwidths": {"y": 0.3, "k": 0.01}}
    fit = distcde.fit_density({"k": 1000.0 * steps, "y": steps + rng.normal(size=300)}, "y", **options)
    answers = []
    for least in (301, 300):
        monkeypatch.setattr(float32_path, "_QUICK_FROM_ROWS", least)
        with pytest.warns(distcde.DistcdeWarning):
            answers.append(fit.copy(deep=True).cde.mean({"k": [0, 1.0, 20, 500, 2000]}))
    np.testing.assert_allclose(*answers, atol=2e-5)


def test_rough_densities_keep_four_digits_at_narrow_bandwidths():
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 1, (2000, 1)), rng.normal(size=2000)
    training, rows = ContinuousTraining.of(x, np.zeros(1, int), y), np.arange(200)
    exact, rough = (
        training.left_out_terms(np.array([1.0, 1e-3]), "gaussian", rows, each) for each in (False, True)
    )
    assert (exact != rough).mean() > 0.5
    np.testing.assert_allclose(rough, exact, rtol=5e-4, atol=1e-6)
