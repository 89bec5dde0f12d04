"""Named columns of numbers, whichever format they came from, and which of them are clocks and counters."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.recording import Floats
from dqpp.validation import notices

Fill = Callable[[Sequence[int], Floats], None]
"""``fill(places, data)`` reads the first samples of some columns into ``data``, whose rows are NaN until then."""

_HEAD_ROWS = 1000
_FEW_ROWS = 32
_ENOUGH_ROWS = 20
_TIME_WORDS = {"time", "times", "timestamp", "timestamps", "datetime", "elapsed"}
_BARE_TIMES = {"t", "ms", "sec", "secs", "seconds", "millis", "milliseconds", "micros", "microseconds", "minutes"}
_UNIX_TIMES = (1e9, 4e9)  # from 2001 to 2096


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table. One without a name is called by its number.

    Attributes:
        values: Shape ``(rows,)``. NaN where a cell is blank or is not a number.
        fault: Names the first cell that is neither blank nor a number, if there is one.
        is_label: Whether it holds words only, its ``texts``. Numbers in a form that cannot be read are not labels.
        is_clock: Whether it holds clock times or dates. Its values are then seconds since midnight or since 1970.
        number: Its place in the file, from 1.
        prefix: The structure or worksheet that holds it, as ``a.b.``.
        is_signal: False where the format tells that it holds something else.
        alias: Another name that chooses it.
    """

    name: str
    unit: str = ""
    values: Floats = field(default_factory=lambda: np.empty(0))
    fault: str | None = None
    is_label: bool = False
    is_clock: bool = False
    number: int = 0
    prefix: str = ""
    is_signal: bool = True
    wavelength_nm: float = math.nan
    texts: list[str] = field(default_factory=list)
    alias: str = ""

    @property
    def heading(self) -> str:
        return f"{self.name} {self.unit}"

    def numbers(self) -> Floats:
        """The values, if every cell could be read."""
        if self.fault:
            raise InputError(self.fault)
        return self.values

    def steps(self) -> Floats:
        with np.errstate(over="ignore"):
            return np.diff(self.values[np.isfinite(self.values)])

    def unit_s(self) -> float | None:
        """The length in seconds of the unit that a time column states, or that its size shows for a Unix time."""
        first = self.values[np.isfinite(self.values).argmax()] if len(self.values) else 0
        unix = (unit for unit in (1.0, 1e-3, 1e-6, 1e-9) if _UNIX_TIMES[0] < first * unit < _UNIX_TIMES[1])
        return names.time_unit_s(self.heading) or next(unix, None)

    def is_time(self) -> bool:
        """Whether its name, or its clock times, say that it holds times."""
        match words := names.words(self.name):
            case ["t", unit] if names.time_unit_s(unit):
                return True
            case [word] if word in _BARE_TIMES and (word != "t" or np.sum(self.steps() < 0) <= 1):
                return True  # `T` may as well be a temperature, which also falls
        return self.is_clock or not _TIME_WORDS.isdisjoint(words)

    def count_step(self) -> float:
        """By how much it goes up if it numbers the rows, perhaps skipping some or starting again. Otherwise 0."""
        steps = self.steps()
        if not names.is_counter(self.name):
            return float(len(steps) >= _ENOUGH_ROWS and np.mean(steps == 1) >= 0.9)
        # Under a counter's name it may go up by 2 or more, where a device sends only some of its samples.
        step = max(1.0, float(np.round(np.quantile(steps, 0.5, method="lower")))) if len(steps) else 0.0
        return step if 2 * np.sum(steps == step) >= len(steps) else 0.0


