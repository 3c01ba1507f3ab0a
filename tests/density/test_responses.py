"""For every kind of response, all answers describe one distribution."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest

import distcde
from distcde.density.numerics.transforms import candidate_transforms
from distcde.density.predict import predict
from distcde.engine.runner import Runner
from distcde.results.fit_dataset import read_fit
from tests.density.responses import KINDS, fitted, rows
from tests.selection.conftest import prose

every_kind = pytest.mark.parametrize("kind", list(KINDS))
NEW = pd.DataFrame({"x": [-1.5, 0.2, 1.9]})


def cells(kind, row):
    """Points that carry all of one row's probability, how much each carries, and the density there."""
    cde, (*_, atoms, whole) = fitted(kind).cde, KINDS[kind][1]
    if whole:
        points = np.arange(-300.0, 1500)
        return points, *[cde.pdf(row, points).values[0]] * 2
    edges = np.unique(
        np.r_[cde.quantile(row, np.sin(np.linspace(1e-4, np.pi / 2 - 1e-4, 3000)) ** 2)[0], atoms]
    )
    points = np.r_[(edges[1:] + edges[:-1]) / 2, atoms]
    heights = cde.pdf(row, points).values[0]
    return points, heights * np.r_[np.diff(edges), np.ones(len(atoms))], heights


@every_kind
def test_the_support_is_inferred_and_stated(kind):
    fit, (low, high, atoms, whole) = fitted(kind), KINDS[kind][1]
    found, text = fit.cde.diagnostics, prose(fit)
    assert found["bounds"] == [each if np.isfinite(each) else None for each in (low, high)]
    assert (found["atoms"], found["whole"]) == (atoms, whole)
    assert ("bounded" in text) == np.isfinite([low, high]).any()
    assert ("point mass" in text, "whole numbers" in text) == (bool(atoms), whole)
    assert found["warnings"] == []


@every_kind
def test_mass_and_density_add_up_to_the_cdf_the_mean_and_the_scores(kind):
    cde, row = fitted(kind).cde, rows(kind, 1, seed=3)
    points, masses, heights = cells(kind, row)
    spread = np.ptp(cde.quantile(row, [0.05, 0.95]).values)
    assert masses.sum() == pytest.approx(1, abs=2e-3)
    assert cde.cdf(row).item() == pytest.approx(masses[points <= row.y[0]].sum(), abs=3e-3)
    assert cde.mean(row).item() == pytest.approx(masses @ points, abs=0.01 * spread)
    judged, some = cde.evaluate(row, quantiles=[0.3]), masses > 1e-12
    assert judged.cde_loss == pytest.approx(
        masses @ heights - 2 * cde.pdf(row).item(), abs=0.01 * masses @ heights
    )
    at, weights = points[some], masses[some]
    crps = weights @ np.abs(at - row.y[0]) - weights @ np.abs(at[:, None] - at) @ weights / 2
    assert judged.crps == pytest.approx(crps, abs=0.005 * spread)
    error = row.y[0] - cde.quantile(row, 0.3).item()
    assert judged.pinball.item() == pytest.approx(max(0.3 * error, -0.7 * error))
    assert judged.log_score == pytest.approx(np.log(cde.pdf(row).item()))


@every_kind
@pytest.mark.filterwarnings("ignore:.*outside the training range")
@settings(max_examples=6)
@given(x=st.floats(-6, 6), q=st.floats(1e-5, 1 - 1e-5))
def test_a_quantile_is_the_first_possible_value_whose_cdf_reaches_it(kind, x, q):
    cde, (low, high, atoms, whole) = fitted(kind).cde, KINDS[kind][1]
    value = cde.quantile({"x": [x]}, q).item()
    jump = cde.pdf({"x": [x]}, value).item() if whole or value in atoms else 0
    assert low <= value <= high
    assert not whole or value.is_integer()
    assert cde.cdf({"x": [x]}, value).item() - jump - 1e-6 <= q <= cde.cdf({"x": [x]}, value).item() + 1e-6


@every_kind
def test_impossible_values_get_nothing_and_possible_ones_something(kind):
    cde, (low, high, atoms, whole) = fitted(kind).cde, KINDS[kind][1]
    impossible = [each for each in (low - 1e-9, high + 1e-9, 2.5 if whole else np.inf) if np.isfinite(each)]
    assert not impossible or not cde.pdf(NEW, impossible).any()
    np.testing.assert_allclose(cde.cdf(NEW, [low - 1e-9, high]), [[0, 1]] * 3)
    assert np.isfinite(cde.logpdf(NEW, np.clip([-5000, 0, 5000], low, high))).all()
    masses = cde.mass(NEW)
    assert masses.dims == ("obs", "atom")
    if whole:
        np.testing.assert_allclose(masses.sum("atom"), 1, atol=2e-3)
    elif atoms:
        jumps = cde.cdf(NEW, atoms).values - cde.cdf(NEW, np.subtract(atoms, 1e-12)).values
        np.testing.assert_allclose(masses, jumps, atol=1e-6)
    else:
        assert masses.shape == (3, 0)


