"""Write signals, and rows of text and numbers, as CSV.

Signals become text a whole array at a time. Python's own formatting takes several times as long, and holds its lock.
"""

import csv
import functools
import io
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from dqpp.progress import Progress
from dqpp.recording import Floats

Words = NDArray[np.uint32]
"""Texts as ``(words, texts)``, four bytes a word. Zero bytes are padding, and may lie anywhere."""

_DIGITS = 9
_BLOCK_ROWS = 8192
_TIME_WORDS = 7  # hold any float
_EXPONENTS = range(-99, 100)
_ROUNDING = 3e-16  # of a scaled value: the factor and the product are each rounded once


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


def as_words(texts: Iterable[str], width: int) -> Words:
    """ASCII texts that fit into ``width`` words."""
    return np.array(list(texts), dtype=f"S{4 * width}").view(np.uint32).reshape(-1, width).T.copy()


def as_lines(columns: Sequence[Words]) -> bytes:
    """The columns' first texts, then their second ones, and so on."""
    return np.stack([word for words in columns for word in words if word.any()]).T.tobytes().translate(None, b"\0")


def numerals(values: Floats, digits: int) -> Words:
    """Each value as ``f",{value:.{digits}g}"`` writes it, but NaN as the comma alone."""
    (scales, before_point, heads, tails), triples = _by_exponent(digits), _triples()
    size, groups = np.abs(values, dtype=float), max(3, -(-digits // 3))
    with np.errstate(all="ignore"):
        exponent = np.fmin(np.fmax(np.log10(size) - _EXPONENTS[0], 0), len(_EXPONENTS) - 1).astype(np.intp)
        scaled = size * scales[exponent]
        rounded = np.rint(scaled)
        # Zero, NaN, infinity and whatever lies too near a tie are left to Python.
        is_sure = 0.5 - np.abs(scaled - rounded) > _ROUNDING * scaled
        is_sure &= (scaled > 10.0 ** (digits - 1)) & (rounded < 10.0**digits)
    mantissa = np.where(is_sure, rounded, 0).astype(np.int64) * 10 ** (3 * groups - digits)

    words, signed = np.empty((groups + 3, len(values)), np.uint32), 2 * exponent + (values < 0)
    words[0], words[1], words[-1] = heads[0][signed], heads[1][signed], tails[exponent]
    goes_on = np.zeros(len(values), bool)  # whether a later group has a digit other than 0
    for group in reversed(range(groups)):
        leading = mantissa // 1000
        triple, mantissa = mantissa - 1000 * leading, leading
        by_point = 2000 * (before_point - 3 * group).clip(0, 4)
        words[2 + group] = triples[by_point[exponent] + 1000 * goes_on + triple]
        goes_on |= triple > 0
    unsure = np.flatnonzero(~is_sure)
    texts = (f",{value:.{digits}g}".removesuffix("nan") for value in values[unsure].tolist())
    words[:, unsure] = as_words(texts, len(words))
    return words


@functools.cache
def _by_exponent(digits: int) -> tuple[Floats, NDArray[np.int64], Words, Words]:
    """The factor that makes the digits whole, how many lie before the point, and what goes before and after them."""
    scales = np.array([float(f"1e{digits - 1 - exponent}") for exponent in _EXPONENTS])
    before_point = np.array([max(exponent + 1, 0) if -4 <= exponent < digits else 1 for exponent in _EXPONENTS])
    zeros = ["0." + "0" * (-1 - exponent) if -4 <= exponent < 0 else "" for exponent in _EXPONENTS]
    heads = as_words((f",{sign}{start}" for start in zeros for sign in ("", "-")), 2)
    tails = as_words(("" if -4 <= exponent < digits else f"e{exponent:+03d}" for exponent in _EXPONENTS), 1)
    return scales, before_point, heads, tails[0]


@functools.cache
def _triples() -> Words:
    """Three digits, by how many lie before the point (4 if it comes later), whether more follow, and their value."""

    def text(point: int, goes_on: bool, digits: str) -> str:
        fraction = digits[point:] if goes_on else digits[point:].rstrip("0")
        has_point = 0 < point < 4 and (goes_on or fraction)
        return digits[:point] + ("." if has_point else "") + fraction

    cases = itertools.product(range(5), (False, True), (f"{value:03d}" for value in range(1000)))
    return as_words(itertools.starmap(text, cases), 1)[0]
