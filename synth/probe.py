"""What a probe of several detectors reads on a pregnant abdomen, through layered tissue."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.interpolate import PchipInterpolator

from synth.arrays import Array
from synth.checks import finite_array, require_level, require_not_negative, require_type, require_whole, require_within
from synth.light import USUAL_CM, LitCase, check_optics, course, require_source
from synth.mixture import Case
from synth.movement import Movement
from synth.randomness import coloured_noise, log_uniform, named_rng, wander
from synth.tissue import FETUS, Anatomy
from synth.womb import Womb

DRAW_ERROR_PCT = 2.0
"""Of a blood gas analyser, with the doubt about when the blood was drawn."""

_COUNTS = 3e6
_VENOUS_PCT = 70.0
_STATES = 5  # saturations at which the tissue is solved
_CONTRACTION_S = 70.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Probe:
    """A recipe for a probe on an abdomen. See `synth.tissue.reflectance` for the physics.

    A change of blood in a layer changes ``-log(light)`` by its absorption times the light's mean path in that layer.
    The tissue so sets how strong each pulse is, and the mixture gives only the waves: its levels and noise are unused.
    The mother's pulse arrives at its own time and in its own shape in each layer, and in the skin under each detector.
    Any further source moves venous blood and the probe's contact, as breathing does. Each detector has its own gain,
    and each light source its own power.

    Args:
        wavelengths_nm: Of the light sources.
        distances_cm: Of each detector, from 0.5 to 15.
        saturation_pct: The arterial saturation of both pulses: a number, or several that are spread evenly over the
            recording and joined smoothly.
        deep_source: The fetus's name in the mixture.
        shallow_source: The mother's.
        anatomy: By default a random one, chosen by the seed.
        depth_mm: The fetus's depth in a random anatomy.
        flat: False draws a `Womb` in three dimensions, in place of flat layers.
        noise: The RMS of white noise over the light, at 7 cm. It turns pink below about 1 Hz.
        snr_db: If given, sets ``noise`` this far under the fetus's pulse at the detector nearest to 7 cm.
        noise_growth_per_cm: How fast the noise's logarithm grows with distance.
        movement: Shakes each detector's contact, and adds an accelerometer as ``acc_x``, ``acc_y`` and ``acc_z``.
        contractions_every_s: Labour. The uterus contracts for 70 s in the middle of each such period, which squeezes
            out its blood, damps its pulse and presses on the probe.
        draws_s: When the fetus's blood is drawn. The analyser has an error of 2 points.
    """

    wavelengths_nm: Sequence[float]
    distances_cm: Sequence[float]
    saturation_pct: Mapping[str, float | Sequence[float]]
    deep_source: str = "fetal"
    shallow_source: str = "maternal"
    anatomy: Anatomy | None = None
    depth_mm: float | None = None
    flat: bool = True
    noise: float = 1e-3
    snr_db: float | None = None
    noise_growth_per_cm: float = 0.4
    movement: Movement | None = None
    contractions_every_s: float | None = None
    draws_s: Sequence[float] | None = None

    def __post_init__(self) -> None:
        check_optics(self.wavelengths_nm, self.distances_cm, self.saturation_pct, self.deep_source)
        if self.shallow_source not in self.saturation_pct:
            raise ValueError(f"saturation_pct has no entry for '{self.shallow_source}'. Add one.")
        for cm in self.distances_cm:
            require_within(0.5, 15, distances_cm=cm)
        require_within(0, 1, noise=self.noise)
        require_not_negative(noise_growth_per_cm=self.noise_growth_per_cm)
        if self.snr_db is not None:
            require_level(snr_db=self.snr_db)
        if self.anatomy is not None:
            require_type("anatomy", self.anatomy, Anatomy)
            if self.depth_mm is not None:
                raise ValueError("An anatomy has its own depth. Leave out depth_mm.")
        if self.depth_mm is not None:
            require_within(5, 80, depth_mm=self.depth_mm)
        if self.movement is not None:
            require_type("movement", self.movement, Movement)
        if self.contractions_every_s is not None:
            require_within(_CONTRACTION_S, np.inf, contractions_every_s=self.contractions_every_s)
        if self.draws_s is not None:
            require_not_negative(draws_s=finite_array("draws_s", self.draws_s).min())

    def anatomy_for(self, seed: int) -> Anatomy:
        """The anatomy that `render` uses with this seed."""
        return self.anatomy or (Anatomy if self.flat else Womb).draw(named_rng(seed, 0, "anatomy"), self.depth_mm)

    def render(self, case: Case, seed: int) -> LitCase:
        """Shine the light through a case. Arrays in here have shape ``(detectors, wavelengths, time)``."""
        require_whole(seed=seed)
        for name in (self.shallow_source, self.deep_source):
            require_source(case, name)
        length, anatomy, rng = len(case.signal), self.anatomy_for(seed), named_rng(seed, 0, "probe")
        saturations = {name: course(self.saturation_pct.get(name, _VENOUS_PCT), length) for name in case.sources}
        maternal_pct, fetal_pct = saturations[self.shallow_source], saturations[self.deep_source]
        loss, paths = self._through(anatomy, maternal_pct, fetal_pct)
        waves = {name: wave / (wave.std() or 1) for name, wave in case.sources.items()}
        mother, fetus = waves.pop(self.shallow_source), waves.pop(self.deep_source)
        times_s, detectors = np.arange(length) / case.fs, len(self.distances_cm)

        def blood(layer: int, pct: float | Array) -> Array:
            """The change in ``-log(light)`` if the layer's blood doubled, with blood of this saturation."""
            rows = [anatomy.layers[layer].blood_absorption(nm, pct) for nm in self.wavelengths_nm]
            return np.asarray(paths[:, :, layer] * np.array(rows).reshape(len(rows), -1))

        def in_vessels(wave: Array, swing: float) -> Array:
            later = delayed(wave, case.fs, rng.uniform(-0.07, 0.07), rng.uniform(0, 0.07))
            return np.asarray(later * (1 + rng.uniform(0, swing) * wander(times_s, rng.uniform(4, 20), rng)))

        squeeze = self._contractions(times_s)
        skin = np.stack([in_vessels(mother, 0.3) * rng.uniform(0.5, 2.5) for _ in range(detectors)])[:, None]
        arteries = {0: skin, 1: in_vessels(mother, 0.2), 2: in_vessels(mother, 0.2) * (1 - 0.6 * squeeze)}
        arteries |= {layer: in_vessels(mother, 0.2) for layer in range(FETUS + 1, len(anatomy.layers))}
        maternal = sum(anatomy.layers[n].pulsatility * blood(n, maternal_pct) * wave for n, wave in arteries.items())
        fetal = anatomy.fetus.pulsatility * blood(FETUS, fetal_pct) * fetus
        size = np.std(maternal, -1).mean(1)[:, None, None]

        loss = loss + maternal + fetal - 0.15 * squeeze * blood(2, _VENOUS_PCT)
        contact = np.stack([2 * wander(times_s, 60, rng) + 3 * rng.normal() * squeeze for _ in range(detectors)])
        tremor = log_uniform(rng, 0.01, 0.25)
        contact += tremor * np.stack([coloured_noise(length, case.fs, 0.7, rng, slope=3) for _ in range(detectors)])
        for layer in arteries:
            venous = 0.003 * coloured_noise(length, case.fs, 0.1, rng, slope=3)
            for wave in waves.values():
                venous += log_uniform(rng, 0.002, 0.015) * delayed(wave, case.fs, rng.uniform(-0.4, 0.4), 0)
            loss += blood(layer, _VENOUS_PCT) * venous
        for wave in waves.values():
            contact += rng.normal(0, 0.6, (detectors, 1)) * wave
        channels = {}
        if self.movement is not None:
            acceleration, artefacts = self.movement.draw(detectors + 1, length, case.fs, named_rng(seed, 0, "movement"))
            sloshing = blood(1, _VENOUS_PCT)
            loss += rng.uniform(0, 0.4) * size * sloshing / sloshing.mean((1, 2), keepdims=True) * artefacts[-1]
            contact += artefacts[:-1]
            channels = dict(zip(("acc_x", "acc_y", "acc_z"), acceleration, strict=True))
        loss += size * contact[:, None]

        # A detector's amplifier is set to the light that reaches it, and then has an error of its own.
        gains = _COUNTS * 2 ** (rng.uniform(-1, 1, (detectors, 1, 1)) + rng.uniform(-1, 1, (len(loss[0]), 1)))
        light = gains * np.exp(loss.mean((1, 2), keepdims=True) - loss)
        read = light * (1 + self._noise(fetal, case.fs, named_rng(seed, 0, "probe noise")))
        names = [f"d{number}_{nm:g}" for number in range(1, detectors + 1) for nm in self.wavelengths_nm]
        draws = None
        if self.draws_s is not None:
            drawn_s = np.sort([at_s for at_s in self.draws_s if at_s <= times_s[-1]])
            error = named_rng(seed, 0, "draws").normal(0, DRAW_ERROR_PCT, len(drawn_s))
            draws = drawn_s, (np.interp(drawn_s, times_s, fetal_pct) + error).clip(1, 100)
        return LitCase(
            draws=draws,
            fs=case.fs,
            channels=dict(zip(names, read.reshape(-1, length), strict=True)) | channels,
            saturation_pct=saturations,
            deep=dict(zip(names, (-light * np.expm1(fetal)).reshape(-1, length), strict=True)),
        )

    def _through(self, anatomy: Anatomy, maternal_pct: Array, fetal_pct: Array) -> tuple[Array, Array]:
        """``-log(light)`` at rest, and the mean paths, shape ``(detectors, wavelengths, layers, time)``.

        Both follow the fetal saturation through a few solved states, and the mother's to first order.
        """
        states = np.linspace(fetal_pct.min(), fetal_pct.max(), _STATES if np.ptp(fetal_pct) > 1e-6 else 1)
        usual_pct, losses, paths = float(maternal_pct.mean()), [], []
        for nm in self.wavelengths_nm:
            solved = [anatomy.reflectance(nm, self.distances_cm, usual_pct, pct) for pct in states]
            table = np.array([np.c_[-np.log(light), path] for light, path in solved])
            rows = PchipInterpolator(states, table)(fetal_pct) if len(states) > 1 else table.repeat(len(fetal_pct), 0)
            loss, *layers = rows.T
            for layer, path in (pair for n, pair in enumerate(zip(anatomy.layers, layers, strict=True)) if n != FETUS):
                now, usual = (layer.blood_absorption(nm, p * (1 - layer.extraction)) for p in (maternal_pct, usual_pct))
                loss = loss + path * (now - usual)
            losses.append(loss)
            paths.append(np.stack(layers, 1))
        return np.stack(losses, 1), np.stack(paths, 1)

    def _contractions(self, times_s: Array) -> Array:
        """From 0 at rest to 1 at a contraction's height."""
        if self.contractions_every_s is None:
            return np.zeros(len(times_s))
        from_peak_s = times_s % self.contractions_every_s - self.contractions_every_s / 2
        return np.asarray(np.cos(np.pi * (from_peak_s / _CONTRACTION_S).clip(-0.5, 0.5)) ** 2)

    def _noise(self, fetal: Array, fs: float, rng: np.random.Generator) -> Array:
        further_cm = np.asarray(self.distances_cm, dtype=float) - USUAL_CM
        growth, usual = np.exp(self.noise_growth_per_cm * further_cm), np.abs(further_cm).argmin()
        rms = self.noise
        if self.snr_db is not None:
            rms = fetal[usual, -1].std() / growth[usual] * 10 ** (-self.snr_db / 20)
        hz = fft.rfftfreq(fetal.shape[-1], 1 / fs)
        colour = np.sqrt(1 + log_uniform(rng, 0.2, 2) / (hz + 0.05))
        noise = fft.irfft(fft.rfft(rng.standard_normal(fetal.shape)) * colour, fetal.shape[-1])
        return np.asarray(rms * growth[:, None, None] * noise)


def delayed(wave: Array, fs: float, delay_s: float, lag_s: float) -> Array:
    """Shift a wave in time, and pass it through a first-order lag."""
    margin = min(len(wave) - 1, round(fs))
    padded = np.pad(wave, margin, "reflect")
    size = fft.next_fast_len(len(padded), real=True)
    turn = 2j * np.pi * fft.rfftfreq(size, 1 / fs)
    moved = fft.irfft(fft.rfft(padded, size) * np.exp(-turn * delay_s) / (1 + turn * lag_s), size)
    return np.asarray(moved[margin : margin + len(wave)])
