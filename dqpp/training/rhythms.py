"""Random courses of rates for the tracker's training, in bpm at each of ``times_s``."""

import numpy as np

import synth
from dqpp.recording import Floats
from synth.randomness import log_uniform, wander


def breathing(pulse_bpm: float, rng: np.random.Generator) -> synth.Source:
    """Half of all breathing is a ventilator's, which is as steady as a clock."""
    ventilated = rng.random() < 0.5
    bpm = log_uniform(rng, 7, 30) if rng.random() < 0.85 else rng.uniform(30, 60)
    bpm = min(bpm, pulse_bpm / rng.uniform(1.6, 2.6))
    return synth.Source(
        shape=synth.breath_shape(rng.uniform(0.15, 0.5), rng.uniform(0, 0.42)),
        rate=synth.Contour(mean_bpm=bpm, swing_bpm=bpm * rng.uniform(0, 0.01 if ventilated else 0.25)),
        amplitude_swing=rng.uniform(0, 0.4),
        amplitude_jitter=log_uniform(rng, 0.01, 0.1 if ventilated else 0.4),
        period_jitter=log_uniform(rng, 0.001, 0.02) if ventilated else rng.uniform(0.02, 0.22),
        shape_jitter=log_uniform(rng, 0.01, 0.3),
    )


def resting_bpm(times_s: Floats, rng: np.random.Generator, *, unusual: bool) -> Floats:
    mean_bpm = rng.uniform(55, 125)
    if unusual:
        mean_bpm = rng.uniform(33, 58) if rng.random() < 0.55 else rng.uniform(120, 245)
    unrest = log_uniform(rng, 0.02, 0.9) * min(mean_bpm, 110) / 140
    swings = _variability(times_s, rng) + _episodes(times_s, rng, -25, 30, every_s=80)
    return (mean_bpm + unrest * swings).clip(31, 249)


def exercising_bpm(times_s: Floats, rng: np.random.Generator) -> Floats:
    swing = rng.uniform(3, 35) * wander(times_s, rng.uniform(25, 70), rng)
    ripple = rng.uniform(0.3, 3) * wander(times_s, rng.uniform(4, 12), rng)
    return (rng.uniform(68, 172) + swing + ripple).clip(50, 205)


def fetal_bpm(times_s: Floats, rng: np.random.Generator, *, unusual: bool) -> Floats:
    """An ``unusual`` one is anywhere from 50 to 270 bpm. One in five decelerates deeply and fast, as in labour."""
    mean_bpm = rng.normal(140, 13)
    if unusual:
        mean_bpm = (log_uniform(rng, 50, 110) if rng.random() < 0.55 else rng.uniform(170, 270)) + rng.normal()
    # A fetus in danger, or with an arrhythmia, may have next to no variability.
    unrest = rng.uniform(0, 0.2) if rng.random() < (0.5 if unusual else 0.04) else rng.uniform(0.35, 1.8)
    # Quick swings that turn back within seconds, as in recorded traces. Without them a network learns to run ahead.
    quick = wander(times_s, rng.uniform(1.5, 4), rng) * np.exp(rng.uniform(0, 1.3) * wander(times_s, 12, rng))
    swings = 0.65 * _variability(times_s, rng) + _episodes(times_s, rng, -26, 18, every_s=60)
    swings += rng.uniform(1, 6) * quick
    bpm = mean_bpm + unrest * min(1, mean_bpm / 140) * swings
    if not unusual and rng.random() < 0.22:
        start_s, hold_s = rng.uniform(-10, times_s[-1] - 15), max(0, rng.uniform(-8, 25))
        fall_s, rise_s = rng.uniform(6, 22, 2)
        dip = _smooth_step((times_s - start_s) / fall_s) - _smooth_step((times_s - start_s - fall_s - hold_s) / rise_s)
        bpm = bpm - rng.uniform(0.15, 0.52) * mean_bpm * dip
    return np.asarray(bpm.clip(49, 273))


def _variability(times_s: Floats, rng: np.random.Generator) -> Floats:
    slow = rng.uniform(2, 14) * wander(times_s, rng.uniform(10, 40), rng)
    return slow + rng.uniform(1, 6) * wander(times_s, rng.uniform(3, 7), rng)


def _episodes(times_s: Floats, rng: np.random.Generator, lowest: float, highest: float, every_s: float) -> Floats:
    total = np.zeros(len(times_s))
    for _ in range(rng.poisson(times_s[-1] / every_s)):
        length_s = log_uniform(rng, 8, 45)
        age = (times_s - rng.uniform(-length_s / 2, times_s[-1])) / length_s
        total += rng.uniform(lowest, highest) * min(1, length_s / 14) * np.sin(np.pi * age.clip(0, 1)) ** 2
    return total


def _smooth_step(share: Floats) -> Floats:
    return np.asarray(np.sin(np.pi / 2 * share.clip(0, 1)) ** 2)
