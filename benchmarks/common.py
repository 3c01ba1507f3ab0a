"""What the benchmarks share: timing on one core, resumable replications and Markdown tables."""

import argparse
import json
import time
import warnings
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from distcde import DistcdeWarning

SCRATCH = Path(__file__).parent / "scratch"


@contextmanager
def one_core():
    with dask.config.set(scheduler="synchronous"), threadpool_limits(1):
        yield


def cpu_seconds(function, repeats=1):
    """The least CPU time of `repeats` calls on one core."""
    times = []
    with one_core():
        for _ in range(repeats):
            start = time.process_time()
            function()
            times.append(time.process_time() - start)
    return min(times)


def replicate(name, function, cells, replications):
    """`function(seed=..., **cell)` for each cell and seed, as a DataFrame of the dicts that it returns.

    Each result is appended to `scratch/NAME.jsonl`, and a rerun skips what is there: delete the file
    to start afresh. Seeds are the outer loop, so a run that is cut short still covers every cell.
    """
    SCRATCH.mkdir(exist_ok=True)
    path = SCRATCH / f"{name}.jsonl"
    done = {}
    for line in path.read_text().splitlines() if path.exists() else []:
        try:
            key, row = json.loads(line)
        except ValueError:  # The last line of a killed run may be cut short.
            continue
        done[key] = row
    rows = []
    with one_core(), path.open("a") as log:
        for seed in range(replications):
            for cell in cells:
                key = json.dumps([cell, seed], sort_keys=True)
                if key not in done:
                    done[key] = function(seed=seed, **cell)
                    print("\n" + json.dumps([key, done[key]], default=float), end="", file=log, flush=True)
                rows.append({**cell, "seed": seed, **done[key]})
    return pd.DataFrame(rows)


def rate(hits):
    """A share with its Monte Carlo standard error, as text."""
    share = np.mean(hits)
    return f"{share:.3f} ± {np.sqrt(share * (1 - share) / len(hits)):.3f}"


def show(title, table):
    frame = pd.DataFrame(table)
    print(f"\n### {title}\n\n{frame.to_markdown(index=False, floatfmt='.4g')}", flush=True)


def run_parts(description, parts, replications):
    """The command line of a benchmark whose `parts` each take a data folder and a number of replications."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--replications", type=int, default=replications)
    options = parser.parse_args()
    warnings.simplefilter("ignore", DistcdeWarning)
    for name in options.parts:
        parts[name](options.folder, options.replications)
