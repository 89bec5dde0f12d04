"""Live samples: rows of text from a pipe, a second at a time, with NaN for those that the stream has lost.

Losses are found from stamps that may be damaged, wrap round or come late.
"""

import itertools
import math
import re
import statistics
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, BinaryIO, NamedTuple, cast

import numpy as np

from dqpp.errors import InputError
from dqpp.io.limits import LONGEST_STREAM_LINE
from dqpp.io.motion import motion_last
from dqpp.io.names import is_counter, place_of, tidy
from dqpp.io.table import Column
from dqpp.io.text import cells, dialect, terminal
from dqpp.io.text.layout import FOUND, SPACES, Layout
from dqpp.io.time.grid import wrap_of
from dqpp.io.time.timing import AGREEMENT
from dqpp.recording import Floats
from dqpp.validation import checks, notices

Sample = Sequence[float]
Stamped = tuple[float, Sample]
_Line = tuple[int, str]

_MAX_BAD_LINES = 200
_NOISE = re.compile(r".*[\0-\x08\x0b-\x1f\x7f\ufffd]", re.DOTALL)
_LINE_END = re.compile(rb"\r*\n\r*|\r(?=\r*[^\r])")
_SETTING = re.compile(r"[a-z]: ?(0x\w+|\d+)(,|$)")
"""As a bootloader prints them."""

_JUMP_S = 0.5
_SETTLING_S = 0.25
_WITNESSES = 3
_LONGEST_GAP_S = 3600
_WINDOW_S = 1.5
_WINDOWS = 7


class _Form(NamedTuple):
    """How a stream writes its rows. Those with ``labels`` name each value."""

    separator: str
    width: int
    labels: tuple[str, ...] = ()
    decimal: str | None = None

    @classmethod
    def of(cls, line: str, layout: Layout) -> "_Form | None":
        """None unless the line may be a row of samples."""
        if labels := tuple(terminal.labelled(line)):
            return cls("", len(labels), labels)
        separator = layout.delimiter or next((mark for mark in "\t;," if mark in line), SPACES)
        form = cls(separator, len(row := dialect.bare_cells(line, separator)), decimal=layout.decimal)
        is_row = any(cell and form.numbers([cell]) for cell in row) and not line.lstrip('"')[:1].isalpha()
        return form if is_row else None

    def split(self, line: str) -> list[str]:
        """A row's cells. One that lacks a label has too few, and that of another sensor has none."""
        if self.labels:
            found = terminal.labelled(line)
            return [found[label] for label in self.labels if label in found] if found else [line] * (self.width + 1)
        return dialect.bare_cells(line, self.separator) or [""]

    def numbers(self, row: Sequence[str]) -> list[float] | None:
        """Their values, if each is a number or blank."""
        found, thousands = [], cells.OTHER_MARK.get(self.decimal or "", "")
        for cell in row:
            decimal = self.decimal or ("," if "," in cell else ".")
            found.append(cells.number(cell.replace("\N{MINUS SIGN}", "-") or "nan", decimal, thousands))
        return None if None in found else cast(list[float], found)


def open_stream(
    stream: BinaryIO,
    channels: Sequence[str] | None,
    fs: float,
    motion: Sequence[str] = (),
    layout: Layout = FOUND,
    midway: bool = False,
) -> tuple[list[str], Iterator[Sample]]:
    """Read up to the first samples. Gives the channels' names, with ``motion`` last, and a value for each at a time.

    Noise, a banner and a header may come first, and if the stream is joined ``midway``, half a row. Blank cells and
    lines that cannot be read become missing samples. A time column with a unit shows gaps, and checks ``fs``.
    """
    lines = _lines(stream)
    form, header, first = _head(lines, layout, midway)
    names = header or [str(place + 1) for place in range(form.width)]
    chosen, clock, unit_s = _choose(names, channels, headless=not header)
    pulses, axes = motion_last(names, chosen, motion)
    stamped = _samples(itertools.chain(first, lines), form, pulses + axes, clock)
    return [names[index] for index in pulses + axes], in_place(stamped, fs, unit_s)


def by_second(samples: Iterable[Sequence[float]], fs: float) -> Iterator[Floats]:
    """Yield blocks ``(channels, time)`` that each end on the last sample of a whole second, and then the rest."""
    block: list[Sequence[float]] = []
    second = 0
    for count, sample in enumerate(samples, 1):
        block.append(sample)
        if count >= (second + 1) * fs + 1e-6:
            yield np.array(block).T
            block, second = [], second + 1
    if block:
        yield np.array(block).T


def stream_rate(fs: object) -> float:
    """The key ``fs``, which a text stream needs."""
    if fs is None:
        raise InputError("A stream of text has no sampling rate. Add one, for example fs=100.")
    return checks.positive("fs", fs)


