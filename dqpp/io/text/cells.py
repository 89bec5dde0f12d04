"""What one cell of text is, and a column of them as numbers."""

import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from dqpp.io.time import clocks

THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
"""A number whose comma or point may mark decimals or thousands."""
OTHER_MARK = {".": ",", ",": "."}

_MISSING = {"", "nan", "-nan", "+nan", "na", "n/a", "null", "none", "nat"}
_MISSING |= {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
_MISSING |= {"#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!"}
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)(e[+-]?\d+)?|[+-]?inf(inity)?|0x[\da-f]+", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' \xa0\u2009\u202f\u2019])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_DIGITS = re.compile(r"\W?[+-]?\d[\d\s.,'’]*(e[+-]?\d+)?(\s?[^\d\s]{1,8})?", re.IGNORECASE)  # noqa: RUF001
_FULL_WIDTH = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}
_COMMENT = re.compile(r"\s*\"?(#|%|//|```)")


def bare(cell: str) -> str:
    """A cell without the spaces and single quotes round it. A number typed in full width becomes a plain one."""
    cell = cell.strip()
    if not cell.isascii() and is_value(narrow := cell.translate(_FULL_WIDTH)):
        return narrow
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] == "'" else cell


def is_missing(cell: str) -> bool:
    """Whether a cell is blank, or says that there is no value."""
    return cell.lower() in _MISSING


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return bool(_NUMBER.fullmatch(cell) or _GROUPED.fullmatch(cell))


def thousands_mark(cell: str) -> str:
    """What parts a number's thousands, if the number itself shows it, as ``1 200`` and ``1,200.5`` do."""
    return found[1] if (found := _GROUPED.fullmatch(cell)) and not THOUSANDS.fullmatch(cell) else ""


def is_value(cell: str) -> bool:
    return is_number(cell) or clocks.is_stamp(cell)


def is_word(cell: str) -> bool:
    """Whether a cell that could not be read is a label, rather than a number or a time in a strange form."""
    return clocks.is_date(cell) or not (_DIGITS.fullmatch(cell) or is_value(cell))


def is_comment(line: str) -> bool:
    """Whether a line starts as a comment does. A spreadsheet's ``#N/A`` does not."""
    return bool(_COMMENT.match(line)) and not is_missing(re.split(r"[,;|\s]", line.strip().replace('"', ""))[0])


def number(cell: str, decimal: str, thousands: str = "") -> float | None:
    """A cell's value, or None. The marks are the file's, and empty if its first rows do not show them."""
    if (grouped := _GROUPED.fullmatch(cell)) and (grouped[1] == thousands or grouped[1] not in OTHER_MARK):
        cell = cell.replace(grouped[1], "")
        decimal = decimal or ("," if "," in cell else "")
    if decimal == "," and "." in cell:  # beside decimal commas, a point may mark thousands
        return None
    if decimal == "," or (not decimal and not THOUSANDS.fullmatch(cell)):
        cell = cell.replace(",", ".")
    try:
        return None if "_" in cell else float(int(cell, 16) if cell[:2] in ("0x", "0X") else cell)
    except (ValueError, OverflowError):
        return None


def converted(cells: list[str], clock: clocks.Clock | None, decimal: str, thousands: str) -> tuple[Any, int | None]:
    """A column's values, NaN where there is none, and the place of the first that could not be read."""
    text = "\n".join([cell or "nan" for cell in cells])
    if clock and (seconds := clock.at_once(list(map(str.strip, cells)))) is not None:
        return seconds, None
    if not clock and cells and "_" not in text and not (decimal == "," and "." in text):
        with suppress(ValueError):  # most columns hold only blanks and plain numbers
            return np.array((text.replace(",", ".") if decimal == "," else text).split("\n"), dtype=np.float64), None
    cells = list(map(bare, cells))
    values = [(clock(cell) if clock else number(cell, decimal, thousands)) if cell else math.nan for cell in cells]
    unread = (place for place, value in enumerate(values) if value is None and not is_missing(cells[place]))
    return np.array(values, dtype=np.float64), next(unread, None)
