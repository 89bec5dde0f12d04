"""Find where a text's rows of data end: above a footer, or above a last line that was cut short."""

import re
from collections import deque
from collections.abc import Sequence

from dqpp.io import limits
from dqpp.io.text import cells, dialect
from dqpp.io.text.encoding import Text, numbered_lines
from dqpp.io.text.header import Header, is_data, is_far
from dqpp.io.time import clocks
from dqpp.validation import notices

CONTENT = re.compile(r"[^\s,;|]")

_TAIL_LINES = 200
_COMPARED_ROWS = 50
_ENOUGH_ROWS = 8


def last_line(text: Text, first_line: int, separator: str, heading: Header) -> int:
    """Go through the text without parsing it, to refuse one that is too large and to find its last row of data."""
    path, valued, pieces = text.path, heading.valued, deque[tuple[int, str]]()
    for first, piece in text.pieces():
        limits.check_size(path, first, limits.MAX_VALUES, "lines")
        limits.check_size(path, first * max(len(heading.names), max(valued) + 1), limits.MAX_CELLS, "cells")
        if CONTENT.search(piece):
            pieces.append((first, piece))
            while len(pieces) > 1 and first - pieces[1][0] > _TAIL_LINES:
                pieces.popleft()
    numbered = (pair for piece in pieces for pair in zip(*numbered_lines(*piece), strict=True))
    tail = [(number, line) for number, line in numbered if number >= first_line and CONTENT.search(line)][
        -5 * _TAIL_LINES :
    ]
    rows: list[tuple[int, list[str]]] = []
    for number, line in reversed(tail):
        row = dialect.row_of(line, separator)
        if not any(row) and line.strip() != '""':  # which is how a single column writes a missing value
            continue
        if rows or not _is_footer(row, valued):
            rows.append((number, row))
        elif any(cells.is_value(cell) for cell in row):
            notices.warn(f"{path}: line {number}, which starts with {next(filter(None, row))[:40]!r}, was left out.")
        if len(rows) > _COMPARED_ROWS:
            break
    if not rows:
        return tail[-1][0] if tail else 0
    (number, row), earlier = rows[0], [row for _, row in rows[1:] if is_data(row, valued)]
    if not earlier:
        return number
    is_open = number == tail[-1][0] and CONTENT.search(pieces[-1][1].rpartition("\n")[2])
    above = [other[len(row) - 1] for other in earlier if len(other) >= len(row)]
    if len(row) < min(len(dialect.trimmed(other)) for other in earlier) or (is_open and _is_stump(row[-1], above)):
        notices.warn(f"{path}: the last line, {number}, is cut short and was left out.")
        return rows[1][0]
    if is_open and len(earlier) > 1 and _is_stunted(row[-1], [other[-1] for other in earlier]):
        notices.warn(f"{path} ends in {row[-1]} without a line end. Check that this number is not cut short.")
    return number


def _is_footer(row: Sequence[str], valued: set[int]) -> bool:
    """Whether a row starts with a word and is no row of data. One that starts with a number is a fault to report."""
    lead = next(filter(None, row), "")
    is_rule = bool(re.fullmatch(r"[-=_*]{3,}", lead))
    return is_rule or (not cells.is_missing(lead) and cells.is_word(lead) and not is_data(row, valued))


def _is_stump(cell: str, above: Sequence[str]) -> bool:
    """Whether the file's last cell is only the start of one like those above it."""
    if not all(map(cells.is_value, above)):
        return False
    if cell in ("", "-") or not (cells.is_value(cell) or cells.is_missing(cell)):
        return not re.search(r"[a-df-su-z]", cell, re.IGNORECASE)
    if len(above) < _ENOUGH_ROWS or cells.is_missing(cell):
        return False
    if clocks.is_stamp(above[0]):
        return len(cell) < min(map(len, above))
    decimals = {_decimals(other) for other in above}
    return (len(decimals) == 1 and _decimals(cell) < min(decimals)) or _is_stunted(cell, above)


def _is_stunted(cell: str, above: Sequence[str]) -> bool:
    """Whether a number is both shorter than those above and far from them."""
    value, *others = (cells.number(text, "") for text in (cell, *above))
    known = [other for other in others if other is not None]
    if not value or len(known) < len(others):  # a whole number is never cut to 0, which marks a loss
        return False
    return len(cell) < min(map(len, above)) and is_far(value, known)


def _decimals(cell: str) -> int:
    found = re.search(r"[.,].*", cell)
    return len(found[0]) if found else 0
