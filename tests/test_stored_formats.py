"""Files that were stored in format version 1 must open in every later release. Never regenerate the fixtures."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import dqpp
from dqpp.cli import main
from dqpp.commands.runtime.overview import write_overview
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.writers.provenance import read_summary

STORED = Path(__file__).parent / "fixtures/format_1"


def test_sources_add_up_to_their_recording():
    sources, recording = dqpp.read(STORED / "separate/sources.csv"), dqpp.read(STORED / "case")
    assert sources.channels == ("ppg.respiration", "ppg.maternal", "ppg.fetal", "ppg.residual") and sources.fs == 16
    np.testing.assert_allclose(sources.data.sum(0), recording.data[0], atol=1e-7)


def test_tracked_rates_open():
    rates, table = dqpp.read_rates(STORED / "track/rates.csv"), pd.read_csv(STORED / "track/rates.csv")
    assert list(rates) == ["respiration", "maternal", "fetal"]
    np.testing.assert_array_equal(rates["fetal"], [table.time_s, table.fetal_bpm])


def test_a_calibration_gives_the_saturations_that_were_stored_with_it():
    calibration, rows = dqpp.Calibration.load(STORED / "spo2/calibration.json"), pd.read_csv(STORED / "spo2/spo2.csv")
    np.testing.assert_allclose(calibration(torch.tensor(rows.ratio.to_numpy())[None]), rows.spo2_pct, atol=0.02)
    np.testing.assert_array_equal(read_saturation(STORED / "spo2/spo2.csv")[1], rows.spo2_pct)
    assert (calibration.wavelengths_nm, calibration.left_out, calibration.agreement.points) == ((740, 850), "points", 5)


def test_a_calibration_is_saved_again_in_the_present_version(tmp_path):
    old = dqpp.Calibration.load(STORED / "spo2/calibration.json")
    old.save(path := tmp_path / "calibration.json")
    assert '"format_version": 3' in path.read_text() and dqpp.Calibration.load(path) == old
    assert old.subjects == 1 and old.correction is None


def test_a_case_still_scores_as_it_did(tmp_path):
    assert main(["benchmark", str(STORED / "case"), "methods=[masking]", f"out={tmp_path}"]) == 0
    stored, fresh = pd.read_csv(STORED / "benchmark/results.csv"), pd.read_csv(tmp_path / "results.csv")
    np.testing.assert_allclose(fresh.sdr_db, stored.sdr_db, atol=0.01)
    assert set(stored) <= set(fresh)


def test_results_join_a_studys_table(tmp_path):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    table = pd.read_csv(write_overview(tmp_path, {}, start=True, protected=[]), index_col="name")
    assert list(table.command) == ["separate", "spo2", "track"] and table.fetal_bpm["track"] == pytest.approx(
        135, abs=1
    )


@pytest.mark.parametrize("name", ["case", "separate", "track", "spo2", "benchmark"])
def test_summaries_open(name):
    assert read_summary(STORED / name)["format_version"] == 1


def test_results_load_as_they_were_stored():
    with pytest.warns(dqpp.InputWarning, match="outdated: it is from dqpp 0.1.0.*overwrite=true"):
        track, separation, oximetry = (dqpp.load(STORED / name) for name in ("track", "separate", "spo2"))
    pd.testing.assert_frame_equal(track.to_dataframe(), pd.read_csv(STORED / "track/rates.csv"), check_dtype=False)
    np.testing.assert_allclose(separation.recording.data, dqpp.read(STORED / "case").data, atol=1e-7)
    assert separation.snr_db["fetal"].shape == (1, 16) and separation.rates_bpm["fetal"].isnan().all()
    np.testing.assert_allclose(oximetry.spo2_pct, pd.read_csv(STORED / "spo2/spo2.csv").spo2_pct)
    assert oximetry.calibration == dqpp.Calibration.load(STORED / "spo2/calibration.json")
    assert "saturation 53 %" in repr(oximetry) and "waveforms-1" in dqpp.figures(separation)


def test_the_same_words_find_their_result_outdated_and_others_do_not(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(STORED / "case", "case")
    folder = Path(shutil.copytree(STORED / "track", "out/recording"))
    for left_out in ("rates.png", "report.html"):
        (folder / left_out).touch()
    assert main(["track", "case/recording.csv"]) == 0
    said = capsys.readouterr()
    assert "(outdated)" in said.out and "from dqpp 0.1.0" in said.err and "overwrite=true" in said.err
    for word in ("causal=false", "tracker=dpt", "sources=adult", "sources.bands_bpm.fetal=[90,200]", "motion=[ppg]"):
        assert main(["track", "case/recording.csv", word]) == 1 and "exists already" in capsys.readouterr().err
