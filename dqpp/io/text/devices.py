"""Text exports whose first lines have a meaning of their own."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from dqpp.errors import InputError
from dqpp.io import names
from dqpp.io.text import cells, dialect
from dqpp.io.text.header import KEYED, Header
from dqpp.io.time import clocks
from dqpp.io.time.grid import roundest

_EMPATICA_HZ = (1, 4, 32, 64)
_EXCEL_DAYS_TO_1970 = 25_569


def as_device_wrote(path: Path, heading: Header, lines: Sequence[str], separator: str) -> Header:
    above = "\n".join(lines[: heading.start])
    rows = [dialect.without_remark(dialect.bare_cells(line, separator)) for line in lines[heading.start :][:20]]
    if "OpenBCI" in above and (count := re.search(r"Number of channels = ([0-9]{1,2})\b", above)):
        # The biosignals follow the counter, in µV. Early versions write no header.
        return replace(heading, units=["", *["uV"] * int(count[1])], signals=range(1, int(count[1]) + 1))
    if "OpenSignals" in above:
        return _opensignals(heading, above)
    if keyed := [dialect.bare_cells(line, separator) for line in lines[: heading.start] if KEYED.match(line)]:
        return _labchart(heading, {row[0].rstrip("="): dialect.trimmed(row[1:]) for row in keyed}, rows)
    if count := re.search(r"/sample\W*\n\W*([0-9]{1,3}) channels?\b.*\n", above):
        return _biopac(heading, above, count, rows, separator)
    if heading.units and (interval := re.fullmatch(r"([0-9]*\.?[0-9]+(?:e-[0-9]{1,2})?) (\w+)", heading.units[0])):
        # PhysioBank's first column counts samples, and its unit is the time between them, to six digits.
        step_s = float(interval[1]) * (names.time_unit_s(interval[2]) or 0)
        return replace(heading, units=["", *heading.units[1:]], fs=roundest(1 / step_s, 5e-6)) if step_s else heading
    return _empatica(path, heading, [[cells.number(cell, "") or 0.0 for cell in row if cell] for row in rows])


def _opensignals(heading: Header, above: str) -> Header:
    """A line of JSON lists each device's columns. Those with a label, which come last, are its analogue inputs."""
    with suppress(ValueError, KeyError, TypeError, AttributeError, IndexError):
        devices = json.loads(above[above.index("{") : above.rindex("}") + 1]).values()
        devices = sorted(devices, key=lambda device: device.get("position", 0))
        listed, signals = list[str](), list[int]()
        for device in devices:
            listed += map(str, device["column"])
            signals += range(len(listed) - len(device["label"]), len(listed))
        # Each device has a counter, which its number must not disguise.
        listed = [
            unique if name != "nSeq" else name for name, unique in zip(listed, names.distinct(listed), strict=True)
        ]
        clock_s = clocks.start_s(devices[0].get("time"), devices[0].get("date"))
        return replace(heading, names=listed, units=[], signals=signals, clock_s=clock_s)
    return heading


def _labchart(heading: Header, keyed: dict[str, list[str]], rows: Sequence[list[str]]) -> Header:
    """After its key, a line has a value for each channel. The rows may have a time and a date before theirs."""
    width = max(len(dialect.trimmed(row)) for row in rows)
    if not (titles := names.distinct(keyed.get("ChannelTitle", []))):
        return heading
    leading = ["date" if clocks.is_date(cell) else "time" for cell in rows[0][: max(0, width - len(titles))]]
    units = [""] * len(leading) + [unit.strip("*") for unit in keyed.get("UnitName", [])]
    days = cells.number("".join(keyed.get("ExcelDateTime", [])[:1]), "")
    # Where the times do not start at 0, the file does not say which moment its date is that of.
    from_zero = "time" not in leading or cells.number(rows[0][leading.index("time")], "") == 0
    clock_s = round((days - _EXCEL_DAYS_TO_1970) * clocks.DAY_S, 4) if days and from_zero else 0
    return replace(heading, names=leading + titles, units=units, clock_s=clock_s if clocks.has_date(clock_s) else None)


def _biopac(heading: Header, above: str, channels: re.Match[str], rows: Sequence[list[str]], separator: str) -> Header:
    """Each channel has a line for its name and one for its unit. Below CH1, CH2, ... a row counts their samples."""
    count, listed = int(channels[1]), above[channels.end() :].split("\n")
    numbered = [dialect.bare_cells(line, separator) for line in listed[2 * count :]]
    header = next((dialect.trimmed(row) for row in numbered if any(re.fullmatch(r"CH\d+", cell) for cell in row)), [])
    if (leading := len(header) - count) < 0:
        return heading
    said = [line.strip(f'" {separator}') for line in listed[: 2 * count]]
    counts = dialect.trimmed(rows[0])
    has_counts = len(counts) == len(header) and not any(counts[:leading])
    has_counts = has_counts and all(re.fullmatch(r"[1-9]\d+( samples)?", cell) for cell in counts[leading:])
    start = re.search(r"Recording on: (\S+) ([\d:.]+)", above)
    return replace(
        heading,
        start=heading.start + (has_counts and not any(cell[:1].isdigit() for cell in numbered[-1])),
        names=header[:leading] + names.distinct(said[::2]),
        aliases=header,
        units=[""] * leading + said[1::2],
        clock_s=clocks.start_s(start[2], start[1]) if start else None,
    )


def _empatica(path: Path, heading: Header, rows: Sequence[list[float]]) -> Header:
    """Every column starts with a Unix time and the rate, which must not pass for samples."""
    later = [abs(value) for row in rows[1:] for value in row[:1]]
    if len(later) < 2 or not rows[0] or not 1e9 < rows[0][0] < 4e9 or rows[0][0] < 1000 * max(later):
        return heading
    if len(set(rows[0])) == len(set(rows[1])) == 1 and rows[1][0] in _EMPATICA_HZ:
        return replace(heading, start=heading.start + 2, fs=rows[1][0], clock_s=rows[0][0])
    raise InputError(
        f"{path} has {rows[0][0]:.0f} in its first row, which looks like a start time, not a sample. "
        "Remove the lines above the samples."
    )
