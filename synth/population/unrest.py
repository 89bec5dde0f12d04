"""How a real pulse departs from a regular one: its shape changes by chance, and it has odd beats, jolts and fades."""

import numpy as np
from scipy import ndimage

from synth.arrays import Array
from synth.randomness import coloured_noise, log_uniform, random_filter, wander


def restless(pulse: Array, beats: Array, fs: float, rng: np.random.Generator) -> Array:
    """A pulse with all that belongs to it and is no harmonic."""
    rate_hz, length = fs * np.diff(beats).mean(), len(pulse)
    rest = log_uniform(rng, 0.015, 0.25) * unsteady(rate_hz * log_uniform(rng, 0.3, 1.2), length, fs, rng)
    # The shape changes by chance too, from beat to beat and over many.
    shapes = random_filter(np.stack([pulse] * 3), fs, log_uniform(rng, 0.02, 0.2), rng)
    for shape, share in zip(shapes, (0.5, 0.2, 0.01), strict=True):
        change = coloured_noise(length, fs, share * rate_hz * log_uniform(rng, 0.5, 2), rng)
        rest += log_uniform(rng, 0.005, 0.1) * shape / shape.std() * change
    # Many real pulses are calmer than that between their artefacts.
    harmonics = np.exp(2j * np.pi * np.arange(1, fs / 2 / rate_hz)[:, None] * beats)
    steady = (2 / length * (harmonics.conj() @ pulse) @ harmonics).real
    unrest = min(1, rng.uniform(0.25, 1.4))
    return _faltering(steady + unrest * (pulse + rest - steady), beats, rate_hz, fs, rng)


def _faltering(pulse: Array, beats: Array, rate_hz: float, fs: float, rng: np.random.Generator) -> Array:
    """Add odd single beats, and jolts, after which the pulse is often faint for some beats."""
    beat_of = (beats - np.floor(beats[0]) + rng.uniform(0, 0.1)).astype(int)
    count = beat_of[-1] + 1
    gain, (delay, tilt, jolt) = np.ones(count), np.zeros((3, count))

    def events(low: float, high: float) -> Array:
        """Beats since each event, for a chance a beat between these two. Shape ``(events, beats)``."""
        number = rng.poisson(log_uniform(rng, low, high) * count) * (rng.random() < 0.85)
        return np.asarray(np.arange(count) - rng.integers(-5, count, (number, 1)), dtype=float)

    for age in events(0.001, 0.02):
        gain *= (1 + rng.uniform(-0.95, 0.5) * (age == 0)) * (1 + rng.uniform(-0.2, 0.35) * (age == 1))
        delay += rng.normal(0, rng.choice([0.05, 0.2])) * (age == 0)
        tilt += rng.normal(0, 0.8) * (np.abs(age) < 2) * rng.random(count)
    for age in events(0.002, 0.02):
        lasting = round(log_uniform(rng, 0.6, 5))
        during, size = (age >= 0) & (age < lasting), log_uniform(rng, 0.2, 1.6)
        gain *= np.exp(size * rng.normal(0, 0.4, count) * during)
        delay += size * rng.normal(0, 0.08, count) * during
        tilt += size * rng.normal(1.5, 1.5, count) * during
        jolt += size * rng.random() * during
        if rng.random() < 0.4 + size / 2:
            since, faint_beats, depth = age - lasting, log_uniform(rng, 3, 14), rng.uniform(0.25, 0.95)
            recovery = 1 - rng.random() * since / faint_beats
            faint = _plateau(since + 0.5, faint_beats, log_uniform(rng, 0.3, 2), log_uniform(rng, 0.3, 6))
            gain *= 1 - depth * faint * recovery.clip(0, 1) * rng.uniform(0.85, 1, count)

    def held(values: Array) -> Array:
        return np.asarray(ndimage.gaussian_filter1d(values[beat_of], 0.05 * fs / rate_hz))

    late = ndimage.map_coordinates(pulse, [np.arange(len(pulse)) - held(delay) * fs / rate_hz], mode="nearest")
    foot = np.quantile(pulse, 0.03)
    swings = coloured_noise(len(pulse), fs, rate_hz * rng.uniform(0.4, 1.2), rng, slope=rng.uniform(3, 5))
    falling = ndimage.gaussian_filter1d(tilt[beat_of] * (1 - 2 * (beats % 1)), 0.05 * fs / rate_hz)
    return np.asarray(foot + held(gain) * (late - foot) + falling + 2 * held(jolt) * np.tanh(swings))


def _plateau(age: Array, length: float, rise: float, fall: float) -> Array:
    """About one from age 0 to ``length``, with soft edges."""
    return np.asarray((1 + np.tanh(2 * age / rise)) * (1 - np.tanh(2 * (age - length) / fall)) / 4)


def unsteady(corner_hz: float, length: int, fs: float, rng: np.random.Generator) -> Array:
    level = rng.uniform(0, 1.5) * wander(np.arange(length) / fs, log_uniform(rng, 1.5, 15), rng)
    return np.asarray(np.exp(level) * coloured_noise(length, fs, corner_hz, rng, slope=rng.uniform(3, 5)))
