import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp
from scipy.stats import kstest, norm

import distcde
from distcde.density import tuning
from distcde.density.numerics.continuous import ContinuousDistribution
from distcde.density.numerics.discrete import DiscreteDistribution
from distcde.density.numerics.distribution import Queries
from distcde.kernels.kinds import Kind
from distcde.kernels.leave_one_out import left_out_masses
from distcde.kernels.training import ContinuousTraining, DiscreteTraining
from tests import reference

GRID = np.linspace(-40, 40, 2001)


def rows(n, seed=0):
    rng = np.random.default_rng(seed)
    x, level, other = rng.normal(size=n), rng.integers(0, 4, n), rng.normal(size=n)
    y = 3 * x + level + np.exp(x / 2) * rng.normal(size=n) / 2
    return pd.DataFrame({"y": y, "x": x, "level": level, "other": other})


@pytest.fixture(scope="module")
def fits():
    data = rows(400)
    return {
        "paper": distcde.fit_density(data, "y", method="paper"),
        "compact": distcde.fit_density(data, "y", method="paper", kernel="epanechnikov", pool=1),
        "tuned": distcde.fit_density(data, "y", adjust=False, kernel="gaussian4"),
        "adjusted": distcde.fit_density(data, "y"),
    }


@pytest.fixture(params=["paper", "compact", "tuned", "adjusted"])
def fit(request, fits):
    return fits[request.param]


@pytest.mark.parametrize("kernel", list(reference.KERNEL))
@pytest.mark.parametrize(("method", "kind"), [("paper", "discrete"), ("auto", "geometric")])
def test_predictions_equal_the_literal_estimator(kernel, method, kind):
    data, new, points = rows(90), rows(5, seed=1), np.linspace(-6, 8, 15)
    widths = {"y": 0.7, "x": 0.9, "level": 0.3}
    fit = distcde.fit_density(data, "y", method=method, kernel=kernel, bandwidths=widths, anchors="all")
    columns, y = data[["x", "level"]].to_numpy().T, data.y.to_numpy()
    pdf, cdf, own, mean = (
        fit.cde.pdf(new, points),
        fit.cde.cdf(new, points),
        fit.cde.pdf(new),
        fit.cde.mean(new),
    )
    for row, query in enumerate(new[["x", "level"]].to_numpy()):
        shares = reference.weights(columns, ["continuous", kind], [0.9, 0.3], kernel, query)
        np.testing.assert_allclose(
            pdf[row], reference.density(shares, y, 0.7, kernel, points).clip(0), atol=1e-7
        )
        np.testing.assert_allclose(
            cdf[row], reference.distribution(shares, y, 0.7, kernel, points).clip(0, 1), atol=1e-7
        )
        assert own[row] == pytest.approx(
            max(0, reference.density(shares, y, 0.7, kernel, [new.y[row]])[0]), abs=1e-7
        )
        assert mean[row] == pytest.approx(shares @ y)
    assert (fit.cde.quantile(new, np.linspace(0.001, 0.999, 40)).diff("quantile") >= 0).all()


@pytest.mark.parametrize("kernel", ["gaussian", "epanechnikov"])
def test_prior_rows_add_the_same_to_every_weight(kernel):
    data, points = rows(70), np.linspace(-6, 8, 9)
    x, y, new = data[["x", "level"]].to_numpy(), data.y.to_numpy(), np.array([[0.0, 1], [2.5, 3], [50, 0]])
    kinds, bandwidths = np.array([Kind.CONTINUOUS, Kind.ORDERED]), np.array([0.7, 0.4, 0.3])

    def raw(queries):
        heights = reference.KERNEL[kernel]((queries[:, :1] - x[:, 0]) / 0.4) / reference.KERNEL[kernel](0)
        return heights * 0.3 ** np.abs(queries[:, 1:] - x[:, 1])

    shares = (raw(new) + 2 / 70) / (raw(new).sum(axis=1, keepdims=True) + 2)
    smooth = ContinuousTraining.of(x, kinds, y, True)
    binary = DiscreteTraining.of(x, kinds, 1.0 * (y > 1), True)
    found = ContinuousDistribution(smooth, bandwidths, kernel, prior_rows=2).answer(
        "pdf", Queries(new), points
    )[0]
    np.testing.assert_allclose(
        found, [reference.density(s, y, 0.7, kernel, points) for s in shares], atol=1e-7
    )
    found = DiscreteDistribution(binary, bandwidths, kernel, prior_rows=2).answer(
        "pdf", Queries(new), np.arange(2.0)
    )[0]
    np.testing.assert_allclose(found[:, 1], shares @ (y > 1))
    masses = left_out_masses(smooth, bandwidths[None], kernel, np.arange(70))[0]
    np.testing.assert_allclose(masses, raw(x).sum(axis=1) - 1, atol=1e-9)


