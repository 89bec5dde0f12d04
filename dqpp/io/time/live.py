"""Find the samples that a live stream has lost, from stamps that may be damaged, wrap round or come late."""

import math
import statistics
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from dqpp.errors import InputError
from dqpp.io.time.grid import wrap_of
from dqpp.io.time.timing import AGREEMENT
from dqpp.validation import notices

Sample = Sequence[float]

_JUMP_S = 0.5
_SETTLING_S = 0.25
_WITNESSES = 3
_LONGEST_GAP_S = 3600
_WINDOW_S = 1.5
_WINDOWS = 7


def in_place(stamped: Iterable[tuple[float, Sample]], fs: float, unit_s: float = 1.0) -> Iterator[Sample]:
    """The samples, with NaN for those that their stamps show to be lost. A sample without a stamp has NaN for one.

    A sample's lag is its stamp less its number over ``fs``. When the lag jumps, samples are held until the next stamps
    show whether it returns, as after a damaged stamp or a hold-up, or stays, as after a loss.
    """
    clock = _Clock(fs, unit_s)
    try:
        for stamp, sample in paced(stamped, fs, unit_s):
            yield from clock.take(stamp, sample)
    except InputError:
        yield from clock.release()
        raise
    yield from clock.release()


def paced(
    stamped: Iterable[tuple[float, Sample]], fs: float, unit_s: float = 1.0, clock: str = "The time column"
) -> Iterator[tuple[float, Sample]]:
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


class _Clock:
    def __init__(self, fs: float, unit_s: float) -> None:
        self._fs, self._unit_s, self._count = fs, unit_s, 0
        self._lag_s, self._stamp, self._agreeing = math.nan, math.nan, 0
        self._held: list[Sample] = []
        self._held_lags_s: list[tuple[float, float]] = []

    def take(self, stamp: float, sample: Sample) -> Iterator[Sample]:
        self._count += 1
        if not math.isfinite(stamp):
            self._held.append(sample)
            if not self._held_lags_s or len(self._held) > _LONGEST_GAP_S * self._fs:
                yield from self.release()
            return
        lag_s = stamp * self._unit_s - self._count / self._fs
        if self._held_lags_s and min(abs(lag_s - self._lag_s), abs(lag_s - self._held_lags_s[-1][1])) > _JUMP_S:
            yield from self.release()
        if abs(lag_s - self._lag_s) <= _JUMP_S:
            self._held_lags_s.clear()
            self._agreeing += 1
        elif self._agreeing >= _WITNESSES - 1:
            self._held.append(sample)
            self._held_lags_s.append((stamp, lag_s))
            if self._has_settled():
                yield from self.release()
            return
        else:  # the first stamps count only once enough of them agree
            self._agreeing = 0
        self._lag_s, self._stamp = lag_s, stamp
        self._held.append(sample)
        yield from self.release()

    def release(self) -> Iterator[Sample]:
        """The samples that are held, after a gap if enough of them agree on one."""
        held, lags_s = self._held, self._held_lags_s
        self._held, self._held_lags_s = [], []
        if len(lags_s) >= _WITNESSES:
            lost_s = min(lag for _, lag in lags_s) - self._lag_s + wrap_of(self._stamp, lags_s[0][0]) * self._unit_s
            self._stamp, self._lag_s = lags_s[-1]
            if lost_s > _LONGEST_GAP_S:
                raise InputError(f"The time jumps by {lost_s:g} s. Start again for each recording.")
            # A clock that falls for another reason was set back, and shows nothing of a loss.
            yield from [[math.nan] * len(held[0])] * (round(lost_s * self._fs) if lost_s > _JUMP_S else 0)
        yield from held

    def _has_settled(self) -> bool:
        """Whether the lag has stopped falling. It falls while a sender catches up."""
        (last, lag_s), earlier = self._held_lags_s[-1], reversed(self._held_lags_s)
        if len(self._held_lags_s) < _WITNESSES or (last - self._held_lags_s[0][0]) * self._unit_s < _SETTLING_S:
            return False
        stamp, before_s = next(pair for pair in earlier if (last - pair[0]) * self._unit_s >= _SETTLING_S)
        return before_s - lag_s < 0.1 * (last - stamp) * self._unit_s or len(self._held) > 60 * self._fs
