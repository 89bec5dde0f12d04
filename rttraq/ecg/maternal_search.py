"""The mother's beats in a window of several seconds, from all leads at once."""

import itertools
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg import ppg_guidance
from rttraq.ecg.epochs import epochs_of
from rttraq.ecg.filters import RATE_HZ, TINY, correlate, moving_max, moving_sum, peaks, samples
from rttraq.ecg.hmm import RhythmHmm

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
    """The places of her beats, and at each sample the evidence of one and the gain with which her template fits."""

    beats: Tensor
    evidence: Tensor
    gain: Tensor

    @property
    def clarity(self) -> float:
        """The mean evidence of her beats, in nats."""
        return float(self.evidence[self.beats].sum()) / max(len(self.beats), 3)


class MaternalRhythm(RhythmHmm):
    """An adult's, with room for ectopic beats."""

    def __init__(self) -> None:
        super().__init__((35, 200), (45, 120), {0.05: 0.85, 0.4: 0.15}, 6)


class MaternalSearch:
    """Of the clear trains in a window, hers has the most slow power.

    Args:
        bands: The leads in `BANDS_HZ`, shape ``(2, leads, time)``.
        valid: Shape ``(leads, time)``.
        ppg: Hers, shape ``(time,)``. Its pulses then restore and reject beats.
        rhythm: What her heart is expected to do.
    """

    def __init__(self, bands: Tensor, valid: Tensor, ppg: Tensor | None, rhythm: RhythmHmm) -> None:
        self.valid, self.ppg, self.rhythm = valid, ppg, rhythm
        (self.broad, weights), (self.sharp, self.weights) = (_weighted(band, valid) for band in bands)
        self.power = moving_sum(self.broad.square() * weights, _CORE // 2).clamp(min=0)
        self.loudness = _loudness(self.power.sum(0))

    def find(self, earlier: Tensor) -> Mother:
        """Follow the beats of the window before, unless the loudest complexes are a better train."""
        held, seeds = self.follow(earlier), [_loud_beats(self.loudness)]
        if held.clarity > _SURE and self._claim(seeds[0]) < _STRONGER * self._claim(held.beats):
            return held
        seeds += [_loud_beats(_loudness(power)) for power in self.power]
        tried = held, self.follow(self.follow(max(seeds, key=self._claim)).beats)
        clearest = max(one.clarity for one in tried)
        return max(
            (one for one in tried if one.clarity >= clearest - _AS_CLEAR), key=lambda one: self._claim(one.beats)
        )

    def follow(self, beats: Tensor) -> Mother:
        """The beats that are like these."""
        template = self._usual_complex(self.sharp, beats)
        if abs(shift := int(template.square().sum(0).argmax()) - _CORE) > _CENTRED:
            template = self._usual_complex(self.sharp, (beats + shift).clamp(0, len(self.loudness) - 1))
        gain, likeness = _match(self.sharp, self.weights, template)
        fit = gain.clamp(0, 1) * likeness
        # An ectopic beat is unlike the template, but where the rhythm wants a beat, its power shows the place.
        evidence = torch.maximum(NATS * (fit - EVEN_FIT), 5 * self.loudness.clamp(max=1) - 5) * self.valid.any(0)
        if self.ppg is not None:
            sure = peaks(fit, _REFRACTORY, ppg_guidance.SURE_FIT)
            evidence = (evidence + NATS * ppg_guidance.support_within(self.ppg[None], sure[None])[0]).clamp(-8, 10)
        beats = peaks(evidence, _REFRACTORY, 1.0).nonzero()[:, 0]
        if not _is_regular(beats, len(evidence)):  # if they are, the rhythm has nothing to add
            beats = self.rhythm.beats(self.rhythm(evidence[None]).chance[0]).nonzero()[:, 0]
        return Mother(beats, evidence, gain)

    def is_hers(self, beats: Tensor, found: Mother) -> bool:
        """Whether a second clear train is hers, because the first was noise or the fetus."""
        if rate_bpm(beats) > max(_BETWEEN_BPM, rate_bpm(found.beats) * (found.clarity > _CLEAR)):
            return False
        return found.clarity < _CLEAR or self._claim(beats) > self._claim(found.beats)

    def _claim(self, beats: Tensor) -> float:
        explained = len(beats) * float(self._usual_complex(self.broad, beats).square().sum())
        return explained * (_TOO_FAST if rate_bpm(beats) > _BETWEEN_BPM else 1)

    def _usual_complex(self, band: Tensor, beats: Tensor) -> Tensor:
        complexes = epochs_of(band.where(self.valid, torch.nan), beats, _CORE)
        return complexes.nanmedian(1).values.nan_to_num(0) if len(beats) else complexes.sum(1)


def rate_bpm(beats: Tensor) -> float:
    """By the median interval, or 0 without one."""
    return 60 * RATE_HZ / float(beats.diff().median()) if len(beats) > 1 else 0.0


def _is_regular(beats: Tensor, length: int) -> bool:
    """Whether no interval is much longer than the shortest, nor the stretch at either end."""
    gaps = [later - earlier for earlier, later in itertools.pairwise([0, *beats.tolist(), length])]
    return len(gaps) > 4 and max(gaps) < _REGULAR * min(gaps[1:-1])


def _weighted(band: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """A band in units of each lead's usual background, and a weight that falls where a lead is noisier than usual."""
    blocks = F.avg_pool1d(band.square().where(valid, torch.nan), _BLOCK, ceil_mode=True)
    level = F.pad(blocks, (_BLOCKS, _BLOCKS), value=torch.nan).unfold(1, 2 * _BLOCKS + 1, 1).nanmedian(-1).values
    usual = (level.nanmedian(1, keepdim=True).values + 0.02 * blocks.nanmean(1, keepdim=True)).nan_to_num(0)
    weights = (usual / level).nan_to_num(0).clamp(max=1).repeat_interleave(_BLOCK, 1)[:, : band.shape[1]] * valid
    return band * (usual > _SILENT) / (usual + _SILENT).sqrt(), weights


def _loudness(power: Tensor) -> Tensor:
    """As a share of the usual peak."""
    tops = moving_max(power, samples(0.75))[::_BLOCK]
    return (power / tops.where(tops > 1e-6, torch.nan).nanmedian()).nan_to_num(0)


def _loud_beats(loudness: Tensor) -> Tensor:
    return peaks(loudness, _REFRACTORY, 0.4).nonzero()[:, 0]


def _match(band: Tensor, weights: Tensor, template: Tensor) -> tuple[Tensor, Tensor]:
    """At each sample, the gain with which a template fits best, and its correlation with the leads."""
    product, norm = correlate(torch.stack([band * weights, weights]), torch.stack([template, template.square()])).sum(1)
    norm = norm.clamp(min=1e-3 * norm.max() + TINY)  # in a gap, both are only rounding
    power = moving_sum((weights * band.square()).sum(0), _CORE).clamp(min=0)
    return product / norm, product / (norm * (power + 0.01 * norm)).sqrt()
