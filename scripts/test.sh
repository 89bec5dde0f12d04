#!/usr/bin/env bash
# Make .venv if need be, and run the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"

# The tests are small, so a process for each core is quicker than threads. `-n 0` runs them in one.
OMP_NUM_THREADS=1 python -m pytest -n auto --maxprocesses 4 --dist loadfile "$@"
