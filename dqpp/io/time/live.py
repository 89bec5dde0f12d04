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
Stamped = tuple[float, Sample]

_JUMP_S = 0.5
_SETTLING_S = 0.25
_WITNESSES = 3
_LONGEST_GAP_S = 3600
_WINDOW_S = 1.5
_WINDOWS = 7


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
