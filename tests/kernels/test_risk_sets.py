from itertools import permutations

import numpy as np

from distcde.kernels.kaplan_meier import survival_at
from distcde.kernels.risk_sets import RiskSets
from tests.censored import kaplan_meier, nelson_aalen

TIMES = np.array([0, 1, 1, 1, 1, 2, 3, 3, 3, 5.0])
SEEN = np.array([0, 1, 1, 1, 0, 0, 1, 0, 0, 1], dtype=bool)


def test_survival_is_kaplan_and_meiers_under_weights():
    weights, points = np.linspace(1, 3, 10), np.array([0, 0.5, 1, 2, 3, 4, 5])
    expected = [kaplan_meier(TIMES, SEEN, each, weights) for each in points]
    np.testing.assert_allclose(survival_at(TIMES, SEEN, points, weights), expected)
    sets = RiskSets(TIMES, SEEN, weights)
    np.testing.assert_allclose(
        np.exp(-np.cumsum(2 * sets.product_limit_steps(np.full(10, 2.0)))), sets.survival()
    )


def test_tied_exposures_are_the_mean_over_all_orders_of_the_events():
    exposures = []
    for order in permutations([0.3, 0.2, 0.1]):
        untied = TIMES - 0.01 * SEEN
        untied[1:4] -= order
        exposures.append(nelson_aalen(untied, SEEN))
    np.testing.assert_allclose(RiskSets(TIMES, SEEN).exposures(), np.mean(exposures, axis=0))
