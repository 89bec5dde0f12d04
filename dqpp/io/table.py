"""Delimited text to named columns of numbers. The one place that knows encodings, separators and headers."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from dqpp import notices
from dqpp.errors import InputError
from dqpp.io.clocks import clock_seconds
from dqpp.recording import Floats

_HEAD_LINES = 200
_MISSING = ["", "nan", "NaN", "NAN", "-nan", "NA", "N/A", "n/a", "#N/A", "null", "NULL", "None", "-", "--"]
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?|[+-]?inf", re.IGNORECASE)
_DIGITS = re.compile(r"\W?[+-]?\d[\d\s.,']*(\s?[^\d\s]{1,4})?")
_UNIT = re.compile(r"|[\[(].*[\])]|[mµun]?[sVA]|sec|seconds|min|bpm|1/min|Hz|%|a\.?u\.?|mmHg|counts|-")
_MARKS = {  # UTF-32 first: its mark starts with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


@dataclass(frozen=True, eq=False)
class Column:
    """One column of a table.

    Attributes:
        name: From the header, trimmed. A column without one is called by its number, from 1.
        unit: From a row of units below the header, or empty.
        values: Shape ``(rows,)``. NaN where a cell is blank or is not a number.
        fault: Names the first cell that is neither blank nor a number, if there is one.
        is_label: Whether it holds words only. Numbers in a form that cannot be read are not labels.
    """

    name: str
    unit: str
    values: Floats
    fault: str | None
    is_label: bool
    is_clock: bool = False

    def numbers(self) -> Floats:
        """The values, if every cell could be read."""
        if self.fault:
            raise InputError(self.fault)
        return self.values


@dataclass(frozen=True, eq=False)
class Table:
    """The columns of a file. Row ``n`` is on line ``first_line + n``: blank lines between rows are kept."""

    path: Path
    columns: list[Column]
    first_line: int

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        return f"line {self.first_line + row}"

    def find(self, name: str, among: Sequence[Column]) -> Column:
        """The column of that name, in any letter case if only one fits."""
        wanted = _tidy(name)
        found = [column for column in among if column.name == wanted]
        found = found or [column for column in among if column.name.casefold() == wanted.casefold()]
        if not found:
            listed = notices.choices(wanted, [column.name for column in among])
            raise InputError(f"{self.path} has no column of data called {name!r}. {listed}")
        if len(found) > 1:
            listed = ", ".join(f"{column.name} (column {self.columns.index(column) + 1})" for column in found)
            raise InputError(
                f"{self.path} has several columns called {name!r}: {listed}. Rename one, or choose others."
            )
        return found[0]


def read_table(path: Path) -> Table:
    """Read a file of numbers in columns, with or without a header and lines above it."""
    *head, rest = (_read_text(path).rstrip() + "\n").split("\n", _HEAD_LINES)
    separator = _separator(head)
    try:
        rows = [_cells(line, separator) for line in head]
        start = _first_row(path, rows)
        names, units = _header(rows[:start])
        width = max(len(row) for row in [names, *rows[start:]])
        body = "\n".join([*head[start:], rest]).replace("\N{MINUS SIGN}", "-")
        decimal = _decimal_mark(path, rows[start:], separator)
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            sep=separator or r"\s+",
            decimal=decimal,
            names=range(width),
            na_values=_MISSING,
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    except (csv.Error, pd.errors.ParserError) as error:
        line = re.search(r"fields in line (\d+)", str(error))
        where = f"Line {int(line[1]) + start} has more cells than those above" if line else "Its quotes do not pair up"
        raise InputError(f"{path} is not a regular table. {where}: mend that.") from None
    filled = np.flatnonzero(frame.notna().any(axis="columns"))
    last = frame.iloc[filled[-1]].dropna()
    has_footer = width > 2 and len(filled) > 1 and len(last) == 1 and str(last.iloc[0])[:1].isalpha()
    frame = frame.iloc[: filled[-2 if has_footer else -1] + 1]

    columns = []
    for number in range(width):
        name, unit = (cells[number] if number < len(cells) else "" for cells in (names, units))
        if not name and frame[number].isna().all():
            continue  # left by a trailing separator
        if names and number >= len(names):
            raise InputError(
                f"{path} has more cells in its rows than the {len(names)} in its header. Name every column, "
                "and if numbers have a decimal comma, use a point instead."
            )
        name = name or str(number + 1)
        values, text = _numbers(frame[number], decimal)
        if text and ":" in text[1] and np.isfinite(times := clock_seconds(frame[number].astype(str).str.strip())).all():
            columns.append(Column(name, "s", times, None, False, is_clock=True))
            continue
        fault = text and (
            f"{path} has {text[1][:40]!r} on line {start + 1 + text[0]}, in column {name}, where a number should be. "
            "Write a plain number, leave the cell blank, or remove the line."
        )
        is_label = text is not None and bool(np.isnan(values).all()) and not _DIGITS.fullmatch(text[1])
        columns.append(Column(name, unit, values, fault, is_label))
    return Table(path, columns, start + 1)


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # digits are the same in every code page; only names can differ
    if re.search(r"[\x00-\x08\x0e-\x19]", text):
        raise InputError(f"{path} is not a text file that dqpp can read. Export it as CSV, in UTF-8.")
    if not text.strip():
        raise InputError(f"{path} is empty. Check the export.")
    return re.sub(r"\r+\n|\r", "\n", text).rstrip("\x1a")


def _separator(head: Sequence[str]) -> str | None:
    """The separator that most lines hold, or None for spaces. Commas come last, as they may be decimal marks."""
    lines = [line.strip(" ") for line in head if line.strip()]
    lines = lines[len(lines) // 2 :]
    for separator in "\t;|,":
        if 2 * sum(separator in line for line in lines) > len(lines):
            return separator
    return None if 2 * sum(" " in line for line in lines) > len(lines) else ","


def _cells(line: str, separator: str | None) -> list[str]:
    line = line.replace("\N{MINUS SIGN}", "-")
    line = line if separator else line.strip()
    return [_tidy(cell) for cell in next(csv.reader([line], delimiter=separator or " ", skipinitialspace=True))]


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().strip("\ufeff\u200b")


def _first_row(path: Path, rows: Sequence[list[str]]) -> int:
    """The first line with a number, and with no text in the columns that usually hold numbers."""
    numeric = [{place for place, cell in enumerate(row) if _NUMBER.fullmatch(cell)} for row in rows]
    counted = [places for places in numeric if places]
    counted = counted[len(counted) // 2 :]
    usual = {place for place in set().union(*counted) if 2 * sum(place in row for row in counted) >= len(counted)}
    for number, row in enumerate(rows):
        text = {place for place, cell in enumerate(row) if cell not in _MISSING} - numeric[number]
        # Straight below a full header, a bad cell is a fault to report, not a second header.
        above = rows[number - 1] if number and not numeric[number - 1] else []
        below_header = len(above) == len(row) > 1 and all(above) and not _is_comment(above)
        if numeric[number] and (below_header or not (text & usual or _is_comment(row))):
            # Rows whose samples are all missing belong to the data, not to the header.
            while number and any(rows[number - 1]) and all(cell in _MISSING for cell in rows[number - 1]):
                number -= 1
            return number
    raise InputError(f"{path} has no rows of numbers in its first {_HEAD_LINES} lines. Give a CSV file with data.")


def _is_comment(row: list[str]) -> bool:
    return row[0].startswith(("#", "%"))


def _header(above: Sequence[list[str]]) -> tuple[list[str], list[str]]:
    """The names and the units, from the lines above the data."""
    lines = [row for row in above if any(row)]
    lines = [row for row in lines if not _is_comment(row)] or [
        [row[0].lstrip("#% "), *row[1:]] for row in lines[-1:] if len(row) > 1 and row[0].lstrip("#% ")
    ]
    # A title above the header is narrower than it, or padded with blank cells.
    two_full = len(lines) > 1 and len(lines[-1]) == len(lines[-2]) and all(lines[-2][1:])
    if two_full and all(_UNIT.fullmatch(cell) for cell in lines[-1]):
        return lines[-2], [cell.strip("[]()") for cell in lines[-1]]
    return (lines[-1] if lines else []), []


def _decimal_mark(path: Path, rows: Sequence[list[str]], separator: str | None) -> str:
    with_comma = [cell for row in rows for cell in row if "," in cell and _NUMBER.fullmatch(cell)]
    if not with_comma or separator == ",":
        return "."
    if all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", cell) for cell in with_comma):
        raise InputError(
            f"{path} has numbers such as {with_comma[0]}, whose comma may mark decimals or thousands. "
            "Save it with a decimal point and no thousands separator."
        )
    return ","


def _numbers(cells: "pd.Series", decimal: str) -> tuple[Floats, tuple[int, str] | None]:
    """A column's values, and the row and text of its first cell that is not a number."""
    if cells.dtype.kind in "iuf":
        return cells.to_numpy(dtype=np.float64), None
    text = cells.fillna("").astype(str).str.strip()
    # Beside decimal commas a point may mark thousands, so it makes the cell unreadable.
    plain = text.str.replace(".", "?", regex=False).str.replace(",", ".", regex=False) if decimal == "," else text
    values = pd.to_numeric(plain, errors="coerce").to_numpy(dtype=np.float64)
    unread = np.flatnonzero(np.isnan(values) & ~text.isin(_MISSING).to_numpy())
    return values, (int(unread[0]), text.iloc[unread[0]]) if len(unread) else None
