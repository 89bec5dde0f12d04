"""From a stream to one window a second."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rttraq.front_end import FrontEnd
from rttraq.joint.preprocessing import FS, detrend
from rttraq.streaming import State, due, joined, nested, part_of, windows_at

WINDOW = 32 * FS
"""Samples in a frame."""

# A channel whose straight line leaves less than this share of its power is a clock, and the rest is its rounding.
_CLOCK_SHARE = 1e-6
_COPY = 1e-8  # the most by which two copies of a channel fall short of a correlation of one


class Frames(NamedTuple):
    """The last 32 s at each whole second. All have ``(streams, rows, channels)`` as their first axes.

    Attributes:
        windows: Detrended and at unit power, with `WINDOW` samples at `FS`, the newest last.
        valid: Same shape, 0 where a sample is missing or damaged, or its channel copies an earlier one, and else 1.
        power: What the power was, in the stream's units. float64.
        mean: What the mean was. float64.
    """

    windows: Tensor
    valid: Tensor
    power: Tensor
    mean: Tensor


class Framer(nn.Module):
    """Turns blocks ``(streams, channels, time)`` into `Frames`."""

    def __init__(self, fs: float) -> None:
        super().__init__()
        self.front = FrontEnd(fs, FS, ramps=True)

    def initial_state(self, streams: int, channels: int) -> State:
        history = {"count": torch.tensor(0), "signal": torch.full((streams * channels, WINDOW - 1), torch.nan)}
        return {**nested(front=self.front.initial_state(streams * channels)), **history}

    def forward(self, block: Tensor, state: State, dtype: torch.dtype) -> tuple[Frames, State]:
        samples, front = self.front(block.flatten(0, 1), part_of(state, "front"))
        signal, history = joined(state["signal"], samples)
        ends = due(int(state["count"]), samples.shape[-1], FS)

        def framed(rows: Tensor) -> Tensor:
            return windows_at(rows, WINDOW, ends).unflatten(0, block.shape[:2]).transpose(1, 2)

        raw, valid = framed(signal.nan_to_num(0)), framed(signal.isfinite().to(signal))
        count = valid.sum(-1, keepdim=True).clamp(min=1)
        mean = raw.sum(-1, keepdim=True) / count
        # Only with the mean and the units gone does a faint pulse fit into single precision.
        centred = (raw - mean) * valid
        spread = torch.linalg.vector_norm(centred, dim=-1, keepdim=True) / count.sqrt() + 1e-100
        unit = centred / (spread * count.sqrt())
        is_copy = ((unit @ unit.mT).abs().tril(-1) > 1 - _COPY).any(-1, keepdim=True)
        windows, share = detrend((centred / spread).to(dtype), valid := valid.to(dtype))
        alive = ((share > _CLOCK_SHARE) & ~is_copy).to(dtype)
        frames = Frames(windows * alive, valid * alive, (spread.square() * share)[..., 0], mean[..., 0])
        return frames, {**nested(front=front), "count": state["count"] + samples.shape[-1], "signal": history}
