import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dqpp.cli import main

SHORT = ["synth", "mixture.duration_s=20"]


def test_a_case_is_complete_and_depends_on_the_seed_alone():
    assert main(SHORT) == main([*SHORT, "out=same"]) == main([*SHORT, "out=other", "seed=1"]) == 0
    folder = Path("out/cases/pregnancy")
    first, same, other = (Path(each, "recording.csv").read_text() for each in (folder, "same", "other"))
    assert first.startswith("time_s,ppg\n") and first == same != other
    assert list(pd.read_csv(folder / "truth.csv")) == ["time_s", "respiration", "maternal", "fetal"]
    rates = pd.read_csv(folder / "rates.csv")
    assert list(rates) == ["time_s", "respiration_bpm", "maternal_bpm", "fetal_bpm"]
    np.testing.assert_allclose(rates.time_s, np.arange(200) / 10)
    assert json.loads((folder / "summary.json").read_text())["format_version"] == 1
    assert main(SHORT) == 1


@pytest.mark.parametrize("key", ["shape", "beats"])
def test_a_recorded_shape_is_played_at_given_rates(key):
    time_s = np.arange(2000) / 100
    pd.DataFrame({"time_s": time_s, "ir": np.sin(2 * np.pi * time_s)}).to_csv("finger (1).csv", index=False)
    Path("ctg.csv").write_text("time_s,FHR\n0,120\n20,120\n")
    steady = [f"mixture.sources.fetal.{name}_jitter=0" for name in ("period", "shape", "amplitude")]
    assert main([*SHORT, *steady, f"{key}={{fetal:finger (1).csv}}", "rates=ctg.csv", "rate_columns={fetal:FHR}"]) == 0
    power = np.abs(np.fft.rfft(pd.read_csv("out/cases/pregnancy/truth.csv").fetal)) ** 2
    # A sine at 2 Hz, which is bin 40, where the recipe's own pulse has strong harmonics.
    assert power[38:43].sum() > 0.98 * power.sum()


def test_an_ambiguous_channel_lists_the_choices(capsys):
    Path("two.csv").write_text("time_s,red,ir\n0,1,2\n0.1,4,1\n0.2,2,3\n")
    assert main([*SHORT, "beats={fetal:two.csv}"]) == 1
    assert "from: red, ir" in capsys.readouterr().err


def test_an_ecg_case_gives_its_beats_back_and_leaves_no_truth_behind(capsys):
    assert main(["synth", "mixture=ecg", "mixture.duration_s=15", "out=case"]) == 0
    assert main(["fecg", "case", "ppg=case/ppg.csv"]) == 0
    true, found = (
        pd.read_csv(f"{folder}/beats.csv").query("source == 'fetal'").time_s for folder in ("case", "out/case")
    )
    assert len(true) > 25 and max(np.abs(found - beat).min() for beat in true[1:-1]) < 0.02
    assert main(["synth", "mixture=ecg", "light=single", "out=other"]) == 1 and "no light=" in capsys.readouterr().err
    assert main(["synth", "mixture=demo", "light=single", "out=case", "overwrite=true"]) == 0
    assert {path.name for path in Path("case").glob("*.csv")} == {"recording.csv", "rates.csv", "sao2.csv"}


@pytest.fixture
def adult(make_case):
    """Raw light of three channels in their own units, with a gap, and the size of the pulse in each."""
    case, sizes = make_case("pregnancy", "duration_s=60", "fs=25", "~sources.fetal"), np.array([2.0, 30, 0.5])
    light = 1000 * sizes - np.outer(case.signal, sizes)
    light[300:310] = np.nan
    table = pd.DataFrame(light, columns=["near", "middle", "far"])
    table.to_csv("adult.csv", index=False)
    return table, sizes


@pytest.mark.parametrize("level_db", [-10, -20])
def test_a_background_gets_a_fetus_at_its_level_and_is_otherwise_unchanged(adult, level_db):
    assert main(["synth", "background=adult.csv", "fs=25", f"mixture.sources.fetal.level_db={level_db}", "out=a"]) == 0
    both, fetal = (pd.read_csv(f"a/{name}.csv", index_col="time_s") for name in ("recording", "fetal"))
    np.testing.assert_allclose(both - fetal, adult[0], rtol=1e-6)
    np.testing.assert_allclose(fetal.std() / adult[1], 10 ** (level_db / 20) * np.array([0, 0.5, 1]), rtol=0.1)
    assert fetal.far.diff().skew() < 0 and list(pd.read_csv("a/rates.csv")) == ["time_s", "fetal_bpm"]


def test_a_sweep_over_the_level_shows_how_faint_a_fetus_is_found(adult):
    levels = "mixture.sources.fetal.level_db=-10,-50"
    assert main(["synth", "-m", "background=adult.csv", "fs=25", levels, "report=false", "out=levels"]) == 0
    cases = sorted(str(path.parent) for path in Path("levels").glob("*/recording.csv"))
    assert main(["track", *cases, "reference=rates.csv", "report=false"]) == 0
    clear, lost = (json.loads(path.read_text())["figures"] for path in sorted(Path("out").glob("*/summary.json")))
    assert clear["fetal_mae_bpm"] < 4 and clear["fetal_confident_share"] > 0.5 > 0.1 > lost["fetal_confident_share"]


@pytest.mark.parametrize(
    ("word", "cause"),
    [("shares=[1,2]", "near, middle, far"), ("shares=[0,0,0]", "no measure"), ("light=single", "its own light")],
)
def test_a_background_that_cannot_take_a_fetus_says_why(adult, capsys, word, cause):
    assert main(["synth", "background=adult.csv", "fs=25", word]) == 1
    assert cause in capsys.readouterr().err and not Path("out/cases/pregnancy").exists()
