"""What every tracker takes and gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rttraq.front_end import FILTER_BYTES_A_SAMPLE
from rttraq.streaming import State, require

_CPU_STEP_BYTES = 2**27  # a CPU gains nothing from more, which falls out of its cache
_CUDA_SHARE = 1 / 16  # of the whole memory and not of what is free, so that a run takes the same steps each time
_OTHER_STEP_BYTES = 2**29
_NEEDED_SHARE = 0.75  # of a band, that must lie below Nyquist


def step_bytes(device: torch.device) -> int:
    """How much memory a tracker may take for one step."""
    if device.type == "cuda":
        return int(_CUDA_SHARE * torch.cuda.get_device_properties(device).total_memory)
    return _CPU_STEP_BYTES if device.type == "cpu" else _OTHER_STEP_BYTES


class Rows(NamedTuple):
    """A row for each whole second from 1 s on.

    Attributes:
        time_s: Shape ``(rows,)``, from the stream's first sample.
        bpm: The best estimates, shape ``(streams, sources, rows)``.
        confidence: From 0 to 1, same shape.
        intact: From 0 to 1, shape ``(streams, rows)``: 0 where no channel had valid samples.
    """

    time_s: Tensor
    bpm: Tensor
    confidence: Tensor
    intact: Tensor

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        """The rows of several blocks, in order."""
        return Rows(*(torch.cat(column, -1) for column in zip(*parts, strict=True)))


class Tracker(nn.Module, ABC):
    """Turns blocks ``(streams, channels, time)``, in any units and with NaN for missing samples, into `Rows`.

    The row for time t uses the samples up to t only.

    Args:
        fs: Sampling rate in Hz.
        bands_bpm: Each source's lowest and highest rate, from slow and strong to fast and faint.
    """

    bands: Tensor

    def __init__(self, fs: float, bands_bpm: Mapping[str, Sequence[float]]) -> None:
        super().__init__()
        require(isinstance(bands_bpm, Mapping) and len(bands_bpm) > 0, "There is no band of rates. Give one a source.")
        for name, band in bands_bpm.items():
            numbers = isinstance(band, Sequence) and len(band) == 2 and all(isinstance(v, int | float) for v in band)
            require(
                numbers and 0 < band[0] < band[1] < math.inf,
                f"The band of {name} is {band!r}. Give [lowest,highest] in bpm, both above 0.",
            )
            require(
                band[0] + _NEEDED_SHARE * (band[1] - band[0]) < 30 * fs,
                f"The band of {name} reaches {band[1]:g} bpm, but sampling at {fs:g} Hz holds only rates below "
                f"{30 * fs:g} bpm (Nyquist). Check fs.",
            )
        self.fs, self.names = fs, tuple(bands_bpm)
        self.register_buffer("bands", torch.tensor(list(bands_bpm.values()), dtype=torch.float32), persistent=False)

    @abstractmethod
    def initial_state(self, streams: int, channels: int) -> State:
        """The state before the first sample. A tensor that has more for more streams has the first streams first."""

    def bytes_a_second(self, channels: int) -> float:
        """About how much memory a step takes for each second of each stream, as torch's profiler shows."""
        return channels * max(170_000, FILTER_BYTES_A_SAMPLE * self.fs)

    def samples_at_once(self, streams: int, channels: int, device: torch.device) -> int:
        """How long a step is: as many seconds as fit into `step_bytes`, and at least one."""
        return math.ceil(max(1, step_bytes(device) // (streams * self.bytes_a_second(channels))) * self.fs)

    def forward(self, block: Tensor, state: State) -> tuple[Rows, State]:
        parts = []
        for piece in self._pieces(block):
            rows, state = self._advance(piece, state)
            parts.append(rows)
        return Rows.joined(parts), state

    @abstractmethod
    def _advance(self, block: Tensor, state: State) -> tuple[Rows, State]:
        """Like `forward`, for a block that is short enough to do at once."""

    def _pieces(self, block: Tensor) -> Sequence[Tensor]:
        return block.split(self.samples_at_once(len(block), block.shape[1], block.device), -1)
