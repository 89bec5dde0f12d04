"""The rows of data of a text, as columns of numbers. NumPy parses plain ones, and pandas the others."""

import csv
import io
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import repeat
from typing import Any

import numpy as np

from dqpp.errors import InputError
from dqpp.io import names
from dqpp.io.table import Column, Table
from dqpp.io.text import cells, dialect, doubts
from dqpp.io.text.encoding import Text, numbered_lines
from dqpp.io.text.layout import SPACES, Layout
from dqpp.io.time import clocks
from dqpp.recording import Floats

_Convert = Callable[[str], float | None]


@dataclass(frozen=True)
class Body:
    """The lines of data. Their cells beyond ``width`` are blank, and the columns in ``stamped`` hold clock times."""

    text: Text
    layout: Layout
    separator: str
    decimal: str
    thousands: str
    width: int
    keeps_empty: bool
    stamped: frozenset[int]
    line_word: str

    def blocks(self, columns: Sequence[Column]) -> Iterator[Table]:
        """Some columns, from the first row to the last."""
        converters = self.converters(columns)
        for first, piece in self.text.pieces():
            numbers, lines = numbered_lines(first, piece)
            block = self.table(columns, numbers, lines, converters)
            # The first rows may all have lain on one side of 1000.
            if not self.decimal and "." in piece and any((np.abs(c.values) >= 100).any() for c in block.columns):
                doubts.check_points(self.text.path, lines, self.separator, self.layout)
            if block.lines:
                yield block

    def converters(self, columns: Sequence[Column]) -> list[_Convert]:
        """What reads each column's cells where a library cannot. That of a clock remembers the day."""
        number = partial(cells.number, decimal=self.decimal, thousands=self.thousands)
        return [clocks.Clock(c.name) if c.number in self.stamped else number for c in columns]

    def table(
        self, columns: Sequence[Column], numbers: Sequence[int], lines: list[str], converters: Sequence[_Convert]
    ) -> Table:
        """Some columns of some lines."""
        columns = [replace(column, fault=None, is_label=False, texts=()) for column in columns]
        if (plain := self._plain(columns, lines)) is not None:
            found = [replace(column, values=row) for column, row in zip(columns, plain, strict=True)]
        else:
            numbers, lines = self._rows(numbers, lines)
            frame = self._split(sorted({column.number - 1 for column in columns}), lines)
            found = [self._column(c, frame[c.number - 1], n, numbers) for c, n in zip(columns, converters, strict=True)]
        return Table(self.text.path, found, numbers, self.line_word)

    def _plain(self, columns: Sequence[Column], lines: list[str]) -> Floats | None:
        """The columns' values, if every line is regular and every cell a plain number. pandas is slow to import."""
        if any(column.number in self.stamped for column in columns):
            return None
        text, spaced = "\n".join(lines), self.separator == SPACES
        if any(mark in text for mark in '"#%`') or "//" in text or not all(lines) or text.isspace():
            return None
        blank_end = self.separator * (min(widths := self._widths(lines)) - self.width)
        if len(widths) > 1 or min(widths) < self.width:
            return None
        if blank_end and (spaced or not all(line.endswith(blank_end) for line in lines)):
            return None
        if self.decimal == ",":
            lines = text.replace(".", "?").replace(",", "," if self.separator == "," else ".").split("\n")
        with suppress(ValueError):
            places, delimiter = [column.number - 1 for column in columns], None if spaced else self.separator
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, usecols=places, ndmin=2).T
            return values if values.shape[1] == len(lines) else None
        return None

    def _widths(self, lines: Sequence[str]) -> set[int]:
        """How many cells the lines have, if no separator is quoted."""
        if self.separator == SPACES:
            return set(map(len, map(str.split, lines)))
        if self.separator not in "".join(lines):
            return {1}
        return {count + 1 for count in set(map(str.count, lines, repeat(self.separator)))}

    def _rows(self, numbers: Sequence[int], lines: list[str]) -> tuple[Sequence[int], list[str]]:
        """The lines that are rows. pandas would pass over cells that are too many, and not say where."""
        kept, rows, path, spaced = [], [], self.text.path, self.separator == SPACES
        if not spaced and self._widths(lines) == {self.width} and "0" <= min(lines) <= max(lines) < ":":
            return numbers, lines  # each starts with a digit
        for number, line in zip(numbers, lines, strict=True):
            if not line[:1].isdigit() and (cells.is_comment(line) or not (self.keeps_empty or line.strip(" "))):
                continue
            if spaced or line.count(self.separator) >= self.width:
                row = dialect.split(line, self.separator)
                if (extra := "".join(row[self.width :]).strip()) and not cells.is_comment(extra):
                    raise InputError(
                        f"{path} is not a regular table: {self.line_word} {number} has more cells than the "
                        f"{self.width} of the first rows. Mend or remove it."
                    )
                if spaced and 0 < len(row) < self.width:
                    raise InputError(
                        f"{path} has {len(row)} cells on line {number}, not {self.width}, and spaces do not show "
                        "which are missing. Write NaN in their places, or remove the line."
                    )
            kept.append(number)
            rows.append(" ".join(dialect.words(line)) if spaced else line)
        return kept, rows

    def _split(self, places: list[int], lines: list[str]) -> Any:
        """A data frame of some columns: numbers where all cells are, and otherwise text."""
        import pandas as pd

        text = "\n".join([self.separator.join(map(str, range(self.width))), *lines, ""])
        # pandas reads a point as a decimal mark, whatever it is told.
        as_text = places if self.decimal == "," and "." in text else [number - 1 for number in self.stamped]
        # Before version 3.1, pandas gets a number's last digit right only if it is asked to.
        exact: dict[str, Any] = {"float_precision": "round_trip"} if pd.__version__.startswith(("2.", "3.0")) else {}
        read: Callable[..., Any] = partial(
            pd.read_csv,
            sep=self.separator,
            header=0,
            names=list(range(self.width)),
            usecols=places,
            index_col=False,
            dtype=dict.fromkeys(as_text, object),
            decimal="," if self.decimal == "," else ".",
            na_values=["", "nan", "NaN"],
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            **exact,
        )
        with suppress(pd.errors.ParserError):
            if len(frame := read(io.StringIO(text))) == len(lines):
                return frame
        return read(io.StringIO(text), quoting=csv.QUOTE_NONE)  # a quote that is never closed is text

    def _column(self, column: Column, series: Any, convert: _Convert, numbers: Sequence[int]) -> Column:
        if series.dtype.kind in "iuf":
            return replace(column, values=series.to_numpy(np.float64))
        texts = list(map(str, series.to_numpy(object, na_value="")))
        if isinstance(convert, clocks.Clock) and (values := convert.at_once(texts)) is not None:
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
