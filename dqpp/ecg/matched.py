"""The default detector, which has the whole recording and all its leads."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import minimum_filter1d, uniform_filter1d

from dqpp.ecg import quality
from dqpp.ecg.detector import Detection, Detector, Problem
from dqpp.ecg.fetal import Fetus, find_fetus, over_chance
from dqpp.ecg.maternal import aligned, find_mother, is_seen, slow_power
from dqpp.ecg.preprocessing import RATE_HZ, Leads, Mask, clean, damage, spline_read
from dqpp.ecg.viterbi import Samples, Train
from dqpp.errors import InputError, require_positive
from dqpp.recording import Floats, runs
from rttraq.ecg import Matched

_MARGIN_S, _INNER_MARGIN_S = 4.0, 0.5
_SHORTEST_CHUNK_S, _SHORTEST_STRETCH_S = 10, 6
_SMOOTHED_BEATS = 15
_DECISIVE = 20.0  # tuned, in nats
_MIN_VALID_S = 3.0
_SAME_BEAT_S, _SAME_COMPLEX_S = 0.2, 0.06
_CLEAR = 3.5  # tuned, in nats a beat
_BETWEEN_BPM = 115  # most mothers are slower, and most fetuses faster


class _Piece(NamedTuple):
    """What was found in a span of samples: for each source a row of times in seconds and one of merits."""

    span: slice
    found: list[Floats]
    fetal_ecg: Floats

    def score(self, span: slice, fs: float) -> float:
        """The merit of both sources' beats in a span. A source that is worse than chance counts as none."""
        start_s, stop_s = span.start / fs, span.stop / fs
        sums = (merits[(times_s >= start_s) & (times_s < stop_s)].sum() for times_s, merits in self.found)
        return sum(max(0.0, total) for total in sums)

    def takes_mother_of(self, other: "_Piece") -> bool:
        """Whether most fetal beats are the other's maternal ones, as when a short search finds only some of hers."""
        is_hers = (np.abs(self.found[1][0][:, None] - other.found[0][0]) < _SAME_COMPLEX_S).any(1)
        return bool(is_hers.sum() > len(is_hers) / 2)

    def weak_stretch(self, fs: float) -> slice | None:
        """The longest stretch in which a source that is clear elsewhere is faint, if it is long enough to search."""
        stretches = [(0, 0)]
        for times_s, merits in self.found:
            level = uniform_filter1d(merits, _SMOOTHED_BEATS)
            if (level > _CLEAR).any():
                edges = np.r_[-np.inf, times_s[1:] + times_s[:-1], np.inf] / 2 * fs
                stretches += edges.clip(self.span.start, self.span.stop)[runs(level < _CLEAR / 2)].astype(int).tolist()
        start, stop = max(stretches, key=lambda stretch: stretch[1] - stretch[0])
        return slice(start, stop) if stop - start >= _SHORTEST_STRETCH_S * fs else None


