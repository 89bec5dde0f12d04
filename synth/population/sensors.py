"""What four kinds of sensor read of a body. Each gives its light ``(channels, time)`` and an accelerometer."""

import numpy as np
from scipy import ndimage, signal

from synth.arrays import Array
from synth.contours import integrate
from synth.disturbances import Motion, draw_mayer_waves, draw_motion
from synth.mixture import Case
from synth.movement import Movement
from synth.population.bodies import Body
from synth.population.ranges import draw
from synth.probe import Probe, delayed
from synth.randomness import coloured_noise, log_uniform, random_filter, wander

Layout = tuple[int, int]
"""The numbers of detectors and of wavelengths."""


def on_probe(body: Body, layout: Layout, rng: np.random.Generator) -> tuple[Array, Array]:
    """Detectors from near to far on layered tissue."""
    distances_cm = np.geomspace(rng.uniform(1, 2.5), rng.uniform(7, 11), layout[0]) * rng.uniform(0.9, 1.1, layout[0])
    # The fetus is rendered even where it is absent, so that the noise is the same either way.
    waves = body.waves if body.present[2].any() else body.waves[[0, 1, 1]]
    sources = dict(zip(("respiration", "maternal", "fetal"), waves, strict=True))
    share = rng.choice([0, 0.2, 0.5, 1], p=[0.35, 0.22, 0.35, 0.08])
    lit = Probe(
        wavelengths_nm=[rng.uniform(690, 770), rng.uniform(830, 900)][-layout[1] :],
        distances_cm=distances_cm.tolist(),
        saturation_pct={"maternal": rng.uniform(92, 100), "fetal": rng.uniform(10, 80)},
        depth_mm=draw("depth_mm", rng),
        snr_db=draw("probe_snr_db", rng) + 15 * (rng.random() < 0.1),
        noise_growth_per_cm=draw("noise_growth_per_cm", rng),
        movement=Movement(share=share, level_db=draw("probe_gait_db", rng), spell_s=rng.uniform(12, 40)),
        contractions_every_s=rng.uniform(70, 160) if rng.random() < 0.25 else None,
    ).render(Case(fs=body.fs, signal=waves[0], sources=sources, rates_bpm={}), int(rng.integers(2**31)))
    light, acceleration = np.split(np.stack(list(lit.channels.values())), [-3])
    if not body.present[2].any():
        light = light - np.stack(list(lit.deep.values()))
    light = light / light.mean(1, keepdims=True)
    size = np.median(np.abs(np.diff(light[:1], axis=1))) * body.fs / 10
    return light / size + rng.uniform(0, 0.3, (len(light), 1)) * _lines(body, rng), acceleration


def on_array(body: Body, layout: Layout, rng: np.random.Generator) -> tuple[Array, Array]:
    """Any detectors anywhere: each has a pulse of its own shape, and the fetus is in any subset of them."""
    (breath, pulse, fetus), fs, length = body.waves, body.fs, body.waves.shape[1]
    times_s, detectors = np.arange(length) / fs, layout[0]

    def mixed(waves: list[Array], spread: float) -> Array:
        """Each detector has its own mix of the waves, and its wavelengths differ by ``spread``."""
        gains = rng.standard_normal((detectors, 1, len(waves))) + spread * rng.standard_normal((*layout, len(waves)))
        return np.asarray(gains @ np.stack(waves) / np.sqrt(len(waves)))

    def swaying(amount: float, step_s: float) -> Array:
        return np.exp(amount * np.stack([wander(times_s, step_s, rng) for _ in range(detectors)]))[:, None]

    spread = log_uniform(rng, 0.03, 0.7)
    layers = [
        delayed(pulse, fs, rng.uniform(-0.08, 0.08), 0.05) - pulse,
        *random_filter(np.stack([pulse] * 2), fs, 0.1, rng),
    ]
    layers = [wave / wave.std() * (1 + 0.5 * wander(times_s, rng.uniform(2, 15), rng)) for wave in layers if wave.any()]
    layers += [wave * (breath * rng.uniform(0, 0.5) + wander(times_s, rng.uniform(0.7, 3), rng)) for wave in layers[1:]]
    light = pulse + draw("channel_diversity", rng) * mixed(layers or [pulse], spread)
    light = (
        light * swaying(rng.uniform(0, 0.5), rng.uniform(3, 25)) * rng.choice([1, -0.5, 0.05], (*layout, 1), p=_SIGNS)
    )
    slow = [
        draw("weak_breath", rng) * 3 * breath,
        _mayer_waves(body, rng),
        draw("drift", rng) * wander(times_s, 30, rng),
    ]
    light = light + mixed(slow, spread) + mixed([2 * _red_noise(body, rng) for _ in range(3)], spread)
    light = light + np.stack([_red_noise(body, rng) for _ in range(detectors)])[:, None] * rng.normal(
        1, spread, (*layout, 1)
    )
    light = light + mixed([_lines(body, rng)], spread) + _jolts(body, layout, rng)
    acceleration, steps = Movement(share=rng.choice([0, 0.3], p=[0.88, 0.12]), level_db=rng.uniform(-15, 10)).draw(
        3, length, fs, rng
    )
    light = light + mixed(list(steps), spread)

    if rng.random() < 0.6:
        shares = np.linspace(-rng.uniform(0, 1), 1, max(2, detectors))[-detectors:].clip(0) ** rng.uniform(0.5, 2)
    else:
        shares = rng.uniform(0.2, 1, detectors) * (rng.random(detectors) < rng.uniform(0.2, 1.2))
        shares[rng.integers(detectors)] = 1
    shares = shares[:, None, None] * rng.uniform(0.4, 1.2, (layout[1], 1)) * rng.uniform(0.8, 1.2, (*layout, 1))
    light = light + draw("fetus", rng) * shares * swaying(draw("share_drift", rng), rng.uniform(20, 90)) * fetus
    levels = np.exp(
        rng.uniform(0, 1) * (rng.standard_normal((detectors, 1, 1)) + 0.5 * rng.standard_normal((*layout, 1)))
    )
    return (light + draw("array_noise", rng) * levels * rng.standard_normal(light.shape)).reshape(
        -1, length
    ), acceleration


