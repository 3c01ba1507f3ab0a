"""How often some null outcome of 20 has an `adjusted_p_value` under 0.05, or lies outside the band.

python -m benchmarks.many_outcomes [REPLICATIONS]
"""

import sys
import warnings

import numpy as np
import pandas as pd

import distcde
from benchmarks.common import replicate, show

DRAWS = {
    "normal": lambda rng: rng.standard_normal((400, 20)),
    "correlated 0.8": lambda rng: rng.standard_normal((400, 20)) + 2 * rng.standard_normal((400, 1)),
    "exponential": lambda rng: rng.exponential(size=(400, 20)),
    "log-normal": lambda rng: rng.lognormal(size=(400, 20)),
}
CELLS = [
    ("normal", 200),
    ("correlated 0.8", 200),
    ("log-normal", 200),
    ("exponential", 40),
    ("log-normal", 40),
]


def run(seed, outcomes, treated):
    frame = pd.DataFrame(DRAWS[outcomes](np.random.default_rng(seed))).add_prefix("y")
    found = distcde.estimate_ate(frame.assign(d=frame.index < treated), "y*", "d", folds=2, progress=False)
    return {
        "adjusted": float(found.adjusted_p_value.min() < 0.05),
        "band": float(found.ate_band.prod("bound").max() > 0),
        "Bonferroni": float(found.ate.sel(statistic="p_value").min() < 0.05 / 20),
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    cells = [{"outcomes": outcomes, "treated": treated} for outcomes, treated in CELLS]
    runs = replicate("many-outcomes", run, cells, int(sys.argv[1]) if sys.argv[1:] else 100)
    shares = runs.drop(columns="seed").groupby(["outcomes", "treated"], sort=False).mean()
    show("Family-wise error in 400 rows", shares.reset_index())
