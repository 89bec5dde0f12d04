"""Clock times and dates to seconds."""

import contextlib
import math
import re
from collections.abc import Sequence
from datetime import datetime

from dqpp.recording import Floats

DAY_S = 86_400

_DATE = r"\d{1,4}[-/.]\d\d?[-/.]\d{1,4}|\d\d?\.?[- ][a-z]{3,9}[- ]\d{2,4}|[a-z]{3,9} \d\d?,? \d{4}"
_STAMP = re.compile(
    rf"\[?(?:(?P<before>{_DATE})(?:T|_|,? +)|(?P<days>\d{{1,3}}) days?,? )?"
    r"(?P<first>\d+):(?P<second>[0-5]\d)(?::(?P<third>[0-5]\d|60))?"
    r"(?:[.,:](?P<fraction>\d+))? *(?P<half>[ap]m)? *(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?"
    rf"(?: +(?P<after>{_DATE}))?\]?",
    re.IGNORECASE | re.ASCII,
)
_DATE_ALONE = re.compile(_DATE, re.IGNORECASE | re.ASCII)
_ORDERS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d")
_NAMED_ORDERS = ("%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y")


def is_stamp(cell: str) -> bool:
    """Whether a cell is a clock time, with or without a date."""
    return ":" in cell and bool(_STAMP.fullmatch(cell))


def is_date(cell: str) -> bool:
    return bool(_DATE_ALONE.fullmatch(cell))


def has_date(seconds: float) -> bool:
    """Whether a clock's reading counts from 1970 rather than from midnight."""
    return seconds > 100 * DAY_S


def start_s(time: str | None, date: str | None = None) -> float | None:
    """What a header's time of day and its date, year first, stand for. A date before 1970 is left out."""
    if (of_day := Clock("mm:ss")(re.sub(r"(?<=:)(\d)(?!\d)", r"0\1", (time or "").strip()))) is None:
        return None
    day_s = DAY_S * _meanings(date or "").get(_ORDERS[0], 0)
    # Midnight without a date is what a file says that has been made anonymous.
    return day_s + of_day if has_date(day_s) else of_day % DAY_S or None


def is_elapsed(cell: str, heading: str) -> bool:
    """Whether a column with this cell and heading counts from the start, as ``1:02.5`` does, not from midnight."""
    parts = _STAMP.fullmatch(cell)
    if not parts or parts["before"] or parts["after"]:
        return False
    has_no_hours = not parts["third"] and _has_minutes_first(parts, heading)
    return bool("elapsed" in heading.lower() or parts["days"] or has_no_hours)


class Clock:
    """Reads one column's cells, in order.

    The result counts from 1970 if the first date has one meaning, and otherwise from the first midnight. Whether
    01/02 is in January or in February then never matters, since only the days between dates are used.
    """

    def __init__(self, heading: str) -> None:
        self._heading = heading
        self._date: str | None = None
        self._days: dict[str, int] = {}
        self._midnight_s, self._last_s = 0.0, -math.inf

    def __call__(self, cell: str) -> float | None:
        """The seconds, or None if the cell is no time or may be hours and minutes as well as minutes and seconds."""
        if not (parts := _STAMP.fullmatch(cell)):
            # Some programs leave out the time at midnight.
            return self._midnight_s if self._date and is_date(cell) and self._turn_to(cell) else None
        before, days, first, second, third, fraction, half, zone, after = parts.groups()
        minutes_first = False if third else _has_minutes_first(parts, self._heading)
        if minutes_first is None or len(first) > 6:
            return None
        hours, minutes, seconds = (0, int(first), int(second)) if minutes_first else (int(first), int(second), 0)
        if half:
            hours = hours % 12 + 12 * (half.lower() == "pm")
        of_day = DAY_S * int(days or 0) + 3600 * hours + 60 * minutes + (int(third) if third else seconds)
        if fraction:
            # After a colon it is a count of milliseconds, which may lack its leading zeros.
            counted = cell[parts.start("fraction") - 1] == ":"
            of_day += float(f"0.{fraction.zfill(3) if counted else fraction}")  # type: ignore[assignment]
        if date := before or after:
            if date != self._date and not self._turn_to(date):
                return None
        elif of_day < self._last_s - (turn_s := 3600 if minutes_first else DAY_S) * 0.75:
            self._midnight_s += turn_s
        self._last_s = of_day
        sign = {"+": 1, "-": -1}.get((zone or "Z")[0], 0)
        zone_s = sign and sign * (3600 * int(zone[1:3]) + 60 * int(zone[3:].lstrip(":") or 0))
        return self._midnight_s + of_day - zone_s

    def at_once(self, cells: Sequence[str]) -> Floats | None:
        """Many cells, through pandas, if all are ISO 8601. Of other forms it would guess what is in doubt."""
        import pandas as pd

        is_dated = bool(cells) and bool(re.match(r"\d{4}-\d\d-", cells[-1]))
        cells_in_full = list(cells) if is_dated else [f"1970-01-01 {cell}" for cell in cells]
        if min(map(len, cells_in_full), default=0) < len("2024-03-01 09:25:00") or not is_stamp(cells[0]):
            return None
        moments = pd.to_datetime(cells_in_full, format="ISO8601", utc=True, errors="coerce")
        seconds: Floats = ((moments - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(seconds=1)).to_numpy()
        # Where midnight may have passed, or a cell was not understood, they are read one by one.
        is_plain = seconds.max() - seconds.min() < (math.inf if is_dated else DAY_S / 2)
        if not is_plain or (first := self(cells[0])) is None:
            return None
        self(cells[-1])
        return seconds if is_dated else seconds + (first - seconds[0])

    def _turn_to(self, date: str) -> bool:
        days = _meanings(date)
        if self._date is None:
            self._midnight_s = DAY_S * min(days.values()) if len(set(days.values())) == 1 else 0
        else:
            days = {order: day for order, day in days.items() if order in self._days}
            steps = [day - self._days[order] for order, day in days.items()]
            self._midnight_s += DAY_S * min(steps, key=abs, default=0)
        if days:
            self._date, self._days = date, days
        return bool(days)


def _has_minutes_first(parts: re.Match[str], heading: str) -> bool | None:
    if parts["fraction"] or re.search(r"(?<![h:])\bm+(in)?:s", heading, re.IGNORECASE):
        return True
    dated = parts["before"] or parts["after"] or parts["half"]
    return False if dated or re.search(r"h:m+(in)?\b(?!:)", heading, re.IGNORECASE) else None


def _meanings(date: str) -> dict[str, int]:
    """The days since 1970 in each order of day, month and year that fits."""
    words, days = " ".join(re.findall(r"[^\W_]+", date)), {}
    for order in (*_ORDERS, *_NAMED_ORDERS):
        with contextlib.suppress(ValueError):
            days[order] = (datetime.strptime(words, order) - datetime(1970, 1, 1)).days
    return days