@every_kind
@pytest.mark.slow
def test_draws_and_new_rows_follow_the_distribution(kind):
    cde, new = fitted(kind).cde, rows(kind, 1500, seed=1)
    assert cde.evaluate(new.assign(y=cde.sample(new, 1).values[:, 0]), seed=1).pit_p_value > 0.001
    assert kstest(cde.evaluate(new).pit, "uniform").statistic < 0.085


@every_kind
def test_intervals_cover_and_the_shortest_is_no_longer(kind):
    cde, new, (*_, atoms, whole) = fitted(kind).cde, rows(kind, 1500, seed=2), KINDS[kind][1]
    central, shortest = (cde.interval(new, 0.8, shortest=each) for each in (False, True))
    assert central.dims == ("obs", "bound")
    for low, high in (central.values.T, shortest.values.T):
        assert 0.74 < np.mean((low <= new.y) & (new.y <= high)) < (0.96 if atoms or whole else 0.86)
    saving = 1 - np.diff(shortest) / np.maximum(np.diff(central), 1e-12)
    assert saving.min() >= 0
    assert kind != "positive" or saving.mean() > 0.1


@every_kind
def test_a_saved_fit_answers_alike_and_left_out_rows_give_its_criterion(kind, tmp_path):
    distcde.save(fitted(kind), tmp_path / "fit.nc")
    loaded = distcde.load(tmp_path / "fit.nc")
    assert loaded.cde.interval(NEW).identical(fitted(kind).cde.interval(NEW))
    fit = read_fit(loaded, "a test")
    with Runner() as runner:
        losses = predict(runner, fit.model, "cde_loss", fit.rows, fit.response.values[:, None])[0]
    assert losses.mean() == pytest.approx(loaded.cv.item(), rel=5e-3)


def test_calibration_mends_a_model_that_is_too_wide():
    fit = distcde.fit_density(rows("unbounded", 400), "y", bandwidths={"y": 1.5, "x": 0.3})
    new = rows("unbounded", 2000, seed=1)
    low, high = fit.cde.interval(new, 0.8).values.T
    assert fit.cde.evaluate(new, 0.8).coverage > 0.95
    assert np.mean((low <= new.y) & (new.y <= high)) == pytest.approx(0.8, abs=0.04)


def test_a_skewed_response_is_transformed_and_its_mean_stays_right():
    fit, data = fitted("positive"), rows("positive", 400)
    assert fit.cde.diagnostics["transform"] == "log"
    assert fit.cde.mean(data).mean() == pytest.approx(data.y.mean(), rel=0.03)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 1000), ends=st.sampled_from([(0, np.inf), (-np.inf, 1), (0, 1), (-np.inf, np.inf)])
)
def test_transforms_rise_invert_and_have_their_slopes(seed, ends):
    rng = np.random.default_rng(seed)
    y = (
        rng.beta(*rng.uniform(0.2, 3, 2), 50).clip(1e-6, 1 - 1e-6)
        if np.isfinite(ends).any()
        else rng.standard_t(1, 50)
    )
    points = np.sort(np.r_[y, rng.uniform(-9, 9, 20)])
    for transform in candidate_transforms(y, *ends, whole=False):
        assert (np.diff(transform(points)) >= 0).all()
        np.testing.assert_allclose(transform.inverse(transform(points)), points, atol=1e-7)
        slopes = (transform(points + 1e-9) - transform(points - 1e-9)) / 2e-9
        np.testing.assert_allclose(transform.slope(points), slopes, rtol=1e-3)


def test_an_ordered_count_scores_counts_that_training_did_not_see():
    data = rows("count", 300)
    cde, unseen = distcde.fit_density(data, "y", kinds={"y": "ordered"}, adjust=False).cde, data.y.max() + 7
    assert np.isfinite(cde.evaluate(NEW.assign(y=unseen)).log_score)
    assert cde.probability(NEW).level.values.tolist() == sorted(set(data.y))
    np.testing.assert_allclose(cde.probability(NEW).sum("level"), 1)


def test_a_rating_keeps_to_its_scale():
    data = rows("unbounded", 300).assign(y=lambda frame: np.rint(3 + frame.y).clip(1, 5))
    assert distcde.fit_density(data, "y").cde.mass(NEW).atom.values.tolist() == [1, 2, 3, 4, 5]


def test_shared_values_do_not_become_spikes():
    data = rows("positive", 400)
    menu = np.sort(data.y.values[:120])
    data["y"] = menu[np.searchsorted(menu, data.y).clip(max=119)]
    heights = (
        distcde.fit_density(data, "y", adjust=False).cde.pdf(NEW[1:2], np.linspace(0.3, 2, 200)).values[0]
    )
    assert heights.max() < 8 * heights.min()


