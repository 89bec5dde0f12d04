"""The rows of data of a text, as columns of numbers."""

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.table import Column, Table
from dqpp.io.text import cells, dialect, doubts
from dqpp.io.text.encoding import Text, numbered_lines
from dqpp.io.text.layout import SPACES, Layout
from dqpp.io.time import clocks
from dqpp.recording import Floats

_Convert = Callable[[str], float | None]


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

    def read(self, chosen: Sequence[Column]) -> Table:
        """Every row of some columns."""
        limits.check_values(self.text.path, len(chosen), most := len(self.text.lines))
        data = np.empty((len(chosen), most))
        found = [
            replace(c, values=row, fault=None, is_label=False, texts=()) for c, row in zip(chosen, data, strict=True)
        ]
        converters, texts, numbers, count = self.converters(chosen), [list[str]() for _ in chosen], [], 0
        for first, piece in self.text.pieces():
            block = self.table(chosen, *(numbered := numbered_lines(first, piece)), converters)
            # The first rows may all have lain on one side of 1000.
            if not self.decimal and "." in piece and any((np.abs(c.values) >= 100).any() for c in block.columns):
                doubts.check_points(self.text.path, numbered[1], self.separator, self.layout)
            for place, part in enumerate(block.columns):
                found[place].values[count : count + len(part.values)] = part.values
                if part.fault and not found[place].fault:
                    found[place] = replace(found[place], fault=part.fault, is_label=part.is_label)
                if part.texts:
                    texts[place] += [""] * (count - len(texts[place])) + list(map(sys.intern, part.texts))
            numbers.append(block.lines)
            count += len(block.lines)
        for place, (column, own) in enumerate(zip(found, texts, strict=True)):
            is_label = column.is_label and bool(np.isnan(column.values[:count]).all())
            own += [""] * (count - len(own)) if own else []
            found[place] = replace(column, values=column.values[:count], is_label=is_label, texts=own)
        lines = self.text.lines if count == most else np.fromiter(chain(*numbers), np.int32, count)
        return Table(self.text.path, found, lines, self.line_word, data=data[:, :count])

    def converters(self, columns: Sequence[Column]) -> list[_Convert]:
        """What reads each column's cells where a library cannot. That of a clock remembers the day."""
        number = partial(cells.number, decimal=self.decimal, thousands=self.thousands)
        return [clocks.Clock(c.name) if c.number in self.stamped else number for c in columns]

    def table(
        self, columns: Sequence[Column], numbers: Sequence[int], lines: list[str], converters: Sequence[_Convert]
    ) -> Table:
        """Some columns of some lines."""
        columns = [replace(column, fault=None, is_label=False, texts=()) for column in columns]
        is_regular = self._is_regular(text := "\n".join(lines), lines)
        may_be_plain = is_regular and self.stamped.isdisjoint(column.number for column in columns)
        if may_be_plain and (plain := self._plain(columns, text, lines)) is not None:
            found = [replace(column, values=row) for column, row in zip(columns, plain, strict=True)]
        else:
            split = text.replace("\n", self.separator).split(self.separator) if is_regular else []
            if len(split) != self.width * len(lines) or self.separator == SPACES:
                numbers, split = self._split(numbers, lines)
            found = [
                self._column(column, split[column.number - 1 :: self.width], convert, numbers)
                for column, convert in zip(columns, converters, strict=True)
            ]
        return Table(self.text.path, found, numbers, self.line_word)

    def _plain(self, columns: Sequence[Column], text: str, lines: list[str]) -> Floats | None:
        """The columns' values at NumPy's speed, if every cell is a plain number."""
        if self.decimal == ",":
            lines = text.replace(".", "?").replace(",", "," if self.separator == "," else ".").split("\n")
        with suppress(ValueError):
            places, delimiter = (
                [column.number - 1 for column in columns],
                None if self.separator == SPACES else self.separator,
            )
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

    def _column(self, column: Column, texts: list[str], convert: _Convert, numbers: Sequence[int]) -> Column:
        if isinstance(convert, clocks.Clock):
            values = convert.at_once(list(map(str.strip, texts)))
        else:
            values = cells.at_once(texts, self.decimal)
        if values is not None:
            return replace(column, values=values)
        values, unread = cells.converted(texts, convert)
        if unread is None:
            return replace(column, values=values)
        cell = cells.bare(texts[unread])
        is_label = bool(np.isnan(values).all()) and cells.is_word(cell)
        labels = [names.tidy(cells.bare(text)) for text in texts] if is_label else ()
        fault = self._fault(column, cell, numbers[unread])
        return replace(column, values=values, fault=fault, is_label=is_label, texts=labels)

    def _fault(self, column: Column, cell: str, number: int) -> str:
        found = f"{self.text.path} has {cell[:40]!r} on {self.line_word} {number}, in column {column.name}"
        if column.number in self.stamped:
            return f"{found}, which is not a clear time. Write it with seconds, as in 2024-03-01 09:25:00 or 9:25:00."
        if cells.THOUSANDS.fullmatch(cell):
            return f"{found}, {doubts.both_marks(cell, self.layout)}"
        return f"{found}, where a number should be. Write a plain number, leave the cell blank, or remove the line."
