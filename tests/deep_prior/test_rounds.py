from dataclasses import fields

import numpy as np
import pytest
import torch

import dqpp
from dqpp.deep_prior.inpainting import Prior
from dqpp.deep_prior.paper import Dqpp
from dqpp.deep_prior.pretrained import CorrectedFit

QUICK = "network.steps=10"
UNTRAINED = ("pretrained=null", QUICK)


@pytest.fixture(scope="module")
def case(make_case):
    return make_case("mix1", "duration_s=90")


def fetus(case, method, **keys):
    keys["tracker"] = dqpp.make_tracker(case.fs, sources="adult")  # with two sources, so that none is left to track
    return dqpp.separate(case.signal, case.rates_bpm, fs=case.fs, method=method, **keys).sources["fetal"]


def test_complex_cells_beat_the_paper_which_beats_no_aligner(case, make_method, sdr):
    methods = [("dqpp", "start=null", *UNTRAINED), ("dqpp_paper", QUICK), ("dqpp_paper", QUICK, "aligner=false")]
    scores = [sdr(fetus(case, make_method(*method)), case.sources["fetal"]) for method in methods]
    assert scores == sorted(scores, reverse=True)
    assert scores[0] > 22
    assert scores[1] > 10


def test_an_interpolated_phase_beats_the_mixtures_in_long_overlaps(make_case, make_method, sdr):
    case = make_case("overlap", "duration_s=120")
    mixed, joined = (
        sdr(fetus(case, make_method("dqpp_paper", "inpainting=interpolation", f"phase={phase}")), case.sources["fetal"])
        for phase in ("mixture", "interpolated")
    )
    assert joined > mixed + 1


def test_settings_of_an_untrained_network_still_get_one(case, make_method):
    assert make_method("dqpp").network == Prior()
    with pytest.warns(dqpp.InputWarning, match="describe an untrained network"):
        implied = fetus(case, make_method("dqpp", QUICK))
    assert torch.equal(implied, fetus(case, make_method("dqpp", *UNTRAINED)))


def test_the_plain_classes_are_what_the_configs_run(case, make_method):
    paper, corrected = make_method("dqpp_paper", QUICK), make_method("dqpp")
    for kind, built in ((Dqpp, paper), (CorrectedFit, corrected)):
        plain = kind(**{key.name: getattr(built, key.name) for key in fields(kind)})
        assert torch.equal(fetus(case, plain), fetus(case, built))


def test_the_seed_decides_the_output_and_nothing_is_left_behind(case, make_method, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    method, state = make_method("dqpp", *UNTRAINED), torch.get_rng_state()
    first = fetus(case, method, seed=1)
    with torch.inference_mode():
        assert torch.equal(first, fetus(case, method, seed=1))
    assert not torch.equal(first, fetus(case, method, seed=2))
    assert torch.equal(state, torch.get_rng_state())
    assert not list(tmp_path.iterdir())
    assert capfd.readouterr() == ("", "")


def test_switches_take_effect(case, make_method, sdr):
    usual = fetus(case, make_method("dqpp", *UNTRAINED))
    for switch in ("network.convolution=ordinary", "network.frequency_pooling=true", "passes=1", "start=null"):
        changed = fetus(case, make_method("dqpp", *UNTRAINED, switch))
        assert not torch.allclose(changed, usual) and sdr(changed, case.sources["fetal"]) > 15, switch


def test_all_channels_and_chunks_are_fitted_together(case, make_method, monkeypatch, sdr):
    sizes, fit = [], Prior._fit
    monkeypatch.setattr(Prior, "_fit", lambda prior, batch, rng: sizes.append(len(batch)) or fit(prior, batch, rng))
    method, shares = make_method("dqpp", *UNTRAINED, "chunk_s=50", "harmonics=4"), []
    signal = np.stack([case.signal, -2 * case.signal])
    found = dqpp.separate(signal, case.rates_bpm, fs=case.fs, method=method, progress=shares.append).sources["fetal"]
    assert sizes == [4] * len(case.sources) and sdr(found[1], -2 * case.sources["fetal"]) > 15
    assert shares == sorted(shares) and shares[-1] == pytest.approx(1)


def test_chunks_leave_no_seams(make_case, make_method):
    case = make_case("mix1")
    whole, cut = (
        fetus(case, make_method("dqpp", "inpainting=harmonic_mean", f"chunk_s={chunk_s}")) for chunk_s in (300, 110)
    )
    worst_second = (whole - cut).square().reshape(-1, 100).mean(1)[3:-3].max()
    assert worst_second < 0.03 * np.mean(case.sources["fetal"] ** 2)


@pytest.mark.parametrize("keys", [(), ("start=null", *UNTRAINED)])
def test_channels_keep_their_own_units_drift_and_gaps(case, make_method, sdr, keys):
    drift = 5 * case.signal.std() * np.sin(np.arange(len(case.signal)) / case.fs / 15)
    signal = np.stack([case.signal + drift, 1e6 - 1e4 * case.signal])
    signal[0, 3000:3500] = np.nan
    with pytest.warns(dqpp.InputWarning, match="missing samples"):
        found = dqpp.separate(signal, case.rates_bpm, fs=case.fs, method=make_method("dqpp", *keys)).sources["fetal"]
    assert sdr(found[0], case.sources["fetal"]) > 15
    assert sdr(found[1], -1e4 * case.sources["fetal"]) > 18


@pytest.mark.parametrize("method", [("dqpp",), ("dqpp", *UNTRAINED), ("dqpp_paper", QUICK, "comb=true")])
@pytest.mark.parametrize(("fs", "seconds"), [(4, 60), (100, 4), (1000, 20)])
def test_one_source_at_odd_rates_and_lengths(make_method, method, fs, seconds, sdr):
    tone = np.sin(2 * np.pi * np.arange(fs * seconds + 1) / fs)
    found = dqpp.separate(tone, {"pulse": 60}, fs=fs, method=make_method(*method)).sources["pulse"]
    assert sdr(found, tone) > 10


@pytest.mark.parametrize(
    "setting",
    [
        "window_cycles=10",
        "cells=real",
        "network.steps=0.5",
        "aligner=maybe",
        "phase=own",
        "network.withheld=1",
        "start=7",
        "pretrained.weights=7",
        "pretrained.beats=2",
    ],
)
def test_bad_settings_are_named(make_method, setting):
    with pytest.raises(dqpp.InputError, match=f"method.{setting.split('=')[0]} is"):
        make_method("dqpp", setting)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_cuda(case, make_method, sdr):
    assert sdr(fetus(case, make_method("dqpp"), device="cuda").cpu(), case.sources["fetal"]) > 22
