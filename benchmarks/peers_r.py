"""Runs a task of peers.R on one core. RSCRIPT names the interpreter, if it is not the one on PATH."""

import math
import os
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

_ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
# Starting R and loading a package is not the peer's time.
_START_SECONDS = 2


def rscript():
    found = shutil.which(os.environ.get("RSCRIPT", "Rscript"))
    return found or sys.exit(
        "This comparison needs R with np 0.60 and FOCI. Run `make bench`, or set RSCRIPT."
    )


def run_r(task, frame, *numbers, cap=None):
    """What the task reported, as lists of words, with its CPU `seconds` and whether it `finished`.

    After about `cap` seconds R is stopped, and `seconds` is a lower bound.
    """
    limit = cap and math.ceil(cap) + _START_SECONDS

    def limit_cpu():
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (limit, limit + 1))

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        frame.to_csv(path, index=False)
        done = subprocess.run(
            [rscript(), Path(__file__).with_name("peers.R"), task, path, *map(str, numbers)],
            env=os.environ | _ONE_THREAD | {"TMPDIR": folder},
            preexec_fn=limit_cpu if cap else None,
            stdout=subprocess.PIPE,
            text=True,
        )
    found = {name: values for name, *values in map(str.split, done.stdout.strip().splitlines())}
    if cap and done.returncode == -signal.SIGXCPU:
        return found | {"seconds": limit - float(found["start"][0]), "finished": False}
    done.check_returncode()
    return found | {"seconds": float(found["seconds"][0]), "finished": True}
