"""Run an analysis on the ranks of one MPI job. `mpi.sbatch` holds the settings."""

import argparse
import logging
import sys
from contextlib import ExitStack

from dask_mpi import initialize
from distributed import Client
from launch import new_key_file, require_key, run_analysis, unwind_on_sigterm
from mpi4py import MPI

_CLIENT_RANK = 1
_RANKS_THAT_DO_NO_WORK = 2


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("--interface", "--scratch", "--memory"):
        parser.add_argument(name, required=True)
    parser.add_argument("--threads", type=int, required=True)
    end = sys.argv.index("--")
    site, analysis = parser.parse_args(sys.argv[1:end]), sys.argv[end + 1 :]
    world = MPI.COMM_WORLD
    if world.size <= _RANKS_THAT_DO_NO_WORK:
        parser.error(
            f"dask-mpi needs three ranks or more, but has {world.size}. Check --ntasks and LAUNCHER."
        )

    # All ranks share one log, in which Dask's chatter would bury the analysis.
    logging.getLogger("distributed").setLevel(logging.WARNING)
    with ExitStack() as stack:
        key_file = None
        if world.rank == _CLIENT_RANK:
            unwind_on_sigterm()
            key_file = stack.enter_context(new_key_file()).name
        require_key(world.bcast(key_file, root=_CLIENT_RANK))
        is_client = initialize(
            interface=site.interface,
            protocol="tls",
            nthreads=site.threads,
            memory_limit=site.memory,
            local_directory=site.scratch,
            dashboard_address="127.0.0.1:0",
            worker_options={"dashboard_address": "127.0.0.1:0"},
            exit=False,
        )
        if is_client:
            client = Client()
            stack.callback(client.shutdown)
            # The tasks are sized for the workers that are there when the analysis starts.
            client.wait_for_workers(world.size - _RANKS_THAT_DO_NO_WORK)
            run_analysis(analysis)


if __name__ == "__main__":
    main()
