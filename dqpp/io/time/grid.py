"""Find the even grid behind time stamps that are rounded, repeated, jittered or have gaps.

The stamps are gone through in blocks, so that a long recording needs little memory beside them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dqpp.recording import Floats

Ints = NDArray[np.int64]

MAX_STRETCH = 10
"""How many times as long as its rows a recording may become by its gaps."""

_BLOCK = 1 << 13
_CLOCK_DRIFT = 1e-4
_GROUP = 32
_MANY = 10
_WRAPS = (1 << 16, 1 << 24, 1 << 30, 1 << 32)
_LARGEST_PACKET = 64


class UnevenError(ValueError):
    """The stamps fit no even grid. ``row`` is where that shows best."""

    def __init__(self, reason: str, row: int) -> None:
        super().__init__(reason)
        self.row = row


class UnsteadyError(UnevenError):
    """The stamps are in order, but their pace changes."""


@dataclass(frozen=True, eq=False)
class Placing:
    """Where ``count`` rows lie among the samples: before row ``breaks[n]``, ``lost[n + 1]`` samples have been lost."""

    count: int
    breaks: Ints
    lost: Ints

    @classmethod
    def of(cls, count: int, breaks: Ints | None = None, losses: Floats | None = None) -> "Placing":
        """From the rows that follow a gap, and the length of each gap. By default there is none."""
        if breaks is None or losses is None:
            return cls(count, np.zeros(0, np.int64), np.zeros(1, np.int64))
        if not losses.sum() <= (MAX_STRETCH - 1) * count:
            raise UnevenError(f"leave gaps over {MAX_STRETCH} times as long as the samples", breaks[losses.argmax()])
        return cls(count, breaks[losses > 0], np.r_[0, np.cumsum(losses[losses > 0])].astype(np.int64))

    @property
    def samples(self) -> int:
        """The length, gaps included."""
        return self.count + int(self.lost[-1])

    @property
    def is_patchy(self) -> bool:
        """Whether gaps are so frequent that they may come from rounding the stamps of a lower rate."""
        return len(self.breaks) > max(_MANY, 0.02 * self.count)

    def index(self, rows: Ints) -> Ints:
        """The sample of each row."""
        return rows + self.lost[np.searchsorted(self.breaks, rows, side="right")]


@dataclass(frozen=True, eq=False)
class Grid:
    """Samples are ``step`` apart, give or take ``error``, in the stamps' unit. ``doubt`` says what was assumed."""

    placing: Placing
    step: float
    error: float
    doubt: str | None = None

    def rate_hz(self, unit_s: float) -> float:
        """The roundest sampling rate that the stamps allow: 125, not 124.99998."""
        return roundest(1 / (self.step * unit_s), self.error / self.step + 1e-10)


def roundest(value: float, share: float) -> float:
    """The number with the fewest digits that differs from a value by at most that share."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 12))
    return next((near for near in rounded if abs(near - value) <= share * value), value)


def steps_where(values: Floats, test: Callable[[Ints, Floats], NDArray[np.bool_]]) -> Ints:
    """The rows for which ``test(rows, steps)`` holds, where a row's step is that from the row before it."""
    return np.concatenate([np.zeros(0, np.int64), *(rows[test(rows, steps)] for rows, steps in _steps(values))])


def wrap_of(before: float, after: float) -> int:
    """The period of a board's clock that has gone from near its highest count to near 0. Otherwise 0."""
    return next((period for period in _WRAPS if 0 <= after < period / 16 and 0 < period - before < period / 16), 0)


def unwrap(stamps: Floats) -> Floats:
    """Follow such a clock round, in place."""
    with np.errstate(over="ignore"):
        falls = steps_where(stamps, lambda _, steps: steps < -_WRAPS[0] / 2)
    periods = [wrap_of(stamps[row - 1], stamps[row]) for row in falls]
    for start, end, passed in zip(falls, [*falls[1:], len(stamps)], np.cumsum(periods), strict=False):
        stamps[start:end] += passed
    return stamps


