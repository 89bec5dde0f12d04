"""A device's rate, detectors, wavelengths and distances, from the config group ``probe`` or its channels' names."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from dqpp import config
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.validation import checks, notices

Description = str | os.PathLike[str] | Mapping[str, Any]
"""An option of the group ``probe``, a YAML file like one, or its contents."""

Distances = Sequence[float] | Mapping[str, float]
"""From the light sources in cm: one for each detector or for each channel, in order, or by the channels' names."""

SUFFIXES = ".yaml", ".yml"
_KEYS = "fs", "detectors", "motion", "dark"
_EXAMPLE = "{distance_cm: 7, channels: {RED: 740, IR: 850}}"
LIGHT_NM = 350, 1400

_NUMBER = re.compile(r"(?<![\d.])\d{3,4}(?:\.\d+)?(?!\d)")
_ORDINAL = re.compile(r"(?:wl|wavelength|lambda|λ)[ _-]?(\d)(?!\d)", re.IGNORECASE)
_WORD = re.compile(r"(?i:infra[ _-]?red)|[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_COLOURS = {"blue": (400, 500), "green": (490, 580), "red": (580, 790), "ir": (700, 1400)}
_COLOURS |= {"infrared": _COLOURS["ir"], "nir": _COLOURS["ir"]}


@dataclass(frozen=True)
class Detector:
    """Its distance from the light sources, if that is known, and each of its channels' wavelength in nm."""

    distance_cm: float | None
    channels: Mapping[str, float]


@dataclass(frozen=True)
class Device:
    """What ``conf/probe/tfo5.yaml`` explains. What a description leaves out is None or empty."""

    fs: float | None = None
    detectors: tuple[Detector, ...] = ()
    motion: list[str] | None = None
    dark: list[str] | None = None

    @property
    def channels(self) -> list[str]:
        """Those of light, by detector."""
        return [name for detector in self.detectors for name in detector.channels]

    @property
    def columns(self) -> list[str]:
        """All that are to be read: the light, the dark and the motion. Empty if the detectors are not described."""
        return self.channels and [*self.channels, *(self.dark or ()), *(self.motion or ())]


def device_of(probe: Description | None) -> Device:
    described = _contents(probe or {})
    for key in described.keys() - _KEYS:
        raise InputError(f"A probe has no key {key}. {notices.choices(str(key), _KEYS)}")
    listed, fs = described.get("detectors") or [], described.get("fs")
    if not isinstance(listed, list):
        raise InputError(f"probe.detectors is {listed!r}. Give a list with an entry such as {_EXAMPLE} for each.")
    device = Device(
        None if fs is None else checks.positive("probe.fs", fs),
        tuple(_detector(entry, number) for number, entry in enumerate(listed, 1)),
        *(_names(described, key) for key in ("motion", "dark")),
    )
    names = [name.casefold() for name in [*device.channels, *(device.motion or ()), *(device.dark or ())]]
    if twice := next((name for name in names if names.count(name) > 1), None):
        raise InputError(f"The probe has the channel {twice} twice. Name each once.")
    if len({detector.distance_cm is None for detector in device.detectors}) > 1:
        raise InputError("Only some of the probe's detectors have a distance_cm. Give it for all, or for none.")
    return device


def distances_by_channel(channels: Sequence[str], distances_cm: Distances | None) -> dict[str, float] | None:
    """A detector's channels are those whose names differ only in the wavelength, or else neighbours."""
    if distances_cm is None:
        return None
    if isinstance(distances_cm, Mapping):
        named = {str(name).casefold(): cm for name, cm in distances_cm.items()}
        if unknown := next((name for name in channels if name.casefold() not in named), None):
            raise InputError(f"distances_cm has no channel {unknown}. {notices.choices(unknown, distances_cm)}")
        return {name: checks.positive("A distance", named[name.casefold()]) for name in channels}
    listed, stems = np.atleast_1d(np.asarray(distances_cm, dtype=object)).tolist(), [label_of(n).stem for n in channels]
    if len(detectors := list(dict.fromkeys(stems))) == len(listed):
        by_channel = [listed[detectors.index(stem)] for stem in stems]
    elif listed and len(channels) % len(listed) == 0:
        by_channel = [cm for cm in listed for _ in range(len(channels) // len(listed))]
    else:
        raise InputError(
            f"distances_cm has {len(listed)} value(s) for the channels {', '.join(channels)}. "
            "Give one for each detector or for each channel, in that order."
        )
    return distances_by_channel(channels, dict(zip(channels, by_channel, strict=True)))


def distances_in(settings: Settings, channels: Sequence[str]) -> dict[str, float] | None:
    """As a command's key ``distances_cm`` gives them, or else its probe, if that has all of these channels."""
    if settings.get("distances_cm") is not None:
        return distances_by_channel(channels, settings["distances_cm"])
    detectors = device_of(settings.get("probe")).detectors
    known = {name.casefold(): found.distance_cm for found in detectors for name in found.channels if found.distance_cm}
    return distances_by_channel(channels, known) if known.keys() >= {name.casefold() for name in channels} else None


def with_probe(settings: Settings) -> Settings:
    """A command's settings, with the probe's word for each key of reading that the user has not set."""
    if "probe" not in settings:
        return settings
    described = dict(_contents(settings["probe"]))
    device = device_of(described)
    offered = {"fs": device.fs, "channels": device.channels or None, "dark": device.dark}
    if not settings.get("motion_file"):
        offered["motion"] = device.motion
    if device.dark and settings.get("channels") and len(device.dark) == len(device.detectors):
        chosen = {name.casefold() for name in settings["channels"]}
        pairs = zip(device.dark, device.detectors, strict=True)
        offered["dark"] = [dark for dark, found in pairs if chosen & {name.casefold() for name in found.channels}]
    unset = {key: value for key, value in offered.items() if key in settings and settings[key] is None}
    return settings | unset | {"probe": described}


def _contents(probe: Description) -> Mapping[str, Any]:
    if isinstance(probe, Mapping):
        return probe
    if not isinstance(probe, str | os.PathLike):
        raise InputError(f"probe is {probe!r}. Give a name such as tfo5, or a YAML file.")
    if Path(probe).suffix not in SUFFIXES:
        if probe not in (options := config.options("probe")):
            raise InputError(f"There is no probe called {str(probe)!r}. {notices.choices(str(probe), options)}")
        return dict(config.compose("reading", [f"probe={probe}"])["probe"])
    try:
        described = yaml.safe_load(Path(probe).read_bytes())
    except OSError as error:
        raise InputError(f"{probe} cannot be read: {error.strerror}. Check the path of probe=.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{probe} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(described, dict):
        raise InputError(f"{probe} describes no probe. `dqpp spo2 probe=tfo5 --help` shows one to copy.")
    return described


def _detector(entry: object, number: int) -> Detector:
    fields = entry if isinstance(entry, dict) else {}
    channels, cm = fields.get("channels"), fields.get("distance_cm")
    if not isinstance(channels, dict) or not channels or fields.keys() - {"distance_cm", "channels"}:
        raise InputError(f"The probe's detector {number} is {entry!r}. Write it as {_EXAMPLE}.")
    wavelengths = {str(name): checks.positive(f"The wavelength of {name}", nm) for name, nm in channels.items()}
    if len(set(wavelengths.values())) < len(wavelengths):
        raise InputError(f"The probe's detector {number} has a wavelength twice. Give each detector its own entry.")
    return Detector(None if cm is None else checks.positive(f"distance_cm of detector {number}", cm), wavelengths)


def _names(described: Mapping[str, Any], key: str) -> list[str] | None:
    if (names := described.get(key)) is not None and not isinstance(names, list):
        raise InputError(f"probe.{key} is {names!r}. Give a list of channels, as [A,B].")
    return list(map(str, names)) if names else None


class Label(NamedTuple):
    """The part of a name that tells the wavelength.

    Attributes:
        kind: ``nm``, ``ordinal`` or ``colour``. Empty if the name has none.
        value: The wavelength, its place from 1, or the shortest wavelength of the colour.
        stem: The rest of the name, which tells the detector.
    """

    kind: str
    value: float
    stem: str


def label_of(name: str) -> Label:
    """A number of nm counts before ``WL1``, and that before a colour."""
    numbers = [(m, float(m[0])) for m in _NUMBER.finditer(name) if LIGHT_NM[0] <= float(m[0]) <= LIGHT_NM[1]]
    words = ((m, re.sub("[ _-]", "", m[0].lower())) for m in _WORD.finditer(name))
    kinds = {
        "nm": numbers,
        "ordinal": [(m, float(m[1])) for m in _ORDINAL.finditer(name)],
        "colour": [(m, float(_COLOURS[word][0])) for m, word in words if word in _COLOURS],
    }
    for kind, found in kinds.items():
        if len(found) == 1:
            match, value = found[0]
            return Label(kind, value, (name[: match.start()] + name[match.end() :]).casefold())
    return Label("", math.nan, name.casefold())


def named_nm(channels: Sequence[str]) -> list[float]:
    """The wavelength that each name holds as a number, or NaN."""
    return [label.value if label.kind == "nm" else math.nan for label in map(label_of, channels)]


def by_names(channels: Sequence[str], given_nm: Sequence[float]) -> list[float] | None:
    """Share out the user's wavelengths as the names say, if they all say it in one way.

    ``WL1`` takes the first that was given. Colours and numbers take them from short to long.
    """
    labels, distinct = list(map(label_of, channels)), list(dict.fromkeys(given_nm))
    kind, values = labels[0].kind, sorted({label.value for label in labels})
    if not kind or any(label.kind != kind for label in labels):
        return None
    if len(values) == 1 and len(distinct) > 1 and len(channels) > 1:
        raise InputError(
            f"By their names, the channels {', '.join(channels)} have only one wavelength, and a saturation needs two. "
            "Choose a channel of each with channels=[A,B]."
        )
    if len(values) != len(distinct):
        return None
    shared = dict(zip(values, distinct if kind == "ordinal" else sorted(distinct), strict=True))
    if kind == "nm" and sorted(distinct) != values:
        taken = ", ".join(f"{named:g} as {nm:g} nm" for named, nm in shared.items())
        notices.warn(f"The wavelengths in the channels' names were taken to be those of wavelengths=: {taken}.")
    return [shared[label.value] for label in labels]


def check_names(channels: Sequence[str], wavelengths_nm: Sequence[float]) -> None:
    """Refuse wavelengths that the names contradict."""
    labels, spans = list(map(label_of, channels)), {float(low): high for low, high in _COLOURS.values()}
    for name, label, nm in zip(channels, labels, wavelengths_nm, strict=True):
        wrong = label.kind == "colour" and not label.value <= nm <= spans[label.value]
        if label.kind == "nm":
            wrong = abs(nm - label.value) > min(abs(other - label.value) for other in wavelengths_nm)
        for other, other_nm in zip(labels, wavelengths_nm, strict=True):
            wrong |= bool(label.kind) and other.kind == label.kind and (other.value == label.value) != (other_nm == nm)
        if wrong:
            raise InputError(
                f"Channel {name} would be taken as {nm:g} nm, against what the names say. Check wavelengths=, and "
                "choose each detector's channels in that order with channels=[...], or describe them with probe=."
            )
