"""What the benchmarks share: timing on one core, resumable replications and Markdown tables."""

import json
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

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
