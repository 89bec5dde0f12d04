"""What the live detectors share: a stream of ECG, looked at once a second through a window."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rttraq.ecg.filters import RATE_HZ, samples
from rttraq.ecg.preprocessing import Resampler, split_ppg
from rttraq.streaming import State, due, joined, nested, part_of, require, windows_at
from rttraq.tracker import Rows

LOWEST_FS = 100
"""Below this sampling rate in Hz, a fetal QRS complex falls between the samples."""

APART_BPM = (2.0, 6.0)
"""Tuned: how far from the mother's a fetal rate has no confidence, and full."""

HOP = samples(1)

_FLUSHED = samples(4)


class Beats(NamedTuple):
    """What a block settles. Sample k of ``marks`` and ``fetal_ecg`` is at ``start_s + k / 250`` seconds.

    Attributes:
        rows: The maternal and the fetal rate of the newest window, for each whole second.
        lead: The lead that shows the fetus best in each row, shape ``(streams, rows)``.
        start_s: From the stream's first sample. It lies a few seconds before the rows, and may begin below 0.
        marks: True at maternal and at fetal beats, shape ``(streams, 2, time)``.
        fetal_ecg: The leads in the detector's band, without the mother, shape ``(streams, leads, time)``.
    """

    rows: Rows
    lead: Tensor
    start_s: float
    marks: Tensor
    fetal_ecg: Tensor


class Step(NamedTuple):
    """One second's part of `Beats`."""

    bpm: Tensor
    confidence: Tensor
    intact: Tensor
    lead: Tensor
    marks: Tensor
    fetal_ecg: Tensor


class WindowedDetector(nn.Module, ABC):
    """Hands a subclass, once a second, the last ``window`` samples at the working rate."""

    def __init__(self, fs: float, window: int, ppg: bool) -> None:
        super().__init__()
        require(LOWEST_FS <= fs < math.inf, f"fs is {fs!r}. A fetal ECG needs at least {LOWEST_FS} Hz.")
        self.front, self.window, self.ppg = Resampler(fs), window, ppg

    def initial_state(self, streams: int, channels: int) -> State:
        """The state before the first sample. ``channels`` counts the PPG too."""
        require(channels > self.ppg, "There is no ECG lead. Give at least one, before any PPG.")
        shapes = self._memory_shapes(channels - self.ppg)
        memory = {name: torch.zeros(streams, *shape, dtype=torch.float64) for name, shape in shapes.items()}
        history = torch.full((streams, channels, self.window - 1), torch.nan, dtype=torch.float64)
        front = self.front.initial_state(streams, channels)
        return {"count": torch.tensor(0), "history": history, **nested(front=front, window=memory)}

    def forward(self, block: Tensor, state: State) -> tuple[Beats, State]:
        streams, channels = state["history"].shape[:2]
        require(
            block.shape[:-1] == (streams, channels),
            f"The block has shape {tuple(block.shape)}. Give ({streams}, {channels}, time), as for initial_state.",
        )
        resampled, front = self.front(block, part_of(state, "front"))
        beats, after = self._windows(resampled, state)
        return beats, state | after | nested(front=front)

    def finish(self, state: State) -> Beats:
        """The beats that are still open when a stream ends, with no rows. The marks reach past its last sample."""
        silence = state["history"].new_full((*state["history"].shape[:2], _FLUSHED), torch.nan)
        beats = self._windows(silence, state)[0]
        return beats._replace(rows=Rows(*(column[..., :0] for column in beats.rows)), lead=beats.lead[..., :0])

    def _windows(self, block: Tensor, state: State) -> tuple[Beats, State]:
        """Like `forward`, for a block at the working rate."""
        count, (both, history) = int(state["count"]), joined(state["history"], block)
        memory = {name: value.to(block.device) for name, value in part_of(state, "window").items()}
        pairs, leads = both.new_zeros(len(both), 2, 0), split_ppg(both[..., :0], self.ppg)[0]
        steps = [Step(pairs, pairs, pairs[:, 0], pairs[:, 0].long(), pairs.bool(), leads)]  # a block may end no window
        ends = due(count, block.shape[-1], HOP)
        first = (count + ends.start) // HOP
        for second, window in enumerate(windows_at(both, self.window, ends).unbind(-2), first):
            step, memory = self._advance(*split_ppg(window, self.ppg), memory, second)
            steps.append(step)
        step = Step(*(torch.cat(parts, -1) for parts in zip(*steps, strict=True)))
        rows = Rows(first + torch.arange(len(ends)).to(block), step.bpm, step.confidence, step.intact)
        start_s = self._first_open(first) / RATE_HZ - self.front.lag_s
        after = {"count": state["count"] + block.shape[-1], "history": history, **nested(window=memory)}
        return Beats(rows, step.lead, start_s, step.marks, step.fetal_ecg), after

    @abstractmethod
    def _memory_shapes(self, leads: int) -> dict[str, tuple[int, ...]]:
        """What one stream carries from window to window. All of it starts at zero."""

    @abstractmethod
    def _first_open(self, second: int) -> int:
        """The first sample of the stream that has not been given out before this second."""

    @abstractmethod
    def _advance(self, ecg: Tensor, ppg: Tensor | None, old: State, second: int) -> tuple[Step, State]:
        """One second's work, on the window of the leads ``(streams, leads, time)`` that ends with it."""


def require_band(band_bpm: Sequence[float]) -> None:
    """Refuse rates that no fetus has."""
    require(
        len(band_bpm) == 2 and 40 <= band_bpm[0] < band_bpm[1] <= 300,
        f"band_bpm is {band_bpm!r}. Give the lowest and the highest rate, from 40 to 300.",
    )
