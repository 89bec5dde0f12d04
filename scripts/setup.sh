#!/usr/bin/env bash
# Make .venv if need be, and run the demo into out/demo. Arguments go to `dqpp demo`.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/environment.sh"

dqpp demo overwrite=true "$@"
echo "To use the dqpp command in this shell: source $venv/bin/activate"
