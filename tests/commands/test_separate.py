import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqpp
from dqpp.cli import main

TIME = np.arange(1000) / 25
PULSE = np.sin(2 * np.pi * 1.3 * TIME)
SIGNAL = 8e6 + PULSE + np.sin(2 * np.pi * 0.2 * TIME)


@pytest.fixture(autouse=True)
def case(in_empty_folder):
    Path("case").mkdir()
    pd.DataFrame({"time_s": TIME, "ppg": SIGNAL}).to_csv("case/recording.csv", index=False)
    Path("case/rates.csv").write_text("time_s,pulse_bpm\n0,78\n40,78\n")


@pytest.fixture
def no_picture(monkeypatch):
    """Drawing takes most of a run's time."""
    monkeypatch.setattr("dqpp.report.paper.save_grid", lambda path, *parts: path.touch())


def separate(*words):
    return main(["separate", "method=masking", *words])


def files(folder="."):
    return {path.as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def test_a_case_folder_gives_sources_a_picture_and_a_summary():
    assert separate("case") == 0
    written = files().keys() - files("case").keys()
    tables = "sources.csv", "rates_used.csv", "removed.csv", "shapes.csv"
    assert written == {f"out/case/{name}" for name in (*tables, "separation.png", "report.html", "summary.json")}
    sources = pd.read_csv("out/case/sources.csv", index_col="time_s")
    assert list(sources) == ["ppg.pulse", "ppg.residual"]
    np.testing.assert_allclose(sources.index, TIME)
    np.testing.assert_allclose(sources.sum(axis=1), SIGNAL, rtol=0, atol=1e-7)
    assert np.std(sources["ppg.pulse"] - PULSE) < 0.1
    summary = json.loads(Path("out/case/summary.json").read_text())
    assert summary["input"]["sha256"] == hashlib.sha256(Path("case/recording.csv").read_bytes()).hexdigest()
    assert (summary["format_version"], summary["package_version"]) == (1, dqpp.__version__)
    assert summary["warnings"] == [
        "Sources that the rates leave out were tracked and removed: respiration (about 12 bpm)."
    ]
    assert summary["config"]["method"]["_target_"].endswith("SpectralMasking")
    assert set(summary["timings_s"]) == {"read", "separate", "write", "draw"}


def test_gaps_stay_blank_and_are_named(no_picture, capsys):
    pd.read_csv("case/recording.csv").drop(range(250, 300)).to_csv("case/recording.csv", index=False)
    assert separate("case") == 0
    sources = pd.read_csv("out/case/sources.csv", index_col="time_s")
    assert len(sources) == 1000 and np.flatnonzero(sources.isna().all(axis=1)).tolist() == list(range(250, 300))
    summary = json.loads(Path("out/case/summary.json").read_text())
    assert summary["gaps_s"] == {"ppg": [[10, 12]]}
    assert "10 to 12 s" in summary["warnings"][0] and "10 to 12 s" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["données (1)", "Messung März (1), a=b", "${x}", "seed=1", "[bold]x"])
def test_awkward_file_names(no_picture, capsys, name):
    shutil.copy("case/recording.csv", f"{name}.csv")
    shutil.copy("case/rates.csv", f"{name} rates.csv")
    assert separate(f"{name}.csv", f"rates={name} rates.csv", f"out={name}") == 0
    assert Path(name, name, "sources.csv").exists() and name in capsys.readouterr().out


@pytest.mark.parametrize("words", [["sources=adult"], ["rate_columns={respiration:respiration,pulse:PULSE}"]])
def test_rates_from_columns_without_the_suffix(no_picture, words):
    Path("monitor.csv").write_text("Time [s], SpO2, PULSE, Respiration\n0,97,78,12\n40,97,78,12\n")
    assert separate("case", "rates=monitor.csv", "method.harmonics=1", *words) == 0
    sources = pd.read_csv("out/case/sources.csv")
    assert list(sources) == ["time_s", "ppg.respiration", "ppg.pulse", "ppg.residual"]
    assert np.corrcoef(sources["ppg.pulse"], PULSE)[0, 1] > 0.9


