"""The fetal beats: many first guesses, of which the best few are improved and compared."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d

from dqpp.ecg import guessing
from dqpp.ecg.cancelling import mean_beats, variation
from dqpp.ecg.cleaning import RATE_HZ, Leads, Mask, band_pass
from dqpp.ecg.complexes import cut, paste, typical
from dqpp.ecg.decoding import Rhythm, Samples, Train
from dqpp.ecg.matching import Matcher
from dqpp.recording import Floats

_HALF = round(0.06 * RATE_HZ)
_KEPT = 2  # of each kind of guess
_ROUNDS = 2
_MOST_LEADS = 8
_FEWEST_HINTS = 8


class Fetus(NamedTuple):
    """The best train, and the leads without the mother in which it was found."""

    train: Train
    residual: Floats


def find_fetus(leads: Leads, maternal: Samples, band_bpm: tuple[float, float], hints: Samples) -> Fetus:
    """Search the leads, given the mother's beats and any fetal ones that are known already."""
    rhythm = Rhythm(band_bpm=band_bpm, usual_bpm=(105, 170), toll=0.4, stiffness=40, jump=6, step=4)
    tried: list[Fetus] = []
    for residual in _cancellations(leads, maternal, 0):
        fewer, damaged = _fewer(residual, leads.damaged)
        matcher = Matcher(fewer, damaged, maternal)
        for beats in _guesses(fewer, matcher, maternal, rhythm, hints):
            for _ in range(2):
                beats, merits = rhythm.decode(matcher.evidence(beats))
            tried.append(Fetus(Train(beats, merits), residual))
    best = max(tried, key=lambda fetus: fetus.train.score)

    # With the fetus known, the mother is fitted without it, and so no longer takes the beats that fall on hers.
    for _ in range(_ROUNDS):
        beats, tried = _centred(best.residual, best.train.beats), []
        fetus = paste(typical(cut(best.residual, beats, _HALF, _HALF)), beats, _HALF, leads.data.shape[1])
        for residual in _cancellations(leads, maternal, fetus):
            matcher = Matcher(*_fewer(residual, leads.damaged), maternal, beats)
            tried.append(Fetus(rhythm.decode(matcher.evidence(beats)), residual))
        best = max(tried, key=lambda fetus: fetus.train.score)
    return best


def _cancellations(leads: Leads, maternal: Samples, fetus: Floats | float) -> Iterator[Floats]:
    others = np.where(leads.damaged, np.nan, leads.data - fetus)
    mean = mean_beats(others, maternal)
    for jointly in (True, False):
        yield (leads.data - mean - variation(others, mean, maternal, jointly=jointly)) * ~leads.damaged


def _guesses(residual: Floats, matcher: Matcher, maternal: Samples, rhythm: Rhythm, hints: Samples) -> list[Samples]:
    def best(traces: Iterable[Floats]) -> list[Samples]:
        return [train.beats for train in sorted(map(rhythm.decode, traces), key=lambda train: -train.score)[:_KEPT]]

    band = band_pass(residual, *guessing.BAND_HZ)
    filters = guessing.unmixing(band)
    views = np.concatenate([band, filters @ band]) if len(filters) > 1 else band
    loud = best(guessing.loudness(view, maternal) for view in views)
    return (
        loud
        + best(matcher.guesses(np.linalg.pinv(filters).T.astype(float)))
        + ([hints] if len(hints) >= _FEWEST_HINTS else [])
    )


def _fewer(residual: Floats, damaged: Mask) -> tuple[Floats, Mask]:
    """The main components of a large array of leads, since matching costs the cube of their number."""
    if len(residual) <= _MOST_LEADS:
        return residual, damaged
    band = band_pass(residual, *guessing.BAND_HZ)
    scale = band.std(1, keepdims=True) + 1e-12
    vectors = np.linalg.eigh(np.cov(band / scale))[1][:, -_MOST_LEADS:]
    return vectors.T @ (residual / scale), np.tile(damaged.all(0), (_MOST_LEADS, 1))


def _centred(residual: Floats, beats: Samples) -> Samples:
    """Move all beats to the middle of their complex, wherever on it the first guess happened to sit."""
    band = band_pass(residual, *guessing.BAND_HZ)
    template = typical(cut(band, beats, _HALF, _HALF)) / (band.std(1, keepdims=True) + 1e-12)
    shift = gaussian_filter1d((template**2).sum(0), 0.008 * RATE_HZ).argmax() - _HALF
    return (beats + shift).clip(0, residual.shape[1] - 1)
