"""The scripts of deploy/slurm, submitted to a real Slurm."""

import json
import re
import shlex
import sysconfig

import psutil
import pytest

from deploy.tests.documented_install import python_with_extra
from deploy.tests.processes import DEPLOY, run, wait_for, with_site_settings
from deploy.tests.slurm import Job, await_empty_queue, queue

pytestmark = pytest.mark.usefixtures("slurm")

# A user's script. It reports on its workers whenever they change, until it is told to stop.
REPORTER = """
import json, os, pathlib, sys, time
from distributed import Client

def describe(dask_worker):
    limits = dask_worker.state.nthreads, dask_worker.memory_manager.memory_limit
    variables = [os.environ.get(f"{name}_NUM_THREADS") for name in ("OMP", "MKL", "OPENBLAS")]
    return {"job": os.environ["SLURM_JOB_ID"], "scratch": dask_worker.local_directory,
            "limits": limits, "variables": variables}

while not pathlib.Path("stop").exists():
    workers = Client.current().run(describe, on_error="ignore")
    pathlib.Path("partial").write_text(json.dumps({"words": sys.argv[1:], "workers": workers}))
    os.replace("partial", "report")
    time.sleep(0.5)
sys.exit(7)
"""
WORDS = ["two words", "$HOME", "", "--cores", "*", "--"]


def site_copy(name, folder, **settings):
    scratch = folder / "node's scratch"
    scratch.mkdir(exist_ok=True)
    python = python_with_extra("mpi" if name == "mpi" else "hpc", folder.parent)
    paths = {"PYTHON": python, "DEPLOY": DEPLOY, "LOCAL_SCRATCH": scratch}
    quoted = {setting: shlex.quote(str(path)) for setting, path in paths.items()}
    return with_site_settings(f"slurm/{name}.sbatch", folder, **quoted, **settings)


def jobqueue_script(folder, **settings):
    workers = {"WORKER_JOBS": 2, "WORKER_CORES": 1, "WORKER_MEMORY": "2GiB"}
    return site_copy("jobqueue", folder, INTERFACE="lo", **workers | settings)


def submit_mpi(words, folder):
    script = site_copy("mpi", folder, INTERFACE="lo", LAUNCHER="(mpiexec.mpich -iface lo)")
    # mpi4py does not look for Debian's name of the library.
    libraries = folder.parent
    (libraries / "libmpi.so.12").symlink_to(
        f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}/libmpich.so.12"
    )
    variables = {"LD_LIBRARY_PATH": str(libraries), "UCX_TLS": "self,sm"}
    return Job(script, words, folder, ["--ntasks=4", "--cpus-per-task=1"], variables)


def reporter(folder):
    (folder / "my study.py").write_text(REPORTER)
    return ["my study.py", *WORDS]


def await_two_workers(job, without=None):
    """Checks the workers' settings, and returns the numbers of their jobs."""

    def reported():
        path = job.folder / "report"
        report = json.loads(path.read_text()) if path.exists() else {"workers": {}}
        return sum(worker["job"] != without for worker in report["workers"].values()) == 2 and report

    report = job.until(reported, "two workers")
    assert report["words"] == WORDS
    for address, worker in report["workers"].items():
        assert address.startswith("tls://127.0.0.1:")
        assert worker["limits"] == [1, 2 * 2**30]
        assert worker["variables"] == ["1", "1", "1"]
        assert worker["scratch"].startswith(str(job.folder / "node's scratch"))
    (key,) = job.folder.glob(".distcde-*.pem")
    assert key.stat().st_mode & 0o077 == 0
    return [worker["job"] for worker in report["workers"].values()]


def assert_tidy(folder):
    assert not list(folder.glob(".distcde-*"))


def test_jobqueue_gives_the_local_numbers(analysis, folder):
    job = Job(jobqueue_script(folder), analysis.command(folder), folder)
    assert job.finish() == 0
    analysis.check(folder)
    assert_tidy(folder)
    # Workers log distcde's question about their version, which a run on threads would not ask.
    assert "resolve_name" in "".join(log.read_text() for log in folder.glob("distcde-logs/*.err"))


