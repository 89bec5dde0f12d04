import io
import json
import select
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import dqpp
from dqpp.cli import main
from dqpp.io.stream import open_stream
from dqpp.tracking import SHIPPED_WEIGHTS, LiveTracker
from dqpp.training import weights
from dqpp.training.examples import FOCUS, draw_examples, new_models
from dqpp.training.fitting import error_bpm, fit
from dqpp.weights import seeded
from rttraq import Rows, Tracker


@pytest.fixture
def case(make_case):
    case = make_case("demo")
    pd.DataFrame({"time_s": np.arange(len(case.signal)) / case.fs, "ppg": case.signal}).to_csv("a.csv", index=False)
    return case


def pipe(monkeypatch, text, *words):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    return main(["track", "-", *words])


def test_files_and_standard_input_agree_and_separate_reads_the_rates(case, monkeypatch, capsys, sdr):
    assert main(["track", "a.csv"]) == 0
    rates = pd.read_csv("out/a/rates.csv")
    assert rates.time_s.tolist() == list(range(1, 60))
    assert np.abs(rates.fetal_bpm - case.rates_bpm["fetal"][80::80])[48:].mean() < 3
    assert json.loads(Path("out/a/summary.json").read_text())["confident_share"]["fetal"] > 0.6
    capsys.readouterr()
    assert pipe(monkeypatch, Path("a.csv").read_text(), "fs=80") == 0
    printed = capsys.readouterr()
    pd.testing.assert_frame_equal(pd.read_csv(io.StringIO(printed.out)), rates, atol=0.03, check_dtype=False)
    assert not printed.err
    assert main(["track", "a.csv", "causal=false"]) == 1
    assert main(["separate", "a.csv", "rates=out/a/rates.csv", "out=split"]) == 0
    assert sdr(pd.read_csv("split/a/sources.csv")["ppg.fetal"], case.sources["fetal"]) > 8


def test_a_row_arrives_while_the_pipe_is_still_open(case):
    command = [sys.executable, "-m", "dqpp", "track", "-", "fs=80"]
    with subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-1, bufsize=0) as process:
        process.stdin.write("".join(f"{sample}\n" for sample in case.signal[:81]).encode())
        for start in (b"time_s,", b"1,"):
            assert select.select([process.stdout], [], [], 120)[0]
            assert process.stdout.readline().startswith(start)
        process.stdout.close()
        process.stdin.write(b"1\n" * 200)
        process.stdin.close()
        assert process.stderr.read() == b""


def test_gaps_garbage_and_a_wrong_rate_in_a_stream(case, monkeypatch, capsys):
    lines = Path("a.csv").read_text().splitlines()
    lines[500] = "1,2,oops"
    assert pipe(monkeypatch, "\n".join(lines[:2401] + lines[3201:]), "fs=80") == 0
    printed = capsys.readouterr()
    rates = pd.read_csv(io.StringIO(printed.out), index_col=0)
    assert len(rates) == 59
    assert rates.maternal_confidence.loc[33:40].max() == 0
    assert "Line 501 cannot be read" in printed.err
    assert pipe(monkeypatch, "\n".join(lines[:1200]), "fs=100") == 0
    assert "disagrees with fs=100" in capsys.readouterr().err


@pytest.mark.parametrize(
    "text",
    [
        "Sensor ready, v2\n\ntime_s,ppg\ns,V\n0,-1.5\n,\n0.01,2\n\n",
        "\ufefftime_s;ppg;\r\n0;\u22121,5;\r\n0,01;2;\r\n",
        "# log\n-1.5\n2",
        "sample ppg\n7 -1.5\n8 2\n",
    ],
)
def test_streams_as_devices_send_them(text):
    assert list(open_stream(io.BytesIO(text.encode()), None, 100)[1]) == [[-1.5], [2]]


@pytest.mark.parametrize(
    ("text", "words", "message"),
    [
        ("1\n", [], "no sampling rate"),
        ("", ["fs=80"], "is empty"),
        ("1,2\n", ["fs=80"], "unclear which columns"),
        ("red,ir\n1,2\n", ["fs=80", "channels=[rde]"], "Did you mean red"),
        ("1\n" + "x\n" * 300, ["fs=80"], "cannot be read"),
        ("1" * 70_000, ["fs=80"], "longer than"),
        ("1\n", ["fs=80", "causal=false"], "live and alone"),
        ("1\n", ["fs=5"], "Nyquist"),
    ],
    ids=range(8),
)
def test_bad_streams(monkeypatch, capsys, text, words, message):
    assert pipe(monkeypatch, text, *words) == 1
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["tracker=rttraq", "causal=false"], "only runs live"),
        (["tracker=dpt", "weights=a.csv"], "has no weights"),
        (["weights=a.csv"], "does not hold"),
        (["weights=none.npz"], "cannot be read"),
        (["sources.bands_bpm.fetal=[200,100]"], "band of fetal"),
        (["sources.bands_bpm.fetal=[30,400]"], "Keep it within"),
        (["sources.names=[heart]"], "sources.names"),
        (["tracker=rttraq", "tracker.spectrum.decay=2"], "decay is 2"),
        (["fs=8000"], "too short"),
    ],
)
def test_bad_settings(case, capsys, words, message):
    assert main(["track", "a.csv", *words]) == 1
    assert message in capsys.readouterr().err
    assert not Path("out").exists()


