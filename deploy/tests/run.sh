#!/bin/bash
# Runs the tests of deploy/ as root, in namespaces of their own: the only network is loopback, the machine's
# own Slurm settings are hidden, and no process outlives this script. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/../.."

if [[ ${DISTCDE_IN_NAMESPACE:-} != 1 || $$ != 1 ]]; then
    if ((EUID != 0)); then
        echo "These tests start Slurm in a network namespace, which needs root." >&2
        exit 1
    fi
    export DISTCDE_IN_NAMESPACE=1 PATH=$PATH:$PWD/.venvs/npm/node_modules/.bin:/usr/sbin
    for program in configurable-http-proxy dockerfile-utils ip mpiexec.mpich munged sbatch shellcheck \
        slurmctld slurmd sudo; do
        if ! command -v "$program" >/dev/null; then
            echo "$program is missing: run deploy/tests/install.sh." >&2
            exit 1
        fi
    done
    # However this shell ends, unshare is killed, and with it everything in the namespace.
    setpriv --pdeathsig KILL unshare --net --uts --ipc --pid --mount-proc --kill-child \
        bash deploy/tests/run.sh "$@"
    exit
fi

hostname localhost
ip link set lo up
# With 127.0.0.1 alone, getaddrinfo takes the machine to have no IPv4, and Slurm's daemons die.
ip address add 127.0.0.2/8 dev lo
mount -t tmpfs tmpfs /etc/slurm

# Not `exec`: this shell is process 1, and must stay to reap orphans.
python -m pytest deploy/tests "$@"
