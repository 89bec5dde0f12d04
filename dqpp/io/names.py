"""Names and units as files spell them, and how the names that users type match them."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

from dqpp.errors import InputError
from dqpp.validation import notices

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_DUMMY = re.compile(r"[\W_]+|(dummy|empty|unused|not used|none|status|triggers?|markers?|events?)[\W_\d]*", re.I)
_COUNTER_WORDS = {"sample", "samples", "index", "idx", "counter", "n", "no", "number", "row", "frame", "packet", "seq"}
_COUNTER_WORDS |= {"nr", "num", "interval", "sequence"}
_BRACKETED = re.compile(r"(?<=.)[\[(]([^\[\]()]*)[\])]$")
UNITS_S = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0}

_SPELLINGS = {
    "s": "s|secs?|seconds?|sek|sekunden",
    "ms": "ms|msecs?|millis|millisec(ond)?s?",
    "us": "[uμ]s|[uμ]secs?|micros|microsec(ond)?s?",
    "ns": "ns|nanos|nanoseconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
}
_UNIT = re.compile(
    "|".join(_SPELLINGS.values())
    + r"|[\[(].*[\])]|[mμunp]?[vaw]|(milli|micro)?volts?|bpm|rpm|(1|beats|breaths)?/min|k?hz|%"
    r"|pct|percent|a\.? ?u\.?|n\.?u\.?|arb\.?( units?)?|mmhg|kpa|counts?|adu|lsb|raw|k?ohms?|ω|°?[cf]|m?g|m/s\S*|-+"
    r"|[\d.e-]+ (sec|s|ms)|[hms]+(:[hms]+)+(\.\w+)?( [dmy/]+)?|units?"
)


def tidy(name: str) -> str:
    """A name without the spaces round it, and with control characters, which a terminal would obey, as spaces."""
    if name.isascii() and name.isprintable():
        return name.strip()
    name = unicodedata.normalize("NFC", name).translate(_INVISIBLE)
    return "".join(mark if mark.isprintable() else " " for mark in name).strip()


def folded(name: str) -> str:
    """What is left of a name without its letter case, its spacing and its typographic forms."""
    return " ".join(unicodedata.normalize("NFKC", tidy(name)).casefold().split())


def kind(name: str) -> str:
    """What the names of a probe's channels have in common: a name without its numbers and colours."""
    return re.sub(r"[\d\W_]+|red|infra|ir|green|blue", "", name.casefold())


def is_dummy(label: str) -> bool:
    return bool(_DUMMY.fullmatch(label.strip()))


def bracketed(name: str) -> str:
    """What a name has in brackets at its end, as ``ECG [mV]`` has its unit."""
    found = _BRACKETED.search(name)
    return found[1].strip() if found else ""


def matching(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of a name: spelt exactly, or else in any letter case and spacing, or else without a unit."""
    for target, candidates in (
        (tidy(wanted), map(tidy, names)),
        (folded(wanted), map(folded, names)),
        (folded(wanted), (_BRACKETED.sub("", folded(name)).strip() for name in names)),
    ):
        if found := [place for place, name in enumerate(candidates) if name == target]:
            return found
    return []


def place_of(wanted: str, names: Sequence[str], lacking: str) -> int:
    """The place of the one name that fits. Otherwise the error starts with ``lacking``, and lists the choices."""
    if len(found := matching(wanted, names)) != 1:
        raise InputError(f"{lacking} {wanted!r}. {notices.choices(wanted, names)}")
    return found[0]


def distinct(labels: Sequence[str]) -> list[str]:
    """A name for each label: its number if it is blank, and with its number added if others share it."""
    names = [tidy(label) or str(number) for number, label in enumerate(labels, 1)]
    while len(counts := Counter(names)) < len(names):
        names = [name if counts[name] == 1 else f"{name}-{number}" for number, name in enumerate(names, 1)]
    return names


def is_counter(name: str) -> bool:
    return bool(words(name)) and _COUNTER_WORDS.issuperset(words(name))


def words(name: str) -> list[str]:
    """The words of a name, in lower case, whether spaces, marks or capitals part them."""
    return re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)))


def time_unit_s(name: str) -> float | None:
    """The length in seconds of the unit of time that a name ends with, if it does."""
    found = words(name)
    last = "".join(found[-2:] if found[-2:-1] in (["milli"], ["micro"], ["nano"]) else found[-1:])
    return next((UNITS_S[unit] for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, last)), None)


def is_unit(text: str) -> bool:
    """Whether a text is a usual unit, or anything in brackets."""
    return bool(_UNIT.fullmatch(folded(text)))
