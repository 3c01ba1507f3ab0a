"""The kinship and its whitening, against dense matrices."""

import numpy as np
import pandas as pd
import pytest

from distcde.data.preparation import prepare
from distcde.data.sweeps import follow
from distcde.engine.runner import Runner
from distcde.linear import kinship
from distcde.linear.numerics.whitening import gains, lanczos, whitening_filters


@pytest.mark.parametrize("held", [True, False])
def test_products_are_those_of_the_other_groups_with_means_in_the_gaps(held, monkeypatch):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(5, 3, (40, 12))).mask(rng.random((40, 12)) < 0.1).add_prefix("x")
    groups, vectors, left_out = np.arange(12) % 3, rng.normal(size=(2, 40)), np.array([2, 0])
    monkeypatch.setattr(kinship, "HELD_VALUES", 2**20 * held)
    with Runner(False, None) as runner:
        table = x.assign(y=vectors[0])
        sample = prepare(runner, table, roles={"response": "y"}, missing="skip", screening=True)
        found = follow(runner, kinship.Kinship(runner, sample, groups, 2, 0).times(vectors, left_out))
    scores = ((x - x.mean()) / x.std(ddof=0)).fillna(0).to_numpy()
    for vector, group, image in zip(vectors, left_out, found, strict=True):
        others = scores[:, groups != group]
        np.testing.assert_allclose(image, others @ others.T @ vector / 8, atol=1e-4)


def spectra_of(matrix, vectors, steps):
    def times(vectors):
        yield from ()
        return vectors @ matrix

    with pytest.raises(StopIteration) as stop:
        next(lanczos(times, vectors, steps))
    return stop.value.value


@pytest.mark.parametrize("rank", [3, 300])
def test_the_filter_is_the_inverse_square_root(rank):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(200, rank)), rng.normal(size=(1, 200))
    matrix = x @ x.T / rank
    spectra, (values, axes) = spectra_of(matrix, y, 10), np.linalg.eigh(matrix)
    found = spectra.filtered(0, gains(np.array([1, 2, 0.5, 0]), spectra.eigenvalues[0]))
    np.testing.assert_allclose(
        found, axes @ (y[0] @ axes / np.sqrt(1 + 2 * values + values**2 / 2)), atol=2e-3
    )


def test_the_fitted_model_undoes_the_correlation_of_siblings_and_keeps_the_length():
    rng, family = np.random.default_rng(2), np.arange(1200) // 4
    matrix = ((family[:, None] == family) + np.eye(1200)) / 2
    y = rng.normal(size=300)[family] + rng.normal(size=1200)
    spectra = spectra_of(matrix, np.vstack([y, rng.normal(size=(20, 1200))]), 4)
    (model,) = whitening_filters(spectra.eigenvalues, spectra.loadings, 20)
    white = spectra.filtered(0, gains(model, spectra.eigenvalues[0]))
    assert white @ white == pytest.approx(y @ y, rel=1e-4)
    assert y @ matrix @ y / (y @ y) > 1.6
    assert white @ matrix @ white / (y @ y) == pytest.approx(1, abs=0.04)
