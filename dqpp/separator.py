"""What every separation method takes and gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from torch import Tensor

from dqpp.progress import Progress
from rttraq.sources import BREATHING, BREATHING_BELOW_BPM, roles_of

__all__ = [
    "BREATHING_BELOW_BPM",
    "Estimate",
    "Inpainting",
    "Method",
    "Problem",
    "Progress",
    "Separator",
    "breathing_source",
]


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
        roles: Each source's: ``breathing``, ``pulse`` or ``faint``.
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
    roles: tuple[str, ...] = ()

    @property
    def breathing(self) -> int | None:
        """Which source is breathing, and so far less regular than a pulse."""
        if not self.roles:
            return breathing_source(self.rates_hz)
        return self.roles.index(BREATHING) if BREATHING in self.roles else None

    def of_sources(self, numbers: Sequence[int]) -> "Problem":
        """The same with these sources, in this order."""
        rows, roles = list(numbers), tuple(self.roles[number] for number in numbers if self.roles)
        return replace(self, rates_hz=self.rates_hz[rows], rates_known=self.rates_known[rows], roles=roles)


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
    """A separation method. Its settings are constructor arguments, and it keeps nothing between calls.

    It may declare any of the attributes of `Method`. Those that it lacks are false.
    """

    def __call__(self, problem: Problem, progress: Progress) -> Estimate: ...


class Method:
    """What our own separators declare, and so also their subclasses.

    Attributes:
        takes_left_out: The problem may have more sources than the user named, which are then removed.
        human_tempo: It was made for a human's rates. For others it gets the same samples on a slower or faster clock.
        cpu_only: It computes on the CPU, whatever the device.
    """

    takes_left_out = human_tempo = True
    cpu_only = False


def breathing_source(rates_hz: Tensor) -> int | None:
    """Which source is breathing, going by the rates ``(sources, time)`` alone. `Problem.breathing` also knows roles."""
    roles = list(roles_of({str(n): 60 * hz for n, hz in enumerate(rates_hz.mean(-1).tolist())}).values())
    return roles.index(BREATHING) if BREATHING in roles else None
