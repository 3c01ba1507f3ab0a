"""Coverage and error of `estimate_did` on repeated cross-sections, beside DoubleML with LightGBM.

python -m benchmarks.cross_sections [WORD ...] [--share 1] [--scale FOLDER]

It resumes from benchmarks/scratch/cross_sections*.jsonl. With `--scale`, it instead runs 5,000 rows by 50,000
columns on two worker processes of 1 GB, and a million rows in this process.
"""

import argparse
import resource
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import distcde
from benchmarks.common import one_core, replicate, show
from benchmarks.estimand_designs import did_effect, many_weak, nonlinear, table

ROLES = {"time": "t", "first_treated": "start", "progress": False}


def few_lines(x):
    return 0.6 * (x[:, 0] + x[:, 1]), x[:, 0] + x[:, 1] + x[:, 2]


def survey(rng, rows, confounding, candidates=100, periods=3, drift=0.0):
    """One cohort starts in the second period. Trends follow the covariates.

    With `drift`, the cohort's samples lean more and more to rows with high outcomes.
    """
    x = rng.standard_normal((rows, candidates), dtype=np.float32)
    push, base = confounding(x)
    t = rng.integers(1, periods + 1, rows)
    start = 2 * (rng.random(rows) < expit(push + drift * (t - t.mean()) * base))
    y = base * (1 + 0.7 * (t - 1)) + t + (start > 0) * (1 + did_effect(t - start)) + rng.normal(size=rows)
    return table(x, t=t, start=start, y=y), {}


def states(rng, starts, rows=6000, periods=5, shock=0.15, declared=True, absent=0.0, rare=False):
    """States differ in size about tenfold, in their level, and in a trait that sets their trend."""
    starts, count = np.array(starts), len(starts)
    sizes = rng.lognormal(0, 0.7, (count, 1)) * rng.lognormal(0, 0.2, (count, periods))
    sizes *= rng.random(sizes.shape) >= absent * (np.arange(count) > 0)[:, None]
    state, t = np.divmod(rng.choice(sizes.size, rows, p=sizes.ravel() / sizes.sum()), periods)
    start, t, trait = starts[state], t + 1, rng.normal(size=count) + 0.7 * (starts > 0)
    x = rng.normal(size=(rows, 5)) + 0.3 * rng.normal(size=(count, 5))[state]
    treated = (start > 0) * did_effect(t - start)
    frame = table(x, t=t, start=start, state=[f"state {each}" for each in state])
    options = {"cluster": "state"} if declared else {}
    if rare:
        risk = 0.01 + 0.02 * expit(2 * x[:, 0]) + 0.01 * treated
        return frame.assign(y=100 * (rng.random(rows) < risk)), options
    y = rng.normal(size=count)[state] + shock * rng.normal(size=(count, periods)).cumsum(axis=1)[state, t - 1]
    y += x[:, 0] * (1 + 0.3 * t) + treated + rng.normal(size=rows)
    if count >= 20:
        frame["trait"], y = trait[state], y + 0.2 * t * trait[state]
    return frame.assign(y=y, w=rng.lognormal(0.2 * x[:, 0], 0.4)), options | {"weights": "w"}


def tiny_cells(rng):
    """Three cohorts have about four rows a period."""
    t, start = np.tile(np.arange(1, 7), 60), rng.choice([0, 3, 4, 5], 360, p=[0.8, 0.07, 0.07, 0.06])
    x = rng.normal(size=(360, 5)) + 0.5 * (start > 0)[:, None]
    y = x[:, 0] * (1 + 0.3 * t) + (start > 0) * did_effect(t - start) + rng.normal(size=360)
    return table(x, t=t, start=start, y=y), {}


STAGGERED = [3] * 10 + [4] * 10 + [0] * 30
# Each design, its number of runs, and whether DoubleML runs too.
DESIGNS = {
    "Nonlinear, 1,500 rows": (partial(survey, rows=1500, confounding=nonlinear), 100, True),
    "Many weak confounders, 1,500 rows": (partial(survey, rows=1500, confounding=many_weak), 100, True),
    "100 rows, 10 candidates": (partial(survey, rows=100, confounding=few_lines, candidates=10), 100, True),
    "100 rows, 100 candidates": (partial(survey, rows=100, confounding=few_lines), 100, True),
    "Changing composition": (
        partial(survey, rows=1000, confounding=nonlinear, candidates=10, periods=2, drift=0.6),
        50,
        True,
    ),
    "50 states": (partial(states, starts=STAGGERED), 50, False),
    "50 states, undeclared, with gaps": (
        partial(states, starts=STAGGERED, rows=3000, declared=False, absent=0.15),
        50,
        False,
    ),
    "One treated state of 20": (partial(states, starts=[3] + [0] * 19, rows=1500, periods=4), 50, False),
    "Three treated states of 8": (partial(states, starts=[3] * 3 + [0] * 5, rows=600, periods=4), 50, False),
    "A 2% outcome": (partial(states, starts=STAGGERED, rows=3000, rare=True), 50, False),
    "Cells of four rows": (tiny_cells, 100, False),
}


