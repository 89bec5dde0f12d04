"""Named columns of numbers, whichever format they came from."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    lines: Sequence[int] | NDArray[np.int32]
    line_word: str = "line"
    fs: float | None = None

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
        chunk_rows: As for `fit_grid`, if a recorder stamped the rows. The rate in the head is then only nominal.
    """

    head: Table
    rows: int
    blocks: Callable[[Sequence[Column]], Iterator[Table]]
    start_s: float = 0.0
    clock_s: float | None = None
    chunk_rows: int = 0

    def titled(self, title: str) -> "Sheet":
        """With a title before the name of each column."""
        columns = [replace(column, prefix=f"{title}.{column.prefix}") for column in self.head.columns]
        return replace(self, head=replace(self.head, columns=columns))

    def read(self, chosen: Sequence[Column]) -> Table:
        """Every row of some columns."""
        limits.check_values(self.head.path, len(chosen), self.rows)
        found = [replace(column, values=np.empty(self.rows), fault=None, is_label=False) for column in chosen]
        texts: list[list[str]] = [[] for _ in chosen]
        lines, count = [], 0
        for block in self.blocks(chosen):
            for place, part in enumerate(block.columns):
                found[place].values[count : count + len(part.values)] = part.values
                if part.fault and not found[place].fault:
                    found[place] = replace(found[place], fault=part.fault, is_label=part.is_label)
                if part.texts:
                    texts[place] += [""] * (count - len(texts[place])) + list(map(sys.intern, part.texts))
            lines.append(block.lines)
            count += len(block.lines)
        for place, column in enumerate(found):
            is_label = column.is_label and bool(np.isnan(column.values[:count]).all())
            cells = texts[place] + [""] * (count - len(texts[place])) if is_label else ()
            found[place] = replace(column, values=column.values[:count], is_label=is_label, texts=cells)
        if lines and lines[-1][-1] - lines[0][0] >= count:  # some lines are no rows
            return replace(self.head, columns=found, lines=np.concatenate(lines, dtype=np.int32))
        return replace(self.head, columns=found, lines=range(first := lines[0][0] if lines else 1, first + count))


def main_sheets(sheets: Sequence[Sheet]) -> list[Sheet]:
    """The sheets that are more than a few settings or notes beside a far longer one."""
    longest = max(sheet.rows for sheet in sheets)
    return [sheet for sheet in sheets if sheet.rows >= min(_FEW_ROWS, longest / 10)]