def test_an_experiment_sweeps(case):
    assert main(["track", "a.csv", "experiment=rttraq_length"]) == 0
    summaries = [json.loads(file.read_text()) for file in Path("out").glob("*/a/summary.json")]
    assert {summary["config"]["tracker"]["spectrum"]["length"] for summary in summaries} >= {320, 1280, 2560}


def test_separating_without_rates(case, sdr):
    assert main(["separate", "a.csv"]) == 0
    assert sdr(pd.read_csv("out/a/sources.csv")["ppg.fetal"], case.sources["fetal"]) > 12
    assert np.abs(pd.read_csv("out/a/rates.csv").fetal_bpm - case.rates_bpm["fetal"][80::80]).mean() < 2


@pytest.mark.parametrize("method", ["harmonic", "masking"])
def test_separating_without_rates_invents_no_fetus(case, method):
    with pytest.warns(dqpp.InputWarning) as warned:
        result = dqpp.separate(case.signal - case.sources["fetal"], fs=80, method=method)
    assert "fetal rate is a guess" in str(warned[0].message)
    assert list(result.not_found_s) == ["fetal"]
    assert not result.sources["fetal"].any()
    assert not result.track.confidence["fetal"].any()


def test_training_lowers_the_error_on_unseen_recordings_and_its_weights_track(case):
    assert main(["train", "recordings=48", "epochs=8", "keep=[breath,faint]"]) == 0
    errors = json.loads(Path("out/train/summary.json").read_text())["unseen_error_bpm"]
    assert errors["pulse"]["after"] < 0.5 * errors["pulse"]["before"]
    assert main(["track", "a.csv", "weights=out/train/weights.npz"]) == 0
    assert np.abs(pd.read_csv("out/a/rates.csv").maternal_bpm - case.rates_bpm["maternal"][80::80])[20:].mean() < 5


def test_the_fetal_network_learns_the_recordings_that_it_is_shown():
    """It needs thousands to do better on others."""
    with seeded(0):
        models = new_models("stft", weights.load_models())
        models.roles["faint"] = model = new_models("stft").of("faint")
    focus = replace(FOCUS["faint"], sensors={"rest": 1}, pregnant=1)
    examples = draw_examples(models, "faint", focus, 3, 40, (0,), 0)
    before = error_bpm(model, examples)
    fit(model, [examples] * 60, 60, 0.01, torch.device("cpu"))
    assert error_bpm(model, examples) < 0.5 * before


def test_the_same_seed_gives_the_same_weights():
    for out in "ab":
        assert main(["train", "recordings=4", "epochs=1", f"out={out}"]) == 0
    with np.load("a/weights.npz") as first, np.load("b/weights.npz") as second:
        assert all(np.array_equal(first[name], second[name]) for name in first)


def test_parts_that_are_kept_stay_as_shipped(capsys):
    assert main(["train", "recordings=2", "epochs=1", "keep=[breath,pulse]"]) == 0
    with np.load("out/train/weights.npz") as own, np.load(SHIPPED_WEIGHTS) as shipped:
        changed = {name.split(".")[1] for name in own if "." in name and (own[name] != shipped[name]).any()}
    assert changed == {"faint"}
    assert main(["train", "keep=[fetus]", "out=b"]) == 1 and "one or two of: breath" in capsys.readouterr().err


def test_weights_are_small_versioned_and_never_unpickled():
    assert SHIPPED_WEIGHTS.stat().st_size < 1e6
    with np.load(SHIPPED_WEIGHTS) as shipped:
        np.savez("newer.npz", **{**shipped, "format_version": 99})
        np.savez("pickled.npz", **{**shipped, "spectrum": np.array(["stft"], dtype=object)})
    with pytest.raises(dqpp.InputError, match="format version 99"):
        weights.load_models("newer.npz")
    with pytest.raises(dqpp.InputError, match="does not hold"):
        weights.load_models("pickled.npz")


@pytest.mark.parametrize("bpm", [60, 100])
def test_a_pulse_that_is_a_plain_sine_is_found(bpm):
    wave = np.sin(2 * np.pi * bpm / 60 * np.arange(1200) / 40) + 0.02 * np.random.default_rng(0).normal(size=1200)
    with pytest.warns(dqpp.InputWarning, match="respiration rate is a guess"):
        track = dqpp.track(wave, fs=40, sources="adult")
    assert (track.bpm["pulse"][10:] - bpm).abs().max() < 1 and track.confidence["pulse"][10:].min() > 0.5


def test_a_live_rhythm_outside_its_band_warns_once():
    class Racing(Tracker):
        def initial_state(self, streams, channels):
            return {"second": 0}

        def _advance(self, block, state):
            second, one = state["second"] + 1, torch.ones(1, 1, 1)
            return Rows(torch.tensor([second]), one * (240 if second > 3 else 140), 0 * one, one[0]), {"second": second}

    live = LiveTracker(Racing(20, {"fetal": [110, 180]}), 1)
    with pytest.warns(dqpp.InputWarning, match="about 240 bpm, outside its band of 110 to 180.* by 8 s") as caught:
        for _ in range(20):
            live(torch.zeros(1, 20))
    assert len(caught) == 1
