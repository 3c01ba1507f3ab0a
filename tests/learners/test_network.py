import numpy as np
import pytest
from sklearn.neural_network import MLPClassifier, MLPRegressor

from distcde.learners.network import BATCH, HIDDEN, Adam, fit_network, initial_layers


@pytest.mark.parametrize(("binary", "twin"), [(False, MLPRegressor), (True, MLPClassifier)])
def test_training_follows_scikit_learn_step_by_step(binary, twin):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(150, 3))
    y = x[:, 0] * x[:, 1] + rng.normal(size=150)
    y = 1.0 * (y > 0) if binary else y
    layers = initial_layers(3, rng)

    reference = twin(hidden_layer_sizes=HIDDEN, alpha=0, batch_size=BATCH, shuffle=False, epsilon=1e-12)
    # A first pass only lays the network out; `fit` then starts Adam afresh.
    reference.set_params(max_iter=1, warm_start=True)
    with pytest.warns(match="converged"):
        reference.fit(x, y)
    reference.coefs_ = [layer[:-1].copy() for layer in layers]
    reference.intercepts_ = [layer[-1].copy() for layer in layers]
    with pytest.warns(match="converged"):
        reference.set_params(max_iter=5).fit(x, y)

    training = Adam(layers)
    for _ in range(5):
        training.epoch(x, y, np.ones(150), binary, np.arange(150))
    for layer, start, expected in zip(training.layers, layers, reference.coefs_, strict=True):
        assert np.abs(layer - start).mean() > 5e-3
        assert np.abs(layer[:-1] - expected).mean() < 2e-5


def test_it_learns_in_any_units_and_heeds_weights():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(900, 2))
    mean = x[:, 0] * x[:, 1]
    y = mean + rng.normal(size=900) / 3
    predicted = fit_network(x[:400], y[:400], np.ones(400), False, 0).predict(x[400:])
    assert np.std(predicted - mean[400:]) < 0.3
    moved = fit_network(20 * x[:400] + 2e6, 1000 * y[:400], np.ones(400), False, 0)
    np.testing.assert_allclose(moved.predict(20 * x[400:] + 2e6), 1000 * predicted, atol=1e-2)

    y = np.arange(200) % 2.0
    weighted = fit_network(np.ones((200, 1)), y, 1 + 8 * y, True, 0)
    assert weighted.predict(np.ones((1, 1)))[0] == pytest.approx(0.9, abs=0.02)