def fit_grid(stamps: Floats) -> Grid:
    """Place finite stamps, shape ``(rows,)``, on an even grid.

    Raises:
        UnevenError: They run backwards, stand still, change their rate, or leave far more gaps than samples.
    """
    if len(stamps) and not max(stamps.max(), -stamps.min()) < 1e30:
        raise UnevenError("are too large for times", int(np.abs(stamps).argmax()))
    if len(stamps) < 2 or not stamps.max() - stamps.min() > 1e-30:
        raise UnevenError("do not advance", 0)
    jitter, long = _jitter(stamps), _long_steps(stamps)
    doubt = _check_order(stamps, jitter)
    if packet := _packet_step(stamps, long):
        placing = _fit_stretches(stamps, steps_where(stamps, lambda _, steps: steps > 1.75 * packet))
        doubt = "come in bursts, which were taken for packets of evenly spaced samples"
    else:
        placing = _exact_placing(stamps) or _fit_stretches(
            stamps, steps_where(stamps, lambda rows, steps: steps > np.maximum(1.75 * long(rows), 6 * jitter))
        )

    step, misfits = _line(stamps, placing, _blocks)
    allowed = 3 * jitter + _CLOCK_DRIFT * (stamps[-1] - stamps[0]) + packet
    outside, worst = 0, (0.0, 0)
    for rows, misfit in misfits():
        excess = np.abs(misfit) - 2 * np.maximum(long(rows), step) - allowed
        outside += int(np.sum(excess > 0))
        worst = max(worst, (excess.max(), int(rows[excess.argmax()])))
    # A few stamps may be late without the samples being so.
    if outside > 0.02 * len(stamps) or not step > 0:
        raise UnsteadyError("are not evenly spaced", worst[1])

    # Where a stamp stands for many rows, the rows at which it turns over tell the rate far better than all do.
    if packet or np.median(_spans(stamps, 1)) == 0:
        turns = steps_where(stamps, lambda _, steps: steps > packet / 2)
        if len(turns) > 2 and stamps[turns[-1]] > stamps[turns[0]]:
            step, misfits = _line(stamps, placing, lambda _: (turns[part] for part in _blocks(len(turns))))
    squares, count = np.sum([(float(misfit @ misfit), len(misfit)) for _, misfit in misfits()], axis=0)
    return Grid(placing, step, float(np.sqrt(squares / count) / (placing.samples - 1)), doubt)


def _blocks(count: int, start: int = 0) -> Iterator[Ints]:
    return (np.arange(first, min(first + _BLOCK, count)) for first in range(start, count, _BLOCK))


def _steps(values: Floats) -> Iterator[tuple[Ints, Floats]]:
    return ((rows, np.diff(values[rows[0] - 1 : rows[-1] + 1])) for rows in _blocks(len(values), 1))


def _spans(stamps: Floats, apart: int) -> Floats:
    """The times between rows that far apart: all of them, or a fair sample."""
    count = max(0, len(stamps) - apart)
    # Multiples of an irrational number fall in step with no pattern in the stamps.
    rows = np.arange(count) if count <= _BLOCK else (np.arange(_BLOCK) * np.sqrt(2) % 1 * count).astype(np.int64)
    return stamps[rows + apart] - stamps[rows]


def _jitter(stamps: Floats) -> float:
    """A robust standard deviation of the time between stamps that are far enough apart to err independently."""
    spans = _spans(stamps, 10)
    return 1.5 * float(np.median(np.abs(spans - np.median(spans)))) if len(spans) else 0.0


def _check_order(stamps: Floats, jitter: float) -> str | None:
    """Refuse stamps that run backwards, unless they do so often and by no more than they jitter."""
    if not len(back := steps_where(stamps, lambda _, steps: steps < 0)):
        return None
    far = stamps[back - 1] - stamps[back] > 6 * jitter
    if far.any() or len(back) < _MANY or not jitter < 5 * (stamps[-1] - stamps[0]) / len(stamps):
        raise UnevenError("run backwards", back[far.argmax()])
    return "often step back a little, which was taken for jitter in rows that are in the right order"


