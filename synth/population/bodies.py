"""A random patient's breathing and pulse, and her fetus's."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from synth.arrays import Array
from synth.arteries import draw_arterial_pulse
from synth.contours import integrate
from synth.population.ranges import draw
from synth.randomness import log_uniform, random_filter, wander

_SMOOTH_BPM = 28  # faster breaths have no time for corners, and with them could not be told from a slow pulse


@dataclass(frozen=True)
class Body:
    """Breathing, the strongest pulse and the fetus, as the rows of arrays of shape ``(3, time)``.

    Attributes:
        fs: Sampling rate in Hz.
        waves: Of unit RMS, and zero where a source is absent.
        cycles: The count of breaths or beats.
        present: 1 or 0.
    """

    fs: float
    waves: Array
    cycles: Array
    present: Array

    def mean_bpm(self, source: int, starts_s: Array, ends_s: Array) -> Array:
        """A source's mean rate over each of these spans. NaN where it is absent in the middle of one."""
        times_s, starts_s = np.arange(self.waves.shape[1]) / self.fs, starts_s.clip(0)
        first, last = (np.interp(at_s, times_s, self.cycles[source]) for at_s in (starts_s, ends_s))
        there = np.interp((starts_s + ends_s) / 2, times_s, self.present[source]) > 0.5
        return np.where(there, 60 * (last - first) / (ends_s - starts_s), np.nan)


def draw_body(
    pulse_bpm: Array, fetal_bpm: Array | None, fs: float, rng: np.random.Generator, *, irregular: float
) -> Body:
    """From the undisturbed rates, shape ``(time,)``. ``irregular`` is the chance of an arrhythmia."""
    times_s, present = np.arange(len(pulse_bpm)) / fs, np.ones((3, len(pulse_bpm)))
    breath, breaths = draw_breath(times_s, fs, float(pulse_bpm.mean()), rng)
    present[0] = not draw("no_breathing", rng)
    drive, is_textbook = breath if present[0, 0] else None, draw("textbook_pulse", rng)
    deep, width = draw("deep_modulation", rng) or None, draw("short_systole", rng) or 1
    pulse, beats = draw_arterial_pulse(pulse_bpm, fs, drive, rng, irregular=irregular, modulation=deep, width=width)
    if is_textbook:
        pulse, beats = _textbook(pulse_bpm, fs, rng)
    elif drive is not None:
        pulse = pulse + reshaping(pulse, breath, breaths, fs, rng)
    if height := draw("upper_harmonic", rng):
        swings = log_uniform(rng, 0.05, 0.6) * np.stack([wander(times_s, rng.uniform(0.7, 4), rng) for _ in range(2)])
        angle = 2 * np.pi * (rng.choice([2, 3, 3, 4]) * beats + rng.random())
        pulse = pulse + height * (1 + swings[0]) * np.cos(angle + swings[1])
        pulse /= pulse.std()
    fetus = fetal_beats = np.zeros(len(times_s))
    present[2] = fetal_bpm is not None
    if fetal_bpm is not None:
        # A fetus moves and breathes in its own time.
        sway = np.sin(2 * np.pi * integrate(rng.uniform(18, 60) * (1 + 0.15 * wander(times_s, 5, rng)), fs))
        fetus, fetal_beats = draw_arterial_pulse(fetal_bpm, fs, sway if rng.random() < 0.6 else None, rng, irregular=0)
        if is_textbook:
            fetus, fetal_beats = _textbook(fetal_bpm, fs, rng)
        if draw("fetus_leaves", rng):
            present[2] = (times_s < rng.uniform(0.15, 0.85) * times_s[-1]) ^ (rng.random() < 0.5)
    return Body(fs, np.stack([breath, pulse, fetus]) * present, np.stack([breaths, beats, fetal_beats]), present)


