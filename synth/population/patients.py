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
from synth.randomness import coloured_noise, log_uniform, random_filter, wander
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
    mother, fetus = (_restless(body.waves[n], body.cycles[n], rng) * body.present[n] for n in (1, 2))
    sources = {
        "maternal": _band(mother + _glitches(length, rng), rng.uniform(0.4, 0.7), 12, 0),
        "fetal": _band(fetus, rng.uniform(0.7, 1.1), 12, fetal_db),
    }
    rates_bpm = dict(zip(("respiration", *sources), _as_shown(body, times_s, rng), strict=True))
    if body.present[0].any():
        bursts = Motion(
            per_min=rng.choice([0, 0.5, 1, 3]), level_db=rng.uniform(-20, 0), duration_s=log_uniform(rng, 1, 6)
        )
        unrest = log_uniform(rng, 0.02, 0.5) * _unsteady(0.4, length, rng) + draw_motion(bursts, length, _FS, rng)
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


def _restless(pulse: Array, beats: Array, rng: np.random.Generator) -> Array:
    """A pulse with all that belongs to it and is no harmonic."""
    rate_hz, length = _FS * np.diff(beats).mean(), len(pulse)
    rest = log_uniform(rng, 0.015, 0.25) * _unsteady(rate_hz * log_uniform(rng, 0.3, 1.2), length, rng)
    # The shape changes by chance too, from beat to beat and over many.
    shapes = random_filter(np.stack([pulse] * 3), _FS, log_uniform(rng, 0.02, 0.2), rng)
    for shape, share in zip(shapes, (0.5, 0.2, 0.01), strict=True):
        change = coloured_noise(length, _FS, share * rate_hz * log_uniform(rng, 0.5, 2), rng)
        rest += log_uniform(rng, 0.005, 0.1) * shape / shape.std() * change
    # Many real pulses are calmer than that between their artefacts.
    harmonics = np.exp(2j * np.pi * np.arange(1, _FS / 2 / rate_hz)[:, None] * beats)
    steady = (2 / length * (harmonics.conj() @ pulse) @ harmonics).real
    unrest = min(1, rng.uniform(0.25, 1.4))
    return _faltering(steady + unrest * (pulse + rest - steady), beats, rate_hz, rng)


def _faltering(pulse: Array, beats: Array, rate_hz: float, rng: np.random.Generator) -> Array:
    """Add odd single beats, and jolts, after which the pulse is often faint for some beats."""
    own = (beats - np.floor(beats[0]) + rng.uniform(0, 0.1)).astype(int)
    count = own[-1] + 1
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
        return np.asarray(ndimage.gaussian_filter1d(values[own], 0.05 * _FS / rate_hz))

    late = ndimage.map_coordinates(pulse, [np.arange(len(pulse)) - held(delay) * _FS / rate_hz], mode="nearest")
    foot = np.quantile(pulse, 0.03)
    swings = coloured_noise(len(pulse), _FS, rate_hz * rng.uniform(0.4, 1.2), rng, slope=rng.uniform(3, 5))
    falling = ndimage.gaussian_filter1d(tilt[own] * (1 - 2 * (beats % 1)), 0.05 * _FS / rate_hz)
    return np.asarray(foot + held(gain) * (late - foot) + falling + 2 * held(jolt) * np.tanh(swings))


def _plateau(age: Array, length: float, rise: float, fall: float) -> Array:
    """About one from age 0 to ``length``, with soft edges."""
    return np.asarray((1 + np.tanh(2 * age / rise)) * (1 - np.tanh(2 * (age - length) / fall)) / 4)


def _unsteady(corner_hz: float, length: int, rng: np.random.Generator) -> Array:
    level = rng.uniform(0, 1.5) * wander(np.arange(length) / _FS, log_uniform(rng, 1.5, 15), rng)
    return np.asarray(np.exp(level) * coloured_noise(length, _FS, corner_hz, rng, slope=rng.uniform(3, 5)))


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
