"""A recipe for a recording, and what it makes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from synth.arrays import Array
from synth.checks import require_level, require_positive, require_type, require_whole
from synth.disturbances import Motion, draw_mayer_waves, draw_motion, draw_noise
from synth.randomness import named_rng
from synth.rhythm import Rhythm, draw_rhythm
from synth.source import Source
from synth.waveform import draw_wave

_PASSBAND = 0.4
"""Sources end at this share of the sampling rate, which leaves the filter room to fall before Nyquist."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """A recording with its truth. Every array is float64 with shape ``(time,)``, and sample n is at n / fs seconds.

    Attributes:
        fs: Sampling rate in Hz.
        signal: The sum of the sources, the noise, the Mayer waves and the motion.
        sources: Each source alone, with zero mean.
        rates_bpm: Each source's instantaneous rate. Its trapezoid integral is the source's phase, phase jumps aside.
    """

    fs: float
    signal: Array
    sources: dict[str, Array]
    rates_bpm: dict[str, Array]


@dataclass(frozen=True, kw_only=True, eq=False)
class Mixture:
    """A recipe for a recording. Levels are RMS values in dB relative to 1, so none depends on another.

    Args:
        duration_s: Length of the recording.
        fs: Sampling rate in Hz.
        sources: The sources by name.
        lowpass_hz: Cut-off of a zero-phase filter on the sources and the noise. ``None`` for none.
        noise_db: Level of white noise, after that filter. ``None`` for none.
        mayer_db: Level of Mayer waves. ``None`` for none.
        motion: Motion artefacts.
        variant: Recipes that differ in it get unrelated random draws from the same seed.

    Example:
        >>> fetus = synth.Source(shape=synth.pulse_shape(), rate=synth.Contour(mean_bpm=140), level_db=-20)
        >>> Mixture(duration_s=10, fs=50, sources={"fetal": fetus}).render(seed=0).signal.std().round(2).item()
        0.1
    """

    duration_s: float
    fs: float
    sources: Mapping[str, Source]
    lowpass_hz: float | None = None
    noise_db: float | None = None
    mayer_db: float | None = None
    motion: Motion | None = None
    variant: int = 0

    def __post_init__(self) -> None:
        require_positive(duration_s=self.duration_s, fs=self.fs)
        require_whole(variant=self.variant)
        if self.duration_s * self.fs < 16:
            raise ValueError(f"{self.duration_s:g} s at {self.fs:g} Hz is under 16 samples. Raise duration_s or fs.")
        if self.lowpass_hz is not None:
            require_positive(lowpass_hz=self.lowpass_hz)
        levels = {"noise_db": self.noise_db, "mayer_db": self.mayer_db}
        require_level(**{name: level for name, level in levels.items() if level is not None})
        if self.motion is not None:
            require_type("motion", self.motion, Motion)
        if not isinstance(self.sources, Mapping) or not self.sources:
            raise ValueError("The mixture has no sources. Give at least one, by name.")
        for name, source in self.sources.items():
            require_type(f"sources.{name}", source, Source)
        free = [name for name, source in self.sources.items() if source.breathing is None]
        for name, source in self.sources.items():
            if source.breathing is not None and source.breathing.source not in free:
                raise ValueError(
                    f"sources.{name}.breathing follows '{source.breathing.source}', which is missing or follows a "
                    f"source itself. Set sources.{name}.breathing to null, or name another source."
                )

    def with_source(self, name: str, /, **changes: Any) -> "Mixture":
        """Copy the recipe with some settings of one source changed, as in ``with_source("fetal", shape=array)``."""
        if name not in self.sources:
            raise ValueError(f"The mixture has no source '{name}'. Choose from: {', '.join(self.sources)}.")
        return replace(self, sources={**self.sources, name: replace(self.sources[name], **changes)})

    def render(self, seed: int) -> Case:
        """Make the recording. Each source and disturbance draws from its own stream of ``seed``."""
        require_whole(seed=seed)
        fs, length = float(self.fs), round(self.duration_s * self.fs)
        lowpass_hz = self.lowpass_hz or math.inf
        cutoff_hz = min(lowpass_hz, _PASSBAND * fs)

        rhythms: dict[str, Rhythm] = {}
        waves: dict[str, Array] = {}
        # A source that follows another needs that one's rhythm first.
        for name, source in sorted(self.sources.items(), key=lambda item: item[1].breathing is not None):
            rhythm_rng, wave_rng = named_rng(seed, self.variant, f"sources.{name}").spawn(2)
            breath = np.zeros(length)
            if source.breathing is not None:
                breath = np.sin(2 * np.pi * rhythms[source.breathing.source].cycles)
            try:
                rhythms[name] = draw_rhythm(source, fs, breath, rhythm_rng)
                waves[name] = draw_wave(source, rhythms[name], fs, cutoff_hz, breath, wave_rng)
            except ValueError as error:
                raise ValueError(f"Source '{name}': {error}") from error

        signal = np.sum(list(waves.values()), axis=0)
        if self.noise_db is not None:
            signal += draw_noise(self.noise_db, length, fs, lowpass_hz, named_rng(seed, self.variant, "noise"))
        if self.mayer_db is not None:
            signal += draw_mayer_waves(self.mayer_db, length, fs, named_rng(seed, self.variant, "mayer"))
        if self.motion is not None:
            signal += draw_motion(self.motion, length, fs, named_rng(seed, self.variant, "motion"))
        rates_bpm = {name: rhythms[name].rate_bpm for name in self.sources}
        return Case(fs=fs, signal=signal, sources={name: waves[name] for name in self.sources}, rates_bpm=rates_bpm)
