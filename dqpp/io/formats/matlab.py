"""MATLAB files up to version 7, through SciPy. Those of version 7.3 are HDF5."""

import math
import struct
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import matlab

from dqpp.errors import InputError
from dqpp.io import limits
from dqpp.io.formats.variables import SMALL, Variables, joined
from dqpp.io.table import Sheet

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHARACTERS, _SPARSE, _FUNCTION, _OPAQUE = 4, 5, 16, 17
_IS_COMPLEX = 0x800
_OBJECT = "a MATLAB object, such as a table, or is sparse, logical or too many cells"


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """The variables of a file, with the fields of structures named as ``a.b.c``."""
    if (version := matlab.matfile_version(str(path), appendmat=False)[0]) == 2:
        from dqpp.io.formats import hdf5

        yield from hdf5.open_sheets(path)
        return
    found = Variables(path)
    with tempfile.TemporaryDirectory() as scratch, path.open("rb") as file:
        with warnings.catch_warnings(action="ignore"):
            # SciPy cannot list a file that holds an object, such as a string or a table, so each variable goes alone.
            parts = matlab.varmats_from_mat(file) if version else [("", file)]
            while parts:
                name, part = parts.pop(0)
                if name == "None" or (version and not name):  # an object, or the objects' contents
                    found.unusable["A variable"] = _OBJECT
                    continue
                if version:
                    _check(path, part)
                for name, shape, kind in matlab.whosmat(part):
                    is_plain = kind not in ("logical", "sparse", "function", "object")
                    limits.check_values(path, 1, is_plain * math.prod(map(int, shape)))
                    _walk(found, name, is_plain and matlab.loadmat(part, variable_names=[name])[name], Path(scratch))
                part.close()
        yield found.sheets()


def _check(path: Path, variable: Any) -> None:
    """SciPy unpacks a variable however large it is, and ends the process where numbers have an unknown type."""
    order, content = "<" if variable.getbuffer()[126:128] == b"IM" else ">", variable.getbuffer()[128:]
    kind, length = struct.unpack_from(f"{order}II", content)
    if length > len(content) - 8:
        raise InputError(f"{path} is shorter than its header says. Copy it again.")
    if kind == _COMPRESSED:
        length = struct.unpack(f"{order}II", zlib.decompressobj().decompress(content[8:4096], 8))[1]
    limits.check_values(path, 1, length // 8)
    if kind == _COMPRESSED:
        content = memoryview(zlib.decompressobj().decompress(content[8:], length + 8))
    if not _is_sound(content[8:], order):
        raise InputError(f"{path} is damaged: a variable is not as it announces. Copy or save it again.")


def _is_sound(matrix: memoryview, order: str) -> bool:
    """Whether an array's elements fill it and fit its shape, and those of numbers are all there and of plain types."""
    types, parts, at = [], [], 0
    while at + 8 <= len(matrix):
        kind, length = struct.unpack_from(f"{order}II", matrix, at)
        kind, length = (kind & 0xFFFF, 0) if kind >> 16 else (kind, length)  # a short element lies within its tag
        types.append(kind)
        parts.append(matrix[at + 8 : at + 8 + length])
        at += 8 + length + -length % 8
    if len(parts) < 3 or len(parts[0]) != 8 or at >= len(matrix) + 8:
        return not matrix
    flags = struct.unpack_from(f"{order}I", parts[0])[0]
    kind, shape = flags & 0xFF, struct.unpack_from(f"{order}{len(parts[1]) // 4}I", parts[1])
    if kind != _OPAQUE and (len(shape) < 2 or (kind != _SPARSE and math.prod(shape) > max(len(matrix), SMALL))):
        return False
    if _CHARACTERS <= kind < _FUNCTION:
        return set(types) <= _PLAIN_TYPES and len(types) >= 4 + 2 * (kind == _SPARSE) + bool(flags & _IS_COMPLEX)
    elements = zip(types, parts, strict=True)
    return all(_is_sound(part, order) if inner == _MATRIX else inner in _PLAIN_TYPES for inner, part in elements)


def _walk(found: Variables, name: str, value: Any, scratch: Path) -> None:
    if type(value) is not np.ndarray or (value.dtype.hasobject and value.size > SMALL):
        found.unusable[name] = _OBJECT
    elif value.dtype.names:
        for number, record in enumerate(value.flat, 1):
            for field in value.dtype.names:
                _walk(found, joined(joined(name, number) if value.size > 1 else name, field), record[field], scratch)
    elif value.dtype.kind in "iuf" and value.size > SMALL:
        # SciPy reads a variable whole. From a file of its own, an array can be read in parts, and only if it is chosen.
        np.save(copy := scratch / f"{len(found.arrays)}.npy", value)
        found.add(name, value.shape, value.dtype, partial(np.load, copy, mmap_mode="r"))
    elif not value.dtype.hasobject:
        found.add(name, value.shape, value.dtype, value.view)
    elif all(isinstance(cell, np.ndarray) and cell.dtype.kind == "U" for cell in value.flat):
        found.facts[name] = ["".join(cell.flat) for cell in value.flat]
    else:
        for number, cell in enumerate(value.flat, 1):
            _walk(found, joined(name, number), cell, scratch)
