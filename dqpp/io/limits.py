"""How much is read. Each limit is checked before memory is taken for the samples."""

from pathlib import Path

from dqpp.errors import InputError

MAX_VALUES = 250_000_000
"""Channels times samples, gaps included: 2 GB as float64."""
MAX_CELLS = 2 * MAX_VALUES
"""Rows times columns of a table, whether they are used or not."""
MAX_CHANNELS = 4096
MAX_BYTES = 8 * 10**9
"""Of text, or of the arrays of a file that is read whole, after decompression."""
LONGEST_FILE_LINE = 1 << 20
LONGEST_STREAM_LINE = 1 << 16
BLOCK_VALUES = 1 << 15
"""How many values a reader converts at a time, so that it needs little memory beside the result."""


def check_channels(path: Path, count: int) -> None:
    if count > MAX_CHANNELS:
        raise InputError(
            f"{path} has {count:,} channels or columns, over the limit of {MAX_CHANNELS:,}. "
            "Save fewer, with a column for each channel and a row for each sample."
        )


def check_values(path: Path, channels: int, samples: float) -> None:
    if channels * samples > MAX_VALUES:
        raise InputError(
            f"{path} is too large: {channels:,} channel(s) of {samples:,.0f} samples are over the limit of "
            f"{MAX_VALUES:,} values. Split it into shorter recordings, or read fewer channels."
        )


def check_size(path: Path, size: int, limit: int, what: str) -> None:
    if size > limit:
        raise InputError(f"{path} is too large: it has over the limit of {limit:,} {what}. Split it into parts.")
