"""An evenly sampled recording."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqpp import checks
from dqpp.errors import InputError

Floats = NDArray[np.float64]


@dataclass(frozen=True, init=False, eq=False)
class Recording:
    """Channels sampled together at one rate.

    Attributes:
        data: Shape ``(channels, time)``, float64. NaN marks a missing sample. Made from a copy of an array or tensor
            of shape ``(time,)`` or ``(channels, time)``.
        fs: Sampling rate in Hz.
        channels: A name for each channel. By default ``"1"``, ``"2"``, ...
        start_s: The time of the first sample, on the clock that rates are given on.
    """

    data: Floats
    fs: float
    channels: tuple[str, ...]
    start_s: float

    def __init__(
        self, data: ArrayLike, fs: float, channels: Sequence[str] | None = None, *, start_s: float = 0.0
    ) -> None:
        samples = np.atleast_2d(as_floats(data, "The signal"))
        if samples.size == 0:
            raise InputError("The signal is empty. Give at least one channel with samples.")
        if samples.ndim > 2 or len(samples) > samples.shape[1]:
            raise InputError(f"The signal has shape {samples.shape}. Give (time,) or (channels, time).")
        samples[~np.isfinite(samples)] = np.nan
        if channels is None:
            channels = [str(number + 1) for number in range(len(samples))]
        names = (channels,) if isinstance(channels, str) else tuple(channels)
        if not len(names) == len(set(names)) == len(samples):
            raise InputError(f"channels is {list(names)}. Give {len(samples)} different names, one for each channel.")
        object.__setattr__(self, "data", samples)
        object.__setattr__(self, "fs", checks.positive("fs", fs))
        object.__setattr__(self, "channels", names)
        object.__setattr__(self, "start_s", float(start_s))

    @property
    def time_s(self) -> Floats:
        """The time of each sample, shape ``(time,)``."""
        return self.start_s + np.arange(self.data.shape[1]) / self.fs


def gaps_s(recording: Recording) -> dict[str, list[tuple[float, float]]]:
    """For each channel with missing samples, the times of each gap's first sample and of the sample after its last."""
    gaps = {}
    for name, samples in zip(recording.channels, recording.data, strict=True):
        edges = runs(np.isnan(samples))
        if len(edges):
            gaps[name] = [(start, end) for start, end in (recording.start_s + edges / recording.fs).round(6).tolist()]
    return gaps


def runs(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The start and the exclusive end of each stretch where ``mask`` is true, shape ``(stretches, 2)``."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def as_floats(values: Any, what: str) -> Floats:
    """Copy numbers, an array or a tensor on any device to a float64 array. Masked values become NaN."""
    if hasattr(values, "detach"):  # a tensor, recognised without importing torch
        values = values.detach().cpu()
        values = (values if values.is_complex() else values.double()).numpy()
    try:
        if not np.iscomplexobj(values):
            return np.ma.array(values, dtype=np.float64, copy=True, order="C").filled(np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} is not made of real numbers. Give an array or a tensor of them.")