def test_several_channels_are_listed_when_none_was_chosen(no_picture, capsys):
    pd.DataFrame({"a": PULSE, "b": -2 * PULSE}).to_csv("two.csv", index=False)
    assert separate("two.csv", "fs=25", "rates={pulse:78}") == 0
    assert "channels: a, b" in capsys.readouterr().err
    sources = pd.read_csv("out/two/sources.csv")
    np.testing.assert_allclose(sources["b.pulse"], -2 * sources["a.pulse"], atol=1e-6)


def test_a_broken_input_does_not_stop_the_others_and_namesakes_are_kept_apart(no_picture, capsys):
    shutil.copytree("case", "other/case")
    Path("broken.csv").touch()
    assert separate("case", "broken.csv", "other/case") == 1
    assert "1 of 3 inputs failed: broken.csv" in capsys.readouterr().err
    assert sorted(path.name for path in Path("out").iterdir()) == ["case", "case-2", "index.html", "study.csv"]


def test_results_are_replaced_only_on_request_and_refused_before_computing(no_picture, monkeypatch, capsys):
    assert separate("case") == 0
    before = files()
    with monkeypatch.context() as patch:
        patch.setattr("dqpp.separation.separate", lambda *given, **options: pytest.fail("computed"))
        assert separate("case", "seed=1") == 1
    assert "overwrite=true" in capsys.readouterr().err and files() == before
    assert separate("case", "seed=1", "overwrite=true") == 0
    assert json.loads(Path("out/case/summary.json").read_text())["config"]["seed"] == 1


@pytest.mark.parametrize(
    "words",
    [
        ["case"],
        ["sources/sources.csv", "rates={pulse:78}"],
        ["sources.csv", "rates=sources/sources.csv"],
        ["sources.csv", "rates={pulse:78}"],
    ],
)
def test_inputs_are_never_written_over(words, capsys):
    Path("sources").mkdir()
    shutil.copy("case/recording.csv", "sources/sources.csv")
    Path("sources.csv").symlink_to("sources/sources.csv")
    before = files()
    assert separate(*words, "out=.", "overwrite=true") == 1
    assert "over the input" in capsys.readouterr().err and files() == before


def test_each_point_of_a_sweep_has_its_own_folder(no_picture):
    assert separate("-m", "case", "method.window_s=4,6", "seed=3") == 0
    for window_s in (4, 6):
        used = json.loads(Path(f"out/method.window_s={window_s}/case/summary.json").read_text())["config"]
        assert (used["method"]["window_s"], used["seed"]) == (window_s, 3)


@pytest.mark.parametrize("format", ["edf", "mat", "npz"])
def test_sources_in_other_formats_read_back(no_picture, format):
    assert separate("case", "out=plain") == separate("case", f"format={format}") == 0
    plain, other = (dqpp.read(path, ["ppg.pulse"]) for path in ("plain/case/sources.csv", f"out/case/sources.{format}"))
    assert other.fs == plain.fs and not Path("out/case/sources.csv").exists()
    np.testing.assert_allclose(other.data, plain.data, atol=1e-4)
    np.testing.assert_allclose(dqpp.load("out/case").sources["pulse"], plain.data, atol=1e-4)


def test_the_mean_pulse_and_its_spread_are_written(no_picture):
    assert separate("case", "average_beats=20") == 0
    shapes = pd.read_csv("out/case/shapes.csv")
    whole, groups = shapes[shapes.time_s.isna()], shapes.dropna()
    assert np.ptp(whole["mean"]) == pytest.approx(2, abs=0.1) and len(whole) == 64
    assert (set(groups.beats), groups.time_s.nunique()) == ({20}, 2) and (whole.sd > 0).all()
