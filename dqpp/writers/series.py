"""Write signals, and rows of text and numbers, as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np

from dqpp.progress import Progress
from dqpp.recording import Floats
from dqpp.writers.numerals import as_lines, as_words, numerals

_DIGITS = 9
_BLOCK_ROWS = 8192
_TIME_WORDS = 7  # hold any float


def write_series(path: Path, time_s: Floats, columns: Mapping[str, Floats], progress: Progress | None = None) -> None:
    """Write ``time_s`` and the columns, all of shape ``(time,)``. NaN becomes a blank."""
    series = [(values, _digits(values)) for values in columns.values()]
    with path.open("wb") as file:
        file.write(header_line(columns).encode(errors="replace"))
        for start in range(0, len(time_s), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            times = (f"\n{time!r}".removesuffix("nan") for time in time_s[rows].round(9).tolist())
            cells = [as_words(times, _TIME_WORDS), *(numerals(values[rows], digits) for values, digits in series)]
            file.write(as_lines(cells))
            if progress:
                progress(min(1, rows.stop / len(time_s)))
        file.write(b"\n")


def header_line(names: Iterable[str]) -> str:
    """``time_s`` and the names as a line of CSV, without its end."""
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(["time_s", *map(as_text, names)])
    return line.getvalue()[:-1]


def _digits(values: Floats) -> int:
    """Enough to keep the variation's digits, however large the level that it rides on."""
    finite = values[np.isfinite(values)]
    if not len(finite) or not (spread := np.ptp(finite)):
        return 17
    return min(17, _DIGITS + max(0, int(np.ceil(np.log10(np.abs(finite).max() / spread)))))


def as_text(name: str) -> str:
    """Keep spreadsheets from running a name as a formula."""
    return f"'{name}" if name.startswith(("=", "+", "-", "@", "\t", "\r")) else name


def write_rows(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, object]]) -> None:
    """What a row lacks, None and NaN become blanks."""
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(as_text, columns))
        writer.writerows([_cell(row.get(key)) for key in columns] for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{9 if abs(value) < 1e6 else 15}g}"
    return as_text(value) if isinstance(value, str) else value
