"""Coverage, error and warnings of `estimate_did`, from 42 units up: python -m benchmarks.panels

It resumes from benchmarks/scratch/panels.jsonl. With `--release FOLDER`, a checkout of an earlier release,
it also compares the widths of intervals on the clean panels.
"""

import argparse
import subprocess
import sys
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import distcde
from benchmarks.common import replicate, show

ROLES = {"unit": "id", "time": "t", "first_treated": "start", "progress": False}


def long_table(starts, periods, traits=None):
    unit, step = np.divmod(np.arange(len(starts) * len(periods)), len(periods))
    table = pd.DataFrame({"id": unit, "t": np.asarray(periods)[step], "start": np.asarray(starts)[unit]})
    return table if traits is None else table.join(pd.DataFrame(traits[unit]).add_prefix("x"))


def is_treated(table):
    return (table.start > 0) & (table.t >= table.start)


def states(rng, cohorts=(7, 7, 7), noise_columns=0):
    """The treated are higher by a standard deviation in three traits, each of which steepens the trend."""
    starts = np.repeat([*(2 + np.arange(len(cohorts))), 0], [*cohorts, 50 - sum(cohorts)])
    traits = rng.normal(size=(50, 3 + noise_columns))
    traits[starts > 0, :3] += 1
    table = long_table(starts, range(1, len(cohorts) + 2), traits)
    trend = 0.25 * traits[table.id, :3].sum(axis=1) * table.t
    return table.assign(y=trend + 0.7 * rng.normal(size=len(table))), {}, 0.0


def heavy_control(rng):
    """A propensity on 42 units can give one control most of the weight."""
    traits = rng.normal(size=(42, 2))
    starts = 2 * (np.argsort(np.argsort(-1.5 * traits[:, 0] - rng.logistic(size=42))) < 13)
    table = long_table(starts, [1, 2], traits)
    table["y"] = rng.normal(size=42)[table.id] * (table.t == 2)
    return table, {"given": ["x0", "x1"], "covariates": []}, 0.0


def staggered(rng, units, pull=1.0, cluster_size=1, weighted=False, rare=False, bent=False, **options):
    """Two cohorts, four periods and ten candidates. Two move both the start and the trend; one, the trend."""
    cluster = np.arange(units) // cluster_size
    count = cluster.max() + 1
    traits = rng.normal(size=(units, 10))
    traits[:, 0] = rng.normal(size=count)[cluster]
    second = traits[:, 1] ** 2 - 1 if bent else traits[:, 1]
    index = pull * 0.6 * (traits[:, 0] + second * (cluster_size == 1))[::cluster_size] - 0.4
    starts = (rng.choice([3, 4], count) * (rng.random(count) < expit(index)))[cluster]
    table = long_table(starts, range(1, 5), traits)
    slope = (pull * (traits[:, 0] + second) + traits[:, 2])[table.id]
    if rare:
        # Risks are additive, so that trends are parallel given the traits.
        risk = 0.008 + 0.008 * (table.t - 1) * expit(2 * slope) + 0.01 * is_treated(table)
        return table.assign(y=1 * (rng.random(len(table)) < risk)), options, 0.01
    noise = rng.normal(size=len(table))
    if cluster_size > 1:
        table["state"], options["cluster"] = cluster[table.id], "state"
        noise += 0.5 * rng.normal(size=(count, 4)).cumsum(axis=1)[table.state, table.t - 1]
    if weighted:
        table["w"], options["weights"] = rng.lognormal(0.3 * traits[:, 2], 0.7)[table.id], "w"
    level = rng.normal(size=units)[table.id]
    return table.assign(y=level + 0.3 * slope * table.t + is_treated(table) + noise), options, 1.0


def rounded_start(rng):
    table = long_table(np.where(np.arange(400) % 2, 2020 + 4 / 12, np.nan), 2020 + np.arange(8) / 12)
    table["y"] = is_treated(table) + rng.normal(size=len(table))
    return table.astype({"start": "float32"}), {}, 1.0


