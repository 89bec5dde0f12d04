"""Find the even grid behind time stamps that are rounded, repeated, jittered, back-dated or have gaps.

The model is ``stamp[n] = start + step * (n + lost[n]) + noise[n]``. A loss delays every later stamp, and noise does
not, so a long step counts as a gap only if the delay lasts.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dqpp.io import limits
from dqpp.recording import Floats

Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]

CHUNK_S = 2.0
"""The longest that a chunk of Lab Streaming Layer is taken to last."""

MAX_STRETCH = 10  # how many times as long as its rows a recording may become by its gaps
_FITTED_ROWS = 1 << 13
_CLOCK_DRIFT = 1e-4
_LONG = 1.75  # times the usual step: well over its rounding, and under the step across one lost sample
_GROUP = 32
_MANY = 10
_WRAPS = (1 << 16, 1 << 24, 1 << 30, 1 << 32)
_LARGEST_PACKET = 64
_PAUSE_STEPS = 8


class UnevenError(ValueError):
    """The stamps fit no even grid. ``row`` is where that shows best."""

    def __init__(self, reason: str, row: int) -> None:
        super().__init__(reason)
        self.row = row


@dataclass(frozen=True, eq=False)
class Grid:
    """Samples lie ``step`` apart, give or take ``error``, from ``start``, all in the stamps' unit.

    Attributes:
        present: Which of the samples have a row.
        doubt: What was assumed.
        uneven: If the stamps' pace changes, when each row was taken. The rows are then to be resampled.
        pause: The longest step between such rows that is no gap.
    """

    present: Mask
    start: float
    step: float
    error: float
    doubt: str | None = None
    uneven: Floats | None = None
    pause: float = 0.0

    @property
    def is_patchy(self) -> bool:
        """Whether gaps are so frequent that they may come from rounding the stamps of a lower rate."""
        return bool(np.sum(self.present[:-1] > self.present[1:]) > max(_MANY, 0.02 * self.present.sum()))

    def rate_hz(self, unit_s: float) -> float:
        """The roundest sampling rate that the stamps allow: 125, not 124.99998."""
        return roundest(1 / (self.step * unit_s), self.error / self.step + 1e-10)


class _Lines(NamedTuple):
    """Lines of one slope, each with its level in steps. ``noise`` is the root mean square of the usual ``misfit``."""

    step: float
    levels: Floats
    misfit: Floats
    noise: float


def roundest(value: float, share: float) -> float:
    """The number with the fewest digits that differs from a value by at most that share."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 12))
    return next((near for near in rounded if abs(near - value) <= share * value), value)


def wrap_of(before: float, after: float) -> int:
    """The period of a board's clock that has gone from near its highest count to near 0. Otherwise 0."""
    return next((period for period in _WRAPS if 0 <= after < period / 16 and 0 < period - before < period / 16), 0)


def unwrap(stamps: Floats) -> Floats:
    """Follow such a clock round, in place."""
    falls = np.flatnonzero(steps_of(stamps) < -_WRAPS[0] / 2) + 1
    periods = [wrap_of(stamps[row - 1], stamps[row]) for row in falls]
    for start, end, passed in zip(falls, [*falls[1:], len(stamps)], np.cumsum(periods), strict=False):
        stamps[start:end] += passed
    return stamps


def steps_of(values: Floats) -> NDArray[np.float32]:
    """From each value to the next. Single precision halves the memory, and is enough to compare steps."""
    with np.errstate(over="ignore"):
        return np.subtract(values[1:], values[:-1], out=np.empty(max(0, len(values) - 1), np.float32))


