"""How a text separates its cells, and what the commas, points and spaces in its numbers mean.

Where two readings are possible, it is refused, and both are shown.
"""

import csv
import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io.text import cells
from dqpp.io.text.encoding import NOISE
from dqpp.io.text.layout import NO_SEPARATOR, SPACES, Layout
from dqpp.validation import notices

_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*|interval=(\t).*', re.IGNORECASE)
_WORD = re.compile(r"(?:\S|(?<=\d)[\xa0\u2009\u202f](?=\d{3}\b))+")
_JUDGED_LINES = 50
Rows = Sequence[Sequence[str]]

_HUNDREDS = re.compile(r"[+-]?[1-9]\d\d")
_FEW_THOUSANDS = re.compile(r"\.\d{3}(?<![\d.]\d\.\d{3})(?!\d)")
_ENOUGH_ROWS = 10


def words(line: str) -> list[str]:
    """What spaces part. One that does not break, before three digits, marks thousands."""
    return line.split() if line.isascii() else _WORD.findall(line)


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return words(line) if separator == SPACES else line.split(separator)
    line = " ".join(words(line)) if separator == SPACES else line
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def bare_cells(line: str, separator: str) -> list[str]:
    """A line's cells, without the spaces and quotes round them."""
    return list(map(str.strip if line.isascii() and "'" not in line else cells.bare, split(line, separator)))


def row_of(line: str, separator: str) -> list[str]:
    """As `bare_cells`, but a comment has none."""
    return [] if cells.is_comment(line) else bare_cells(line, separator)


def trimmed(row: Sequence[str]) -> list[str]:
    """A row without the blank cells at its end."""
    return list(row[: max((place + 1 for place, cell in enumerate(row) if cell), default=0)])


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
    rows = {mark: row for mark in rivals if all(map(cells.is_number, row := bare_cells(lines[0], mark)))}
    return any(len(split(title, mark)) == len(row) > 1 for mark, row in rows.items() for title in titles)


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


def find_marks(path: Path, rows: Rows, separator: str, layout: Layout) -> tuple[str, str]:
    """The decimal mark, and which of point and comma marks thousands. Each is empty if the rows do not show it."""
    if layout.decimal:
        return layout.decimal, cells.OTHER_MARK[layout.decimal]
    numbers = [cell for row in rows for cell in row if cells.is_number(cell)]
    twice = (cell for cell in numbers if cell.count(".") + cell.count(",") > 1)
    if len(shown := set(map(cells.thousands_mark, twice)) & {".", ","}) == 1:
        return cells.OTHER_MARK[thousands := shown.pop()], thousands
    commas, points = ([cell for cell in numbers if mark in cell] for mark in ",.")
    if not commas and all(map(cells.THOUSANDS.fullmatch, points)):
        if points and separator == ";":
            notices.warn(
                f"{path} has numbers such as {points[0]}, whose point was taken as a decimal point. If it marks "
                f"thousands, add {layout.key('decimal', ',')}."
            )
        return "", ""
    in_doubt = all(map(cells.THOUSANDS.fullmatch, commas))
    if len(points) > len(commas) or (points and in_doubt):
        return ".", ""
    if in_doubt:
        raise InputError(f"{path} has numbers such as {commas[0]}, {both_marks(commas[0], layout)}")
    for column in zip_longest(*rows, fillvalue=""):
        if separator not in (",", NO_SEPARATOR) and are_pairs(column):
            raise InputError(
                f"{path} has cells such as {column[0]}, which may be {column[0].replace(',', '.')}, or the two numbers "
                f"{column[0].replace(',', ' and ')}. Add {layout.key('decimal', ',')}, or use one separator throughout."
            )
    return ",", ""


def check_points(path: Path, lines: Sequence[str], separator: str, layout: Layout) -> None:
    """Refuse a column that goes from the likes of 998 to those of 1.002."""
    rows = [bare_cells(line, separator) for line in lines] if _FEW_THOUSANDS.search("\n".join(lines)) else []
    for column in zip_longest(*rows, fillvalue=""):
        points, whole = [cell for cell in column if "." in cell], list(filter(_HUNDREDS.fullmatch, column))
        if points and whole and all(map(cells.THOUSANDS.fullmatch, points)) and min(abs(float(n)) for n in points) < 10:
            raise InputError(f"{path} has numbers such as {points[0]}, {both_marks(points[0], layout)}")


