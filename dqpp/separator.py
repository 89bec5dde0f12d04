"""What every separation method takes and gives."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Protocol

from torch import Tensor

Progress = Callable[[float], None]
"""Receives the finished share of the work, from 0 to 1."""

BREATHING_BELOW_BPM = 45.0
"""No mother's or fetus's pulse is slower."""

_PANTING_BELOW_BPM = 50.0


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A checked recording with the rates of its sources. All tensors are on one device.

    Attributes:
        signal: Shape ``(channels, time)``, float64, finite, with zero mean. Gaps are filled by straight lines.
        fs: Sampling rate in Hz.
        rates_hz: Shape ``(sources, time)``, float64, above zero and below Nyquist. Losses are bridged.
        observed: Shape ``(channels, time)``, false where ``signal`` was filled in.
        rates_known: Shape ``(sources, time)``, false where ``rates_hz`` was bridged.
        seed: Seeds all that is random in the method.
        channels: Their names.
        motion: Shape ``(axes, time)``, float64, finite, in any units: references that show motion and no pulse, such
            as an accelerometer's. A method may ignore them.
        distances_cm: Of each channel from the light sources, if they are known.
    """

    signal: Tensor
    fs: float
    rates_hz: Tensor
    observed: Tensor
    rates_known: Tensor
    seed: int = 0
    channels: tuple[str, ...] = ()
    motion: Tensor | None = None
    distances_cm: tuple[float, ...] | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Inpainting:
    """Stages of one source's round in the first channel and chunk, as magnitudes of shape ``(bins, frames)``.

    Attributes:
        aligned: The spectrogram on the source's clock.
        visible: False where it was masked.
        painted: The source's own.
        spacing: Bins from one harmonic to the next.
        hop: Cycles from one frame to the next.
    """

    aligned: Tensor
    visible: Tensor
    painted: Tensor
    spacing: int
    hop: float


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A method's answer.

    Attributes:
        sources: Shape ``(sources, channels, time)``, in the signal's units.
        error_power: The expected squared error of ``sources``, same shape, if the method knows it.
        rates_hz: Shape ``(sources, time)``, if the method refines the rates.
        found: Shape ``(sources, time)``, false where the method looked for a source and found none.
        inpaintings: By the source's number, for the report.
    """

    sources: Tensor
    error_power: Tensor | None = None
    rates_hz: Tensor | None = None
    found: Tensor | None = None
    inpaintings: Mapping[int, Inpainting] = field(default_factory=dict)


class Separator(Protocol):
    """A separation method. Its settings are constructor arguments, and it keeps nothing between calls."""

    def __call__(self, problem: Problem, progress: Progress) -> Estimate: ...


def breathing_source(rates_hz: Tensor) -> int | None:
    """Which source is breathing, and so far less regular than a pulse.

    It is the slowest, if that is under 45 a minute, or under 50 beside two faster ones.
    """
    rate_hz, source = rates_hz.mean(-1).min(0)
    return int(source) if 60 * rate_hz < (_PANTING_BELOW_BPM if len(rates_hz) > 2 else BREATHING_BELOW_BPM) else None
