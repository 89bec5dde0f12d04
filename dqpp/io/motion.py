"""An accelerometer: taken out of a recording's channels, and brought to its clock and rate."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dqpp.errors import InputError
from dqpp.io import names
from dqpp.io.contents import Channel
from dqpp.io.time import clocks
from dqpp.recording import Floats, Recording, as_floats, varies
from dqpp.validation import notices

if TYPE_CHECKING:
    from torch import Tensor

Motion: TypeAlias = "Sequence[str] | Recording | ArrayLike | Tensor"
"""Names of the recording's channels, a `Recording` at any rate, or ``(axes, time)`` on the recording's samples."""

_ACCELEROMETER = re.compile(r"accel|(?<![a-z])(acc|gyro?)(?![a-w])|^a_?[xyz]$")
_COVERED_SHARE = 0.9
_ON_A_SAMPLE = 1e-3  # of a sampling period


def split_motion(recording: Recording, motion: "Motion | None") -> tuple[Recording, Recording | None]:
    """The recording without its motion channels, and those on its clock but at their own rate."""
    if motion is None:
        warn_of_accelerometers(recording.channels)
        return recording, None
    if isinstance(motion, os.PathLike):
        raise InputError("motion is a path. Read it first, with dqpp.read(path).")
    motion = [motion] if isinstance(motion, str) else motion
    if isinstance(motion, Sequence) and all(isinstance(name, str) for name in motion):
        if not motion:
            return recording, None
        pulses, axes = motion_last(recording.channels, range(len(recording.channels)), list(map(str, motion)))
        recording, motion = _rows(recording, pulses), _rows(recording, axes)
    elif not isinstance(motion, Recording):
        samples = np.atleast_2d(as_floats(motion, "motion"))
        if samples.shape[1:] != recording.data.shape[1:]:
            raise InputError(
                f"motion has shape {samples.shape}, and the recording {recording.data.shape[1]} samples. "
                "Give (axes, time) of that length, or a dqpp.Recording with its own rate."
            )
        motion = Recording(samples, recording.fs, start_s=recording.start_s, copy=False)
    start_s = motion.start_s + _clock_offset_s(motion, recording)
    moved = Recording(motion.data, motion.fs, motion.channels, start_s=start_s, units=motion.units, copy=False)
    _check_cover(moved, recording)
    return recording, moved


def motion_last(listed: Sequence[str], chosen: Sequence[int], motion: Sequence[str]) -> tuple[list[int], list[int]]:
    """The places in ``listed`` of the chosen channels that are not named in ``motion``, and of those that are."""
    axes = [names.place_of(name, listed, "There is no motion channel") for name in motion]
    if len(set(axes)) < len(axes):
        raise InputError(f"motion is {list(motion)}. Name each channel once.")
    return without_motion(chosen, axes), axes


def without_motion(chosen: Sequence[Any], axes: Sequence[Any]) -> list[Any]:
    """The chosen channels that are not motion. There must be one."""
    if not (pulses := [place for place in chosen if place not in axes]):
        raise InputError("Every channel is named in motion=, which leaves no pulse. Name only the accelerometer's.")
    return pulses


def without_other_motion(channels: list[Channel]) -> list[Channel]:
    """Leave out what is named like an accelerometer, if only that keeps the channels from being sampled together."""
    axes = [channel for channel in channels if _ACCELEROMETER.search(names.folded(channel.name))]
    others = {channel.sheet for channel in channels if channel not in axes}
    if not axes or len(others) != 1 or any(axis.sheet in others for axis in axes):
        return channels
    path, listed = axes[0].sheet.path, ",".join(axis.name for axis in axes)
    notices.warn(f"{path} has motion at another rate, which was left out. To use it, add motion=[{listed}].")
    return without_motion(channels, axes)


def warn_of_accelerometers(channels: Sequence[str]) -> None:
    """For channels that are about to be searched for pulses."""
    if found := [name for name in channels if _ACCELEROMETER.search(names.folded(name))]:
        notices.warn(
            "Channels that are named like an accelerometer's were searched for pulses, so steps may pass for a heart. "
            f"Add motion=[{','.join(found)}]."
        )


def resample_motion(motion: Recording, onto: Recording, *, causal: bool) -> Floats:
    """The motion at another recording's samples, shape ``(axes, time)``. NaN in its gaps and beyond its ends.

    Each value is a mean over the longer of the two sampling periods, which interpolates a slow accelerometer and
    low-passes a fast one. With ``causal``, that stretch ends on a sample that has been taken by then.
    """
    width, length = max(1.0, motion.fs / onto.fs), motion.data.shape[1]
    end = (onto.start_s - motion.start_s + np.arange(onto.data.shape[1]) / onto.fs) * motion.fs
    if in_step := np.abs(end - end.round()).max() < _ON_A_SAMPLE:
        end = end.round()
    if in_step and width == 1:
        return np.pad(motion.data, ((0, 0), (1, 1)), constant_values=np.nan)[:, end.astype(int).clip(-1, length) + 1]
    end += -(not in_step) if causal else (width - 1) / 2

    def mean(samples: Floats) -> Floats:
        sums, edges = np.r_[0, samples.cumsum()], np.arange(-1, length)
        return (np.interp(end, edges, sums) - np.interp(end - width, edges, sums)) / width

    cover = np.array([mean(np.isfinite(axis)) for axis in motion.data])
    return np.array([mean(np.nan_to_num(axis)) for axis in motion.data]) / np.where(cover > 0.5, cover, np.nan)


def _rows(recording: Recording, rows: Sequence[int]) -> Recording:
    described = {key: getattr(recording, key) for key in ("channels", "units", "wavelengths_nm")}
    chosen: dict[str, Any] = {key: values and [values[row] for row in rows] for key, values in described.items()}
    return replace(recording, data=recording.data[rows], copy=False, **chosen)  # type: ignore[call-arg]


def _clock_offset_s(motion: Recording, recording: Recording) -> float:
    """What to add to the motion's times. They are the recording's already, unless both know the time of day."""
    motion_s, clock_s = (
        0.0 if r.clock_s is None and clocks.has_date(r.start_s) else r.clock_s for r in (motion, recording)
    )
    if motion_s is None or clock_s is None:
        if motion.clock_s is not None:
            notices.warn("Only the motion has clock times. Its first sample was taken to be at the recording's start.")
            return recording.start_s - motion.start_s
        return 0.0
    starts_s = motion_s + motion.start_s, clock_s + recording.start_s
    # Without both dates only the times of day can be compared, and midnight may lie between the two starts.
    days = 0 if all(map(clocks.has_date, starts_s)) else round((starts_s[0] - starts_s[1]) / clocks.DAY_S)
    return motion_s - clock_s - days * clocks.DAY_S


def _check_cover(motion: Recording, recording: Recording) -> None:
    moved, whole = ((r.start_s, r.start_s + r.data.shape[1] / r.fs) for r in (motion, recording))
    share = (min(moved[1], whole[1]) - max(moved[0], whole[0])) / (whole[1] - whole[0])
    covers = f"The motion covers {notices.spans([moved])} and the recording {notices.spans([whole])}"
    if share <= 0:
        raise InputError(f"{covers}. Give both on one clock.")
    if share < _COVERED_SHARE:
        notices.warn(f"{covers}, so it helps only in part. Check its clock and sampling rate.")
    if not varies(motion.data).any():
        notices.warn("The motion channels are flat or empty, so they are of no help. Check the sensor and the export.")
