"""A text's rows of data as columns of numbers, down to a footer or to a last line that was cut short."""

import re
import sys
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, starmap

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.table import Column, Table
from dqpp.io.text import cells, dialect
from dqpp.io.text.encoding import Text, numbered_lines
from dqpp.io.text.header import Header, is_data, is_far
from dqpp.io.text.layout import SPACES, Layout
from dqpp.io.time.clocks import Clock, is_stamp
from dqpp.recording import Floats
from dqpp.validation import notices

CONTENT = re.compile(r"[^\s,;|]")

_TAIL_LINES = 200
_COMPARED_ROWS = 50
_ENOUGH_ROWS = 8


@dataclass(frozen=True)
class Body:
    """The lines of data. The columns in ``stamped`` hold clock times.

    Cells beyond ``width`` are blank. Where spaces part them, a row may end after ``least``.
    """

    text: Text
    layout: Layout
    separator: str
    decimal: str
    thousands: str
    width: int
    least: int
    keeps_empty: bool
    stamped: frozenset[int]
    line_word: str

    def read(self, chosen: Sequence[Column], head: tuple[Sequence[int], list[str]] | None = None) -> Table:
        """Every row of some columns, or only those of the ``head``, which is some lines and their numbers."""
        limits.check_values(self.text.path, len(chosen), most := len(head[0] if head else self.text.lines))
        data, kept, count = np.empty((len(chosen), most)), [], 0
        found = [replace(column, fault=None, is_label=False, texts=[]) for column in chosen]
        stamps = {column.number: Clock(column.name) for column in chosen if column.number in self.stamped}
        for numbers, lines in [head] if head else starmap(numbered_lines, self.text.pieces()):
            is_regular = self._is_regular(text := "\n".join(lines), lines)
            if is_regular and not stamps and (plain := self._plain(chosen, text, lines)) is not None:
                data[:, count : count + len(lines)] = plain
            else:
                split = text.replace("\n", self.separator).split(self.separator) if is_regular else []
                if len(split) != self.width * len(lines) or self.separator == SPACES:
                    numbers, split = self._split(numbers, lines)
                found = [
                    self._put(column, row[: count + len(numbers)], split, numbers, stamps.get(column.number))
                    for column, row in zip(found, data, strict=True)
                ]
            # The first rows may all have lain on one side of 1000.
            if not (head or self.decimal) and "." in text and (np.abs(data[:, count:][:, : len(numbers)]) >= 100).any():
                dialect.check_points(self.text.path, lines, self.separator, self.layout)
            kept.append(numbers)
            count += len(numbers)
        for place, (column, values) in enumerate(zip(found, data[:, :count], strict=True)):
            column.texts.extend([""] * (count - len(column.texts)) if column.texts else ())
            found[place] = replace(column, values=values, is_label=column.is_label and bool(np.isnan(values).all()))
        rows = self.text.lines if count == len(self.text.lines) else np.fromiter(chain(*kept), np.int32, count)
        return Table(self.text.path, found, rows, self.line_word, data=data[:, :count])

    def _put(
        self, column: Column, row: Floats, split: list[str], numbers: Sequence[int], clock: Clock | None
    ) -> Column:
        """Put a column's cells into the end of its ``row``. Gives the column with its first fault and any labels."""
        texts, start = split[column.number - 1 :: self.width], len(row) - len(numbers)
        row[start:], unread = cells.converted(texts, clock, self.decimal, self.thousands)
        if unread is None:
            return column
        cell = cells.bare(texts[unread])
        if is_label := bool(np.isnan(row[start:]).all()) and cells.is_word(cell):
            column.texts.extend([""] * (start - len(column.texts)))
            column.texts.extend(sys.intern(names.tidy(cells.bare(text))) for text in texts)
        if column.fault:
            return column
        found = f"{self.text.path} has {cell[:40]!r} on {self.line_word} {numbers[unread]}, in column {column.name}"
        if clock:
            why = "which is not a clear time. Write it with seconds, as in 2024-03-01 09:25:00 or 9:25:00."
        elif cells.THOUSANDS.fullmatch(cell):
            why = dialect.both_marks(cell, self.layout)
        else:
            why = "where a number should be. Write a plain number, leave the cell blank, or remove the line."
        return replace(column, fault=f"{found}, {why}", is_label=is_label)

    def _plain(self, columns: Sequence[Column], text: str, lines: list[str]) -> Floats | None:
        """The columns' values at NumPy's speed, if every cell is a plain number."""
        places, delimiter = [c.number - 1 for c in columns], None if self.separator == SPACES else self.separator
        if self.decimal == ",":
            lines = text.replace(".", "?").replace(",", "," if self.separator == "," else ".").split("\n")
        with suppress(ValueError):
            return np.loadtxt(lines, delimiter=delimiter, comments=None, usecols=places, ndmin=2).T
        return None

    def _is_regular(self, text: str, lines: list[str]) -> bool:
        """Whether each line is a row of ``width`` cells, perhaps with blank ones after them, and none is quoted."""
        if any(mark in text for mark in '"#%`') or "//" in text or not (lines and all(map(str.strip, lines))):
            return False
        if self.separator == SPACES:
            return text.isascii() and set(map(len, map(str.split, lines))) == {self.width}
        marks = np.frombuffer(f"{text}\n".encode(errors="replace"), np.uint8)
        separators, ends = (np.flatnonzero(marks == ord(mark)) for mark in (self.separator, "\n"))
        counts = np.diff(separators.searchsorted(ends), prepend=0)
        blank_end = self.separator * (counts[0] + 1 - self.width)
        is_even = counts.min() == counts.max() >= self.width - 1
        return bool(is_even and (not blank_end or f"{text}\n".count(f"{blank_end}\n") == len(lines)))

    def _split(self, numbers: Sequence[int], lines: list[str]) -> tuple[Sequence[int], list[str]]:
        """The lines that are rows, and ``width`` cells of each in turn."""
        kept, found, path = [], [], self.text.path
        for number, line in zip(numbers, lines, strict=True):
            if not line[:1].isdigit() and (cells.is_comment(line) or not (self.keeps_empty or line.strip(" "))):
                continue
            if len(row := dialect.split(line, self.separator)) != self.width:
                if (extra := "".join(row[self.width :]).strip()) and not cells.is_comment(extra):
                    raise InputError(
                        f"{path} is not a regular table: {self.line_word} {number} has more cells than the "
                        f"{self.width} of the first rows. Mend or remove it."
                    )
                if self.separator == SPACES and 0 < len(row) < self.least:
                    raise InputError(
                        f"{path} has {len(row)} cells on line {number}, not {self.width}, and spaces do not show "
                        "which are missing. Write NaN in their places, or remove the line."
                    )
                row = row[: self.width] + [""] * (self.width - len(row))
            kept.append(number)
            found += row
        return kept, found


