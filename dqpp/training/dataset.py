"""Random synthetic recordings, far more varied than any preset, so that the tracker meets nothing new in a patient."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

import synth
from dqpp.recording import Floats
from dqpp.training import faults, rhythms
from rttraq.joint.roles import FAINT, MEAN_S, PULSE, Role
from synth.arteries import draw_arterial_pulse
from synth.contours import integrate
from synth.disturbances import draw_mayer_waves, draw_motion
from synth.randomness import coloured_noise, log_uniform, random_filter, wander

_FS = 40.0
_SLOW_FS = (12.5, 15.0, 16.0, 20.0, 25.0)
_RATE_MEAN_S = 4
_GOOD_PROBES = 0.65
# For each role, the shares of recordings from a probe and from a moving wrist. The rest are from a sensor at rest.
_SHARES = {"breath": (0.15, 0.1), "pulse": (0.08, 0.47), "faint": (0.48, 0.02)}


@dataclass(frozen=True)
class Example:
    """A recording with NaN in gaps, and its truth.

    Attributes:
        signal: Shape ``(channels, time)``.
        fs: Sampling rate in Hz.
        motion: How many of the last channels are an accelerometer.
        bpm: Shape ``(3, seconds)``: breathing, the strongest pulse and the fetus at 1 s, 2 s, ..., as means over the
            4 s around. NaN where the source is absent.
        mean_pulse_bpm: Shape ``(seconds,)``: the strongest pulse over the 8 s before.
    """

    signal: Floats
    fs: float
    motion: int
    bpm: Floats
    mean_pulse_bpm: Floats


@dataclass(frozen=True)
class _Body:
    """Waves of unit RMS, zero where a source is absent, and counts of cycles. Both have shape ``(3, time)``."""

    fs: float
    waves: Floats
    cycles: Floats
    present: Floats


def draw_example(role: Role, duration_s: int, rng: np.random.Generator) -> Example:
    """Levels, shapes, irregularity and noise range well beyond the usual. The role chooses the mix of situations."""
    kind = np.searchsorted(np.cumsum(_SHARES[role.name]), rng.random())
    fs = float(rng.choice(_SLOW_FS)) if kind == 2 and rng.random() < 0.12 else _FS
    pregnant = rng.random() < (0.78, 0.0, 0.55 if role is FAINT else 0.45)[kind]
    body = _draw_body(duration_s + _RATE_MEAN_S, fs, rng, role=role, kind=int(kind), pregnant=pregnant)
    signal, acceleration = (_on_probe, _on_wrist, _at_rest)[kind](body, rng)
    signal = faults.spoil(signal, fs, rng)
    seconds, times_s = np.arange(1, duration_s + 1), np.arange(signal.shape[1]) / fs

    def mean_bpm(source: int, start_s: float, end_s: float) -> Floats:
        starts, ends = (seconds + start_s).clip(0), seconds + end_s
        beats = np.interp(ends, times_s, body.cycles[source]) - np.interp(starts, times_s, body.cycles[source])
        return np.where(np.interp(seconds, times_s, body.present[source]) > 0.5, 60 * beats / (ends - starts), np.nan)

    return Example(
        np.vstack([signal, acceleration])[:, : int(duration_s * fs) + 2],
        fs,
        len(acceleration),
        np.stack([mean_bpm(source, -_RATE_MEAN_S / 2, _RATE_MEAN_S / 2) for source in range(3)]),
        mean_bpm(1, -MEAN_S, 0),
    )


def _draw_body(duration_s: int, fs: float, rng: np.random.Generator, *, role: Role, kind: int, pregnant: bool) -> _Body:
    times_s = np.arange(round(duration_s * fs)) / fs
    unusual = rng.random() < (0.55 if role is PULSE and kind == 2 else 0.2)
    if kind == 1:
        pulse_bpm = rhythms.exercising_bpm(times_s, rng)
    else:
        pulse_bpm = rhythms.resting_bpm(times_s, rng, unusual=unusual and not (pregnant and rng.random() < 0.6))
    source = rhythms.breathing(float(pulse_bpm.mean()), rng)
    case = synth.Mixture(duration_s=duration_s, fs=fs, sources={"breath": source}).render(int(rng.integers(2**31)))
    breath, present = case.sources["breath"], np.ones((3, len(times_s)))
    pulse, beats = draw_arterial_pulse(
        pulse_bpm, fs, breath * (rng.random() < 0.9), rng, irregular=0.05 if kind == 1 else 0.5
    )
    # A fetus moves and breathes in its own time.
    own_breath = np.sin(2 * np.pi * integrate(rng.uniform(18, 60) * (1 + 0.15 * wander(times_s, 5, rng)), fs))
    unusual = rng.random() < ((0.3 if role is FAINT else 0.6) if kind else 0.08)
    fetal_bpm = rhythms.fetal_bpm(times_s, rng, unusual=unusual)
    fetus, fetal_beats = draw_arterial_pulse(fetal_bpm, fs, own_breath * (rng.random() < 0.6), rng, irregular=0)
    present[2] = pregnant
    if pregnant and rng.random() < 0.1:
        present[2] = (times_s < rng.uniform(20, duration_s - 20)) ^ (rng.random() < 0.5)
    if kind and not pregnant and rng.random() < 0.12:  # the sensor is off the skin, or over no artery
        present[0], present[1] = rng.random() < 0.4, 0
    elif kind == 2 and rng.random() < 0.15:
        present[0] = 0
    cycles = np.stack([integrate(case.rates_bpm["breath"], fs), beats, fetal_beats])
    return _Body(fs, np.stack([breath, pulse, fetus]) * present, cycles, present)


def _on_probe(body: _Body, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Most are good probes, well placed. The rest range widely, and their beams are full of lines that are no fetus."""
    good = rng.random() < _GOOD_PROBES
    count = rng.choice([4, 5, 5, 5, 6] if good else [2, 3, 4, 5, 5, 6])
    distances_cm = np.geomspace(rng.uniform(1, 2.5), rng.uniform(8.5 if good else 6.5, 11), count)
    wavelengths_nm = [rng.uniform(660, 770), rng.uniform(830, 940)] if rng.random() < 0.4 else [740, 850]
    share = rng.choice([0, 0.2, 0.5, 1], p=[0.35, 0.2, 0.35, 0.1])
    names = ("respiration", "maternal", "fetal")
    # The fetus is rendered even where it is absent, so that the noise is the same either way.
    waves = body.waves if body.present[2].any() else np.vstack([body.waves[:2], body.waves[1]])
    lit = synth.Probe(
        wavelengths_nm=wavelengths_nm[not good and rng.random() < 0.15 :],
        distances_cm=(distances_cm * rng.uniform(0.9, 1.1, len(distances_cm))).tolist(),
        saturation_pct={"maternal": rng.uniform(92, 100), "fetal": rng.uniform(15, 75)},
        depth_mm=rng.uniform(11, 22) if good else rng.uniform(14, 30),
        # At twice this sampling rate, the same noise would be 3 dB stronger.
        snr_db=rng.uniform(-10, 6) if rng.random() < 0.88 else rng.uniform(6, 25),
        noise_growth_per_cm=rng.uniform(0.2, 0.55) if good or rng.random() < 0.8 else rng.uniform(0, 0.2),
        movement=synth.Movement(share=share, level_db=rng.uniform(-12, 6 if good else 14), spell_s=rng.uniform(12, 40)),
        contractions_every_s=rng.uniform(70, 160) if rng.random() < 0.25 else None,
    ).render(
        synth.Case(fs=body.fs, signal=waves[0], sources=dict(zip(names, waves, strict=True)), rates_bpm={}),
        int(rng.integers(2**31)),
    )
    light, acceleration = np.split(np.stack(list(lit.channels.values())), [-3])
    if not body.present[2].any():
        light = light - np.stack(list(lit.deep.values()))
    if rng.random() < 0.05:
        light = light + log_uniform(rng, 1e-4, 3e-3) * light.mean(1, keepdims=True) * faults.flicker(
            light, body.fs, rng
        )
    return light, acceleration[: 3 * (rng.random() < 0.15)]