@dataclass(frozen=True, kw_only=True)
class MatchedDetector(Detector):
    """Template subtraction for the mother, a `MatchedFilter` for the fetus, and Viterbi decoding of the beats.

    `Rhythm` states the objective. It computes with NumPy on the CPU, whatever the device. Under live rules it
    is `rttraq.ecg.Matched`.

    Args:
        chunk_s: Longer recordings go in chunks of at most this length, each with its own templates.
    """

    cpu_only = True

    chunk_s: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "chunk_s", group="detector")
        if self.chunk_s < _SHORTEST_CHUNK_S:
            raise InputError(f"detector.chunk_s is {self.chunk_s!r}. Set it to {_SHORTEST_CHUNK_S} or more.")

    def streaming(self, fs: float, ppg: bool) -> Matched:
        return Matched(fs, self.searched_bpm, ppg=ppg)

    def __call__(self, problem: Problem, progress: Callable[[float], None]) -> Detection:
        fs, length, damaged = problem.fs, problem.leads.shape[1], damage(problem.leads, problem.fs)
        count = math.ceil(length / round(self.chunk_s * fs))
        found, known_s, fetal_ecg = [np.zeros((2, 0))] * 2, np.zeros(0), np.full_like(problem.leads, np.nan)
        for number in range(count):
            span = slice(number * length // count, (number + 1) * length // count)
            pieces = [self._piece(problem, damaged, span, _MARGIN_S, known_s)]
            # Where the fetus or a lead has moved, the chunk's templates no longer fit, so that stretch gets its own.
            if weak := pieces[0].weak_stretch(fs):
                again = self._piece(problem, damaged, weak, _INNER_MARGIN_S, np.zeros(0))
                gain = again.score(weak, fs) - pieces[0].score(weak, fs)
                if gain > _DECISIVE and not again.takes_mother_of(pieces[0]):
                    pieces.append(again)
            for piece in pieces:
                start_s, end_s = piece.span.start / fs, piece.span.stop / fs
                found = [_spliced(old, new, start_s, end_s) for old, new in zip(found, piece.found, strict=True)]
                fetal_ecg[:, piece.span] = piece.fetal_ecg
            known_s = pieces[0].found[1][0]  # those in the overlap are one more guess for the next chunk
            progress((number + 1) / count)
        fetal_ecg[damaged] = np.nan
        return Detection(*quality.assess(found, np.any(~damaged, axis=0), fs, problem.seconds), fetal_ecg)

    def _piece(self, problem: Problem, damaged: Mask, span: slice, margin_s: float, known_s: Floats) -> _Piece:
        """Search a span of samples with its margins, given the fetal beats that are known already."""
        fs, fetal_ecg = problem.fs, np.full_like(problem.leads[:, span], np.nan)
        wide = slice(max(0, span.start - round(margin_s * fs)), span.stop + round(margin_s * fs))
        live = minimum_filter1d(~damaged[:, wide], round(fs / 4)).sum(1) >= _MIN_VALID_S * fs
        if not live.any():
            return _Piece(span, [np.zeros((2, 0))] * 2, fetal_ecg)
        leads = clean(problem.leads[live, wide], damaged[live, wide], fs)
        start_s, length = wide.start / fs, leads.data.shape[1]
        at = np.arange(length, dtype=np.float64) * (fs / leads.fs)
        ppg = None if problem.ppg is None else spline_read(problem.ppg[None, wide], at)[0]
        hints = ((known_s - start_s) * leads.fs).astype(np.int64)
        mother, fetus = self._search(leads, ppg, hints[(hints >= 0) & (hints < length)])
        trains = mother, fetus.train
        fetal_ecg[live] = spline_read(fetus.residual, (np.arange(span.start, span.stop) - wide.start) * leads.fs / fs)
        return _Piece(span, [np.stack([start_s + beats / leads.fs, merits]) for beats, merits in trains], fetal_ecg)

    def _search(self, leads: Leads, ppg: Floats | None, hints: Samples) -> tuple[Train, Fetus]:
        mother = find_mother(leads, ppg)
        fetus = find_fetus(leads, mother.beats, self.searched_bpm, hints)
        if _is_mother(fetus.train, mother, leads):
            mother = aligned(leads, fetus.train)
            fetus = find_fetus(leads, mother.beats, self.searched_bpm, hints)
        return mother, over_chance(fetus, leads, mother)


def _is_mother(second: Train, first: Train, leads: Leads) -> bool:
    """The fetal search is the keener one, so it finds her if the first search took noise or the fetus for her."""
    second_bpm, first_bpm = (60 * RATE_HZ / np.median(np.diff(train.beats)) for train in (second, first))
    if second.merits.mean() < _CLEAR:
        return False
    if not is_seen(first):
        return bool(second_bpm < _BETWEEN_BPM)
    # Where the rates speak for an exchange, she need not be the stronger.
    enough = 0.25 if second_bpm < _BETWEEN_BPM < first_bpm else 1
    slower = second_bpm < max(first_bpm, _BETWEEN_BPM)
    return bool(slower and slow_power(leads, second.beats) > enough * slow_power(leads, first.beats))


def _spliced(old: Floats, new: Floats, start_s: float, end_s: float) -> Floats:
    """Replace the beats of a span, as rows of times and merits. Both sides may place a beat at its border."""
    before, after = old[:, old[0] < start_s], old[:, old[0] >= end_s]
    low_s = max(start_s - _SAME_BEAT_S, before[0].max(initial=-np.inf) + _SAME_BEAT_S)
    high_s = min(end_s + _SAME_BEAT_S, after[0].min(initial=np.inf) - _SAME_BEAT_S)
    return np.hstack([before, new[:, (new[0] >= low_s) & (new[0] < high_s)], after])
