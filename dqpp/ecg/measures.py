"""What is read from the confident fetal beats of a result."""

from typing import NamedTuple

import numpy as np

from dqpp.ecg.detection import Heartbeats
from dqpp.ecg.morphology import FEWEST_BEATS, Complexes, aligned_beats, average_complexes
from dqpp.ecg.variability import Variability, variability
from dqpp.result import CONFIDENT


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
