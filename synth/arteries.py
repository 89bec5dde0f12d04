"""Random pulses, built beat by beat, over the range of rhythms and shapes that patients have."""

import numpy as np
from scipy import signal

from synth.arrays import Array
from synth.contours import integrate
from synth.randomness import log_uniform, random_filter, wander

_AGES = np.linspace(0, 5, 1000)  # in a beat's own widths
_OVERLAP = 4  # beats that add up at a sample
_FINE_HZ = 80


def draw_arterial_pulse(
    rate_bpm: Array,
    fs: float,
    breath: Array | None,
    rng: np.random.Generator,
    *,
    irregular: float,
    modulation: float | None = None,
    width: float = 1.0,
) -> tuple[Array, Array]:
    """Draw a pulse. Unlike a `Source`, its systole keeps its length at slow rates, and nothing filters out aliases.

    Args:
        rate_bpm: Its undisturbed rate, shape ``(time,)``.
        fs: Sampling rate in Hz.
        breath: Of unit RMS, same shape. It modulates each beat's time, height, width and echo, each with its own lag.
        irregular: The chance of atrial fibrillation, bigeminy, single ectopic beats or alternating heights.
        modulation: How strongly breathing modulates it. By default from 0.15 to 1.3.
        width: A factor on the beats' widths.

    Returns:
        The wave with unit RMS, and the count of beats, in which ectopic ones come on time. Both ``(time,)``.
    """
    times_s = np.arange(len(rate_bpm)) / fs
    clock = rng.uniform() + integrate(rate_bpm, fs)
    numbers = np.arange(-_OVERLAP, clock[-1] + _OVERLAP + 4)
    count, reach = len(numbers), 4 * _OVERLAP
    ends = (
        np.r_[clock[0] - reach, clock, clock[-1] + reach],
        np.r_[-reach * 60 / rate_bpm[0], times_s, times_s[-1] + reach * 60 / rate_bpm[-1]],
    )
    steady_s, strength = np.interp(numbers, *ends), modulation or log_uniform(rng, 0.15, 1.3)

    def varied(by_breath: float, by_chance: float) -> Array:
        chance = by_chance * log_uniform(rng, 0.08, 1) * rng.standard_normal(count)
        if breath is None:
            return chance
        drive = np.interp(steady_s, times_s, random_filter(breath, fs, rng.uniform(0.05, 0.6), rng))
        return np.asarray(chance + by_breath * strength * rng.uniform(0, 1) * drive / (drive.std() + 1e-12))

    kind = rng.random() / irregular if irregular else 1.0
    steps = varied(0.05, 0.03 if irregular else 0.02) * rng.choice([0.1, 1], p=[0.25, 0.75])
    if kind < 0.13:  # atrial fibrillation
        steps = rng.uniform(0.06, 0.2) * rng.standard_normal(count)
    drift = np.cumsum(steps.clip(-0.45, 0.6) - steps.clip(-0.45, 0.6).mean())
    regular_s = np.interp(numbers + drift, *ends)
    ectopic = np.zeros(count, dtype=bool)
    if 0.13 <= kind < 0.45:  # every second to sixth beat, throughout or in runs
        runs = wander(steady_s - steady_s[0], 15, rng) > rng.choice([-2, -2, 0])
        ectopic = (numbers % rng.choice([2, 2, 2, 2, 2, 3, 4, 6]) == 0) & runs
    elif 0.45 <= kind < 0.9:
        ectopic = (rng.random(count) < log_uniform(rng, 0.02, 0.2)) & (numbers % 2 == 0)
    periods_s = np.gradient(regular_s)
    onsets_s = np.maximum.accumulate(regular_s - ectopic * rng.uniform(0.15, 0.42) * periods_s)

    # A longer pause fills the heart further, and gives a higher beat.
    filling = (np.diff(onsets_s, prepend=onsets_s[0] - periods_s[0]) / np.gradient(steady_s)).clip(0.3, 2)
    heights = filling ** rng.uniform(0, 1) * np.exp(varied(0.25, 0.12)) * np.where(ectopic, rng.uniform(0.4, 1), 1)
    heights *= 1 + rng.uniform(0, 0.5) * wander(steady_s - steady_s[0], rng.uniform(5, 20), rng)
    if 0.9 <= kind < 1:
        heights *= 1 + log_uniform(rng, 0.02, 0.15) * (-1) ** numbers
    usual_s = float(periods_s.mean())
    widths_s = width * min(usual_s, 0.75 * (usual_s / 0.75) ** rng.uniform(0.2, 1) ** 2)
    widths_s *= (periods_s / usual_s) ** rng.uniform(0.4, 1) * np.exp(varied(0.06, 0.06))
    systole, echo = _beat(rng)
    echoes = rng.uniform(0, 0.72) * min(1, 0.9 / widths_s.mean()) ** 2 + varied(0.1, 0.1)

    factor = max(1, round(_FINE_HZ / fs))
    fine_s = np.arange(factor * len(times_s)) / (factor * fs)
    beats = (np.searchsorted(onsets_s, fine_s) - 1 - np.arange(_OVERLAP)[:, None]).clip(0)
    ages = (fine_s - onsets_s[beats]) / widths_s[beats]
    wave = (heights[beats] * (np.interp(ages, _AGES, systole) + echoes[beats] * np.interp(ages, _AGES, echo))).sum(0)
    wave = _as_measured(wave - wave.mean(), factor * fs, usual_s, rng, gentle=not irregular)[::factor]
    cycles = np.interp(times_s, regular_s, numbers)
    if irregular and rng.random() < 0.1:  # a device's filter, or a bench generator, leaves little but a sine
        wave = np.sin(2 * np.pi * cycles) + max(0, rng.uniform(-0.3, 0.2)) * wave / wave.std()
    return (wave - wave.mean()) / wave.std(), cycles


def _beat(rng: np.random.Generator) -> tuple[Array, Array]:
    """The systolic wave with its run-off, and the reflected wave, both at `_AGES` and about 1 high."""
    rise = log_uniform(rng, 0.11, 0.36)
    systole = (_AGES / rise * np.exp(1 - _AGES / rise)) ** rng.uniform(2, 6)
    run_off = signal.lfilter([1], [1, -np.exp(-_AGES[1] / rng.uniform(0.15, 0.8))], systole)
    systole += max(0, rng.uniform(-0.5, 1.5)) ** rng.choice([1, 1, 6]) * run_off / run_off.max()
    echo = np.exp(-0.5 * ((_AGES - rise - rng.uniform(0.18, 0.48)) / rng.uniform(0.05, 0.15)) ** 2)
    return systole / systole.max(), echo


def _as_measured(wave: Array, fs: float, period_s: float, rng: np.random.Generator, gentle: bool) -> Array:
    """Most devices filter the pulse. Unless ``gentle``, a few leave the fundamental weaker than its harmonics."""
    kind = rng.random()
    if kind < 0.2 and not gentle:
        order, cutoff_hz = rng.integers(1, 3), min(rng.uniform(0.8, 3) / period_s, 3)
        wave = signal.sosfilt(signal.butter(order, cutoff_hz, "highpass", fs=fs, output="sos"), wave)
    elif kind < 0.55:
        wave = signal.sosfilt(signal.butter(1, log_uniform(rng, 0.2, 1.3), "highpass", fs=fs, output="sos"), wave)
    if rng.random() < 0.5:
        cutoff_hz = min(log_uniform(rng, 3, 12) / period_s, 0.4 * fs)
        wave = signal.sosfilt(signal.butter(rng.integers(2, 5), cutoff_hz, fs=fs, output="sos"), wave)
    return np.asarray(wave)
