"""What is read from the confident fetal beats of a result: the mean complex, and the rate's variability."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from dqpp.ecg.detection import Heartbeats
from dqpp.ecg.morphology import FEWEST_BEATS, Complexes, aligned_beats, average_complexes
from dqpp.recording import Floats, interpolate_gaps, runs
from dqpp.result import CONFIDENT

EPOCH_S = 3.75

_EPOCHS = 16  # in a minute
_NEIGHBOURS, _ECTOPIC = 7, 0.15
_LONGEST_S = 1.5
_FEWEST_PAIRS = 20
# A deceleration is so many bpm under the baseline at its lowest, and under it for so many seconds. The first two are
# those of Dawes and Redman, and the third is the usual clinical one.
_DECELERATIONS = ((10, 60), (20, 30), (15, 15))
_BASELINE_S, _USUAL_BPM, _ON_BASELINE_BPM = 300, 5, 2


class Variability(NamedTuple):
    """Intervals between fetal beats. Only normal ones count: both beats are confident, and neither is ectopic.

    Attributes:
        time_s: Of each interval's end, shape ``(intervals,)``.
        interval_s: Same shape. NaN where a beat is not confident.
        is_normal: Same shape.
        minute_s: The middle of each minute, shape ``(minutes,)``.
        stv_by_minute_ms: Same shape. NaN where under half of a minute has normal intervals, or it has a deceleration.
        timing_error_ms: The standard error of one beat's time.
    """

    time_s: Floats
    interval_s: Floats
    is_normal: np.ndarray
    minute_s: Floats
    stv_by_minute_ms: Floats
    timing_error_ms: float

    @property
    def stv_ms(self) -> float | None:
        """Short-term variation: the mean difference between the mean intervals of successive epochs of 3.75 s.

        As in the Dawes-Redman system, minutes with any part of a deceleration are left out, since its slopes would pass
        for a healthy variation.
        """
        known = self.stv_by_minute_ms[np.isfinite(self.stv_by_minute_ms)]
        return float(known.mean()) if len(known) else None

    @property
    def rmssd_ms(self) -> float | None:
        """The root mean square of successive differences. None if the timing error makes over half of its square."""
        steps_ms = 1000 * np.diff(self.interval_s)[self.is_normal[1:] & self.is_normal[:-1]]
        if len(steps_ms) < _FEWEST_PAIRS:
            return None
        square = float(np.mean(steps_ms**2))
        return square**0.5 if square > 2 * 6 * self.timing_error_ms**2 else None  # a step has errors 1, -2 and 1


class FetalMeasures(NamedTuple):
    """Times count from the recording's first sample."""

    complexes: Complexes
    variability: Variability


def fetal_measures(result: Heartbeats) -> FetalMeasures | None:
    """None where too few beats are confident."""
    beats_s, leads = result.beats_s["fetal"].cpu().numpy() - result.start_s, result.fetal_ecg.cpu().numpy()
    time_s, confidence = result.rates.time_s.cpu().numpy() - result.start_s, result.rates.confidence["fetal"]
    confident = np.interp(beats_s, time_s, confidence.cpu().numpy()) >= CONFIDENT
    if confident.sum() < FEWEST_BEATS:
        return None
    beats_s[confident], error_s = aligned_beats(leads, result.fs, beats_s[confident])
    complexes = average_complexes(leads, result.fs, beats_s[confident])
    return complexes and FetalMeasures(complexes, variability(beats_s, confident, error_s))


def variability(beats_s: Floats, confident: np.ndarray, timing_error_s: float) -> Variability:
    """From three or more rising times, which count from the recording's start, and which of them are confident."""
    time_s, interval_s = beats_s[1:], np.diff(beats_s)
    known = confident[1:] & confident[:-1] & (interval_s < _LONGEST_S)
    is_normal = known & (np.abs(interval_s / median_filter(interval_s, _NEIGHBOURS, mode="mirror") - 1) < _ECTOPIC)
    minutes, epoch = int(time_s[-1] // 60) + 1, (time_s[is_normal] // EPOCH_S).astype(int)
    sums, counts = (np.bincount(epoch, weights, minutes * _EPOCHS) for weights in (interval_s[is_normal], None))
    means_ms = 1000 * sums / np.where(sums > EPOCH_S / 2, counts, np.nan)
    steps_ms = np.abs(np.diff(means_ms, prepend=np.nan)).reshape(minutes, _EPOCHS)
    pairs = np.isfinite(steps_ms).sum(1)
    stv_ms = np.nansum(steps_ms, 1) / np.where(pairs >= _EPOCHS / 2, pairs, np.nan)
    stv_ms[_decelerations(60_000 / means_ms).reshape(minutes, _EPOCHS).any(1)] = np.nan
    minute_s = 60 * (np.arange(minutes) + 0.5)
    return Variability(time_s, np.where(known, interval_s, np.nan), is_normal, minute_s, stv_ms, 1000 * timing_error_s)


def _decelerations(bpm: Floats) -> np.ndarray:
    """Which epochs belong to a deceleration, given their rates with NaN where unknown."""
    found = np.zeros(len(bpm), bool)
    if np.isnan(bpm).all():
        return found
    depth_bpm = interpolate_gaps((_baseline(bpm) - bpm)[None])[0]
    for start, stop in runs(depth_bpm > _ON_BASELINE_BPM):
        deepest_bpm, duration_s = depth_bpm[start:stop].max(), (stop - start) * EPOCH_S
        found[start:stop] = any(deepest_bpm >= low and duration_s >= long for low, long in _DECELERATIONS)
    return found


def _baseline(bpm: Floats) -> Floats:
    """The most usual rate within 5 minutes of each epoch. A median would sink under decelerations that recur."""
    baseline, reach = np.full_like(bpm, np.nan), round(_BASELINE_S / EPOCH_S)
    for epoch in np.flatnonzero(np.isfinite(bpm)):
        around = bpm[max(0, epoch - reach) : epoch + reach + 1]
        alike = np.abs(around[:, None] - around) < _USUAL_BPM
        baseline[epoch] = np.median(around[alike[alike.sum(1).argmax()]])
    return baseline
