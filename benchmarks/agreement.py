"""Whether this checkout gives the results of another installed release, variable by variable.

python -m benchmarks.agreement FOLDER --python OTHER/bin/python [--only PATTERN]

FOLDER holds 401k/sipp1991.dta, nhefs/nhefs_complete.dta and uci/concrete.csv. The other release's results
are kept in scratch/agreement, so a rerun computes only this checkout's.
"""

import argparse
import json
import re
import subprocess
import warnings
from pathlib import Path

import dask
import numpy as np

import distcde

TOLERANCE = 1e-6
NHEFS = ["sex", "race", "age", "education", "smokeintensity", "smokeyrs", "exercise", "active", "wt71"]


def problems(folder):
    """Each table's name, the table, its response, its outcome and treatment if any, and the other roles."""
    for design in range(1, 7):
        frame = distcde.datasets.simulate(design, 500, 40, seed=design)
        yield f"design{design}", frame, *(("y", None) if design < 4 else ("y", "d")), {"given": "w"}
    yield "401k", folder / "401k/sipp1991.dta", "net_tfa", "e401", {"exclude": ["p401", "nifa", "tw"]}
    yield "nhefs", folder / "nhefs/nhefs_complete.dta", "wt82_71", "qsmk", {"covariates": NHEFS}
    yield "concrete", folder / "uci/concrete.csv", "y", None, {}


def calls(folder):
    for table, data, y, d, roles in problems(folder):
        for method in ("auto", "paper"):
            options, name = roles | {"method": method, "progress": False}, f"{table}-{method}"
            yield f"{name}-screen", distcde.screen, (data, y), options
            yield f"{name}-density", distcde.fit_density, (data, y), options
            if d:
                yield f"{name}-propensity", distcde.fit_density, (data, d), options | {"exclude": y} | roles
                yield f"{name}-ate", distcde.estimate_ate, (data, y, d), options


def with_predictions(result, data):
    if result.attrs["result"] != "fit":
        return result
    scores = result.cde.evaluate(data)
    answers = {
        "cdf": result.cde.cdf(data),
        "mean": result.cde.mean(data),
        "q": result.cde.quantile(data, 0.3),
    }
    answers |= {name: scores[name] for name in scores.data_vars}
    return result.assign(
        {f"new_{name}": ("new_" + name, each.values.ravel()) for name, each in answers.items()}
    )


def compute(folder, only, into):
    into.mkdir(parents=True, exist_ok=True)
    with dask.config.set(scheduler="synchronous"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, function, arguments, options in calls(folder):
            if re.search(only, name) and not (into / f"{name}.nc").exists():
                result = with_predictions(function(*arguments, **options), arguments[0])
                distcde.save(result, into / f"{name}.nc")


def gap(old, new):
    """The largest difference, over the variable's own size; infinite unless text and shapes are equal."""
    if old.shape != new.shape or old.dtype.kind != "f":
        return 0.0 if np.array_equal(old, new) else np.inf
    finite = np.isfinite(old)
    if not np.array_equal(old[~finite], new[~finite], equal_nan=True) or not np.isfinite(new[finite]).all():
        return np.inf
    return np.abs(new - old)[finite].max(initial=0) / (np.abs(old[finite]).max(initial=0) or 1)


def compare(old, new):
    gaps = {key: gap(old[key].values, new[key].values) if key in new else np.inf for key in old.variables}
    for record in ("settings", "diagnostics"):
        before, after = (
            json.loads(each.attrs[record], parse_float=lambda text: f"{float(text):.6g}")
            for each in (old, new)
        )
        gaps |= {f"{record}.{key}": np.inf for key in before if after.get(key) != before[key]}
    return gaps


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--python", help="an interpreter that has the other release")
    parser.add_argument("--only", default="", help="a pattern of cases, such as 'paper|density'")
    parser.add_argument("--into", type=Path, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.into:
        return compute(arguments.folder, arguments.only, arguments.into)
    theirs, ours = (Path(__file__).parent / "scratch" / "agreement" / side for side in ("other", "own"))
    # Isolated, so that it imports its own distcde and not this checkout.
    command = [arguments.python, "-I", __file__, arguments.folder, "--only", arguments.only, "--into", theirs]
    subprocess.run(command, check=True)
    for stale in ours.glob("*.nc"):
        stale.unlink()
    compute(arguments.folder, arguments.only, ours)
    worst = 0.0
    for path in sorted(ours.glob("*.nc")):
        with np.errstate(invalid="ignore"):
            gaps = compare(distcde.load(theirs / path.name), distcde.load(path))
        worst = max(worst, *gaps.values())
        print(f"{path.stem}: {max(gaps.values()):.1e}", *(key for key in gaps if gaps[key] > TOLERANCE))
    print(f"largest relative difference: {worst:.1e}")
    raise SystemExit(int(worst > TOLERANCE))


if __name__ == "__main__":
    main()
