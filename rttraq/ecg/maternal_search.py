"""The mother's beats in a window of several seconds, from all leads at once."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg import ppg_guidance
from rttraq.ecg.epochs import Epochs
from rttraq.ecg.filters import RATE_HZ, TINY, correlate, moving_max, moving_sum, peaks, samples
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.subsets import Streams, picked, replaced, taken

BANDS_HZ = ((5.0, 18.0), (10.0, 40.0))
"""An adult's complex is twice as wide as a fetal one, so it stands out most in the first. The second is for timing."""

NATS, EVEN_FIT = 12.0, 0.35
"""Tuned: the evidence for each unit of fit, and the fit that gives none."""

_CORE, _CENTRED = samples(0.07), samples(0.008)
_BLOCK, _BLOCKS = samples(0.2), 3
_REFRACTORY = samples(0.3)
_CLEAR, _SURE, _AS_CLEAR = 4.0, 5.5, 2.0  # tuned, in nats a beat
_STRONGER, _REGULAR = 1.5, 1.45
_BETWEEN_BPM, _TOO_FAST = 115, 0.25  # most mothers are slower and most fetuses faster, so a faster train counts less
_SILENT = 1e-300


class Mother(NamedTuple):
    """At each of ``(streams, time)``: whether she has a beat, the evidence of one, and her template's gain."""

    beats: Tensor
    evidence: Tensor
    gain: Tensor

    @property
    def clarity(self) -> Tensor:
        """The mean evidence of her beats, in nats."""
        return (self.evidence * self.beats).sum(-1) / self.beats.sum(-1).clamp(min=3)


class MaternalRhythm(RhythmHmm):
    """An adult's, with room for ectopic beats."""

    def __init__(self) -> None:
        super().__init__((35, 200), (45, 120), {0.05: 0.85, 0.4: 0.15}, 6)


