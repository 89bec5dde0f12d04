"""What a board prints and a serial terminal logs: lines with a stamp before them, and values with their labels."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

from dqpp.io import limits, names
from dqpp.io.text import cells, dialect
from dqpp.io.text.encoding import Text, numbered_lines
from dqpp.io.text.layout import SPACES, Layout
from dqpp.io.time import clocks
from dqpp.io.units import is_unit
from dqpp.validation import notices

_TIME = r"\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: ?[AP]M)?"
_PREFIX = re.compile(
    rf"(?:\[ *(?P<framed>(?:[\w ,./-]{{0,30}}?){_TIME}[\w ./+:-]{{0,16}}|\d+\.\d+)\]|"
    rf"(?P<plain>(?:\d[\d./-]{{5,9}}[ T_])?{_TIME}))(?:(?P<mark> *(?:->|>+|:(?= )|-(?= )))|(?<=\])|(?=\s))\s*"
)
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_PAIR = re.compile(rf'(?<!\w)([^\W\d][\w .()/%-]{{0,40}}?)"?\s*[=:\[]\s*"?((?>{_NUMBER})|nan|NaN)(?![.:x])')
_LEAD = re.compile(rf"({_NUMBER})[,;\s]+(?=[^\W\d])")
_LISTED = re.compile(rf"(?!\+|-0\d){_NUMBER}(?: ?[,;] ?{_NUMBER})+[,; ]*")
_JUDGED_LINES = 100
_USUAL_SHARE = 0.6

_Cells = Callable[[str], list[str] | None]


def split_stamp(line: str) -> tuple[str, str]:
    """The time that a terminal has put before a line, if it has, and what the device sent."""
    if not (found := _PREFIX.match(line)):
        return "", line
    stamp = found["plain"] or found["framed"]
    if ":" in stamp and not clocks.is_stamp(stamp):  # as in Tue Mar 05 10:15:00.123 2024
        stamp = re.findall(_TIME, stamp)[0]
    return stamp, line[found.end() :]


def labelled(line: str) -> dict[str, str]:
    """The values of a line such as ``red=1 ir=2``, ``red:1,ir:2`` or ``R[1] IR[2]``. Nothing if it has others too."""
    lead = _LEAD.match(line)
    found, parts = {"1": lead[1]} if lead else {}, _PAIR.split(line[lead.end() if lead else 0 :])
    if len(parts) == 1 or re.search(r"\d", "".join(parts[::3])):
        return {}
    for label, value in zip(parts[1::3], parts[2::3], strict=True):
        unit, _, rest = label.partition(" ")  # the unit of the value before
        found[rest.strip() if rest and found and is_unit(unit) else label.strip()] = value
    return found if len(found) == len(parts) // 3 + bool(lead) else {}


def as_table(text: Text, lines: Sequence[str], layout: Layout) -> Iterator[str] | None:
    """A log as a header and then its own lines, with tabs. None if its first ``lines`` show that it is no log."""
    lines = [line for line in lines if not cells.is_comment(line)]
    judged = [line for line in lines if re.search(r"\d", line)]
    judged = judged[len(judged) // 2 :][:_JUDGED_LINES]
    stamps, sent = zip(*map(split_stamp, judged), strict=True) if judged else ((), ())
    usual = _USUAL_SHARE * len(judged)
    stamp = next(filter(None, stamps)) if sum(map(bool, stamps)) > usual else ""
    if sum(bool(labelled(line)) for line in sent) > usual:
        header, convert = _labelled_cells([labelled(split_stamp(line)[1]) for line in lines])
    elif stamp and _is_no_cell(judged[stamps.index(stamp)], sent, layout):
        header, convert = _listed_cells(lines, sent, layout)
    else:
        return None
    clock = ["time" if ":" in stamp else "time_s"] * bool(stamp)
    return chain(["\t".join(clock + header)], _rows(text, convert, bool(stamp), len(header)))


def _is_no_cell(line: str, sent: Sequence[str], layout: Layout) -> bool:
    """Whether a stamp is set off in another way than the values after it are from each other."""
    found = _PREFIX.match(line)
    assert found
    if found["mark"] or not found[0][-1].isspace() or not clocks.is_stamp(found["plain"] or found["framed"]):
        return line[found.end() : found.end() + 1] not in ",;|"
    listed = [line for line in sent if _LISTED.fullmatch(line)]
    if len(listed) <= _USUAL_SHARE * len(sent):
        return False
    is_one = all(cells.number(line, ",") is not None or cells.thousands_mark(line) for line in listed)
    return not is_one or (not layout.decimal and dialect.are_pairs(listed)) or layout.delimiter == ","


def _labelled_cells(found: Sequence[dict[str, str]]) -> tuple[list[str], _Cells]:
    counts = Counter(label for values in found for label in values)
    # A banner may state a setting in the same way.
    header = [label for label, count in counts.items() if count > min(2, max(counts.values()) / 2)]
    singly = len(header) > 1 and all(len(values.keys() & header) <= 1 for values in found)
    held: dict[str, str] = {}

    def convert(line: str) -> list[str] | None:
        if not (values := labelled(line)).keys() & header:
            return None
        if singly:  # a value to a line: the row is whole when each has come, or when one comes again
            values, later = (dict(held), values) if values.keys() & held.keys() else (held | values, {})
            held.clear()
            held.update(later)
            if not later and len(values) < len(header):
                held.update(values)
                return []
        return [values.get(label, "") for label in header]

    return header, convert


def _listed_cells(lines: Sequence[str], sent: Sequence[str], layout: Layout) -> tuple[list[str], _Cells]:
    separator = layout.delimiter or dialect.find_separator(sent, layout.decimal)

    def split(line: str) -> list[str]:
        return dialect.bare_cells(line.rstrip(SPACES + separator), separator)

    width = Counter(len(split(line)) for line in sent).most_common(1)[0][0]

    def convert(line: str) -> list[str] | None:
        return row if len(row := split(line)) == width and any(map(cells.is_number, row)) else None

    header = [str(number + 1) for number in range(width)]
    for line in (split_stamp(line)[1] for line in lines):
        if convert(line):
            break
        if len(row := split(line)) == width and not dialect.is_banner(line):
            header = [names.tidy(name) for name in row]
    return header, convert


def _rows(text: Text, convert: _Cells, stamped: bool, width: int) -> Iterator[str]:
    limits.check_channels(text.path, width)
    started, unread = False, 0
    for first, piece in text.pieces():
        for number, line in zip(*numbered_lines(first, piece), strict=True):
            stamp, sent = split_stamp(line) if stamped else ("", line)
            row = None if cells.is_comment(sent) or (stamped and not stamp) else convert(sent)
            if row:
                started = True
                yield "\t".join([stamp] * stamped + row)
            elif row is None and started and sent.strip() and not cells.is_comment(sent):
                unread = unread or number
                # Without a stamp, only its place tells the time of what follows.
                yield "\t".join(["nan"] * width) if not stamped and re.search(r"\d", sent) else "#"
            else:
                yield "#" if started else f"# {' '.join(sent.split())}"
    if unread:
        notices.warn(f"{text.path}: line {unread}, and any like it, is no row of samples and was left out.")
