"""Warnings about the input, and pieces of wording that messages share."""

import difflib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager

FASTEST_BPM = 900
"""Faster rates are shown in Hz."""

_SPANS_NAMED = 5


class InputWarning(UserWarning):
    """The input was used, but something in it was mended or assumed."""


class _Routine(InputWarning):
    pass


def warn(message: str, *, routine: bool = False) -> None:
    """Tell the user. Commands also keep the message in ``summary.json``.

    They leave out what is ``routine``, since their line of findings says it.
    """
    warnings.warn(message, _Routine if routine else InputWarning, stacklevel=3)


@contextmanager
def collect(on_new: Callable[[str], None] = lambda message: None) -> Iterator[list[str]]:
    """Gather the distinct messages of `InputWarning`s as they come, instead of showing them."""
    messages: list[str] = []
    with warnings.catch_warnings():
        show_other = warnings.showwarning

        def show(message: Warning | str, category: type[Warning], *where: object) -> None:
            if not issubclass(category, InputWarning):
                show_other(message, category, *where)  # type: ignore[arg-type]
            elif category is not _Routine and str(message) not in messages:
                messages.append(str(message))
                on_new(str(message))

        warnings.simplefilter("always", InputWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield messages


def choices(wrong: str, allowed: Iterable[str]) -> str:
    """Sentences that suggest the allowed name nearest to ``wrong`` and list them all."""
    names = list(allowed)
    folded = {name.casefold(): name for name in names}
    near = difflib.get_close_matches(wrong.casefold(), folded, n=1)
    return (f"Did you mean {folded[near[0]]}? " if near else "") + f"Choose from: {', '.join(names)}."


def counted(count: int, noun: str) -> str:
    """As in "1 run" and "2 runs"."""
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def seconds(value: float) -> str:
    """A time to the millisecond, in full even where it counts from 1970."""
    return f"{value:.3f}".rstrip("0").rstrip(".")


def rate(bpm: float) -> str:
    """In bpm, or in Hz if it is faster than any heart."""
    return f"{bpm / 60:.4g} Hz" if bpm > FASTEST_BPM else f"{bpm:.0f} bpm" if bpm >= 10 else f"{bpm:.2g} bpm"


def spans(spans_s: Sequence[tuple[float, float]]) -> str:
    """Name the first few stretches of time, and count the rest."""
    named = ", ".join(f"{seconds(start)} to {seconds(end)} s" for start, end in spans_s[:_SPANS_NAMED])
    return named + (f" and {len(spans_s) - _SPANS_NAMED} more" if len(spans_s) > _SPANS_NAMED else "")
