#!/bin/bash
# A small job runs the client and the scheduler, and submits the workers as jobs of their own.
#
#   sbatch jobqueue.sbatch density data.parquet --response y --output fit.nc
#   sbatch jobqueue.sbatch my_study.py ARGUMENTS...
#
#SBATCH --job-name=distcde
#SBATCH --time=12:00:00
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G

# Site settings
PYTHON=$HOME/distcde/.venv/bin/python # has distcde[hpc], under this path on every node
DEPLOY=$HOME/distcde/deploy
INTERFACE=ib0      # the network between the nodes; `ip -brief address` lists them
LOCAL_SCRATCH=/tmp # a folder on each node's own disk
BATCH_SYSTEM=slurm # or pbs, sge, lsf
WORKER_JOBS=8
WORKER_CORES=8
WORKER_MEMORY=16GiB  # for one job
WORKER_TIME=02:00:00 # a worker that runs out of time is replaced
WORKER_DIRECTIVES=() # such as ("--partition=short" "--account=econ")

set -euo pipefail
export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 TMPDIR=$LOCAL_SCRATCH

exec "$PYTHON" "$DEPLOY/slurm/with_jobqueue.py" \
    --system "$BATCH_SYSTEM" --interface "$INTERFACE" --scratch "$LOCAL_SCRATCH" \
    --jobs "$WORKER_JOBS" --cores "$WORKER_CORES" --memory "$WORKER_MEMORY" --time "$WORKER_TIME" \
    ${WORKER_DIRECTIVES[@]+"${WORKER_DIRECTIVES[@]/#/--directive=}"} -- "$@"
