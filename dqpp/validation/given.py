"""Checks of the recording, or the list of them, and of the device that the public functions are given."""

import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from dqpp.damage import with_damage_as_gaps
from dqpp.errors import InputError
from dqpp.recording import Recording, is_table, varies
from dqpp.validation import frames, notices


def usable_device(name: str | torch.device) -> torch.device:
    """The named device, if this machine can compute on it in float64."""
    try:
        if isinstance(name, str | torch.device):
            torch.ones(1, dtype=torch.float64, device=name).sum().item()
            return torch.device(name)
    except (RuntimeError, AssertionError, TypeError, ImportError):  # each backend fails in its own way
        pass
    usable = ["cpu", *(f"cuda:{number}" for number in range(torch.cuda.device_count()))]
    raise InputError(f"device={name} cannot be used on this machine. Choose from: {', '.join(usable)}.")


def device_for(recording: object, name: str | torch.device | None) -> torch.device:
    """The named device. Without a name, a tensor stays on its own, and all else goes to the CPU."""
    return usable_device(name or (recording.device if isinstance(recording, Tensor) else "cpu"))


def as_recording(recording: Recording | ArrayLike | Tensor, fs: float | None, *, causal: bool = False) -> Recording:
    """What the user gave as a `Recording`. Clipped and flat stretches get a warning and, unless causal, become gaps."""
    return with_damage_as_gaps(as_given(recording, fs), causal=causal)


def as_given(recording: Recording | ArrayLike | Tensor, fs: float | None) -> Recording:
    """The same, with its samples as they are."""
    if isinstance(recording, Recording):
        if fs is not None and fs != recording.fs:
            raise InputError(f"fs is {fs!r}, but the recording has {recording.fs:g} Hz. Give fs to dqpp.read instead.")
        return recording
    if isinstance(recording, str | os.PathLike):
        raise InputError("The recording is a path. Read it first, with dqpp.read(path).")
    if is_table(recording):
        return frames.as_recording(recording, fs)
    if fs is None and hasattr(recording, "to_frame"):  # a pandas Series, whose index may hold its times
        return frames.as_recording(recording.to_frame(), fs)
    if fs is None:
        raise InputError("An array has no sampling rate. Add one, for example fs=100.")
    return Recording(recording, fs)


def check_duration(duration_s: float, fs: float, shortest_s: float) -> None:
    """Refuse a recording that is too short, which a wrong sampling rate can also make it."""
    if duration_s < shortest_s:
        mend = f"Give at least {shortest_s:g} s, and check the sampling rate."
        raise InputError(f"The recording is too short: {duration_s:.3g} s at {fs:g} Hz. {mend}")


def check_channels(recording: Recording) -> NDArray[np.bool_]:
    """Which channels are live. Those that are flat or empty get a warning, and if all are, the recording is refused."""
    live = np.asarray(varies(recording.data))
    if dead := ", ".join(name for name, is_live in zip(recording.channels, live, strict=True) if not is_live):
        fault = f"Channel {dead} is flat or empty, so it holds no source"
        if not live.any():
            raise InputError(f"{fault}. Check the sensor and the export.")
        notices.warn(f"{fault} and is not used.")
    return live


def warn_if_ignored(device: torch.device, method: object, group: str = "method") -> None:
    """A method declares it with ``cpu_only``. ``group`` is the key that chose it."""
    if device.type != "cpu" and getattr(method, "cpu_only", False):
        notices.warn(f"This {group} computes on the CPU, so device={device} does not make it faster.")


def is_batch(given: object) -> bool:
    """Whether this is a list of recordings. A list of numbers is one, and so are rows of numbers of one length."""
    if not isinstance(given, list | tuple):
        return False
    if any(isinstance(entry, Recording) for entry in given):
        return True
    if not all(_axes(entry) for entry in given):
        return False
    return any(_axes(entry) > 1 for entry in given) or len({len(entry) for entry in given}) > 1


def motion_of_each(motion: Any, count: int) -> Sequence[Any]:
    """Names of channels hold for every recording of a batch. Other motion is a list, with an entry for each."""
    is_list = isinstance(motion, list | tuple)
    if motion is None or isinstance(motion, str) or (is_list and all(isinstance(name, str) for name in motion)):
        return [motion] * count
    if not is_list or len(motion) != count:
        raise InputError(f"Give motion as names, or as a list with an entry or None for each of {count} recordings.")
    return list(motion)


@contextmanager
def about(number: int | None) -> Iterator[None]:
    """Start the block's warnings and its error with the recording's place in its batch, if it is in one."""
    if number is None:
        yield
        return
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except InputError as error:
        raise InputError(f"recording[{number}]: {error}") from None
    for warning in caught:
        # Past this generator, its context manager and `dqpp.track`, to the caller's line.
        warnings.warn(f"recording[{number}]: {warning.message}", warning.category, stacklevel=4)


def _axes(entry: Any) -> int:
    if isinstance(entry, list | tuple):
        return 1 + (_axes(entry[0]) if entry else 0)
    return int(getattr(entry, "ndim", 0))
