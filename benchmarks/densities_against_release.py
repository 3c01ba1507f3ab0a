"""Held-out scores and times of `fit_density`, beside those of another checkout on the same splits.

python -m benchmarks.densities_against_release CHECKOUT DATA_FOLDER [scores | speed] [--replications 5]

CHECKOUT is the root of the other release's source, and DATA_FOLDER is as for benchmarks.densities and
benchmarks.responses. Each side's scores are kept in scratch/, so the other release runs only once: delete
scores-now.jsonl after a change.
"""

import argparse
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import distcde
from benchmarks import responses
from benchmarks.common import cpu_seconds, replicate, show

SMALL = {"geyser": ("duration", "waiting"), "Italy": ("gdp", "year")}
BOTH_GOALS = ("concrete", "design 1", *responses.POSSIBLE)
CELLS = [
    *({"data": data, "goal": goal} for data in BOTH_GOALS for goal in ("explain", "predict")),
    # Every column of these is selected, or there is only one that matters, so the goals differ little.
    *({"data": data, "goal": "explain"} for data in ("power", "co2", *SMALL, *responses.DESIGNS)),
]
TIMED = ("power", "20 columns", "200 columns")


def split(folder, data, seed):
    if data in ("concrete", "power"):
        frame, rows = (pd.read_csv(folder / "uci" / f"{data}{end}.csv") for end in ("", "_test_rows"))
        held_out = frame.index.isin(rows.test_row[rows.split == seed])
        return frame[~held_out], frame[held_out]
    if data == "design 1":
        return [distcde.datasets.simulate(1, 1000, 100, 2 * seed + k) for k in range(2)]
    if data == "co2":
        import statsmodels.api as sm

        series = sm.datasets.co2.load_pandas().data.co2.interpolate()
        frame = pd.DataFrame({"y": series} | {f"lag{k}": series.shift(k) for k in range(1, 13)}).dropna()
        frame = frame[: len(frame) - 100 * seed]
        return frame[:-260], frame[-260:]
    if data in responses.DESIGNS:
        frame = responses.simulated(data, 2500, np.random.default_rng(seed))[0]
        return frame[:500], frame[500:]
    if data in SMALL:
        frame = pd.read_csv(folder / "small" / f"{data}.csv")[list(SMALL[data])]
        return responses.split(frame.set_axis(["y", "x"], axis=1), seed)
    return responses.split(responses.table(folder, data), seed)


def scores(side, folder, replications):
    def run(data, goal, seed):
        train, test = split(Path(folder), data, seed)
        given = "w" if data == "design 1" else None
        cde = distcde.fit_density(train, "y", given=given, goal=goal, progress=False).cde
        return {
            "log score": float(cde.logpdf(test).mean()),
            "pinball": responses.pinball(cde.quantile(test, responses.QUANTILES).values, test.y.values),
            "RMSE": float(np.sqrt(np.mean((cde.mean(test).values - test.y.values) ** 2))),
        }

    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    return replicate(f"scores-{side}", run, CELLS, int(replications))


def timed_table(folder, name, n):
    if name == "power":
        return pd.read_csv(Path(folder) / "uci" / "power.csv")[:n]
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, int(name.split()[0])))
    mean = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] / 2 + x[:, 3] + 0.04 * x[:, 4:20].sum(axis=1)
    return pd.DataFrame(x).add_prefix("x").assign(y=mean + np.exp(x[:, 0] / 4) * rng.normal(size=n))


def print_seconds(folder, name):
    def seconds(n):
        table = timed_table(folder, name, n)
        return cpu_seconds(lambda: distcde.fit_density(table, "y", goal="predict", progress=False))

    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    seconds(300)  # loads the compiled kernels
    print(seconds(10_000))


def call(checkout, function, *arguments):
    """What a function of this module prints, in a process that has imported that checkout's package."""
    code = (
        f"import distcde, sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); "
        f"from benchmarks.densities_against_release import {function}; {function}(*sys.argv[1:])"
    )
    command = [sys.executable, "-c", code, *map(str, arguments)]
    variables = os.environ | {"PYTHONPATH": str(checkout)}
    return subprocess.run(command, cwd=checkout, env=variables, stdout=subprocess.PIPE, check=True).stdout


def compare_scores(checkout, folder, replications):
    call(checkout, "scores", "before", folder, replications)
    before, now = (
        scores(side, folder, replications).set_index(["data", "goal", "seed"]) for side in ("before", "now")
    )
    changes = (100 * (now / before - 1)).add_suffix(", %").drop(columns="log score, %")
    changes.insert(0, "log score", now["log score"] - before["log score"])
    by_set = changes.groupby(["data", "goal"], sort=False)
    table = by_set.agg(lambda each: f"{each.mean():+.3f} ± {each.sem():.3f}").reset_index()
    show(f"Now less before, with standard errors over {replications} splits", table)
    show("Mean over the sets", [changes.mean()])


def compare_speed(checkout, folder, _):
    rows = []
    for name in TIMED:
        sides = checkout, Path(__file__).parents[1]
        before, now = (json.loads(call(side, "print_seconds", folder, name)) for side in sides)
        rows.append(
            {"table": name, "seconds before": before, "seconds now": now, "times as fast": before / now}
        )
    show('goal="predict" on 10,000 rows, or all 9,568 of power', rows)


if __name__ == "__main__":
    parts = {"scores": compare_scores, "speed": compare_speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replications", type=int, default=5)
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options.checkout.resolve(), options.folder.resolve(), options.replications)
