"""A list of recordings: telling it from a list of channels, and saying which one a message is about."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from dqpp.errors import InputError
from dqpp.recording import Recording


def is_batch(given: object) -> bool:
    """Whether this is a list of recordings. A list of numbers is one, and so are rows of numbers of one length."""
    if not isinstance(given, list | tuple):
        return False
    if any(isinstance(entry, Recording) for entry in given):
        return True
    if not all(_axes(entry) for entry in given):
        return False
    return any(_axes(entry) > 1 for entry in given) or len({len(entry) for entry in given}) > 1


def motion_of_each(motion: Any, count: int) -> Sequence[Any]:
    """Names of channels hold for every recording of a batch. Other motion is a list, with an entry for each."""
    is_list = isinstance(motion, list | tuple)
    if motion is None or isinstance(motion, str) or (is_list and all(isinstance(name, str) for name in motion)):
        return [motion] * count
    if not is_list or len(motion) != count:
        raise InputError(f"Give motion as names, or as a list with an entry or None for each of {count} recordings.")
    return list(motion)


@contextmanager
def about(number: int | None) -> Iterator[None]:
    """Start the block's warnings and its error with the recording's place in its batch, if it is in one."""
    if number is None:
        yield
        return
    try:
        with warnings.catch_warnings(record=True, action="always") as caught:
            yield
    except InputError as error:
        raise InputError(f"recording[{number}]: {error}") from None
    for warning in caught:
        # Past this generator, its context manager and `dqpp.track`, to the caller's line.
        warnings.warn(f"recording[{number}]: {warning.message}", warning.category, stacklevel=4)


def _axes(entry: Any) -> int:
    if isinstance(entry, list | tuple):
        return 1 + (_axes(entry[0]) if entry else 0)
    return int(getattr(entry, "ndim", 0))