@dataclass(frozen=True, eq=False)
class Table:
    """Columns of one length.

    Attributes:
        lines: The number that each row has in the file, which calls its rows ``line_word``.
        fs: The rows a second, if the file states them.
        data: Shape ``(columns, rows)``, if the columns' values are the rows of one array.
    """

    path: Path
    columns: list[Column]
    lines: Sequence[int] | NDArray[np.int32]
    line_word: str = "line"
    fs: float | None = None
    data: Floats | None = None

    def place(self, row: int) -> str:
        return f"{self.line_word} {self.lines[row]}"

    def find(self, name: str, among: Sequence[Column]) -> Column:
        listed = [column.name for column in among]
        found = [among[place] for place in names.matching(name, listed)]
        if not found:
            raise InputError(f"{self.path} has no column of data called {name!r}. {notices.choices(name, listed)}")
        return self.only(name, found)

    def only(self, name: str, found: Sequence[Column]) -> Column:
        """Refuse a name that fits several columns."""
        if len(found) > 1:
            fits = ", ".join(f"{column.prefix}{column.name} (column {column.number})" for column in found)
            raise InputError(f"{self.path} has several columns called {name!r}: {fits}. Rename one, or choose others.")
        return found[0]

    def clock(self) -> Column | None:
        """The column of time stamps: by its name or its clock times, or else a first column that rises throughout."""
        if named := list(filter(Column.is_time, self.columns)):
            return min(named, key=lambda c: (c.fault is not None, not c.steps().any(), c.unit_s() is None, c.is_clock))
        for column in self.columns:
            has_unit, steps = names.time_unit_s(column.heading), column.steps()
            if not column.is_label and (has_unit or not column.count_step()):
                rises = (steps >= 0).all() and steps.any()
                return column if rises and (has_unit or len(steps) >= _ENOUGH_ROWS) else None
        return None


@dataclass(frozen=True, eq=False, kw_only=True)
class Sheet(Table):
    """The first rows of a table that is still in its file, which show what each column is.

    Attributes:
        rows: How many it has in all, at most.
        read: Gives every row of some of the columns.
        start_s: The time of the first row, if there is no time column.
        clock_s: The time of day, or since 1970, at time 0, if the file states that.
        chunk_rows: As for `fit_grid`, if a recorder stamped the rows. ``fs`` is then only nominal.
        is_described: Whether the format says what each column is. No first rows are needed then.
        is_stamped: Whether it says that the first column holds the times.
    """

    rows: int
    read: Callable[[Sequence[Column]], Table]
    start_s: float = 0.0
    clock_s: float | None = None
    chunk_rows: int = 0
    is_described: bool = False
    is_stamped: bool = False

    def titled(self, title: str) -> "Sheet":
        return replace(self, columns=[replace(column, prefix=f"{title}.{column.prefix}") for column in self.columns])


def array_sheet(path: Path, columns: Sequence[Column], rows: int, fill: Fill, fs: float | None, **known: Any) -> Sheet:
    def read(chosen: Sequence[Column], stop: int = rows) -> Table:
        data = np.full((len(chosen), stop), np.nan)
        if stop:
            fill([column.number - 1 for column in chosen], data)
        found = [replace(column, values=values) for column, values in zip(chosen, data, strict=True)]
        return Table(path, found, range(1, stop + 1), "sample", fs, data)

    columns = [replace(c, unit=names.tidy(c.unit), number=c.number or n) for n, c in enumerate(columns, 1)]
    head = read(columns, 0 if known.get("is_described") else min(rows, _HEAD_ROWS))
    return Sheet(**vars(head), rows=rows, read=read, **known)


def signal_sheets(path: Path, signals: Sequence[tuple[Column, float, int]], fill: Fill, **known: Any) -> list[Sheet]:
    """A sheet for each rate and length that a file states for its signals. Their names are made distinct."""
    limits.check_channels(path, len(signals))
    groups: dict[tuple[float, int], list[Column]] = {}
    for place, name in enumerate(names.distinct([column.name for column, _, _ in signals])):
        groups.setdefault(signals[place][1:], []).append(replace(signals[place][0], name=name, number=place + 1))
    return [array_sheet(path, found, n, fill, fs, is_described=True, **known) for (fs, n), found in groups.items()]


def main_sheets(sheets: Sequence[Sheet]) -> list[Sheet]:
    """The sheets that are more than a few settings or notes beside a far longer one."""
    longest = max(sheet.rows for sheet in sheets)
    return [sheet for sheet in sheets if sheet.rows >= min(_FEW_ROWS, longest / 10)]


def named_as_signal(name: str) -> bool:
    """Whether a device's channel is named as anything but a time, a counter, a trigger or a dummy."""
    return not (Column(name).is_time() or names.is_counter(name) or names.is_dummy(name))