def on_wrist(body: Body, layout: Layout, rng: np.random.Generator) -> tuple[Array, Array]:
    """A watch on someone who walks, runs or cycles."""
    (breath, pulse, _), fs = body.waves, body.fs
    # Nobody runs for long on a resting pulse.
    runs = rng.random() < np.interp(60 * fs * np.diff(body.cycles[1]).mean(), (85, 150), (0.1, 0.7))
    movement = Movement(
        share=rng.choice([0.3, 0.6, 0.8, 1, 1]),
        level_db=20 * np.log10(draw("gait", rng)),
        spell_s=rng.uniform(15, 45),
        activity="run" if runs else rng.choice(np.array(["walk", "walk", "cycle", "cycle", None])),
    )
    acceleration, artefacts = movement.draw(layout[0] * layout[1] + 1, len(pulse), fs, rng)
    times_s, shared, rows = np.arange(len(pulse)) / fs, rng.uniform(0, 1), []
    noise, corner_hz, swing = log_uniform(rng, 0.05, 2), log_uniform(rng, 0.5, 3), rng.uniform(0, 1.2)
    if artefacts.any():
        artefacts = _on_strap(artefacts, fs, rng)
    for artefact in artefacts[1:]:
        # Contact also scales the pulse, which puts lines at the sum and the difference of the two rates.
        gain = np.exp(swing * wander(times_s, 12, rng) + rng.uniform(0, 0.3) * artefact / (artefact.std() + 1e-9))
        unsteady = np.exp(rng.uniform(0, 1.5) * wander(times_s, rng.uniform(2, 8), rng))
        row = gain * pulse + shared * artefacts[0] + (1 - shared) * artefact + log_uniform(rng, 0.05, 2) * breath
        row += noise * unsteady * coloured_noise(len(pulse), fs, corner_hz, rng, slope=rng.uniform(2, 5))
        rows.append(row + _bursts(body, rng) + log_uniform(rng, 0.005, 2) * rng.standard_normal(len(row)))
    return np.stack(rows), acceleration


def at_rest(body: Body, layout: Layout, rng: np.random.Generator) -> tuple[Array, Array]:
    """One sensor with a channel or a few, in which everything is mixed in about the same way."""
    (breath, pulse, fetus), fs, length = body.waves, body.fs, body.waves.shape[1]
    fetal_level, count, clean = draw("fetus", rng), layout[0] * layout[1], draw("clean", rng)
    noise = fetal_level * draw("noise_over_fetus", rng)
    if clean or (not fetus.any() and rng.random() < 0.5):
        noise = draw("clean_noise", rng)
    elif not fetus.any() and rng.random() < 0.3:
        noise = log_uniform(rng, 0.4, 4)  # a weak pulse
    baseline = (draw("breath", rng) or draw("weak_breath", rng)) * breath
    if np.ptp(body.cycles[0]) * fs / length > 0.5 and rng.random() < 0.5:
        baseline = log_uniform(rng, 3, 16) * breath  # a panting ewe, whose breath reaches into the band of the pulse
    rest = _lines(body, rng) * pulse.any()
    if not clean:
        baseline += _mayer_waves(body, rng) + draw("drift", rng) * wander(
            np.arange(length) / fs, rng.uniform(15, 60), rng
        )
        rest += _bursts(body, rng) + _red_noise(body, rng)
    if rng.random() < 0.3:  # a sensor that is not quite linear
        rest += rng.normal(0, 0.03) * (pulse + breath) ** 2
    if not pulse.any():
        rest += log_uniform(rng, 0.01, 10) * coloured_noise(length, fs, log_uniform(rng, 0.02, 20), rng, slope=2)
    gains = np.exp(rng.uniform(0, 0.5) * rng.standard_normal((count, 3)))
    gains[1:, 2] *= rng.random() < 0.8
    levels = noise * 2 ** np.r_[0, rng.uniform(-2, 2, count - 1)][:, None]
    light = (
        gains @ np.stack([baseline, pulse, fetal_level * fetus]) + rest + levels * rng.standard_normal((count, length))
    )
    return light, Movement(share=0).draw(1, length, fs, rng)[0]


