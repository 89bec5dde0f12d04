"""The fetal beats: many first guesses, of which the best few are improved and compared."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, uniform_filter1d

from dqpp.ecg import candidates
from dqpp.ecg.complexes import cut, paste, robust_scale, trimmed_mean
from dqpp.ecg.faint import find_faint
from dqpp.ecg.matched_filter import MatchedFilter
from dqpp.ecg.maternal import is_seen
from dqpp.ecg.preprocessing import RATE_HZ, Leads, Mask, band_pass
from dqpp.ecg.quality import chance_merit
from dqpp.ecg.template_subtraction import mean_beats, qrs_variation
from dqpp.ecg.viterbi import Rhythm, Samples, Train
from dqpp.recording import Floats
from rttraq.ecg.fetal_search import USUAL_BPM

_HALF = round(0.06 * RATE_HZ)
_KEPT = 2  # of each kind of guess
_SLOW_BPM = 90
_SPIKE_S = 0.008  # the usual half width of a complex
_FAINT, _BEYOND_DOUBT = 3.5, 6.5  # tuned, in nats a beat
_SUPPLE = Rhythm(band_bpm=USUAL_BPM, usual_bpm=USUAL_BPM, beat_cost=0.4, stiffness=40, jump=6, step=4)  # tuned
_UNSURE = 1.2  # tuned, in nats a beat over chance
_ROUNDS = 2
_MAX_LEADS = 8
_MIN_HINTS = 8
_SHOWN_SHARE = 0.15  # tuned
_SLACK, _POOLED_BEATS, _AS_LIKELY = round(0.02 * RATE_HZ) + 1, 7, 0.25  # tuned


class Fetus(NamedTuple):
    """The best train, the leads without the mother in which it was found, and at which beats it skips others."""

    train: Train
    residual: Floats
    skips: Mask | bool = False


def find_fetus(leads: Leads, maternal: Samples, band_bpm: tuple[float, float], hints: Samples) -> Fetus:
    """Search the leads, given the mother's beats and any fetal ones that are known already."""
    rhythm = replace(_SUPPLE, band_bpm=band_bpm)
    tried: list[Fetus] = []
    for residual in _cancellations(leads, maternal, 0):
        trains = _searches(*_reduce_leads(residual, leads.damaged), maternal, rhythm, hints)
        tried += [Fetus(train, residual) for train in trains]
        best = max(tried, key=lambda fetus: fetus.train.score)
        if best.train.merits.mean() > _BEYOND_DOUBT:
            break

    # With the fetus known, the mother is fitted without it, and so no longer takes the beats that fall on hers.
    for _ in range(_ROUNDS):
        beats, tried = _centred(best.residual, best.train.beats), []
        fetus = paste(trimmed_mean(cut(best.residual, beats, _HALF, _HALF)), beats, _HALF, leads.data.shape[1])
        rhythm = _accustomed(rhythm, best.train)
        for residual in _cancellations(leads, maternal, fetus):
            matcher = MatchedFilter(*_reduce_leads(residual, leads.damaged), maternal, beats)
            train = rhythm.decode(evidence := matcher.evidence(beats))
            tried.append(Fetus(train, residual, _skips(train.beats, evidence)))
        best = max(tried, key=lambda fetus: fetus.train.score)
    return best


def over_chance(fetus: Fetus, leads: Leads, mother: Train) -> Fetus:
    """The train with merits that are zero in noise. If little is left, a search for a faint fetus may replace it."""
    merits = fetus.train.merits - chance_merit(len(leads.data), leads.data.shape[1] / leads.fs)
    found = Fetus(Train(fetus.train.beats, np.where(fetus.skips, merits.clip(max=0), merits)), fetus.residual)
    if merits.mean() > _UNSURE:
        return found
    # Where the leads do not show the mother, her train is noise, and to subtract it only takes from the fetus.
    maternal = mother.beats if is_seen(mother) else mother.beats[:0]
    # The last fit of the mother spared the doubtful train, which left its trace.
    residual = next(_cancellations(leads, maternal, 0)) if len(maternal) else leads.data
    faint = find_faint(*_reduce_leads(band_pass(residual, 1, leads.top_hz), leads.damaged), maternal, fetus.train.beats)
    return Fetus(faint, residual) if faint.score > max(found.train.score, 0) else found


