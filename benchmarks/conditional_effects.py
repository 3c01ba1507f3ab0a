"""The error of each row's effect (PEHE) on held-out rows, beside BART's, grf's and an earlier release's.

python -m benchmarks.conditional_effects FOLDER [METHOD ...] [--release PYTHON]

FOLDER holds ihdp/, acic2016-contest/ and acic2017/. PYTHON is an interpreter with the release installed.
"""

import argparse
import subprocess
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path

import numpy as np
import pandas as pd

import distcde
from benchmarks.common import replicate, show
from benchmarks.peers_r import run_r

read_csv, read_parquet = cache(pd.read_csv), cache(pd.read_parquet)
TRAINING_ROWS = {"acic2016": 4000, "acic2017": 3500}
PROBLEMS = {
    "ihdp": range(1, 51),
    "acic2016": range(1, 78, 5),
    # A half fraction of its design: every kind of error, magnitude, noise and confounding alike.
    "acic2017": [each + 1 for each in range(32) if each.bit_count() % 2 == 0],
}


def problem(folder, name, number, replication=1):
    """The table, each row's true effect, and which rows are held out."""
    if name == "ihdp":
        rows = read_parquet(folder / "ihdp/outcomes.parquet").query("replication == @number")
        frame = read_csv(folder / "ihdp/x.csv").assign(d=rows.t.values, y=rows.y.values)
        return frame, (rows.mu1 - rows.mu0).values, rows.test.values
    place = folder / ("acic2016-contest" if name == "acic2016" else name)
    rows = read_parquet(place / "outcomes.parquet").query("setting == @number")
    if name == "acic2017":
        rows = rows[rows.replication == replication]
    truth = rows.alpha if name == "acic2017" else rows.mu1 - rows.mu0
    test = np.random.default_rng(number).permutation(len(rows)) >= TRAINING_ROWS[name]
    return read_csv(place / "x.csv").assign(d=rows.z.values, y=rows.y.values), truth.values, test


def ours(frame, test):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", distcde.DistcdeWarning)
        found = distcde.estimate_cate(frame[~test], "y", "d", progress=False)
        return found.cde.effect(frame[test]).values[:, 0, [0, 2, 3]].T, 0.0


def in_r(task, frame, test):
    table = pd.get_dummies(frame.assign(y=frame.y.mask(test)), dtype=float)
    found = run_r(task, table)
    return np.array([found[name] for name in ("effect", "lower", "upper")], float), found["seconds"]


METHODS = {"distcde": ours, "release": ours, "BART": partial(in_r, "bart"), "grf": partial(in_r, "grf")}


def measure(folder, method):
    def run(seed, name, number):
        frame, truth, test = problem(folder, name, number)
        start = time.process_time()
        (effect, lower, upper), elsewhere = METHODS[method](frame, test)
        return {
            "PEHE": np.sqrt(np.mean((effect - truth[test]) ** 2)),
            "covers": np.mean((lower <= truth[test]) & (truth[test] <= upper)),
            "width": np.mean(upper - lower),
            "CPU s": time.process_time() - start + elsewhere,
        }

    cells = [{"name": name, "number": each} for name, numbers in PROBLEMS.items() for each in numbers]
    return replicate(f"conditional-effects-{method}", run, cells, 1).assign(method=method)


def measure_release(python, folder):
    """It imports its own distcde before it can see this clone."""
    code = (
        "import distcde, pathlib, sys; sys.path.insert(0, sys.argv[1]);"
        "from benchmarks.conditional_effects import measure; measure(pathlib.Path(sys.argv[2]), 'release')"
    )
    with tempfile.TemporaryDirectory() as away:
        subprocess.run(
            [python, "-c", code, Path(__file__).parents[1], folder.resolve()], cwd=away, check=True
        )
    return measure(folder, "release")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("methods", nargs="*", default=["distcde", "BART", "grf"])
    parser.add_argument("--release")
    options = parser.parse_args()
    runs = [measure_release(options.release, options.folder)] if options.release else []
    runs += [measure(options.folder, each) for each in options.methods]
    groups = pd.concat(runs).drop(columns=["number", "seed"]).groupby(["name", "method"], sort=False)
    table = groups.mean().assign(**{"its SE": groups.PEHE.sem()})
    show("Means over the problems", table.reset_index().sort_values("name", kind="stable"))
