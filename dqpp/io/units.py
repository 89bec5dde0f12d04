"""Units, as headers spell them."""

import re

from dqpp.io import names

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


def words(name: str) -> list[str]:
    """The words of a name, in lower case, whether spaces, marks or capitals part them."""
    return re.findall(r"[^\W_]+", names.folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name)))


def time_unit_s(name: str) -> float | None:
    """The length in seconds of the unit of time that a name ends with, if it does."""
    found = words(name)
    last = "".join(found[-2:] if found[-2:-1] in (["milli"], ["micro"], ["nano"]) else found[-1:])
    return next((UNITS_S[unit] for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, last)), None)


def is_unit(text: str) -> bool:
    """Whether a text is a usual unit, or anything in brackets."""
    return bool(_UNIT.fullmatch(names.folded(text)))
