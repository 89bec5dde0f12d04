"""A tracker that was made for humans, for sources that run faster or slower."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from rttraq.streaming import State
from rttraq.tracker import Rows, Tracker


class Paced(Tracker):
    """Tells another tracker that the samples come at ``fs / tempo``, and gives its rows in true seconds and bpm.

    Args:
        tempo: From `rttraq.sources.tempo_of`.
        make: Builds that tracker from its ``fs`` and ``bands_bpm``. The other arguments are those of `Tracker`.
    """

    def __init__(
        self,
        fs: float,
        bands_bpm: Mapping[str, Sequence[float]],
        roles: Mapping[str, str],
        tempo: float,
        make: Callable[[float, dict[str, list[float]]], Tracker],
    ) -> None:
        super().__init__(fs, bands_bpm, roles)
        bands = {name: [round(bpm / tempo, 9) for bpm in band] for name, band in bands_bpm.items()}
        self.tempo, self.inner = tempo, make(round(fs / tempo, 12), bands)
        self.takes_motion, self.takes_distances = self.inner.takes_motion, self.inner.takes_distances
        self.can_smooth = self.inner.can_smooth

    def initial_state(self, streams: int, channels: int, *others: Any, **named: Any) -> State:
        return self.inner.initial_state(streams, channels, *others, **named)

    def bytes_a_second(self, channels: int) -> float:
        return self.inner.bytes_a_second(channels)

    def samples_at_once(self, streams: int, channels: int, device: torch.device) -> int:
        return self.inner.samples_at_once(streams, channels, device)

    def smooth(self, signal: Tensor, *others: Any, **named: Any) -> Rows:
        return self._true(self.inner.smooth(signal, *others, **named))

    def smooth_each(self, signals: Sequence[Tensor], *others: Any, **named: Any) -> list[Rows]:
        return [self._true(rows) for rows in self.inner.smooth_each(signals, *others, **named)]

    def _advance(self, block: Tensor, state: State) -> tuple[Rows, State]:
        rows, state = self.inner(block, state)
        return self._true(rows), state

    def _true(self, rows: Rows) -> Rows:
        return rows._replace(time_s=rows.time_s / self.tempo, bpm=rows.bpm * self.tempo)
