"""Match the names that users type to those in a file."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from dqpp.errors import InputError
from dqpp.validation import notices

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
_DUMMY = re.compile(r"[\W_]+|(dummy|empty|unused|not used|none|status|triggers?|markers?|events?)[\W_\d]*", re.I)
_BRACKETED = re.compile(r"(?<=.)[\[(]([^\[\]()]*)[\])]$")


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
    """Whether a device's label says that its channel holds no signal."""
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


def shared_name(path: Path, name: str, columns: Sequence[tuple[str, int]]) -> InputError:
    """The error for a name that fits several columns, each given with its number."""
    listed = ", ".join(f"{column} (column {number})" for column, number in columns)
    return InputError(f"{path} has several columns called {name!r}: {listed}. Rename one, or choose others.")
