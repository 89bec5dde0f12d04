"""Match the names that users type to those in a file."""

import unicodedata
from collections import Counter
from collections.abc import Sequence

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))


def tidy(name: str) -> str:
    """A name without the spaces round it, and with control characters, which a terminal would obey, as spaces."""
    name = unicodedata.normalize("NFC", name).translate(_INVISIBLE)
    return (name if name.isprintable() else "".join(mark if mark.isprintable() else " " for mark in name)).strip()


def matching(wanted: str, names: Sequence[str]) -> list[int]:
    """The places of a name: spelt exactly, or else in any letter case and with any spacing."""
    for plain in (tidy, lambda name: " ".join(tidy(name).casefold().split())):
        if found := [place for place, name in enumerate(names) if plain(name) == plain(wanted)]:
            return found
    return []


def distinct(labels: Sequence[str]) -> list[str]:
    """A name for each label: its number if it is blank, and with its number added if others share it."""
    names = [tidy(label) or str(number) for number, label in enumerate(labels, 1)]
    while (counts := Counter(names)) and len(counts) < len(names):
        names = [name if counts[name] == 1 else f"{name}-{number}" for number, name in enumerate(names, 1)]
    return names
