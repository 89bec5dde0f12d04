"""Recordings of several patients on one kind of device, which can be tracked as a batch."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from synth.arrays import Array
from synth.population import rhythms
from synth.population.bodies import Body, draw_body
from synth.population.devices import sampled, spoilt
from synth.population.ranges import draw
from synth.population.sensors import SENSORS
from synth.population.unrest import restless

_FS = 40.0
_MARGIN_S = 4  # the truth goes on beyond the recording, for rates that are means over the seconds around

# For each sensor: its numbers of detectors and of wavelengths, each equally likely, and the chance of an accelerometer.
_LAYOUTS = {
    "probe": ((2, 3, 4, 4, 5, 5, 5, 5, 6), (1, 2, 2, 2, 2, 2, 2), 0.15),
    "array": ((2, 2, 3, 3, 4, 4, 5, 6), (1, 2, 2, 2), 0.06),
    "wrist": ((1, 1, 1, 2, 2, 3), (1,), 0.65),
    "rest": ((1,) * 14 + (2, 2, 3), (1,) * 9 + (2,), 0.04),
}


@dataclass(frozen=True)
class Focus:
    """What a cohort is to teach.

    Attributes:
        sensors: The chance of each of `SENSORS`.
        pregnant: The chance of a fetus, except on a wrist. It is somewhat higher under several detectors.
        unusual_pulse: The chance that a resting adult's pulse is slower than 58 bpm or faster than 120.
        unusual_fetus: The chance that a fetus is slower than 110 bpm or faster than 170, for a single sensor.
        irregular: The chance of an arrhythmia at rest. It is lower under several detectors.
        empty: The chance that a sensor without a fetus is off the skin, or over no artery.
    """

    sensors: Mapping[str, float]
    pregnant: float
    unusual_pulse: float
    unusual_fetus: float
    irregular: float = 0.4
    empty: float = 0.09


@dataclass(frozen=True)
class Cohort:
    """Recordings with NaN in gaps, and their truth.

    Attributes:
        signals: Shape ``(patients, channels, time)``.
        fs: Sampling rate in Hz.
        motion: How many of the last channels are an accelerometer.
        bodies: The patients.
    """

    signals: Array
    fs: float
    motion: int
    bodies: list[Body]


def draw_cohort(focus: Focus, patients: int, duration_s: int, rng: np.random.Generator) -> Cohort:
    """Levels, shapes, irregularity and noise range well beyond the usual. See `synth.population.ranges`."""
    sensor = str(rng.choice(list(focus.sensors), p=list(focus.sensors.values())))
    detectors, wavelengths, felt = _LAYOUTS[sensor]
    layout, axes = (int(rng.choice(detectors)), int(rng.choice(wavelengths))), 3 * (rng.random() < felt)
    fs = (sensor != "wrist" and draw("slow_fs", rng)) or _FS
    every = round(_FS / fs)
    bodies, signals = [_patient(focus, sensor, duration_s, every * fs, rng) for _ in range(patients)], []
    for body in bodies:
        light, acceleration = SENSORS[sensor](body, layout, rng)
        light = spoilt(sampled(light, body.fs, every, rng), fs, rng)
        signals.append(np.vstack([light, acceleration[:axes, ::every]])[:, : int(duration_s * fs) + 2])
    return Cohort(np.stack(signals), fs, axes, bodies)


def _patient(focus: Focus, sensor: str, duration_s: int, fs: float, rng: np.random.Generator) -> Body:
    times_s, is_single = np.arange(round((duration_s + _MARGIN_S) * fs)) / fs, sensor == "rest"
    if sensor == "wrist":
        body = draw_body(rhythms.exercising_bpm(times_s, rng), None, fs, rng, irregular=0.05)
    else:
        pregnant = rng.random() < focus.pregnant ** (1 if is_single else 0.55)
        unusual = rng.random() < focus.unusual_pulse * (1 if is_single and not pregnant else 0.35)
        pulse_bpm = rhythms.resting_bpm(times_s, rng, unusual=unusual)
        fetal_bpm = rhythms.fetal_bpm(
            times_s, rng, unusual=rng.random() < focus.unusual_fetus * (1 if is_single else 0.25)
        )
        irregular = focus.irregular * (1 if is_single else 0.6)
        body = draw_body(pulse_bpm, fetal_bpm if pregnant else None, fs, rng, irregular=irregular)
    for row, name in ((1, "restless_pulse"), (2, "restless_fetus")):
        if body.present[row].all() and draw(name, rng):
            body.waves[row] = restless(body.waves[row], body.cycles[row], fs, rng)
    if sensor != "probe" and not body.present[2].any() and rng.random() < focus.empty:
        there = np.array([[rng.random() < 0.4], [0], [0]])
        return replace(body, waves=body.waves * there, present=body.present * there)
    return body
