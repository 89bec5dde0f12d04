"""What a file holds, before its samples are read, and the `Recording` of the channels that are chosen from it."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.recording import Floats, Recording
from dqpp.validation import notices

AGREEMENT = 1e-3
"""Two sampling rates that differ by a smaller share are the same."""


class MixedChannelsError(InputError):
    """The chosen channels are not sampled together. ``groups`` names those that are."""

    def __init__(self, message: str, groups: Sequence[Sequence[str]] = ()) -> None:
        super().__init__(message)
        self.groups = groups


@dataclass(frozen=True, eq=False)
class Channel:
    """One signal of a file.

    Attributes:
        name: As the user gives it.
        fs: The rate in Hz that the file states, if it does.
        samples: Its length.
        unit: Empty if it is not known.
        wavelength_nm: NaN if it has none.
        is_signal: Whether it is read without being asked for. Dummies and triggers are not.
        sheet: Which table of the file it is in.
        column: Its number in that table.
        alias: Another name that chooses it.
    """

    name: str
    fs: float | None
    samples: int
    unit: str = ""
    wavelength_nm: float = math.nan
    is_signal: bool = True
    sheet: int = 0
    column: int = 0
    alias: str = ""

    @property
    def group(self) -> tuple[float | None, int, int]:
        """The same for channels that are sampled together."""
        return self.fs, self.samples, self.sheet


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples of some channels, shape ``(channels, time)``, and their times as `Recording` has them."""

    data: Floats
    fs: float
    start_s: float = 0.0
    clock_s: float | None = None


@dataclass(frozen=True, eq=False)
class Contents:
    """A file's channels. ``load(places, fs)`` reads some that are sampled together, at the user's rate if given."""

    path: Path
    channels: Sequence[Channel]
    load: Callable[[Sequence[int], float | None], Samples]


def stated_contents(
    path: Path,
    channels: Sequence[Channel],
    fill: Callable[[Sequence[int], Floats], None],
    start_s: float = 0.0,
    clock_s: float | None = None,
) -> Contents:
    """For a file that states its rates and lengths. ``fill(places, data)`` reads into the rows of an array of NaN."""

    def load(places: Sequence[int], fs: float | None) -> Samples:
        first = channels[places[0]]
        check_length(path, len(places), first.samples)
        fs = settled_rate(path, first.fs, fs)
        data = np.full((len(places), first.samples), np.nan)
        fill(places, data)
        return Samples(data, fs, start_s, clock_s)

    return Contents(path, channels, load)


def places_of(contents: Contents, wanted: Sequence[str] | None, key: str = "channels") -> list[int]:
    """Where the channels are that a key names, or without names all that hold a signal."""
    return _signals(contents) if wanted is None else _named(contents, wanted, key)


def assemble(contents: Contents, places: Sequence[int], fs: float | None) -> Recording:
    """Read some channels at their own rate. A given ``fs`` wins over it."""
    chosen = [contents.channels[place] for place in places]
    _check_together(contents.path, chosen)
    for name, count in Counter(channel.name for channel in chosen).items():
        if count > 1:
            raise names.shared_name(contents.path, name, [(c.name, c.column) for c in chosen if c.name == name])
    samples = contents.load(places, fs)
    units, wavelengths_nm = [channel.unit for channel in chosen], [channel.wavelength_nm for channel in chosen]
    return Recording(
        samples.data,
        samples.fs,
        [channel.name for channel in chosen],
        start_s=samples.start_s,
        clock_s=samples.clock_s,
        units=units if any(units) else None,
        wavelengths_nm=None if np.isnan(wavelengths_nm).all() else wavelengths_nm,
        copy=False,
    )


def check_length(path: Path, channels: int, samples: int, least: int = 2) -> None:
    """Refuse a recording that is too short to be one, or over the limit."""
    if samples < least:
        raise InputError(
            f"{path} is too short, with {samples} sample(s) of {channels} channel(s). Give one row for each sample."
        )
    limits.check_values(path, channels, samples)


def settled_rate(path: Path, stated: float | None, given: float | None) -> float:
    """The rate that was given, with a warning if the file states another, or else the file's."""
    if stated is None or not 0 < stated < math.inf:
        if given is None:
            raise InputError(f"{path} has no time column and states no sampling rate. Add one, for example fs=100.")
        return given
    if given is not None and abs(stated / given - 1) > AGREEMENT:
        notices.warn(f"{path} states {stated:g} Hz, but fs={given:g} was given and is used.")
    return given or stated


def _signals(contents: Contents) -> list[int]:
    if not contents.channels:
        raise InputError(f"{contents.path} holds no signal. Check the export.")
    signals = [place for place, channel in enumerate(contents.channels) if channel.is_signal]
    return signals or list(range(len(contents.channels)))


def _named(contents: Contents, wanted: Sequence[str], key: str) -> list[int]:
    listed, places = [channel.name for channel in contents.channels], []
    wanted = [wanted] if isinstance(wanted, str) else [str(name) for name in wanted]
    for name in wanted:
        if len(found := names.matching(name, listed)) > 1:
            raise names.shared_name(contents.path, name, [(listed[n], contents.channels[n].column) for n in found])
        # The name of a matrix or a structure stands for all that it holds, and a field's own name for it.
        inner = [n for n, full in enumerate(listed) if names.folded(full).startswith(f"{names.folded(name)}.")]
        fields = names.matching(name, [full.rpartition(".")[2] for full in listed])
        fields = fields or names.matching(name, [channel.alias or channel.name for channel in contents.channels])
        if not (found := found or inner or fields * (len(fields) == 1)):
            raise InputError(f"{contents.path} has no channel called {name!r}. {notices.choices(name, listed)}")
        places += found
    if not places or len(set(places)) < len(places):
        raise InputError(f"{key} is {wanted}. Name at least one channel, and each once, from: {', '.join(listed)}.")
    return places


def _check_together(path: Path, chosen: Sequence[Channel]) -> None:
    groups: dict[tuple[float | None, int, int], list[str]] = {}
    for channel in chosen:
        groups.setdefault(channel.group, []).append(channel.name)
    if len(groups) > 1:
        listed = "; ".join(
            f"channels=[{','.join(group)}] ({samples:,} samples{f' at {fs:g} Hz' if fs else ''})"
            for (fs, samples, _), group in groups.items()
        )
        message = f"{path} has channels with several rates, lengths or clocks. Choose from one group: {listed}."
        raise MixedChannelsError(message, list(groups.values()))
