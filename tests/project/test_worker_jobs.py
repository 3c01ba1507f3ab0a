"""The job scripts that deploy/slurm/jobqueue.sbatch writes for its workers, on each batch system."""

import importlib
import json
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[2] / "deploy" / "slurm"
AWKWARD = 'it\'s "$HOME" `false` $(false); a&b'
ANALYSIS = ["screen", AWKWARD, "--cores", "", "*", "--"]


@pytest.fixture
def launcher(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(SCRIPTS)
    monkeypatch.chdir(tmp_path)
    return importlib.import_module("with_jobqueue")


@pytest.fixture
def python(tmp_path):
    """Stands in for Python, and prints the arguments and the variables that it was started with."""
    path = tmp_path / AWKWARD
    code = "import json, os, sys; print(json.dumps([sys.argv[1:], dict(os.environ)]))"
    path.write_text(f'#!/bin/sh\nexec {shlex.join([sys.executable, "-S", "-c", code])} "$@"\n')
    path.chmod(0o700)
    return str(path)


def started_by(script, *words):
    done = subprocess.run(["bash", "-s", "--", *words], input=script, text=True, capture_output=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("system", "directives", "header"),
    [
        ("slurm", [], ["#SBATCH --cpus-per-task=8", "#SBATCH --mem=16G", "#SBATCH -t 02:00:00"]),
        ("pbs", ["-q short"], ["#PBS -q short", "#PBS -l select=1:ncpus=8:mem=16GB"]),
        ("sge", ["-pe smp 8", "-l h_vmem=2G"], ["#$ -pe smp 8", "#$ -l h_vmem=2G", "#$ -l h_rt=02:00:00"]),
        ("lsf", ["-q short"], ["#BSUB -q short", "#BSUB -n 8", '#BSUB -R "span[hosts=1]"']),
    ],
)
def test_settings_reach_the_worker_as_text(launcher, python, monkeypatch, system, directives, header):
    site = f"PYTHON={shlex.quote(python)} LOCAL_SCRATCH={shlex.quote(AWKWARD)} BATCH_SYSTEM={system}"
    site += f" WORKER_DIRECTIVES=({shlex.join(directives)})"
    batch_script = re.sub("(?m)^(?=set -e)", lambda _: f"{site}\n", (SCRIPTS / "jobqueue.sbatch").read_text())
    settings = launcher.parse(started_by(batch_script, *ANALYSIS)[0][1:])
    assert settings.analysis == ANALYSIS

    monkeypatch.setattr(sys, "executable", python)
    options = launcher.job_options(settings, {"KEY_FILE": AWKWARD})
    job_script = launcher.CLUSTERS[system].job_cls("tls://127.0.0.1:1", name="one", **options).job_script()
    assert set(header) <= set(job_script.splitlines())
    words, variables = started_by(job_script)
    assert words[words.index("--local-directory") + 1] == AWKWARD
    assert words[words.index("--nthreads") + 1] == "8"
    assert variables["KEY_FILE"] == variables["TMPDIR"] == AWKWARD
