"""List and check the frame of a MATLAB file of version 5 to 7 before SciPy reads it.

SciPy unpacks a variable whole, takes memory for whatever shape it claims, and crashes on an element of a wrong type.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from dqpp.errors import InputError
from dqpp.io import limits

_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCTURE, _OBJECT, _CHARACTERS, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_IS_COMPLEX, _IS_LOGICAL = 0x800, 0x200
_BLOCK_BYTES = 1 << 16

Variable = tuple[str, tuple[int, ...], bool]
"""A name, a shape, and whether it is made of plain numbers and text."""


def list_variables(path: Path) -> list[Variable]:
    """Also refuses a file that is cut short, over the limits, or not made of the elements that it announces."""
    size, unpacked, listed = path.stat().st_size, 0, []
    with path.open("rb") as file:
        order = "<" if file.read(128)[126:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            kind, length = struct.unpack(f"{order}II", tag)
            if (end := file.tell() + length) > size:
                raise InputError(f"{path} is shorter than its header says. Copy it again.")
            stream = _Elements(path, order, _blocks(file, end, packed=kind == _COMPRESSED))
            if kind == _COMPRESSED:
                kind, length, _ = stream.tag()
            limits.check_values(path, 1, length // 8)
            limits.check_size(path, unpacked := unpacked + length, limits.MAX_BYTES, "bytes, unpacked")
            stream.require(kind == _MATRIX)
            listed.append(stream.matrix(length))
            file.seek(end)
    return listed


def _blocks(file: IO[bytes], end: int, packed: bool) -> Iterator[bytes]:
    unpacker = zlib.decompressobj()
    while raw := file.read(min(_BLOCK_BYTES, end - file.tell())):
        if not packed:
            yield raw
            continue
        while block := unpacker.decompress(raw, _BLOCK_BYTES):
            yield block
            raw = unpacker.unconsumed_tail


class _Elements:
    """Goes through the elements of one variable."""

    def __init__(self, path: Path, order: str, blocks: Iterator[bytes]) -> None:
        self._path, self._order, self._blocks = path, order, blocks
        self._held, self._passed = memoryview(b""), 0

    def require(self, holds: bool) -> None:
        if not holds:
            raise InputError(f"{self._path} is damaged: a variable is not as it announces. Copy or save it again.")

    def tag(self) -> tuple[int, int, bytes]:
        """An element's type, the bytes that follow for it, and its content if that is short enough to be in the tag."""
        kind, length = struct.unpack(f"{self._order}II", raw := self._take(8))
        return (kind & 0xFFFF, 0, raw[4 : 4 + (kind >> 16)]) if kind >> 16 else (kind, length + -length % 8, b"")

    def matrix(self, length: int) -> Variable:
        if not length:
            return "", (), True
        end, (flags, *_) = self._passed + length, self._numbers(most=2)
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else self._numbers(most=32)
        parts = {_CELL: 0, _STRUCTURE: 2, _OBJECT: 3, _SPARSE: 3, _FUNCTION: 0, _OPAQUE: 2}.get(kind, 1)
        holds_numbers = kind == _SPARSE or _SPARSE < kind < _FUNCTION
        starts = []
        for _ in range(1 + parts + (holds_numbers and bool(flags & _IS_COMPLEX))):  # the first is its name
            part, size, short = self.tag()
            self.require(part in _PLAIN_TYPES)
            starts.append(self._take(size) or short)
        children = 0
        while self._passed < end:
            part, size, _ = self.tag()
            self.require(part == _MATRIX and not holds_numbers and kind != _CHARACTERS)
            self.matrix(size)
            children += 1
        count = math.prod(shape)
        fits = children == count if kind == _CELL else kind == _SPARSE or count <= max(length, limits.MAX_CHANNELS)
        self.require(fits and self._passed - end < 8 and min(shape, default=0) >= 0)
        is_plain = kind not in (_OBJECT, _SPARSE, _FUNCTION, _OPAQUE) and not flags & _IS_LOGICAL
        return starts[0].rstrip(b"\0").decode("latin-1"), shape, is_plain

    def _numbers(self, most: int) -> tuple[int, ...]:
        """The 32-bit numbers of an element, without the zero that may pad it."""
        kind, length = struct.unpack(f"{self._order}II", self._take(8))
        self.require(kind in (5, 6) and 8 <= length <= 4 * most)
        return struct.unpack_from(f"{self._order}{length // 4}i", self._take(length + -length % 8))

    def _take(self, count: int) -> bytes:
        """Pass over some bytes, and give the first few of them."""
        start = b""
        self._passed += count
        while count > 0:
            self._held = self._held or memoryview(next(self._blocks, b""))
            self.require(len(self._held) > 0 or count < 8)  # the last element may lack its padding
            part, self._held = self._held[:count], self._held[count:]
            start, count = start + bytes(part[: 256 - len(start)]), count - (len(part) or count)
        return start
