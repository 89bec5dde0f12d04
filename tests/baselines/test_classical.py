from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch
from vmdpy import VMD

import dqpp
from dqpp.baselines.vmd import vmd
from dqpp.separator import Problem

BASELINES = ["anc_comb", "anc_comb_paper", "dpt", "emd", "nmf", "repet", "repet_extended", "vmd", "vold_kalman"]


@pytest.mark.parametrize("name", BASELINES)
def test_each_recovers_the_stronger_source_of_mix1(make_case, sdr, name):
    case = make_case("mix1")
    tracker = dqpp.make_tracker(case.fs, sources="adult")  # with two sources, so that nothing is left to track
    found = dqpp.separate(case.signal, case.rates_bpm, fs=case.fs, method=name, tracker=tracker).sources["maternal"]
    assert sdr(found, case.sources["maternal"]) > 3


@pytest.mark.parametrize("name", BASELINES)
def test_units_gaps_odd_lengths_and_channels_do_not_matter(make_case, name):
    case = make_case("demo", "duration_s=20.0125")
    data = np.stack([case.signal, 1e-6 * case.signal + 5])
    data[:, 700:740] = np.nan
    with pytest.warns(dqpp.InputWarning):
        sources = dqpp.separate(data, case.rates_bpm, fs=case.fs, method=name).sources
    assert sources["respiration"][0].nan_to_num().std() > 1
    for first, second in sources.values():
        np.testing.assert_allclose(1e6 * second, first, atol=0.02)


def tones(length):
    time = np.arange(length)
    waves = np.stack([np.cos(0.05 * time), 0.5 * np.cos(0.6 * time), 0.25 * np.cos(1.9 * time)])
    return waves, waves.sum(0) + 0.05 * np.random.default_rng(0).normal(size=length)


@pytest.mark.parametrize(("modes", "tau"), [(3, 0), (5, 0), (3, 0.1)])
def test_vmd_gives_vmdpys_modes(modes, tau):
    signal = tones(600)[1]
    theirs, _, centres = VMD(signal, 2000, tau, modes, 0, 1, 1e-7)
    ours, found = vmd(torch.tensor(signal), 0.5 * torch.arange(modes) / modes, 2000, tau=tau)
    # vmdpy returns the last iterate but one, and copies its highest bin into that at Nyquist.
    np.testing.assert_allclose(ours, theirs, atol=1e-3)
    np.testing.assert_allclose(found, centres[-1], atol=1e-4)


def test_vmd_keeps_the_last_sample_of_an_odd_length():
    waves, signal = tones(601)
    modes, _ = vmd(torch.tensor(signal), torch.tensor([0, 0.1, 0.3]), 2000)
    assert modes.shape == (3, 601) and np.abs(modes.numpy() - waves)[:, 30:-30].max() < 0.06


@pytest.mark.parametrize("poles", [1, 2])
def test_vold_kalman_solves_its_least_squares_problem(make_method, poles):
    length, rates = 60, np.array([[1.0], [1.7]])
    signal = np.random.default_rng(0).normal(size=length)
    yes = torch.ones(2, length, dtype=torch.bool)
    problem = Problem(
        signal=torch.tensor(signal)[None],
        fs=10,
        rates_hz=torch.tensor(rates).expand(2, length),
        observed=yes[:1],
        rates_known=yes,
    )
    found = make_method("vold_kalman", "harmonics=1", f"poles={poles}", "bandwidth=0.2").separate(problem)

    angles = 2 * np.pi * rates * np.arange(length) / 10
    carriers = np.stack([np.cos(angles), np.sin(angles)], 1).reshape(4, length)
    weights = np.sqrt((np.sqrt(2) - 1) / 2) / (2 * np.sin(np.pi * 0.01 * rates.repeat(2))) ** poles
    smooth = np.kron(np.diag(weights), np.diff(np.eye(length), poles, axis=0))
    design = np.vstack([np.hstack([np.diag(row) for row in carriers]), smooth, 1e-3**0.5 * np.eye(4 * length)])
    envelopes = np.linalg.lstsq(design, np.r_[signal, np.zeros(len(design) - length)])[0].reshape(4, length)
    np.testing.assert_allclose(found, (envelopes * carriers).reshape(2, 2, length).sum(1), atol=1e-7)


def test_refined_phases_save_vold_kalman_from_a_biased_rate(make_case, sdr):
    case = make_case("demo")
    rates = case.rates_bpm | {"fetal": case.rates_bpm["fetal"] + 4}
    plain, refined = (dqpp.separate(case.signal, rates, fs=80, method=f"vold_kalman{row}") for row in ("", "_refined"))
    assert (
        sdr(plain.sources["fetal"], case.sources["fetal"])
        < 3
        < 9
        < sdr(refined.sources["fetal"], case.sources["fetal"])
    )
    assert np.abs(refined.rates_bpm["fetal"].numpy() - case.rates_bpm["fetal"]).mean() < 2


def test_no_default_lies_on_an_edge_of_its_tuning_grid(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "scripts/benchmarks")
    tuning = import_module("tune_baselines")
    assert tuning.on_an_edge("anc_comb_paper", {"teeth": 6}) == ["teeth"]
    for name in tuning.GRIDS:
        assert tuning.on_an_edge(name, tuning.defaults(name)) == [], name


@pytest.mark.parametrize("name", ["emd", "harmonic", "nmf", "vold_kalman"])
def test_a_method_that_ignores_the_device_says_so(monkeypatch, name):
    monkeypatch.setattr("dqpp.validation.given.usable_device", torch.device)
    with pytest.raises(dqpp.InputWarning, match="computes on the CPU, so device=cuda:1"):
        dqpp.separate(np.sin(np.arange(800)), {"pulse": 60}, fs=20, method=name, device="cuda:1")


@pytest.mark.parametrize("name", ["repet", "repet_extended"])
def test_repet_keeps_what_repeats_and_leaves_what_does_not(make_method, name, sdr):
    steady = np.tile(np.random.default_rng(0).normal(size=25), 40)
    steady -= steady.mean()
    burst = 5 * np.sin(np.arange(1000) * 0.9) * np.exp(-0.5 * ((np.arange(1000) - 400) / 8) ** 2)
    found = dqpp.separate(steady + burst, {"pulse": 60}, fs=25, method=make_method(name, "window_cycles=2")).sources[
        "pulse"
    ]
    assert sdr(found[100:-100], steady[100:-100]) > sdr(steady + burst, steady) + 5
