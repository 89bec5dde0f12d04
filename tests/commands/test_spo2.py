import io
import json
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dqpp.cli import main


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    folder = tmp_path_factory.mktemp("light")
    for seed, name in enumerate("ab"):
        shared = ["light=single", "light.saturation_pct.fetal=[65,35]", "mixture.duration_s=70", "mixture.fs=40"]
        assert main(["synth", *shared, f"seed={seed}", f"out={folder / name}"]) == 0
    return folder


@pytest.fixture(autouse=True)
def cases(made, in_empty_folder):
    shutil.copytree(made, ".", dirs_exist_ok=True)


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def test_every_output_says_uncalibrated_and_the_truth_is_only_compared_with(capsys):
    assert main(["spo2", "a", "figures=pdf"]) == 0
    rows, truth = pd.read_csv("out/a/spo2.csv"), pd.read_csv("a/sao2.csv")
    assert list(rows) == ["time_s", "ratio", "spo2_pct", "confidence", "uncalibrated", "low_pct", "high_pct"]
    assert rows.uncalibrated.all() and (rows.high_pct - rows.spo2_pct).min() > 25
    error = np.abs(rows.spo2_pct.to_numpy() - truth.sao2_pct[1:].to_numpy()).mean()
    assert error < 4 and summary("out/a")["figures"]["mae"] == pytest.approx(error, abs=0.01)
    for text in (
        capsys.readouterr().out,
        *(Path("out/a", name).read_text() for name in ("summary.json", "report.html")),
    ):
        assert "(uncalibrated)" in text
    assert Path("out/a/figure-saturation.pdf").read_bytes().startswith(b"%PDF")
    Path("a/sao2.csv").unlink()
    assert main(["spo2", "a", "overwrite=true"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("out/a/spo2.csv"), rows)
    assert not Path("out/a/figure-saturation.pdf").exists()


def test_subjects_are_left_out_in_turn_and_the_file_serves_a_later_run(capsys):
    assert main(["spo2", "a", "b", "sao2=sao2.csv"]) == 0
    figures = summary("out/a")["figures"]
    assert "subjects left out" in capsys.readouterr().out and figures["mae"] < 0.6 * figures["guessing_mae"]
    assert Path("out/a/calibration.json").read_text() == Path("out/b/calibration.json").read_text()
    assert pd.read_csv("out/agreement.csv").mae[0] == pytest.approx(figures["calibration_mae"], abs=0.002)
    assert main(["spo2", "a", "b", "sao2=sao2.csv"]) == 0 and capsys.readouterr().out.count("done before") == 2
    assert main(["spo2", "b", "calibration=out/a/calibration.json", "out=later"]) == 0
    later = pd.read_csv("later/b/spo2.csv")
    pd.testing.assert_frame_equal(later, pd.read_csv("out/b/spo2.csv"))
    assert not later.uncalibrated.any() and summary("later/b")["calibrated"]


def test_a_reference_of_saturations_is_compared_with_and_anchors_nothing():
    Path("a/sao2.csv").rename("a/oximeter.csv")
    assert main(["spo2", "a", "reference=oximeter.csv", "report=false"]) == 0
    rows, pairs = pd.read_csv("out/a/spo2.csv", index_col=0), pd.read_csv("out/a/comparison.csv", index_col="time_s")
    assert rows.uncalibrated.all() and len(pairs) == len(rows)
    np.testing.assert_allclose(pairs.estimate, rows.spo2_pct, atol=0.01)


def test_standard_input_gives_the_rows_of_a_causal_run(monkeypatch, capsys):
    assert main(["spo2", "a/recording.csv", "causal=true"]) == 0
    capsys.readouterr()
    swapped = pd.read_csv("a/recording.csv")[["time_s", "d1_850", "d1_740"]].to_csv(index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(swapped.encode())))
    assert main(["spo2", "-", "fs=40"]) == 0
    live, stored = pd.read_csv(io.StringIO(capsys.readouterr().out)), pd.read_csv("out/recording/spo2.csv")
    assert np.abs(live.spo2_pct - stored.spo2_pct)[25:].max() < 1.5 and live.uncalibrated.all()


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["a", "sao2=few.csv"], "too few reference points"),
        (["a", "b", "sao2=few.csv"], "1 file(s) for 2 inputs"),
        (["a", "calibration=few.csv"], "not a whole calibration"),
        (["a", "channels=[d1_740]", "wavelengths=[740]"], "only one wavelength"),
        (["a", "dark=[night]"], "no dark channel night"),
        (["a", "source=foetal"], "Did you mean fetal?"),
        (["a", "carriers_hz=[690,940]", "wavelengths=[740,850]"], "Carriers need 320 Hz"),
    ],
)
def test_mistakes_leave_no_number(words, cause, capsys):
    Path("few.csv").write_text("time_s,sao2_pct\n200,60\n500,40\n")
    assert main(["spo2", *words]) == 1
    assert cause in capsys.readouterr().err and not Path("out").exists()
