"""Every kind of response, as a function of one regressor and a generator."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import distcde

INF = np.inf
# Name: how it is drawn, and its bounds, atoms and whether it is whole.
KINDS = {
    "unbounded": (lambda x, rng: x + rng.normal(size=len(x)), (-INF, INF, [], False)),
    "heavy": (lambda x, rng: x + rng.standard_t(1.5, len(x)), (-INF, INF, [], False)),
    "positive": (lambda x, rng: rng.lognormal(x / 2, 0.8), (0, INF, [], False)),
    "negative": (lambda x, rng: -rng.gamma(1.5, np.exp(x / 2)), (-INF, 0, [], False)),
    "share": (
        lambda x, rng: rng.beta(2 * expit(x), 2 * expit(-x) + 0.3).clip(1e-9, 1 - 1e-9),
        (0, 1, [], False),
    ),
    "zeros": (
        lambda x, rng: (rng.random(len(x)) < expit(x)) * rng.lognormal(x / 2, 0.7),
        (0, INF, [0], False),
    ),
    "censored": (
        lambda x, rng: (50 + 30 * x + rng.normal(0, 30, len(x))).clip(0, 100),
        (0, 100, [0, 100], False),
    ),
    "inner heap": (lambda x, rng: (rng.random(len(x)) < 0.7) * rng.normal(x), (-INF, INF, [0], False)),
    "count": (lambda x, rng: rng.negative_binomial(2, expit(-1 - x / 2)), (0, INF, [0], True)),
    "few counts": (lambda x, rng: rng.poisson(np.exp(x / 3)), (0, INF, [0], True)),
    "margin": (lambda x, rng: np.rint(rng.normal(3 * x, 4)), (-INF, INF, [], True)),
    "heaped hours": (
        lambda x, rng: np.where(rng.random(len(x)) < 0.3, 40, rng.poisson(35 + 4 * x)),
        (0, INF, [40], True),
    ),
}


def rows(kind, n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n).clip(-2, 2)
    return pd.DataFrame({"y": KINDS[kind][0](x, rng), "x": x})


@cache
def fitted(kind):
    return distcde.fit_density(rows(kind, 400), "y", given="x")
