"""Rates that leave sources out."""

import json

import numpy as np
import pandas as pd
import pytest
import torch

import dqpp
from dqpp.cli import main
from dqpp.validation.roles import left_out

PREGNANCY = ("respiration", "maternal", "fetal")


@pytest.fixture(scope="module")
def case(make_case):
    return make_case("pregnancy", "duration_s=100", "fs=40")


@pytest.mark.parametrize(
    ("given", "tracked", "expected"),
    [
        ({"fetal": 140}, (15, 80, 140), ["respiration", "maternal"]),
        ({"fetal": 140}, (15, 70, None), ["respiration", "maternal"]),
        ({"fetal": 55}, (None, 110, 55), ["maternal"]),
        ({"fetal": 80}, (None, 80, 140), []),
        ({"maternal": 80}, (None, 80, 140), ["fetal"]),
        ({"maternal": 80}, (None, 80, 160), []),
        ({"respiration": 20}, (20, 80, None), ["maternal"]),
        ({"fhr": 140}, (15, 80, 120), ["respiration", "maternal"]),
        ({"pulse": 150}, (15, 75, 150), ["respiration"]),
        ({"breath": 12, "pulse": 60}, (24, 60, 95), []),
    ],
)
def test_tracked_rhythms_are_matched_with_the_given_ones(given, tracked, expected):
    found = {name: np.r_[np.nan, np.full(9, bpm)] for name, bpm in zip(PREGNANCY, tracked, strict=True) if bpm}
    rates = {name: np.full(10, bpm + 0.5) for name, bpm in given.items()}
    assert left_out(rates, found, PREGNANCY, ["respiration", "breath"]) == expected


@pytest.mark.parametrize("name", ["fetal", "baby"])
def test_they_are_removed_to_the_residual(case, sdr, name):
    with pytest.warns(dqpp.InputWarning, match="leave out were tracked and removed: respiration .* and maternal"):
        result = dqpp.separate(case.signal, {name: case.rates_bpm["fetal"]}, fs=40)
    assert list(result.sources) == list(result.rates_bpm) == list(result.snr_db) == [name]
    assert sdr(result.sources[name], case.sources["fetal"]) > 15
    assert sdr(result.removed["maternal"], case.sources["maternal"]) > 18
    torch.testing.assert_close(result.sources[name] + result.residual, torch.from_numpy(case.signal))
    whole = dqpp.pulse_shapes(dqpp.separate(case.signal, case.rates_bpm, fs=40))["fetal"]
    assert dqpp.pulse_shapes(result)[name].sd.mean() < 1.3 * whole.sd.mean()


def test_nothing_is_removed_where_nothing_is_left_out(make_case):
    case = make_case("mix1", "duration_s=60")
    for names in (("maternal", "fetal"), ("mum", "baby")):
        assert not dqpp.separate(
            case.signal, dict(zip(names, case.rates_bpm.values(), strict=True)), fs=case.fs
        ).removed


def test_a_tracker_of_the_given_sources_alone_turns_it_off(case):
    tracker = dqpp.make_tracker(40, sources={"maternal": [45, 140]})
    assert not dqpp.separate(case.signal, {"maternal": case.rates_bpm["maternal"]}, fs=40, tracker=tracker).removed


def test_the_command_keeps_its_columns_and_says_what_it_removed(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    time_s = np.arange(len(case.signal)) / 40
    pd.DataFrame({"time_s": time_s, "ppg": case.signal}).to_csv("ward.csv", index=False)
    pd.DataFrame({"time_s": time_s, "fetal_bpm": case.rates_bpm["fetal"]}).to_csv("fhr.csv", index=False)
    assert main(["separate", "ward.csv", "rates=fhr.csv"]) == 0
    assert list(pd.read_csv("out/ward/sources.csv")) == ["time_s", "ppg.fetal", "ppg.residual"]
    assert json.loads((tmp_path / "out/ward/summary.json").read_text())["removed"] == ["respiration", "maternal"]
