"""Named columns of numbers, whichever format they came from."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.recording import Floats
from dqpp.validation import notices

HEAD_ROWS = 1000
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
        read: Gives every row of some of the head's columns.
        start_s: The time of the first row, if there is no time column.
        clock_s: The time of day, or since 1970, at time 0, if the file states that.
        chunk_rows: As for `fit_grid`, if a recorder stamped the rows. The rate in the head is then only nominal.
        is_described: Whether the format says what each column is. The head then needs no rows.
        is_stamped: Whether it says that the first column holds the times.
    """

    head: Table
    rows: int
    read: Callable[[Sequence[Column]], Table]
    start_s: float = 0.0
    clock_s: float | None = None
    chunk_rows: int = 0
    is_described: bool = False
    is_stamped: bool = False

    def titled(self, title: str) -> "Sheet":
        """With a title before the name of each column."""
        columns = [replace(column, prefix=f"{title}.{column.prefix}") for column in self.head.columns]
        return replace(self, head=replace(self.head, columns=columns))


def array_sheet(
    path: Path,
    columns: Sequence[Column],
    rows: int,
    values: Callable[[Sequence[int], int], Iterable[Floats]],
    fs: float | None = None,
    **known: Any,
) -> Sheet:
    """For a binary format. ``values(places, stop)`` reads the first samples of some of the columns."""

    def read(chosen: Sequence[Column], stop: int = rows) -> Table:
        parts = values([column.number - 1 for column in chosen], stop)
        found = [replace(column, values=part) for column, part in zip(chosen, parts, strict=True)]
        return Table(path, found, range(1, len(found[0].values) + 1), "sample", fs)

    head = Table(path, [replace(column, number=n) for n, column in enumerate(columns, 1)], (), "sample", fs)
    return Sheet(head if known.get("is_described") else read(head.columns, min(rows, HEAD_ROWS)), rows, read, **known)


def signal_sheets(
    path: Path,
    signals: Sequence[tuple[Column, float | None, int]],
    fill: Callable[[Sequence[int], Sequence[Floats]], None],
    **known: Any,
) -> list[Sheet]:
    """For a file that states each signal's rate and length. ``fill(places, rows)`` reads some into rows of NaN."""

    def sheet(fs: float | None, length: int) -> Sheet:
        own = [place for place, signal in enumerate(signals) if signal[1:] == (fs, length)]

        def values(places: Sequence[int], stop: int) -> list[Floats]:
            fill([own[place] for place in places], rows := [np.full(stop, np.nan) for _ in places])
            return rows

        return array_sheet(path, [signals[place][0] for place in own], length, values, fs, is_described=True, **known)

    limits.check_channels(path, len(signals))
    return [sheet(*timing) for timing in dict.fromkeys(signal[1:] for signal in signals)]


def main_sheets(sheets: Sequence[Sheet]) -> list[Sheet]:
    """The sheets that are more than a few settings or notes beside a far longer one."""
    longest = max(sheet.rows for sheet in sheets)
    return [sheet for sheet in sheets if sheet.rows >= min(_FEW_ROWS, longest / 10)]
