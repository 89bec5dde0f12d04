"""From what a detector reads to the light of each source: dark subtraction and lock-in demodulation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from dqpp.damage import with_damage_as_gaps
from dqpp.errors import InputError, as_input_error
from dqpp.oximetry.probe import checked_wavelengths
from dqpp.recording import Recording
from dqpp.validation import notices
from rttraq import DarkSubtraction, LockIn


class Optics:
    """Turns one stream's blocks ``(channels, time)`` into light, and remembers where it was.

    Attributes:
        channels: The names of the light's channels.
        fs: Its sampling rate in Hz.
    """

    def __init__(
        self,
        channels: Sequence[str],
        fs: float,
        dark: Sequence[str] | None,
        carriers_hz: Sequence[float] | None,
        wavelengths: Sequence[float] | None,
    ) -> None:
        folded = [name.casefold() for name in channels]
        names = [dark] if isinstance(dark, str) else list(dark or ())
        for name in names:
            if name.casefold() not in folded:
                raise InputError(f"There is no dark channel {name}. {notices.choices(name, channels)}")
        self.dark = [folded.index(name.casefold()) for name in names]
        self.lit = [number for number in range(len(channels)) if number not in self.dark]
        self.channels, self.fs, self.lock_in = [channels[number] for number in self.lit], fs, None
        if not self.lit or len(self.lit) % max(1, len(self.dark)):
            raise InputError(
                f"There are {len(self.dark)} dark channels for {len(self.lit)} lit ones. "
                "Give one for all, or one for each detector, in the detectors' order."
            )
        if carriers_hz is not None:
            light_nm = [] if wavelengths is None else checked_wavelengths(wavelengths)
            if not isinstance(carriers_hz, Sequence) or len(set(light_nm)) != len(carriers_hz):
                raise InputError(
                    f"carriers_hz is {carriers_hz!r}. Give a list with one for light_nm of wavelengths=[...]."
                )
            with as_input_error("carriers_hz cannot be used. "):
                self.lock_in = LockIn(fs, carriers_hz)
            self.state, self.fs = self.lock_in.initial_state(len(self.lit)), self.lock_in.rate_hz
            self.channels = [f"{name}_{nm:g}" for name in self.channels for nm in light_nm]

    def __call__(self, block: Tensor) -> Tensor:
        light = DarkSubtraction()(block[self.lit], block[self.dark]) if self.dark else block[self.lit]
        if self.lock_in is None:
            return light
        amplitudes, self.state = self.lock_in(light, self.state)
        return amplitudes.flatten(0, 1)


def light_of(
    raw: Recording,
    dark: Sequence[str] | None,
    carriers_hz: Sequence[float] | None,
    wavelengths: Sequence[float] | None,
    causal: bool,
) -> Recording:
    """A whole recording as light, with gaps where a lit channel is clipped or flat. If causal, those are only named."""
    optics = Optics(raw.channels, raw.fs, dark, carriers_hz, wavelengths)
    # A dark channel may well be flat.
    lit = with_damage_as_gaps(
        Recording(
            raw.data[optics.lit],
            raw.fs,
            [raw.channels[number] for number in optics.lit],
            start_s=raw.start_s,
            wavelengths_nm=raw.wavelengths_nm and [raw.wavelengths_nm[number] for number in optics.lit],
            damage=raw.damage,
            copy=False,
        ),
        causal=causal and carriers_hz is None,  # demodulation hides a rail from the oximeter
    )
    if optics.lock_in is None and not optics.dark:
        return lit
    whole = torch.tensor(raw.data)
    whole[optics.lit] = torch.from_numpy(lit.data)
    light = torch.cat([optics(block) for block in whole.split(2**20, -1)], -1).numpy()
    if optics.lock_in is None:
        return replace(lit, data=light)
    if light.shape[1] <= (filling := -(-len(optics.lock_in.kernel) // optics.lock_in.hop)):
        raise InputError(f"The recording is too short: {raw.data.shape[1] / raw.fs:.3g} s. Check the sampling rate.")
    # Before the filter has filled there is no output, and that is no gap in the recording.
    light = np.pad(light[:, filling:], ((0, 0), (filling + 1, 0)), "edge")
    _check_carriers(light, lit, carriers_hz or ())
    return Recording(light, optics.fs, optics.channels, start_s=raw.start_s, damage={})


def _check_carriers(light: np.ndarray, lit: Recording, carriers_hz: Sequence[float]) -> None:
    if not np.isfinite(light).any():
        raise InputError(
            "The detectors are saturated (clipped) or lose samples throughout. Lower the light or the gain."
        )
    amplitudes = torch.from_numpy(light).nanmedian(-1).values.reshape(len(lit.channels), -1)
    swing = torch.from_numpy(np.fmax.reduce(lit.data, 1) - np.fmin.reduce(lit.data, 1))[:, None]
    for hz, there in zip(carriers_hz, (amplitudes > 1e-4 * swing).any(0), strict=True):
        if not there:
            raise InputError(f"There is no carrier at {hz:g} Hz. Check carriers_hz and fs.")
