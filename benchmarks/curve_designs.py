"""Designs for `benchmarks.curves`. Five independent normal columns, of which x0 and x1 confound."""

from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

COLUMNS = [f"x{at}" for at in range(5)]
POPULATION = np.random.default_rng(0).normal(size=(5, 200_000))


@dataclass
class Case:
    """`truth` is the curve by dose, the effect by covariates, or each arm's sorted outcomes.

    `average` is the true slope or ATE, and `new` are the rows at which effects are judged.
    """

    table: pd.DataFrame
    truth: Any
    options: dict = field(default_factory=dict)
    average: float | None = None
    new: pd.DataFrame | None = None
    constant: bool = False


def drawn(rng, n, sampling):
    """Covariates, the normal noise of treatment and outcome, and the sampling's columns and options."""
    x, noise = rng.normal(size=(5, n)), rng.normal(size=(2, n))
    if sampling == "clusters":
        site = np.arange(n) % 50
        noise = (noise + 0.6 * rng.normal(size=(2, 50))[:, site]) / np.hypot(1, 0.6)
        return x, noise, {"site": site}, {"cluster": "site"}
    if sampling == "weights":
        # Rows with a high x1 are drawn three times as often.
        high = rng.random(n) < 0.75
        x[1] = np.abs(x[1]) * np.where(high, 1, -1)
        return x, noise, {"w": np.where(high, 1.0, 3.0)}, {"weights": "w"}
    return x, noise, {}, {}


def frame(x, **columns):
    return pd.DataFrame(x.T, columns=COLUMNS).assign(**columns)


def push(x):
    return 0.4 * x[0] + 0.2 * x[1]


def base(x):
    return x[0] + 0.5 * x[1] + 0.5 * x[2]


def coin(rng, chance):
    return 1 * (rng.random(len(chance)) < chance)


def bent(doses):
    return np.sin(doses) + 0.5 * doses


def stepped(doses):
    return 1.5 * (doses > 0.3) + 0.3 * doses


def dose(rng, n=1000, sampling=None, curve=bent, pull=1.0, doses=None):
    x, (own, noise), columns, options = drawn(rng, n, sampling)
    d = pull * push(x) + own
    table = frame(x, d=d, y=base(x) + curve(d) + 0.2 * d * x[1] + noise, **columns)
    slope = np.mean(POPULATION[4] * curve(pull * push(POPULATION) + POPULATION[4])) / POPULATION[4].var()
    return Case(table, curve, options | {"doses": doses}, slope)


def rare_risk(x, d):
    return expit(-4.4 + 0.6 * base(x) + 0.5 * d)


def no_risk_at_low_doses(x, d):
    return 0.06 * expit(base(x)) * expit(4 * (d - 0.5)) + 0.002


def dose_binary(rng, n, risk):
    x, (own, _), _, _ = drawn(rng, n, None)
    d, left, some = push(x) + own, POPULATION[4], POPULATION[:, :20_000]
    slope = np.cov(left, risk(POPULATION, push(POPULATION) + left))[0, 1] / left.var()
    table = frame(x, d=d, y=coin(rng, risk(x, d)))
    return Case(table, lambda doses: risk(some, doses[:, None]).mean(axis=1), {}, slope)


def dose_with_no_events(rng):
    """Three doses of 100 rows, of which the lowest has no event in more than a third of the runs."""
    d, risks = np.repeat([0, 1, 2], 100), np.array([0.01, 0.04, 0.2])
    table = pd.DataFrame({"d": d, "x": rng.normal(size=300), "y": coin(rng, risks[d])})
    return Case(table, lambda doses: risks[doses.astype(int)], {}, 0.095)


def skewed_dose(rng):
    x = rng.normal(size=1500)
    d = np.exp(0.75 * x + 1.3 * rng.normal(size=1500))
    return Case(pd.DataFrame({"x": x, "d": d, "y": np.log(d) + x + rng.normal(size=1500)}), np.log)


def smooth_gain(x):
    return 1 + np.tanh(x[1]) + 0.5 * x[3]


def stepped_gain(x):
    return 2.0 * (x[1] > 0.3)


def same_gain(x):
    return 1 + 0 * x[0]


