from itertools import combinations

import numpy as np

from distcde.selection.numerics import pairs


def test_strips_of_products_find_what_every_pair_does(monkeypatch):
    monkeypatch.setattr(pairs, "WORKING_VALUES", 500)
    rng = np.random.default_rng(4)
    features, u = pairs.pair_features(rng.normal(size=(7, 90)), np.zeros(7), 2), rng.normal(size=90)
    flat = features.reshape(14, 90)
    terms = {(a, b): flat[a] * flat[b] * u for a, b in combinations(range(14), 2) if a // 2 != b // 2}
    expected = sorted(
        ((each.sum() ** 2 / (each @ each), *pair) for pair, each in terms.items()), reverse=True
    )
    np.testing.assert_allclose(pairs.product_scores(features, u, 0.5, 6), expected[:6], rtol=1e-4)


def test_a_gap_adds_nothing_to_a_product():
    x = np.random.default_rng(5).normal(size=(1, 40))
    present = np.arange(40) % 5 > 0
    found = pairs.pair_features(np.where(present, x, np.nan), np.zeros(1), 2)
    np.testing.assert_array_equal(found[..., present], pairs.pair_features(x[:, present], np.zeros(1), 2))
    assert not found[..., ~present].any()
