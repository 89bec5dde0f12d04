"""Find where a text's rows of data start, and what the lines above say of them."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from dqpp.io import limits, names
from dqpp.io.text import cells, dialect
from dqpp.io.text.encoding import NOISE
from dqpp.io.text.layout import SPACES, Layout
from dqpp.io.time.grid import roundest
from dqpp.validation import notices

KEYED = re.compile(r'"?[A-Za-z]+="?([\t;,]|$)')
"""A line that starts with a key in a cell of its own, as LabChart writes them."""

_JUDGED_ROWS = 100
_TITLE_LINES = 60
_RATE = re.compile(
    r"(?:\bsampl(?:e|ing)[ _-]?(?:rate|freq\w*)|\bsampled at|\b(?:fs|srate|sfreq))(?:_hz)?\W*?"
    r"(?P<before>k?hz)?\W*?(?<![-.\w])(?P<rate>\d+(?:[.,]\d+)?(?:e[+-]?\d+)?)\s*(?P<after>[^\W\d]*)",
    re.IGNORECASE,
)
_INTERVAL = re.compile(
    r"(?:^\W*interval|\bsampl(?:e|ing)[ _-]?(?:interval|period))\W*?(\d+(?:[.,]\d+)?(?:e-\d+)?) ?([^\W\d]+)|"
    r"^\W*(\d+(?:[.,]\d+)?(?:e-\d+)?) ?([^\W\d]+)/sample",
    re.IGNORECASE,
)
_RATE_UNITS = {"": 1, "hz": 1, "sps": 1, "samples": 1, "khz": 1000}


@dataclass(frozen=True)
class Header:
    """What is known of a text's columns.

    Attributes:
        start: The place of the first row of data among the lines.
        names: Empty if there is no header, as ``units`` is without a row of them.
        valued: The places of the columns that usually hold a number or a time.
        fs: The sampling rate that the lines above state.
        clock_s: The start that they state, in seconds since 1970.
        signals: The places of the columns that hold signals, if the device is known.
    """

    start: int
    names: list[str]
    units: list[str]
    valued: set[int]
    fs: float | None = None
    clock_s: float | None = None
    signals: Collection[int] | None = None
    aliases: Sequence[str] = ()


def find_header(path: Path, lines: Sequence[str], separator: str, layout: Layout, named: int | None) -> Header | None:
    """Read a text's first lines. None if they hold no row of data. The user may say how many end with the names."""
    lines = [f"# {line}" if KEYED.match(line) else line for line in lines]
    valued, width = _usual(path, lines[named:], separator)
    skipped = _numeric_titles(lines, separator, valued) if named is None else named
    if (start := _first_row(lines, separator, valued, skipped)) is None:
        return None
    rows = lines[start : start + _JUDGED_ROWS]
    start += named is None and _is_numeric_header(path, rows, separator)
    above = [line for line in lines[:start] if any(dialect.bare_cells(line, separator))]
    if named is None:
        # One name above two whole numbers may be a number with a decimal comma, which must be refused.
        doubt = width == 2 and separator == "," and not ("." in "".join(rows) or dialect.are_pairs(rows))
        header, units = _header(above, separator, width, doubt and not layout.delimiter)
        if len(header) == width == 1 and _holds_sample(header[0], rows):
            notices.warn(f"{path}: {header[0]!r} was taken as the column's name. If it is a sample, write it plainly.")
    elif named:
        header = _names(lines[named - 1].lstrip("#%/ "), separator, width)
        below = _names(lines[named], separator, width) if named < start else []
        units = _units(below) if any(below) and _are_units(below, header) else []
        header += [""] * (width - len(header))
    else:
        header, units = [], []
    # Rows whose samples are all missing are data too, and what follows them must keep its place in time.
    while start > (named or 0) and lines[start - 1].strip() and (header or lines[start - 1] == '""'):
        if any(dialect.bare_cells(lines[start - 1], separator)):
            break
        start -= 1
    if header and all(map(str.isdecimal, header)):
        header = header[:width]  # a logger may number more inputs than it writes
    return Header(start, header, units, valued, _stated_rate(above, separator))


def is_data(row: Sequence[str], valued: set[int]) -> bool:
    """Whether a row has a number, and no text in the columns that usually hold numbers."""
    found = [row[place] for place in valued if place < len(row) and not cells.is_missing(row[place])]
    return bool(found) and all(map(cells.is_value, found))