def last_line(text: Text, first_line: int, separator: str, heading: Header) -> int:
    """Go through the text without parsing it, to refuse one that is too large and to find its last row of data."""
    path, valued, pieces = text.path, heading.valued, deque[tuple[int, str]]()
    for first, piece in text.pieces():
        limits.check_size(path, first, limits.MAX_VALUES, "lines")
        limits.check_size(path, first * max(len(heading.names), max(valued) + 1), limits.MAX_CELLS, "cells")
        if CONTENT.search(piece):
            pieces.append((first, piece))
            while len(pieces) > 1 and first - pieces[1][0] > _TAIL_LINES:
                pieces.popleft()
    numbered = (pair for piece in pieces for pair in zip(*numbered_lines(*piece), strict=True))
    tail = [(number, line) for number, line in numbered if number >= first_line and CONTENT.search(line)][
        -5 * _TAIL_LINES :
    ]
    rows: list[tuple[int, list[str]]] = []
    for number, line in reversed(tail):
        row = dialect.row_of(line, separator)
        if not any(row) and line.strip() != '""':  # which is how a single column writes a missing value
            continue
        if rows or not _is_footer(row, valued):
            rows.append((number, row))
        elif any(cells.is_value(cell) for cell in row):
            notices.warn(f"{path}: line {number}, which starts with {next(filter(None, row))[:40]!r}, was left out.")
        if len(rows) > _COMPARED_ROWS:
            break
    if not rows:
        return tail[-1][0] if tail else 0
    (number, row), earlier = rows[0], [row for _, row in rows[1:] if is_data(row, valued)]
    if not earlier:
        return number
    is_open = number == tail[-1][0] and CONTENT.search(pieces[-1][1].rpartition("\n")[2])
    above = [other[len(row) - 1] for other in earlier if len(other) >= len(row)]
    if len(row) < min(len(dialect.trimmed(other)) for other in earlier) or (is_open and _is_stump(row[-1], above)):
        notices.warn(f"{path}: the last line, {number}, is cut short and was left out.")
        return rows[1][0]
    if is_open and len(earlier) > 1 and _is_stunted(row[-1], [other[-1] for other in earlier]):
        notices.warn(f"{path} ends in {row[-1]} without a line end. Check that this number is not cut short.")
    return number


def _is_footer(row: Sequence[str], valued: set[int]) -> bool:
    """Whether a row starts with a word and is no row of data. One that starts with a number is a fault to report."""
    lead = next(filter(None, row), "")
    is_rule = bool(re.fullmatch(r"[-=_*]{3,}", lead))
    return is_rule or (not cells.is_missing(lead) and cells.is_word(lead) and not is_data(row, valued))


def _is_stump(cell: str, above: Sequence[str]) -> bool:
    """Whether the file's last cell is only the start of one like those above it."""
    if not all(map(cells.is_value, above)):
        return False
    if cell in ("", "-") or not (cells.is_value(cell) or cells.is_missing(cell)):
        return not re.search(r"[a-df-su-z]", cell, re.IGNORECASE)
    if len(above) < _ENOUGH_ROWS or cells.is_missing(cell):
        return False
    if is_stamp(above[0]):
        return len(cell) < min(map(len, above))
    decimals = {_decimals(other) for other in above}
    return (len(decimals) == 1 and _decimals(cell) < min(decimals)) or _is_stunted(cell, above)


def _is_stunted(cell: str, above: Sequence[str]) -> bool:
    """Whether a number is both shorter than those above and far from them."""
    value, *others = (cells.number(text, "") for text in (cell, *above))
    known = [other for other in others if other is not None]
    if not value or len(known) < len(others):  # a whole number is never cut to 0, which marks a loss
        return False
    return len(cell) < min(map(len, above)) and is_far(value, known)


def _decimals(cell: str) -> int:
    found = re.search(r"[.,].*", cell)
    return len(found[0]) if found else 0
