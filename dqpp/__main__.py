"""``python -m dqpp`` is the ``dqpp`` command."""

from dqpp.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
