import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import ndimage, signal

import dqpp
from dqpp.cli import main
from dqpp.harmonic.rate_correction import correct_rates


@pytest.fixture(scope="module")
def case(make_case):
    return make_case("pregnancy")


def separate(case, recording=None, rates=None, fs=None, method="harmonic"):
    recording = case.signal if recording is None else recording
    return dqpp.separate(recording, rates or case.rates_bpm, fs=fs or case.fs, method=method)


def shown(bpm, fs):
    """As a monitor shows a rate: a 4 s mean, once a second, in whole bpm."""
    return pd.Series(bpm).rolling(int(4 * fs), center=True, min_periods=1).mean().to_numpy()[:: int(fs)].round()


@pytest.mark.parametrize("mean_s", [0, 4, 8])
def test_a_monitors_running_mean_is_found_and_undone(mean_s):
    time_s, rng = np.arange(200 * 20) / 20, np.random.default_rng(mean_s)
    bpm = 140 + 8 * np.sin(time_s / 2.5) + 5 * np.sin(time_s / 4.1)
    true, given = (np.cumsum(rate) / 1200 for rate in (bpm, ndimage.uniform_filter1d(bpm, 20 * mean_s + 1)))
    wave = np.cos(2 * np.pi * true) + 0.4 * np.sin(4 * np.pi * true) + rng.normal(size=len(true))
    found = correct_rates(torch.from_numpy(wave)[None], 20, torch.from_numpy(given)).numpy()
    assert np.std((found - true)[200:-200]) <= 0.25 * np.std((given - true)[200:-200]) + 1e-9


def test_exact_mixtures_are_solved(make_case, sdr):
    case = make_case("mix4")
    assert min(sdr(wave, case.sources[name]) for name, wave in separate(case).sources.items()) > 27


def test_five_sources(sdr):
    time, rng = np.arange(12000) / 100, np.random.default_rng(0)
    rates = {f"s{n}": bpm + 3 * np.sin(time / (7 + n)) for n, bpm in enumerate([17, 66, 95, 121, 170])}
    truth = {name: np.sin(2 * np.pi * np.cumsum(bpm) / 6000) / 2**n for n, (name, bpm) in enumerate(rates.items())}
    found = dqpp.separate(sum(truth.values()) + 0.01 * rng.normal(size=12000), rates, fs=100, method="harmonic")
    assert min(sdr(found.sources[name], wave) for name, wave in truth.items()) > 22


@pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
@pytest.mark.parametrize("fault", ["late", "high", "low", "lost"])
def test_faulty_rates_cost_the_fetus_under_2_db(case, sdr, fault):
    time = np.arange(240)
    good = {name: (time, shown(bpm, case.fs)) for name, bpm in case.rates_bpm.items()}
    change = {
        "late": lambda bpm: bpm[np.maximum(time - 2, 0)],
        "high": lambda bpm: bpm + 2,
        "low": lambda bpm: bpm - 2,
        "lost": lambda bpm: np.where(time % 60 // 10 == 3, 0, bpm),
    }[fault]
    before, after = (
        separate(case, rates=good),
        separate(case, rates={n: (time, change(r)) for n, (_, r) in good.items()}),
    )
    scores = [sdr(result.sources["fetal"], case.sources["fetal"]) for result in (before, after)]
    assert scores[0] > 17
    assert scores[1] > scores[0] - 2
    assert np.abs(after.rates_bpm["fetal"].numpy() - case.rates_bpm["fetal"]).mean() < 1.5


def test_units_offset_and_sampling_rate_do_not_matter(case, sdr):
    usual = separate(case).sources["fetal"].numpy()
    assert sdr(separate(case, 1e-6 * case.signal + 3).sources["fetal"] * 1e6, usual) > 70
    rates = {name: (np.arange(len(bpm)) / case.fs, bpm) for name, bpm in case.rates_bpm.items()}
    for up, down in [(5, 8), (25, 8)]:
        other = separate(case, signal.resample_poly(case.signal, up, down, padtype="line"), rates, case.fs * up / down)
        assert sdr(signal.resample_poly(other.sources["fetal"], down, up), usual) > 24


@pytest.mark.parametrize("trouble", ["motion.per_min=2", "sources.maternal.ectopic_share=0.03"])
def test_motion_and_ectopic_beats_stay_out_of_the_fetus(make_case, sdr, trouble):
    case = make_case("pregnancy", trouble)
    assert sdr(separate(case).sources["fetal"], case.sources["fetal"]) > 16


def test_gaps_stay_gaps_and_harm_nothing_beside_them(case, sdr):
    recording = case.signal.copy()
    recording[4000:4800] = recording[9000::97] = np.nan
    with pytest.warns(dqpp.InputWarning, match="missing samples"):
        result = separate(case, recording)
    assert sdr(result.sources["fetal"], case.sources["fetal"]) > 18
    assert result.snr_db["fetal"].isnan().nonzero().flatten().tolist() == list(range(50, 60))


def test_a_clean_channel_lends_its_phase_to_a_noisy_one(case, sdr):
    rates = {name: (np.arange(240), shown(bpm, case.fs)) for name, bpm in case.rates_bpm.items()}
    fetus, noise = case.sources["fetal"], np.random.default_rng(0).normal(size=len(case.signal))
    noisy = 500 * (case.signal - 1.5 * fetus + 0.5 * noise)
    alone, (clean, helped) = (
        separate(case, x, rates).sources["fetal"] for x in (noisy, np.stack([case.signal, noisy]))
    )
    assert sdr(clean, fetus) > 17
    assert sdr(helped, -250 * fetus) > sdr(alone, -250 * fetus) + 3


def test_the_snr_follows_the_true_error_where_the_fetus_is_hidden(case, sdr):
    recording = case.signal.copy()
    recording[8000:11200] += 2 * np.random.default_rng(0).normal(size=3200)
    result = separate(case, recording)
    stated, true = [], []
    for start, end in [(10, 90), (105, 135)]:
        span = slice(start * 80, end * 80)
        stated.append(float(result.snr_db["fetal"][start:end].median()))
        true.append(sdr(result.sources["fetal"][span], case.sources["fetal"][span]))
    assert stated[1] < stated[0] - 6
    assert stated == pytest.approx(true, abs=4)


@pytest.mark.parametrize("rate", ["true", 140])
def test_no_fetus_is_found_where_there_is_none(case, rate):
    rates = case.rates_bpm if rate == "true" else {**case.rates_bpm, "fetal": rate}
    with pytest.warns(dqpp.InputWarning, match="No fetal signal was found"):
        result = separate(case, case.signal - case.sources["fetal"], rates)
    assert result.not_found_s == {"fetal": [(0, 240)]}
    assert not result.sources["fetal"].any()
    assert result.snr_db["fetal"].isnan().all()


def test_a_fetus_that_leaves_is_kept_while_it_lasts(case, sdr):
    fetus = case.sources["fetal"] * (np.arange(len(case.signal)) < 80 * 80)
    assert sdr(separate(case, case.signal - case.sources["fetal"] + fetus).sources["fetal"], fetus) > 13


def test_chunks_cost_little(case, make_method, sdr):
    found = separate(case, method=make_method("harmonic", "chunk_s=100")).sources["fetal"]
    assert sdr(found, case.sources["fetal"]) > 19


@pytest.mark.filterwarnings("ignore::dqpp.InputWarning")
@pytest.mark.parametrize("method", ["harmonic", "masking", "dqpp"])
@pytest.mark.parametrize("kind", ["tone", "short", "slow", "step", "spike", "mostly lost", "half flat"])
def test_odd_recordings_give_finite_sources(make_method, method, kind):
    fs, seconds = {"short": (100, 3.5), "slow": (5, 60)}.get(kind, (50, 100))
    time = np.arange(int(fs * seconds)) / fs
    tone = np.sin(2 * np.pi * time)
    recording = {
        "step": 1.0 * (time > 50),
        "spike": tone + 1e6 * (time == 50),
        "mostly lost": np.where(time < 8, tone, np.nan),
        "half flat": tone * (time < 30),
    }.get(kind, tone)
    settings = ["chunk_s=40"] * (method != "masking")
    result = dqpp.separate(recording, {"a": 60, "b": 120}, fs=fs, method=make_method(method, *settings))
    sound = np.where(time < 30, tone, np.nan) if kind == "half flat" else recording
    np.testing.assert_allclose(sum(result.sources.values()) + result.residual, sound, atol=1e-6)


def test_the_command_writes_quality_and_says_what_it_did_not_find(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["synth", "mixture=demo", "~mixture.sources.fetal", "out=case"]) == 0
    pd.read_csv("case/rates.csv").assign(fetal_bpm=131).to_csv("case/rates.csv", index=False)
    assert main(["separate", "case"]) == 0
    assert "fetal (not found)" in capsys.readouterr().out
    quality = pd.read_csv("out/case/quality.csv")
    assert quality.time_s.tolist() == list(range(60))
    assert quality["ppg.maternal_snr_db"].median() > 15
    assert quality["ppg.fetal_snr_db"].isna().all()
    assert json.loads((tmp_path / "out/case/summary.json").read_text())["not_found_s"] == {"fetal": [[0, 60]]}
    assert main(["separate", "case", "method=masking", "overwrite=true"]) == 0
    assert not (tmp_path / "out/case/quality.csv").exists()


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_results_return_to_the_device(case):
    result = separate(case, torch.from_numpy(case.signal).cuda())
    assert result.sources["fetal"].is_cuda
