"""WAV and FLAC, through ``soundfile``. Whole numbers are scaled so that full scale is 1."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import soundfile

from dqpp.errors import InputError
from dqpp.io import limits
from dqpp.io.formats import shorter_than_header
from dqpp.io.table import Column, Sheet, signal_sheets
from dqpp.recording import Floats
from dqpp.validation import notices

_UNKNOWN_LENGTH = 0xFFFFFFFF
_UNKNOWN_FRAMES = 2**63 - 1


class _Sound(soundfile.SoundFile):
    """Read from start to end. The library otherwise seeks after each block, which fails at an unknown end."""

    def seekable(self) -> bool:
        return False


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """The channels of a file, called ``1``, ``2``, ..."""
    with path.open("rb") as file, _Sound(file) as sound:
        # The library reads what there is, and says so only in its log.
        sizes = re.search(r"^data : (\d+) \(should be (\d+)\)", sound.extra_info, re.MULTILINE)
        if sizes and int(sizes[2]) < int(sizes[1]) != _UNKNOWN_LENGTH:
            notices.warn(f"{shorter_than_header(path, int(sizes[2]), int(sizes[1]), 'bytes')} Only those were read.")
        frames = _counted(path) if sound.frames == _UNKNOWN_FRAMES else sound.frames

        def fill(places: Sequence[int], data: Floats) -> None:
            step = max(1, limits.BLOCK_VALUES // sound.channels)
            for first in range(0, len(data[0]), step):
                block = sound.read(step, always_2d=True)
                if len(block) < min(step, len(data[0]) - first):
                    held = first + len(block)
                    raise InputError(f"{shorter_than_header(path, held, frames, 'samples')} Copy it again.")
                data[:, first : first + step] = block[:, places].T

        channels = [(Column(str(n + 1)), float(sound.samplerate), frames) for n in range(sound.channels)]
        yield signal_sheets(path, channels, fill)


def _counted(path: Path) -> int:
    """The length of a FLAC file that was written to a pipe, and so does not state it."""
    frames = 0
    with path.open("rb") as file, _Sound(file) as sound:
        while count := len(sound.read(limits.BLOCK_VALUES, "int16")):
            limits.check_values(path, 1, frames := frames + count)
    return frames
