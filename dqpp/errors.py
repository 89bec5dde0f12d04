"""The one error that users are meant to see."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import get_type_hints


class InputError(ValueError):
    """A file, array or setting cannot be used. The message names the cause and the mend."""


@contextmanager
def needs_extra(extra: str, what: str) -> Iterator[None]:
    """Turn the failed import of an optional library into an error that names its extra."""
    try:
        yield
    except ImportError:
        raise InputError(f"{what} needs the extra '{extra}'. In dqpp's folder, run: pip install '.[{extra}]'") from None


@contextmanager
def as_input_error(context: str = "") -> Iterator[None]:
    """Pass on what the checks of `synth` and `rttraq` refuse, which know nothing of `InputError`."""
    try:
        yield
    except (TypeError, ValueError) as error:
        raise InputError(f"{context}{error}") from None


def require_positive(method: object, *names: str, group: str = "method") -> None:
    """Refuse a method whose named settings are not finite numbers above zero, or not whole where declared ``int``."""
    for name in names:
        value = getattr(method, name)
        whole = get_type_hints(type(method)).get(name) is int
        if isinstance(value, bool) or not isinstance(value, int if whole else int | float) or not 0 < value < 1e12:
            kind = "a whole number" if whole else "a number"
            raise InputError(f"{group}.{name} is {value!r}. Set it to {kind} above 0.")


def require_choice(method: object, name: str, *allowed: str | bool, group: str = "method") -> None:
    value = getattr(method, name)
    if not isinstance(value, str | bool) or value not in allowed:
        raise InputError(f"{group}.{name} is {value!r}. Choose from: {', '.join(map(str, allowed)).lower()}.")


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0]
