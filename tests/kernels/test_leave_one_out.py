import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import distcde
from distcde.kernels.kinds import Kind
from distcde.kernels.leave_one_out import cv_losses
from distcde.kernels.training import ContinuousTraining, DiscreteTraining
from tests import reference

DATA = Path(__file__).parent
CASES = json.loads((DATA / "np_fixture.json").read_text())["cases"]
CODES = {"continuous": Kind.CONTINUOUS, "discrete": Kind.UNORDERED, "geometric": Kind.ORDERED}


@pytest.mark.parametrize("case", CASES)
def test_density_cdf_propensity_and_cv_equal_r_np(case):
    rows, expected, bandwidths = (
        pd.read_csv(DATA / "np_fixture.csv"),
        CASES[case]["np"],
        CASES[case]["bandwidths"],
    )

    def fit(response, other):
        own = {name: value for name, value in bandwidths.items() if name != other}
        options = {"method": "paper", "kernel": case.removesuffix("2"), "bandwidths": own, "exclude": other}
        return distcde.fit_density(rows, response, given=["x1", "x2", "g"], **options)

    density, propensity = fit("y", "d"), fit("d", "y")
    np.testing.assert_allclose(density.cde.pdf(rows), expected["pdf"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(density.cde.cdf(rows), expected["cdf"], rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        propensity.cde.probability(rows).sel(level=1), expected["propensity"], rtol=0, atol=1e-6
    )
    assert density.cv.item() == pytest.approx(-expected["cvls_fval_y"], abs=1e-6)
    assert propensity.cv.item() == pytest.approx(-expected["cvls_fval_d"], abs=1e-6)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([7, 16, 45]),
    kinds=st.lists(st.sampled_from(list(CODES)), max_size=4),
    kernel=st.sampled_from(["gaussian", *reference.KERNEL]),
    h=st.sampled_from([None, 0.05, 0.4, 3.0]),
    width=st.sampled_from([0.01, 0.3, 0.6]),
    outlier=st.booleans(),
)
def test_cv_equals_the_literal_criterion(seed, n, kinds, kernel, h, width, outlier):
    rng = np.random.default_rng(seed)
    columns = [
        rng.normal(size=n) if kind == "continuous" else rng.permutation(np.arange(n) % 3) for kind in kinds
    ]
    columns = np.reshape(columns, (-1, n)).astype(float)
    y = rng.normal(size=n).round(1) if h else rng.integers(0, 3, n) * 1.0
    if outlier:
        y[0] = 1e6
        columns[[kind == "continuous" for kind in kinds], 1] = 300
    response = DiscreteTraining if h is None else ContinuousTraining
    training = response.of(columns.T, [CODES[kind] for kind in kinds], y, ordered_kernel=True)
    found = cv_losses(training, np.array([[h or 0.0] + [width] * len(kinds)]), kernel, np.arange(n)).mean()
    expected = reference.cv(columns, kinds, [width] * len(kinds), y, h, kernel)
    assert found == pytest.approx(expected, rel=1e-5, abs=1e-6)


def test_runs_that_span_several_chunks_give_the_literal_criterion():
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(2, 300))
    y = (columns[0] + rng.normal(size=300) > 0) * 1.0
    found = cv_losses(
        DiscreteTraining.of(columns.T, [0, 0], y), np.array([[0, 0.4, 0.7]]), "gaussian", np.arange(300)
    )
    expected = reference.cv(columns, ["continuous"] * 2, [0.4, 0.7], y, None, "gaussian")
    assert found.mean() == pytest.approx(expected, abs=1e-6)


def test_a_rows_term_does_not_depend_on_the_rows_beside_it():
    rng = np.random.default_rng(1)
    training = ContinuousTraining.of(rng.normal(size=(400, 2)), [0, 0], rng.normal(size=400))
    bandwidths, some = np.array([[0.3, 0.05, 0.5]]), rng.permutation(400)[:37]
    everything = cv_losses(training, bandwidths, "gaussian", np.arange(400))
    np.testing.assert_array_equal(cv_losses(training, bandwidths, "gaussian", some), everything[:, some])
