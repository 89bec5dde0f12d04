"""The keys that say how a text file is laid out, where that cannot be found from the file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from dqpp.errors import InputError
from dqpp.validation import notices

SPACES = " "
NO_SEPARATOR = "\x1f"
"""Stands for the separator of a single column, whose numbers may then hold commas and spaces."""
DELIMITERS = {"comma": ",", "semicolon": ";", "tab": "\t", "space": SPACES, "pipe": "|", "none": NO_SEPARATOR}
DECIMALS = {"point": ".", "comma": ","}

_KEYS = "delimiter", "decimal", "header_line"
_FILES = "recording", "rates", "reference", "sao2", "motion_file"


@dataclass(frozen=True)
class Layout:
    """What the user has said of a text. None is found from the file.

    Attributes:
        delimiter: The character between cells.
        decimal: The decimal mark. The other of point and comma then marks thousands.
        header_line: The line of names, from 1. With 0 there is none.
        file: The key that names the file, for messages.
    """

    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    file: str = "recording"

    @classmethod
    def checked(cls, delimiter: Any, decimal: Any, header_line: Any, file: str = "recording") -> "Layout":
        is_mark = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter.isascii()
        if delimiter is not None and not (is_mark and not delimiter.isalnum() and delimiter not in '".+-\r\n\0'):
            delimiter = _chosen("delimiter", delimiter, DELIMITERS)
        if decimal not in (None, ".", ","):
            decimal = _chosen("decimal", decimal, DECIMALS)
        if header_line is not None and (type(header_line) is not int or header_line < 0):
            raise InputError(f"header_line is {header_line!r}. Give the number of the line of names, or 0 for none.")
        return cls(delimiter, decimal, header_line, file)

    @classmethod
    def of(cls, settings: Mapping[str, Any], file: str = "recording") -> "Layout":
        """From a command's keys. A plain value is the recording's, and ``{rates: comma}`` is another file's."""
        given = [value if isinstance(value := settings.get(key), dict) else {"recording": value} for key in _KEYS]
        for key, by_file in zip(_KEYS, given, strict=True):
            for name in by_file.keys() - _FILES:
                raise InputError(f"{key} is given for {name}, which is no file. {notices.choices(str(name), _FILES)}")
        delimiter, decimal, header_line = (by_file.get(file) for by_file in given)
        return cls.checked(delimiter, decimal, header_line, file)

    def key(self, name: str, value: str) -> str:
        """What to type to set a key for this file. A delimiter or a decimal mark may be given as itself."""
        value = next((word for word, mark in (DELIMITERS | DECIMALS).items() if mark == value), value)
        return f"{name}={value}" if self.file == "recording" else f"{name}='{{{self.file}:{value}}}'"


FOUND = Layout()
"""Everything is found from the file."""


def _chosen(key: str, value: object, marks: Mapping[str, str]) -> str:
    if not isinstance(value, str) or value not in marks:
        raise InputError(f"{key} is {value!r}. {notices.choices(str(value), marks)}")
    return marks[value]
