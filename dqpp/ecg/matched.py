"""The default detector, which has the whole recording and all its leads."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import median_filter, uniform_filter1d

from dqpp.ecg.detector import Detection, Detector, Problem
from dqpp.ecg.morphology import FEWEST_BEATS, aligned_beats
from dqpp.ecg.preprocessing import spline_read
from dqpp.errors import InputError, require_positive
from dqpp.recording import Floats, runs
from rttraq.ecg import Matched
from rttraq.ecg.filters import RATE_HZ
from rttraq.ecg.hearts import confidences
from rttraq.ecg.long_window import LongWindow

_MARGIN_S, _INNER_MARGIN_S = 4.0, 0.5
_SHORTEST_CHUNK_S, _SHORTEST_STRETCH_S = 10, 6
_SMOOTHED_BEATS = 15
_DECISIVE, _CLEAR = 20.0, 3.0  # tuned, in nats and in nats a beat
_SAME_BEAT_S, _SAME_COMPLEX_S = 0.2, 0.06
_RATE_BEATS = 5
_NEAR_S, _AROUND_S = 2.5, 15.0
_LEAST_COUNTED = 2, 4  # of the mother and of the fetus


class _Piece(NamedTuple):
    """What was found in a span of samples: for each source a row of times in seconds and one of log-likelihoods."""

    span: slice
    found: list[Floats]
    fetal_ecg: Floats

    def scores(self, span: slice, fs: float) -> Floats:
        """The log-likelihood of each source's beats in a span. A source that is worse than noise counts as none."""
        start_s, stop_s = span.start / fs, span.stop / fs
        sums = [nats[(times_s >= start_s) & (times_s < stop_s)].sum() for times_s, nats in self.found]
        return np.maximum(sums, 0)

    def takes_mother_of(self, other: "_Piece") -> bool:
        """Whether most fetal beats are the other's maternal ones, as when a short search finds only some of hers."""
        is_hers = (np.abs(self.found[1][0][:, None] - other.found[0][0]) < _SAME_COMPLEX_S).any(1)
        return bool(is_hers.sum() > len(is_hers) / 2)

    def weak_stretch(self, fs: float) -> slice | None:
        """The longest stretch in which a source that is clear elsewhere is faint, if it is long enough to search."""
        stretches = [(0, 0)]
        for times_s, nats in self.found:
            level = uniform_filter1d(nats, _SMOOTHED_BEATS)
            if (level > _CLEAR).any():
                edges = np.r_[-np.inf, times_s[1:] + times_s[:-1], np.inf] / 2 * fs
                stretches += edges.clip(self.span.start, self.span.stop)[runs(level < _CLEAR / 2)].astype(int).tolist()
        start, stop = max(stretches, key=lambda stretch: stretch[1] - stretch[0])
        return slice(start, stop) if stop - start >= _SHORTEST_STRETCH_S * fs else None


