#!/bin/bash
# Installs the system and npm packages that run.sh needs. For Debian 12, as root, with Node.js and npm there.
set -euo pipefail

packages=(iproute2 libmpich12 mpich munge openssl shellcheck slurm-client slurmctld slurmd sudo util-linux)
if ! dpkg --status "${packages[@]}" >/dev/null 2>&1; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}"
fi

npm install --prefix "$(dirname "$0")/../../.venvs/npm" --no-audit --no-fund --loglevel=error \
    configurable-http-proxy@5.3.0 dockerfile-utils@0.16.3
