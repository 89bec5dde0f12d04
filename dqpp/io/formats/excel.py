"""Excel workbooks, through ``openpyxl`` and ``xlrd``. Each worksheet is copied to text, and read as text is."""

import datetime
import io
import re
import shutil
import tempfile
import warnings
import zipfile
from collections.abc import Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.formats.text import NoTableError, read_sheet
from dqpp.io.table import Sheet, main_sheets
from dqpp.io.text.encoding import Text
from dqpp.io.text.layout import Layout
from dqpp.io.time import clocks

_MAX_ROWS = 1 << 20
# The libraries hold all of an .xls file in memory, and all of an .xlsx file but its worksheets.
_MAX_HELD_BYTES = 200_000_000
_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(\w+)/")

_Rows = Iterable[Sequence[Any]]


def open_sheets(path: Path, layout: Layout) -> Iterator[list[Sheet]]:
    """The worksheets that hold numbers. If several do, their names come before those of their columns."""
    with ExitStack() as stack:
        sheets = {}
        with path.open("rb") as file:
            worksheets = _new_worksheets if file.read(2) == b"PK" else _old_worksheets
            for title, rows in stack.enter_context(closing(worksheets(path, file))):
                copy = stack.enter_context(tempfile.TemporaryFile())
                # Numbers are copied with a point. The user's marks are those of a CSV file pasted into one column.
                given = layout if _copy(path, rows, copy) else replace(layout, delimiter="\t", decimal=None)
                with suppress(NoTableError):
                    sheets[names.tidy(title)] = read_sheet(Text(path, copy, "utf-8-sig", None), given, "row")
        if not sheets:
            raise InputError(f"{path} has no worksheet with rows of numbers. Give one row for each sample.")
        main = main_sheets(list(sheets.values()))
        yield [sheet if [sheet] == main else sheet.titled(title) for title, sheet in sheets.items()]


def _new_worksheets(path: Path, file: IO[bytes]) -> Generator[tuple[str, _Rows], None, None]:
    import openpyxl
    from openpyxl.utils.datetime import to_excel

    def value(cell: Any) -> Any:
        return _dated(to_excel(cell, book.epoch), book.epoch) if isinstance(cell, datetime.datetime) else cell

    with zipfile.ZipFile(file) as archive:
        parts = [part for part in archive.infolist() if not part.filename.startswith("xl/media/")]
    held = sum(part.file_size for part in parts if not part.filename.startswith("xl/worksheets/"))
    limits.check_size(path, held, _MAX_HELD_BYTES, "bytes of text and styles")
    limits.check_size(path, sum(part.file_size for part in parts), limits.MAX_BYTES // 4, "bytes, unpacked")
    with tempfile.TemporaryFile() as copy:
        with warnings.catch_warnings(action="ignore", category=UserWarning):  # about styles and extensions
            book = openpyxl.load_workbook(_transitional(file, copy), read_only=True, data_only=True, keep_links=False)
        with closing(book):
            for worksheet in book.worksheets:
                worksheet.reset_dimensions()  # which some programs state wrongly
                yield worksheet.title, (list(map(value, row)) for row in worksheet.values)


def _transitional(file: IO[bytes], copy: IO[bytes]) -> IO[bytes]:
    """A workbook in Strict Open XML, copied with the namespaces that the library knows. Any other as it is."""
    with zipfile.ZipFile(file) as archive, zipfile.ZipFile(copy, "w") as renamed:
        if b"purl.oclc.org/ooxml" not in archive.read("xl/workbook.xml"):
            return file
        for name in (name for name in archive.namelist() if not name.startswith("xl/media/")):
            with archive.open(name) as source, renamed.open(name, "w") as target:
                target.write(_STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", source.read(1 << 20)))
                shutil.copyfileobj(source, target)
    return copy


def _old_worksheets(path: Path, file: IO[bytes]) -> Generator[tuple[str, _Rows], None, None]:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _dated(cell.value, datetime.datetime(*((1904, 1, 1) if book.datemode else (1899, 12, 30))))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    limits.check_size(path, file.seek(0, io.SEEK_END), _MAX_HELD_BYTES, "bytes")
    file.seek(0)
    book = xlrd.open_workbook(file_contents=file.read(), logfile=io.StringIO())
    for worksheet in book.sheets():
        yield worksheet.name, ([value(cell) for cell in row] for row in worksheet.get_rows())


def _dated(days: float, epoch: datetime.datetime) -> datetime.datetime | datetime.timedelta:
    """Excel counts days. A few of them are a time that has run past midnight, and many are a date."""
    since = datetime.timedelta(milliseconds=round(days * 1000 * clocks.DAY_S))
    return epoch + since if clocks.has_date(since.total_seconds()) else since


def _copy(path: Path, rows: _Rows, copy: IO[bytes]) -> bool:
    """Write a worksheet as text with tabs, and tell whether it is a single column of text."""
    width, fractional = 0, False
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        for number, row in enumerate(rows, 1):
            limits.check_size(path, number, _MAX_ROWS, "rows in a worksheet")
            fractional = fractional or any(isinstance(value, float) and value % 1 for value in row)
            line = "\t".join(map(_text, row)).rstrip("\t")
            limits.check_channels(path, width := max(width, line.count("\t") + 1))
            # Blank cells must not make a row look like an empty line, or like one that was cut short.
            copy.write((line + "\t" * (width - 1 - line.count("\t")) + "\n").encode(errors="replace"))
            limits.check_size(path, copy.tell() if number % 1000 == 0 else 0, limits.MAX_BYTES // 4, "bytes, unpacked")
    return width <= 1 and not fractional


def _text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if value is None else names.tidy(str(value)).replace('"', "'")
