"""Run an analysis on workers that dask-jobqueue submits. `jobqueue.sbatch` holds the settings."""

import argparse
import shlex
import sys
from typing import Any

from dask_jobqueue import JobQueueCluster, LSFCluster, PBSCluster, SGECluster, SLURMCluster
from distributed import Client
from launch import new_key_file, require_key, run_analysis, unwind_on_sigterm
from tornado.ioloop import PeriodicCallback

CLUSTERS = {"slurm": SLURMCluster, "pbs": PBSCluster, "sge": SGECluster, "lsf": LSFCluster}
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
_LOGS = "distcde-logs"
_MILLISECONDS_BETWEEN_TOP_UPS = 10_000


def parse(words: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--system", choices=CLUSTERS, required=True)
    for name in ("--interface", "--scratch", "--memory", "--time"):
        parser.add_argument(name, required=True)
    for name in ("--jobs", "--cores"):
        parser.add_argument(name, type=int, required=True)
    parser.add_argument("--directive", action="append", default=[])
    end = words.index("--")
    return parser.parse_args(words[:end], argparse.Namespace(analysis=words[end + 1 :]))


def job_options(site: argparse.Namespace, tls_variables: dict[str, str]) -> dict[str, Any]:
    # PBS and SGE hand no variables down to a job.
    variables = {**dict.fromkeys(_THREAD_VARIABLES, "1"), "TMPDIR": site.scratch, **tls_variables}
    return {
        "job_name": "distcde-worker",
        "cores": site.cores,
        "processes": 1,  # The kernels release the GIL, and threads share the arrays and the compiled code.
        "memory": site.memory,
        "walltime": site.time,
        "job_extra_directives": site.directive,
        "log_directory": _LOGS,
        "interface": site.interface,
        "protocol": "tls://",
        "worker_extra_args": ["--dashboard-address", "127.0.0.1:0"],
        # dask-jobqueue pastes these into a shell script as they are.
        "python": shlex.quote(sys.executable),
        "local_directory": shlex.quote(site.scratch),
        "job_script_prologue": [f"export {name}={shlex.quote(value)}" for name, value in variables.items()],
    }


async def keep_jobs(cluster: JobQueueCluster, jobs: int) -> None:
    cluster.scale(jobs=jobs)
    await cluster  # Raises if the batch system refuses a job, which `scale` would only log.
    # Scaling to the same size replaces the workers that were preempted or ran out of time.
    PeriodicCallback(lambda: cluster.scale(jobs=jobs), _MILLISECONDS_BETWEEN_TOP_UPS).start()


def main() -> None:
    site = parse(sys.argv[1:])
    unwind_on_sigterm()
    with new_key_file() as key:
        options = job_options(site, require_key(key.name))
        scheduler = {"dashboard_address": "127.0.0.1:0"}
        with CLUSTERS[site.system](scheduler_options=scheduler, **options) as cluster:
            cluster.sync(keep_jobs, cluster, site.jobs)
            print(
                f"Dashboard: {cluster.dashboard_link}. Workers' logs: {_LOGS}/", file=sys.stderr, flush=True
            )
            with Client(cluster):
                run_analysis(site.analysis)


if __name__ == "__main__":
    main()
