"""How much is read. Each limit is checked before memory is taken for the samples."""

from pathlib import Path

from dqpp.errors import InputError

MOST_VALUES = 250_000_000
"""Channels times samples, gaps included: 2 GB as float64."""
MOST_CHANNELS = 4096
BLOCK_VALUES = 1 << 19
"""How many values a reader converts at a time, so that it needs little memory beside the result."""


def check_channels(path: Path, count: int) -> None:
    """Refuse a file with more channels or columns than the limit."""
    if count > MOST_CHANNELS:
        raise InputError(
            f"{path} has {count:,} channels or columns, over the limit of {MOST_CHANNELS:,}. "
            "Save fewer, with a column for each channel and a row for each sample."
        )


def check_values(path: Path, channels: int, samples: float) -> None:
    """Refuse to hold more values than the limit."""
    if channels * samples > MOST_VALUES:
        raise InputError(
            f"{path} is too large: {channels:,} channel(s) of {samples:,.0f} samples or more are over the limit of "
            f"{MOST_VALUES:,} values. Split it into shorter recordings, or read fewer channels."
        )