def truth(frame):
    """The effects of the treated cells, weighted by their cohorts' sizes."""
    treated = frame[(frame.start > 0) & (frame.t >= frame.start)].drop_duplicates(["start", "t"])
    sizes = (frame["w"] if "w" in frame else pd.Series(1, frame.index)).groupby(frame.start).sum()
    return np.average(did_effect(treated.t - treated.start), weights=sizes[treated.start])


def one_run(design, seed):
    frame, options = DESIGNS[design][0](np.random.default_rng(seed))
    start = time.process_time()
    found = distcde.estimate_did(frame, "y", **ROLES, **options).sel(outcome="y")
    target, (value, _, low, high, _) = truth(frame), found.att.values
    limits, path = found.event_study_band.values, did_effect(found.event_time.values)
    return {
        "error": value - target,
        "covers": bool(low <= target <= high),
        "band": bool(np.all((limits[:, 0] <= path) & (path <= limits[:, 1]))),
        "width": high - low,
        "unadjusted": found.unadjusted.values[0] - target,
        "pretrends": bool(found.pretrend_p_value < 0.05),
        "kinds": sorted(set(found.cde.diagnostics["warning_kinds"]) - {"note", "corrected"}),
        "seconds": time.process_time() - start,
    }


def peer_run(design, seed):
    from doubleml import DoubleMLDIDData
    from doubleml.did import DoubleMLDIDCS

    from benchmarks.estimand_peers import chance, mean

    frame, _ = DESIGNS[design][0](np.random.default_rng(seed))
    np.random.seed(seed)  # noqa: NPY002  (DoubleML draws its folds from it)
    first, found = frame.start.max(), []
    for period in range(first, frame.t.max() + 1):
        rows = frame[frame.t.isin([first - 1, period])]
        rows = rows.assign(t=1 * (rows.t == period), start=1 * (rows.start > 0))
        with warnings.catch_warnings(action="ignore"):
            data = DoubleMLDIDData(rows, "y", "start", t_col="t")
            found.append(DoubleMLDIDCS(data, mean(), chance()).fit().coef[0])
    return {"error": np.mean(found) - truth(frame)}


def summary(design, share):
    _, count, compared = DESIGNS[design]
    cells, count = [{"design": design}], round(share * count)
    runs = replicate("cross_sections", one_run, cells, count)
    peer = replicate("cross_sections-doubleml", peer_run, cells, count).error if compared else None
    row = {
        "Design": design,
        "Runs": len(runs),
        "ATT covers": runs.covers.mean(),
        "Band covers": runs.band.mean(),
        "Bias": runs.error.mean(),
        "Unadjusted bias": runs.unadjusted.mean(),
        "RMSE": np.sqrt(np.mean(runs.error**2)),
        "RMSE, DoubleML": "" if peer is None else np.sqrt(np.mean(peer**2)),
        "Width": runs.width.mean(),
        "Pre-trends reject": runs.pretrends.mean(),
        "Warns": runs.kinds.map(bool).mean(),
        "Seconds": runs.seconds.median(),
    }
    return {key: f"{value:.3f}" if isinstance(value, float) else value for key, value in row.items()}


def wide(folder):
    """In the table of benchmarks.scale, the treated are a cohort, and a random half of the rows are later."""
    from benchmarks import scale

    path, rng = scale.table(folder, 5000, 50_000), np.random.default_rng(1)
    roles = next(scale.columns(5000, 50_000))
    later = rng.integers(0, 2, 5000)
    outcome = roles["y"] * (1 + 0.5 * later) + scale.EFFECT * roles["d"] * later
    options = {"time": later, "first_treated": "d", "given": "w", "exclude": ["y", "outcome"]}
    with scale.workers(2) as client, scale.peak_memory(client) as peaks:
        start = time.perf_counter()
        found = distcde.estimate_did(path, pd.Series(outcome, name="later y"), **options, progress=False)
        seconds = time.perf_counter() - start
    value, error = found.att.values[0, :2]
    row = {"Table": "5,000 × 50,000", "Error": value - scale.EFFECT, "Standard error": error}
    return row | {"Seconds": seconds, "Client, MB": peaks[0], "Worker, MB": max(peaks[1:])}


def tall():
    starts = [*np.repeat([3, 5, 7, 9], 5), *[0] * 30]
    frame, options = states(np.random.default_rng(0), starts, rows=1_000_000, periods=10)
    with one_core():
        start = time.perf_counter()
        value, error = distcde.estimate_did(frame, "y", **ROLES, **options).att.values[0, :2]
    row = {"Table": "A million rows, 36 cells", "Error": value - truth(frame), "Standard error": error}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1000
    return row | {"Seconds": time.perf_counter() - start, "Client, MB": peak}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the designs whose names hold one of these")
    parser.add_argument("--share", type=float, default=1.0, help="of each design's runs")
    parser.add_argument("--scale", type=Path, help="a folder for the wide table, of 1 GB")
    options = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    runs = {name: partial(summary, name, options.share) for name in DESIGNS}
    if options.scale:
        options.scale.mkdir(exist_ok=True)
        runs = {"wide": partial(wide, options.scale), "tall": tall}
    chosen = [name for name in runs if not options.words or any(word in name for word in options.words)]
    show("Repeated cross-sections", [runs[name]() for name in chosen])


if __name__ == "__main__":
    main()
