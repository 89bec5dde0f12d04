"""The network that follows a faint pulse from beat to beat, on pulses that its training's generator does not make."""

import numpy as np
import pytest
import torch

import dqpp
from dqpp.deep_prior.beat_network import OUTPUTS, beat_correction, gather_beats
from dqpp.deep_prior.beats import SAMPLES, Beats, combined
from dqpp.deep_prior.chunk import Chunk
from dqpp.separator import Estimate, Problem

FS = 40
TIME_S = np.arange(150 * FS) / FS
RATES = {"maternal": 78 + 2 * np.sin(TIME_S / 9), "fetal": 134 + 7 * np.sin(TIME_S / 5)}
FADED = np.any([np.abs(TIME_S - middle) < 1.5 for middle in (30, 75, 120)], 0)


def pulse(bpm):
    phase = 2 * np.pi * (np.cumsum(bpm) - bpm / 2) / 60 / FS
    return np.sin(phase) + 0.45 * np.sin(2 * phase - 0.4) + 0.15 * np.sin(3 * phase - 0.8)


MOTHER, FETUS = pulse(RATES["maternal"]), 0.15 * pulse(RATES["fetal"])


def noise(*shape):
    return 0.08 * np.random.default_rng(0).standard_normal((*shape, len(TIME_S)))


def fetus(signal, method):
    return dqpp.separate(signal, RATES, fs=FS, method=method).sources["fetal"].numpy()


def chunk_of(waves, rest):
    """With ``waves`` of shape (sources, channels, time) as the first estimate."""
    signal, rates_hz = torch.tensor(waves.sum(0) + rest), torch.tensor(np.stack(list(RATES.values())) / 60)
    problem = Problem(signal=signal, fs=FS, rates_hz=rates_hz, observed=signal.isfinite(), rates_known=rates_hz > 0)
    return Chunk.of(problem, Estimate(sources=torch.tensor(waves)), refine_phase=False)


def test_it_follows_a_short_fade_that_the_fit_smooths_over(make_method, sdr):
    truth, method = FETUS * np.where(FADED, 0.2, 1), make_method("dqpp")
    whole, without, fit = (
        sdr(fetus(MOTHER + truth + noise(), each), truth)
        for each in (method, make_method("dqpp", "pretrained.beats=false"), method.start)
    )
    assert whole > max(without, fit) + 0.5


def test_it_does_not_give_the_fetus_what_the_mother_does(make_method, sdr):
    signal, method = MOTHER * np.where(FADED, 0.2, 1) + FETUS + noise(), make_method("dqpp")
    assert sdr(fetus(signal, method)[FADED], FETUS[FADED]) > 20  # a fiftieth of her fade would give 19 dB


def test_channels_share_one_correction_so_their_ratio_stays(make_method, sdr):
    truth, method = np.outer([1, 0.6], FETUS * np.where(FADED, 0.2, 1)), make_method("dqpp")
    whole, fit = (fetus(MOTHER + truth + noise(2), each) for each in (method, method.start))
    assert sdr(whole, truth) > sdr(fit, truth) + 0.5
    change = whole - fit
    np.testing.assert_allclose(change[1], 0.6 * change[0], atol=0.05 * np.abs(change[0]).max())


def test_the_sum_of_channels_keeps_the_pulse_and_cancels_what_they_share():
    shared, own = 20 * noise()[::-1], noise(2)
    chunk = chunk_of(np.stack([np.outer([1, 1], MOTHER), np.outer([1, 0.1], FETUS)]), shared + own)
    one, sizes = combined(chunk, 1)
    torch.testing.assert_close(sizes * one.sources[1], chunk.sources[1])
    assert (sizes[0] * one.residual).std() < 0.15 * chunk.residual[0].std()


@pytest.fixture(scope="module")
def beats():
    return Beats(chunk_of(np.stack([MOTHER, FETUS])[:, None], noise()), 1, torch.zeros(len(TIME_S)).double())


def test_on_its_own_clock_a_pulse_repeats_and_comes_back(beats, sdr):
    wave = beats(torch.tensor(FETUS))
    inner = wave.view(-1, SAMPLES)[5:-8]
    assert inner.std(0).max() < 0.01 * inner.std() and len(beats.notes) * SAMPLES == len(wave)
    assert sdr(beats.inverse(wave)[FS:-FS], FETUS[FS:-FS]) > 40


def test_the_correction_is_the_weighted_sum_of_its_candidates(beats, sdr):
    """With no share of the residual and half a weight of -1 on the first correction, it is minus half of that."""
    signals = beats.signals.clone()
    signals[-1] = signals[2]
    candidates = gather_beats(signals[None], beats.notes[None])[1]
    outputs, bins = torch.zeros(1, len(beats.notes), OUTPUTS), candidates.shape[-1]
    outputs[..., 2 : 2 + bins], outputs[..., -bins:] = -30, -1
    assert sdr(beat_correction(outputs, candidates)[0, 60:-90], -0.5 * signals[2, 60:-90].numpy()) > 40


@pytest.mark.parametrize("seed", range(4))
def test_gaps_bursts_and_short_recordings_stay_finite_and_bounded(seed, make_method):
    rng = np.random.default_rng(seed)
    length = round(FS * [12, 16, 60, 150][seed])
    signal = np.tile(MOTHER + FETUS, (1 + seed % 2, 1)) + noise(1 + seed % 2)
    signal[:, rng.integers(length) :][:, :FS] += 100 * rng.standard_normal(FS)
    signal[0, length // 4 : round(length * [0.3, 0.4, 0.6, 0.9][seed])] = np.nan
    rates = {name: bpm[:length] for name, bpm in RATES.items()}
    with pytest.warns(dqpp.InputWarning):
        found = dqpp.separate(signal[:, :length], rates, fs=FS, method=make_method("dqpp")).sources["fetal"]
    assert found[torch.tensor(np.isfinite(signal[:, :length]))].abs().max() < 4 * np.abs(FETUS).max()
