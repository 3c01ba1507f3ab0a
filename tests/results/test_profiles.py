import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.stats import norm

import distcde
from distcde.density.numerics.curves import Regression, half_widths
from distcde.kernels.row_design import RowDesign


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    a, blur, error = rng.normal(size=(3, 700))
    b, group = 0.6 * a + 0.8 * blur, rng.choice(["p", "q", "r"], 700)
    y = np.sin(a) + b + (group == "q") + np.exp(a / 4) * error / 2
    return pd.DataFrame({"y": y, "a": a, "b": b, "group": group})


@pytest.fixture(scope="module")
def cde(frame):
    return distcde.fit_density(frame, "y", given=["a", "b", "group"]).cde


def holds(found, name, truth):
    low, high = found[f"{name}_band"].values.T
    return ((low <= truth) & (truth <= high)).all()


@pytest.mark.parametrize("q", [None, 0.8])
def test_bands_hold_the_partial_effect_and_not_the_confounded_one(cde, q):
    found, z = cde.profile("a", q), norm.ppf(q or 0.5)
    a = found.point.values
    truth = np.sin(a) + 1 / 3 + z * np.exp(a / 4) / 2
    assert holds(found, "profile", truth)
    assert holds(found, "slope", np.cos(a) + z * np.exp(a / 4) / 8)
    assert not holds(found, "profile", truth + 0.6 * a)
    assert not holds(found, "slope", 0 * a)


def test_the_slope_is_the_derivative_of_the_profile(cde):
    found = cde.profile("a", at=[0.3, 0.3001])
    assert found.slope[0] == pytest.approx(np.diff(found.profile)[0] / 1e-4, abs=1e-3)


def test_levels_are_compared_with_the_first(cde):
    found = cde.profile("group")
    assert found.point.values.tolist() == ["p", "q", "r"]
    assert holds(found, "slope", np.array([0, 1, 0]))
    assert np.diff(found.slope_band).max() < 0.4


def test_a_profile_is_summarised_plotted_and_reported(cde, tmp_path):
    found = cde.profile("group")
    assert found.cde.summary().to_frame()["slope"].tolist() == found.slope.values.tolist()
    assert found.cde.report(tmp_path / "profile.html").read_text("utf-8").count("<img") == 2


@pytest.mark.filterwarnings("ignore:The rows look dependent")
def test_clusters_widen_the_bands(frame):
    unit = np.arange(700) // 14
    panel = frame.assign(unit=unit, y=frame.y + 3 * np.random.default_rng(1).normal(size=50)[unit])
    options = {"given": ["a", "b"], "covariates": [], "bandwidths": {"y": 0.5, "a": 1, "b": 1}}
    errors = [
        distcde.fit_density(panel, "y", cluster=each, **options)
        .cde.profile("a", at=0)
        .profile_std_error.item()
        for each in (None, "unit")
    ]
    assert errors[1] > 1.4 * errors[0]


def test_the_regression_is_least_squares_with_each_row_left_out():
    rng = np.random.default_rng(2)
    x, y, weights = np.c_[np.ones(30), rng.normal(size=(30, 3))], rng.normal(size=30), rng.uniform(1, 3, 30)
    found = Regression.of(x[:, :2], x[:, 2:], y, RowDesign(weights))
    for row in range(30):
        roots = np.sqrt(weights) * (np.arange(30) != row)
        assert found.errors[row] == pytest.approx(
            y[row] - x[row] @ np.linalg.lstsq(x * roots[:, None], y * roots)[0]
        )


def test_a_band_over_independent_points_is_sidaks():
    errors, widths = half_widths(*[np.kron(np.eye(5), np.ones(2000))] * 2, np.empty((5, 0)), RowDesign(), 0.9)
    np.testing.assert_allclose(widths / errors, norm.isf((1 - 0.9**0.2) / 2), rtol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"along": "z"}, "does not use"),
        ({"q": 0.99}, "about 7 rows"),
        ({"q": [0.1, 0.9]}, "one number"),
        ({"at": [0, 99]}, "no band can be given"),
    ],
)
def test_what_cannot_be_profiled_is_refused(cde, options, message):
    with pytest.raises(distcde.InputError, match=message):
        cde.profile(**{"along": "a"} | options)


def test_a_level_without_events_still_has_a_band():
    x = np.random.default_rng(5).integers(0, 4, 400)
    y = (x > 0) & (np.random.default_rng(3).random(400) < x / 8)
    low, high = distcde.fit_density({"y": 1 * y, "x": x}, "y").cde.profile("x").profile_band.values.T
    assert low[0] == 0
    assert 0.005 < high[0] < 0.1


def test_a_band_along_time_does_not_follow_dependent_noise():
    t = np.arange(500.0)
    y = 0.02 * t + lfilter([1], [1, -0.8], np.random.default_rng(4).normal(size=500))
    found = distcde.fit_density({"y": y, "t": t}, "y", given="t", time="t").cde.profile("t")
    assert holds(found, "profile", 0.02 * found.point.values)
