#!/bin/bash
# For work longer than the queue allows. Shortly before its time limit the job goes back into the queue,
# and the next run resumes from the checkpoint. `--checkpoint FOLDER` is added to the arguments.
#
#   sbatch requeue.sbatch density data.parquet --response y --output fit.nc
#   sbatch requeue.sbatch my_study.py ARGUMENTS...
#
#SBATCH --job-name=distcde
#SBATCH --time=04:00:00
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --requeue
#SBATCH --signal=B:USR1@120
#SBATCH --open-mode=append

# Site settings
PYTHON=$HOME/distcde/.venv/bin/python
DEPLOY=$HOME/distcde/deploy
LOCAL_SCRATCH=/tmp            # a folder on each node's own disk
CHECKPOINT=distcde-checkpoint # on a shared disk, since the next run may be on another node
MAX_REQUEUES=10
# This uses the cores of one node. For workers on many, use (bash "$DEPLOY/slurm/jobqueue.sbatch").
RUN=("$PYTHON" "$DEPLOY/slurm/launch.py")

set -u
export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 TMPDIR=$LOCAL_SCRATCH
export DASK_NUM_WORKERS=$SLURM_CPUS_ON_NODE
requeues=${SLURM_RESTART_COUNT:-0}

requeue() {
    if ((requeues < MAX_REQUEUES)); then
        echo "Run $((requeues + 1)) is near its time limit: requeueing." >&2
        scontrol requeue "$SLURM_JOB_ID"
    else
        echo "Not requeueing after $requeues times. Submit the job again to resume from $CHECKPOINT." >&2
    fi
}
trap 'signalled=1; requeue' USR1
# Slurm sends TERM to the analysis too, which then needs a moment to cancel its workers.
trap 'signalled=1' TERM

# Bash runs a trap at once only during `wait`, which each signal then cuts short.
"${RUN[@]}" "$@" --checkpoint "$CHECKPOINT" &
signalled=1
while ((signalled)); do
    signalled=0
    wait $!
    status=$?
done
((status == 0)) || exit "$status"