def with_gaps(count: int, breaks: Ints, losses: Floats, may_pause: bool = False) -> Mask:
    """Which samples ``count`` rows are, if ``losses[n]`` samples are missing before row ``breaks[n]``."""
    if not losses.sum() <= (limits.MAX_VALUES if may_pause else (MAX_STRETCH - 1) * count):
        raise UnevenError(f"leave gaps over {MAX_STRETCH} times as long as the samples", breaks[losses.argmax()])
    lengths = np.c_[np.diff(np.r_[0, breaks, count]), np.r_[losses, 0]].astype(np.int64)
    return np.repeat(np.tile([True, False], len(lengths)), lengths.ravel())


def fit_grid(stamps: Floats, chunk_rows: int = 0, may_resample: bool = False) -> Grid:
    """Place finite stamps, shape ``(rows,)``, on an even grid.

    Args:
        stamps: In any unit.
        chunk_rows: For a recorder that stamps each chunk as it arrives, and dates the chunk's other samples back from
            that: the most rows in a chunk. Its stamps may step back, and its pauses may have any length.
        may_resample: Whether stamps whose pace changes give `Grid.uneven`, rather than an error.

    Raises:
        UnevenError: They run backwards, stand still, change their pace, or leave far more gaps than samples.
    """
    if len(stamps) and not max(stamps.max(), -stamps.min()) < 1e30:
        raise UnevenError("are too large for times", int(np.abs(stamps).argmax()))
    if len(stamps) < 2 or not stamps.max() - stamps.min() > 1e-30:
        raise UnevenError("do not advance", 0)
    count, steps = len(stamps), steps_of(stamps)
    usual, back = float(np.quantile(steps[_some(count - 1)], 0.5, method="lower")), np.flatnonzero(steps < 0)
    # Stamps may step back by less than a packet lasts, if a recorder dates them back or if they jitter both ways.
    far = -steps[back] > max(_LARGEST_PACKET, chunk_rows) * (stamps[-1] - stamps[0]) / count
    if len(back) and (far.any() or not (chunk_rows or _MANY <= len(back) <= 2 * np.sum(steps > 1.5 * usual))):
        raise UnevenError("run backwards", back[far.argmax()] + 1)
    # A loss never turns a stamp back, so such steps show the noise alone.
    scatter = float(usual - np.median(steps[back])) / 1.5 if len(back) > 2 else 0.0
    breaks, losses, packet, coarsest = _gaps(stamps, steps, usual, scatter, chunk_rows)
    present = with_gaps(count, breaks, losses, may_pause=chunk_rows > 0)

    def line(rows: Ints) -> _Lines:
        return _fit(rows + np.r_[0, losses.cumsum()][breaks.searchsorted(rows, "right")], stamps[rows] - stamps[0])

    fitted = line(rows := _some(count))
    spans = stamps[10:][early := _some(max(0, count - 10))] - stamps[early]
    jitter = max(scatter, _deviation(spans) if len(spans) else 0.0)
    allowed = 2 * max(coarsest, fitted.step) + 3 * jitter + packet + _CLOCK_DRIFT * (stamps[-1] - stamps[0])
    # Stamps that are late and then catch up were held up on their way, which leaves the samples even.
    excess = np.maximum(np.minimum.accumulate(fitted.misfit[::-1])[::-1], -fitted.misfit) - allowed
    if np.mean(excess > 0) > 0.02 or not fitted.step > 0:
        if not may_resample:
            raise UnevenError("are not evenly spaced", rows[excess.argmax()])
        return _uneven(stamps, 3 * packet + 6 * scatter, chunk_rows * bool(packet or scatter))

    start, is_bursty = stamps[0] + fitted.levels[0] * fitted.step, packet > 0 and usual < fitted.step / 2
    # Where a stamp stands for many rows, the rows at which it turns over tell the rate far better than all do.
    if is_bursty or usual == 0:
        turns = np.flatnonzero(steps > packet / 2) + 1
        fitted = line(turns[_some(len(turns))]) if len(turns) > 2 and stamps[turns[-1]] > stamps[turns[0]] else fitted
    doubt = "come in bursts, which were taken for packets of evenly spaced samples" if is_bursty else None
    if len(back):
        doubt = "often step back a little, which was taken for jitter in rows that are in the right order"
    # Rounding may err in one direction for long. Jitter averages out, and this is four standard errors of the slope.
    error = fitted.noise / (len(present) - 1) * min(1, 10 / np.sqrt(min(_FITTED_ROWS, max(1, len(back)))))
    return Grid(present, float(start), fitted.step, float(error), None if chunk_rows else doubt)


