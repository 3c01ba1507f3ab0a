"""Time the defaults against an earlier release, on one core, and compare their answers.

python -m benchmarks.against_release PYTHON DATA [CASE ... | responses | shell]

PYTHON is an interpreter with that release installed, and DATA holds acic2016/ and rhc/. The two releases
take turns, each in a process of its own.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

import distcde
from benchmarks import workloads
from benchmarks.common import cpu_seconds, show

TURNS = 2
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], "1")


def run(command, **environment):
    """What it printed, and its CPU seconds. It runs away from this clone, which it might else import."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    with tempfile.TemporaryDirectory() as folder:
        variables = os.environ | ONE_THREAD | environment
        done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, check=True)
    return done.stdout, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def compare(python, folder, case):
    def measure(interpreter, *flags):
        return json.loads(run([interpreter, workloads.__file__, case, folder.resolve(), *flags])[0])

    turns = [(measure(python, "--dense"), measure(sys.executable)) for _ in range(TURNS)]
    before, now = (min(each["seconds"] for each in side) for side in zip(*turns, strict=True))
    old, new = (each["numbers"] for each in turns[0])
    changes = {name: np.abs(np.subtract(old[name], new[name])) for name in old}
    moved = [f"{name}: {np.median(each):.1e}, {each.max():.1e}" for name, each in changes.items()]
    return {
        "case": case,
        "seconds before": before,
        "seconds now": now,
        "times as fast": before / now,
        "median and largest change": "; ".join(moved),
    }


def responses():
    def seconds(count, columns=workloads.COLUMNS):
        data = workloads.wide_table(workloads.floats, columns, count)
        names = "y" if count == 1 else "y_*"
        return cpu_seconds(lambda: distcde.screen(data, names, progress=False), TURNS)

    seconds(10, 500)  # loads the compiled kernels
    one, hundred = seconds(1), seconds(100)
    return [{"one response": one, "100 responses": hundred, "ratio": hundred / one}]


def shell(python):
    """The first call has an empty cache of compiled kernels."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "small.csv")
        distcde.datasets.simulate(1, 500, 20).to_csv(path, index=False)
        for name, interpreter in {"before": python, "now": sys.executable}.items():
            command = [interpreter, "-m", "distcde", "screen", path, "--response", "y", "--given", "w"]
            first = [run(command, NUMBA_CACHE_DIR=f"{folder}/{name}{turn}")[1] for turn in range(TURNS)]
            imports = [interpreter, "-c", "import xarray, distributed, numba"]
            turns = [
                [run(each, NUMBA_CACHE_DIR=f"{folder}/{name}0")[1] for each in (command, imports)]
                for _ in range(5)
            ]
            later, bare = np.min(turns, axis=0)
            yield {
                "release": name,
                "first call": min(first),
                "later calls": later,
                "imports": bare,
                "ratio": later / bare,
            }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python")
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=[*workloads.CASES, "responses", "shell"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", distcde.DistcdeWarning)
    for name in options.cases:
        if name in workloads.CASES:
            show(name, [compare(options.python, options.folder, name)])
        else:
            show(name, responses() if name == "responses" else shell(options.python))
