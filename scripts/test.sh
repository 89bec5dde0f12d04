#!/usr/bin/env bash
# Make .venv if need be, and run the tests. Arguments go to pytest.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"

python -m pytest "$@"
