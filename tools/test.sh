#!/usr/bin/env bash
# All tests on one rank, then those marked "parallel" on 2 and on 3. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
export MPIEXEC_TIMEOUT=${MPIEXEC_TIMEOUT:-600} MPLBACKEND=Agg

python -m pytest --numprocesses 2 --dist worksteal "$@"
for ranks in 2 3; do
    echo "On $ranks ranks:"
    # Status 5 says that the arguments select no parallel test.
    ./run mpirun -n "$ranks" python -m pytest -p no:cacheprovider -m parallel "$@" || (($? == 5))
done