def _samples(lines: Iterable[_Line], form: _Form, chosen: list[int], clock: list[int]) -> Iterator[Stamped]:
    bad, warned = 0, False
    for number, line in lines:
        row = form.split(terminal.split_stamp(line)[1]) if line else [""]
        if not row or (form.width > 1 and not any(row)):
            continue
        if values := len(row) == form.width and form.numbers([row[index] for index in chosen]):
            bad = 0
            yield (form.numbers([row[index] for index in clock]) or [math.nan])[0], values
            continue
        if (bad := bad + 1) > _MAX_BAD_LINES:
            mend = f"Send {form.width} numbers a line."
            raise InputError(f"Up to line {number}, {bad} lines in a row cannot be read. {mend}")
        if not warned:
            notices.warn(f"Line {number} cannot be read. It and any like it count as missing samples.")
        warned = True
        yield math.nan, [math.nan] * len(chosen)


def _head(lines: Iterator[_Line], layout: Layout, midway: bool) -> tuple[_Form, list[str], list[_Line]]:
    """The rows' form, their names if they have any, and the lines of samples that had to be read to know them.

    Noise or half a row may look like a row, so one counts only if it fits a header, or if another like it follows.
    """
    above: list[str] = []
    seen: list[tuple[_Form | None, _Line]] = []
    is_noisy = False
    for number, line in itertools.islice(lines, _MAX_BAD_LINES + (layout.header_line or 0)):
        # What follows noise on its line may be a header, but a number may have lost digits.
        clean = _NOISE.sub("", line)
        stamp, sent = terminal.split_stamp(clean)
        form, is_noisy = _Form.of(sent, layout), is_noisy or clean != line
        if number <= (layout.header_line or 0):
            above = [sent]
        elif not form or clean != line or (midway and number == 1 and not line.startswith('"')):
            if seen:
                seen.append((None, (number, line)))
            if not (form or layout.header_line or dialect.is_banner(sent) or _SETTING.search(sent)):
                above.append(sent)
        else:
            if (before := seen[-1][1][1] if seen else "").startswith('"') and '"' not in line:
                above.append(before)  # names that are numbers, such as wavelengths
                seen.clear()
            seen.append((form, (number, line)))
            header = _header(above, form, bool(stamp), layout)
            alike = [place for place, (other, _) in enumerate(seen) if other == form]
            if len(alike) > 1 or (header and not form.labels and not line.startswith('"')):
                return form, header, [line for _, line in seen[alike[0] :]]
    if seen and (form := seen[0][0]):
        return form, _header(above, form, False, layout), [line for _, line in seen]
    if is_noisy:
        raise InputError("The stream is not plain text. Send ASCII or UTF-8 lines, and check a serial port's baud=.")
    raise InputError("The stream is empty, or starts with no numbers. Send one row of samples a line.")


def _header(above: Sequence[str], form: _Form, stamped: bool, layout: Layout) -> list[str]:
    if form.labels or layout.header_line == 0:
        return list(form.labels)
    rows = [[tidy(cell) for cell in row] for line in above if any(row := form.split(line))]
    # The header may name the stamps that were taken off the rows.
    rows = [row[stamped and len(row) > form.width :] for row in rows]
    headers = [row for row in rows if len(row) == form.width]
    # A row of units or of group names has no time column, and the header may.
    timed = [row for row in headers if any(Column(name).is_time() for name in row)]
    return (timed or headers or [[]])[-1]


def _lines(stream: Any) -> Iterator[_Line]:
    """As soon as each has come, however it ends. A CR waits for the next byte, which may be its LF."""
    numbers, unended, more = itertools.count(1), b"", b"?"
    while more:
        *lines, unended = _LINE_END.split((unended + (more := stream.read1(LONGEST_STREAM_LINE))).lstrip(b"\r"))
        if len(unended) > LONGEST_STREAM_LINE or (unended and not more):
            lines.append(unended)
        for line, number in zip(lines, numbers, strict=False):
            if len(line) > LONGEST_STREAM_LINE:
                raise InputError(f"Line {number} is longer than {LONGEST_STREAM_LINE} bytes. Send one row a line.")
            if not (text := line.decode("utf-8-sig", "replace").strip("\r ")).startswith(("#", "%")):
                yield number, text


def _choose(names: Sequence[str], channels: Sequence[str] | None, headless: bool) -> tuple[list[int], list[int], float]:
    """The places of the channels and of any time column with a unit, and that unit in seconds."""
    times = {place: Column(name).unit_s() for place, name in enumerate(names) if Column(name).is_time()}
    signals = {name: place for place, name in enumerate(names) if name and place not in times and not is_counter(name)}
    clock, unit_s = next((([place], unit) for place, unit in times.items() if unit), ([], 1.0))
    if channels is None:
        if not signals or (headless and len(names) > 1):
            raise InputError("It is unclear which columns hold the signal. Send a header, or add channels=[N].")
        return list(signals.values()), clock, unit_s
    chosen = [place_of(name, list(signals), "The stream has no channel") for name in channels or [""]]
    return [list(signals.values())[place] for place in chosen], clock, unit_s


