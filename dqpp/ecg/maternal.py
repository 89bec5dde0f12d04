"""The mother's beats, from all leads at once."""

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from scipy.signal import oaconvolve

from dqpp.ecg.complexes import cut, running_level, trimmed_mean
from dqpp.ecg.preprocessing import RATE_HZ, Leads, band_pass
from dqpp.ecg.viterbi import Rhythm, Samples, Train
from dqpp.recording import Floats
from rttraq.ecg import filters, ppg_guidance

_RHYTHM = Rhythm(band_bpm=(32, 200), usual_bpm=(45, 120), beat_cost=0, stiffness=6, jump=2.5, step=10)  # tuned

_BROAD_HZ = (5.0, 18.0)  # an adult's complex is twice as wide as a fetal one, so it stands out most here
_QRS_BANDS_HZ = ((5.0, 35.0), (14.0, 45.0))  # the second is for when the abdomen moves
_SEEN, _AS_CLEAR = 5.0, 2.0  # tuned, in nats a beat
_HALF = round(0.07 * RATE_HZ)
_NATS, _EVEN_FIT = 12.0, 0.35  # tuned: the evidence for each unit of fit, and the fit that gives none
_TINY = 1e-12


def find_mother(leads: Leads, ppg: Floats | None) -> Train:
    """Of the clear trains that the leads hold in either of two bands, the one with the most slow power.

    Args:
        leads: Cleaned.
        ppg: Hers, on the same samples, shape ``(time,)``. Its pulses then restore and reject beats.
    """
    broad = _weighted(leads, _BROAD_HZ)[0]
    tried: list[tuple[Train, Floats]] = []
    for band_hz in _QRS_BANDS_HZ:
        band, weights = _weighted(leads, band_hz)
        seen = band if tried else broad
        power = uniform_filter1d(seen**2, _HALF, axis=1).clip(min=0)
        loudness = [_loudness(row) for row in [power.sum(0), *(power if len(power) > 1 else ())]]
        beats = max((_RHYTHM.decode(row).beats for row in loudness), key=lambda seed: _explained(seen, seed))
        for _ in range(2):
            gain, likeness = _match(band, trimmed_mean(cut(band, beats, _HALF, _HALF)), weights)
            fit = np.minimum(gain, 1 + 0.1 * np.tanh(gain - 1)).clip(min=0) * likeness
            # An ectopic beat is unlike the template, but where the rhythm wants a beat, its power shows the place.
            evidence = np.maximum(_NATS * (fit - _EVEN_FIT), loudness[0] / 2 - 3)
            beats, merits = _RHYTHM.decode(evidence)
        tried.append((Train(beats, merits), evidence))
    clearest = max(train.merits.mean() for train, _ in tried)
    clear = [pair for pair in tried if pair[0].merits.mean() >= clearest - _AS_CLEAR]
    train, evidence = max(clear, key=lambda pair: _explained(broad, pair[0].beats))
    if ppg is not None:
        sure = train.beats[evidence[train.beats] > _NATS * (ppg_guidance.SURE_FIT - _EVEN_FIT)]
        train = _RHYTHM.decode(evidence + _NATS * _support(ppg, sure))
    return aligned(leads, train)


def is_seen(mother: Train) -> bool:
    """Whether the leads show her at all. There is a best train in noise too."""
    return bool(mother.merits.mean() > _SEEN)


def _support(ppg: Floats, sure: Samples) -> Floats:
    """What the PPG adds to the fit at each sample, after learning its delay from the beats that are sure."""
    step = RATE_HZ // filters.RATE_HZ
    pulse = torch.tensor(ppg[None, ::step])
    marks = torch.zeros_like(pulse, dtype=torch.bool).index_fill(-1, torch.tensor(sure // step), True)
    return ppg_guidance.support_within(pulse, marks)[0].numpy().repeat(step)[: len(ppg)]


def slow_power(leads: Leads, beats: Samples) -> float:
    """How much of the leads' slow band the mean complex of these beats explains. The mother's explains the most."""
    return _explained(_weighted(leads, _BROAD_HZ)[0], beats)


def _match(leads: Floats, template: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """At each sample, the gain with which a centred template fits best, and its correlation with the leads."""
    product = oaconvolve(leads * weights, template[:, ::-1], "same", axes=1).sum(0)
    norm = oaconvolve(weights, template[:, ::-1] ** 2, "same", axes=1).sum(0)
    norm = np.maximum(norm, 1e-3 * norm.max() + _TINY)  # in a gap, both are only rounding
    power = template.shape[1] * uniform_filter1d((weights * leads**2).sum(0), template.shape[1]).clip(min=0)
    return product / norm, product / np.sqrt(norm * (power + 0.01 * norm))


def _weighted(leads: Leads, band_hz: tuple[float, float]) -> tuple[Floats, Floats]:
    """A band in units of each lead's usual background, and a weight that falls where a lead is noisier than usual."""
    band = band_pass(leads.data, *band_hz)
    level = running_level(band**2, RATE_HZ // 10, 15)
    usual = np.nanmedian(np.where(leads.damaged, np.nan, level), 1, keepdims=True)
    usual = usual + 0.02 * band.var(1, keepdims=True) + _TINY
    return band / np.sqrt(usual), ~leads.damaged / np.maximum(level / usual, 1)


def _loudness(power: Floats) -> Floats:
    """Evidence of a beat from power alone, relative to the peaks of the seconds around."""
    peaks = running_level(maximum_filter1d(power, round(1.5 * RATE_HZ))[None], RATE_HZ, 9)[0]
    share = power / (peaks + _TINY)
    return 10 * (np.minimum(share, 0.95 + 0.05 * np.tanh(share)) - 0.4)


def _explained(leads: Floats, beats: Samples) -> float:
    return len(beats) * float(np.sum(np.median(cut(leads, beats, _HALF, _HALF), 0) ** 2))


def aligned(leads: Leads, train: Train) -> Train:
    """Move each beat to where it fits the template best, and all of them to the template's largest deflection."""
    band, weights = _weighted(leads, (_QRS_BANDS_HZ[0][0], _QRS_BANDS_HZ[1][1]))
    template, reach = trimmed_mean(cut(band, train.beats, _HALF, _HALF)), RATE_HZ // 80
    shifts = cut(_match(band, template, weights)[0][None], train.beats, reach, reach)[:, 0].argmax(1) - reach
    moved = train.beats + shifts + (template**2).sum(0).argmax() - _HALF
    return Train(moved.clip(0, band.shape[1] - 1), train.merits)
