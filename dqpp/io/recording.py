"""``dqpp.read``: a file to a `Recording`."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from dqpp import checks
from dqpp.errors import InputError
from dqpp.io import columns, formats
from dqpp.io.contents import assemble
from dqpp.io.faults import library_errors
from dqpp.io.inputs import recording_file
from dqpp.io.table import Column, Table, read_table
from dqpp.io.timing import filled_rows, find_timing
from dqpp.recording import Recording


def read(path: str | os.PathLike[str], channels: Sequence[str] | None = None, fs: float | None = None) -> Recording:
    """Read a CSV file, or a folder's ``recording.csv``. Missing samples and gaps in the time stamps become NaN.

    Args:
        path: The file or folder.
        channels: The columns to read, in this order. By default all that are not times, counters or labels.
        fs: Sampling rate in Hz. A file without a time column needs it, and it wins over a time column.

    Raises:
        InputError: The file cannot be read, or leaves its sampling rate or a channel in doubt.
    """
    fs = None if fs is None else checks.positive("fs", fs)
    file = recording_file(Path(path))
    if reader := formats.reader_for(file):
        with library_errors(file):
            return assemble(reader(file), channels, fs)
    table = read_table(file)
    chosen = _choose(table, channels)
    if (count := len(filled_rows(table))) <= len(chosen):
        raise InputError(f"{table.path} is too short, with {count} row(s) of numbers. Give one row for each sample.")
    timing = find_timing(table, fs)
    data = np.full((len(chosen), timing.index[-1] + 1), np.nan)
    for samples, column in zip(data, chosen, strict=True):
        samples[timing.index] = column.numbers()[timing.rows]
        _refuse_start_time(table, column)
    return Recording(data, timing.fs, [column.name for column in chosen], start_s=timing.start_s)


def _choose(table: Table, channels: Sequence[str] | None) -> list[Column]:
    signals = columns.data(table)
    if not signals:
        for column in table.columns:
            column.numbers()  # a cell that could not be read is the likelier cause
        names = ", ".join(column.name for column in table.columns)
        raise InputError(f"{table.path} holds only times or counters ({names}). Give a file with a signal.")
    if channels is None:
        channels = [column.name for column in signals]
    names_given = [channels] if isinstance(channels, str) else [str(name) for name in channels]
    chosen = [table.find(name, signals) for name in names_given]
    if not chosen or len(set(chosen)) < len(chosen):
        listed = ", ".join(column.name for column in signals)
        raise InputError(f"channels is {names_given}. Name at least one channel, and each once, from: {listed}.")
    return chosen


def _refuse_start_time(table: Table, column: Column) -> None:
    """Some wearables write a Unix time and the rate above the samples, which must not pass for samples."""
    first, rest = column.values[0], np.abs(column.values[1:])
    if first > 1e9 and first > 1000 * np.fmax.reduce(rest):
        raise InputError(
            f"{table.path} has {first:.0f} on line {table.first_line}, which looks like a start time, not a sample. "
            "Remove the lines above the samples."
        )
