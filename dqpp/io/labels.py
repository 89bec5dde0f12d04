"""What channels' names say of their wavelength and detector, as in ``d1_740``, ``ch1voltsWL2`` or ``RED_ADC``."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from dqpp.errors import InputError
from dqpp.validation import notices

LIGHT_NM = 350, 1400

_NUMBER = re.compile(r"(?<![\d.])\d{3,4}(?:\.\d+)?(?!\d)")
_ORDINAL = re.compile(r"(?:wl|wavelength|lambda|λ)[ _-]?(\d)(?!\d)", re.IGNORECASE)
_WORD = re.compile(r"(?i:infra[ _-]?red)|[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_COLOURS = {"blue": (400, 500), "green": (490, 580), "red": (580, 790), "ir": (700, 1400)}
_COLOURS |= {"infrared": _COLOURS["ir"], "nir": _COLOURS["ir"]}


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
    each = [shared[label.value] for label in labels]
    if kind == "nm" and sorted(distinct) != values:
        taken = ", ".join(f"{named:g} as {nm:g} nm" for named, nm in shared.items())
        notices.warn(f"The wavelengths in the channels' names were taken to be those of wavelengths=: {taken}.")
    return each


def check_names(channels: Sequence[str], each_nm: Sequence[float]) -> None:
    """Refuse wavelengths that the names contradict."""
    labels, spans = list(map(label_of, channels)), {float(low): high for low, high in _COLOURS.values()}
    for name, label, nm in zip(channels, labels, each_nm, strict=True):
        wrong = label.kind == "colour" and not label.value <= nm <= spans[label.value]
        if label.kind == "nm":
            wrong = abs(nm - label.value) > min(abs(other - label.value) for other in each_nm)
        for other, other_nm in zip(labels, each_nm, strict=True):
            wrong |= bool(label.kind) and other.kind == label.kind and (other.value == label.value) != (other_nm == nm)
        if wrong:
            raise InputError(
                f"Channel {name} would be taken as {nm:g} nm, against what the names say. Check wavelengths=, and "
                "choose each detector's channels in that order with channels=[...], or describe them with probe=."
            )
