"""Only the samples and the sources' cycles matter, and not the clock that they are labelled with."""

import json
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch

import dqpp
from dqpp.baselines.masking import SpectralMasking
from dqpp.cli import main
from rttraq.sources import roles_of, tempo_of

pytestmark = pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
FS, SCALES = 40, (25, 0.2)
BANDS = {"slow": [6, 40], "strong": [45, 140], "weak": [50, 270]}


def renamed(by_source, scale=1):
    return {name: scale * own for name, own in zip(BANDS, by_source.values(), strict=True)}


@pytest.mark.parametrize(
    ("method", "seed"), [*(("harmonic", n) for n in range(4)), ("dqpp", 4), ("masking", 5), ("nmf", 6)]
)
def test_relabelled_samples_separate_alike(make_case, sdr, method, seed):
    case = make_case("pregnancy", "duration_s=60", f"fs={FS}", seed=seed)
    results = [dqpp.separate(case.signal, renamed(case.rates_bpm, n), fs=n * FS, method=method) for n in (1, *SCALES)]
    usual, *others = ([sdr(own.sources[name], wave) for name, wave in renamed(case.sources).items()] for own in results)
    assert np.abs(np.array(others) - usual).max() < 1
    torch.testing.assert_close(results[1].rates_bpm["weak"] / 25, results[0].rates_bpm["weak"], rtol=0.03, atol=0)


@pytest.mark.parametrize(("tracker", "causal"), [("joint", True), ("joint", False), ("rttraq", True), ("dpt", True)])
@pytest.mark.parametrize("seed", range(2))
def test_relabelled_samples_track_alike(make_case, tracker, causal, seed):
    signal = make_case("pregnancy", "duration_s=40", f"fs={FS}", seed=seed).signal
    usual = dqpp.track(signal, fs=FS, sources=BANDS, tracker=tracker, causal=causal)
    for scale in SCALES:
        bands = {name: [scale * bpm for bpm in band] for name, band in BANDS.items()}
        other = dqpp.track(signal, fs=scale * FS, sources=bands, tracker=tracker, causal=causal)
        torch.testing.assert_close(other.time_s * scale, usual.time_s)
        torch.testing.assert_close({name: bpm / scale for name, bpm in other.bpm.items()}, usual.bpm, rtol=0.01, atol=0)


def machines(seed=0, fs=2000, harmonics=9):
    """Two shafts with strong overtones: their waves and their rates in Hz."""
    rng, time_s = np.random.default_rng(seed), np.arange(4 * fs) / fs
    hz = {"pump": 29 + 0.6 * np.sin(time_s), "fan": 47 + 0.8 * np.cos(1.3 * time_s)}
    orders = np.arange(1, harmonics + 1)[:, None]
    waves = {
        name: size
        * (np.sin(2 * np.pi * (orders * np.cumsum(hz[name]) / fs + rng.random(orders.shape))) / orders).sum(0)
        for name, size in {"pump": 1, "fan": 0.3}.items()
    }
    return sum(waves.values()) + 0.003 * rng.normal(size=len(time_s)), waves, hz


@pytest.mark.parametrize(("method", "least_db"), [("harmonic", 35), ("dqpp", 25)])
@pytest.mark.parametrize("seed", range(2))
def test_all_the_harmonics_that_are_asked_for_are_kept(sdr, method, least_db, seed):
    signal, waves, hz = machines(seed)
    result = dqpp.separate(signal, {f"{name}_hz": own for name, own in hz.items()}, fs=2000, method=method)
    assert min(sdr(result.sources[name], wave) for name, wave in waves.items()) > least_db


def test_a_setting_that_the_user_gave_is_in_true_seconds(sdr):
    signal, _, hz = machines()

    @dataclass(frozen=True, kw_only=True)
    class Unpaced(SpectralMasking):
        human_tempo = False

    paced, plain = (
        dqpp.separate(signal, {"pump_hz": hz["pump"], "fan_hz": hz["fan"]}, fs=2000, method=own).sources["fan"]
        for own in (kind(window_s=0.5, harmonics=6, half_width_hz=3) for kind in (SpectralMasking, Unpaced))
    )
    assert sdr(paced, plain.numpy()) > 35