def between_waves(rng):
    """The effect grows with the time since the start, so merged cohorts would miss the event study."""
    table = long_table(np.repeat([0, 0, 2003, 2004, 2005, 2006], 60), range(2000, 2010, 2))
    effect = is_treated(table) * (1 + (table.t - table.start) / 2)
    table["y"] = effect + rng.normal(size=len(table)) / 2
    return table, {}, (effect[effect > 0].mean(), lambda events: (events >= 0) * (1 + events / 2))


def start_at_zero(rng):
    table = long_table(np.repeat([np.nan, 0, 2], 100), range(-3, 4))
    return table.assign(y=(table.t >= table.start) + rng.normal(size=len(table))), {}, 1.0


def outside_driver(rng, **options):
    """The shock that leads to treatment also lifts `x` from then on."""
    shock = rng.normal(size=300)
    table = long_table(4 * (rng.random(300) < expit(shock)), range(1, 6))
    table["x"] = rng.normal(size=300)[table.id] + shock[table.id] * (table.t >= 4)
    table["x"] += 0.3 * rng.normal(size=1500)
    return table.assign(y=table.x + is_treated(table) + rng.normal(size=1500)), options, 1.0


# Each design, and its number of runs.
DESIGNS = {
    "50 states, cohorts of 7": (states, 100),
    "50 states, 10 candidates": (partial(states, noise_columns=7), 100),
    "50 states, 200 candidates": (partial(states, noise_columns=197), 100),
    "50 states, cohorts of 1 to 10": (partial(states, cohorts=(1, 2, 4, 10), noise_columns=7), 100),
    "50 states, one treated": (partial(states, cohorts=(1,), noise_columns=7), 100),
    "42 units, a heavy control": (heavy_control, 100),
    "Start in single precision": (rounded_start, 100),
    "Starts between waves": (between_waves, 100),
    "Start at time 0": (start_at_zero, 100),
    "Outside driver in `given`": (partial(outside_driver, given="x"), 20),
    "Outside driver in `changes`": (partial(outside_driver, changes="x"), 100),
    "60 units": (partial(staggered, units=60), 100),
    "60 units, weights": (partial(staggered, units=60, weighted=True), 100),
    "60 units, 2% outcome": (partial(staggered, units=60, rare=True), 100),
    "120 units, a bent confounder": (partial(staggered, units=120, bent=True), 100),
    "150 units in 30 clusters": (partial(staggered, units=150, cluster_size=5), 100),
    "300 units": (partial(staggered, units=300), 50),
    "300 units in 50 clusters": (partial(staggered, units=300, cluster_size=6), 50),
    "300 units, weights": (partial(staggered, units=300, weighted=True), 50),
    "300 units, 2% outcome": (partial(staggered, units=300, rare=True), 50),
    "5,000 units, one base period": (partial(staggered, units=5000, base_period="universal"), 50),
    "Clean, 60 units": (partial(staggered, units=60, pull=0), 100),
    "Clean, 300 units": (partial(staggered, units=300, pull=0), 50),
}
CLEAN = [name for name in DESIGNS if name.startswith("Clean")]


def classical(table):
    """The ATT by least squares among the controls, and with normalised logit weights too, on every column."""
    units = table.groupby("id").first()
    x = np.c_[np.ones(len(units)), units.filter(regex=r"^x\d")]
    y = table.pivot(index="id", columns="t", values="y")
    never, found, sizes = (units.start == 0).to_numpy(), [], []
    for cohort in sorted(set(units.start) - {0}):
        own = (units.start == cohort).to_numpy()
        rows, slopes = own | never, np.zeros(x.shape[1])
        for _ in range(25):  # The slight ridge keeps separated arms finite.
            chance = expit(x[rows] @ slopes)
            curvature = (x[rows].T * chance * (1 - chance)) @ x[rows] + 1e-4 * np.eye(len(slopes))
            slopes += np.linalg.solve(curvature, x[rows].T @ (own[rows] - chance) - 1e-4 * slopes)
        odds = np.exp(x[never] @ slopes - np.max(x[never] @ slopes))
        for period in y.columns[y.columns >= cohort]:
            change = (y[period] - y[cohort - 1]).to_numpy()
            left = change - x @ np.linalg.lstsq(x[never], change[never])[0]
            found.append(left[own].mean() - np.array([0, np.average(left[never], weights=odds)]))
            sizes.append(own.sum())
    return np.average(found, axis=0, weights=sizes)


