"""``dqpp.read``: a file to a `Recording`."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import formats
from dqpp.io.contents import assemble, channels_of, choose
from dqpp.io.device import Description, device_of
from dqpp.io.inputs import recording_file
from dqpp.io.motion import without_motion, without_other_motion
from dqpp.io.table import Sheet
from dqpp.io.text.layout import FOUND, Layout
from dqpp.recording import Recording
from dqpp.validation import checks, notices

_WORD = 1 << 24
_ADS1299_GAINS = ("1", "2", "4", "6", "8", "12", "24")
_COUNTS = ("", "count", "counts", "adu", "lsb", "raw")


def read(
    path: str | os.PathLike[str],
    channels: Sequence[str] | None = None,
    fs: float | None = None,
    *,
    adc: str | None = None,
    probe: Description | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
) -> Recording:
    """Read a recording in any format of ``docs/formats.md``. Missing samples and gaps in time become NaN.

    Args:
        path: The file, a WFDB record's name, or a folder with ``recording.<ext>``.
        channels: The channels to read, in this order. They must share a rate. By default all that hold a signal.
        fs: Sampling rate in Hz. A file that gives none needs it, and it wins over the file's.
        adc: The chip whose raw counts the file holds, to have them in volts: ``ads1299``, ``ads1299:GAIN`` or
            ``afe4404``.
        probe: A device's description, such as ``"tfo5"`` or a YAML file. It gives the wavelengths, and by default
            ``channels`` and ``fs``.
        delimiter: What parts a text's cells: a character, or ``comma``, ``semicolon``, ``tab``, ``space``, ``pipe``
            or ``none``. By default it is found from the file, as are the next two.
        decimal: A text's decimal mark, ``point`` or ``comma``. The other then marks thousands.
        header_line: The number of the line of names, from 1. With 0 there is none.

    Raises:
        InputError: The file cannot be read, or leaves its sampling rate or a channel in doubt.
    """
    device = device_of(probe)
    channels = device.columns or None if channels is None else channels
    layout = Layout.checked(delimiter, decimal, header_line)
    recording = read_with_motion(path, channels, device.fs if fs is None else fs, adc, layout=layout)[0]
    if not device.detectors:
        return recording
    stated = {name.casefold(): nm for detector in device.detectors for name, nm in detector.channels.items()}
    wavelengths_nm = tuple(stated.get(name.casefold(), math.nan) for name in recording.channels)
    return replace(recording, wavelengths_nm=wavelengths_nm)


def read_with_motion(
    path: str | os.PathLike[str],
    channels: Sequence[str] | None,
    fs: float | None,
    adc: str | None,
    motion: Sequence[str] | None = None,
    motion_fs: float | None = None,
    layout: Layout = FOUND,
) -> tuple[Recording, Recording | None]:
    """As `read`, but the channels named in ``motion`` are left out, and come second at their own rate and units."""
    fs = None if fs is None else checks.positive("fs", fs)
    chip = None if adc is None else converter(adc)
    file = recording_file(Path(path))
    with formats.open_sheets(file, layout) as sheets:
        found = channels_of(file, sheets)
        axes = choose(found, motion, "motion") if motion else []
        chosen = without_motion(choose(found, channels), axes)
        chosen = without_other_motion(chosen) if channels is None else chosen
        recording, moved = assemble(chosen, fs), None
        if axes:
            with naming_motion_keys():
                moved = assemble(axes, motion_fs or _implied_rate(axes[0].sheet, chosen[0].sheet, fs))
    return _in_volts(file, recording, *chip) if chip else recording, moved


@contextmanager
def naming_motion_keys() -> Iterator[None]:
    """The reader's errors speak of ``fs=`` and ``channels=``, which would change the recording instead."""
    try:
        yield
    except InputError as error:
        raise InputError(re.sub(r"\bfs=", "motion_fs=", str(error)).replace("channels=", "motion=")) from None


def _implied_rate(axis: Sheet, pulse: Sheet, fs: float | None) -> float | None:
    """What the rate that was given for the pulse says of the motion's."""
    if fs is not None and axis.fs and pulse.fs:
        return fs * axis.fs / pulse.fs
    return fs if (axis.fs, axis.rows) == (pulse.fs, pulse.rows) else None


def converter(adc: object) -> tuple[str, float, int]:
    """The chip that ``adc=`` names, its full scale in volts, and the count that stands for that.

    The ADS1299 has its internal reference, and by default the gain that it starts with.
    """
    name, _, gain = str(adc).strip().lower().partition(":")
    if name == "ads1299" and (gain := gain or _ADS1299_GAINS[-1]) in _ADS1299_GAINS:
        return "ADS1299", 4.5 / int(gain), 1 << 23
    if name == "afe4404" and not gain:
        return "AFE4404", 1.2, 1 << 21
    gains = ", ".join(_ADS1299_GAINS)
    raise InputError(f"adc is {adc!r}. Choose from: afe4404, ads1299, or ads1299:GAIN with a gain of {gains}.")


def _in_volts(path: Path, recording: Recording, chip: str, full_scale_v: float, full_count: int) -> Recording:
    """Convert counts in place. They may be signed, or the bare 24-bit words in two's complement."""
    units = recording.units or [""] * len(recording.channels)
    mend = "Leave out adc=, or choose the raw channels with channels=[...]."
    for name, unit, counts in zip(recording.channels, units, recording.data, strict=True):
        if unit.lower() not in _COUNTS:
            raise InputError(f"{path}: channel {name} is in {unit} already. {mend}")
        if (wrong := (counts % 1 > 0) | (counts < -_WORD // 2) | (counts >= _WORD)).any():
            raise InputError(f"{path}: channel {name} holds {counts[wrong][0]:.10g}, no 24-bit count. {mend}")
        counts[counts >= _WORD // 2] -= _WORD
        if (np.abs(counts) > full_count).any():
            notices.warn(f"{path}: channel {name} goes beyond the {chip}'s ±{full_scale_v:g} V.")
        counts *= full_scale_v / full_count
    return replace(recording, units=("V",) * len(units), copy=False)  # type: ignore[call-arg]