class MaternalSearch(Streams):
    """Of the clear trains in a window, hers has the most slow power. A train is true at its beats' samples.

    Args:
        bands: The leads in `BANDS_HZ`, shape ``(2, streams, leads, time)``.
        valid: Shape ``(streams, leads, time)``.
        ppg: Hers, shape ``(streams, time)``. Its pulses then restore and reject beats.
        rhythm: What her heart is expected to do.
    """

    def __init__(self, bands: Tensor, valid: Tensor, ppg: Tensor | None, rhythm: RhythmHmm) -> None:
        self.valid, self.ppg, self.rhythm = valid, ppg, rhythm
        (self.broad, weights), (self.sharp, self.weights) = (_weighted(band, valid) for band in bands)
        self.power = moving_sum(self.broad.square() * weights, _CORE // 2).clamp(min=0)
        self.loudness = _loudness(self.power.sum(1))

    def find(self, earlier: Tensor) -> Mother:
        """Follow the beats of the window before, unless the loudest complexes are a better train."""
        held, loudest = self.follow(earlier), _loud_beats(self.loudness)
        is_sure = (held.clarity > _SURE) & (self._claim(loudest) < _STRONGER * self._claim(held.beats))
        if not len(doubted := (~is_sure).nonzero()[:, 0]):
            return held
        return replaced(held, doubted, self.of_streams(doubted)._best(taken(held, doubted), loudest[doubted]))

    def follow(self, beats: Tensor) -> Mother:
        """The beats that are like these."""
        template = self._usual_complex(self.sharp, epochs := Epochs.at(beats))
        shift = template.square().sum(1).argmax(-1, keepdim=True) - _CORE
        if (shift := shift * (shift.abs() > _CENTRED)).any():
            places = (epochs.places + shift).clamp(0, beats.shape[-1] - 1)
            template = self._usual_complex(self.sharp, epochs._replace(places=places))
        gain, likeness = _match(self.sharp, self.weights, template)
        fit = gain.clamp(0, 1) * likeness
        # An ectopic beat is unlike the template, but where the rhythm wants a beat, its power shows the place.
        evidence = torch.maximum(NATS * (fit - EVEN_FIT), 5 * self.loudness.clamp(max=1) - 5) * self.valid.any(1)
        if self.ppg is not None:
            sure = peaks(fit, _REFRACTORY, ppg_guidance.SURE_FIT)
            evidence = (evidence + NATS * ppg_guidance.support_within(self.ppg, sure)).clamp(-8, 10)
        beats = peaks(evidence, _REFRACTORY, 1.0)
        if len(uneven := (~_is_regular(beats)).nonzero()[:, 0]):  # to the others, the rhythm has nothing to add
            beats[uneven] = self.rhythm.beats(self.rhythm(evidence[uneven]).chance)
        return Mother(beats, evidence, gain)

    def is_hers(self, beats: Tensor, found: Mother) -> Tensor:
        """Whether a second clear train is hers, because the first was noise or the fetus."""
        is_slow = rate_bpm(beats) <= (rate_bpm(found.beats) * (found.clarity > _CLEAR)).clamp(min=_BETWEEN_BPM)
        if not is_slow.any():
            return is_slow
        return is_slow & ((found.clarity < _CLEAR) | (self._claim(beats) > self._claim(found.beats)))

    def _best(self, held: Mother, loudest: Tensor) -> Mother:
        """Of that one and of the train from the best seed, the one with the better claim, unless it is less clear."""
        seeds = torch.cat([loudest[:, None], _loud_beats(_loudness(self.power))], 1)
        seed = picked(seeds, torch.stack([self._claim(own) for own in seeds.unbind(1)], 1).argmax(1))
        tried = held, self.follow(self.follow(seed).beats)
        clarity, claims = (
            torch.stack(own, 1) for own in zip(*((m.clarity, self._claim(m.beats)) for m in tried), strict=True)
        )
        best = claims.where(clarity >= clarity.amax(1, keepdim=True) - _AS_CLEAR, -1).argmax(1)
        return Mother(*(picked(torch.stack(both, 1), best) for both in zip(*tried, strict=True)))

    def _claim(self, beats: Tensor) -> Tensor:
        explained = beats.sum(-1) * self._usual_complex(self.broad, Epochs.at(beats)).square().sum((1, 2))
        return explained.where(rate_bpm(beats) <= _BETWEEN_BPM, _TOO_FAST * explained)

    def _usual_complex(self, band: Tensor, epochs: Epochs) -> Tensor:
        return epochs.cut(band.where(self.valid, torch.nan), _CORE, torch.nan).nanmedian(2).values.nan_to_num(0)


def rate_bpm(beats: Tensor) -> Tensor:
    """Of trains ``(streams, time)``, by the median interval, or 0 without one."""
    return (60 * RATE_HZ / Epochs.at(beats).intervals.nanmedian(-1).values).nan_to_num(0)


def _is_regular(beats: Tensor) -> Tensor:
    """Whether no interval is much longer than the shortest, nor the stretch at either end."""
    epochs = Epochs.at(beats)
    ends = torch.stack([epochs.places[:, 0], beats.shape[-1] - (epochs.places * epochs.real).amax(-1)], 1)
    longest = torch.cat([epochs.intervals.nan_to_num(0), ends], 1).amax(-1)
    return (epochs.real.sum(-1) > 3) & (longest < _REGULAR * epochs.intervals.nan_to_num(torch.inf).amin(-1))


def _weighted(band: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """A band in units of each lead's usual background, and a weight that falls where a lead is noisier than usual."""
    blocks = F.avg_pool1d(band.square().where(valid, torch.nan), _BLOCK, ceil_mode=True)
    level = F.pad(blocks, (_BLOCKS, _BLOCKS), value=torch.nan).unfold(-1, 2 * _BLOCKS + 1, 1).nanmedian(-1).values
    usual = (level.nanmedian(-1, keepdim=True).values + 0.02 * blocks.nanmean(-1, keepdim=True)).nan_to_num(0)
    weights = (usual / level).nan_to_num(0).clamp(max=1).repeat_interleave(_BLOCK, -1)[..., : band.shape[-1]] * valid
    return band * (usual > _SILENT) / (usual + _SILENT).sqrt(), weights


def _loudness(power: Tensor) -> Tensor:
    """As a share of the usual peak."""
    tops = moving_max(power, samples(0.75))[..., ::_BLOCK]
    return (power / tops.where(tops > 1e-6, torch.nan).nanmedian(-1, keepdim=True).values).nan_to_num(0)


def _loud_beats(loudness: Tensor) -> Tensor:
    return peaks(loudness, _REFRACTORY, 0.4)


def _match(band: Tensor, weights: Tensor, template: Tensor) -> tuple[Tensor, Tensor]:
    """At each sample, the gain with which a template fits best, and its correlation with the leads."""
    product, norm = correlate(torch.stack([band * weights, weights]), torch.stack([template, template.square()])).sum(2)
    norm = norm.maximum(1e-3 * norm.amax(-1, keepdim=True) + TINY)  # in a gap, both are only rounding
    power = moving_sum((weights * band.square()).sum(1), _CORE).clamp(min=0)
    return product / norm, product / (norm * (power + 0.01 * norm)).sqrt()
