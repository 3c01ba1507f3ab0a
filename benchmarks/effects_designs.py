"""Error and coverage of the default effect estimate on simulated data, beside DoubleML.

python -m benchmarks.effects_designs [--replications 200] [--peer-replications 50]
"""

import argparse

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.common import rate, replicate, show
from benchmarks.effects_common import METHODS, PEER, rmse
from distcde.datasets import simulate

N, P = 1000, 100
DESIGNS = ["4", "5", "6", "weak confounder"]


def weak_confounder(seed):
    """x3 moves the log odds of treatment by 0.2 and the outcome by 3; leaving it out biases by about 0.6."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(N, P)), columns=[f"x{j + 1}" for j in range(P)])
    d = rng.random(N) < expit(0.8 * frame.x1 - 0.6 * frame.x2 + 0.2 * frame.x3)
    y = frame.x1 + np.sin(frame.x2) + 3 * frame.x3 + d * (1 + frame.x1 / 2) + rng.normal(size=N)
    frame = frame.assign(y=y, d=d.astype(int))
    frame.attrs = {"given": [], "ate": 1.0}
    return frame


def run(seed, design, method):
    frame = simulate(int(design), N, P, seed) if design.isdigit() else weak_confounder(seed)
    return METHODS[method](frame, seed, frame.attrs["given"]) | {"truth": frame.attrs["ate"]}


def results(method, replications):
    cells = [{"design": design, "method": method} for design in DESIGNS]
    runs = replicate("effects_designs", run, cells, replications)
    covered = (runs.lower < runs.truth) & (runs.truth < runs.upper)
    return runs.assign(error=runs.estimate - runs.truth, covered=covered, length=runs.upper - runs.lower)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replications", type=int, default=200)
    parser.add_argument("--peer-replications", type=int, default=50)
    arguments = parser.parse_args()
    own, peers = results("distcde", arguments.replications), results(PEER, arguments.peer_replications)
    runs = pd.concat([own, peers])
    peer_error = peers.error.pow(2).groupby(peers.design).mean() ** 0.5
    table = [
        {
            "design": design,
            "method": method,
            "runs": len(cell),
            "bias": round(cell.error.mean(), 3),
            "RMSE": rmse(cell.error),
            "over DoubleML's": round(cell.error.pow(2).mean() ** 0.5 / peer_error[design], 2),
            "coverage": rate(cell.covered),
            "warns": cell.warnings.map(bool).mean() if method != PEER else np.nan,
            "length": round(cell.length.mean(), 2),
        }
        for (design, method), cell in runs.groupby(["design", "method"])
    ]
    show(f"ATE at n={N:,}, p={P}, with 95% intervals", table)


if __name__ == "__main__":
    main()
