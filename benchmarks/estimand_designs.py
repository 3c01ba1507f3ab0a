"""For each estimand, a table of 1,000 units and 100 candidates under two kinds of confounding."""

from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

ROWS, CANDIDATES = 1000, 100
QUARTILES = (0.25, 0.5, 0.75)


def nonlinear(x):
    """What drives the treatment, and what drives the outcome."""
    wave, bowl = np.sin(1.5 * x[:, 0]), x[:, 1] ** 2 - 1
    return 0.8 * wave + 0.3 * bowl + 0.5 * x[:, 2], 1.5 * wave + 0.7 * bowl + x[:, 2] * (1 + 0.7 * x[:, 3])


def many_weak(x):
    index = x[:, :50].sum(axis=1) / np.sqrt(50)
    return index, index


CONFOUNDING = {"nonlinear": nonlinear, "many_weak": many_weak}


def table(x, **columns):
    return pd.DataFrame(x).add_prefix("x").assign(**columns)


def coin(rng, log_odds):
    return 1 * (rng.random(len(log_odds)) < expit(log_odds))


def qte(rng, x, push, base):
    d, noise = coin(rng, push), rng.normal(size=len(x))
    y0, y1 = base + noise, 1 + base + 1.5 * noise
    return table(x, d=d, y=np.where(d, y1, y0)), np.quantile(y1, QUARTILES) - np.quantile(y0, QUARTILES)


def dose_curve(doses):
    return np.sin(doses) + 0.5 * doses


def dose(rng, x, push, base):
    own, noise = rng.normal(size=(2, len(x)))
    d = 0.6 * push + own
    effect = dose_curve(d) + 0.2 * d * x[:, 60]
    return table(x, d=d, y=base + effect + noise), [own @ effect / (own @ own)]


def conditional_effect(x):
    return 1 + np.tanh(1.5 * x[:, 2]) + 0.5 * x[:, 60]


def cate(rng, x, push, base):
    d = coin(rng, push)
    return table(x, d=d, y=base + d * conditional_effect(x) + rng.normal(size=len(x))), [1.0]


def constant(rng, x, push, base):
    d = coin(rng, push)
    return table(x, d=d, y=base + d + rng.normal(size=len(x))), [1.0]


def late(rng, x, push, base, reluctance=-0.3):
    z, (keen, noise) = coin(rng, push), rng.normal(size=(2, len(x)))
    complies, effect = 0.5 * x[:, 0] + keen > reluctance, 1 + 0.5 * x[:, 0]
    d = z * complies
    return table(x, z=z, d=d, y=base + keen + d * effect + noise), [effect[complies].mean()]


def weak_late(rng, x, push, base):
    """The offer moves one row in thirty, and others take the treatment anyway."""
    z, (keen, noise) = coin(rng, push), rng.normal(size=(2, len(x)))
    d = 1 * (keen + 0.08 * z > 0)
    return table(x, z=z, d=d, y=base + 2 * keen + d + noise), [1.0]


def three_ways(rng, push):
    chances = softmax(np.outer(push, [0, 0.8, -0.5]), axis=1)
    return (rng.random((len(push), 1)) > chances.cumsum(axis=1)[:, :2]).sum(axis=1)


def arms(rng, x, push, base):
    d = three_ways(rng, push)
    return table(x, d=d, y=base + d * (0.5 + 0.3 * x[:, 2]) + rng.normal(size=len(x))), [0.5, 1.0]


def lost(rng, x, push, base):
    d = coin(rng, push)
    y = base + d * (1 + 0.5 * push) + rng.normal(size=len(x))
    return table(x, d=d, y=np.where(coin(rng, 1.2 + 0.4 * base * (d - 0.3)), y, np.nan)), [1.0]


def did_effect(event_time):
    return (1 + 0.5 * event_time) * (event_time >= 0)


def did(rng, x, push, base):
    """Three periods; cohorts start in the second and the third, and trends depend on the covariates."""
    first, level, periods = np.array([0, 2, 3])[three_ways(rng, push)], rng.normal(size=len(x)) + push, []
    for time in (1, 2, 3):
        effect = did_effect(time - first) * (first > 0)
        y = level + 0.7 * time * base + effect + 0.7 * rng.normal(size=len(x))
        periods.append(table(x, unit=np.arange(len(x)), time=time, first=first, y=y))
    early, later = np.mean(first == 2), np.mean(first == 3)
    return pd.concat(periods, ignore_index=True), [(2.5 * early + later) / (2 * early + later)]


ESTIMANDS = {each.__name__: each for each in (qte, dose, cate, constant, late, weak_late, did, arms, lost)}


def draw(estimand, confounding, seed, rows=ROWS):
    """The table, and the headline effects in its own rows."""
    rng = np.random.default_rng([seed, rows])
    x = rng.standard_normal((rows, CANDIDATES), dtype=np.float32)
    return ESTIMANDS[estimand](rng, x, *CONFOUNDING[confounding](x))


@cache
def truth(estimand, confounding):
    return np.mean([draw(estimand, confounding, seed, 50_000)[1] for seed in range(20)], axis=0)


def new_rows(seed):
    return np.random.default_rng([seed, 1]).standard_normal((200, CANDIDATES))
