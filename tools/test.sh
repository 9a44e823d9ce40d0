#!/usr/bin/env bash
# The tests on one rank, and those marked "distribution" on 2 and 3. With --long first, the long
# studies on one rank, and those marked "parallel" on 2 and 3. Other arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export MPIEXEC_TIMEOUT=${MPIEXEC_TIMEOUT:-900} MPLBACKEND=Agg
unset PYTHONDONTWRITEBYTECODE # The tests start many processes, and each would compile vemx again.

on_ranks() {
    echo "On $1 ranks:"
    # Status 5 says that the arguments select no parallel test.
    ./run mpirun -n "$1" python -m pytest -p no:cacheprovider -m "$2" "${@:3}" || (($? == 5))
}

on_one_rank() {
    python -m pytest --numprocesses 2 --dist worksteal -m "$@" || (($? == 5))
}

if [[ ${1:-} == --long ]]; then
    on_one_rank long "${@:2}"
    on_ranks 2 "parallel and not long and not distribution and not exhausting" "${@:2}"
    on_ranks 3 "parallel and not exhausting" "${@:2}"
    on_ranks 3 exhausting "${@:2}"
else
    on_one_rank "not long" "$@"
    on_ranks 2 "parallel and distribution and not long" "$@"
    on_ranks 3 "parallel and distribution and not long" "$@"
fi
