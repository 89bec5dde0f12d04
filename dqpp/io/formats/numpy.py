"""NumPy's ``.npy`` and ``.npz``. Arrays of objects are pickles, and are never opened."""

import math
from collections.abc import Callable, Iterator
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


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    found = Variables(path)
    with path.open("rb") as file:
        if file.peek(2)[:2] != b"PK":
            _add(found, "", file, path.stat().st_size, partial(np.load, path, mmap_mode="r"))
            yield found.sheets()
            return
        with np.load(file, allow_pickle=False) as archive:
            members = archive.zip.infolist()
            limits.check_size(path, sum(member.file_size for member in members), limits.MAX_BYTES, "bytes, unpacked")
            for name, member in zip(archive.files, members, strict=True):
                with archive.zip.open(member) as stream:
                    _add(found, name.replace("/", "."), stream, member.file_size, partial(archive.get, name))
            yield found.sheets()


def _add(found: Variables, name: str, stream: IO[bytes], size: int, load: Callable[[], Any]) -> None:
    read = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read(stream)
    if dtype.hasobject:
        found.unusable[name] = "Python objects, which are never unpickled, as that can run code"
    elif (held := (size - stream.tell()) // max(1, dtype.itemsize)) < math.prod(shape):
        raise InputError(f"{shorter_than_header(found.path, held, math.prod(shape), 'values')} Copy it again.")
    else:
        if name:  # a member of an archive is unpacked whole
            limits.check_values(found.path, 1, math.prod(shape) * max(1, dtype.itemsize // 8))
        found.add(name, shape, dtype, load)