def test_a_lone_outlier_does_not_set_the_quantiles_around_it():
    rng = np.random.default_rng(11)
    x = rng.lognormal(size=1500)
    y = np.log1p(x) + rng.normal(size=1500)
    x[0], y[0] = 2 * x.max(), -300
    fit = distcde.fit_density({"y": y, "x": x}, "y", adjust=False)
    assert fit.cde.diagnostics["prior_rows"] > 0
    assert fit.cde.quantile({"x": [0.9 * x[0]]}, 0.05).item() > -5


def test_densities_are_proper_and_agree_with_their_cdf_and_mean(fit):
    new = rows(6, seed=2)
    pdf, cdf = fit.cde.pdf(new, GRID), fit.cde.cdf(new, GRID)
    assert (pdf >= 0).all()
    np.testing.assert_allclose(pdf.integrate("y"), 1, atol=2e-3)
    np.testing.assert_allclose(pdf.cumulative_integrate("y"), cdf, atol=5e-3)
    np.testing.assert_allclose((pdf * pdf.y).integrate("y"), fit.cde.mean(new), atol=0.02)
    np.testing.assert_allclose(fit.density.integrate("grid").median(), 1, atol=0.02)


def test_quantiles_rise_and_invert_the_cdf(fit):
    new, levels = rows(8, seed=3), [1e-6, 0.05, 0.5, 0.500001, 0.95, 1 - 1e-6]
    quantiles = fit.cde.quantile(new, levels)
    assert (quantiles.diff("quantile") > 0).all()
    for level in levels:
        np.testing.assert_allclose(fit.cde.cdf(new.assign(y=quantiles.sel(quantile=level))), level, atol=1e-8)


def test_draws_follow_the_distribution_and_the_seed(fit):
    one = rows(1, seed=4)
    draws = fit.cde.sample(one, 400, seed=1)
    assert kstest(fit.cde.cdf(one, draws[0].values)[0], "uniform").pvalue > 0.01
    assert draws.equals(fit.cde.sample(one, 400, seed=1))
    assert not draws.equals(fit.cde.sample(one, 400, seed=2))


def test_evaluate_equals_its_definitions(fit):
    new = rows(30, seed=5)
    judged, squares = fit.cde.evaluate(new, levels=[0.8]), (fit.cde.pdf(new, GRID) ** 2).integrate("y")
    low, high = fit.cde.quantile(new, [0.1, 0.9]).values.T
    assert judged.log_score == pytest.approx(fit.cde.logpdf(new).mean().item())
    assert judged.cde_loss == pytest.approx((squares - 2 * fit.cde.pdf(new)).mean().item(), abs=1e-3)
    assert judged.coverage.item() == ((low <= new.y) & (new.y <= high)).mean()
    assert judged.interval_width.item() == pytest.approx((high - low).mean())
    np.testing.assert_allclose(judged.pit, fit.cde.cdf(new))


def test_tuning_and_then_adjusting_each_predict_better(fits):
    new = rows(500, seed=6)
    scores = [fits[name].cde.evaluate(new).log_score for name in ("paper", "tuned", "adjusted")]
    assert scores[0] < scores[1] < scores[2]
    assert [fits[name].response_bandwidth.smoothed for name in ("tuned", "adjusted")] == ["y", "residual"]
    assert fits["adjusted"].cde.diagnostics["log_scores"].keys() > {"response"}


def test_two_modes_survive_the_default():
    rng = np.random.default_rng(7)
    x = rng.normal(size=400)
    y = np.where(rng.random(400) < norm.cdf(x), 3.0, -3.0) + rng.normal(size=400) / 2
    low, middle, high = distcde.fit_density({"y": y, "x": x}, "y").cde.pdf({"x": [0.0]}, [-3, 0, 3]).values[0]
    assert min(low, high) > 10 * middle


def test_bandwidths_found_on_a_sample_are_rescaled_to_all_rows(monkeypatch):
    data = rows(800)
    whole = distcde.fit_density(data, "y", adjust=False, anchors=200)
    monkeypatch.setattr(tuning, "_SEARCH_ROWS", 200)
    sampled = distcde.fit_density(data, "y", adjust=False, anchors=200)
    assert len(sampled.obs) == 800
    scores = [each.cde.evaluate(rows(500, seed=1)).log_score.item() for each in (sampled, whole)]
    assert scores[0] == pytest.approx(scores[1], abs=0.05)


