import numpy as np

import dqpp

TIME = np.arange(6001) / 50


def test_tones_apart_are_recovered(sdr):
    slow, fast = np.sin(2 * np.pi * 1.0 * TIME), 0.1 * np.sin(2 * np.pi * 2.5 * TIME)
    found = dqpp.separate(slow + fast, {"slow": 60, "fast": 150}, fs=50, method="masking").sources
    assert sdr(found["slow"], slow) > 25
    assert sdr(found["fast"], fast) > 20


def test_a_high_harmonic_does_not_take_another_sources_fundamental(sdr):
    breath, pulse = 2 * np.sin(2 * np.pi * 0.3 * TIME), np.sin(2 * np.pi * 1.2 * TIME)
    found = dqpp.separate(breath + pulse, {"breath": 18, "pulse": 72}, fs=50, method="masking").sources
    assert sdr(found["pulse"], pulse) > 20
