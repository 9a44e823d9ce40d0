#!/usr/bin/env bash
# usage: create-environment.sh ENVIRONMENT_YML FOLDER
set -euo pipefail
spec=$1
prefix=$2
tools=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)

mkdir -p "$(dirname "$prefix")"
if command -v flock >/dev/null; then  # Several ranks may arrive here at once.
    exec 9>"$prefix.lock"
    flock 9
fi
cmp -s "$spec" "$prefix/vemx-environment.yml" && exit 0

if [[ -n $(ls -A "$prefix" 2>/dev/null) ]]; then
    if [[ ! -e $prefix/vemx-environment.yml && ! -e $prefix.incomplete ]]; then
        echo "$prefix holds files that ./run did not make, and it would replace them." >&2
        echo "Set VEMX_ENV to a new or empty folder." >&2
        exit 1
    fi
fi

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
export PIP_ROOT_USER_ACTION=ignore

tool=$(type -P micromamba mamba conda | head -n 1 || true)
tool=${tool:-${MAMBA_EXE:-${CONDA_EXE:-}}}
if [[ -z $tool ]]; then
    echo "Found no micromamba, mamba or conda: fetching micromamba through py-rattler."
    python=python3
    python3 -m pip --version >/dev/null 2>&1 || {
        python3 -m venv "$scratch/venv" && python=$scratch/venv/bin/python
    } || {
        echo "This python3 has neither pip nor venv. Install one of them, or micromamba." >&2
        exit 1
    }
    "$python" -m pip install --quiet --target "$scratch/rattler" py-rattler
    PYTHONPATH=$scratch/rattler "$python" "$tools/fetch_micromamba.py" "$scratch/micromamba"
    tool=$scratch/micromamba/bin/micromamba
fi

echo "Creating the environment in $prefix with $(basename "$tool"). This takes a minute or two."
touch "$prefix.incomplete"
rm -rf "$prefix"
cp "$spec" "$scratch/environment.yml"  # The tools write beside this file.
export CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true
# With --quiet, micromamba would keep its errors to itself too.
"$tool" env create --prefix "$prefix" --file "$scratch/environment.yml" >"$scratch/log" 2>&1 || {
    tail -n 40 "$scratch/log" >&2
    echo "$(basename "$tool") could not create $prefix. Mend the cause above and run again." >&2
    exit 1
}

printf '#!/bin/sh\nexec "$(dirname "$0")/python" -m vemx "$@"\n' >"$prefix/bin/vemx"
chmod +x "$prefix/bin/vemx"
cp "$spec" "$prefix/vemx-environment.yml"
rm -f "$prefix.incomplete"