def _on_wrist(body: _Body, rng: np.random.Generator) -> tuple[Floats, Floats]:
    count, (breath, pulse, _), fs = rng.choice([1, 1, 1, 2, 2, 3]), body.waves, body.fs
    movement = synth.Movement(
        share=rng.choice([0.3, 0.6, 1, 1, 1]),
        level_db=rng.uniform(-8, 14) if rng.random() < 0.55 else rng.uniform(14, 32),
        spell_s=rng.uniform(15, 45),
        activity=rng.choice(np.array(["run", "run", "run", "walk", "walk", "cycle", "cycle", None])),
    )
    acceleration, artefacts = movement.draw(count + 1, len(pulse), fs, rng)
    times_s, shared, rows = np.arange(len(pulse)) / fs, rng.uniform(0, 1), []
    noise, corner_hz, swing = log_uniform(rng, 0.05, 2), log_uniform(rng, 0.5, 3), rng.uniform(0, 1.2)
    for artefact in artefacts[1:]:
        # Contact also scales the pulse, which puts lines at the sum and the difference of the two rates.
        gain = np.exp(swing * wander(times_s, 12, rng) + rng.uniform(0, 0.3) * artefact / (artefact.std() + 1e-9))
        unsteady = np.exp(rng.uniform(0, 1.5) * wander(times_s, rng.uniform(2, 8), rng))
        row = gain * pulse + shared * artefacts[0] + (1 - shared) * artefact + log_uniform(rng, 0.05, 2) * breath
        row += noise * unsteady * coloured_noise(len(pulse), fs, corner_hz, rng, slope=rng.uniform(2, 5))
        rows.append(row + _bursts(len(pulse), fs, rng) + log_uniform(rng, 0.005, 2) * rng.standard_normal(len(row)))
    return np.stack(rows), acceleration[: rng.choice([0, 3, 1], p=[0.42, 0.55, 0.03])]


