"""NumPy's ``.npy`` and ``.npz``. Arrays of objects are pickles, and are never opened."""

import math
import zipfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from dqpp.errors import InputError
from dqpp.io import limits
from dqpp.io.formats import shorter_than_header
from dqpp.io.formats.variables import Variables
from dqpp.io.table import Sheet

_PICKLED = "Python objects, which are never unpickled, as that can run code"


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """The arrays of a file."""
    found = Variables(path)
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            file.seek(0)
            if header := _header(found, "", file, path.stat().st_size):
                found.add("", *header, partial(np.load, path, mmap_mode="r"))
            yield found.sheets()
            return
        with zipfile.ZipFile(file) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
            limits.check_size(path, unpacked, limits.MAX_BYTES, "bytes, unpacked")
            for member in archive.infolist():
                name = member.filename.removesuffix(".npy").replace("/", ".")
                with archive.open(member) as stream:
                    header = _header(found, name, stream, member.file_size)
                if header:
                    limits.check_values(path, 1, math.prod(header[0]) * max(1, header[1].itemsize // 8))
                    found.add(name, *header, partial(_unpacked, archive, member))
            yield found.sheets()


def _header(found: Variables, name: str, stream: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype] | None:
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        found.unusable[name] = _PICKLED
        return None
    if (held := (size - stream.tell()) // max(1, dtype.itemsize)) < math.prod(shape):
        raise InputError(f"{shorter_than_header(found.path, held, math.prod(shape), 'values')} Copy it again.")
    return shape, dtype


def _unpacked(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Any:
    with archive.open(member) as stream:
        return npy.read_array(stream, allow_pickle=False)
