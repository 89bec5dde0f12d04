"""Checks of the recording and the device that `dqpp.separate` and `dqpp.track` share."""

import os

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
        if not live.any():
            raise InputError(
                f"Channel {dead} is flat or empty, so it holds no source. Check the sensor and the export."
            )
        notices.warn(f"Channel {dead} is flat or empty, so it holds no source and is not used.")
    return live