def test_jobqueue_replaces_a_lost_worker_and_cancels_all_when_cancelled(folder, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT", "1s")
    script = jobqueue_script(folder, WORKER_DIRECTIVES="""("--comment='a b'" --nice=7)""")
    job = Job(script, reporter(folder), folder)
    lost, _ = await_two_workers(job)
    assert run("squeue", "--noheader", f"--jobs={lost}", "--format=%k/%y") == "a b/7"
    run("scancel", lost)
    await_two_workers(job, without=lost)
    run("scancel", job.number)
    await_empty_queue()
    assert_tidy(folder)


def test_jobqueue_stops_if_slurm_refuses_the_workers(analysis, folder):
    script = jobqueue_script(folder, WORKER_DIRECTIVES="(--partition=absent)")
    job = Job(script, analysis.command(folder), folder)
    assert job.finish() == 1
    assert "invalid partition specified: absent" in job.log


def test_mpi_gives_the_local_numbers(analysis, folder):
    job = submit_mpi(analysis.command(folder), folder)
    assert job.finish() == 0
    analysis.check(folder)
    assert_tidy(folder)


def test_mpi_sets_up_its_workers_and_fails_when_the_script_does(folder):
    job = submit_mpi(reporter(folder), folder)
    assert await_two_workers(job) == [job.number] * 2
    (folder / "stop").touch()
    assert job.finish() != 0
    assert_tidy(folder)


def finished_tasks(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("distcde-checkpoint/*-*.npz")}


def freeze_midway(job):
    """Stops the analysis once it has saved a few tasks, so that it is sure to be unfinished at the limit."""

    def client():
        found = psutil.process_iter(["cmdline"])
        return next((each for each in found if "--checkpoint" in (each.info["cmdline"] or ())), None)

    process = job.until(client, "the analysis began")
    wait_for(lambda: len(finished_tasks(job.folder)) >= 3 or not process.is_running(), "tasks", pause=0.01)
    process.suspend()
    return finished_tasks(job.folder)


@pytest.mark.parametrize("workers", ["threads", "jobqueue"])
def test_requeued_job_resumes_from_its_checkpoint(analysis, folder, workers):
    through_jobqueue = {"RUN": f"(bash {shlex.quote(str(jobqueue_script(folder)))})"}
    script = site_copy("requeue", folder, **(through_jobqueue if workers == "jobqueue" else {}))
    job = Job(script, analysis.command(folder), folder, ["--cpus-per-task=2"])
    saved = freeze_midway(job)
    first_workers = queue("distcde-worker")
    if workers == "threads":
        # Slurm itself now finds the limit near, at its next look, and sends the warning.
        run("scontrol", "update", f"JobId={job.number}", "EndTime=now+120")
    else:
        run("scancel", "--batch", "--signal=USR1", job.number)
    job.until(lambda: (job["Restarts"], job["JobState"]) == ("1", "PENDING"), "the requeue")
    assert not list(folder.glob("*.nc"))
    job.until(lambda: not set(first_workers) & set(queue()), "the first run's workers to end")
    # A requeued job would otherwise wait for two minutes. Slurm kills one that starts in the second in
    # which its last run's credential was revoked.
    run("scontrol", "update", f"JobId={job.number}", "TimeLimit=60", "StartTime=now+3")

    assert job.finish() == 0
    analysis.check(folder)
    _, second_run = job.log.split("Run 1 is near its time limit")
    assert sum(map(int, re.findall(r"(\d+)/\d+ tasks restored", second_run))) >= len(saved)
    assert saved.items() < finished_tasks(folder).items(), "A finished task was done again."


def test_requeue_gives_up_in_the_end_and_passes_on_the_status(folder):
    waiter = "(bash -c 'touch started; until [ -e stop ]; do sleep 0.1; done; exit 2' --)"
    job = Job(site_copy("requeue", folder, MAX_REQUEUES=0, RUN=waiter), [], folder)
    job.until((folder / "started").exists, "its start")
    run("scancel", "--batch", "--signal=USR1", job.number)
    job.until(lambda: "Not requeueing" in job.log, "its refusal")
    (folder / "stop").touch()
    assert job.finish() == 2
    assert job["Restarts"] == "0"
