"""Given the same folds and nuisances, the scores are DoubleML's."""

import doubleml
import numpy as np
import pytest
from sklearn.linear_model import LinearRegression, LogisticRegression

import distcde

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore:The inplace keyword"),
]
X = ["x", "other"]


def assert_equal(table, peer, ours, **predictions):
    folds = ours.fold.values
    peer.set_sample_splitting([(np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in range(3)])
    external = {f"ml_{name}": np.reshape(each.values, (-1, 1)) for name, each in predictions.items()}
    peer.fit(external_predictions={"t": external} if external else None)
    np.testing.assert_allclose(table.values.ravel()[:2], [peer.coef[0], peer.se[0]], atol=1e-8)


@pytest.mark.parametrize("always_takers", [False, True])
def test_late(people, linear, always_takers):
    frame = people(500).assign(
        t=lambda f: 1 * (f.base + 2 * f.d > 2) * (always_takers | f.d), y=lambda f: f.base + f.t
    )
    ours = distcde.estimate_late(frame, "y", "t", "d", covariates=X, **linear)
    data = doubleml.DoubleMLData(frame, "y", "t", x_cols=X, z_cols="d")
    peer = doubleml.DoubleMLIIVM(data, LinearRegression(), LogisticRegression(), LogisticRegression())
    assert_equal(
        ours.late, peer, ours, g0=ours.mu0, g1=ours.mu1, r0=ours.uptake0, r1=ours.uptake1, m=ours.propensity
    )
    # DoubleML does not centre the scores in this variance.
    np.testing.assert_allclose(ours.late_robust_interval[0], peer.robust_confset()[0], atol=0.01)
    assert ours.uptake0.values.any() == always_takers


def test_slope_with_nuisances_that_doubleml_fits_itself(people, linear):
    frame = people(300).assign(t=lambda f: f.dose, y=lambda f: f.base + np.sin(f.dose))
    ours = distcde.estimate_dose_response(
        frame, "y", "t", covariates=X, **linear | {"propensity_model": LinearRegression()}
    )
    peer = doubleml.DoubleMLPLR(
        doubleml.DoubleMLData(frame, "y", "t", x_cols=X), LinearRegression(), LinearRegression()
    )
    assert_equal(ours.slope, peer, ours)


def test_arm_means_with_nuisances_that_doubleml_fits_itself(people, linear):
    frame = people(400).assign(t=lambda f: f.arm, y=lambda f: f.base + f.arm)
    ours = distcde.estimate_ate(frame, "y", "t", control=1, covariates=X, **linear)
    assert ours.contrast.values.tolist() == [0, 2]
    for arm in range(3):
        peer = doubleml.DoubleMLAPO(
            doubleml.DoubleMLData(frame, "y", "t", x_cols=X), LinearRegression(), LogisticRegression(), arm
        )
        assert_equal(ours.arm_mean.sel(arm=arm), peer, ours)


@pytest.mark.parametrize("instruments", [["z"], ["z", "d", "arm"]])
def test_instrumented_slope_with_nuisances_that_doubleml_fits_itself(people, linear, instruments):
    frame = people(400).assign(z=lambda f: f.dose, t=lambda f: f.z + f.d + f.base, y=lambda f: f.base + f.t)
    options = linear | {"propensity_model": LinearRegression(), "kinds": {"arm": "continuous"}}
    ours = distcde.estimate_iv(frame, "y", "t", instruments, covariates=X, **options)
    data = doubleml.DoubleMLData(frame, "y", "t", x_cols=X, z_cols=instruments)
    assert_equal(ours.slope, doubleml.DoubleMLPLIV(data, *[LinearRegression()] * 3), ours)
