"""Signals of any lengths as the streams of one batch, from which each leaves when it ends."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from rttraq.streaming import State
from rttraq.tracker import Tracker

# A block may be padded by this share, or by so many seconds in all. Less would cost more in extra steps than it saves.
_PADDING_SHARE, _PADDING_S = 0.05, 12

Step = Callable[[Tensor, State], tuple[Sequence[Tensor], State]]
"""Advances by a block. Gives ``time_s``, and then tensors with the streams first and the rows last, as `Rows` does."""


def run_packed(
    tracker: Tracker,
    step: Step,
    start: Callable[[Sequence[int]], State],
    signals: Sequence[Tensor],
    progress: Callable[[float], None],
) -> list[list[Tensor]]:
    """For each signal ``(channels, time)``, all that ``step`` would give for it alone, as a batch of one.

    Args:
        tracker: It knows the sampling rate, and how long a block may be.
        step: Causal, so that the NaN after a signal's end changes none of its rows.
        start: Gives the first state for the signals of these numbers.
        signals: With the same channels, type and device.
        progress: Called with the finished share, from 0 to 1.
    """
    running = sorted(range(len(signals)), key=lambda number: -signals[number].shape[-1])
    parts: list[list[list[Tensor]]] = [[] for _ in signals]
    state, done, total = start(running), 0, sum(signal.shape[-1] for signal in signals)
    while running:
        left = [signals[number].shape[-1] - done for number in running]
        size = _block_size(left, tracker.samples_at_once(len(running), len(signals[0]), signals[0].device), tracker.fs)
        block = signals[0].new_full((len(running), len(signals[0]), size), torch.nan)
        for stream, number in enumerate(running):
            block[stream, :, : left[stream]] = signals[number][:, done : done + size]
        (time_s, *columns), state = step(block, state)
        for stream, number in enumerate(running):
            is_padded = left[stream] < size
            rows = int((time_s * tracker.fs < done + left[stream] - 1e-6).sum()) if is_padded else len(time_s)
            parts[number].append([time_s[:rows], *(column[stream : stream + 1, ..., :rows] for column in columns)])
        done, staying = done + size, sum(samples > size for samples in left)
        if 0 < staying < len(running):
            state = {key: state[key][tuple(map(slice, fresh.shape))] for key, fresh in start(running[:staying]).items()}
        running = running[:staying]
        progress(sum(min(done, signal.shape[-1]) for signal in signals) / max(1, total))
    return [[torch.cat(pieces, -1) for pieces in zip(*steps, strict=True)] for steps in parts]


def _block_size(left: Sequence[int], most: int, fs: float) -> int:
    """The longest block with little padding, for streams that have so many samples left."""
    padding = {size: sum(max(0, size - n) for n in left) for size in (min(samples, most) for samples in left)}
    return max(size for size in padding if padding[size] <= max(_PADDING_SHARE * size * len(left), _PADDING_S * fs))
