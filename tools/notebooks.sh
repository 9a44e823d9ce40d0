#!/usr/bin/env bash
# Opens the demos in JupyterLab, where a double click shows one as a notebook. Arguments go to it.
set -euo pipefail
tools=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

export JUPYTER_CONFIG_PATH=$tools/jupyter${JUPYTER_CONFIG_PATH:+:$JUPYTER_CONFIG_PATH}
# Any other backend would keep the pictures out of the notebooks.
unset MPLBACKEND
exec python -m jupyterlab --ServerApp.root_dir="$(dirname "$tools")/demos" "$@"
