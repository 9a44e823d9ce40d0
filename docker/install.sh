#!/usr/bin/env bash
# Turns a bare Debian into the image. Run as root, with the variables of the Dockerfile.
set -euo pipefail
source=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
: "${CONDA_PREFIX:?}" "${XDG_CACHE_HOME:?}" "${NUMBA_CACHE_DIR:?}"
scratch=$(mktemp -d)

# Debian's Python serves only to fetch micromamba.
export DEBIAN_FRONTEND=noninteractive
apt-get update --quiet
apt-get install --quiet --yes --no-install-recommends ca-certificates python3-venv
HOME=$scratch XDG_CACHE_HOME=$scratch MAMBA_ROOT_PREFIX=$scratch/mamba \
    bash "$source/tools/create-environment.sh" "$source/docker/environment.yml" "$CONDA_PREFIX"
apt-get purge --quiet --yes --autoremove python3-venv
apt-get clean
rm -rf /var/lib/apt/lists/* "$scratch" "$CONDA_PREFIX.lock"

python -m pip install --quiet --root-user-action=ignore --no-cache-dir --no-index --no-deps \
    --no-build-isolation "$source"

# A double click opens a demo as a notebook.
mkdir -p "$CONDA_PREFIX/share/jupyter/lab/settings"
cat >"$CONDA_PREFIX/share/jupyter/lab/settings/overrides.json" <<'JSON'
{"@jupyterlab/docmanager-extension:plugin": {"defaultViewers": {"python": "Jupytext Notebook"}}}
JSON

useradd --create-home --uid 1000 --shell /bin/bash vemx
cp -r "$source/demos" /home/vemx/demos
chmod -R a+rX "$source"
mkdir -p "$XDG_CACHE_HOME"
chown -R vemx: /home/vemx "$XDG_CACHE_HOME"

cd /home/vemx
runuser -u vemx -- python "$source/docker/compile_kernels.py"
runuser -u vemx -- mpirun -n 2 python -m mpi4py "$source/docker/compile_kernels.py"
chmod -R a+rwX "$XDG_CACHE_HOME"
