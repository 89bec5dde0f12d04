"""The combination of the channels that holds a pulse, as one wave to look at."""

from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.io.motion import resample_motion
from dqpp.recording import Floats, Recording
from rttraq.joint.framing import Framer
from rttraq.joint.models import TOP_HZ
from rttraq.joint.preprocessing import FS
from rttraq.joint.spatial import RECENT, Beams, SpatialFilter
from rttraq.joint.steering import Lines, initial_moments

COMBINED_FS = FS

_WINDOWS_AT_ONCE = 512  # times channels
_LAG_S = 2

Rate = Callable[[Floats], Floats]
"""From seconds since the first sample to a rate in bpm."""


class Combiner:
    """Turns one stream's blocks ``(channels + motion, time)`` into the joint tracker's beam, whatever tracker is used.

    Each new second gives one second of the beam, pre-emphasised and at about unit power. It lags by 2 s, so that the
    filter has seen both sides of it.

    Args:
        fs: Sampling rate in Hz.
        channels: How many hold pulses.
        motion: How many more are an accelerometer.
        faint: The rate of a faint pulse to steer towards. Without one, the beam is the strong pulse's.
    """

    def __init__(self, fs: float, channels: int, motion: int, *, faint: Rate | None) -> None:
        self.framer, self.spatial, self.faint = Framer(fs), SpatialFilter(TOP_HZ), faint
        self.moments, self.done_s = initial_moments(1, channels), 0
        self.framed, self.filtered = (
            self.framer.initial_state(1, channels + motion),
            self.spatial.initial_state(1, channels),
        )
        self.step = round(max(1, _WINDOWS_AT_ONCE // channels) * fs)

    @torch.inference_mode()
    def __call__(self, block: Tensor) -> Tensor:
        """Shape ``(time,)`` at `COMBINED_FS`, NaN where no channel is valid."""
        parts = [torch.zeros(0)]
        for piece in block.cpu().split(self.step, -1):
            frames, self.framed = self.framer(piece[None], self.framed, torch.float32)
            if frames.windows.shape[1]:
                beams, self.filtered = self.spatial(frames, self.filtered)
                wave = (self._towards(beams, self.faint) if self.faint else beams.strong).where(
                    beams.valid.amax(1) > 0, torch.nan
                )
                parts.append(wave[:, RECENT - (_LAG_S + 1) * FS : RECENT - _LAG_S * FS].flatten())
        return torch.cat(parts)

    def _towards(self, beams: Beams, rate: Rate) -> Tensor:
        time_s, self.done_s = (
            self.done_s + 1 + np.arange(len(beams.plain), dtype=np.float64),
            self.done_s + len(beams.plain),
        )
        bpm, lines = (
            torch.from_numpy(rate(time_s))[None],
            Lines.of(beams.channels * beams.valid, beams.valid, beams.scale),
        )
        steering, self.moments = lines.follow(bpm, bpm.isfinite(), self.moments, beams.size.sign())
        return beams.towards(steering)


def combination(recording: Recording, motion: Recording | None, *, faint: Rate | None) -> Floats:
    """The beam over a whole recording, at `COMBINED_FS` from its first sample."""
    axes = recording.data[:0] if motion is None else resample_motion(motion, recording, causal=False)
    signal = F.pad(
        torch.from_numpy(np.vstack([recording.data, axes])), (0, round((_LAG_S + 2) * recording.fs)), value=np.nan
    )
    wave = Combiner(recording.fs, len(recording.data), len(axes), faint=faint)(signal)
    return wave[_LAG_S * FS :][: round(recording.data.shape[1] / recording.fs * FS) + 1].double().numpy()
