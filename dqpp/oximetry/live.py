"""An oximeter on one live stream."""

import torch
from torch import Tensor

from dqpp.errors import InputError, as_input_error
from dqpp.oximetry.probe import Probe
from dqpp.validation.roles import Roles
from rttraq import Oximeter, Rows
from rttraq.oximeter import Readings
from rttraq.sources import stronger_than
from rttraq.streaming import joined


class LiveOximeter:
    """Turns blocks of light ``(channels, time)`` into a row a second, and remembers where it was.

    Args:
        fs: Sampling rate in Hz.
        probe: The channels' layout.
        roles: Of the sources that have rates, in their order.
        source: The one to measure.
        memory_s: As for `rttraq.Oximeter`.
        motion: How many axes an accelerometer has.
    """

    def __init__(self, fs: float, probe: Probe, roles: Roles, source: str, memory_s: float, motion: int = 0) -> None:
        with as_input_error():
            self.oximeter = Oximeter(fs, memory_s, logarithm=len(probe.wavelengths_nm) > 1)
        self.layout, self.source = torch.tensor(probe.detectors), list(roles).index(source)
        self.state = self.oximeter.initial_state(
            1, len(probe.detectors), len(probe.detectors[0]), motion, probe.distances_cm
        )
        self.last, self.top = torch.full((2, self.layout.numel(), 1), -torch.inf, dtype=torch.float64)
        strong = stronger_than(source, roles)
        self.strong = None if strong is None else list(roles).index(strong)

    def __call__(self, light: Tensor, motion: Tensor, rates: Rows) -> Readings:
        """``motion`` is ``(axes, time)``, and ``rates`` has one stream's rows for the seconds that are completed."""
        bpm, confidence = rates.bpm[:, self.source], rates.confidence[:, self.source]
        strong_bpm = None if self.strong is None else rates.bpm[:, self.strong]
        block = self._unsaturated(light)[self.layout][None]
        readings, self.state = self.oximeter(block, self.state, bpm, confidence, strong_bpm, motion[None])
        return readings

    def _unsaturated(self, light: Tensor) -> Tensor:
        """NaN where a channel stays at its highest value so far, which is all that a live stream shows of a rail."""
        both, self.last = joined(self.last, light.nan_to_num(-torch.inf))
        top = both.cummax(-1).values.maximum(self.top.to(both))
        self.top = top[:, -1:]
        return light.masked_fill((light == both[:, :-1]) & (light == top[:, 1:]), torch.nan)


def require_human(tempo: float) -> None:
    """The live oximeter and the monitor work a second at a time, on a human's rates."""
    if tempo != 1:
        raise InputError(
            "Such rates are beyond a human's, and cannot be measured live. Use dqpp track, separate or spo2 offline."
        )
