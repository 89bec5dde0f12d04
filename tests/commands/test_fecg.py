import io
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from benchmarks.ecg import f1

from dqpp.cli import main
from dqpp.io.formats.wfdb import library
from dqpp.writers.case import ECG_CASE_FILES, write_ecg_case
from dqpp.writers.results import write_annotations
from synth.ecg import AbdominalEcg


def read_annotations(record, extension):
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        return library().rdann(record, extension)


@pytest.fixture
def case():
    case = AbdominalEcg(duration_s=14, fs=250, leads=2).render(0)
    Path("case").mkdir()
    write_ecg_case(Path("case"), case)
    return case


def test_the_files_hold_the_true_beats_and_are_replaced_only_when_asked(case, capsys):
    assert {file.name for file in Path("case").iterdir()} == set(ECG_CASE_FILES)
    assert main(["fecg", "case", "ppg=case/ppg.csv"]) == 0
    assert "ms after R" in capsys.readouterr().out
    found, truth = (pd.read_csv(f"{folder}/beats.csv") for folder in ("out/case", "case"))
    assert list(found) == ["time_s", "source"] and found.time_s.is_monotonic_increasing
    for source, extension in (("maternal", "mqrs"), ("fetal", "fqrs")):
        found_s, truth_s = (table.time_s[table.source == source].to_numpy() for table in (found, truth))
        np.testing.assert_allclose(*(s[(s > 0.1) & (s < 13.9)] for s in (found_s, truth_s)), atol=0.02)
        annotations = read_annotations("out/case/beats", extension)
        np.testing.assert_allclose(annotations.sample / annotations.fs, found_s, atol=0.0021)
    rates = pd.read_csv("out/case/rates.csv")
    assert np.abs(rates.fetal_bpm - case.rates_bpm["fetal"][250::250]).max() < 3 and rates.fetal_confidence.min() > 0.5
    ecg = pd.read_csv("out/case/fetal_ecg.csv")
    assert list(ecg) == list(pd.read_csv("case/truth.csv").filter(regex="time|fetal")) and len(ecg) == 3500
    delays = pd.read_csv("out/case/delays.csv").set_index(["wave", "point"])
    assert delays.mean_ms["R", "onset"] == pytest.approx(200, abs=30)
    summary = json.loads(Path("out/case/summary.json").read_text())
    assert summary["ppg"]["fs"] == pytest.approx(100) and summary["figures"]["fetal_beats"] == sum(
        found.source == "fetal"
    )

    assert [row["shows_fetus"] for row in summary["leads"]] == ["yes", "yes"]
    steps_ms = 1000 * np.diff(case.beats_s["fetal"], 2)
    assert summary["figures"]["fetal_rmssd_ms"] == pytest.approx(np.sqrt(np.mean(steps_ms**2)), abs=0.7)
    page = Path("out/case/report.html").read_text(encoding="utf-8")
    assert "Averaged fetal complex" in page and "from beat to beat" in page

    assert main(["fecg", "case"]) == 1
    assert main(["fecg", "case", "detector=lullaby", "overwrite=true"]) == 0
    assert not Path("out/case/delays.csv").exists()


def test_a_ppg_channel_is_no_lead_and_annotations_count_from_the_first_sample(case):
    time_s = np.arange(3500) / 250
    pleth = np.interp(time_s, np.arange(1400) / 100, case.ppg)
    pd.DataFrame({"time_s": 50 + time_s, "dead": 0.0, "ecg": case.leads[0], "pleth": pleth}).to_csv(
        "a.csv", index=False
    )
    assert main(["fecg", "a.csv", "ppg_channel=pleth"]) == 0
    summary = json.loads(Path("out/a/summary.json").read_text())
    assert summary["channels"] == ["dead", "ecg"] and len(summary["delays"]) == 6
    found_s = pd.read_csv("out/a/beats.csv").query("source == 'fetal'").time_s
    np.testing.assert_allclose(50 + read_annotations("out/a/beats", "fqrs").sample / 250, found_s, atol=0.0021)


def test_standard_input_gives_the_beats_and_rates_of_a_causal_file(case, monkeypatch, capsys):
    table = pd.DataFrame({"pleth": np.interp(np.arange(3500) / 2.5, np.arange(1400), case.ppg), "ecg": case.leads[0]})
    table[:2900].to_csv("a.csv", index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("a.csv").read_bytes())))
    assert main(["fecg", "-", "fs=250", "ppg_channel=pleth"]) == 0
    rows = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert main(["fecg", "a.csv", "fs=250", "ppg_channel=pleth", "causal=true", "report=false"]) == 0
    rates, beats = pd.read_csv("out/a/rates.csv"), pd.read_csv("out/a/beats.csv")
    np.testing.assert_allclose(rows[list(rates)][:-1], rates, atol=0.006)
    found_s = np.array(" ".join(rows.fetal_beats_s.dropna()).split(), float)
    np.testing.assert_allclose(found_s, beats.time_s[beats.source == "fetal"], atol=0.001)
    assert f1(found_s, case.beats_s["fetal"][case.beats_s["fetal"] < 11.5]) > 97


@pytest.mark.parametrize("beats_s", [[], [0, 0.5, 4000]])
def test_annotations_are_read_back(beats_s):
    write_annotations(Path("beats.fqrs"), np.array(beats_s), 124.945)
    assert read_annotations("beats", "fqrs").sample.tolist() == [round(s * 124.945) for s in beats_s]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "No recording"),
        ("case detector=ica", "Choose from: lullaby, matched"),
        ("case detector.band_bpm=[200,100]", "detector.band_bpm is"),
        ("case detector.chunk_s=2", "10 or more"),
        ("case case ppg=case/ppg.csv", "one INPUT"),
        ("case causal=maybe", "causal"),
        ("-", "no sampling rate"),
        ("- fs=50", "too slow"),
        ("- case fs=250", "live and alone"),
        ("case ppg_fs=100", "Add ppg=FILE"),
        ("case ppg=none.csv", "none.csv"),
        ("case channels=[abdomen_1] ppg_channel=abdomen_1", "no ECG lead"),
        ("case/ppg.csv fs=80", "too slow"),
    ],
)
def test_mistakes_are_named_and_leave_nothing(case, line, cause, capsys):
    assert main(["fecg", *line.split()]) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1] and not Path("out").exists()
