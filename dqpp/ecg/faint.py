"""A fetus whose single beats do not show, found by the sum over all trains and not by the best one.

The best train finds its way through any noise, and scores about as well there as on such a fetus. The sum does not grow
in noise, so a minute of beats that each stand 1.5 standard deviations high is enough.
"""

import functools

import numpy as np
import torch
from torch import Tensor

from dqpp.ecg.preprocessing import RATE_HZ, Mask
from dqpp.ecg.viterbi import Samples, Train
from dqpp.recording import Floats
from rttraq.ecg import filters
from rttraq.ecg.epochs import Epochs
from rttraq.ecg.fetal_search import USUAL_BPM, plausibility
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.matched_filter import MatchedFilter

_STEP = RATE_HZ // filters.RATE_HZ
_BAND_BPM = (100, 185)
_GUESSES, _KEPT, _ROUNDS = 16, 2, 4
# From a fetus at rest, whose intervals differ by a millisecond or two, to one that breathes. Each has its grid's step.
_RHYTHMS = (
    ({0.002: 0.93, 0.015: 0.068, 0.3: 0.002}, 1),
    ({0.008: 0.9, 0.025: 0.097, 0.3: 0.003}, 2),
    ({0.025: 0.995, 0.3: 0.005}, 2),
)
_PIECE, _SHUFFLED, _POOLED = filters.samples(0.15), 12, filters.samples(2.5)
_LOCKED = (0.33, 0.22)  # tuned: over a minute, even a train at twice her rate has too many beats at one lag
_LINE_HZ, _PROMINENT = (0.2, 1.5), 12  # half the width of a line and of its surroundings, and its power over theirs
_DECISIVE = 4.0  # in nats over chance, for one lead
# Tuned to the best train's merits: for a fetus that is shown, for each nat a beat of the sum, and the most, which
# keeps the confidence under 0.5. What is left of an adult's ECG now and then scores as well.
_PRESENT, _WORTH, _MOST = 0.5, 2.0, 1.05


@torch.inference_mode()
def find_faint(residual: Floats, damaged: Mask, maternal: Samples, guess: Samples) -> Train:
    """Search ``(leads, time)`` without the mother, from plain spikes and from a guess. Merits are zero in noise."""
    valid = torch.tensor(~damaged[None, :, ::_STEP])
    hers, given = (
        torch.zeros_like(valid[:, 0]).index_fill(1, torch.tensor(beats // _STEP), True) for beats in (maternal, guess)
    )
    matcher = MatchedFilter(torch.tensor(_without_lines(residual[:, ::_STEP])) * valid, valid, Epochs.at(hers))
    learnt = matcher.learn(matcher.statistics(given[None].double()))[0]
    evidence = matcher.evidence(torch.cat([matcher.guesses(_GUESSES), learnt], 1))
    found: list[tuple[Floats, Mask]] = []
    for rhythm in _rhythms():
        chance = rhythm(evidence[:, rhythm.log_ratio(evidence)[0].topk(_KEPT).indices]).posterior
        for _ in range(_ROUNDS - 1):
            chance = matcher.refined(chance, rhythm)
        templates = matcher.learn(matcher.statistics(chance))[0]
        odds = matcher.evidence(templates)
        chance, log_ratio = rhythm(odds)
        # A muscle's spikes look like beats too, but they score as well when their rhythm is destroyed.
        log_ratio -= (shuffled := rhythm(_shuffled(odds)).log_ratio) * (shuffled[..., -1:] > 0)
        log_ratio *= plausibility(templates, chance * matcher.valid, odds, Epochs.at(hers), _LOCKED)[..., None]
        found += zip(log_ratio[0].numpy(), rhythm.beats(chance)[0].numpy(), strict=True)
    growth, marks = max(found, key=lambda pair: pair[0][-1])
    beats, chance_nats = np.flatnonzero(marks), _chance_nats(len(residual), matcher.length / filters.RATE_HZ)
    growth = growth - np.linspace(0, chance_nats, len(growth))
    start, end = (beats - _POOLED).clip(min=0), (beats + _POOLED).clip(max=matcher.length - 1)
    counts = np.searchsorted(beats, end, "right") - np.searchsorted(beats, start)
    merits = (_PRESENT + _WORTH * (growth[end] - growth[start]) / counts).clip(max=_MOST)
    return Train(_STEP * beats, merits * np.interp(growth[-1], (0, _DECISIVE * len(residual) ** 0.5), (0, 1)))


def _without_lines(leads: Floats) -> Floats:
    """Any steady rhythm fits a sine. Mains too faint to notch, and its usual aliases, lie at multiples of 5 Hz."""
    spectrum, hertz = np.fft.rfft(leads), np.fft.rfftfreq(leads.shape[1], 1 / filters.RATE_HZ)
    power = np.abs(spectrum) ** 2
    for line_hz in range(5, filters.RATE_HZ // 2, 5):
        on, around = (np.abs(hertz - line_hz) < width_hz for width_hz in _LINE_HZ)
        if on.any() and (power[:, on].max(1) > _PROMINENT * np.median(power[:, around], 1)).any():
            spectrum[:, on] = 0
    return np.fft.irfft(spectrum, leads.shape[1])


def _chance_nats(leads: int, duration_s: float) -> float:
    """The most that the search reaches in noise, as measured. A template gains about half a nat from each weight."""
    return 7 * leads + 3 - 6 * min(1, duration_s / 60)


def _shuffled(evidence: Tensor) -> Tensor:
    """Each sample stays within two seconds of its place."""
    place = torch.arange(evidence.shape[-1])
    jitter = torch.rand(len(place) // _PIECE + 1, generator=torch.Generator().manual_seed(0))
    return evidence[..., (place // _PIECE + _SHUFFLED * jitter[place // _PIECE]).argsort(stable=True)]


@functools.cache
def _rhythms() -> list[RhythmHmm]:
    return [RhythmHmm(_BAND_BPM, USUAL_BPM, changes, step) for changes, step in _RHYTHMS]