def _usual(path: Path, lines: Sequence[str], separator: str) -> tuple[set[int], int]:
    """The columns that hold a value in most rows, and how many cells most rows have."""
    lines = [line for line in lines if re.search(r"\d", line) and not cells.is_comment(line)]
    found = []
    for line in reversed(lines):
        row = dialect.bare_cells(line, separator)
        limits.check_channels(path, len(row))
        if places := [place for place, cell in enumerate(row) if cells.is_value(cell)]:
            found.append((places, len(row)))
        if len(found) == _JUDGED_ROWS:
            break
    counts = Counter(place for places, _ in found for place in places)
    valued = {place for place, count in counts.items() if 2 * count >= len(found)}
    widths = Counter(width for _, width in found)
    return valued or set(counts), max(widths, key=lambda width: (widths[width], width), default=0)


def _numeric_titles(lines: Sequence[str], separator: str, valued: set[int]) -> int:
    """How many lines to pass over, because a year, a date or a count in them would look like a first row of data."""
    rows = [dialect.row_of(line, separator) for line in lines[:_TITLE_LINES]]
    if len(valued) < 2 or not any(is_data(row, valued) for row in rows):
        return 0
    full = [len(row) > max(valued) and all(row[place] for place in valued) for row in rows]
    words = [{n for n, cell in enumerate(row) if cells.is_word(cell) and not cells.is_missing(cell)} for row in rows]
    named = [place for place, found in enumerate(words) if valued <= found]
    if not named:
        return next((place for place, row in enumerate(rows) if len(row) > max(valued)), 0)
    header = 0
    # Above the header there may be another table, such as one of registers in hexadecimal.
    for place in named:
        if {"time", "timestamp"}.intersection(names.words(" ".join(rows[place]))):
            return place
        samples = (row for row, whole in zip(rows[:place], full, strict=False) if whole and is_data(row, valued))
        if all("0x" in "".join(row) and "0x" not in lines[-1] for row in samples):
            header = place
    return header


def _first_row(lines: Sequence[str], separator: str, valued: set[int], skipped: int) -> int | None:
    rows: list[list[str]] = []
    for start, line in enumerate(lines):
        rows.append(dialect.row_of(line, separator))
        if start >= skipped and is_data(rows[start], valued):
            break
    else:
        return None
    # A bad cell in the first rows is a fault to report, not a header.
    for place in range(start - 1, skipped - 1, -1):
        if NOISE in lines[place]:
            break
        if any(above := rows[place]):
            if not (all(map(cells.is_missing, above)) or _is_faulty(above, rows[place - 1] if place else [], valued)):
                break
            # A row of dashes may be the units, or a rule below the header.
            if not set("".join(above)) <= {"-"} or len(above) == 1:
                start = place
    return start


def _is_faulty(row: Sequence[str], above: Sequence[str], valued: set[int]) -> bool:
    """Whether a row with text is a damaged row of data, rather than a header such as ``time_s,740,850``."""
    values = [row[place] for place in valued if cells.is_value(row[place])] if len(row) > max(valued) else []
    if not values or _statements(" ".join(row)):
        return False
    lead = row[min(valued)]
    if not cells.is_word(lead) or re.search(r"[\s~<>]\d|\d[.,]\d", lead):
        return True
    below_header = len(above) >= len(row) and all(above[place] and cells.is_word(above[place]) for place in valued)
    return below_header and not re.match(r"time|t\b|t_|sample", lead, re.IGNORECASE)


def _is_numeric_header(path: Path, lines: Sequence[str], separator: str) -> bool:
    """Whether the first row numbers the columns, or gives their wavelengths, in place of samples."""
    first = dialect.bare_cells(lines[0], separator)
    if not (labels := [int(cell) for cell in first[not first[0] :] if re.fullmatch("[0-9]{1,4}", cell)]):
        return False
    later = [dialect.bare_cells(line, separator) for line in lines[1:]]
    counts = len(labels) > 1 and labels in (list(range(len(first))), list(range(1, len(first) + 1)))
    if counts and len(later) >= 10 and all(len(row) < len(first) for row in later):
        return True
    later = [row for row in later if len(row) == len(first)]
    below = [[cells.number(cell, "") for cell in column] for column in zip(*later, strict=True)][not first[0] :]
    values = [[value for value in column if value is not None] for column in below]
    if len(labels) != len(values) or min(map(len, values), default=0) < 10:
        return False
    fractional = all(2 * sum(value % 1 > 0 for value in column) > len(column) for column in values)
    far = all(is_far(label, column) for label, column in zip(labels, values, strict=True))
    if labels == list(range(len(labels))):
        is_header = not first[0] or (fractional and values[0] != sorted(values[0]) and (far or len(labels) > 1))
        is_header = is_header or (counts and far)
    elif counts:
        is_header = far or (fractional and values[0] != sorted(values[0]))
    else:
        is_header = far and 1 < len(set(labels)) == len(labels) and all(400 <= label <= 1100 for label in labels)
    if is_header:
        notices.warn(f"{path}: the first row, {', '.join(first)}, was taken as names, since it is unlike the others.")
    return is_header


