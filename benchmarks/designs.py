"""Designs beyond the paper's: signals that are far from linear, and nulls that mislead simple tests."""

import numpy as np
import pandas as pd
from scipy.special import expit


def _frame(y, w, x, relevant=()):
    frame = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])])
    frame = pd.concat([pd.DataFrame({"y": y, "w": w}), frame], axis=1)
    frame.attrs["relevant"] = list(relevant)
    return frame


SIGNALS = ["variance only", "U-shaped", "x1·x2", "unordered factor", "heavy tails"]


def signal(name, n, p, seed):
    rng = np.random.default_rng([SIGNALS.index(name), seed])
    w, noise, x = rng.normal(size=n), rng.normal(size=n), rng.normal(size=(n, p))
    if name == "variance only":
        return _frame(0.5 * w + np.exp(0.3 * x[:, 0] - 0.3 * x[:, 1]) * noise, w, x, ["x1", "x2"])
    if name == "U-shaped":
        return _frame(0.5 * w + 0.3 * x[:, 0] ** 2 + 0.5 * np.abs(x[:, 1]) + noise, w, x, ["x1", "x2"])
    if name == "x1·x2":
        return _frame(0.5 * w + x[:, 0] * x[:, 1] + noise, w, x, ["x1", "x2"])
    if name == "heavy tails":
        x = rng.standard_t(2, size=(n, p))
        return _frame(0.5 * w + 0.4 * x[:, 0] - 0.4 * x[:, 1] + rng.standard_cauchy(n), w, x, ["x1", "x2"])
    codes = rng.integers(0, 6, size=(n, 10))
    effect = np.array([0.4, -0.4, 0.0, 0.5, -0.5, 0.0])[codes[:, 0]]
    frame = _frame(0.5 * w + 0.4 * x[:, 0] + effect + noise, w, x[:, 10:], ["x1", "f1"])
    frame["x1"] = x[:, 0]
    return frame.assign(**{f"f{j + 1}": pd.Categorical(codes[:, j]) for j in range(10)})


NULLS = [
    "independent",
    "X and W correlated at 0.9",
    "unequal variances",
    "binary X and Y driven by W",
    "rare binary X",
    "rare binary X and Y",
    "Y nearly a function of W",
]


def null(name, n, p, seed):
    """In each, y is independent of all the columns given w."""
    rng = np.random.default_rng([100 + NULLS.index(name), seed])
    w, noise = rng.normal(size=n), rng.normal(size=n)
    x, y = rng.standard_normal((n, p), dtype=np.float32), w + np.sin(2 * w) + noise
    if name in ("X and W correlated at 0.9", "Y nearly a function of W"):
        x = 0.9 * w[:, None] + np.sqrt(0.19) * x
        y = y if name.startswith("X") else w + np.sin(2 * w) + 0.01 * noise
    elif name == "unequal variances":
        # Half of the columns spread out where y does, and half where it does not.
        x, y = x * np.exp(0.7 * np.outer(w, np.resize([1, -1], p))), w + np.exp(0.7 * w) * noise
    elif name == "binary X and Y driven by W":
        x, y = rng.random((n, p)) < expit(2 * w)[:, None], rng.random(n) < expit(2 * w)
    elif name.startswith("rare"):
        x = rng.random((n, p)) < expit(w - 4.3)[:, None]
        y = rng.random(n) < expit(w - 3.4) if name.endswith("Y") else y
    return _frame(y * 1.0, w, x.astype(np.float32))