def test_log_densities_stay_exact_far_into_the_tails():
    data = rows(80)
    fit = distcde.fit_density(data, "y", method="paper", bandwidths={"y": 0.5, "x": 0.4})
    shares = reference.weights(data.x.to_numpy()[None], ["continuous"], [0.4], "gaussian", [0.0])
    points = np.array([1.0, 9.0, 14.0, 300.0])
    expected = logsumexp(norm.logpdf(points[:, None], data.y.to_numpy(), 0.5), b=shares, axis=1)
    np.testing.assert_allclose(fit.cde.logpdf({"x": [0.0]}, points)[0], expected, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The kernel window")
@pytest.mark.parametrize(("column", "value"), [("x", 60.0), ("x", -1e200), ("level", 9)])
def test_a_far_row_gets_a_finite_answer_and_a_warning(fits, column, value):
    new = rows(2, seed=8).assign(**{column: value})
    for fit in (fits["tuned"], fits["adjusted"]):
        with pytest.warns(distcde.DistcdeWarning, match=f"Column '{column}'"):
            assert np.isfinite(fit.cde.quantile(new, 0.5)).all()


def test_results_keep_the_users_labels_and_shapes(fits):
    fit, new = fits["paper"], rows(3, seed=9).set_axis(["a", "b", "a"])
    assert fit.cde.mean(new).obs_label.values.tolist() == ["a", "b", "a"]
    assert fit.cde.pdf(new, 1.0).dims == fit.cde.quantile(new, 0.5).dims == ("obs",)
    assert fit.cde.sample(new, 2).dims == ("obs", "draw")
    assert fit.cde.quantile(new[:0], [0.1, 0.9]).shape == (0, 2)


@pytest.mark.parametrize("method", ["paper", "auto"])
def test_a_discrete_response_has_probabilities_under_its_own_labels(method):
    data = rows(300)
    grades = pd.cut(data.pop("y"), [-np.inf, 0, 3, np.inf], labels=["low", "mid", "high"])
    fit = distcde.fit_density(data.assign(grade=grades), "grade", method=method)
    new = pd.DataFrame({"x": [-2, 0, 2.0], "level": [0, 1, 3], "other": 0.0, "grade": ["low", "mid", "mid"]})
    shares = fit.cde.probability(new)
    assert (
        shares.idxmax("level").values.tolist()
        == fit.cde.quantile(new, 0.5).values.tolist()
        == ["low", "mid", "high"]
    )
    np.testing.assert_allclose(shares.sum("level"), 1)
    np.testing.assert_allclose(fit.cde.pdf(new), shares.values[[0, 1, 2], [0, 1, 1]])
    np.testing.assert_allclose(fit.cde.cdf(new, ["low", "mid", "high"]), shares.cumsum("level"))
    assert (fit.cde.sample(new, 2000)[1] == "mid").mean() == pytest.approx(shares[1, 1].item(), abs=0.04)
    assert fit.cde.evaluate(new).log_score == pytest.approx(fit.cde.logpdf(new).mean().item())
    with pytest.raises(distcde.InputError, match="not numbers"):
        fit.cde.mean(new)
    with pytest.raises(distcde.InputError, match="must hold levels"):
        fit.cde.pdf(new, ["medium"])


@pytest.mark.parametrize("options", [{"method": "paper"}, {"adjust": False}])
def test_shifts_change_nothing_and_densities_rescale(options):
    data, new = rows(200), rows(4, seed=1)

    def moved(frame):
        return frame.assign(y=1000 * frame.y + 2e6, x=20 * frame.x + 2e6)

    expected = distcde.fit_density(data, "y", **options).cde.pdf(new)
    np.testing.assert_allclose(
        1000 * distcde.fit_density(moved(data), "y", **options).cde.pdf(moved(new)), expected, rtol=1e-4
    )


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda data: data.assign(y=data.y.clip(lower=0)), "one and the same value"),
        (lambda data: pd.concat([data, data]), "repeat another row"),
    ],
)
def test_ties_cannot_drive_bandwidths_to_zero(spoil, message):
    data = spoil(rows(150))
    with pytest.warns(distcde.DistcdeWarning, match=message):
        fit = distcde.fit_density(data, "y", adjust=False, bounds=False)
    assert fit.response_bandwidth > 0.05 * data.y.std()


def test_a_copy_of_the_response_is_named():
    data = rows(100)
    with pytest.warns(distcde.DistcdeWarning, match="'leak' copies the response"):
        distcde.fit_density(data.assign(leak=-2 * data.y), "y", tune=False)
