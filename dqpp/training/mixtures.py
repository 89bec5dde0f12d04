"""Random mixtures with their true sources, on which the deep prior's network is pre-trained."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

import synth
from dqpp.recording import Floats
from dqpp.training import rhythms
from dqpp.training.dataset import far_sidebands, reshaped
from synth.arteries import draw_arterial_pulse
from synth.contours import integrate
from synth.disturbances import draw_motion
from synth.randomness import coloured_noise, log_uniform, wander

_FS = 32.0
_REGULAR_SHARE = 0.25


def draw_mixture(duration_s: int, rng: np.random.Generator) -> synth.Case:
    """A patient's mixture, mostly with rates as a monitor shows them, or a regular one whose rates cross."""
    return (_regular if rng.random() < _REGULAR_SHARE else _patient)(duration_s, rng)


def _regular(duration_s: int, rng: np.random.Generator) -> synth.Case:
    jitter = log_uniform(rng, 0.003, 0.03)

    def source(shape: Floats, bpm: float, level_db: float) -> synth.Source:
        rate = synth.Contour(mean_bpm=bpm, swing_bpm=rng.uniform(0.05, 0.28) * bpm)
        steady = synth.Source(shape=shape, rate=rate, level_db=level_db, period_jitter=jitter)
        return replace(steady, amplitude_swing=rng.uniform(0, 0.4), amplitude_jitter=max(0, rng.normal(0, 0.03)))

    def beat() -> Floats:
        return synth.pulse_shape(rng.uniform(0.12, 0.35), rng.uniform(0.2, 0.4), rng.uniform(0, 0.6))

    fetal_db = rng.uniform(-25, -2)
    sources = {
        "maternal": source(beat(), rng.uniform(60, 110), 0),
        "fetal": source(beat(), rng.uniform(110, 170), fetal_db),
    }
    if rng.random() < 0.6:
        breath = synth.breath_shape(rng.uniform(0.25, 0.5), rng.uniform(0, 0.3))
        sources["respiration"] = source(breath, rng.uniform(12, 42), rng.uniform(0, 22))
    motion = synth.Motion(per_min=rng.choice([0, 0, 1]), level_db=rng.uniform(-10, 10), duration_s=4)
    noise_db = fetal_db - rng.uniform(5, 30)
    recipe = synth.Mixture(duration_s=duration_s, fs=_FS, sources=sources, noise_db=noise_db, motion=motion)
    return recipe.render(int(rng.integers(2**31)))


def _patient(duration_s: int, rng: np.random.Generator) -> synth.Case:
    times_s = np.arange(round(duration_s * _FS)) / _FS
    maternal_bpm, fetal_bpm = (draw(times_s, rng, unusual=False) for draw in (rhythms.resting_bpm, rhythms.fetal_bpm))
    recipe = synth.Mixture(duration_s=duration_s, fs=_FS, sources={"": rhythms.breathing(maternal_bpm.mean(), rng)})
    breathing = recipe.render(int(rng.integers(2**31)))
    breath, breaths = breathing.sources[""], integrate(breathing.rates_bpm[""], _FS)
    mother, beats = _pulse(maternal_bpm, breath, breaths, rng, irregular=0.3)
    # The fetus is modulated at a pace of its own, which is tied to its beats.
    pace = fetal_bpm / rng.uniform(3, 8) * (1 + log_uniform(rng, 0.005, 0.25) * wander(times_s, 5, rng))
    own_breaths = integrate(pace, _FS)
    fetus, fetal_beats = _pulse(fetal_bpm, np.sin(2 * np.pi * own_breaths), own_breaths, rng, irregular=0)
    breath = breath + log_uniform(rng, 0.02, 0.5) * _unsteady(0.4, len(times_s), rng) + _bursts(len(times_s), rng)
    fetal_db = rng.uniform(-27, -7)
    sources = {
        "respiration": _band(breath, 0.08, rng.uniform(0.8, 2)) * 10 ** (rng.uniform(-3, 12) / 20),
        "maternal": _band(mother, rng.uniform(0.4, 0.7), 12),
        "fetal": _band(fetus, rng.uniform(0.6, 1), 12) * 10 ** (fetal_db / 20),
    }
    noise = 10 ** ((fetal_db + rng.uniform(-16, 1)) / 20) * rng.standard_normal(len(times_s))
    rates = [60 * _FS * np.gradient(cycles) for cycles in (breaths, beats, fetal_beats)]
    if rng.random() < 0.85:
        shown = (ndimage.uniform_filter1d(bpm, round(4 * _FS))[:: round(_FS)].round() for bpm in rates)
        rates = [np.interp(times_s, np.arange(duration_s), bpm) for bpm in shown]
    rates_bpm = dict(zip(sources, rates, strict=True))
    return synth.Case(fs=_FS, signal=sum(sources.values()) + noise, sources=sources, rates_bpm=rates_bpm)


def _pulse(
    bpm: Floats, breath: Floats, breaths: Floats, rng: np.random.Generator, irregular: float
) -> tuple[Floats, Floats]:
    """A pulse with all that belongs to it and is no harmonic, and its count of beats."""
    pulse, beats = draw_arterial_pulse(bpm, _FS, breath, rng, irregular=irregular)
    rest = reshaped(pulse, breath, _FS, rng) + far_sidebands(pulse, breaths, _FS, rng) + _bursts(len(pulse), rng)
    rest += log_uniform(rng, 0.02, 0.3) * _unsteady(bpm.mean() / 60 * log_uniform(rng, 0.3, 1.2), len(pulse), rng)
    return pulse * (1 + _bursts(len(pulse), rng) / 2) + rest, beats


def _unsteady(corner_hz: float, length: int, rng: np.random.Generator) -> Floats:
    level = rng.uniform(0, 1.5) * wander(np.arange(length) / _FS, log_uniform(rng, 1.5, 15), rng)
    return np.asarray(np.exp(level) * coloured_noise(length, _FS, corner_hz, rng, slope=rng.uniform(3, 5)))


def _bursts(length: int, rng: np.random.Generator) -> Floats:
    per_min, duration_s = rng.choice([0, 0.5, 1, 3]), log_uniform(rng, 1, 6)
    motion = synth.Motion(per_min=per_min, level_db=rng.uniform(-20, 0), duration_s=duration_s)
    return draw_motion(motion, length, _FS, rng)


def _band(wave: Floats, low_hz: float, high_hz: float) -> Floats:
    """At unit RMS. Each source keeps its own band, so that the truth of one holds little of another."""
    kept = signal.sosfiltfilt(signal.butter(3, (low_hz, high_hz), "bandpass", fs=_FS, output="sos"), wave)
    return np.asarray(kept / kept.std())
