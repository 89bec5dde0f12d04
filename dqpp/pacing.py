"""Give a method that was made for humans the same samples on a slower or a faster clock."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from typing import Any

from dqpp import config
from dqpp.separator import Estimate, Problem, Progress, Separator

_POWERS = {"s": 1, "hz": -1, "bpm": -1}  # of the tempo, by a key's unit


def at_tempo(separator: Separator, tempo: float) -> Separator:
    """The same for sources that run ``tempo`` times as fast as a human's, if it declares ``human_tempo``."""
    if tempo == 1 or not getattr(separator, "human_tempo", False):
        return separator

    def paced(problem: Problem, progress: Progress) -> Estimate:
        slowed = replace(problem, fs=round(problem.fs / tempo, 12), rates_hz=problem.rates_hz / tempo)
        estimate: Estimate = on_clock(separator, "method", tempo)(slowed, progress)
        return estimate if estimate.rates_hz is None else replace(estimate, rates_hz=estimate.rates_hz * tempo)

    return paced


def on_clock(settings: Any, group: str, tempo: float) -> Any:
    """A dataclass or a mapping of a group's settings, for the slowed clock.

    Our defaults are for a human tempo, and stay. Any other value in seconds, Hz or bpm is the user's, in true time.
    """

    def converted(key: str, value: Any) -> Any:
        if (power := _POWERS.get(key.rpartition("_")[2])) is None:
            return on_clock(value, group, tempo)
        is_default = any((key, value) in _items(option) for option in config.shipped(group))
        return value if is_default else _times(value, tempo**power)

    if isinstance(settings, Mapping):
        return {key: converted(key, value) for key, value in settings.items()}
    if is_dataclass(settings) and not isinstance(settings, type):
        given = {field.name: getattr(settings, field.name) for field in fields(settings) if field.init}
        changed = {key: new for key, value in given.items() if (new := converted(key, value)) is not value}
        return replace(settings, **changed) if changed else settings
    return settings


def _items(settings: Mapping[str, Any]) -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        yield from _items(value) if isinstance(value, Mapping) else [(key, value)]


def _times(value: Any, factor: float) -> Any:
    if isinstance(value, Mapping):
        return {key: _times(item, factor) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_times(item, factor) for item in value]
    return value * factor if isinstance(value, int | float) else value