def in_place(stamped: Iterable[Stamped], fs: float, unit_s: float = 1.0) -> Iterator[Sample]:
    """The samples, with NaN for those that their stamps show to be lost. A sample without a stamp has NaN for one.

    A sample's lag is its stamp less its number over ``fs``. When the lag jumps, samples are held until the next stamps
    show whether it returns, as after a damaged stamp or a hold-up, or stays, as after a loss.
    """
    held: list[Sample] = []
    jumped: list[tuple[float, float]] = []  # the stamps and the lags since the jump
    last, usual_s, agreeing = math.nan, math.nan, 0

    def release() -> Iterator[Sample]:
        """The samples that are held, after a gap if enough of them agree on one."""
        nonlocal held, jumped, last, usual_s
        samples, witnesses, held, jumped = held, jumped, [], []
        if len(witnesses) >= _WITNESSES:
            lost_s = min(lag for _, lag in witnesses) - usual_s + wrap_of(last, witnesses[0][0]) * unit_s
            last, usual_s = witnesses[-1]
            if lost_s > _LONGEST_GAP_S:
                raise InputError(f"The time jumps by {lost_s:g} s. Start again for each recording.")
            # A clock that falls for another reason was set back, and shows nothing of a loss.
            yield from [[math.nan] * len(samples[0])] * (round(lost_s * fs) if lost_s > _JUMP_S else 0)
        yield from samples

    try:
        for count, (stamp, sample) in enumerate(paced(stamped, fs, unit_s), 1):
            is_stamped = math.isfinite(lag_s := stamp * unit_s - count / fs)
            if is_stamped and jumped and min(abs(lag_s - usual_s), abs(lag_s - jumped[-1][1])) > _JUMP_S:
                yield from release()
            held.append(sample)
            if abs(lag_s - usual_s) <= _JUMP_S:
                last, usual_s, agreeing, jumped = stamp, lag_s, agreeing + 1, []
            elif is_stamped and agreeing >= _WITNESSES - 1:
                jumped.append((stamp, lag_s))
            elif is_stamped:  # the first stamps count only once enough of them agree
                last, usual_s, agreeing = stamp, lag_s, 0
            has_settled = is_stamped and _has_settled(jumped, unit_s, len(held) / fs)
            if not jumped or has_settled or len(held) > _LONGEST_GAP_S * fs:
                yield from release()
    except InputError:
        yield from release()
        raise
    yield from release()


def paced(
    stamped: Iterable[Stamped], fs: float, unit_s: float = 1.0, clock: str = "The time column"
) -> Iterator[Stamped]:
    """Pass samples on, and warn once if their stamps keep another pace than ``fs``.

    A stamp is often late and seldom early, so each window counts by its least lag. Jitter, a loss or a damaged stamp
    moves one of these, and only another rate moves them all. The windows grow, so that less and less goes unseen.
    """
    lows: deque[tuple[float, int]] = deque(maxlen=_WINDOWS)
    low, end = (math.inf, 0), _WINDOW_S * fs
    for count, (stamp, sample) in enumerate(stamped):
        yield stamp, sample
        if math.isfinite(stamp):
            low = min(low, (stamp * unit_s * fs - count, count))
        if count >= end and low[0] < math.inf:
            lows.append(low)
            low, end = (math.inf, 0), count + max(_WINDOW_S * fs, count / _WINDOWS)
            slopes = sorted((lag - before) / (at - since) for (before, since), (lag, at) in pairwise(lows))
            if len(lows) == _WINDOWS and (slopes[0] > AGREEMENT or slopes[-1] < -AGREEMENT):
                rate, end = fs / max(1 + statistics.median(slopes), 1e-9), math.inf
                notices.warn(
                    f"{clock} disagrees with fs={fs:g}, which is used: it gives {rate:.4g} Hz. If that is right, "
                    f"every rate is off by {fs / rate - 1:+.1%}, so start again with fs={rate:.4g}."
                )


def _has_settled(jumped: Sequence[tuple[float, float]], unit_s: float, held_s: float) -> bool:
    """Whether the lag has stopped falling. It falls while a sender catches up."""
    if len(jumped) < _WITNESSES or (jumped[-1][0] - jumped[0][0]) * unit_s < _SETTLING_S:
        return False
    last, lag_s = jumped[-1]
    stamp, before_s = next(pair for pair in reversed(jumped) if (last - pair[0]) * unit_s >= _SETTLING_S)
    return before_s - lag_s < 0.1 * (last - stamp) * unit_s or held_s > 60
