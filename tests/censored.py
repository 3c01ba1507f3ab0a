"""A censored cohort, and the textbook formulas for one, by loops."""

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import ndtr


def cohort(n, seed=0, slope=0.8, risk=1.0):
    """The hazard follows `a` and `w`. `enrolled` decides only how long a row is followed."""
    rng = np.random.default_rng(seed)
    a, w, enrolled, noise = rng.normal(size=(4, n))
    true, ends = rng.exponential(size=n) / risk / np.exp(slope * a + 0.5 * w), 2 * ndtr(-enrolled)
    columns = {"a": a, "w": w, "enrolled": enrolled, "noise": noise}
    return pd.DataFrame(columns | {"days": np.minimum(true, ends), "died": true <= ends})


def kaplan_meier(times, seen, at, weights=None):
    weights = np.ones(len(times)) if weights is None else weights
    steps = [
        1 - weights[seen & (times == each)].sum() / weights[times >= each].sum()
        for each in np.unique(times[seen & (times <= at)])
    ]
    return np.prod(steps)


def nelson_aalen(times, seen):
    """At each row's own time, without ties."""
    at_risk = (times >= times[:, None]).sum(axis=1)
    return (times <= times[:, None]) @ (seen / at_risk)


def cox(times, seen, x):
    """Slopes and standard errors of the columns of `x`, without ties."""
    at_risk = times >= times[seen, None]

    def loss(slopes):
        return np.log(at_risk @ np.exp(x @ slopes)).sum() - x[seen].sum(axis=0) @ slopes

    slopes = minimize(loss, np.zeros(x.shape[1])).x
    shares = at_risk * np.exp(x @ slopes)
    shares /= shares.sum(axis=1, keepdims=True)
    information = x.T * shares.sum(axis=0) @ x - (shares @ x).T @ (shares @ x)
    return slopes, np.sqrt(np.linalg.inv(information).diagonal())
