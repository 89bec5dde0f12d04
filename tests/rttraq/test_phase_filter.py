"""The filter over the faint pulse's rate and phase."""

import numpy as np
import pytest
import torch

from rttraq.joint.hmm import RateModel
from rttraq.joint.periodograms import SPECTRA
from rttraq.joint.phase_filter import coherent_evidence, initial_belief
from rttraq.joint.preprocessing import FS
from rttraq.joint.roles import FAINT

SECONDS, WINDOW, DELAY_S = 70, 16 * FS, 3
GRID = FAINT.grid(torch.zeros(())).numpy()


def falling(seed, level, sign=1):
    """A pulse that falls by 4 bpm a second, in white noise of unit power, and its rate at each window's end."""
    rng, time_s = np.random.default_rng(seed), np.arange((SECONDS + 16) * FS) / FS
    bpm = np.interp(time_s, [45, 57], [150, 102])
    phase = 2 * np.pi * (rng.uniform() + np.cumsum(bpm) / 60 / FS)
    wave = sign * level * (np.cos(phase) + 0.6 * np.cos(2 * phase + rng.uniform(0, 7)))
    return torch.tensor(wave + rng.normal(size=len(wave))).float().unfold(0, WINDOW, FS), bpm[WINDOW - 1 :: FS]


def evidence(windows, belief=None, valid=None):
    valid, windows = torch.ones_like(windows) if valid is None else valid, windows[:, None]
    power = SPECTRA["stft"](windows, (16,))[:, :, 0]
    return coherent_evidence(windows, power, valid, initial_belief(1, 1) if belief is None else belief)


@pytest.mark.parametrize("sign", [1, -1])
def test_it_follows_a_deceleration_better_than_a_spectrum_of_any_length(sign):
    ours, spectra, model = [], [], RateModel(FAINT, [], 4).requires_grad_(False)
    for seed in range(6):
        windows, bpm = falling(seed, 0.7, sign)
        beliefs = model.filter(1.5 * evidence(windows)[0][None, :, 0], model.prior[None])
        ours.append(np.abs(model.estimate(beliefs)[0][0].numpy() - bpm))
        power = SPECTRA["stft"](windows, (2, 4, 8, 16)).numpy()[..., 32:184]
        spectra.append(np.abs(GRID[power.argmax(-1)] - bpm[:, None]))
    assert np.mean(ours) < 0.8 * np.mean(spectra, (0, 1)).min()
    assert np.array(ours)[:, 29:45].mean() < 0.6 * np.array(spectra)[:, 29:45].mean((0, 1)).min()


def test_in_noise_the_likelihood_ratio_averages_one():
    ratios = np.stack([(1.5 * evidence(falling(seed, 0)[0])[0][:, :2]).exp() for seed in range(4)])
    assert ratios.mean() == pytest.approx(1, abs=0.05)


def test_the_lagged_filter_describes_an_earlier_second():
    windows, bpm = falling(0, 3)
    now, lagged = GRID[evidence(windows)[0][:, 2:4].argmax(-1)].T
    assert np.abs(lagged[DELAY_S:] - now[:-DELAY_S])[5:].mean() < 1 and np.abs(now - bpm)[5:].mean() < 2


def test_a_gap_is_no_evidence_and_blocks_change_nothing():
    windows = falling(0, 1)[0]
    first, belief = evidence(windows[:20])
    torch.testing.assert_close(torch.cat([first, evidence(windows[20:], belief)[0]]), evidence(windows)[0])
    assert evidence(windows[:2] * 0, belief, windows[:2] * 0)[0][:, :2].abs().max() < 1e-5