def resampled(values: Floats, places: Floats, longest: float) -> Floats:
    """Join values at places that count samples from 0 by straight lines. A step over ``longest`` is a gap."""
    even = np.interp(np.arange(int(places[-1] + 1e-6) + 1), places, values)
    for before in np.flatnonzero(np.diff(places) > longest):
        even[int(places[before] + 1e-6) + 1 : int(np.ceil(places[before + 1] - 1e-6))] = np.nan
    return even


def _some(count: int, most: int = _FITTED_ROWS) -> Ints:
    """All rows, or a fair sample of them. Multiples of an irrational number fall in step with no pattern."""
    return np.arange(count) if count <= most else np.sort(np.arange(most) * np.sqrt(2) % 1 * count).astype(np.int64)


def _deviation(values: Floats) -> float:
    """A standard deviation that outliers do not move."""
    return 1.5 * float(np.median(np.abs(values - np.median(values))))


def _gaps(
    stamps: Floats, steps: NDArray[np.float32], usual: float, scatter: float, chunk_rows: int
) -> tuple[Ints, Floats, float, float]:
    """The rows that follow a gap, each gap's samples, the step between packets or 0, and the coarsest rounding."""
    jumps, coarsest = _long_steps(steps)
    ratios = steps[_some(len(steps))] / max(usual, 1e-30) if usual > 1e-9 * steps.max() else np.zeros(1)
    is_exact = ratios.min() > 0.5 and bool(np.all(np.abs(ratios - ratios.round()) <= 0.2 + 0.02 * ratios))
    if is_exact:
        jumps, coarsest = np.flatnonzero(steps > 1.5 * usual) + 1, usual
    # Among the noise of chunks, a delay of a fortieth of the longest one is not to be told from a loss.
    least = 0.5 if is_exact else max(0.5, chunk_rows / 40)
    breaks, lines = _lasting(stamps, jumps, scatter, least, max(1, chunk_rows))
    is_whole = bool(np.all(np.abs((rises := np.diff(lines.levels)) - rises.round()) < 0.25))
    if len(jumps) > _MANY:
        packet, apart = float(np.median(steps[jumps - 1])), float(np.diff(jumps).mean())
        is_dense = np.median(np.diff(jumps)) <= max(_LARGEST_PACKET, chunk_rows) >= apart / 2
        if is_dense or packet < 2.5 * usual:
            pauses, plain = _lasting(stamps, jumps[steps[jumps - 1] > _LONG * packet], scatter, least, apart)
            # 80 Hz rounded to 0.01 s looks like 100 Hz with every fifth sample lost, but losses are never that regular.
            is_regular = np.ptp(plain.misfit) <= 1.2 * (packet - usual)
            is_chunked = is_dense and (chunk_rows or usual < plain.step / 2)
            if is_regular or (is_chunked and not (is_whole and len(breaks) > 0.9 * len(jumps))):
                return pauses, np.diff((plain.levels - plain.levels[0]).round()), packet, coarsest
    # Rounding each gap alone would add up the errors of noisy ones.
    return breaks, rises.round() if is_whole else np.diff((lines.levels - lines.levels[0]).round()), 0.0, coarsest


