# Sourced by the other scripts. Goes to the repository's root and puts a ready environment first on PATH.
#
#   DQPP_VENV   an existing environment with dqpp[dev] installed, used as it is instead of .venv
#   PYTHON      the interpreter that makes .venv (default: python3)

venv=${DQPP_VENV:+$(cd "$DQPP_VENV" && pwd)}
cd "$(dirname "${BASH_SOURCE[0]}")/.."

if [ -n "${DQPP_VENV:-}" ]; then
    if [ ! -x "$venv/bin/python" ]; then
        echo "DQPP_VENV=$DQPP_VENV is not a virtual environment. Unset it to use .venv." >&2
        exit 1
    fi
else
    venv=$PWD/.venv
    # The copy is made last, so an interrupted installation or a changed dependency installs again.
    if ! cmp -s pyproject.toml "$venv/installed.toml"; then
        python=${PYTHON:-python3}
        if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
            echo "dqpp needs Python 3.11 or newer. Name one, as in PYTHON=python3.12." >&2
            exit 1
        fi
        echo "Installing into .venv. With PyTorch this takes a few minutes and about 6 GB." >&2
        [ -x "$venv/bin/pip" ] || "$python" -m venv "$venv"
        "$venv/bin/python" -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
        cp pyproject.toml "$venv/installed.toml"
    fi
fi
export PATH="$venv/bin:$PATH"
