"""Find how a text separates its cells."""

import csv
import re
from collections.abc import Sequence

from dqpp.io.text import cells
from dqpp.io.text.encoding import NOISE
from dqpp.io.text.layout import NO_SEPARATOR, SPACES

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*|interval=(\t).*', re.IGNORECASE)
_WORD = re.compile(r"(?:\S|(?<=\d)[\xa0\u2009\u202f](?=\d{3}\b))+")
_JUDGED_LINES = 50


def words(line: str) -> list[str]:
    """What spaces part. One that does not break, before three digits, marks thousands."""
    return line.split() if line.isascii() else _WORD.findall(line)


def split(line: str, separator: str) -> list[str]:
    """A line's cells."""
    if '"' not in line:
        return words(line) if separator == SPACES else line.split(separator)
    line = " ".join(words(line)) if separator == SPACES else line
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def bare_cells(line: str, separator: str) -> list[str]:
    """A line's cells, without the spaces and quotes round them."""
    return list(map(str.strip if line.isascii() and "'" not in line else cells.bare, split(line, separator)))


def without_remark(row: list[str]) -> list[str]:
    """A row of data without a comment at its end."""
    return row[: next((n for n, cell in enumerate(row) if cell[:1] in "#/" and cells.is_comment(cell)), None)]


def is_banner(line: str) -> bool:
    """Whether a line is what a board says or garbles as it starts, and so no header."""
    return NOISE in line or line.rstrip().endswith(("..", "!"))


def are_pairs(column: Sequence[str]) -> bool:
    """Whether cells such as ``512,498`` are two whole numbers each. Among many decimals, some would start with a 0."""
    if len(column) < _JUDGED_LINES or not all(re.fullmatch(r"[+-]?\d+,[1-9]\d+", cell) for cell in column):
        return False
    whole, fractions = zip(*(cell.split(",") for cell in column), strict=True)
    return len(set(whole)) > 2 and len({fraction[0] for fraction in fractions}) < 7


def find_separator(lines: Sequence[str], decimal: str | None = None) -> str:
    """The separator that a first line declares, or else the one that makes numbers of the most text."""
    if lines and (declared := _DECLARED.fullmatch(lines[0].strip(" "))) and declared[1] in (None, *"\t;|, "):
        return declared[1] or declared[2]
    titles = [line for line in lines[:_JUDGED_LINES] if re.match(r"\W*[^\W\d]", line) and not cells.is_comment(line)]
    lines = [line.strip(" ") for line in lines if re.search(r"\d", line) and not cells.is_comment(line)]
    lines = lines[len(lines) // 2 :][:_JUDGED_LINES]
    # In a tie the first wins. Commas come late, as they may be decimal marks.
    found = [mark for mark in "\t;|, " if 2 * sum(mark in line for line in lines) > len(lines)]
    if _are_decimals(lines, surely=decimal == ","):
        return NO_SEPARATOR
    # No number holds one of these, so between two digits it parts them.
    if firm := [mark for mark in "\t;|" if all(re.search(rf'\d"? *[{mark}] *"?[+-]?\d', line) for line in lines)]:
        found = [mark for mark in found if mark in firm or mark == SPACES]
    if SPACES in found and (_has_header(titles, lines, found[:-1]) or not _spaces_part(lines, found[:-1])):
        found.remove(SPACES)
    scores = {mark: _score(lines, mark) for mark in found}
    return max(scores, key=lambda mark: scores[mark], default=",")


def _has_header(titles: Sequence[str], lines: Sequence[str], rivals: Sequence[str]) -> bool:
    """Whether one of the rivals of spaces makes a row of numbers, with a name for each."""
    for mark in rivals:
        row = bare_cells(lines[0], mark)
        if all(map(cells.is_number, row)) and any(len(split(title, mark)) == len(row) > 1 for title in titles):
            return True
    return False


def _spaces_part(lines: Sequence[str], rivals: Sequence[str]) -> bool:
    """Whether spaces may be what parts the cells, rather than lie inside some, as in a date with its time."""
    if not rivals:
        return _score(lines, SPACES) > _score(lines, ",")
    texts = [cell for line in lines for cell in bare_cells(line, SPACES) if not cells.is_value(cell)]
    return 2 * sum(any(mark in text for mark in rivals) for text in texts) <= len(lines)


def _score(lines: Sequence[str], separator: str) -> int:
    """How many digits are in cells that are numbers or times. Beside commas, a space is likelier to part two."""
    found = (cell for line in lines for cell in bare_cells(line, separator) if cells.is_value(cell))
    found = (cell for cell in found if not (separator == "," and cells.thousands_mark(cell) == " "))
    return sum(len(re.findall(r"\d", cell)) for cell in found if cell.count(",") < 2 or cells.thousands_mark(cell))


def _are_decimals(lines: Sequence[str], surely: bool) -> bool:
    """Whether every line is like ``1,5``, and some like ``1,05`` or ``-0,5``, which are no two whole numbers."""
    number = r"[+-]?(0|[1-9]\d*([.\xa0\u202f]\d{3})*)(,\d+([eE][+-]?\d+)?)?"
    if not all(re.fullmatch(number, line) for line in lines):
        return False
    return surely or any(re.search(r",0\d|^-0,|[\xa0\u202f].*,", line) for line in lines)
