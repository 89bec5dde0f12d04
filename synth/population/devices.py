"""What electronics, wiring and accidents do to a sensor's channels ``(channels, time)``."""

import numpy as np
from numpy.typing import NDArray
from scipy import signal

from synth.arrays import Array
from synth.population.ranges import draw
from synth.randomness import coloured_noise, log_uniform


def sampled(light: Array, fs: float, every: int, rng: np.random.Generator) -> Array:
    """Filter it as a device might, add its converter's noise, and keep every so many samples."""
    start, cutoffs_hz = light[:, :1], [draw("low_pass_hz", rng)]
    light = light - start
    if every > 1 and not draw("aliasing", rng):
        cutoffs_hz.append(rng.uniform(0.35, 0.48) * fs / every)
    for cutoff_hz in filter(None, cutoffs_hz):
        light = signal.sosfilt(signal.butter(rng.integers(1, 7), cutoff_hz, fs=fs, output="sos"), light)
    if gain := draw("resonance", rng):
        peak = signal.iirpeak(min(draw("resonance_hz", rng), 0.4 * fs / every), log_uniform(rng, 2, 10), fs)
        light = light + gain * signal.lfilter(*peak, light)
    if every == 1 and (level := draw("hiss", rng)):
        high_pass = signal.butter(rng.integers(4, 9), draw("hiss_hz", rng), "high", fs=fs, output="sos")
        light = light + level * signal.sosfilt(high_pass, rng.standard_normal(light.shape))
    return (light + start)[:, ::every] * rng.choice([-1, 1])


def spoilt(light: Array, fs: float, rng: np.random.Generator) -> Array:
    """Now and then give it a gap, a lifted or clipped detector, or a channel of something else."""
    light, length = light.copy(), light.shape[1]
    times_s, change = np.arange(length) / fs, np.diff(light).std(1, keepdims=True)

    def stretch(duration_s: float) -> NDArray[np.bool_]:
        return np.abs(times_s - rng.uniform(0, times_s[-1])) < duration_s / 2

    if quantile := draw("clipping", rng):
        light = light.clip(max=np.quantile(light, quantile, 1, keepdims=True))
    if step := draw("rounding", rng):
        light = np.round(light / (step * change)) * step * change
    if draw("step", rng):
        light += rng.normal(0, 10) * change * (times_s > rng.uniform(0, times_s[-1]))
    if len(light) > 2 and draw("lifted_detector", rng):
        row, span = light[rng.integers(len(light))], stretch(rng.uniform(0, 120))
        lifted = log_uniform(rng, 1e-3, 10) * row.std() * coloured_noise(length, fs, log_uniform(rng, 0.2, 30), rng)
        row[span] = (row.mean() * rng.uniform(0, 2) + lifted * (rng.random() < 0.7))[span]
    if len(light) > 1 and draw("foreign_channel", rng):
        other = coloured_noise(length, fs, log_uniform(rng, 0.05, 30), rng, slope=2)
        light[1] = other + (rng.random() < 0.3) * 10 * np.sin(times_s * rng.uniform(1, 2.5))
    light[:, stretch(draw("gap_s", rng))] = np.nan
    return light
