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
from benchmarks.common import rate, replicate, show
from benchmarks.validity_designs import DESIGNS

# Apart from the seeds that were used while the checks were written.
_FIRST_SEED = 10_000


def run(name, seed, first=_FIRST_SEED):
    frame, options = DESIGNS[name].draw(np.random.default_rng(first + seed))
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", distcde.DistcdeWarning)
            study = distcde.estimate_ate(frame, "y", "d", progress=False, **options)
    except distcde.InputError as error:
        return dict.fromkeys(("estimate", "error", "lower", "upper", "raw", "z", "seconds"), np.nan) | {
            "kinds": [],
            "refused": str(error),
        }
    diagnostics = study.cde.diagnostics
    return dict(zip(("estimate", "error", "lower", "upper"), study.ate.values[0], strict=False)) | {
        "raw": study.unadjusted.values[0, 0],
        "z": study.leftover_confounding.values[0] if "leftover_confounding" in study else np.nan,
        "kinds": diagnostics.get("warning_kinds", ["any"] * len(diagnostics["warnings"])),
        "seconds": time.process_time() - start,
    }


def summary(name, runs):
    design = DESIGNS[name]
    errors, covers = runs.estimate - design.truth, (runs.lower <= design.truth) & (design.truth <= runs.upper)
    named = runs.kinds.map(lambda kinds: design.cause in kinds)
    others = runs.kinds.explode().dropna().loc[lambda kinds: kinds != design.cause].value_counts()
    return {
        "design": name,
        "runs": len(runs),
        "bias": errors.mean(),
        "RMSE": np.sqrt(np.mean(errors**2)),
        "unadjusted RMSE": np.sqrt(np.mean((runs.raw - design.truth) ** 2)),
        "mean SE": runs.error.mean(),
        "worst, in SEs": np.max(np.abs(errors / runs.error)),
        "covers": rate(covers),
        "names the cause": named.mean(),
        "either": (covers | named).mean(),
        "warns": runs.kinds.map(bool).mean(),
        "other warnings": ", ".join(f"{kind} {count}" for kind, count in others.items()),
        "mean z": runs.z.mean(),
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
