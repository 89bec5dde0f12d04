"""Checks of single settings, the same for the command line and for Python."""

import math
from numbers import Integral, Real

from dqpp.errors import InputError


def positive(key: str, value: object, *, or_zero: bool = False) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number else math.nan  # type: ignore[arg-type]
    if not (0 < number < math.inf or (or_zero and number == 0)):
        raise InputError(f"{key} is {value!r}. Set it to a number {'of 0 or more' if or_zero else 'above 0'}.")
    return number


def seed(value: object) -> int:
    """A seed that NumPy, torch and Lightning all accept."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not 0 <= int(value) < 2**32:
        raise InputError(f"seed is {value!r}. Set it to a whole number from 0 to {2**32 - 1}.")
    return int(value)


def flag(key: str, value: object) -> bool:
    """True or false, and nothing that is merely truthy: ``overwrite=no`` must not overwrite."""
    if not isinstance(value, bool):
        raise InputError(f"{key} is {value!r}. Set it to true or false.")
    return value


def count(key: str, value: object) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{key} is {value!r}. Set it to a whole number above 0.")
    return int(value)