def _holds_sample(name: str, lines: Sequence[str]) -> bool:
    """Whether the text above a single column is a word and a number like those below it."""
    found = re.fullmatch(r"[^\d]{1,10} (\d\d[\d.]*)", name)
    values = [value for line in lines if (value := cells.number(cells.bare(line), "")) is not None]
    return bool(found and values and (value := cells.number(found[1], "")) and not is_far(value, values))


def is_far(value: float, others: Sequence[float]) -> bool:
    """Whether a value lies further outside the range of the others than that range is wide."""
    low, high = min(others), max(others)
    return not 2 * low - high <= value <= 2 * high - low


def _header(above: Sequence[str], separator: str, width: int, doubt: bool) -> tuple[list[str], list[str]]:
    """The names and the units. Titles, rules and notes are told from them by their width and their content."""
    above = [line for line in above if not re.fullmatch(r"[-=_+|,;\s]*[-=_]{3}[-=_+|,;\s]*|.?sep=.*", line)]
    above = [line for line in above if not (_statements(line) and _RATE.match(line.lstrip("#%/\"' ")))]
    above = [line for line in above if not (dialect.is_banner(line) or _INTERVAL.match(line))]
    plain = [_names(line, separator, width) for line in above if not cells.is_comment(line)]
    remarks = [_names(line.lstrip("#%/ "), separator, width) for line in above if cells.is_comment(line)]
    if width > 1:
        wide = [row for row in plain if sum(map(bool, row)) > 1 or (len(row) >= width and any(row[1:]))]
        marked = [row for row in remarks if len(row) == width]
        plain = wide or [row for row in plain if len(row) >= width] or marked or (plain if doubt else [])
    if len(plain) > 1 and _are_units(plain[-1], plain[-2]):
        return plain[-2], _units(plain[-1])
    return (plain[-1] if plain else []), []


def _units(row: Sequence[str]) -> list[str]:
    return [cell.strip("[]() ") * (cell != "-") for cell in row]


def _names(line: str, separator: str, width: int) -> list[str]:
    row = dialect.bare_cells(line, separator)
    if separator == SPACES and len(row) != width:
        # Names may hold spaces themselves, as Time [s] does.
        tries = (re.split(pattern, line.strip()) for pattern in (r"\s{2,}|\t", r"\s+(?![\s\[(])"))
        row = next((found for found in tries if len(found) == width), row)
    return [names.tidy(cell) for cell in row]


def _are_units(row: Sequence[str], above: Sequence[str]) -> bool:
    if any(row[len(above) :]) or not all(name for name, cell in zip(above, row, strict=False) if cell):
        return False
    units, titles = list(filter(None, row)), list(filter(None, above))
    # Names differ from each other, and units need not.
    repeats = len(set(units)) < len(units) == len(titles) == len(set(titles))
    times = names.time_unit_s(row[0]) is not None and names.is_unit(row[0]) and "time" in above[0].lower()
    return all(map(names.is_unit, units)) or repeats or times


def _statements(line: str) -> list[re.Match[str]]:
    """Where a line states a rate. In a header such as ``FS 1,FS 2`` or ``t,sample_rate,740``, it only seems to."""
    found = _RATE.finditer(line)
    return [m for m in found if re.search("(?i)[:=]|hz|sps", m[0]) or not re.search(r"\w", line.replace(m[0], ""))]


def _stated_rate(above: Sequence[str], separator: str) -> float | None:
    """The sampling rate, if the lines agree on one and leave no doubt about its unit or its digits."""
    rates = set()
    for found in (found for line in above for found in _statements(line)):
        unit = (found["after"] or found["before"] or "").lower()
        in_doubt = re.fullmatch(r"[1-9]\d?[.,]\d{3}", found["rate"]) and found["rate"].endswith("00") and unit != "khz"
        if unit not in _RATE_UNITS or in_doubt or ("," in found["rate"] and separator == ","):
            return None
        rates.add(float(found["rate"].replace(",", ".")) * _RATE_UNITS[unit])
    for found in filter(None, map(_INTERVAL.search, above)) if not rates else ():
        step, unit = filter(None, found.groups())
        if step_s := float(step.replace(",", ".")) * (names.time_unit_s(unit) or 0):
            # It is rounded to the digits that it has, if it has many.
            digits = len(re.sub(r"e.*|\D", "", step.lower()).strip("0"))
            rates.add(roundest(1 / step_s, 5 * 10.0**-digits if digits > 3 else 1e-12))
    return rates.pop() if len(rates) == 1 and 0 < min(rates) < 1e9 else None
