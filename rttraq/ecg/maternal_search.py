"""The mother's beats in a window of several seconds, from all leads at once."""

import copy
from typing import NamedTuple, Self

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.filters import TINY, moving_max, moving_sum, peaks, samples
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.ppg_guidance import SURE_FIT, coincidences, support, upstrokes
from rttraq.ecg.preprocessing import band_passed
from rttraq.ecg.subsets import Streams, picked, replaced, taken
from rttraq.filters import correlate

SEEN, SURE = 4.0, 5.5
"""Tuned: the `Mother.clarity` above which her beats are no noise, and beyond doubt."""

BETWEEN_BPM = 115
"""Most mothers are slower, and most fetuses faster."""

# An adult's complex is twice as wide as a fetal one, so it stands out most in the first. The second is for timing.
_BANDS_HZ = ((5.0, 18.0), (10.0, 40.0))
_ADULT_WIDTH = (0.9, 2.0)  # the first band's power over the second's. A fetal complex has less, and a T wave more.
_NATS, _EVEN_FIT = 12.0, 0.35  # tuned: the evidence for each unit of fit, and the fit that gives none
_CORE, _CENTRED = samples(0.07), samples(0.008)
_BLOCK, _BLOCKS = samples(0.2), 3
_REFRACTORY = samples(0.3)
_AS_CLEAR, _VOUCHED = 2.0, 1.0  # tuned, in nats a beat
_STRONGER, _REGULAR = 1.5, 1.45
_TOO_FAST = 0.25  # what is left of the claim of a heart that is faster than most mothers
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

    def shown(self, seen: Tensor) -> Tensor:
        """Her beats where a lead is ``seen``. The rhythm is carried through a gap, but only a PPG can vouch for it."""
        return self.beats & (seen | (self.evidence > _VOUCHED))


