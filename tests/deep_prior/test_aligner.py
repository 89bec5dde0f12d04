import numpy as np
import pytest
import torch

from dqpp.deep_prior.aligner import Aligned

FS = 100
TIME = torch.arange(6000, dtype=torch.float64) / FS


def wandering_cycles(rng):
    rate, swing, speed = rng.uniform(0.3, 3), rng.uniform(0, 0.3), rng.uniform(0.1, 1)
    return rate * (TIME + swing / speed * torch.sin(speed * TIME)) + 7.3, rate * (1 - swing)


@pytest.mark.parametrize("seed", range(8))
def test_aligning_and_restoring_loses_under_minus_50_db(seed, sdr):
    rng = np.random.default_rng(seed)
    cycles, slowest_hz = wandering_cycles(rng)
    tones_hz, phases = rng.uniform(0, 12, (2, 40, 1)), rng.uniform(0, 7, (2, 40, 1))
    signal = np.cos(2 * np.pi * tones_hz * TIME.numpy() + phases).sum(1)
    # As in a round, the aligned rate never falls below the recording's.
    aligned = Aligned(torch.from_numpy(signal), cycles, int(FS / slowest_hz) + 1)
    assert sdr(aligned.restore(aligned.signal), signal) > 60
    # The lowest rate that holds the band is as exact, except at the very ends.
    aligned = Aligned(torch.from_numpy(signal), cycles, int(2.5 * 12 / slowest_hz) + 1)
    assert sdr(aligned.restore(aligned.signal)[:, 50:-50], signal[:, 50:-50]) > 60


@pytest.mark.parametrize("seed", range(3))
def test_the_target_becomes_strictly_periodic(seed):
    cycles, _ = wandering_cycles(np.random.default_rng(seed))

    def beat(phase):
        return torch.cos(2 * torch.pi * phase) + 0.5 * torch.sin(6 * torch.pi * phase)

    aligned = Aligned(beat(cycles), cycles, 24)
    phase = 7.3 + torch.arange(len(aligned.signal), dtype=torch.float64) / 24
    torch.testing.assert_close(aligned.signal[24:-24], beat(phase)[24:-24], atol=2e-3, rtol=0)
    torch.testing.assert_close(aligned.carry(cycles), phase)