@dataclass(frozen=True, kw_only=True)
class MatchedDetector(Detector):
    """Template subtraction for the mother, a matched filter for the fetus, and a hidden Markov model of the beats.

    It is `rttraq.ecg.long_window.LongWindow` on a whole recording, and `rttraq.ecg.Matched` on a stream.

    Args:
        chunk_s: Longer recordings go in chunks of at most this length, each with its own templates.
    """

    chunk_s: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "chunk_s", group="detector")
        if self.chunk_s < _SHORTEST_CHUNK_S:
            raise InputError(f"detector.chunk_s is {self.chunk_s!r}. Set it to {_SHORTEST_CHUNK_S} or more.")

    def streaming(self, fs: float, ppg: bool) -> Matched:
        return Matched(fs, self.searched_bpm, ppg=ppg)

    def __call__(self, problem: Problem, progress: Callable[[float], None]) -> Detection:
        fs, channels = problem.fs, torch.as_tensor(problem.channels, device=problem.device)
        window = LongWindow(fs, self.searched_bpm, problem.ppg is not None).to(problem.device)
        length = channels.shape[1]
        count = math.ceil(length / round(self.chunk_s * fs))
        found, fetal_ecg = [np.zeros((2, 0))] * 2, np.full_like(problem.leads, np.nan)
        for number in range(count):
            span = slice(number * length // count, (number + 1) * length // count)
            pieces = [_search(window, channels, span, _MARGIN_S)]
            # Where the fetus or a lead has moved, the chunk's templates no longer fit, so that stretch gets its own.
            if weak := pieces[0].weak_stretch(fs):
                again = _search(window, channels, weak, _INNER_MARGIN_S)
                gains = again.scores(weak, fs) - pieces[0].scores(weak, fs)
                if gains.sum() > _DECISIVE and gains[1] >= 0 and not again.takes_mother_of(pieces[0]):
                    pieces.append(again)
            for piece in pieces:
                start_s, end_s = piece.span.start / fs, piece.span.stop / fs
                found = [_spliced(old, new, start_s, end_s) for old, new in zip(found, piece.found, strict=True)]
                fetal_ecg[:, piece.span] = piece.fetal_ecg
            progress((number + 1) / count)
        bpm, confidence = _rows(found, np.any(np.isfinite(fetal_ecg), axis=0), fs, problem.seconds)
        return Detection([beats_s for beats_s, _ in found], bpm, confidence, fetal_ecg)


@torch.inference_mode()
def _search(window: LongWindow, channels: torch.Tensor, span: slice, margin_s: float) -> _Piece:
    """Search a span of samples with its margins."""
    fs = window.front.fs
    wide = slice(max(0, span.start - round(margin_s * fs)), span.stop + round(margin_s * fs))
    mother, fetus = window(channels[None, :, wide])
    start_s, end_s = wide.start / fs - window.front.lag_s, (channels.shape[1] - 1) / fs
    maternal_s, fetal_s = (heart.beats[0].nonzero()[:, 0].cpu().numpy() / RATE_HZ for heart in (mother, fetus))
    residual, nats = fetus.residual[0].cpu().numpy(), _gains(fetus.log_ratio[0].cpu().numpy(), fetal_s)
    # Clear and whole complexes can be timed to less than a sample.
    clear = (nats > _CLEAR) & (fetal_s > _SAME_BEAT_S) & (start_s + fetal_s < end_s - _SAME_BEAT_S)
    if clear.sum() >= FEWEST_BEATS:
        fetal_s[clear] = aligned_beats(residual, RATE_HZ, fetal_s[clear])[0]
    hearts = (maternal_s, mother.evidence[mother.beats].cpu().numpy()), (fetal_s, nats)
    found = [np.stack([(start_s + times_s).clip(0, end_s), nats]) for times_s, nats in hearts]
    return _Piece(span, found, spline_read(residual, (np.arange(span.start, span.stop) / fs - start_s) * RATE_HZ))


def _gains(log_ratio: Floats, beats_s: Floats) -> Floats:
    """Each beat's log-likelihood: what the log ratio gains within half the usual interval of it."""
    time_s, reach_s = np.arange(len(log_ratio)) / RATE_HZ, np.median(np.diff(beats_s)) / 2 if len(beats_s) > 1 else 0
    return np.interp(beats_s + reach_s, time_s, log_ratio) - np.interp(beats_s - reach_s, time_s, log_ratio)


def _spliced(old: Floats, new: Floats, start_s: float, end_s: float) -> Floats:
    """Replace the beats of a span, as rows of times and log-likelihoods. Both sides may place a beat at its border."""
    before, after = old[:, old[0] < start_s], old[:, old[0] >= end_s]
    low_s = max(start_s - _SAME_BEAT_S, before[0].max(initial=-np.inf) + _SAME_BEAT_S)
    high_s = min(end_s + _SAME_BEAT_S, after[0].min(initial=np.inf) - _SAME_BEAT_S)
    return np.hstack([before, new[:, (new[0] >= low_s) & (new[0] < high_s)], after])


def _rows(found: list[Floats], valid: np.ndarray, fs: float, seconds: int) -> tuple[Floats, Floats]:
    """Rates and confidences ``(2, seconds)``, from beats as a `_Piece` has them, and where any lead is ``valid``."""
    time_s = np.arange(1.0, seconds + 1)
    intact = np.interp(_mean_near(time_s, np.arange(len(valid)) / fs, valid, 1.5, 1), (0.75, 0.95), (0, 1))
    bpm = np.stack([_rate_bpm(time_s, beats_s) for beats_s, _ in found])
    means = [
        torch.tensor(_mean_near(time_s, beats_s, nats, reach_s, fewest))
        for (beats_s, nats), fewest in zip(found, _LEAST_COUNTED, strict=True)
        for reach_s in (_NEAR_S, _AROUND_S)
    ]
    return bpm, intact * confidences(means[0], means[1], means[2], means[3], torch.tensor(bpm.T)).numpy().T


def _rate_bpm(time_s: Floats, beats_s: Floats) -> Floats:
    if len(beats_s) < 2:
        return np.zeros_like(time_s)
    intervals_s = median_filter(np.diff(beats_s), _RATE_BEATS, mode="mirror")
    # Between two rhythms, as where a tachycardia starts, there is no rate in between.
    return 60 / intervals_s[(np.searchsorted(beats_s, time_s) - 1).clip(0, len(intervals_s) - 1)]


def _mean_near(time_s: Floats, at_s: Floats, values: np.ndarray, reach_s: float, least: int) -> Floats:
    """The mean of the values within reach of each time. Zeros make up their number to ``least``."""
    start, end = np.searchsorted(at_s, time_s - reach_s), np.searchsorted(at_s, time_s + reach_s)
    sums = np.r_[0, np.cumsum(values)]
    return (sums[end] - sums[start]) / np.maximum(end - start, least)
