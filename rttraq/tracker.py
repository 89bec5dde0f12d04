"""What every tracker takes and gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from rttraq.front_end import FILTER_BYTES_A_SAMPLE
from rttraq.sources import roles_of, usual_rates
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
    """A row for each whole second from 1 s on, or `Tracker.tempo` times as many.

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

    The row for time t uses the samples up to t only. A subclass declares what else it can do by the first four
    attributes.

    Args:
        fs: Sampling rate in Hz.
        bands_bpm: Each source's lowest and highest rate, from slow and strong to fast and faint.
        roles: By name, ``breathing``, ``pulse`` or ``faint``. By default they follow from the names and the bands.

    Attributes:
        takes_motion: `initial_state` and `smooth` take ``motion``, the number of an accelerometer's axes. Those are
            the last rows of a block, and ``channels`` does not count them.
        takes_distances: They take ``distances_cm``, one for each channel, or None.
        can_smooth: It has `smooth`.
        human_tempo: It was made for a human's rates. For others, `dqpp.make_tracker` slows or quickens its clock.
        tempo: Rows a second.
        role_of: Each source's role.
    """

    takes_motion = takes_distances = can_smooth = human_tempo = False
    tempo = 1.0
    bands: Tensor

    def __init__(
        self, fs: float, bands_bpm: Mapping[str, Sequence[float]], roles: Mapping[str, str] | None = None
    ) -> None:
        super().__init__()
        self.role_of = roles_of(usual_rates(bands_bpm), roles)
        for name, band in bands_bpm.items():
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

    @staticmethod
    def tempos(bands_bpm: Mapping[str, Sequence[float]], roles: Mapping[str, str]) -> tuple[float, float]:
        """With ``human_tempo``, the lowest and the highest at which it can search these bands."""
        return 0, math.inf

    def options(self, motion: int, distances_cm: Sequence[float] | None) -> dict[str, Any]:
        """Those of the two that `initial_state` and `smooth` take."""
        taken: dict[str, Any] = {"motion": motion} if self.takes_motion else {}
        return taken | ({"distances_cm": distances_cm} if self.takes_distances else {})

    def smooth(self, signal: Tensor) -> Rows:
        """Rows for a whole recording ``(streams, channels, time)``, each of which also uses the later samples."""
        raise NotImplementedError(f"{type(self).__name__} only runs live.")

    def smooth_each(
        self,
        signals: Sequence[Tensor],
        motion: int,
        progress: Callable[[float], None],
        distances_cm: Sequence[float] | None = None,
    ) -> list[Rows]:
        """`smooth` for recordings ``(channels, time)`` of any lengths. Each one's rows are a batch of one."""
        found = []
        for signal in signals:
            found.append(self.smooth(signal[None], **self.options(motion, distances_cm)))
            progress(len(found) / len(signals))
        return found

    def bytes_a_second(self, channels: int) -> float:
        """About how much memory a step takes for each row of each stream, as torch's profiler shows."""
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