class MaternalSearch(Streams):
    """Of the clear beat sequences in a window, hers has the most slow power. A sequence is true at its beats' samples.

    Args:
        leads: Shape ``(streams, leads, time)``.
        valid: Same shape.
        ppg: Hers, shape ``(streams, time)``. Its pulses then restore and reject beats.
        rhythm: What her heart is expected to do.
    """

    def __init__(self, leads: Tensor, valid: Tensor, ppg: Tensor | None, rhythm: RhythmHmm) -> None:
        self.valid, self.pulses, self.rhythm = valid, None if ppg is None else upstrokes(ppg), rhythm
        bands = band_passed(leads, valid, _BANDS_HZ)
        (self.broad_unit, self.broad_weights), (self.sharp_unit, self.weights) = (_background(b, valid) for b in bands)
        self._look_at(bands)

    def among(self, leads: Tensor) -> Self:
        """The same search in other leads, such as these without one heart. It keeps its units, so claims compare."""
        other = copy.copy(self)
        other._look_at(band_passed(leads, self.valid, _BANDS_HZ))
        return other

    def _look_at(self, bands: Tensor) -> None:
        self.broad, self.sharp = bands[0] / self.broad_unit, bands[1] / self.sharp_unit
        self.power = moving_sum(self.broad.square() * self.broad_weights, _CORE // 2).clamp(min=0)
        self.loudness = _loudness(self.power.sum(1))

    def find(self, earlier: Tensor) -> Mother:
        """Follow the beats of the window before, unless the loudest complexes are a better sequence."""
        held, loudest = self.follow(earlier), _loud_beats(self.loudness)
        is_sure = (held.clarity > SURE) & (self.claim(loudest) < _STRONGER * self.claim(held.beats))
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
        evidence = torch.maximum(_NATS * (fit - _EVEN_FIT), 5 * self.loudness.clamp(max=1) - 5) * self.valid.any(1)
        if self.pulses is not None:
            sure = peaks(fit, _REFRACTORY, SURE_FIT)
            by_ppg = support(self.pulses, coincidences(sure, self.pulses), sure.sum(-1, keepdim=True))
            evidence = (evidence + _NATS * by_ppg).clamp(-8, 10)
        beats = peaks(evidence, _REFRACTORY, 1.0)
        if len(uneven := (~_is_regular(beats)).nonzero()[:, 0]):  # to the others, the rhythm has nothing to add
            beats[uneven] = self.rhythm.beats(self.rhythm(evidence[uneven]).posterior)
        return Mother(beats, evidence, gain)

    def claim(self, beats: Tensor) -> Tensor:
        """The slow power that these beats explain, which counts less the less they look like an adult's."""
        power = self._usual_complex(self.broad, Epochs.at(beats)).square().sum((1, 2))
        return beats.sum(-1) * power * self.adult_likeness(beats)

    def adult_likeness(self, beats: Tensor) -> Tensor:
        """From 0 to 1, by the rate and by the width of the complex. Size says little: a fetus may be the larger."""
        epochs, rescale = Epochs.at(beats), (self.sharp_unit / self.broad_unit).nan_to_num(0, 0)
        broad, sharp = (self._usual_complex(b, epochs).square().sum((1, 2)) for b in (self.broad, self.sharp * rescale))
        ratio = (broad + TINY) / (sharp + TINY)
        width = (ratio / _ADULT_WIDTH[0]).minimum(_ADULT_WIDTH[1] / ratio).clamp(max=1) ** 3
        return width.where(epochs.bpm <= BETWEEN_BPM, _TOO_FAST * width)

    def _best(self, held: Mother, loudest: Tensor) -> Mother:
        """Of that one and the sequence from the best seed, the one with the better claim, unless it is less clear."""
        # In the broad band, motion or a tall T wave may be louder than her complexes.
        sharp = moving_sum((self.sharp.square() * self.weights).sum(1, keepdim=True), _CORE // 2).clamp(min=0)
        seeds = torch.cat([loudest[:, None], _loud_beats(_loudness(torch.cat([self.power, sharp], 1)))], 1)
        seed = picked(seeds, torch.stack([self.claim(beats) for beats in seeds.unbind(1)], 1).argmax(1))
        fresh = self.follow(self.follow(seed).beats)
        is_stronger, gain = self.claim(fresh.beats) > self.claim(held.beats), fresh.clarity - held.clarity
        wins = (gain > _AS_CLEAR) | (is_stronger & (gain >= -_AS_CLEAR))
        return Mother(*(new.where(wins[:, None], old) for new, old in zip(fresh, held, strict=True)))

    def _usual_complex(self, band: Tensor, epochs: Epochs) -> Tensor:
        return epochs.median(band.where(self.valid, torch.nan), _CORE)


def _is_regular(beats: Tensor) -> Tensor:
    """Whether no interval is much longer than the shortest, nor the stretch at either end."""
    epochs = Epochs.at(beats)
    ends = torch.stack([epochs.places[:, 0], beats.shape[-1] - (epochs.places * epochs.real).amax(-1)], 1)
    longest = torch.cat([epochs.intervals.nan_to_num(0), ends], 1).amax(-1)
    return (epochs.real.sum(-1) > 3) & (longest < _REGULAR * epochs.intervals.nan_to_num(torch.inf).amin(-1))


def _background(band: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The usual size of each lead's background, and a weight that falls where a lead is noisier than usual."""
    blocks = F.avg_pool1d(band.square().where(valid, torch.nan), _BLOCK, ceil_mode=True)
    level = F.pad(blocks, (_BLOCKS, _BLOCKS), value=torch.nan).unfold(-1, 2 * _BLOCKS + 1, 1).nanmedian(-1).values
    usual = (level.nanmedian(-1, keepdim=True).values + 0.02 * blocks.nanmean(-1, keepdim=True)).nan_to_num(0)
    weights = (usual / level).nan_to_num(0).clamp(max=1).repeat_interleave(_BLOCK, -1)[..., : band.shape[-1]] * valid
    return usual.sqrt().where(usual > _SILENT, torch.inf), weights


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
