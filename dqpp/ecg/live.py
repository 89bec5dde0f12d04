"""Causal detectors: a stream as it arrives, or a recording that is played as one."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch

from dqpp.ecg.detector import TRACE, Detection, Detector, Problem
from dqpp.ecg.preprocessing import is_idle, require_rate, spline_read
from dqpp.recording import Floats
from dqpp.result import CONFIDENT
from dqpp.tracking import OUTSIDE_S, warn_of_rhythm_outside
from dqpp.validation import notices
from rttraq.ecg import Beats, Lullaby
from rttraq.ecg.filters import RATE_HZ

_BLOCK_S = 8
_IDLE_S, _TRACE_S, _NEAR_S = 3, 15, 5


class Settled(NamedTuple):
    """What is final at the end of a second. Sources are in the order of `SOURCES`, and times count from the start.

    Attributes:
        time_s: Shape ``(rows,)``. There is one row, but none at the stream's end.
        bpm: Shape ``(2, rows)``.
        confidence: Same shape.
        beats_s: For each source, the beats that no earlier second gave.
        start_s: The time of the first sample of ``fetal_ecg``.
        fetal_ecg: The leads without the mother at 250 Hz, shape ``(leads, time)``.
    """

    time_s: Floats
    bpm: Floats
    confidence: Floats
    beats_s: list[Floats]
    start_s: float
    fetal_ecg: Floats

    @classmethod
    def of(cls, beats: Beats) -> "Settled":
        """The first stream's part of a module's output."""
        rows = beats.rows
        time_s, bpm, confidence, marks, fetal_ecg = (
            part.cpu().numpy()
            for part in (rows.time_s, rows.bpm[0], rows.confidence[0], beats.marks[0], beats.fetal_ecg[0])
        )
        beats_s = [beats.start_s + np.flatnonzero(source) / RATE_HZ for source in marks]
        return cls(time_s, bpm, confidence, beats_s, beats.start_s, fetal_ecg)


class LiveBeats:
    """Turns one stream's blocks ``(channels, time)`` into a `Settled` for each second. Its memory does not grow.

    To the detector's module it adds, from the past alone, what `fecg` judges from a whole recording: an idle lead is a
    gap, a rate outside the band has no confidence, and beats with no trace of confidence are left out.

    Args:
        detector: Gives the module and the band.
        fs: Sampling rate in Hz.
        leads: Their names.
        ppg: The mother's PPG follows the leads as one more channel.
        device: Where to compute.
    """

    def __init__(self, detector: Detector, fs: float, leads: Sequence[str], ppg: bool, device: torch.device) -> None:
        require_rate(fs)
        self.detector, self.fs, self.leads, self.device = detector, fs, leads, device
        self.module = detector.streaming(fs, ppg).to(device)
        self.state = self.module.initial_state(1, len(leads) + ppg)
        self._pending, self._recent = np.zeros((len(leads) + ppg, 0)), deque[Floats](maxlen=_IDLE_S)
        self._confidence = deque([np.zeros(2)], maxlen=_TRACE_S)
        self._seconds = self._samples = self._outside_s = 0
        self._warned = set[str]()

    def __call__(self, block: Floats) -> Iterator[Settled]:
        """Any split of a stream into blocks gives the same."""
        self._pending = np.hstack([self._pending, block])
        while (size := math.ceil((self._seconds + 1) * self.fs + 1e-6) - self._samples) <= self._pending.shape[1]:
            second, self._pending = np.split(self._pending, [size], axis=1)
            self._seconds, self._samples = self._seconds + 1, self._samples + size
            yield self._judged(self._advance(second))

    def finish(self) -> Settled:
        """The beats that are still open when the stream ends."""
        self._advance(self._pending)
        with torch.inference_mode():
            return self._judged(self.module.finish(self.state))

    @torch.inference_mode()
    def _advance(self, second: Floats) -> Beats:
        self._recent.append(second[: len(self.leads)])
        signal = torch.tensor(second, device=self.device)
        for row, (name, recent) in enumerate(zip(self.leads, np.hstack(self._recent), strict=True)):
            if is_idle(recent):
                signal[row] = torch.nan
                if name not in self._warned and len(self._recent) == _IDLE_S:
                    self._warned.add(name)
                    notices.warn(
                        f"Lead {name} is missing, flat or moves by only a few counts, first by {self._seconds} s. "
                        "It is left out for as long as that lasts."
                    )
        beats: Beats
        beats, self.state = self.module(signal[None], self.state)
        return beats

    def _judged(self, beats: Beats) -> Settled:
        settled = Settled.of(beats)
        self._confidence.extend(settled.confidence.T)
        past = np.array(self._confidence)
        shown = (past.mean(0) >= TRACE) | (past[-_NEAR_S:].max(0) >= CONFIDENT)
        beats_s = [times_s[kept & (times_s >= 0)] for times_s, kept in zip(settled.beats_s, shown, strict=True)]
        outside, confidence = self.detector.is_outside(settled.bpm[1]), settled.confidence.copy()
        if (outside & (confidence[1] >= CONFIDENT)).any():
            self._outside_s += 1
            if self._outside_s == OUTSIDE_S:
                when = f"first seen by {self._seconds} s"
                warn_of_rhythm_outside("fetal", settled.bpm[1, 0], self.detector.band_bpm, when, "detector.band_bpm")
        confidence[1, outside] = 0
        return settled._replace(confidence=confidence, beats_s=beats_s)


def played(detector: Detector, problem: Problem, leads: Sequence[str], progress: Callable[[float], None]) -> Detection:
    """What `LiveBeats` makes of a recording."""
    live, parts = LiveBeats(detector, problem.fs, leads, problem.ppg is not None, problem.device), []
    for part in live(problem.channels):
        parts.append(part)
        progress(min(1, len(parts) / problem.seconds))
    return _joined([*parts, live.finish()], problem)


@dataclass(frozen=True, kw_only=True)
class LiveDetector(Detector):
    """Each row uses only the samples up to its time. See `rttraq.ecg.Lullaby`."""

    def streaming(self, fs: float, ppg: bool) -> Lullaby:
        return Lullaby(fs, self.searched_bpm, ppg=ppg)

    def __call__(self, problem: Problem, progress: Callable[[float], None]) -> Detection:
        signal = torch.as_tensor(problem.channels, device=problem.device)[None]
        lullaby = self.streaming(problem.fs, problem.ppg is not None).to(problem.device)
        state, parts = lullaby.initial_state(*signal.shape[:2]), []
        blocks = signal.split(round(_BLOCK_S * problem.fs), -1)
        with torch.inference_mode():
            for number, block in enumerate(blocks, 1):
                part, state = lullaby(block, state)
                parts.append(Settled.of(part))
                progress(number / len(blocks))
            return _joined([*parts, Settled.of(lullaby.finish(state))], problem)


def _joined(parts: Sequence[Settled], problem: Problem) -> Detection:
    _, bpm, confidence, beats_s, starts_s, residual = zip(*parts, strict=True)
    at = (np.arange(problem.leads.shape[1]) / problem.fs - starts_s[0]) * RATE_HZ
    return Detection(
        [np.concatenate(source) for source in zip(*beats_s, strict=True)],
        np.hstack(bpm)[:, : problem.seconds],
        np.hstack(confidence)[:, : problem.seconds],
        spline_read(np.hstack(residual), at),
    )
