"""Named columns of numbers, whichever format they came from."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.recording import Floats
from dqpp.validation import notices

_FEW_ROWS = 32


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table.

    Attributes:
        name: From the header, trimmed. A column without one is called by its number.
        unit: From a row of units below the header, or empty.
        values: Shape ``(rows,)``. NaN where a cell is blank or is not a number.
        fault: Names the first cell that is neither blank nor a number, if there is one.
        is_label: Whether it holds words only. Numbers in a form that cannot be read are not labels.
        is_clock: Whether it holds clock times or dates. Its values are then seconds since midnight or since 1970.
        number: Its place in the file, from 1.
        prefix: The structure or worksheet that holds it, as ``a.b.``.
        is_signal: False where the format tells that it holds something else.
        wavelength_nm: NaN unless the format tells it.
        texts: Its cells, if it is a label.
        alias: Another name that chooses it.
    """

    name: str
    unit: str
    values: Floats
    fault: str | None
    is_label: bool
    is_clock: bool = False
    number: int = 0
    prefix: str = ""
    is_signal: bool = True
    wavelength_nm: float = math.nan
    texts: Sequence[str] = ()
    alias: str = ""

    @classmethod
    def called(cls, name: str, unit: str = "", **known: Any) -> "Column":
        """One whose values have not been read yet."""
        return cls(name, names.tidy(unit), np.empty(0), None, False, **known)

    def numbers(self) -> Floats:
        """The values, if every cell could be read."""
        if self.fault:
            raise InputError(self.fault)
        return self.values


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length.

    Attributes:
        lines: The number that each row has in the file.
        line_word: What the file's rows are called.
        fs: The rows a second, if the file states them.
    """

    path: Path
    columns: list[Column]
    lines: Sequence[int]
    line_word: str = "line"
    fs: float | None = None

    @property
    def first_line(self) -> int:
        """The number of the first row."""
        return self.lines[0]

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"{self.line_word} {self.lines[row]}"

    def find(self, name: str, among: Sequence[Column]) -> Column:
        """The column of that name, in any letter case if only one fits."""
        listed = [column.name for column in among]
        found = [among[place] for place in names.matching(name, listed)]
        if not found:
            raise InputError(f"{self.path} has no column of data called {name!r}. {notices.choices(name, listed)}")
        if len(found) > 1:
            raise names.shared_name(self.path, name, [(column.name, column.number) for column in found])
        return found[0]


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table that is still in its file.

    Attributes:
        head: Its first rows, which show what each column is.
        rows: How many it has, at most.
        blocks: Reads some of the head's columns from the first row to the last, a few rows at a time.
        start_s: The time of the first row, if there is no time column.
        clock_s: The time of day, or since 1970, at time 0, if the file states that.
    """

    head: Table
    rows: int
    blocks: Callable[[Sequence[Column]], Iterator[Table]]
    start_s: float = 0.0
    clock_s: float | None = None

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        for block in self.blocks(self.head.columns[:1]):
            if row < len(block.lines):
                return block.place(row)
            row -= len(block.lines)
        return f"the last {self.head.line_word}"

    def titled(self, title: str) -> "Sheet":
        """With a title before the name of each column."""
        columns = [replace(column, prefix=f"{title}.{column.prefix}") for column in self.head.columns]
        return replace(self, head=replace(self.head, columns=columns))

    def whole(self) -> Table:
        """Every row of every column."""
        limits.check_values(self.head.path, len(self.head.columns), self.rows)
        blocks, columns = list(self.blocks(self.head.columns)), []
        for parts in zip(*(block.columns for block in blocks), strict=True):
            values = np.concatenate([part.values for part in parts])
            first = next((part for part in parts if part.fault), parts[0])
            is_label = first.is_label and bool(np.isnan(values).all())
            texts = [text for part in parts for text in part.texts or [""] * len(part.values)] if is_label else ()
            columns.append(replace(first, values=values, is_label=is_label, texts=texts))
        return replace(self.head, columns=columns, lines=np.concatenate([block.lines for block in blocks]).tolist())


def main_sheets(sheets: Sequence[Sheet]) -> list[Sheet]:
    """The sheets that are more than a few settings or notes beside a far longer one."""
    longest = max(sheet.rows for sheet in sheets)
    return [sheet for sheet in sheets if sheet.rows >= min(_FEW_ROWS, longest / 10)]
