"""What a board prints and a serial terminal logs: lines with a stamp before them, and values with their labels."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain

from dqpp.io import limits, names
from dqpp.io.text import cells, dialect
from dqpp.io.text.encoding import Text
from dqpp.io.text.layout import SPACES, Layout
from dqpp.io.time import clocks
from dqpp.validation import notices

_TIME = r"(?:\d\d?:\d\d:\d\d(?:[.,:]\d+)?|\d\d?:\d\d\.\d+)(?:[ ]?[AP]M|Z)?"
_PREFIX = re.compile(
    rf"""(?:(?:[A-Z]\ )?[\[(]\ *(?P<framed>[\w ,./-]{{0,30}}?{_TIME}[\w ./+:-]{{0,16}}|\d+(?:\.\d+)?)[\])](?=\s*\S)
          |(?P<clock>(?:\d[\d./-]{{5,9}}[ T_])?{_TIME})(?=[\s>]|->|:\s)
          |(?P<count>\d+(?:\.\d+)?(?=\ *->|\ >|:\ )|\d{{10}}\.\d+(?=\ \S+,)))
        (?P<mark>(?:\ *\[[A-Z]+\])?\ *(?:->|>+|:(?=\ )|-(?=\ )))?\s*""",
    re.VERBOSE,
)
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_NUMBERS = rf"{_NUMBER}(?:[,;\s]+{_NUMBER})*"
_PAIR = re.compile(rf'(?<!\w)([^\W\d][\w .()/%-]{{0,40}}?)"?\s*[=:\[][\s"\[(]*((?>{_NUMBERS})|nan|NaN)(?![.:x])')
_LEAD = re.compile(rf"({_NUMBER})[,;\s]+(?=[^\W\d])")
_LISTED = re.compile(rf"(?!\+|-0\d){_NUMBER}(?: ?[,;] ?{_NUMBER})+[,; ]*")
_ENCLOSED = re.compile(rf"[\[(<]\s*((?>{_NUMBERS})),?\s*[\])>]\s*")
_JUDGED_LINES = 100
_USUAL_SHARE = 0.6

_Cells = Callable[[str], list[str] | None]


def split_stamp(line: str) -> tuple[str, str]:
    """The time that a terminal has put before a line, if it has, and what the device sent, out of any brackets."""
    stamp = ""
    if found := _PREFIX.match(line):
        stamp, line = found["framed"] or found["clock"] or found["count"], line[found.end() :]
    if ":" in stamp and not clocks.is_stamp(stamp):  # as in Tue Mar 05 10:15:00.123 2024
        stamp = re.findall(_TIME, stamp)[0]
    return stamp, inner[1] if (inner := _ENCLOSED.fullmatch(line)) else line


def labelled(line: str, single: Collection[str] | None = ()) -> dict[str, str]:
    """The values of a line such as ``red=1 ir=2``, ``red:1,ir:2`` or ``R[1] IR[2]``. Nothing if it has others too.

    ``acc: 1,2`` gives ``acc.1`` and ``acc.2``, unless its label is among the ``single``, or they are None.
    """
    lead = _LEAD.match(line)
    found, parts = [("1", lead[1])] if lead else [], _PAIR.split(line[lead.end() if lead else 0 :])
    if len(parts) == 1 or re.search(r"\d", "".join(parts[::3])):
        return {}
    for label, text in zip(parts[1::3], parts[2::3], strict=True):
        unit, _, after = label.strip().partition(" ")  # the unit of the value before
        label = after.strip() if after and found and names.is_unit(unit) else label.strip()
        values = [text] if single is None or label in single else re.split(r"[,;\s]+", text)
        found += [(f"{label}.{n}" if len(values) > 1 else label, value) for n, value in enumerate(values, 1)]
    return named if len(named := dict(found)) == len(found) else {}


def as_table(text: Text, lines: Sequence[str], layout: Layout) -> Iterator[str] | None:
    """A log as a header and then its own lines, with tabs. None if its first ``lines`` show that it is no log."""
    if not re.search(r"[:=\[(>]|^\d{10}\.\d+ ", "\n".join(lines[len(lines) // 2 :]), re.MULTILINE):
        return None
    lines = [line for line in lines if not cells.is_comment(line)]
    judged = [line for line in lines if re.search(r"\d", line)]
    judged = judged[len(judged) // 2 :][:_JUDGED_LINES]
    stamps, sent = zip(*map(split_stamp, judged), strict=True) if judged else ((), ())
    usual = _USUAL_SHARE * len(judged)
    stamp = next(filter(None, stamps)) if sum(map(bool, stamps)) > usual else ""
    is_enclosed = sum(bool(_ENCLOSED.fullmatch(line)) for line in judged) > usual
    if sum(bool(labelled(line)) for line in sent) > usual and not _is_table_with_notes(lines[0], judged[0]):
        header, convert = _labelled_cells([split_stamp(line)[1] for line in lines], layout)
    elif is_enclosed or (stamp and _is_no_cell(judged[stamps.index(stamp)], sent, layout)):
        header, convert = _listed_cells(lines, sent, layout)
    else:
        return None
    # A whole number may count any unit.
    clock = ["time_s" if "." in stamp and ":" not in stamp else "time"] if stamp else []
    return chain(["\t".join(clock + header)], _rows(text, convert, bool(stamp), len(header)))


def _is_table_with_notes(first: str, line: str) -> bool:
    """Whether a header names the cells of a line such as ``512,mode=1``."""
    is_named = any(first.count(mark) == line.count(mark) > 0 for mark in "\t;,") and not labelled(first)
    return is_named and bool(_LEAD.match(line))


def _is_no_cell(line: str, sent: Sequence[str], layout: Layout) -> bool:
    """Whether a stamp is set off in another way than the values after it are from each other."""
    found = _PREFIX.match(line)
    assert found
    if found["mark"] or (found["framed"] and not (clocks.is_stamp(found[0].strip()) and found[0][-1].isspace())):
        return line[found.end() : found.end() + 1] not in ",;|"
    listed = [line for line in sent if _LISTED.fullmatch(line)]
    if len(listed) <= _USUAL_SHARE * len(sent):
        return False
    is_one = all(cells.number(line, ",") is not None or cells.thousands_mark(line) for line in listed)
    return not is_one or _are_two(listed, layout)


def _are_two(texts: Sequence[str], layout: Layout) -> bool:
    return layout.delimiter == "," or (not layout.decimal and dialect.are_pairs(texts))


def _labelled_cells(lines: Sequence[str], layout: Layout) -> tuple[list[str], _Cells]:
    texts = defaultdict(list)
    for label, text in (pair for line in lines for pair in labelled(line, None).items()):
        texts[label].append(text)
    # A comma after a label may mark decimals. The table's rules then judge it.
    decimals = [label for label in texts if all(re.fullmatch(r"[+-]?\d+(,\d+)?", text) for text in texts[label])]
    single = {label for label in decimals if not _are_two(texts[label], layout)}
    found = [labelled(line, single) for line in lines]
    counts = Counter(label for values in found for label in values)
    # A banner may state a setting in the same way.
    header = [label for label, count in counts.items() if count > min(2, max(counts.values()) / 2)]
    singly = len(header) > 1 and all(len(values.keys() & header) <= 1 for values in found)
    held: dict[str, str] = {}

    def convert(line: str) -> list[str] | None:
        nonlocal held
        if not (values := labelled(line, single)).keys() & header:
            return None
        # With a value to a line, the row is whole when each has come, or when one comes again.
        if singly and values.keys() & held.keys():
            values, held = held, values
        elif singly:
            if len(held := held | values) < len(header):
                return []
            values, held = held, {}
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
    for number, line in text.numbered():
        stamp, sent = split_stamp(line)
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
