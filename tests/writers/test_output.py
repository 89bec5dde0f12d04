from pathlib import Path

import numpy as np
import pytest

from dqpp.io.inputs import result_names
from dqpp.writers.folder import staged
from dqpp.writers.series import as_lines, numerals, write_series


def test_a_failed_write_leaves_nothing_new_and_everything_old(tmp_path):
    (tmp_path / "old").mkdir()
    (tmp_path / "old/summary.json").write_text("old")
    for name in ("old", "new"):
        with pytest.raises(KeyboardInterrupt), staged(tmp_path / name) as stage:
            (stage / "summary.json").write_text("new")
            raise KeyboardInterrupt
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["old", "summary.json"]
    assert (tmp_path / "old/summary.json").read_text() == "old"


def test_overwriting_keeps_the_users_other_files(tmp_path):
    for name in ("notes.txt", "summary.json"):
        (tmp_path / name).write_text("old")
    with staged(tmp_path) as stage:
        (stage / "summary.json").write_text("new")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"notes.txt": "old", "summary.json": "new"}


def test_result_names_never_collide_or_leave_the_folder():
    paths = map(Path, ["a/x.csv", "b/X.csv", "x-2.csv", "...csv"])
    assert result_names(list(paths)) == ["x", "X-3", "x-2", "recording"]


@pytest.mark.parametrize(("level", "size"), [(0, 1e-12), (1e9, 1), (0, 1e6)])
def test_the_variation_keeps_its_digits(tmp_path, level, size):
    values = level + size * np.random.default_rng(0).normal(size=50)
    write_series(tmp_path / "x.csv", np.arange(50) / 10, {"x": values})
    written = np.loadtxt(tmp_path / "x.csv", delimiter=",", skiprows=1)[:, 1]
    np.testing.assert_allclose(written, values, rtol=0, atol=1e-7 * size)


@pytest.mark.parametrize("digits", range(9, 18))
def test_numerals_are_pythons_own(digits):
    rng = np.random.default_rng(digits)
    powers = 10.0 ** np.arange(-120, 120)
    values = np.r_[
        rng.normal(size=3000) * 10.0 ** rng.integers(-7, 19, 3000),
        rng.integers(-(10**5), 10**5, 1000) / 10.0 ** rng.integers(-6, 12, 1000),  # with trailing zeros
        (rng.integers(10 ** (digits - 1), 10**digits, 1000) + 0.5) / 10.0 ** rng.integers(0, 15, 1000),  # ties
        np.outer(powers, 1 - np.r_[0, 10.0 ** -np.arange(8, 17)]).ravel(),
        [0, -0.0, np.inf, -np.inf, 5e-324, -1.7e308],
    ]
    assert as_lines([numerals(values, digits)]).decode().split(",")[1:] == [f"{x:.{digits}g}" for x in values]


def test_formulas_stay_text_and_gaps_stay_blank(tmp_path):
    write_series(tmp_path / "x.csv", np.array([0, 0.5]), {"=1+1": np.array([np.nan, -2]), "nan,a": np.ones(2)})
    assert (tmp_path / "x.csv").read_text() == 'time_s,\'=1+1,"nan,a"\n0.0,,1\n0.5,-2,1\n'
