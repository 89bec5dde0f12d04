"""Settle what the commas, points and spaces in numbers mean. Where two readings are possible, refuse and show both."""

import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io.text import cells, dialect
from dqpp.io.text.layout import NO_SEPARATOR, SPACES, Layout
from dqpp.validation import notices

Rows = Sequence[Sequence[str]]

_HUNDREDS = re.compile(r"[+-]?[1-9]\d\d")
_FEW_THOUSANDS = re.compile(r"\.\d{3}(?<![\d.]\d\.\d{3})(?!\d)")
_ENOUGH_ROWS = 10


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
        if separator not in (",", NO_SEPARATOR) and dialect.are_pairs(column):
            raise InputError(
                f"{path} has cells such as {column[0]}, which may be {column[0].replace(',', '.')}, or the two numbers "
                f"{column[0].replace(',', ' and ')}. Add {layout.key('decimal', ',')}, or use one separator throughout."
            )
    return ",", ""


def check_points(path: Path, lines: Sequence[str], separator: str, layout: Layout) -> None:
    """Refuse a column that goes from the likes of 998 to those of 1.002."""
    rows = [dialect.bare_cells(line, separator) for line in lines] if _FEW_THOUSANDS.search("\n".join(lines)) else []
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
    width = max(place + 1 for row in rows for place, cell in enumerate(row) if cell)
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