def both_marks(cell: str, layout: Layout) -> str:
    """The end of a sentence that shows what a number such as 1,200 may be."""
    mark = "," if "," in cell else "."
    return (
        f"whose {'comma' if mark == ',' else 'point'} may mark decimals or thousands. "
        f"For {float(cell.replace(',', '.')):g}, add {layout.key('decimal', mark)}. "
        f"For {cell.replace(mark, '')}, add {layout.key('decimal', cells.OTHER_MARK[mark])}."
    )


def check_split(path: Path, rows: Rows, names: Sequence[str], separator: str, layout: Layout) -> None:
    """Refuse rows whose separator may as well lie inside their numbers."""
    width = max(len(trimmed(row)) for row in rows)
    if layout.delimiter or len(names) >= width:
        return
    wide = [row[:width] for row in rows if len(row) >= width and row[width - 1]]
    columns = list(zip(*wide, strict=True))
    cut = [place for place in range(width - 1) if _are_cut(columns[place], columns[place + 1])]
    # Two columns may look so by chance, but not all. And no number of its own starts with a 0.
    is_cut = 2 * len(cut) >= width - (width > 3) or any(cell[0] == "0" for n in cut for cell in columns[n + 1])
    if separator in (",", SPACES) and cut and is_cut:
        one, mark = "".join(pair := wide[0][cut[0] : cut[0] + 2]), "."
    elif separator == "," and (pair := _cut_decimal(wide[0], bool(names))):
        one, mark = ".".join(pair), ","
    elif names:
        raise InputError(
            f"{path} has more cells in its rows than the {len(names)} in its header. Name every column, or say where "
            f"the header is, as {layout.key('header_line', 'N')}."
        )
    else:
        if separator == NO_SEPARATOR and not layout.decimal:
            notices.warn(f"{path} has no header, and was read as one column with a decimal comma, not as two columns.")
        # With one decimal, nothing tells 1,5 from two whole numbers, but a second channel is seldom a single digit.
        elif separator == "," and len(rows) > _ENOUGH_ROWS and all(len(row) == 2 and len(row[1]) == 1 for row in rows):
            notices.warn(
                f"{path} has no header, and was read as two columns. For one, add {layout.key('decimal', ',')}."
            )
        return
    alone = f"add {layout.key('delimiter', 'none')} {layout.key('decimal', ',' if ',' in one else mark)}"
    raise InputError(
        f"{path} has {f'more cells in its rows than the {len(names)} in its header, and ' * bool(names)}"
        f"{separator.join(pair)!r}, which may be the two numbers {' and '.join(pair)}, or the one number {one}. "
        f"For two, add {layout.key('delimiter', separator)}. "
        f"For one, {alone if width == 2 else 'save it with another separator'}."
    )


def _cut_decimal(row: Sequence[str], has_too_many: bool) -> Sequence[str]:
    """Two cells that may be one number with a decimal comma. Who writes 1 200 or 1.200.000 would use one."""
    for whole, fraction in pairwise(row):
        is_grouped = cells.thousands_mark(whole) not in ("", "'", "\u2019") and not re.search(r"\s.*\.", whole)
        if fraction.isdecimal() and (is_grouped or (has_too_many and re.fullmatch(r"[+-]?\d+", whole))):
            return whole, fraction
    return ()


def _are_cut(first: Sequence[str], second: Sequence[str]) -> bool:
    """Whether two columns look like the thousands of some numbers, and the rest of them."""
    fits = all(re.fullmatch(r"[+-]?[1-9]\d{0,2}", cell) for cell in first)
    if len(first) < _ENOUGH_ROWS or not fits or not all(re.fullmatch(r"\d{3}([.,]\d+)?", cell) for cell in second):
        return False
    return len(set(first)) == 1 or any(cell[0] == "0" for cell in second)
