#!/bin/bash
# One allocation: rank 0 is the scheduler, rank 1 the client, and every other rank a worker.
#
#   sbatch mpi.sbatch density data.parquet --response y --output fit.nc
#   sbatch mpi.sbatch my_study.py ARGUMENTS...
#
#SBATCH --job-name=distcde
#SBATCH --time=04:00:00
#SBATCH --ntasks=18
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G

# Site settings
PYTHON=$HOME/distcde/.venv/bin/python # has distcde[mpi], under this path on every node
DEPLOY=$HOME/distcde/deploy
INTERFACE=ib0      # the network between the nodes; `ip -brief address` lists them
LOCAL_SCRATCH=/tmp # a folder on each node's own disk
# Load the site's MPI module here. A launcher that binds ranks must give each all of its cores:
# with Open MPI, use (mpiexec --bind-to none).
LAUNCHER=(mpiexec)

set -euo pipefail
export OMP_NUM_THREADS=1 MKL_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 TMPDIR=$LOCAL_SCRATCH
threads=${SLURM_CPUS_PER_TASK:-1}
megabytes=$((threads * ${SLURM_MEM_PER_CPU:?Ask for memory with --mem-per-cpu.}))
export SRUN_CPUS_PER_TASK=$threads # srun 22.05 does not take this from the allocation

# Under `-m mpi4py` a rank that fails ends the job, and the others do not wait for it for ever.
exec "${LAUNCHER[@]}" -n "$SLURM_NTASKS" "$PYTHON" -m mpi4py "$DEPLOY/slurm/with_mpi.py" \
    --interface "$INTERFACE" --scratch "$LOCAL_SCRATCH" --threads "$threads" --memory "${megabytes}MiB" -- "$@"