def new_rows(rng, where=None):
    x = rng.normal(size=(5, 100))
    if where is not None:
        x[where[0]] = rng.uniform(*where[1:], 100)
    return frame(x)


def cate(rng, n=1000, sampling=None, gain=smooth_gain, pull=1.0, where=None):
    x, (own, noise), columns, options = drawn(rng, n, sampling)
    d = 1 * (pull * push(x) + own > 0)
    table = frame(x, d=d, y=base(x) + d * gain(x) + noise, **columns)
    return Case(table, gain, options, gain(POPULATION).mean(), new_rows(rng, where), gain is same_gain)


def cate_binary(rng, n, risk, constant=False):
    def gain(x):
        return risk(x, 1) - risk(x, 0)

    x, (own, _), _, _ = drawn(rng, n, None)
    d = 1 * (push(x) + own > 0)
    table = frame(x, d=d, y=coin(rng, risk(x, d)))
    return Case(table, gain, {}, gain(POPULATION).mean(), new_rows(rng), constant)


def risks_near_one(rng):
    def gain(x):
        return 0.95 * expit(2 * x[0] + 1.5 * x[1])

    x = rng.normal(size=(5, 1000))
    d = coin(rng, expit(0.5 * x[0]))
    return Case(frame(x, d=d, y=coin(rng, 0.03 + d * gain(x))), gain, {}, 0.475, new_rows(rng))


def shifted(x, d, noise):
    return base(x) + d + (1 + 0.5 * d) * noise


def mostly_zero(x, d, noise):
    """An amount that 2% of the rows have."""
    return np.maximum(0.5 * base(x) + 0.3 * d + noise - 2.57, 0)


@cache
def potential_outcomes(outcome):
    return np.sort([outcome(POPULATION, d, POPULATION[4]) for d in (0, 1)])


def qte(rng, n=1000, sampling=None, outcome=shifted, pull=1.0, values=None):
    x, (own, noise), columns, options = drawn(rng, n, sampling)
    d = 1 * (pull * push(x) + own > 0)
    table = frame(x, d=d, y=outcome(x, d, noise), **columns)
    return Case(table, potential_outcomes(outcome), options | {"values": values})


USUAL = {
    f"{estimand.__name__}_{name}": partial(estimand, **options)
    for estimand in (dose, cate, qte)
    for name, options in {
        "60": {"n": 60},
        "300": {"n": 300},
        "5000": {"n": 5000},
        "clusters": {"sampling": "clusters"},
        "weights": {"sampling": "weights"},
    }.items()
} | {
    "dose_rare_outcome": partial(dose_binary, n=1000, risk=rare_risk),
    "dose_straight": partial(dose, n=300, curve=np.positive),
    "dose_thin_overlap": partial(dose, pull=4.0, doses=[-3, -1.5, 0, 1.5, 3]),
    "dose_step": partial(dose, curve=stepped, doses=[-1.5, -1, -0.5, 0, 0.2, 0.28, 0.32, 0.4, 0.6, 1, 1.5]),
    "dose_eventless_stretch": partial(dose_binary, n=600, risk=no_risk_at_low_doses),
    "cate_rare_outcome": partial(cate_binary, n=1000, risk=rare_risk),
    "cate_constant": partial(cate, n=300, gain=same_gain),
    "cate_thin_overlap": partial(cate, gain=lambda x: 1 + x[0], pull=4.0, where=(0, 1.2, 2.2)),
    "cate_step": partial(cate, gain=stepped_gain, where=(1, 0, 0.6)),
    "qte_rare_outcome": partial(qte, outcome=mostly_zero, values=[0, 0.5, 1]),
    "qte_thin_overlap": partial(qte, pull=4.0),
}
NAMED = {
    "dose_skewed": skewed_dose,
    "dose_no_events": dose_with_no_events,
    "cate_risks_near_one": risks_near_one,
    "cate_no_events": partial(
        cate_binary, n=200, risk=lambda x, d: 0.02 * expit(x[0]) + 0.035 * d, constant=True
    ),
}
DESIGNS = dict(sorted((USUAL | NAMED).items(), key=lambda item: item[0].partition("_")[0]))
CLEAN = [f"{name}_{n}" for name in ("dose", "cate", "qte") for n in (300, 5000)] + [
    "dose_straight",
    "cate_constant",
]
