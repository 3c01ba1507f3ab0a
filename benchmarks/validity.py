"""Whether the default effect estimate is right, or says why not.

python -m benchmarks.validity [NAME ...] [--runs N] [--label NAME]

Each design resumes from its own file, so several processes can share the designs out. `millions_of_rows` runs
only when named. To measure another release, run this with its Python and a `--label`.
"""

import argparse
import time
import warnings
from functools import partial

import numpy as np

import distcde
from benchmarks.common import replicate, show
from benchmarks.validity_designs import DESIGNS

# Apart from the seeds that were used while the checks were written.
_FIRST_SEED = 10_000


def run(name, seed, first=_FIRST_SEED):
    frame, options = DESIGNS[name].draw(np.random.default_rng(first + seed))
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distcde.DistcdeWarning)
            study = distcde.estimate_ate(frame, treatment="d", progress=False, **{"outcome": "y"} | options)
    except distcde.InputError as error:
        return dict.fromkeys(("estimate", "error", "lower", "upper", "raw", "seconds"), np.nan) | {
            "kinds": [],
            "refused": str(error),
        }
    diagnostics = study.cde.diagnostics
    answer = DESIGNS[name].answer(study).values
    return dict(zip(("estimate", "error", "lower", "upper"), answer, strict=False)) | {
        "raw": study.unadjusted.values[0, 0] if "unadjusted" in study else np.nan,
        "kinds": diagnostics.get("warning_kinds", ["any"] * len(diagnostics["warnings"])),
        "seconds": time.process_time() - start,
    }


def summary(name, runs):
    truth = DESIGNS[name].truth
    answered = runs[runs.estimate.notna()]
    errors = answered.estimate - truth
    kinds = answered.kinds.explode().dropna().value_counts()
    return {
        "design": name,
        "runs": len(runs),
        "refused": len(runs) - len(answered),
        "bias": errors.mean(),
        "RMSE": np.sqrt(np.mean(errors**2)),
        "unadjusted RMSE": np.sqrt(np.mean((answered.raw - truth) ** 2)),
        "mean SE": answered.error.mean(),
        "width": np.mean(answered.upper - answered.lower),
        "covers": np.mean((answered.lower <= truth) & (truth <= answered.upper)),
        "corrected": answered.kinds.map(lambda own: "corrected" in own).mean(),
        "warns": answered.kinds.map(lambda own: bool(set(own) - {"corrected", "note"})).mean(),
        "kinds": ", ".join(f"{kind} {count}" for kind, count in kinds.items()),
        "CPU s": runs.seconds.median(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[name for name in DESIGNS if name != "millions_of_rows"])
    parser.add_argument("--runs", type=int, help="by default, each design's own number")
    parser.add_argument("--label", default="validity")
    parser.add_argument("--first-seed", type=int, default=_FIRST_SEED)
    arguments = parser.parse_args()
    table, function = [], partial(run, first=arguments.first_seed)
    for name in arguments.names:
        runs = replicate(
            f"{arguments.label}-{name}", function, [{"name": name}], arguments.runs or DESIGNS[name].runs
        )
        table.append(summary(name, runs))
    show("95% intervals of the ATE, with default options", table)


if __name__ == "__main__":
    main()
