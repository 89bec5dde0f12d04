"""Track many whole signals: those that are alike as batches of bounded memory, and on a CPU a batch on each core."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from rttraq.packing import run_packed
from rttraq.streaming import State
from rttraq.threads import in_parallel, threads_for
from rttraq.tracker import Rows, Tracker, step_bytes

_SHORTEST_STEP_S = 16  # in shorter steps, copying the streams' states costs more than their number saves
_BYTES_A_ROW = 40_000  # what smoothing keeps of each second
_STEPS_HELD = 4  # a batch's signals and rows may take as much memory as this many steps


class Stream(NamedTuple):
    """A whole signal ``(channels, time)``, whose last ``motion`` channels are an accelerometer, and its tracker.

    ``distances_cm`` has each other channel's distance from the light, if they are known.
    """

    tracker: Tracker
    signal: Tensor
    motion: int
    distances_cm: tuple[float, ...] | None = None


def first_state(
    tracker: Tracker, streams: int, channels: int, motion: int, distances_cm: Sequence[float] | None = None
) -> State:
    """``channels`` counts the ``motion`` ones too."""
    return tracker.initial_state(streams, channels - motion, **tracker.options(motion, distances_cm))


def track_streams(
    streams: Sequence[Stream], causal: bool, device: torch.device, progress: Callable[[float], None]
) -> list[Rows]:
    """Each stream's rows, as a batch of one. Those with the same tracker and channels go together."""
    batches = _batches(streams, threads_for(len(streams), device), device)
    for tracker in {stream.tracker for stream in streams}:
        tracker.to(device)
    tasks = [partial(_track_batch, [streams[number] for number in batch], causal, device) for batch in batches]
    sizes = [sum(streams[number].signal.numel() for number in batch) for batch in batches]
    results = in_parallel(tasks, device, progress, sizes)
    found = {
        n: rows for batch, result in zip(batches, results, strict=True) for n, rows in zip(batch, result, strict=True)
    }
    return [found[number] for number in range(len(streams))]


def _batches(streams: Sequence[Stream], threads: int, device: torch.device) -> list[list[int]]:
    """The streams' numbers, in as few batches as memory allows and as keep every thread busy."""
    groups: dict[tuple[Tracker, int, object], list[int]] = {}
    for number in sorted(range(len(streams)), key=lambda number: -streams[number].signal.shape[-1]):
        tracker, signal, *layout = streams[number]
        groups.setdefault((tracker, len(signal), tuple(layout)), []).append(number)
    seconds = [stream.signal.shape[-1] / stream.tracker.fs * stream.tracker.tempo for stream in streams]
    batches = []
    for (tracker, channels, _), numbers in groups.items():
        held = sum(streams[number].signal.nbytes + _BYTES_A_ROW * seconds[number] for number in numbers)
        needed = (
            len(numbers) * _SHORTEST_STEP_S * tracker.bytes_a_second(channels) / step_bytes(device),
            held / (_STEPS_HELD * step_bytes(device)),
        )
        shared = max(1, round(threads * sum(seconds[number] for number in numbers) / sum(seconds)))
        count = min(len(numbers), shared * math.ceil(max(needed) / shared))
        batches += [numbers[first::count] for first in range(count)]
    return batches


@torch.no_grad()
def _track_batch(
    batch: Sequence[Stream], causal: bool, device: torch.device, progress: Callable[[float], None]
) -> list[Rows]:
    (tracker, first, motion, distances_cm), signals = batch[0], [stream.signal.to(device) for stream in batch]
    if not causal:
        return tracker.smooth_each(signals, motion, progress, distances_cm)

    def start(numbers: Sequence[int]) -> State:
        return first_state(tracker, len(numbers), len(first), motion, distances_cm)

    return [Rows(*columns) for columns in run_packed(tracker, tracker, start, signals, progress)]
