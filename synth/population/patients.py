"""One channel of a random patient with its true sources, on which the deep prior's networks are pre-trained."""

from dataclasses import replace

import numpy as np
from scipy import ndimage, signal

from synth.arrays import Array
from synth.contours import Contour
from synth.disturbances import Motion, draw_motion
from synth.filters import at_level
from synth.mixture import Case, Mixture
from synth.population import rhythms
from synth.population.bodies import Body, draw_body
from synth.population.unrest import restless, unsteady
from synth.randomness import log_uniform, wander
from synth.shapes import breath_shape, pulse_shape
from synth.source import Source

_FS = 32.0
_REGULAR_SHARE = 0.15


def draw_mixture(duration_s: int, rng: np.random.Generator) -> Case:
    """A patient's mixture, mostly with rates as a monitor shows them, or a regular one whose rates cross."""
    return (_regular if rng.random() < _REGULAR_SHARE else _patient)(duration_s, rng)


def _regular(duration_s: int, rng: np.random.Generator) -> Case:
    jitter = log_uniform(rng, 0.003, 0.03)

    def source(shape: Array, bpm: float, level_db: float) -> Source:
        rate = Contour(mean_bpm=bpm, swing_bpm=rng.uniform(0.05, 0.28) * bpm)
        steady = Source(shape=shape, rate=rate, level_db=level_db, period_jitter=jitter)
        return replace(steady, amplitude_swing=rng.uniform(0, 0.4), amplitude_jitter=max(0, rng.normal(0, 0.03)))

    def beat() -> Array:
        return pulse_shape(rng.uniform(0.12, 0.35), rng.uniform(0.2, 0.4), rng.uniform(0, 0.6))

    fetal_db = rng.uniform(-25, -2)
    sources = {
        "maternal": source(beat(), rng.uniform(60, 110), 0),
        "fetal": source(beat(), rng.uniform(110, 170), fetal_db),
    }
    if rng.random() < 0.6:
        breath = breath_shape(rng.uniform(0.25, 0.5), rng.uniform(0, 0.3))
        sources["respiration"] = source(breath, rng.uniform(12, 42), rng.uniform(0, 22))
    motion = Motion(per_min=rng.choice([0, 0, 1]), level_db=rng.uniform(-10, 10), duration_s=4)
    noise_db = fetal_db - rng.uniform(5, 30)
    recipe = Mixture(duration_s=duration_s, fs=_FS, sources=sources, noise_db=noise_db, motion=motion)
    return recipe.render(int(rng.integers(2**31)))


def _patient(duration_s: int, rng: np.random.Generator) -> Case:
    """A body of the population, whose pulses are less steady than a tracker needs them to be."""
    times_s = np.arange(length := round(duration_s * _FS)) / _FS
    maternal_bpm, fetal_bpm = (draw(times_s, rng, unusual=False) for draw in (rhythms.resting_bpm, rhythms.fetal_bpm))
    body, fetal_db = draw_body(maternal_bpm, fetal_bpm, _FS, rng, irregular=0.3), rng.uniform(-27, -7)
    mother, fetus = (restless(body.waves[n], body.cycles[n], _FS, rng) * body.present[n] for n in (1, 2))
    sources = {
        "maternal": _band(mother + _glitches(length, rng), rng.uniform(0.4, 0.7), 12, 0),
        "fetal": _band(fetus, rng.uniform(0.7, 1.1), 12, fetal_db),
    }
    rates_bpm = dict(zip(("respiration", *sources), _as_shown(body, times_s, rng), strict=True))
    if body.present[0].any():
        bursts = Motion(
            per_min=rng.choice([0, 0.5, 1, 3]), level_db=rng.uniform(-20, 0), duration_s=log_uniform(rng, 1, 6)
        )
        unrest = log_uniform(rng, 0.02, 0.5) * unsteady(0.4, length, _FS, rng) + draw_motion(bursts, length, _FS, rng)
        sources["respiration"] = _band(body.waves[0] + unrest, 0.08, rng.uniform(0.8, 2), rng.uniform(-3, 12))
    noise = at_level(rng.standard_normal(length), fetal_db + rng.uniform(-16, 1))
    return Case(
        fs=_FS, signal=sum(sources.values()) + noise, sources=sources, rates_bpm={n: rates_bpm[n] for n in sources}
    )


def _as_shown(body: Body, times_s: Array, rng: np.random.Generator) -> list[Array]:
    """Most rates are a centred mean over 4 s, once a second and whole. Some are late or a little off, or exact."""
    rates_bpm, mean_s, lag_s, error = 60 * _FS * np.gradient(body.cycles, axis=1), 4.0, 0.0, 0.0
    if rng.random() < 0.08:
        return list(rates_bpm)
    if rng.random() < 0.22:
        mean_s, lag_s, error = rng.uniform(1, 8), max(0, rng.uniform(-3, 4)), max(0, rng.uniform(-0.01, 0.025))
    seconds, shown = times_s[:: round(_FS)], []
    for bpm in ndimage.uniform_filter1d(rates_bpm, round(mean_s * _FS)):
        late = np.interp(seconds - lag_s, times_s, bpm) * (1 + error * wander(seconds, 4, rng))
        shown.append(np.interp(times_s, seconds, late.round()))
    return shown


def _glitches(length: int, rng: np.random.Generator) -> Array:
    """Short swings of every size. Without them, whatever is about as large as the fetus would pass for it."""
    total = np.zeros(length)
    for start in rng.integers(length, size=rng.poisson(log_uniform(rng, 0.2, 4) * length / _FS / 60)):
        part = total[start : start + round(log_uniform(rng, 0.15, 3) * _FS)]
        swing = ndimage.gaussian_filter1d(rng.standard_normal(len(part) + 8), log_uniform(rng, 0.7, 5))
        part += log_uniform(rng, 0.04, 1) * swing[: len(part)] / np.abs(swing).max() * signal.windows.tukey(len(part))
    return total


def _band(wave: Array, low_hz: float, high_hz: float, level_db: float) -> Array:
    """Each source keeps its own band, so that the truth of one holds little of another."""
    kept = signal.sosfiltfilt(signal.butter(3, (low_hz, high_hz), "bandpass", fs=_FS, output="sos"), wave)
    return at_level(kept, level_db)
