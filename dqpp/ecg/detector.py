"""What every detector of beats takes and gives."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np
import torch

from dqpp.errors import InputError
from dqpp.recording import Floats
from rttraq.ecg.windowed import WindowedDetector

SOURCES = ("maternal", "fetal")
TRACE = 0.05  # beats are left out where the mean confidence around them is below this

_LIMITS_BPM = (40, 300)
_ALWAYS_SEARCHED_BPM = (46, 285)
_EDGE = 0.02  # a share of the rate, within which it is still on its band's edge


class Problem(NamedTuple):
    """Leads ``(leads, time)`` and perhaps a PPG ``(time,)`` on the same samples, with NaN in gaps."""

    leads: Floats
    fs: float
    ppg: Floats | None
    device: torch.device

    @property
    def channels(self) -> Floats:
        """The leads, and after them any PPG."""
        return self.leads if self.ppg is None else np.vstack([self.leads, self.ppg])

    @property
    def seconds(self) -> int:
        """How many whole seconds follow the first sample. Each has a row."""
        return int((self.leads.shape[1] - 1) / self.fs + 1e-9)


class Detection(NamedTuple):
    """What was found. Sources are in the order of `SOURCES`, and times count from the first sample.

    Attributes:
        beats_s: For each source, rising.
        bpm: Shape ``(2, seconds)``, from 1 s on.
        confidence: Same shape.
        fetal_ecg: The leads without the mother, shape ``(leads, time)``.
    """

    beats_s: Sequence[Floats]
    bpm: Floats
    confidence: Floats
    fetal_ecg: Floats


@dataclass(frozen=True, kw_only=True)
class Detector(ABC):
    """Finds maternal and fetal beats.

    Args:
        band_bpm: The slowest and the fastest fetal rate.
    """

    band_bpm: tuple[float, float]

    def __post_init__(self) -> None:
        band, (low, high) = self.band_bpm, _LIMITS_BPM
        numbers = isinstance(band, list | tuple) and len(band) == 2 and all(isinstance(bpm, Real) for bpm in band)
        if not numbers or not low <= band[0] <= band[1] - 10 <= high - 10:
            raise InputError(
                f"detector.band_bpm is {band!r}. Give [lowest,highest] from {low} to {high} bpm, at least 10 apart."
            )

    @property
    def searched_bpm(self) -> tuple[float, float]:
        """The band and every rate that a fetus may have. Within the band alone, a multiple or a half would be found."""
        return min(self.band_bpm[0], _ALWAYS_SEARCHED_BPM[0]), max(self.band_bpm[1], _ALWAYS_SEARCHED_BPM[1])

    def is_outside(self, bpm: Floats) -> np.ndarray:
        """Which fetal rates lie outside the band."""
        return (bpm < self.band_bpm[0] * (1 - _EDGE)) | (bpm > self.band_bpm[1] * (1 + _EDGE))

    def streaming(self, fs: float, ppg: bool) -> WindowedDetector:
        """The causal form of the detector. With ``ppg``, its last channel is the mother's PPG."""
        raise InputError(f"{type(self).__name__} needs a whole recording. Choose another detector, or causal=false.")

    @abstractmethod
    def __call__(self, problem: Problem, progress: Callable[[float], None]) -> Detection:
        """Find the beats, and report the finished share of the work on the way."""
