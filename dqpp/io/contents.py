"""What a file holds, before its samples are read, and the `Recording` of the channels that are chosen from it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from dqpp import notices
from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.recording import Floats, Recording

AGREEMENT = 1e-3
"""Two sampling rates that differ by a smaller share are the same."""


@dataclass(frozen=True, eq=False)
class Channel:
    """One signal of a file.

    Attributes:
        name: Unlike that of any other in the file.
        fs: The rate in Hz that the file states, if it does.
        samples: Its length, gaps included.
        unit: Empty if it is not known.
        wavelength_nm: NaN if it has none.
        is_signal: Whether it is read without being asked for. Dummies and triggers are not.
    """

    name: str
    fs: float | None
    samples: int
    unit: str = ""
    wavelength_nm: float = math.nan
    is_signal: bool = True


@dataclass(frozen=True, eq=False)
class Contents:
    """A file's channels. ``fill(places, data)`` reads those at the places into the rows of an array of NaN."""

    path: Path
    channels: Sequence[Channel]
    fill: Callable[[Sequence[int], Floats], None]
    start_s: float = 0.0

    def groups(self, places: Sequence[int]) -> list[list[int]]:
        """Those channels, sorted into groups that share a rate and a length."""
        groups: dict[tuple[float | None, int], list[int]] = {}
        for place in places:
            groups.setdefault((self.channels[place].fs, self.channels[place].samples), []).append(place)
        return list(groups.values())

    def choose(self, wanted: Sequence[str] | None) -> list[int]:
        """The places of the named channels, or of all that hold a signal."""
        listed = [channel.name for channel in self.channels]
        if not listed:
            raise InputError(f"{self.path} holds no signal. Check the export.")
        if wanted is None:
            signals = [place for place, channel in enumerate(self.channels) if channel.is_signal]
            return signals or list(range(len(listed)))
        places = []
        for name in wanted:
            if len(found := names.matching(name, listed)) != 1:
                count = "several channels" if found else "no channel"
                raise InputError(f"{self.path} has {count} called {name!r}. {notices.choices(name, listed)}")
            places += found
        if not places or len(set(places)) < len(places):
            raise InputError(
                f"channels is {list(wanted)}. Name at least one channel, and each once, from: {', '.join(listed)}."
            )
        return places


def assemble(contents: Contents, wanted: Sequence[str] | None, fs: float | None) -> Recording:
    """Read the chosen channels at their own rate, which they must share. A given ``fs`` wins over it."""
    path, places = contents.path, contents.choose([wanted] if isinstance(wanted, str) else wanted)
    if len(groups := contents.groups(places)) > 1:
        listed = "; ".join(_described([contents.channels[place] for place in group]) for group in groups)
        raise InputError(f"{path} has channels of several rates or lengths. Choose one group, or a part: {listed}.")
    chosen = [contents.channels[place] for place in places]
    samples = chosen[0].samples
    if samples <= len(chosen):
        raise InputError(
            f"{path} is too short, with {samples} sample(s) in {len(chosen)} channel(s). Check the export."
        )
    fs = settled_rate(path, chosen[0].fs, fs)
    limits.check_values(path, len(chosen), samples)
    data = np.full((len(chosen), samples), np.nan)
    contents.fill(places, data)
    units, wavelengths_nm = [channel.unit for channel in chosen], [channel.wavelength_nm for channel in chosen]
    return Recording(
        data,
        fs,
        [channel.name for channel in chosen],
        start_s=contents.start_s,
        units=units if any(units) else None,
        wavelengths_nm=None if np.isnan(wavelengths_nm).all() else wavelengths_nm,
        copy=False,
    )


def settled_rate(path: Path, stated: float | None, given: float | None) -> float:
    """The rate that was given, with a warning if the file states another, or else the file's."""
    if stated is None or not 0 < stated < math.inf:
        if given is None:
            raise InputError(f"{path} has no time column and states no sampling rate. Add one, for example fs=100.")
        return given
    if given is not None and abs(stated / given - 1) > AGREEMENT:
        notices.warn(f"{path} states {stated:g} Hz, but fs={given:g} was given and is used.")
    return given or stated


def _described(group: Sequence[Channel]) -> str:
    rate = f" at {group[0].fs:g} Hz" if group[0].fs else ""
    return f"channels=[{','.join(channel.name for channel in group)}] ({group[0].samples:,} samples{rate})"