SENSORS = {"probe": on_probe, "array": on_array, "wrist": on_wrist, "rest": at_rest}
_SIGNS = (0.88, 0.05, 0.07)  # the shares of channels with an upright pulse, an inverted one and next to none


def _on_strap(artefacts: Array, fs: float, rng: np.random.Generator) -> Array:
    """A loose sensor knocks, and rings as a mass on a spring does. Its accelerometer explains little of either."""
    times_s, size = np.arange(artefacts.shape[1]) / fs, artefacts.std(1, keepdims=True)
    knocks = np.gradient(np.tanh(2 * artefacts / size - rng.uniform(0, 4)), axis=1)
    artefacts = artefacts + draw("knocks", rng) * size * knocks / (knocks.std(1, keepdims=True) + 1e-12)
    ringing = signal.lfilter(*signal.iirpeak(draw("ringing_hz", rng), log_uniform(rng, 1, 8), fs), artefacts)
    ringing *= np.exp(rng.uniform(0.2, 1) * wander(times_s, log_uniform(rng, 0.5, 4), rng))
    return np.asarray(artefacts + draw("ringing", rng) * size * ringing / ringing.std(1, keepdims=True))


def _lines(body: Body, rng: np.random.Generator) -> Array:
    """A lamp's flicker and a machine's beat. Their phase is steadier than any heart's."""
    times_s, total = np.arange(body.waves.shape[1]) / body.fs, np.zeros(body.waves.shape[1])
    for name in ("lamp", "machine"):
        if level := draw(name, rng):
            bpm = (
                rng.uniform(*((100, 180) if rng.random() < 0.55 else (45, 300)))
                if name == "lamp"
                else draw("machine_bpm", rng)
            )
            cycles = integrate(
                bpm + log_uniform(rng, 0.003, 0.8 if name == "lamp" else 0.1) * wander(times_s, 40, rng), body.fs
            )
            orders = np.arange(1, 2 if name == "lamp" else 13)[:, None]
            heights = (
                rng.uniform(0.3, 1, orders.shape) * draw("machine_decay", rng) ** orders * (orders * bpm < 30 * body.fs)
            )
            wave = (heights * np.sin(2 * np.pi * (orders * cycles + rng.random(orders.shape)))).sum(0)
            total += level * wave / wave.std()
    return total


def _jolts(body: Body, layout: Layout, rng: np.random.Generator) -> Array:
    """Shape ``(detectors, wavelengths, time)``. Each moves some of the detectors, and each of those in its own way."""
    length, level = body.waves.shape[1], draw("jolts", rng)
    times_s, total = np.arange(length) / body.fs, np.zeros((*layout, length))
    for _ in range(rng.poisson(times_s[-1] / log_uniform(rng, 12, 80)) if level else 0):
        age = (times_s - rng.uniform(0, times_s[-1])) / log_uniform(rng, 0.15, 12)
        span, corner_hz = np.abs(age) < 1, log_uniform(rng, 0.5, 6)
        shakes = coloured_noise(3 * (span.sum() + 64), body.fs, corner_hz, rng, slope=3).reshape(3, -1)[:, : span.sum()]
        gains = rng.standard_normal((layout[0], 1, 4)) * (1 + 0.3 * rng.standard_normal((*layout, 4)))
        gains *= level * log_uniform(rng, 0.1, 1) * (rng.random((layout[0], 1, 1)) < rng.uniform(0.2, 1.5))
        total[..., span] += gains[..., :3] @ (shakes * np.cos(np.pi / 2 * age[span]) ** 2) / 2
        total += gains[..., 3:] * age.clip(-1, 1) * (rng.random() < 0.4)
    return total


def _mayer_waves(body: Body, rng: np.random.Generator) -> Array:
    return draw("mayer_waves", rng) * draw_mayer_waves(0, body.waves.shape[1], body.fs, rng)


def _bursts(body: Body, rng: np.random.Generator) -> Array:
    motion = Motion(per_min=rng.choice([0, 0, 0.5, 2, 4]), level_db=0, duration_s=log_uniform(rng, 0.5, 10))
    return draw("bursts", rng) * draw_motion(motion, body.waves.shape[1], body.fs, rng)


def _red_noise(body: Body, rng: np.random.Generator) -> Array:
    length = body.waves.shape[1]
    red = coloured_noise(length, body.fs, log_uniform(rng, 0.3, 2.5), rng, slope=rng.uniform(2, 5))
    level = ndimage.uniform_filter1d(rng.normal(size=length), round(log_uniform(rng, 1.5, 12) * body.fs))
    return np.asarray(draw("red_noise", rng) * red * np.exp(rng.uniform(0, 0.8) * level / level.std()))
