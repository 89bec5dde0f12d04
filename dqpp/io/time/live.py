"""Find the samples that a live stream has lost, from stamps that may be damaged, wrap round or come late."""

import math
from collections.abc import Iterable, Iterator, Sequence

from dqpp.errors import InputError
from dqpp.io.time.grid import wrap_of
from dqpp.validation import notices

Sample = Sequence[float]

_JUMP_S = 0.5
_SETTLING_S = 0.25
_WITNESSES = 3
_LONGEST_GAP_S = 3600
_DRIFT = 0.02


def in_place(stamped: Iterable[tuple[float, Sample]], fs: float, unit_s: float = 1.0) -> Iterator[Sample]:
    """The samples, with NaN for those that their stamps show to be lost. A sample without a stamp has NaN for one.

    A sample's lag is its stamp less its number over ``fs``. When the lag jumps, samples are held until the next stamps
    show whether it returns, as after a damaged stamp or a hold-up, or stays, as after a loss.
    """
    clock = _Clock(fs, unit_s)
    try:
        for stamp, sample in stamped:
            yield from clock.take(stamp, sample)
    except InputError:
        yield from clock.release()
        raise
    yield from clock.release()


class _Clock:
    def __init__(self, fs: float, unit_s: float) -> None:
        self._fs, self._unit_s, self._count = fs, unit_s, 0
        self._lag_s, self._stamp, self._agreeing = math.nan, math.nan, 0
        self._held: list[Sample] = []
        self._held_lags_s: list[tuple[float, float]] = []
        self._drift_s, self._compared = 0.0, 0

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
            self._compare(lag_s - self._lag_s)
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

    def _compare(self, change_s: float) -> None:
        self._drift_s, self._compared = self._drift_s + change_s, self._compared + 1
        if self._compared >= 10 * self._fs:
            if abs(self._drift_s) * self._fs > _DRIFT * self._compared:
                notices.warn(
                    f"The time column disagrees with fs={self._fs:g}, which is used. If fs is wrong, so is every rate."
                )
            self._drift_s, self._compared = 0.0, 0