def _long_steps(steps: NDArray[np.float32]) -> tuple[Ints, float]:
    """The rows after a step that is long for its place, as rounding gets coarser with size, and the coarsest."""
    sizes = steps[is_long := steps > 0]
    whole = max(0, (len(sizes) - 1) // _GROUP * _GROUP)
    usual = np.sort(sizes[:whole].reshape(-1, _GROUP))[:, 3 * _GROUP // 4]
    usual = np.r_[usual, np.quantile(sizes[-_GROUP:], 0.75, method="lower")]
    usual = np.maximum(usual, np.maximum(np.r_[usual[1:], usual[-1]], np.r_[usual[0], usual[:-1]]))
    is_long[is_long] = sizes > np.repeat(_LONG * usual, _GROUP)[: len(sizes)]
    return np.flatnonzero(is_long) + 1, float(usual.max())


def _lasting(stamps: Floats, breaks: Ints, scatter: float, least: float, alike: float) -> tuple[Ints, _Lines]:
    """The breaks after which the stamps stay later by ``least`` steps and by more than their noise, and the lines.

    ``alike`` rows in a row may share one error, so a short stretch has to lie further off than a long one.
    """
    while True:
        rows = np.union1d(_some(len(stamps), _FITTED_ROWS + 64 * len(breaks)), np.r_[breaks - 1, breaks])
        lines = _fit(rows, stamps[rows] - stamps[0], stretch := breaks.searchsorted(rows, "right"))
        if not lines.step > 1e-30:  # the stamps advance only at the breaks
            return breaks[:0], _fit(rows, stamps[rows] - stamps[0])
        readings = np.minimum(np.diff(np.r_[0, breaks, len(stamps)]) / alike, np.bincount(stretch)).clip(1)
        doubt = max(lines.noise, scatter) * (2 + 4 / np.sqrt(np.minimum(readings[1:], readings[:-1]))) / lines.step
        if (lasts := np.diff(lines.levels) > np.maximum(least, doubt)).all():
            return breaks, lines
        breaks = breaks[lasts]


def _fit(places: NDArray, times: Floats, stretch: Ints | None = None) -> _Lines:
    """Least squares with one slope and a level for each stretch, done again without the stamps that lie far off."""
    stretch, weights = np.zeros(len(times), np.int64) if stretch is None else stretch, np.ones(len(times))
    for _ in range(4):
        totals = np.bincount(stretch, weights)
        middles, means = (np.bincount(stretch, weights * values) / totals for values in (places, times))
        across, along = places - middles[stretch], times - means[stretch]
        step = float((weights * across) @ along / max((weights * across) @ across, 1e-30))
        misfit = along - step * across
        is_far = np.abs(misfit - np.median(misfit)) > 5 * _deviation(misfit) + abs(step)
        if np.array_equal(is_far, weights < 1):
            break
        weights = np.where(is_far, 1e-9, 1)
    return _Lines(step, means / max(step, 1e-30) - middles, misfit, float(np.sqrt(np.mean(misfit[~is_far] ** 2))))


def _uneven(stamps: Floats, noise: float, smoothed_rows: int) -> Grid:
    """For rows that were really taken at uneven times, as a camera's are. Stamps of chunks are smoothed first."""
    spans = np.diff(stamps[::_GROUP]) / _GROUP
    step = float(np.median(spans)) if len(spans) > 1 else 0.0
    if not stamps[-1] - stamps[0] < (limits.MAX_VALUES if smoothed_rows else MAX_STRETCH * len(stamps)) * step:
        raise UnevenError("are not evenly spaced", int(np.diff(stamps).argmax()) + 1)
    pause = max(_PAUSE_STEPS * step, noise)
    for part in np.split(stamps, np.flatnonzero(np.diff(stamps) > pause) + 1) if smoothed_rows else ():
        rows = np.arange(len(part))
        sizes = np.bincount(group := rows * max(1, len(part) // smoothed_rows) // len(part))
        middles, lags = (np.bincount(group, values) / sizes for values in (rows, part - step * rows))
        part[:] = np.interp(rows, middles, lags) + step * rows
    taken = np.maximum.accumulate(stamps)
    return Grid(np.ones(len(stamps), bool), float(taken[0]), step, 0.0, uneven=taken, pause=pause)
