"""Random courses of rates, in bpm at each of ``times_s``."""

import numpy as np

from synth.arrays import Array
from synth.population.ranges import draw
from synth.randomness import log_uniform, wander


def resting_bpm(times_s: Array, rng: np.random.Generator, *, unusual: bool) -> Array:
    mean_bpm = draw("pulse_bpm", rng)
    if unusual:
        # The slowest are the rarest. Else bigeminy, which looks much like one of them, is read at half its rate.
        slow_bpm = max(draw("slow_pulse_bpm", rng) for _ in range(2))
        mean_bpm = slow_bpm if rng.random() < 0.6 else draw("fast_pulse_bpm", rng)
    unrest = draw("pulse_unrest", rng) * min(mean_bpm, 110) / 140
    swings = _variability(times_s, rng) + _episodes(times_s, rng, -25, 30, every_s=80)
    return (mean_bpm + unrest * swings).clip(31, 249)


def exercising_bpm(times_s: Array, rng: np.random.Generator) -> Array:
    swing = rng.uniform(3, 35) * wander(times_s, rng.uniform(25, 70), rng)
    ripple = rng.uniform(0.3, 3) * wander(times_s, rng.uniform(4, 12), rng)
    return (draw("exercising_bpm", rng) + swing + ripple).clip(50, 205)


def fetal_bpm(times_s: Array, rng: np.random.Generator, *, unusual: bool) -> Array:
    """An ``unusual`` one is anywhere from 50 to 270 bpm. Others may decelerate deeply and fast, as in labour."""
    mean_bpm = rng.normal(draw("fetal_bpm", rng), 10)
    if unusual:
        mean_bpm = draw("slow_fetal_bpm" if rng.random() < 0.55 else "fast_fetal_bpm", rng)
    # A fetus in danger, or with an arrhythmia, may have next to no variability.
    unrest = draw("flat_fetal_unrest" if rng.random() < (0.5 if unusual else 0.08) else "fetal_unrest", rng)
    # Quick swings that turn back within seconds, as in recorded traces. Without them a network learns to run ahead.
    quick = wander(times_s, rng.uniform(1.5, 4), rng) * np.exp(rng.uniform(0, 1.3) * wander(times_s, 12, rng))
    swings = 0.65 * _variability(times_s, rng) + _episodes(times_s, rng, -26, 18, every_s=60)
    swings += rng.uniform(1, 6) * quick
    bpm = mean_bpm + unrest * min(1, mean_bpm / 140) * swings
    for _ in range(0 if unusual else max(1, round(times_s[-1] / 120))):
        start_s, hold_s = rng.uniform(-10, max(0, times_s[-1] - 15)), max(0, rng.uniform(-8, 25))
        fall_s, rise_s = rng.uniform(6, 22, 2)
        dip = _smooth_step((times_s - start_s) / fall_s) - _smooth_step((times_s - start_s - fall_s - hold_s) / rise_s)
        bpm = bpm * (1 - draw("deceleration", rng) * dip)
    return np.asarray(bpm.clip(49, 273))


def _variability(times_s: Array, rng: np.random.Generator) -> Array:
    slow = rng.uniform(2, 14) * wander(times_s, rng.uniform(10, 40), rng)
    return slow + rng.uniform(1, 6) * wander(times_s, rng.uniform(3, 7), rng)


def _episodes(times_s: Array, rng: np.random.Generator, lowest: float, highest: float, every_s: float) -> Array:
    total = np.zeros(len(times_s))
    for _ in range(rng.poisson(times_s[-1] / every_s)):
        length_s = log_uniform(rng, 8, 45)
        age = (times_s - rng.uniform(-length_s / 2, times_s[-1])) / length_s
        total += rng.uniform(lowest, highest) * min(1, length_s / 14) * np.sin(np.pi * age.clip(0, 1)) ** 2
    return total


def _smooth_step(share: Array) -> Array:
    return np.asarray(np.sin(np.pi / 2 * share.clip(0, 1)) ** 2)