def _accustomed(rhythm: Rhythm, train: Train) -> Rhythm:
    """A rate that many clear beats have shown is no longer unusual, or the train would fall back to a half of it."""
    beats, merits = train
    bpm = 60 * RATE_HZ / np.diff(beats)[np.minimum(merits[1:], merits[:-1]) > _FAINT]
    if len(bpm) < max(_MIN_HINTS, _SHOWN_SHARE * len(beats)):
        return rhythm
    low, high = np.quantile(bpm, (_SHOWN_SHARE, 1 - _SHOWN_SHARE))
    return replace(rhythm, usual_bpm=(min(low, USUAL_BPM[0]), max(high, USUAL_BPM[1])))


def _skips(beats: Samples, evidence: Floats) -> Mask | bool:
    """Where the halves or the thirds of a train's intervals hold beats too.

    Fast rates cost more, so the best train through a faint and racing heart may take only every second or third beat.
    """
    if len(beats) < 2:
        return False
    near, between = maximum_filter1d(evidence, _SLACK), []
    for parts in (2, 3):
        places = beats[:-1] + np.diff(beats) * np.arange(1, parts)[:, None] // parts
        between.append(uniform_filter1d(near[places].mean(0), _POOLED_BEATS))
    own = uniform_filter1d(evidence[beats[:-1]], _POOLED_BEATS)
    return np.pad(np.max(between, 0) > _AS_LIKELY * own.clip(min=0), (0, 1), "edge")


def _cancellations(leads: Leads, maternal: Samples, fetus: Floats | float) -> Iterator[Floats]:
    others = np.where(leads.damaged, np.nan, leads.data - fetus)
    mean = mean_beats(others, maternal)
    for jointly in (True, False):
        yield (leads.data - mean - qrs_variation(others, mean, maternal, jointly=jointly)) * ~leads.damaged


def _searches(residual: Floats, damaged: Mask, maternal: Samples, rhythm: Rhythm, hints: Samples) -> list[Train]:
    """Trains from the best guesses of each kind, each improved with the template that it gives."""
    matcher, band = MatchedFilter(residual, damaged, maternal), band_pass(residual, *candidates.BAND_HZ)
    filters = candidates.ica_filters(band)
    views = np.concatenate([band, filters @ band]) if len(filters) > 1 else band
    directions = np.linalg.pinv(filters).T.astype(float)

    def improved(beats: Samples, rhythm: Rhythm, times: int) -> Train:
        for _ in range(times):
            beats, merits = rhythm.decode(matcher.evidence(beats))
        return Train(beats, merits)

    loud = [candidates.energy_evidence(view, maternal) for view in views]
    spiky = list(matcher.guesses(directions, _SPIKE_S))
    guesses = [train.beats for traces in (loud, spiky) for train in _best(map(rhythm.decode, traces), _KEPT)]
    trains = [improved(beats, rhythm, 2) for beats in guesses + ([hints] if len(hints) >= _MIN_HINTS else [])]
    if _best(trains, 1)[0].merits.mean() < _BEYOND_DOUBT:
        # Guesses at the usual rates fill a slow heart's pauses with noise, and their template then confirms that.
        slow = replace(rhythm, band_bpm=(rhythm.band_bpm[0], _SLOW_BPM), usual_bpm=(rhythm.band_bpm[0], _SLOW_BPM))
        trains.append(improved(improved(_best(map(slow.decode, spiky), 1)[0].beats, slow, 1).beats, rhythm, 1))
    return trains


def _best(trains: Iterable[Train], count: int) -> list[Train]:
    return sorted(trains, key=lambda train: -train.score)[:count]


def _reduce_leads(residual: Floats, damaged: Mask) -> tuple[Floats, Mask]:
    """The main components of a large array of leads, since matching costs the cube of their number."""
    if len(residual) <= _MAX_LEADS:
        return residual, damaged
    band = band_pass(residual, *candidates.BAND_HZ)
    scale = robust_scale(band)
    vectors = np.linalg.eigh(np.cov(band / scale))[1][:, -_MAX_LEADS:]
    return vectors.T @ (residual / scale), np.tile(damaged.all(0), (_MAX_LEADS, 1))


def _centred(residual: Floats, beats: Samples) -> Samples:
    """Move all beats to the middle of their complex, wherever on it the first guess happened to sit."""
    band = band_pass(residual, *candidates.BAND_HZ)
    template = trimmed_mean(cut(band, beats, _HALF, _HALF)) / robust_scale(band)
    shift = gaussian_filter1d((template**2).sum(0), 0.008 * RATE_HZ).argmax() - _HALF
    return (beats + shift).clip(0, residual.shape[1] - 1)
