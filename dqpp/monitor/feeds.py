"""Where live samples come from: a replayed file, standard input, a serial port, or Lab Streaming Layer."""

import io
import math
import os
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from dqpp.config import Settings
from dqpp.errors import InputError, needs_extra
from dqpp.io.from_settings import read_moving, stream_motion, with_dark
from dqpp.io.motion import motion_last, resample_motion, split_motion
from dqpp.io.names import distinct, place_of
from dqpp.io.stream import Stamped, in_place, open_stream, paced, stream_rate
from dqpp.io.table import named_as_signal
from dqpp.io.text.layout import Layout
from dqpp.io.time.grid import CHUNK_S, UnevenError, fit_grid
from dqpp.io.time.timing import AGREEMENT
from dqpp.validation import checks, notices

SERIAL, LSL = "serial:", "lsl:"
_STEP_S = 0.25
_SEARCH_S = 10.0
_SILENCE_S = 10.0
_START_FIRST = "Start its program first. Without an lsl_api.cfg, only this machine is searched."
_START_AGAIN = "Start its program, and the monitor, again."
_MEASURED_S = 5.0
_LSL_CONFIGS = "lsl_api.cfg", "~/lsl_api/lsl_api.cfg", "/etc/lsl_api/lsl_api.cfg"  # where liblsl looks
_LSL_ON_LOOPBACK = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
[log]
level = -2
"""


@dataclass(frozen=True)
class Feed:
    """A stream that is open.

    Attributes:
        samples: A value for each channel at a time, NaN where missing. It waits for the next.
        wavelengths_nm: Of each channel, if the source states them.
        motion: How many of the last channels are an accelerometer.
    """

    channels: Sequence[str]
    fs: float
    samples: Iterator[Sequence[float]]
    wavelengths_nm: Sequence[float] | None = None
    motion: int = 0


def kind_of(given: Path) -> str:
    """``file``, ``stdin``, ``serial`` or ``lsl``."""
    if str(given).startswith((SERIAL, LSL)) and not os.path.exists(given):
        return str(given).partition(":")[0]
    return "stdin" if str(given) == "-" else "serial" if given.is_char_device() else "file"


def open_feed(given: Path, settings: Settings) -> Feed:
    """Open an INPUT of ``dqpp monitor``. A text stream is read up to its first samples."""
    channels, fs, kind = with_dark(settings), settings["fs"], kind_of(given)
    if kind == "file":
        return _replay(given, settings)
    motion = stream_motion(settings)
    if kind == "lsl":
        return _lsl(str(given).removeprefix(LSL), channels, fs, motion)
    fs = stream_rate(fs)
    source = _stdin_bytes() if kind == "stdin" else _serial(str(given).removeprefix(SERIAL), settings["baud"])
    names, samples = open_stream(source, channels, fs, motion, Layout.of(settings), midway=kind == "serial")
    if kind == "serial":  # a device sends as it samples, which a pipe need not
        arrivals = ((time.monotonic(), sample) for sample in samples)
        samples = (sample for _, sample in paced(arrivals, fs, clock="This computer's clock"))
    return Feed(names, fs, samples, motion=len(motion))


def _stdin_bytes() -> Any:
    """Standard input, in a reader of its own: Python cannot exit while a thread waits in that of ``sys.stdin``."""
    try:
        return open(sys.stdin.fileno(), "rb", closefd=False)
    except io.UnsupportedOperation:
        return sys.stdin.buffer


def _replay(path: Path, settings: Settings) -> Feed:
    recording, motion = split_motion(*read_moving(path, settings))
    names, data = list(recording.channels), recording.data
    if motion is not None:
        names = distinct([*names, *motion.channels])
        data = np.vstack([data, resample_motion(motion, recording, causal=True)])
    speed = math.inf if settings["speed"] is None else checks.positive("speed", settings["speed"])

    def samples() -> Iterator[Sequence[float]]:
        started, step = time.monotonic(), math.ceil(_STEP_S * recording.fs)
        for first in range(0, data.shape[1], step):
            time.sleep(max(0.0, started + (first + step) / recording.fs / speed - time.monotonic()))
            yield from data[:, first : first + step].T.tolist()

    return Feed(names, recording.fs, samples(), recording.wavelengths_nm, len(data) - len(recording.data))


class _Port(io.BufferedIOBase):
    """Gives what has arrived as soon as there is any."""

    def __init__(self, port: Any) -> None:
        self.port = port

    def close(self) -> None:
        self.port.close()

    def read1(self, size: int = -1) -> bytes:
        try:
            while not (data := self.port.read(max(1, min(size, self.port.in_waiting)))):
                notices.warn(
                    f"The serial port {self.port.name} has sent nothing for {self.port.timeout:g} s, and is still "
                    "waited for. Check that the device runs, and that this is its port."
                )
        except OSError:
            raise InputError(f"The serial port {self.port.name} has gone. Check the cable, and start again.") from None
        return bytes(data)


def _serial(name: str, baud: object) -> Any:
    with needs_extra("serial", "A serial port"):
        import serial

    try:
        # Two programs that read one port each get a part of every line.
        return _Port(serial.Serial(name, checks.count("baud", baud), timeout=_SILENCE_S / 2, exclusive=True))
    except (OSError, ValueError) as error:
        raise InputError(
            f"The serial port {name} cannot be opened: {error}. Check its name and baud=, and close other programs "
            "that read it."
        ) from None


def _lsl(name: str, channels: Sequence[str] | None, fs: float | None, motion: Sequence[str]) -> Feed:
    with needs_extra("lsl", "Lab Streaming Layer"):
        try:
            import pylsl
        except RuntimeError:
            raise InputError("pylsl finds no liblsl. Install that library, or name it in PYLSL_LIB.") from None

    if "LSLAPICFG" not in os.environ and not any(os.path.isfile(os.path.expanduser(file)) for file in _LSL_CONFIGS):
        pylsl.set_config_content(_LSL_ON_LOOPBACK)
    inlet = pylsl.StreamInlet(_resolved(pylsl, name))
    try:
        info = inlet.info(_SEARCH_S)
        inlet.open_stream(_SEARCH_S)
    except RuntimeError:
        raise InputError(f"The LSL stream {name} does not answer. Start its program again.") from None
    if info.channel_format() == pylsl.cf_string or not (rate := fs or info.nominal_srate()):
        raise InputError(f"The LSL stream {name} holds text, or states no sampling rate. Choose another, or add fs=.")
    if fs and info.nominal_srate() not in (0, fs):
        notices.warn(f"The stream states {info.nominal_srate():g} Hz, but fs={fs:g} is used.")
    labels, node = [], info.desc().child("channels").child("channel")
    for number in range(1, info.channel_count() + 1):
        label, node = node.child_value("label"), node.next_sibling()
        labels.append(label if label and label not in labels else str(number))
    wanted = channels or list(filter(named_as_signal, labels)) or labels
    places = [place_of(label, labels, f"The LSL stream {name} has no channel") for label in wanted]
    pulses, axes = motion_last(labels, places, motion)
    chosen = pulses + axes

    def stamped() -> Iterator[Stamped]:
        # liblsl waits for ever for a stream to come back.
        heard = time.monotonic()
        while True:
            try:
                values, stamps = inlet.pull_chunk(_STEP_S)
            except RuntimeError:
                raise InputError(f"The LSL stream {name} has gone. {_START_AGAIN}") from None
            if len(stamps):
                yield from zip(stamps, np.reshape(values, (-1, len(labels)))[:, chosen].tolist(), strict=True)
                heard = time.monotonic()
            elif time.monotonic() - heard > _SILENCE_S:
                raise InputError(f"The LSL stream {name} has sent nothing for {_SILENCE_S:g} s. {_START_AGAIN}")

    rate, samples = (rate, stamped()) if fs else _measured(stamped(), rate)
    return Feed([labels[number] for number in chosen], rate, in_place(samples, rate), motion=len(axes))


def _measured(stamped: Iterator[Stamped], nominal: float) -> tuple[float, Iterator[Stamped]]:
    """The rate that a stream's first stamps give, as they would in a file, and the stream from its start."""
    first: list[Stamped] = []
    failure, rate = None, nominal
    try:
        first.extend(islice(stamped, math.ceil(_MEASURED_S * nominal)))
        grid = fit_grid(np.array([stamp for stamp, _ in first]), math.ceil(CHUNK_S * nominal))
        if abs(grid.step * nominal - 1) > AGREEMENT + 3 * grid.error * nominal:
            rate = grid.rate_hz(1.0)
            notices.warn(f"The stream states {nominal:g} Hz, but its stamps give {rate:g} Hz, which is used.")
    except UnevenError:
        pass
    except InputError as error:  # what has come is recorded first
        failure = error

    def whole() -> Iterator[Stamped]:
        yield from chain(first, stamped)
        if failure:
            raise failure

    return rate, whole()


def _resolved(pylsl: Any, name: str) -> Any:
    """The one stream that has this name, or this source id."""
    deadline, found = time.monotonic() + _SEARCH_S, list[Any]()
    while not found and time.monotonic() <= deadline:
        seen = {info.uid(): info for info in pylsl.resolve_streams(1.0)}.values()
        found = [info for info in seen if info.name() == name] or [info for info in seen if info.source_id() == name]
    if not found:
        mend = notices.choices(name, sorted({info.name() for info in seen})) if seen else _START_FIRST
        raise InputError(f"There is no LSL stream called {name!r}. {mend}")
    if len(found) > 1:
        ids = ", ".join(sorted(repr(info.source_id()) for info in found))
        raise InputError(
            f"There are {len(found)} LSL streams called {name!r}, with the source ids {ids}. "
            "Stop or rename the others, or choose one as lsl:SOURCE_ID."
        )
    return found[0]