def _at_rest(body: _Body, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """One sensor with a channel or a few, in which everything is mixed in about the same way."""
    (breath, pulse, fetus), fs, length = body.waves, body.fs, body.waves.shape[1]
    breath_db = rng.uniform(-3, 12) if rng.random() < 0.55 else rng.uniform(-25, 0)
    if np.ptp(body.cycles[0]) * fs / length > 0.5 and rng.random() < 0.5:
        breath_db = rng.uniform(10, 24)  # a panting ewe, whose breath reaches into the band of the pulse
    fetal_db = rng.uniform(-26, -5)
    noise_db = fetal_db + rng.uniform(-20, 1) if fetus.any() or rng.random() < 0.3 else rng.uniform(-65, -30)
    if not fetus.any() and rng.random() < 0.2:
        noise_db = rng.uniform(-8, 12)  # a weak pulse
    baseline = 10 ** (breath_db / 20) * breath + draw_mayer_waves(rng.uniform(-30, 0), length, fs, rng)
    baseline += log_uniform(rng, 0.05, 100) * wander(np.arange(length) / fs, rng.uniform(15, 60), rng)
    rest = _bursts(length, fs, rng) + _red_noise(length, fs, rng) + reshaped(pulse, breath, fs, rng)
    if rng.random() < 0.6:
        rest += far_sidebands(pulse, body.cycles[0], fs, rng) * body.present[0]
    if rng.random() < 0.3:  # a sensor that is not quite linear
        rest += rng.normal(0, 0.02) * (pulse + breath) ** 2
    if rng.random() < (0.2 if fetus.any() else 0.35) and pulse.any():
        rest += 10 ** (rng.uniform(-24, -4) / 20) * faults.flicker(pulse, fs, rng)
    if not pulse.any():
        rest += log_uniform(rng, 0.01, 10) * coloured_noise(length, fs, log_uniform(rng, 0.02, 20), rng, slope=2)
    count = rng.choice([1, 2, 3, 4], p=[0.72, 0.18, 0.05, 0.05])
    gains = np.exp(rng.uniform(0, 0.5) * rng.standard_normal((count, 3)))
    gains[1:, 2] *= rng.random() < 0.8
    noise = 10 ** (noise_db / 20) * rng.standard_normal((count, length))
    noise[1:] *= 2 ** rng.uniform(-2, 2, (count - 1, 1))
    signal = gains @ np.stack([baseline, pulse, 10 ** (fetal_db / 20) * fetus]) + rest + noise
    still = synth.Movement(share=0).draw(1, length, fs, rng)[0]
    return signal, still[: 3 * (rng.random() < 0.05)]


def _bursts(length: int, fs: float, rng: np.random.Generator) -> Floats:
    per_min, duration_s = rng.choice([0, 0, 0.5, 2, 4]), log_uniform(rng, 1, 10)
    return draw_motion(
        synth.Motion(per_min=per_min, level_db=rng.uniform(-22, 12), duration_s=duration_s), length, fs, rng
    )


def _red_noise(length: int, fs: float, rng: np.random.Generator) -> Floats:
    red = coloured_noise(length, fs, log_uniform(rng, 0.3, 2.5), rng, slope=rng.uniform(2, 5))
    level = ndimage.gaussian_filter1d(rng.normal(size=length), log_uniform(rng, 0.5, 4) * fs)
    return np.asarray(log_uniform(rng, 0.003, 0.25) * red * np.exp(rng.uniform(0, 0.8) * level / level.std()))


def reshaped(pulse: Floats, breath: Floats, fs: float, rng: np.random.Generator) -> Floats:
    """Whatever else breathing does to a pulse's shape. Its lines need not be alike on both sides of a harmonic."""
    pulses = random_filter(np.stack([pulse, pulse]), fs, log_uniform(rng, 0.02, 0.2), rng)
    swings = random_filter(np.stack([breath, breath]), fs, rng.uniform(0.05, 0.6), rng)
    product = (pulses * swings).sum(0)
    return np.asarray(log_uniform(rng, 0.01, 0.15) * product / (product.std() + 1e-12))


def far_sidebands(pulse: Floats, breaths: Floats, fs: float, rng: np.random.Generator) -> Floats:
    """The sharp edges of a breath put faint lines several breathing rates away from each harmonic of the pulse."""
    orders = np.arange(2, 6)[:, None]
    swings = np.cos(2 * np.pi * (orders * breaths + rng.random((2, len(orders), 1))))
    swings = (swings * rng.exponential(size=(2, len(orders), 1)) / orders).sum(1)
    product = (random_filter(np.stack([pulse, pulse]), fs, log_uniform(rng, 0.02, 0.2), rng) * swings).sum(0)
    return np.asarray(log_uniform(rng, 0.004, 0.05) * product / (product.std() + 1e-12))