def draw_breath(times_s: Array, fs: float, pulse_bpm: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """A wave of unit RMS, and its count of cycles. A ventilator's is as steady as a clock, and has sharp edges."""
    ventilated = draw("ventilated", rng)
    bpm = min(draw("panting_bpm", rng) or draw("breath_bpm", rng), pulse_bpm / rng.uniform(1.6, 2.6))
    count = int(3 * bpm * times_s[-1] / 60) + 5
    jitter = log_uniform(rng, 0.0005, 0.02) if ventilated else rng.uniform(0.02, 0.22)
    swing = rng.uniform(0, 0.005 if ventilated else 0.25) * wander(np.arange(count) * 60 / bpm, 30, rng)
    onsets_s = 60 / bpm * (np.cumsum(((1 + swing) * (1 + jitter * rng.standard_normal(count))).clip(0.5, 1.6)) - 2)
    cycles = np.interp(times_s + rng.uniform(0, 60 / bpm), onsets_s, np.arange(count))
    inhale, age = rng.uniform(0.15, 0.5), cycles % 1
    exhaled = ((age - inhale) / ((1 - inhale) * rng.uniform(0.45, 1))).clip(0, 1)
    wave = np.sin(np.pi / 2 * (age / inhale).clip(0, 1)) ** 2 * np.cos(np.pi / 2 * exhaled) ** 2
    kind = rng.random()
    if kind < 0.15:
        wave = np.sin(np.pi * age) ** 2
    elif kind < 0.6 and ventilated:  # a square of pressure into an elastic chest
        wave = signal.lfilter([1], [1, -np.exp(-1 / (fs * log_uniform(rng, 0.15, 1.2)))], age < inhale)
    orders = np.arange(2, 7)[:, None]
    overtones = (
        (bpm < _SMOOTH_BPM)
        * rng.exponential(2 / orders)
        * np.cos(2 * np.pi * (orders * cycles + rng.random(orders.shape)))
    )
    wave = wave + draw("breath_harmonics", rng) * wave.std() * overtones.sum(0)
    heights = np.exp(log_uniform(rng, 0.01, 0.1 if ventilated else 0.4) * rng.standard_normal(count))
    wave = wave * np.interp(cycles - 0.5, np.arange(count), heights)
    wave = (wave - wave.mean()) * (1 + rng.uniform(0, 0.4) * wander(times_s, 15, rng))
    return wave / wave.std(), cycles


def reshaping(pulse: Array, breath: Array, breaths: Array, fs: float, rng: np.random.Generator) -> Array:
    """Whatever else breathing does to a pulse: lines up to several breathing rates to either side of each harmonic."""
    orders = np.arange(2, 8)[:, None]
    edges = np.cos(2 * np.pi * (orders * breaths + rng.random((2, len(orders), 1))))
    swings = {
        "reshaping": random_filter(np.stack([breath, breath]), fs, rng.uniform(0.05, 0.6), rng),
        "far_sidebands": (edges * rng.exponential(size=(2, len(orders), 1)) / orders).sum(1),
    }
    total = np.zeros(len(pulse))
    for name, swing in swings.items():
        product = (random_filter(np.stack([pulse, pulse]), fs, log_uniform(rng, 0.02, 0.2), rng) * swing).sum(0)
        total += draw(name, rng) * product / (product.std() + 1e-12)
    return total


def _textbook(rate_bpm: Array, fs: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """What a user writes to try a tracker, or a bench generator gives."""
    times_s, orders = np.arange(len(rate_bpm)) / fs, np.arange(1, rng.integers(3, 7))[:, None]
    cycles = integrate(
        rate_bpm + max(0, rng.uniform(-1, 6)) * np.sin(times_s * log_uniform(rng, 0.05, 1.5) + 6 * rng.random()), fs
    )
    heights = rng.uniform(0.2, 0.65) ** (orders - 1) * (orders * rate_bpm.mean() < 30 * fs)
    wave = (heights * np.sin(2 * np.pi * (orders * cycles + rng.random(orders.shape)))).sum(0)
    return wave / wave.std(), cycles
