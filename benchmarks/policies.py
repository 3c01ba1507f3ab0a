"""Whether the intervals of a policy's gain and of a projection hold the truth, and what the policy forgoes.

python -m benchmarks.policies [REPLICATIONS]

The truth is that of 100,000 new rows.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import distcde
from benchmarks.common import replicate, show

EFFECTS = {
    "none": lambda x: 0 * x[:, 0],
    "line": lambda x: 0.2 + 0.5 * x[:, 1],
    "corner": lambda x: 2.0 * (x[:, 0] > 0) * (x[:, 1] > -0.5) - 0.5,
    "faint": lambda x: 0.15 * x[:, :3].sum(axis=1),
}
CELLS = [{"effect": each, "n": 800} for each in EFFECTS] + [{"effect": "line", "n": 100}]


def decisions(rule, new):
    """Follows the rule's words, as a reader would."""
    if " if " not in rule:
        return np.full(len(new), rule == "Treat all.")
    return new.eval(
        rule.removeprefix("Treat if ")[:-1].replace("; or if", " or").replace("≤", "<=")
    ).to_numpy()


def run(seed, effect, n):
    rng = np.random.default_rng([seed, n])
    x, new = rng.standard_normal((n, 5)), rng.standard_normal((100_000, 5))
    d = rng.random(n) < expit(0.6 * x[:, 0])
    y = x[:, 0] + np.abs(x[:, 2]) + d * EFFECTS[effect](x) + rng.standard_normal(n)
    frame, effects = pd.DataFrame(x).add_prefix("x").assign(d=d, y=y), EFFECTS[effect](new)
    found = distcde.estimate_cate(frame, "y", "d", folds=3, progress=False).cde
    rule, slopes = found.policy().isel(outcome=0), found.projection(["x0", "x1"], frame).coefficient.values[0]
    treat = decisions(rule.rule.item(), pd.DataFrame(new).add_prefix("x"))
    gains = np.array([np.mean(effects * (treat - other)) for other in (1, 0)])
    line = np.linalg.lstsq(np.c_[np.ones(len(new)), new[:, :2]], effects)[0]
    covers = (rule.gain.values[:, 2] <= gains) & (gains <= rule.gain.values[:, 3])
    return {
        "covers against all": float(covers[0]),
        "against none": float(covers[1]),
        "gain": gains[1],
        "best possible": effects.clip(0).mean(),
        "projection covers": np.mean((slopes[:, 2] <= line) & (line <= slopes[:, 3])),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    runs = replicate("policies", run, CELLS, int(sys.argv[1]) if sys.argv[1:] else 100)
    show(
        "Policies and projections",
        runs.drop(columns="seed").groupby(["effect", "n"], sort=False).mean().reset_index(),
    )
