"""The rows on which errors are pinned. `RandomState` gives the same numbers in every release of NumPy.

After a change here, run `python -m benchmarks.record_references`.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

COVARIATES = ["x", "other"]


def survey(n=400):
    """Villages lie within strata and within regions, and all three move the outcomes and the effects.

    `d` is a treatment, with the propensity `chance`. It is also the instrument of `took`. `arm` has three
    levels and `dose` four. `site` is a factor with ten rows to a level, which crosses the villages.
    """
    random = np.random.RandomState(0)
    x, other, noise = random.normal(size=(3, n))
    village = np.arange(n) * 40 // n
    stratum = np.digitize(village, [1, 6, 16, 28])
    shared = random.normal(size=40)[village] + 0.5 * stratum
    chance = expit(0.7 * x)
    d = 1 * (random.uniform(size=n) < chance)
    took = 1 * (random.uniform(size=n) < expit(2.5 * d - 1.5 + noise))
    arm = np.digitize(0.5 * x + random.logistic(size=n), [-0.7, 0.7])
    dose = 1.0 * np.digitize(0.4 * x + random.normal(size=n), [-0.7, 0, 0.7])
    base = 1.5 * x + shared + noise
    y = base + d * (1 + x + 0.5 * shared)
    return pd.DataFrame(
        {
            "x": x,
            "other": other,
            "village": village,
            "stratum": stratum,
            "region": np.digitize(village, [10, 17, 22, 26, 30, 34, 37]),
            "site": [f"site {each}" for each in random.permutation(n) // 10],
            "group": np.where(random.uniform(size=n) < 0.5, "a", "b"),
            "quarter": village % 4,
            "fold": village % 3,
            "w": random.uniform(0.4, 2.5, size=n),
            "chance": chance,
            "d": d,
            "took": took,
            "arm": arm,
            "dose": dose,
            "y": y,
            "event": 1 * (y + 2 * random.logistic(size=n) > 2),
            "rare": 1 * (random.uniform(size=n) < expit(2 * x - 4.2 + 0.5 * d)),
            "y_or_lost": np.where(random.uniform(size=n) < expit(1 + 0.5 * x), y, np.nan),
            "y_took": base + 4 * took,
            "y_arm": base + arm * (1 + x),
            "y_dose": base + dose * x + 40 * (dose % 2),
        }
    )


def panel(cohorts=((0, 120), (3, 50), (4, 70), (5, 80)), periods=5):
    """`cohorts` pairs a first treated period, or 0 for never, with a count of units.

    The cohorts' effects differ by far more than their errors, so the error in their sizes matters. The
    trend follows `kind`, and three or four units share a state and its shocks.
    """
    random = np.random.RandomState(1)
    first = np.repeat(*np.transpose(cohorts))
    count = len(first)
    state = np.arange(count) * 2 // 7
    units = pd.DataFrame(
        {
            "id": np.arange(1, count + 1),
            "first": first,
            "state": state,
            "kind": 1.0 * (random.uniform(size=count) < np.where(first > 0, 0.6, 0.4)),
            "x": random.normal(size=count),
            "w": random.uniform(0.6, 1.6, size=count),
        }
    )
    frame = units.merge(pd.Series(np.arange(1, periods + 1), name="period"), "cross")
    shocks = random.normal(size=(state.max() + 1, periods))[frame.state, frame.period - 1]
    treated = (frame["first"] > 0) & (frame.period >= frame["first"])
    effect = treated * (4 * frame["first"] - 12 + 0.5 * (frame.period - frame["first"]))
    return frame.assign(y=frame.kind * frame.period + effect + shocks / 2 + random.normal(size=len(frame)))


def cross_sections():
    """Of the `panel`, a random part that grows from period to period, with no id."""
    frame = panel([(0, 240), (3, 80), (4, 100), (5, 120)])
    kept = np.random.RandomState(2).uniform(size=len(frame)) < 0.3 + 0.1 * frame.period
    frame = frame[kept]
    return frame.assign(state=(frame.id - 1) // 5).drop(columns="id").reset_index(drop=True)