@pytest.mark.parametrize(
    "options", [{"method": "paper"}, {"bandwidths": {"y": 0.5, "x": 0.5}}, {"tune": False}]
)
def test_a_declared_support_holds_for_any_method(options):
    data = rows("zeros", 200)
    fit = distcde.fit_density(data, "y", bounds=(0, 99), atoms=[0], **options)
    cde = fit.cde
    assert cde.mass(data).mean() == pytest.approx((data.y == 0).mean(), abs=0.02)
    np.testing.assert_allclose(cde.cdf(NEW, [-1e-9, 99]), [[0, 1]] * 3)
    assert "as declared" in prose(fit)


@pytest.mark.parametrize("options", [{"method": "paper"}, {"bounds": False, "adjust": False}])
@pytest.mark.filterwarnings("ignore:.*one and the same")
def test_nothing_is_inferred_unless_asked(options):
    cde = distcde.fit_density(rows("count", 200), "y", **options).cde
    assert (cde.cdf(NEW, -0.01) > 0).all()
    assert (cde.pdf(NEW, 2.5) > 0).all()


def test_an_impossible_observation_is_explained():
    with pytest.warns(distcde.DistcdeWarning, match="in 1 of the new rows to be impossible.*`bounds`"):
        assert fitted("positive").cde.evaluate(NEW.assign(y=[1, 2, -1])).log_score == -np.inf


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": (1, None)}, "lies outside `bounds` in"),
        ({"bounds": (5, 1)}, "low below high"),
        ({"bounds": True}, "or else False"),
        ({"bounds": "0,1"}, "or else False"),
        ({"bounds": False, "atoms": [0]}, "turns `atoms`"),
        ({"atoms": [7]}, "no row"),
        ({"atoms": list(range(9))}, "the limit is 8"),
        ({"whole": True}, "Round it"),
        ({"bounds": (0, 1), "response": "word"}, "holds categories"),
    ],
)
def test_a_wrong_declaration_is_refused(options, message):
    data = rows("zeros", 60).assign(word=["a", "b", "c"] * 20)
    with pytest.raises(distcde.InputError, match=message):
        distcde.fit_density(data, **{"response": "y"} | options)


def test_weights_and_clusters_reach_the_masses_and_the_intervals():
    rng, data = np.random.default_rng(4), rows("zeros", 60)
    panel = data.loc[data.index.repeat(5)].assign(
        unit=np.arange(300) // 5, w=lambda frame: 1 + 3.0 * (frame.y == 0)
    )
    panel[["x", "y"]] *= rng.lognormal(0, 0.01, (300, 2))
    cde = distcde.fit_density(panel, "y", given="x", cluster="unit", weights="w", adjust=False).cde
    shares = [np.average(each, weights=panel.w) for each in (cde.mass(panel)[:, 0], panel.y == 0)]
    assert shares[0] == pytest.approx(shares[1], abs=0.03)
    new = rows("zeros", 1000, seed=5).query("abs(x) < 1.5")
    low, high = cde.interval(new).values.T
    assert np.average((low <= new.y) & (new.y <= high), weights=1 + 3.0 * (new.y == 0)) > 0.85


def test_a_transform_does_not_inflate_the_mean():
    y = np.random.default_rng(3).gamma(0.1, size=500)
    mean = distcde.fit_density({"y": y, "x": np.arange(500) % 2}, "y").cde.mean({"x": [0]}).item()
    assert mean == pytest.approx(y.mean(), rel=0.03)


def test_coarse_rounding_leaves_no_ripples():
    data = rows("positive", 400).assign(y=lambda frame: 5 * np.rint(4 + 2 * frame.y))
    on, between = distcde.fit_density(data, "y", adjust=False).cde.pdf(NEW[1:2], [30, 32.5]).values[0]
    assert on < 1.6 * between


def test_a_few_scattered_amounts_are_not_taken_for_levels_in_silence():
    data = rows("positive", 200).assign(y=lambda frame: frame.y * (frame.index < 7))
    with pytest.warns(distcde.DistcdeWarning, match="7 occur just once"):
        distcde.fit_density(data, "y", tune=False)


def test_masses_that_are_not_listed_are_told():
    data = pd.DataFrame({"y": np.random.default_rng(0).geometric(0.004, 200), "x": 0.0})
    data.loc[:6, "y"] *= 60
    with pytest.warns(distcde.DistcdeWarning, match="beyond the whole numbers"):
        distcde.fit_density(data, "y", whole=True).cde.mass(NEW)


@pytest.mark.filterwarnings("error::distcde.DistcdeWarning")
def test_counts_that_coincide_by_chance_are_not_called_duplicates():
    rng = np.random.default_rng(0)
    fit = distcde.fit_density({"y": rng.geometric(0.01, 300), "x": rng.normal(size=300)}, "y")
    assert fit.cde.diagnostics["whole"]
