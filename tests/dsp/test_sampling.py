import numpy as np
import pytest
import torch

from dqpp.dsp.chunks import chunks
from dqpp.dsp.phase import lock_phase
from dqpp.dsp.sampling import Decimation, baseline, lowpass
from dqpp.dsp.spectrogram import Stft
from dqpp.separator import Problem
from rttraq import audio


def problem_of(signal, fs):
    signal = torch.as_tensor(signal)[None]
    ones = torch.ones_like(signal)
    return Problem(signal=signal, fs=fs, rates_hz=ones, observed=ones > 0, rates_known=ones > 0)


@pytest.mark.parametrize("length", [5, 100, 1001])
def test_the_spectrogram_inverts(length):
    signal, stft = torch.randn(2, length, generator=torch.Generator().manual_seed(0)), Stft(64, 16)
    torch.testing.assert_close(stft.inverse(stft(signal), length), signal)


@pytest.mark.parametrize("fs", [64, 80, 125, 1000])
def test_decimation_keeps_the_pulse_band_and_its_timing(fs, sdr):
    def wave(time):
        return np.cos(2 * np.pi * 0.3 * time) + 0.2 * np.sin(2 * np.pi * 9 * time + 1)

    signal = wave(np.arange(20 * fs + 1) / fs)
    problem = problem_of(signal, fs)
    decimation = Decimation.for_rates(problem.rates_hz, fs)
    low = decimation.down(problem)
    assert low.fs < 62
    assert low.signal.shape == low.rates_hz.shape == low.observed.shape
    assert sdr(low.signal[0], wave(np.arange(low.signal.shape[1]) / low.fs)) > 50
    assert sdr(decimation.up(low.signal, len(signal))[0], signal) > 45


def test_the_baseline_is_the_drift(sdr):
    time = np.arange(6000) / 25
    drift, breath = 3 * np.sin(time / 30) + time / 50, np.sin(2 * np.pi * 0.25 * time)
    assert sdr(baseline(torch.from_numpy(drift + breath)[None], 25, 0.25)[0], drift) > 35


@pytest.mark.parametrize("length", [7, 100, 101, 190, 191, 1234])
def test_chunk_weights_add_up_to_one(length):
    total, shares = torch.zeros(length, dtype=torch.float64), []
    for span, weight, part, report in chunks(problem_of(np.ones(length), 1), 100, shares.append):
        assert part.signal.shape[1] == len(weight) <= 100
        total[span] += weight
        report(1)
    torch.testing.assert_close(total, torch.ones_like(total))
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize("seed", range(3))
def test_locking_removes_the_drift_of_wrong_rates(seed):
    time = torch.arange(6000, dtype=torch.float64) / 30
    given, true = 2 * time, 2.01 * time + 0.3 * torch.sin(time / 9)
    noise = torch.randn(6000, generator=torch.Generator().manual_seed(seed))
    signal = torch.cos(2 * torch.pi * true) + 0.4 * torch.sin(4 * torch.pi * true) + noise
    locked = lock_phase(signal[None], 30, given, time >= 0)
    assert (locked - true).std() < 0.03
    assert (locked.diff() > 0).all()


def test_filtering_is_the_same_without_torchaudios_compiled_part(monkeypatch):
    signal = torch.randn(2, 500, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    compiled = lowpass(signal, 50, 3)
    monkeypatch.setattr(audio, "_COMPILED", False)
    torch.testing.assert_close(lowpass(signal, 50, 3), compiled)
