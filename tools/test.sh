#!/usr/bin/env bash
# The tests on one rank, then those marked "parallel" on 2 and on 3. With --long first, the long
# studies in their place, on 1 and 3 ranks. Other arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export MPIEXEC_TIMEOUT=${MPIEXEC_TIMEOUT:-600} MPLBACKEND=Agg
unset PYTHONDONTWRITEBYTECODE # The tests start many processes, and each would compile vemx again.

on_ranks() {
    echo "On $1 ranks:"
    # Status 5 says that the arguments select no parallel test.
    ./run mpirun -n "$1" python -m pytest -p no:cacheprovider -m "$2" "${@:3}" || (($? == 5))
}

chosen="not long"
if [[ ${1:-} == --long ]]; then
    chosen=long
    shift
fi
python -m pytest --numprocesses 2 --dist worksteal -m "$chosen" "$@" || (($? == 5))
[[ $chosen == long ]] || on_ranks 2 "parallel and $chosen" "$@"
on_ranks 3 "parallel and $chosen" "$@"
