"""WAV and FLAC, through ``soundfile``. Whole numbers are scaled so that full scale is 1."""

import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import soundfile

from dqpp.errors import InputError
from dqpp.io import limits
from dqpp.io.contents import Channel, Contents, stated_contents
from dqpp.io.faults import shorter_than_header
from dqpp.recording import Floats
from dqpp.validation import notices

_UNKNOWN_LENGTH = 0xFFFFFFFF
_UNKNOWN_FRAMES = 2**63 - 1


class _Sound(soundfile.SoundFile):
    """Read from start to end. The library otherwise seeks after each block, which fails at an unknown end."""

    def seekable(self) -> bool:
        return False


@contextmanager
def open_contents(path: Path) -> Iterator[Contents]:
    """The channels of a file, called ``1``, ``2``, ..."""
    with path.open("rb") as file, _Sound(file) as sound:
        _warn_if_short(path)
        frames = _counted(path) if sound.frames == _UNKNOWN_FRAMES else sound.frames

        def fill(places: Sequence[int], data: Floats) -> None:
            step = max(1, limits.BLOCK_VALUES // sound.channels)
            for first in range(0, data.shape[1], step):
                block = sound.read(step, always_2d=True)
                if len(block) < min(step, data.shape[1] - first):
                    held = first + len(block)
                    raise InputError(f"{shorter_than_header(path, held, frames, 'samples')} Copy it again.")
                data[:, first : first + step] = block.T[list(places)]

        channels = [Channel(str(n + 1), float(sound.samplerate), frames) for n in range(sound.channels)]
        yield stated_contents(path, channels, fill)


def _counted(path: Path) -> int:
    """The length of a FLAC file that was written to a pipe, and so does not state it."""
    frames = 0
    with path.open("rb") as file, _Sound(file) as sound:
        while count := len(sound.read(limits.BLOCK_VALUES, "int16")):
            limits.check_values(path, 1, frames := frames + count)
    return frames


def _warn_if_short(path: Path) -> None:
    """The library reads what there is without a word."""
    with path.open("rb") as file:
        if not file.read(12).startswith(b"RIFF"):
            return
        while len(raw := file.read(8)) == 8:
            kind, length = struct.unpack("<4sI", raw)
            if kind == b"data":
                if (held := path.stat().st_size - file.tell()) < length != _UNKNOWN_LENGTH:
                    notices.warn(f"{shorter_than_header(path, held, length, 'bytes')} Only those were read.")
                return
            file.seek(length + length % 2, 1)
