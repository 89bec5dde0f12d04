"""The default detector, which has the whole recording and all its leads."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import minimum_filter1d

from dqpp.ecg import certainty
from dqpp.ecg.cleaning import RATE_HZ, Leads, clean, damage, resampled
from dqpp.ecg.decoding import Samples, Train
from dqpp.ecg.detector import Detection, Detector, Problem
from dqpp.ecg.fetal import Fetus, find_fetus
from dqpp.ecg.maternal import aligned, find_mother, slow_power
from dqpp.errors import InputError, require_positive
from dqpp.recording import Floats

_MARGIN_S = 4.0
_SHORTEST_CHUNK_S = 10
_LEAST_SOUND_S = 3.0
_SAME_BEAT_S = 0.2
_CLEAR = 3.5  # nats a beat
_BETWEEN_BPM = 115  # most mothers are slower, and most fetuses faster


@dataclass(frozen=True, kw_only=True)
class MatchedDetector(Detector):
    """Cancels the mother, learns a matched filter for the fetus, and decodes the most likely train of beats.

    It computes with NumPy on the CPU, whatever the device.

    Args:
        chunk_s: Longer recordings go in chunks of at most this length, each with its own templates.
    """

    chunk_s: float

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "chunk_s", group="detector")
        if self.chunk_s < _SHORTEST_CHUNK_S:
            raise InputError(f"detector.chunk_s is {self.chunk_s!r}. Set it to {_SHORTEST_CHUNK_S} or more.")

    def __call__(self, problem: Problem, progress: Callable[[float], None]) -> Detection:
        data, fs, length = problem.leads, problem.fs, problem.leads.shape[1]
        damaged, margin = damage(data, fs), round(_MARGIN_S * fs)
        count = math.ceil(length / round(self.chunk_s * fs))
        found, hints_s, fetal_ecg = [np.zeros((2, 0))] * 2, np.zeros(0), np.full_like(data, np.nan)
        for number in range(count):
            start, end = number * length // count, (number + 1) * length // count
            first, span = max(0, start - margin), slice(max(0, start - margin), end + margin)
            live = minimum_filter1d(~damaged[:, span], round(fs / 4)).sum(1) >= _LEAST_SOUND_S * fs
            if live.any():
                leads = clean(data[live, span], damaged[live, span], fs)
                at: np.ndarray = np.arange(leads.data.shape[1]) * fs / leads.fs
                ppg = None if problem.ppg is None else resampled(problem.ppg[None, span], at)[0]
                hints = ((hints_s - first / fs) * leads.fs).astype(np.int64)
                mother, fetus = self._search(leads, ppg, hints[(hints >= 0) & (hints < len(at))])
                hints_s = first / fs + fetus.train.beats / leads.fs
                chance = (0, certainty.by_chance(len(leads.data), len(at) / leads.fs))
                for source, (beats, merits) in enumerate((mother, fetus.train)):
                    new = np.stack([first / fs + beats / leads.fs, merits - chance[source]])
                    found[source] = _joined(found[source], new, start / fs, end / fs)
                fetal_ecg[live, start:end] = resampled(fetus.residual, (np.arange(start, end) - first) * leads.fs / fs)
            progress((number + 1) / count)
        fetal_ecg[damaged] = np.nan
        return Detection(*certainty.assess(found, np.any(~damaged, axis=0), fs, problem.seconds), fetal_ecg)

    def _search(self, leads: Leads, ppg: Floats | None, hints: Samples) -> tuple[Train, Fetus]:
        mother = find_mother(leads, ppg)
        fetus = find_fetus(leads, mother.beats, self.band_bpm, hints)
        if _is_mother(fetus.train, mother, leads):
            mother = aligned(leads, fetus.train)
            fetus = find_fetus(leads, mother.beats, self.band_bpm, hints)
        return mother, fetus


def _is_mother(second: Train, first: Train, leads: Leads) -> bool:
    """The fetal search is the keener one, so it finds her if the first search took noise or the fetus for her."""
    second_bpm, first_bpm = (60 * RATE_HZ / np.median(np.diff(train.beats)) for train in (second, first))
    if second.merits.mean() < _CLEAR:
        return False
    if first.merits.mean() < _CLEAR:
        return bool(second_bpm < _BETWEEN_BPM)
    # Where the rates speak for an exchange, she need not be the stronger.
    enough = 0.25 if second_bpm < _BETWEEN_BPM < first_bpm else 1
    slower = second_bpm < max(first_bpm, _BETWEEN_BPM)
    return bool(slower and slow_power(leads, second.beats) > enough * slow_power(leads, first.beats))


def _joined(old: Floats, new: Floats, start_s: float, end_s: float) -> Floats:
    """Append a chunk's own beats, as rows of times and merits. Both chunks may place a beat at their border."""
    after_s = max(start_s - _SAME_BEAT_S, old[0, -1] + _SAME_BEAT_S if old.size else 0)
    return np.hstack([old, new[:, (new[0] >= after_s) & (new[0] < end_s)]])
