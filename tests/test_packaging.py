import tomllib
from pathlib import Path

import pytest

import dqpp

ROOT = Path(__file__).parents[1]


def test_every_package_ships_in_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    folders = {file.parent for top in ("dqpp", "rttraq", "synth") for file in (ROOT / top).rglob("*.py")}
    assert set(listed) == {"dqpp.conf", *(".".join(folder.relative_to(ROOT).parts) for folder in folders)}


@pytest.mark.parametrize("name", dqpp.__all__)
def test_public_names_load(name):
    assert getattr(dqpp, name).__name__ == name
