"""What every separation method takes and gives."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

Progress = Callable[[float], None]
"""Receives the finished share of the work, from 0 to 1."""

BREATHING_BELOW_HZ = 50 / 60
"""The slowest source counts as breathing, which is far less regular than a pulse, if its mean rate is below this."""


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
    """

    signal: Tensor
    fs: float
    rates_hz: Tensor
    observed: Tensor
    rates_known: Tensor
    seed: int = 0


@dataclass(frozen=True, kw_only=True)
class Estimate:
    """A method's answer.

    Attributes:
        sources: Shape ``(sources, channels, time)``, in the signal's units.
    """

    sources: Tensor


class Separator(Protocol):
    """A separation method. Its settings are constructor arguments, and it keeps nothing between calls."""

    def __call__(self, problem: Problem, progress: Progress) -> Estimate: ...
