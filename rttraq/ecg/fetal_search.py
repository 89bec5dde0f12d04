"""The fetal beats in a window: those of the template that is held, unless a new one does decisively better."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.filters import RATE_HZ, moving_sum, ramp, samples
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.matched_filter import Knowledge, MatchedFilter, waves
from rttraq.ecg.subsets import picked, replaced, taken

USUAL_BPM = (105, 170)

RECENT = samples(4)
"""The end of a window, which its row describes."""

_FINE_BPM = (100, 185)
_CHANGES = {0.003: 0.55, 0.025: 0.44, 0.3: 0.01}
_GUESSES = 10
_OPTIMISM = 0.7  # tuned: nats for each weight that a template takes from the beats that it is scored on
_BEYOND_DOUBT, _DECISIVE = 2.5, 6.0  # tuned, in nats a beat and in nats
# Tuned: where a train counts for nothing, and fully. A share of its beats, and its template's mean frequency.
_LOCKED, _NARROW_HZ = (0.75, 0.55), (12.5, 15.5)
_SAME_LAG, _LONGEST_LAG = samples(0.04), samples(0.6)
_FEWEST_BEATS = 4


class Fetus(NamedTuple):
    """What each stream's window holds.

    Attributes:
        template: Weights for `matched_filter.waves`.
        chance: Of a beat at each sample.
        merits: The evidence of a heart in nats a beat, lately and over the window.
        is_new: The template owes nothing to earlier windows.
    """

    template: Tensor
    chance: Tensor
    merits: Tensor
    is_new: Tensor


class FetalSearch(nn.Module):
    """Searches every rate in ``band_bpm`` on a coarse grid, and the usual ones on a fine grid if the fetus is faint."""

    def __init__(self, band_bpm: Sequence[float]) -> None:
        super().__init__()
        self.wide = RhythmHmm(band_bpm, USUAL_BPM, _CHANGES, 4)
        self.fine = RhythmHmm(_FINE_BPM, USUAL_BPM, _CHANGES, 2)

    def forward(self, matcher: MatchedFilter, maternal: Epochs, chance: Tensor, known: Knowledge) -> Fetus:
        """Search a window, given the mother's beats, the last window's `Fetus.chance` and what older beats showed."""
        templates, freedom = matcher.learn(matcher.knowledge(chance[:, None]), known)
        optimism = _OPTIMISM * freedom[..., None] * freedom.new_tensor([RECENT / matcher.length, 1])
        chances, scores = _scored(self.wide, matcher, templates, optimism, maternal)
        merits = _per_beat(scores[:, 0], chances[:, 0])
        held = Fetus(templates[:, 0], chances[:, 0], merits, torch.zeros_like(merits[:, 0], dtype=torch.bool))
        if not len(some := (merits.amin(1) <= _BEYOND_DOUBT).nonzero()[:, 0]):
            return held
        own = matcher.of_streams(some), taken(maternal, some), templates[some], optimism[some], chance[some].any(1)
        return replaced(held, some, self._contest(*own))

    def _contest(
        self, matcher: MatchedFilter, maternal: Epochs, held: Tensor, optimism: Tensor, has_past: Tensor
    ) -> Fetus:
        """The best of the template that is held and of three new ones."""
        fresh, freedom = matcher.learn(matcher.knowledge(self._rivals(matcher)))
        shares = freedom.new_tensor([[RECENT / matcher.length, 1]] * 2 + [[1, 1]])
        templates = torch.cat([held, fresh], 1)
        optimism = torch.cat([optimism, _OPTIMISM * freedom[..., None] * shares], 1)
        (chances, scores), fine = (
            _scored(rhythm, matcher, templates, optimism, maternal) for rhythm in (self.wide, self.fine)
        )
        finer = fine[1].sum(2, keepdim=True) > scores.sum(2, keepdim=True)
        chances, scores = fine[0].where(finer, chances), fine[1].where(finer, scores)
        # When the fetus has just turned, the old template still wins the window and a new one its end.
        gains = ((scores - scores[:, :1]).amax(2) - _DECISIVE).where(has_past[:, None], scores[..., 1])
        gains[:, 0] = torch.where(has_past, 0, -torch.inf)
        template, chance, score = (picked(own, gains.argmax(1)) for own in (templates, chances, scores))
        return Fetus(template, chance, _per_beat(score, chance), gains.argmax(1) > 0)

    def _rivals(self, matcher: MatchedFilter) -> Tensor:
        """Trains that owe nothing to the past, as chances of a beat. The last is of the window's end alone."""
        evidence = matcher.evidence(matcher.guesses(_GUESSES))
        lately = torch.arange(matcher.length, device=evidence.device) >= matcher.length - RECENT
        usual = self.fine(picked(evidence, self.fine.log_ratio(evidence).argmax(1))[:, None]).chance
        # A rhythm at the usual rates would fill a slow heart's pauses with noise, and their template confirm that.
        best = [picked(evidence, self.wide.log_ratio(part).argmax(1)) for part in (evidence, evidence[..., -RECENT:])]
        spans = torch.stack([torch.ones_like(lately), lately])
        others = self.wide(torch.stack(best, 1) * spans).chance * spans
        return torch.cat([matcher.refined(usual, self.fine), matcher.refined(others, self.wide) * spans], 1)


def plausibility(templates: Tensor, chance: Tensor, maternal: Epochs, locked: tuple[float, float] = _LOCKED) -> Tensor:
    """From 0 to 1, how unlike each train is to what is left of the mother: waves at one lag from hers, or slow ones.

    ``locked`` has the shares of its beats at one lag that give 0 and 1.
    """
    by_lag = moving_sum(maternal.cut(chance, _LONGEST_LAG).sum(2), _SAME_LAG)
    complexes = waves(templates)
    mean_hz = RATE_HZ / (2 * math.pi) * complexes.diff().norm(dim=(2, 3)) / complexes.norm(dim=(2, 3))
    return ramp(by_lag.amax(2) / chance.sum(2).clamp(min=1), *locked) * ramp(mean_hz.nan_to_num(0), *_NARROW_HZ)


def _scored(
    rhythm: RhythmHmm, matcher: MatchedFilter, templates: Tensor, optimism: Tensor, maternal: Epochs
) -> tuple[Tensor, Tensor]:
    """The chances, and each template's nats lately and in all, less what it owes to the noise and to the mother."""
    chance, log_ratio = rhythm(matcher.evidence(templates))
    chance = chance * matcher.valid
    scores = torch.stack([log_ratio[..., -1] - log_ratio[..., -RECENT], log_ratio[..., -1]], -1) - optimism
    return chance, torch.minimum(scores, scores * plausibility(templates, chance, maternal)[..., None])


def _per_beat(scores: Tensor, chance: Tensor) -> Tensor:
    return scores / torch.stack([chance[:, -RECENT:].sum(1), chance.sum(1)], 1).clamp(min=_FEWEST_BEATS)