def one_run(design, seed):
    table, options, truth = DESIGNS[design][0](np.random.default_rng(seed))
    truth, curve = truth if isinstance(truth, tuple) else (truth, lambda events: truth * (events >= 0))
    start = time.process_time()
    try:
        found = distcde.estimate_did(table, "y", **ROLES, **options).sel(outcome="y")
    except distcde.InputError as error:
        return {"refused": str(error)}
    value, _, low, high, _ = found.att.values
    limits, path = found.event_study_band.values, curve(found.event_time.values)
    row = {
        "error": value - truth,
        "covers": bool(low <= truth <= high),
        "band": bool(np.all((limits[:, 0] <= path) & (path <= limits[:, 1]))),
        "width": high - low,
        "unadjusted": found.unadjusted.values[0] - truth,
        "kinds": sorted(set(found.cde.diagnostics["warning_kinds"]) - {"note"}),
        "seconds": time.process_time() - start,
    }
    if 0 < table.filter(regex=r"^x\d").shape[1] <= 10 and not {"weights"} & set(options):
        row["least squares"], row["logit and OLS"] = classical(table) - truth
    return row


def runs_of(name, designs, share=1.0):
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    return {
        each: replicate(name, one_run, [{"design": each}], round(share * DESIGNS[each][1]))
        for each in designs
    }


def summary(design, runs, earlier):
    row = {
        "Design": design,
        "Runs": len(runs),
        "Refused": runs["refused"].count() if "refused" in runs else 0,
    }
    if "error" not in runs:
        return row
    runs = runs.dropna(subset="error")

    def rmse(column):
        return np.sqrt(np.mean(runs[column] ** 2)) if column in runs else None

    row |= {
        "ATT covers": runs.covers.mean(),
        "Band covers": runs.band.mean(),
        "Bias": runs.error.mean(),
        "Unadjusted bias": runs.unadjusted.mean(),
        "RMSE": rmse("error"),
        "RMSE, least squares": rmse("least squares"),
        "RMSE, logit and OLS": rmse("logit and OLS"),
        "Warns": runs.kinds.map(bool).mean(),
        "Width": runs.width.mean(),
        "Width of the release": earlier[design].width.mean() if design in earlier else None,
        "Seconds": runs.seconds.median(),
    }
    return {key: f"{value:.3f}" if isinstance(value, float) else value for key, value in row.items()}


def memory():
    """Of 3,000 units in 60 periods, 450 start in 50 cohorts."""
    table = long_table(np.where(np.arange(3000) < 450, 2 + np.arange(3000) % 50, 0), range(1, 61))
    table["y"] = np.random.default_rng(0).normal(size=len(table))
    tracemalloc.start()
    distcde.estimate_did(table, "y", **ROLES)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    show(
        "Memory with 50 cohorts of 9",
        [{"Table, MB": table.memory_usage().sum() / 1e6, "Peak, MB": peak / 1e6}],
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the designs whose names hold one of these")
    parser.add_argument("--share", type=float, default=1.0, help="of each design's runs")
    parser.add_argument("--release", type=Path)
    options = parser.parse_args()
    names = [each for each in DESIGNS if not options.words or any(word in each for word in options.words)]
    earlier = {}
    if options.release:
        arguments = "panels-release", [each for each in CLEAN if each in names], options.share
        code = (
            f"import sys; sys.path.insert(0, {str(options.release)!r}); import distcde; del sys.path[0]; "
            f"from benchmarks.panels import runs_of; runs_of(*{arguments!r})"
        )
        subprocess.run([sys.executable, "-c", code], check=True)
        earlier = runs_of(*arguments)
    rows = [summary(name, runs, earlier) for name, runs in runs_of("panels", names, options.share).items()]
    show("Difference in differences", pd.DataFrame(rows).astype(object).fillna(""))
    if not options.words:
        memory()


if __name__ == "__main__":
    main()
