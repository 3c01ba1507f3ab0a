"""Means that a log score hardly sees: near a bound, in a heavy tail, and beside an outlier."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import cumulative_trapezoid
from scipy.optimize import brentq
from scipy.special import expit, ndtr

import distcde
from distcde.density.numerics.mean_model import Link, fit_mean
from distcde.density.numerics.mean_tilt import Tilt
from distcde.density.numerics.outliers import drawn_in
from distcde.density.numerics.piecewise_cdf import PiecewiseLinearCdf
from distcde.kernels.row_design import RowDesign

AT = pd.DataFrame({"x": [-1.2, 0.0, 1.2]})


def fit(y, x, **options):
    return distcde.fit_density({"y": y, "x": x}, "y", given="x", **options)


@pytest.fixture(scope="module")
def shares():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    return fit(rng.beta(0.2 * expit(0.7 * x), 0.2 * expit(-0.7 * x)), x)


def test_u_shaped_shares_have_the_right_means(shares):
    x = np.linspace(-2, 2, 21)
    assert np.abs(shares.cde.mean({"x": x}) - expit(0.7 * x)).mean() < 0.05


@pytest.mark.filterwarnings("ignore:.*outside the training range")
def test_a_tilted_mean_is_that_of_the_quantiles_the_cdf_and_the_density(shares, tmp_path):
    cde, new = shares.cde, pd.DataFrame({"x": [-1.2, 1.2, 4.0]})
    means = cde.mean(new).values
    np.testing.assert_allclose(cde.quantile(new, np.arange(0.5, 1000) / 1000).mean(axis=1), means, atol=3e-3)
    grid = np.linspace(0.001, 0.999, 4000)
    cdf, pdf = cde.cdf(new, grid).values, cde.pdf(new, grid).values
    np.testing.assert_allclose(1 - cdf.mean(axis=1), means, atol=3e-3)
    np.testing.assert_allclose(cumulative_trapezoid(pdf, grid), cdf[:, 1:] - cdf[:, :1], atol=5e-4)
    distcde.save(shares, tmp_path / "fit.nc")
    np.testing.assert_array_equal(distcde.load(tmp_path / "fit.nc").cde.mean(new), means)


@pytest.mark.parametrize("sign", [1, pytest.param(-1, marks=pytest.mark.slow)])
def test_a_gamma_of_small_shape_has_the_means_of_its_glm(sign):
    rng = np.random.default_rng(1)
    x = rng.normal(size=800)
    y = rng.gamma(0.1, 10 * np.exp(x / 2))
    slope = brentq(lambda b: np.mean((x - x.mean()) * y * np.exp(-b * x)), -2, 2)
    glm = np.mean(y * np.exp(-slope * x)) * np.exp(slope * AT.x)
    cde = fit(sign * y, x).cde
    np.testing.assert_allclose(sign * cde.mean(AT), glm, rtol=0.25)
    # Half of the rows are under 0.01, and the smallest are spread over many powers of ten.
    tiny = cde.cdf({"x": [0.0]}, sign * np.array([1e-20, 1e-12])).values
    assert abs(np.diff(tiny).item()) == pytest.approx(0.044, abs=0.02)


def test_repeated_rows_do_not_pass_for_knowledge_of_the_mean():
    rng = np.random.default_rng(6)
    x = rng.normal(size=300)
    y = rng.gamma(0.5, 2 * np.exp(x / 2))
    grid = np.linspace(-1.5, 1.5, 31)
    with pytest.warns(distcde.DistcdeWarning, match="repeat another row"):
        means = fit(y.repeat(2), x.repeat(2)).cde.mean({"x": grid})
    assert np.abs(np.log(means) - grid / 2).mean() < 0.22


def test_the_largest_rows_do_not_set_the_level_of_all_means():
    rng = np.random.default_rng(2)
    x = rng.normal(size=400)
    means = fit(np.exp(2 * x + rng.normal(size=400)), x).cde.mean(AT)
    np.testing.assert_allclose(means, np.exp(2 * AT.x + 0.5), rtol=0.2)


@pytest.mark.parametrize(("column", "value"), [("y", 1e6), ("y", -1e6), ("x", 1e6)])
def test_one_huge_outlier_moves_no_mean(column, value):
    rng = np.random.default_rng(3)
    data = {"x": rng.normal(size=200)}
    data["y"] = data["x"] + 0.3 * rng.normal(size=200)
    data[column][0] = value
    with pytest.warns(distcde.DistcdeWarning, match=f"'{column}' has a lone outlier"):
        cde = fit(**data).cde
    np.testing.assert_allclose(cde.mean(AT), AT.x, atol=0.15)
    np.testing.assert_allclose(cde.profile("x", at=AT.x)["profile"], AT.x, atol=0.25)


def test_only_values_that_lie_alone_are_drawn_in():
    rng = np.random.default_rng(4)
    usual = rng.normal(size=200)
    top = usual.max()
    assert drawn_in(np.r_[usual, 1e3, 1e300, -1e9])[-3:].tolist() == [top, top, usual.min()]
    for rounded in (usual.round(), rng.poisson(0.3, 200), rng.integers(0, 2, 200)):
        assert drawn_in(np.r_[rounded, 1e6])[-1] == rounded.max()
    for kept in (np.r_[usual, 1e6, 1.2e6], np.r_[np.zeros(200), 1], np.r_[rng.random(200), 1.5]):
        np.testing.assert_array_equal(drawn_in(kept), kept)
    tails = [*rng.pareto(1.2, (300, 300)), *rng.lognormal(0, 2, (300, 300))]
    assert np.mean([(drawn_in(each) != each).any() for each in tails]) < 0.02


def test_a_tilt_is_its_formula():
    values = np.linspace(-8, 8, 801)[None]
    tilt = Tilt.to_means(PiecewiseLinearCdf(values, ndtr(values)), np.array([[0.7]]), rounded=False)
    gaps = values[0] - 0.7

    def density(theta):
        return np.exp(np.arcsinh(theta * gaps) - values[0] ** 2 / 2)

    expected = cumulative_trapezoid(density(brentq(lambda theta: density(theta) @ gaps, 0, 9)), initial=0)
    np.testing.assert_allclose(tilt(ndtr(values))[0], expected / expected[-1], atol=2e-4)
    q = np.linspace(0, 1, 101)[None]
    np.testing.assert_allclose(tilt(tilt.inverse(q)), q, atol=1e-12)


def test_the_learner_of_the_mean_heeds_weights():
    rng = np.random.default_rng(5)
    x, large = rng.normal(size=(400, 1)), np.arange(400) % 2
    y = rng.gamma(5, np.exp(x[:, 0] / 2) * (1 + 4 * large) / 5)
    stack, _, _ = fit_mean(x, np.zeros(1, int), y, Link(low=0.0), RowDesign(1.5 - large), 0)
    np.testing.assert_allclose(np.exp(stack.predict(AT.values)), 2 * np.exp(AT.x / 2), rtol=0.2)


def test_workers_learn_the_same_means(shares, client):
    cde = fit(shares["response"].values, shares["training"].values[:, 0]).cde
    np.testing.assert_allclose(cde.mean(AT), shares.cde.mean(AT), rtol=1e-6)