def test_the_commands_take_rates_and_bands_in_hz(tmp_path, monkeypatch, capsys, sdr):
    monkeypatch.chdir(tmp_path)
    signal, waves, hz = machines(harmonics=4)
    pd.DataFrame({"vibration": signal}).to_csv("rig.csv", index=False)
    table = pd.DataFrame({"time_s": np.arange(len(signal)) / 2000, "pump_hz": hz["pump"], "fan_hz": hz["fan"]})
    table[::20].to_csv("tacho.csv", index=False)
    assert main(["separate", "rig.csv", "fs=2000", "rates=tacho.csv", "out=given"]) == 0
    assert sdr(pd.read_csv("given/rig/sources.csv")["vibration.fan"], waves["fan"]) > 30
    assert "rate (Hz)" in (tmp_path / "given/rig/report.html").read_text()
    bands = "bands={pump_hz:[20,40],fan_hz:[35,70]}"
    assert main(["track", "rig.csv", "fs=2000", bands, "tracker=stft", "reference=tacho.csv"]) == 0
    figures = json.loads((tmp_path / "out/rig/summary.json").read_text())["figures"]
    assert max(figures["pump_mae_bpm"], figures["fan_mae_bpm"]) < 0.5 * 60 and "pump 29." in capsys.readouterr().out


@pytest.mark.parametrize("band", [[40, 75], [40, 76]])
def test_a_pulse_is_found_whatever_its_bands_top(make_case, band):
    keys = "~sources.fetal", "sources.maternal.rate.mean_bpm=64", "sources.maternal.rate.swing_bpm=1"
    case = make_case("demo", "duration_s=40", f"fs={FS}", *keys)
    found = dqpp.track(case.sources["maternal"], fs=FS, sources={"heart": band})
    assert (found.bpm["heart"][15:] - 64).abs().mean() < 2 and found.confidence["heart"][15:].min() > 0.5


@pytest.mark.parametrize(
    ("bpm", "stated", "roles"),
    [
        ({"a": 15}, None, ["breathing"]),
        ({"pulse": 38, "respiration": 50}, None, ["pulse", "breathing"]),
        ({"baby": 140, "maternal": 80}, None, ["faint", "pulse"]),
        ({"a": 40, "b": 130}, {"a": "pulse"}, ["pulse", "faint"]),
        ({"a": 400, "b": 2000, "c": 3500}, None, ["breathing", "pulse", "faint"]),
        ({"a": 16, "b": 28}, None, ["pulse", "faint"]),
    ],
)
def test_a_role_is_stated_or_named_or_follows_from_the_rates(bpm, stated, roles):
    assert list(roles_of(bpm, stated).values()) == roles


def test_human_rates_keep_their_clock():
    for bpm in ({"a": 5}, {"a": 33, "b": 8}, {"maternal": 45, "fetal": 55}, {"pulse": 280}, {"respiration": 70}):
        assert tempo_of(bpm, roles_of(bpm, {"a": "pulse"} if len(bpm) > 1 and "a" in bpm else None)) == 1


def test_stated_roles_reach_the_tracker_and_the_method_and_the_stored_result(make_case, tmp_path):
    signal = make_case("demo", "duration_s=30", f"fs={FS}").signal
    backwards, roles = dict(reversed(BANDS.items())), {"weak": "faint", "strong": "pulse"}
    usual, turned = dqpp.track(signal, fs=FS, sources=BANDS), dqpp.track(signal, fs=FS, sources=backwards, roles=roles)
    torch.testing.assert_close(turned.bpm, usual.bpm)
    result = dqpp.separate(signal, usual, fs=FS, roles={"slow": "faint"})
    assert "slow" in dqpp.pulse_shapes(dqpp.load(result.save(tmp_path / "r"))) and result.roles["strong"] == "pulse"
    for bad, cause in (({"other": "pulse"}, "no source"), ({"slow": "heart"}, "Choose from: breathing")):
        with pytest.raises(dqpp.InputError, match=cause):
            dqpp.separate(signal, usual, fs=FS, roles=bad)
