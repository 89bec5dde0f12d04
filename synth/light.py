"""What an optical probe on the abdomen reads of a mixture's sources, by the Beer-Lambert law."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.signal import resample_poly

from synth.arrays import Array
from synth.checks import finite_array, require_level, require_not_negative, require_positive, require_whole
from synth.haemoglobin import extinction
from synth.mixture import Case
from synth.randomness import named_rng, wander

USUAL_CM = 7.0
"""Where the deep source and the noise have the levels that a recipe states."""

_DEPTH_CM, _SPREAD_CM = 6.0, 1.2
_FADE_PER_CM = 0.5
_COUNTS = 1e6
_USUAL_EXTINCTION = 1000.0
_VENOUS_PCT = 75.0


@dataclass(frozen=True, kw_only=True, eq=False)
class LitCase:
    """A probe's recording with its truth.

    Attributes:
        fs: Sampling rate of ``channels`` in Hz.
        channels: In counts, by name: ``d1_740``, ``d1_850``, ``d1_dark``, ``d2_740``, ..., or with carriers ``d1``, ...
        saturation_pct: Each source's, at the samples of the mixture.
        deep: The deep source's share of each channel of light, in counts. Only a `Probe` gives it.
        draws: The times in seconds and the saturations of its blood draws, if it has any.
    """

    fs: float
    channels: dict[str, Array]
    saturation_pct: dict[str, Array]
    deep: dict[str, Array] = field(default_factory=dict)
    draws: tuple[Array, Array] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Light:
    """A recipe for a probe. All light paths are equally long, which in tissue they are not: see `Probe`.

    Args:
        wavelengths_nm: Of the light sources.
        distances_cm: Of each detector. Further out, the deep source's share grows, and the light falls and so gets
            noisier.
        saturation_pct: By source, a number, or several that are spread evenly over the recording and joined
            smoothly. Other sources move venous blood, at 75 %.
        deep_source: The one that only far detectors see, and whose saturation is sought.
        absorbance: The change in ``-log(light)`` for a wave of size 1.
        noise_db: Each channel's own white noise at 7 cm, on the mixture's scale. The mixture's noise, Mayer waves and
            motion reach all channels alike.
        ambient: Drifting stray light, as a share of the light at 7 cm. Without carriers it adds a dark channel to
            each detector.
        carriers_hz: If given, each light source is modulated at its frequency, and a detector has one channel.
        carrier_fs: The sampling rate with carriers.
    """

    wavelengths_nm: Sequence[float]
    distances_cm: Sequence[float]
    saturation_pct: Mapping[str, float | Sequence[float]]
    deep_source: str = "fetal"
    absorbance: float = 0.003
    noise_db: float = -24.0
    ambient: float = 0.0
    carriers_hz: Sequence[float] | None = None
    carrier_fs: float = 8000.0

    def __post_init__(self) -> None:
        check_optics(self.wavelengths_nm, self.distances_cm, self.saturation_pct, self.deep_source)
        require_positive(absorbance=self.absorbance, carrier_fs=self.carrier_fs)
        require_level(noise_db=self.noise_db)
        require_not_negative(ambient=self.ambient)
        if self.carriers_hz is not None:
            carriers = finite_array("carriers_hz", self.carriers_hz)
            if len(carriers) != len(self.wavelengths_nm) or min(carriers) <= 0 or max(carriers) >= self.carrier_fs / 2:
                raise ValueError("carriers_hz must have one frequency for each wavelength, below half of carrier_fs.")

    def render(self, case: Case, seed: int) -> LitCase:
        """Shine the light through a case."""
        require_whole(seed=seed)
        require_source(case, self.deep_source)
        length, (oxy, deoxy) = len(case.signal), extinction(self.wavelengths_nm).T[..., None] / _USUAL_EXTINCTION
        saturations = {name: course(self.saturation_pct.get(name, _VENOUS_PCT), length) for name in case.sources}
        waves = {name: (deoxy + pct / 100 * (oxy - deoxy)) * case.sources[name] for name, pct in saturations.items()}
        deep = waves.pop(self.deep_source)
        shallow = sum(waves.values()) + case.signal - sum(case.sources.values())
        channels = {}
        for number, cm in enumerate(self.distances_cm, 1):
            rng, fade = named_rng(seed, number, "light"), np.exp(_FADE_PER_CM * (USUAL_CM - cm))
            # Shot noise grows with the root of the light.
            noise = 10 ** (self.noise_db / 20) / np.sqrt(fade) * rng.standard_normal(deep.shape)
            pulsation = shallow + deep * _reach(cm) / _reach(USUAL_CM) + noise
            light = _COUNTS * fade * np.exp(-self.absorbance * pulsation)
            stray = _COUNTS * self.ambient * (1 + 0.5 * wander(np.arange(length) / case.fs, 3, rng))
            if self.carriers_hz is not None:
                channels[f"d{number}"] = self._modulated(light, stray, case.fs, rng)
                continue
            channels |= {f"d{number}_{nm:g}": row + stray for nm, row in zip(self.wavelengths_nm, light, strict=True)}
            if self.ambient:
                channels[f"d{number}_dark"] = stray
        fs = case.fs if self.carriers_hz is None else float(self.carrier_fs)
        return LitCase(fs=fs, channels=channels, saturation_pct=saturations)

    def _modulated(self, light: Array, stray: Array, fs: float, rng: np.random.Generator) -> Array:
        ratio = Fraction(self.carrier_fs / fs).limit_denominator(1000)
        slow = np.vstack([light, stray])
        *fast, signal = resample_poly(slow, ratio.numerator, ratio.denominator, 1, ("kaiser", 12), padtype="line")
        time_s = np.arange(len(signal)) / self.carrier_fs
        for row, hz in zip(fast, self.carriers_hz or (), strict=True):
            signal = signal + row * (1 + np.sin(2 * np.pi * (hz * time_s + rng.uniform())))
        return np.asarray(signal)


def check_optics(
    wavelengths_nm: Sequence[float], distances_cm: Sequence[float], saturation_pct: object, deep_source: str
) -> None:
    """Check the settings that every recipe for light has."""
    wavelengths = finite_array("wavelengths_nm", wavelengths_nm)
    if len(set(wavelengths)) < len(wavelengths):
        raise ValueError("wavelengths_nm has one wavelength twice. Give each once.")
    extinction(wavelengths_nm)
    require_positive(distances_cm=finite_array("distances_cm", distances_cm).min())
    if not isinstance(saturation_pct, Mapping) or deep_source not in saturation_pct:
        raise ValueError(f"saturation_pct has no entry for '{deep_source}'. Add one, or change deep_source.")
    for name, pct in saturation_pct.items():
        if (np.abs(finite_array(f"saturation_pct.{name}", pct, (0, 1)) - 50) > 50).any():
            raise ValueError(f"saturation_pct.{name} must be from 0 to 100, not {pct}.")


def require_source(case: Case, name: str) -> None:
    if name not in case.sources:
        raise ValueError(f"The mixture has no source '{name}'. Choose from: {', '.join(case.sources)}.")


def _reach(distance_cm: float) -> float:
    """The share of the detected light that has been as deep as the fetus."""
    return float(1 / (1 + np.exp((_DEPTH_CM - distance_cm) / _SPREAD_CM)))


def course(pct: float | Sequence[float], length: int) -> Array:
    """A saturation at each of ``length`` samples, from a number or from several that are spread evenly over them."""
    points = np.resize(np.asarray(pct, dtype=float), max(2, np.size(pct)))
    return np.asarray(PchipInterpolator(np.linspace(0, 1, len(points)), points)(np.linspace(0, 1, length)))
