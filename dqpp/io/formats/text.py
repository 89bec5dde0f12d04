"""Delimited text, as a sheet that is read a few thousand lines at a time."""

import stat
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice, pairwise
from operator import eq, gt
from pathlib import Path
from typing import IO

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.table import Column, Sheet
from dqpp.io.text import cells, dialect, terminal
from dqpp.io.text.body import CONTENT, Body, last_line
from dqpp.io.text.devices import as_device_wrote
from dqpp.io.text.encoding import WESTERN, Text, open_text
from dqpp.io.text.header import KEYED, Header, find_header, is_far
from dqpp.io.text.layout import Layout
from dqpp.io.time import clocks
from dqpp.validation import notices

_HEAD_LINES = 1000
_JUDGED_ROWS = 200
_MAX_BLOCKS = 1000


class NoTableError(InputError):
    """The text holds no rows of numbers."""


def open_sheets(path: Path, layout: Layout) -> Iterator[list[Sheet]]:
    """The sheet of a text file or a named pipe, or one for each block of recording that it holds."""
    mode = path.stat().st_mode
    if not (stat.S_ISREG(mode) or stat.S_ISFIFO(mode)):
        raise InputError(f"{path} is not a file. Give the path of one.")
    with ExitStack() as stack:
        file: IO[bytes] = stack.enter_context(path.open("rb"))
        if not file.seekable():
            pipe, file = file, stack.enter_context(tempfile.TemporaryFile())
            while chunk := pipe.read(1 << 20):
                limits.check_size(path, file.tell() + file.write(chunk), limits.MAX_BYTES, "bytes of text")
        lines = _head(text := open_text(path, file))[1]
        if table := terminal.as_table(text, lines, layout):
            copy = stack.enter_context(tempfile.TemporaryFile())
            for line in table:
                limits.check_size(path, copy.tell() + copy.write(f"{line}\n".encode()), limits.MAX_BYTES, "bytes")
            # The header is line 0, so that the others keep their numbers.
            text = Text(path, copy, "utf-8-sig", None, first=0)
            layout = replace(layout, delimiter="\t", header_line=0)
        elif lines and (key := KEYED.match(lines[0])) and len(blocks := _blocks(text, key[0])) > 1:
            yield [read_sheet(block, layout).titled(f"block{number}") for number, block in enumerate(blocks, 1)]
            return
        yield [read_sheet(text, layout)]


def read_sheet(text: Text, layout: Layout, line_word: str = "line") -> Sheet:
    """Find what the user has not said of a text's layout from its first and last lines."""
    path, (numbers, lines) = text.path, _head(text, layout.header_line or 0)
    named = None if layout.header_line is None else sum(number <= layout.header_line for number in numbers)
    separator = layout.delimiter or dialect.find_separator(lines[max(0, (named or 0) - 1) :], layout.decimal)
    if not (heading := find_header(path, lines, separator, layout, named)):
        if not any(map(CONTENT.search, lines)):
            raise NoTableError(f"{path} is empty. Check the export.")
        where = f"below line {layout.header_line}" if layout.header_line else f"in its first {len(lines)} line(s)"
        raise NoTableError(
            f"{path} has no rows of numbers {where}. Give a table of plain numbers, without units or other text in "
            f"their cells, or say how it is laid out, with "
            f"{layout.key('delimiter', 'MARK')} or {layout.key('header_line', 'N')}."
        )
    if named is None:
        heading = as_device_wrote(path, heading, lines, separator)
    if text.code_page not in (None, WESTERN) and not "".join(heading.names).isascii():
        notices.warn(f"{path} is not UTF-8, and was read as {text.code_page}. If its names look wrong, save it so.")

    first = numbers[min(heading.start, len(numbers) - 1)]
    last = last_line(text, first, separator, heading)
    lines = [line for number, line in zip(numbers, lines, strict=True) if first <= number <= last]
    rows = [dialect.bare_cells(line, separator) for line in lines[:_JUDGED_ROWS] if not cells.is_comment(line)]
    rows = [row[: len(heading.names)] + dialect.without_remark(row[len(heading.names) :]) for row in rows]
    dialect.check_split(path, rows, heading.names, separator, layout)
    columns = _columns(heading, rows)
    # In a single column an empty line is a missing sample, unless every line is followed by one.
    spaced = len(lines) > 4 and not any(map(str.strip, lines[1::2]))
    body = Body(
        replace(text, lines=range(first, last + 1)),
        layout,
        separator,
        *dialect.find_marks(path, rows, separator, layout),
        width=max(column.number for column in columns),
        least=_least_cells(rows, columns),
        keeps_empty=len(columns) == 1 and not spaced,
        stamped=frozenset(column.number for column in columns if _first_stamp(rows, column.number - 1)),
        line_word=line_word,
    )
    head = body.read(columns, (numbers[heading.start :][: len(lines)], lines))
    return Sheet(**vars(replace(head, fs=heading.fs)), rows=last + 1 - first, read=body.read, clock_s=heading.clock_s)


def _head(text: Text, skipped: int = 0) -> tuple[list[int], list[str]]:
    head, size = {}, 0
    for number, line in islice(text.numbered(), _HEAD_LINES + skipped):
        head[number] = line
        if (size := size + len(line)) > limits.LONGEST_FILE_LINE * (1 + bool(skipped)):
            break
    return list(head), list(head.values())


def _blocks(text: Text, key: str) -> list[Text]:
    """LabChart writes its whole header again after each pause."""
    starts = list(islice((number for number, line in text.numbered() if line.startswith(key)), _MAX_BLOCKS + 1))
    limits.check_size(text.path, len(starts), _MAX_BLOCKS, "blocks")
    return [replace(text, lines=range(start, stop)) for start, stop in pairwise([*starts, text.lines.stop])]


def _columns(heading: Header, rows: Sequence[list[str]]) -> list[Column]:
    filled = {place for row in rows for place, cell in enumerate(row) if cell}
    columns = []
    # A separator at the end of every line makes no column, but blank cells before the last one do.
    for place in range(max(len(heading.names), max(filled) + 1)):
        name, unit, alias = ("".join(row[place : place + 1]) for row in (heading.names, heading.units, heading.aliases))
        if name or place in filled or (not heading.names and min(filled) < place < max(filled)):
            stamp = _first_stamp(rows, place)
            column = Column(
                f"{name} [{unit}]" if stamp and ":" in unit else name or str(place + 1),
                "s" if stamp else names.tidy(unit),
                alias=alias,
                is_clock=bool(stamp) and not clocks.is_elapsed(stamp, f"{name} {unit}"),
                number=place + 1,
                is_signal=heading.signals is None or place in heading.signals,
            )
            columns.append(column)
    return columns


def _least_cells(rows: Sequence[list[str]], columns: Sequence[Column]) -> int:
    """As many as most rows have, if the longer rows show that it is the last columns which are seldom filled."""
    usual = sorted(map(len, filter(None, rows)))[sum(map(bool, rows)) // 2]
    short, long = ([cells.number(row[usual - 1], "") for row in rows if test(len(row), usual)] for test in (eq, gt))
    known = [value for value in short if value is not None]
    is_shifted = bool(known) and any(value is None or is_far(value, known) for value in long)
    return max(column.number for column in columns) if is_shifted else usual


def _first_stamp(rows: Sequence[list[str]], place: int) -> str:
    """A column's first clock time, if most of its cells are such."""
    found = [row[place] for row in rows[:20] if place < len(row) and row[place]]
    stamps = list(filter(clocks.is_stamp, found))
    return stamps[0] if stamps and 2 * len(stamps) >= len(found) else ""
