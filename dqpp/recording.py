"""An evenly sampled recording."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dqpp.errors import InputError
from dqpp.validation import checks, notices

if TYPE_CHECKING:
    from pandas import DataFrame

Floats = NDArray[np.float64]
Spans = list[tuple[float, float]]
"""Stretches of time in seconds, each from its first sample to the sample after its last."""


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Recording:
    """Channels sampled together at one rate.

    Attributes:
        data: Shape ``(channels, time)``, float64. NaN marks a missing sample. Made from a copy of an array or tensor
            of shape ``(time,)`` or ``(channels, time)``.
        fs: Sampling rate in Hz.
        channels: A name for each channel. By default ``"1"``, ``"2"``, ...
        start_s: The time of the first sample, on the clock that rates are given on.
        clock_s: What a wall clock showed at time 0, in seconds since midnight or since 1970, if the file says.
        units: Each channel's unit, empty where it is not known. None if none is.
        wavelengths_nm: Each channel's wavelength, NaN where it has none. None if none has.
        damage: The clipped and flat stretches that have been made gaps, by kind and channel. None until they have
            been looked for. Give ``{}`` to have every sample used as it is.
    """

    data: Floats
    fs: float
    channels: tuple[str, ...]
    start_s: float
    clock_s: float | None
    units: tuple[str, ...] | None
    wavelengths_nm: tuple[float, ...] | None
    damage: Mapping[str, Mapping[str, Spans]] | None

    def __init__(
        self,
        data: ArrayLike,
        fs: float,
        channels: Sequence[str] | None = None,
        *,
        start_s: float = 0.0,
        clock_s: float | None = None,
        units: Sequence[str] | None = None,
        wavelengths_nm: Sequence[float] | None = None,
        damage: Mapping[str, Mapping[str, Spans]] | None = None,
        copy: bool = True,
    ) -> None:
        """With ``copy=False``, the recording takes over an array instead of copying it."""
        samples = np.atleast_2d(as_floats(data, "The signal") if copy else np.asarray(data, dtype=np.float64))
        if samples.size == 0:
            raise InputError("The signal is empty. Give at least one channel with samples.")
        is_named = channels is not None and len(channels) == len(samples)  # which shows that it is not transposed
        if samples.ndim > 2 or (len(samples) > samples.shape[1] and not is_named):
            raise InputError(f"The signal has shape {samples.shape}. Give (time,) or (channels, time).")
        for channel in samples:
            channel[np.isinf(channel)] = np.nan
        if channels is None:
            channels = [str(number + 1) for number in range(len(samples))]
        names = (channels,) if isinstance(channels, str) else tuple(channels)
        if not len(names) == len(set(names)) == len(samples):
            raise InputError(f"channels is {list(names)}. Give {len(samples)} different names, one for each channel.")
        if units is not None:
            units = tuple(map(str, _one_each("units", units, len(names))))
        if wavelengths_nm is not None:
            given = _one_each("wavelengths_nm", wavelengths_nm, len(names))
            wavelengths_nm = tuple(nm if nm != nm else checks.positive("A wavelength", nm) for nm in given)
        start_s = float(start_s) + 0.0  # never -0
        vars(self).update(data=samples, fs=checks.positive("fs", fs), channels=names, start_s=start_s, clock_s=clock_s)
        vars(self).update(units=units, wavelengths_nm=wavelengths_nm, damage=damage)

    @property
    def time_s(self) -> Floats:
        """The time of each sample, shape ``(time,)``."""
        return self.start_s + np.arange(self.data.shape[1]) / self.fs

    def to_dataframe(self) -> "DataFrame":
        """A copy as a pandas table: ``time_s``, and a column for each channel."""
        import pandas as pd

        return pd.DataFrame(np.vstack([self.time_s, self.data]).T, columns=["time_s", *self.channels])

    def __repr__(self) -> str:
        names = ", ".join(self.channels[:4]) + ", ..." * (len(self.channels) > 4)
        length = f"{self.data.shape[1] / self.fs:.6g} s at {self.fs:.6g} Hz"
        return f"<Recording: {notices.counted(len(self.channels), 'channel')} ({names}), {length}>"


def _one_each(key: str, values: Any, channels: int) -> list[Any]:
    entries = np.atleast_1d(np.asarray(values, dtype=object)).tolist()
    if len(entries) != channels:
        raise InputError(f"{key} is {values!r}. Give {channels}, one for each channel.")
    return entries


def gaps_s(recording: Recording) -> dict[str, Spans]:
    """For each channel with missing samples, the times of each gap's first sample and of the sample after its last."""
    gaps = {name: runs(np.isnan(samples)) for name, samples in zip(recording.channels, recording.data, strict=True)}
    return {name: spans_s(recording, edges) for name, edges in gaps.items() if len(edges)}


def spans_s(recording: Recording, edges: NDArray[np.int64]) -> Spans:
    """The times of stretches given in samples, shape ``(stretches, 2)``."""
    return [(start, end) for start, end in (recording.start_s + edges / recording.fs).round(6).tolist()]


def runs(mask: NDArray[np.bool_]) -> NDArray[np.int64]:
    """The start and the exclusive end of each stretch where ``mask`` is true, shape ``(stretches, 2)``."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def interpolate_gaps(data: Floats) -> Floats:
    """Fill NaN in ``(channels, time)`` by straight lines. An empty channel becomes zero."""
    filled, place = np.zeros_like(data), np.arange(data.shape[1])
    for row, channel in zip(filled, data, strict=True):
        if (known := np.isfinite(channel)).any():
            row[:] = np.interp(place, place[known], channel[known])
    return filled


def varies(samples: Floats) -> Any:
    """Whether each row of ``(..., time)`` holds more than one value. NaN does not count."""
    return np.fmax.reduce(samples, -1) > np.fmin.reduce(samples, -1)


def is_table(values: Any) -> bool:
    """Whether this is a DataFrame with time down its rows. A wide one with bare numbers for names is an array."""
    is_frame = hasattr(values, "iloc") and values.ndim == 2  # recognised without importing pandas
    return bool(is_frame and (len(values) >= values.shape[1] or isinstance(values.columns[0], str)))


def as_floats(values: Any, what: str) -> Floats:
    """Copy numbers, an array or a tensor on any device to a float64 array. Masked values become NaN.

    A DataFrame's columns become rows.
    """
    if is_table(values):
        values = values.T
    if hasattr(values, "detach"):  # a tensor, recognised without importing torch
        values = values.detach().cpu()
        values = (values if values.is_complex() else values.double()).numpy()
    try:
        if not np.iscomplexobj(values):
            return np.ma.array(values, dtype=np.float64, copy=True, order="C").filled(np.nan)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{what} is not made of real numbers. Give an array or a tensor of them.")
