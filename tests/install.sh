#!/usr/bin/env bash
# Installs a wheel, and then the last commit by its git URL, away from the source, and runs the main job.
set -euo pipefail
source_folder="$(cd "$(dirname "$0")/.." && pwd)"
scratch="$(mktemp -d)"
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
export PIP_QUIET=1 PIP_COMPILE=0 PIP_DISABLE_PIP_VERSION_CHECK=1 NUMBA_CACHE_DIR="$scratch/numba"

"${PYTHON:-python3}" -m venv venv
venv/bin/pip wheel --no-deps --wheel-dir wheels "$source_folder"

main_job() {
    venv/bin/python -c 'import distcde; distcde.datasets.simulate(4, 600, 10).to_csv("rows.csv", index=False)'
    venv/bin/distcde ate rows.csv --outcome y --treatment d --given w --output study.nc --report study.html
    venv/bin/python -c 'import distcde; assert "xc1" in distcde.load("study.nc").cde.selected'
    rm study.nc study.html
}

venv/bin/pip install wheels/distcde-*.whl
main_job
venv/bin/pip uninstall --yes distcde
venv/bin/pip install "git+file://$source_folder"
main_job
