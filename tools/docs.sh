#!/usr/bin/env bash
# usage: docs.sh [--no-notebooks] [FOLDER [SPHINX'S OPTIONS]]
# Builds the manual. --no-notebooks shows the tutorials' code without running it.
set -euo pipefail
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

mode=cache
if [[ ${1:-} == --no-notebooks ]]; then
    mode=off
    shift
fi
site=${1:-$root/build/docs}
python -m sphinx --fail-on-warning --quiet --conf-dir "$root/docs" \
    --define nb_execution_mode=$mode "${@:2}" "$root" "$site"
echo "Open $site/index.html"