def _long_steps(stamps: Floats) -> Callable[[Ints], Floats]:
    """What is a long step near each row. Stamps rounded to a number of digits get coarser as they grow."""
    ends, sizes, rest = [], [], np.zeros((2, 0))
    for rows, steps in _steps(stamps):
        rest = np.hstack([rest, [rows[steps > 0], steps[steps > 0]]])
        whole = rest.shape[1] // _GROUP * _GROUP
        ends.append(rest[0, _GROUP - 1 : whole : _GROUP].copy())
        sizes.append(np.sort(rest[1, :whole].reshape(-1, _GROUP))[:, 3 * _GROUP // 4].copy())
        rest = rest[:, whole:]
    last_rows, size = np.concatenate(ends), np.concatenate(sizes)
    if rest.shape[1] >= _GROUP // 4 or not len(size):
        size = np.r_[size, np.quantile(rest[1], 0.75, method="lower") if rest.size else 0.0]
    size = np.maximum(size, np.maximum(np.r_[size[1:], 0], np.r_[0, size[:-1]]))
    return lambda rows: size.take(np.searchsorted(last_rows, rows), mode="clip")


def _exact_placing(stamps: Floats) -> Placing | None:
    """The gaps, if all steps are whole multiples of the usual one."""
    usual = np.quantile(_spans(stamps, 1), 0.5, method="lower")
    if not usual > 1e-30:
        return None
    singles, single_sum, doubles = 0, 0.0, 0
    for _, steps in _steps(stamps):
        skips = np.round(steps / usual)
        if skips.min() < 1 or (np.abs(steps / usual - skips) > 0.05 * skips).any():
            return None
        singles, single_sum = singles + np.sum(skips == 1), single_sum + steps[skips == 1].sum()
        doubles += int(np.sum(skips == 2))
    # 80 Hz rounded to 0.01 s looks like 100 Hz with every fifth sample lost, but real losses are never that regular.
    if doubles > _MANY:
        breaks = steps_where(stamps, lambda _, steps: steps > 2.5 * usual)
        if _spread(stamps, breaks) <= 1.2 * usual:
            return _fit_stretches(stamps, breaks)
    # The usual step may itself be rounded, which a long gap would multiply.
    breaks = steps_where(stamps, lambda _, steps: steps > 1.5 * usual)
    return Placing.of(len(stamps), breaks, np.round((stamps[breaks] - stamps[breaks - 1]) * singles / single_sum) - 1)


def _packet_step(stamps: Floats, long: Callable[[Ints], Floats]) -> float:
    """The usual pause between bursts of stamps, if rows come so, as those of a radio link do. Otherwise 0."""
    pauses = steps_where(stamps, lambda rows, steps: steps > 2.5 * long(rows))
    if len(pauses) < max(2 * _MANY, len(stamps) / _LARGEST_PACKET):
        return 0.0
    sizes = np.diff(pauses)
    is_regular = np.mean(sizes == np.quantile(sizes, 0.5, method="lower")) > 0.7
    return float(np.median(stamps[pauses] - stamps[pauses - 1])) if is_regular else 0.0


def _stretches(stamps: Floats, breaks: Ints) -> tuple[float, Floats, Iterator[Floats]]:
    """Fit lines of one slope to the stretches between breaks. Gives it, each one's level in steps, and the misfit."""
    starts, sizes = np.r_[0, breaks], np.diff(np.r_[0, breaks, len(stamps)])
    mean_row, mean_stamp = starts + (sizes - 1) / 2, np.zeros(len(starts))
    for rows in _blocks(len(stamps)):
        stretch = np.searchsorted(breaks, rows, side="right")
        mean_stamp[stretch[0] : stretch[-1] + 1] += np.bincount(stretch - stretch[0], stamps[rows] - stamps[0])
    mean_stamp /= sizes

    def centred() -> Iterator[tuple[Floats, Floats]]:
        for rows in _blocks(len(stamps)):
            stretch = np.searchsorted(breaks, rows, side="right")
            yield rows - mean_row[stretch], stamps[rows] - stamps[0] - mean_stamp[stretch]

    rise, run = np.sum([(across @ along, across @ across) for across, along in centred()], axis=0)
    if not rise > 1e-30:
        raise UnevenError("are not evenly spaced", breaks[0] if len(breaks) else 0)
    step = float(rise / run)
    return step, mean_stamp / step - mean_row, (along - step * across for across, along in centred())


def _spread(stamps: Floats, breaks: Ints) -> float:
    return float(np.ptp([(misfit.min(), misfit.max()) for misfit in _stretches(stamps, breaks)[2]]))


def _fit_stretches(stamps: Floats, breaks: Ints) -> Placing:
    levels = _stretches(stamps, breaks)[1]
    # A late stamp breaks a stretch too, but leaves the lines on either side level.
    return Placing.of(len(stamps), breaks, np.diff(np.maximum.accumulate(np.round(levels - levels[0]))))


def _line(
    stamps: Floats, placing: Placing, blocks: Callable[[int], Iterator[Ints]]
) -> tuple[float, Callable[[], Iterator[tuple[Ints, Floats]]]]:
    """The slope of some rows' stamps over their samples, and a way to go through how far they lie from that line."""

    def points() -> Iterator[tuple[Ints, Ints, Floats]]:
        return ((rows, placing.index(rows), stamps[rows] - stamps[0]) for rows in blocks(len(stamps)))

    *totals, count = np.sum([(index.sum(), time.sum(), len(rows)) for rows, index, time in points()], axis=0)
    middle, level = np.divide(totals, count)
    sums = [((index - middle) @ (time - level), (index - middle) @ (index - middle)) for _, index, time in points()]
    step = float(np.divide(*np.sum(sums, axis=0)))
    return step, lambda: ((rows, time - level - step * (index - middle)) for rows, index, time in points())
