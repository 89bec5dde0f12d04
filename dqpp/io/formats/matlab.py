"""MATLAB files up to version 7, through SciPy. Those of version 7.3 are HDF5."""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from dqpp.errors import InputError
from dqpp.io import limits
from dqpp.io.table import Sheet
from dqpp.io.variables import SMALL, Variables, joined

_COMPRESSED = 15
_Route = tuple[int | str, ...]


@contextmanager
def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """The variables of a file, with the fields of structures named as ``a.b.c``."""
    with path.open("rb") as file:
        version = matlab.matfile_version(file)[0]
    if version == 2:
        from dqpp.io.formats import hdf5

        with hdf5.open_sheets(path) as sheets:
            yield sheets
        return
    if version == 1:
        _check_sizes(path)
    found = Variables(path)
    with path.open("rb") as file:
        listed = matlab.whosmat(file)
    for name, shape, kind in listed:
        limits.check_values(path, 1, math.prod(shape))
        if kind in ("sparse", "logical", "function", "object", "opaque"):
            found.unusable[name] = f"MATLAB's class {kind!r}"
        elif not name.startswith("__"):
            _walk(found, name, (name,), _load(path, (name,)))
    yield found.sheets()


def _check_sizes(path: Path) -> None:
    """Look at how large each variable says that it is, since SciPy unpacks one whole."""
    size = path.stat().st_size
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
        while len(raw := file.read(tag.size)) == tag.size:
            kind, length = tag.unpack(raw)
            if (end := file.tell() + length) > size:
                raise InputError(f"{path} is shorter than its header says. Copy it again.")
            if kind == _COMPRESSED:
                length = tag.unpack(zlib.decompressobj().decompress(file.read(4096), tag.size))[1]
            limits.check_values(path, 1, length // 8)
            file.seek(end)


def _load(path: Path, route: _Route) -> Any:
    """Read a variable and keep one part of it. Reading again takes less memory than keeping all of a file."""
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        value: Any = matlab.loadmat(file, variable_names=route[:1])
    for step in route:
        value = value.flat[step] if isinstance(step, int) else value[step]
    return value


def _walk(found: Variables, name: str, route: _Route, value: Any) -> None:
    if type(value) is not np.ndarray or (value.dtype.hasobject and value.size > SMALL):
        found.unusable[name] = "a MATLAB object, such as a table, or too many cells"
    elif value.dtype.names:
        for place, record in enumerate(value.flat):
            for field in value.dtype.names:
                home = joined(name, place + 1) if value.size > 1 else name
                _walk(found, joined(home, field), (*route, place, field), record[field])
    elif not value.dtype.hasobject:
        is_small = value.size <= limits.BLOCK_VALUES
        found.add(name, value.shape, value.dtype, value.view if is_small else partial(_load, found.path, route))
    elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in value.flat):
        found.facts[name] = ["".join(cell.flat) for cell in value.flat]
    else:
        for place, cell in enumerate(value.flat):
            _walk(found, joined(name, place + 1), (*route, place), cell)
