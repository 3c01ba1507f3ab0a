"""Do the intervals and bands of dose curves, conditional effects and quantile effects cover?

    python -m benchmarks.curves [NAME ...] [--runs N] [--release FOLDER]

A name may be the start of several, such as `dose`. With `--release`, a checkout of another release, the
clean designs are run there too, and the table gives the ratio of the intervals' widths. Runs are kept in
`scratch/`, and a rerun skips them.
"""

import argparse
import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import distcde
from benchmarks.common import replicate, show
from benchmarks.curve_designs import CLEAN, DESIGNS, NAMED

# Widths vary far less between runs than coverage does.
COMPARED_RUNS = 20


def judged(table, truth, band=None):
    """Of intervals (…, statistics) that lie along the last axis of `truth`."""
    table, truth = np.asarray(table), np.asarray(truth)
    low, high = table[..., 2], table[..., 3]
    found = {"covers": np.mean((low - 1e-9 <= truth) & (truth <= high + 1e-9)), "width": np.mean(high - low)}
    if band is not None:
        low, high = np.moveaxis(np.atleast_2d(band), -1, 0)
        found["band"] = np.mean(np.all((low - 1e-9 <= truth) & (truth <= high + 1e-9), axis=-1))
    return found


def outside(least, *tables):
    """Whether an estimate or a limit lies beyond `least` to 1."""
    values = [
        each.drop_sel(statistic=["std_error", "p_value"]) if "statistic" in each.dims else each
        for each in tables
    ]
    return any(bool(((each < least) | (each > 1)).any()) for each in values)


def dose(case):
    found = distcde.estimate_dose_response(case.table, "y", "d", progress=False, **case.options)
    one = found.isel(outcome=0)
    curve = case.truth(one.dose.values)
    parts = {
        "curve": judged(one.dose_response, curve, one.dose_response_band),
        "rise": judged(one.dose_effect[1:], (curve - curve[0])[1:], one.dose_effect_band[1:]),
    }
    if case.average is not None:
        parts["slope"] = judged(one.slope, case.average)
    strays = outside(0, one.dose_response, one.dose_response_band) or outside(
        -1, one.dose_effect, one.dose_effect_band
    )
    return found, parts, strays


def cate(case):
    found = distcde.estimate_cate(case.table, "y", "d", progress=False, **case.options)
    one, effects = found.isel(outcome=0), found.cde.effect(case.new)[:, 0]
    modifiers = one.covariate.values[one.modifier.values].tolist()
    # With the modifiers alone, an interval is for the average given those. The columns are independent.
    averages = found.cde.effect(case.new[modifiers].assign(row=0))[:, 0]
    others = np.random.default_rng(0).normal(size=(2000, 1, case.new.shape[1]))
    truth = case.truth(np.where(case.new.columns.isin(modifiers), case.new.to_numpy(), others).T).mean(axis=1)
    parts = {"effect": judged(averages, truth), "ate": judged(one.ate, case.average)}
    parts["given all columns"] = judged(effects, case.truth(case.new.to_numpy().T))
    if case.constant:
        parts["quarters"] = judged(one.ranked_effect.dropna("rank"), case.average)
    return found, parts, outside(-1, effects, one.cate, one.ranked_effect, one.ate)


def qte(case):
    found = distcde.estimate_quantile_effects(case.table, "y", "d", progress=False, **case.options)
    one = found.isel(outcome=0)
    cdfs = np.array([np.searchsorted(each, one.value.values, "right") / len(each) for each in case.truth])
    quantiles = np.quantile(case.truth, one["quantile"].values, axis=1, method="inverted_cdf").T
    parts = {
        "qte": judged(one.qte, quantiles[1] - quantiles[0], one.qte_band),
        "arm_cdf": judged(one.arm_cdf, cdfs, one.arm_cdf_band),
        "cdf_effect": judged(one.cdf_effect, cdfs[1] - cdfs[0], one.cdf_effect_band),
    }
    strays = outside(0, one.arm_cdf, one.arm_cdf_band) or outside(-1, one.cdf_effect, one.cdf_effect_band)
    return found, parts, strays


def run(seed, design):
    case = DESIGNS[design](np.random.default_rng([seed, *design.encode()]))
    estimand = {"dose": dose, "cate": cate, "qte": qte}[design.partition("_")[0]]
    try:
        found, parts, strays = estimand(case)
    except distcde.InputError:
        return {"refused": 1}
    kinds = sorted(set(found.cde.diagnostics["warning_kinds"]) - {"note"})
    bounded = estimand is qte or case.table.y.isin((0, 1)).all()
    return {"refused": 0, "parts": parts, "warns": kinds, "strays": bool(strays and bounded)}


def widths(runs):
    return pd.DataFrame(
        [{name: each["width"] for name, each in parts.items()} for parts in runs.parts.dropna()]
    ).mean()


def release_widths(folder, design, runs):
    """The same runs, in a process that imports the other release."""
    program = (
        f"import sys; sys.path.insert(0, {str(folder)!r}); import distcde; del sys.path[0]\n"
        "from benchmarks.curves import replicate, run, widths\n"
        f"print(widths(replicate('curves-release', run, [{{'design': {design!r}}}], {runs})).to_json())"
    )
    command = [sys.executable, "-W", "ignore", "-c", program]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE, check=True)
    return pd.Series(json.loads(done.stdout))


def summary(design, runs, earlier):
    parts, answered = runs.parts.dropna(), runs[runs.refused == 0]

    def shares(key):
        names = [name for name, each in parts.iloc[0].items() if key in each]
        return ", ".join(f"{name} {np.mean([each[name][key] for each in parts]):.2f}" for name in names)

    return {
        "Design": f"`{design}`",
        "Runs": len(runs),
        "Intervals cover": shares("covers"),
        "Bands cover": shares("band"),
        "Warns": answered.warns.map(bool).mean().round(2),
        "Refused": runs.refused.mean(),
        "Out of range": answered.strays.mean(),
        "Width": ""
        if earlier is None
        else ", ".join(f"{each:.2f}" for each in widths(runs[:COMPARED_RUNS]) / earlier),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--runs", type=int, help="By default 100 of a hard case, and 50 of the others.")
    parser.add_argument("--release", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    rows = []
    for design in (each for each in DESIGNS if each.startswith(tuple(options.names))):
        count = options.runs or (100 if design in NAMED else 50)
        runs = replicate("curves", run, [{"design": design}], count)
        compared = options.release and design in CLEAN
        rows.append(
            summary(
                design,
                runs,
                release_widths(options.release, design, min(count, COMPARED_RUNS)) if compared else None,
            )
        )
    show("Coverage of 95% intervals and bands", rows)


if __name__ == "__main__":
    main()
