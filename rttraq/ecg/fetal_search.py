"""The fetal beats in a window: those of the template that is held, unless a new one does decisively better."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn

from rttraq.ecg.epochs import epochs_of
from rttraq.ecg.filters import RATE_HZ, moving_sum, ramp, samples
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.matched_filter import Knowledge, MatchedFilter, waves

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
    """What a window holds.

    Attributes:
        template: Weights for `matched_filter.waves`.
        chance: Of a beat at each sample.
        merits: The evidence of a heart in nats a beat, lately and over the window.
        is_new: The template owes nothing to earlier windows.
    """

    template: Tensor
    chance: Tensor
    merits: Tensor
    is_new: bool


class FetalSearch(nn.Module):
    """Searches every rate in ``band_bpm`` on a coarse grid, and the usual ones on a fine grid if the fetus is faint."""

    def __init__(self, band_bpm: Sequence[float]) -> None:
        super().__init__()
        self.wide = RhythmHmm(band_bpm, USUAL_BPM, _CHANGES, 4)
        self.fine = RhythmHmm(_FINE_BPM, USUAL_BPM, _CHANGES, 2)

    def forward(self, matcher: MatchedFilter, maternal: Tensor, chance: Tensor, known: Knowledge) -> Fetus:
        """Search a window, given the mother's beats, the last window's `Fetus.chance` and what older beats showed."""
        templates, freedom = matcher.learn(matcher.knowledge(chance[None]), known)
        optimism = _OPTIMISM * freedom[:, None] * freedom.new_tensor([RECENT / matcher.length, 1])
        chances, scores = _scored(self.wide, matcher, templates, optimism, maternal)
        if (merits := _per_beat(scores[0], chances[0])).min() > _BEYOND_DOUBT:
            return Fetus(templates[0], chances[0], merits, False)

        fresh, freedom = matcher.learn(matcher.knowledge(self._rivals(matcher)))
        shares = freedom.new_tensor([[RECENT / matcher.length, 1]] * 2 + [[1, 1]])
        templates, optimism = (
            torch.cat([templates, fresh]),
            torch.cat([optimism, _OPTIMISM * freedom[:, None] * shares]),
        )
        (chances, scores), fine = (
            _scored(rhythm, matcher, templates, optimism, maternal) for rhythm in (self.wide, self.fine)
        )
        finer = fine[1].sum(1, keepdim=True) > scores.sum(1, keepdim=True)
        chances, scores = fine[0].where(finer, chances), fine[1].where(finer, scores)
        # When the fetus has just turned, the old template still wins the window and a new one its end.
        gains = (scores - scores[0]).amax(1) - _DECISIVE if chance.any() else scores[:, 1].clone()
        gains[0] = 0 if chance.any() else -torch.inf
        best = int(gains.argmax())
        return Fetus(templates[best], chances[best], _per_beat(scores[best], chances[best]), best > 0)

    def _rivals(self, matcher: MatchedFilter) -> Tensor:
        """Trains that owe nothing to the past, as chances of a beat. The last is of the window's end alone."""
        evidence = matcher.evidence(matcher.guesses(_GUESSES))
        lately = torch.arange(matcher.length, device=evidence.device) >= matcher.length - RECENT
        usual = self.fine(evidence[self.fine.log_ratio(evidence).argmax(), None]).chance
        # A rhythm at the usual rates would fill a slow heart's pauses with noise, and their template confirm that.
        best = [self.wide.log_ratio(part).argmax() for part in (evidence, evidence[:, -RECENT:])]
        spans = torch.stack([torch.ones_like(lately), lately])
        others = self.wide(evidence[torch.stack(best)] * spans).chance * spans
        return torch.cat([matcher.refined(usual, self.fine), matcher.refined(others, self.wide) * spans])


def plausibility(templates: Tensor, chance: Tensor, maternal: Tensor, locked: tuple[float, float] = _LOCKED) -> Tensor:
    """From 0 to 1, how unlike each train is to what is left of the mother: waves at one lag from hers, or slow ones.

    ``locked`` has the shares of its beats at one lag that give 0 and 1.
    """
    by_lag = moving_sum(epochs_of(chance, maternal, _LONGEST_LAG).sum(1), _SAME_LAG)
    complexes = waves(templates)
    mean_hz = RATE_HZ / (2 * math.pi) * complexes.diff().norm(dim=(1, 2)) / complexes.norm(dim=(1, 2))
    return ramp(by_lag.amax(1) / chance.sum(1).clamp(min=1), *locked) * ramp(mean_hz.nan_to_num(0), *_NARROW_HZ)


def _scored(
    rhythm: RhythmHmm, matcher: MatchedFilter, templates: Tensor, optimism: Tensor, maternal: Tensor
) -> tuple[Tensor, Tensor]:
    """The chances, and each template's nats lately and in all, less what it owes to the noise and to the mother."""
    chance, log_ratio = rhythm(matcher.evidence(templates))
    chance = chance * matcher.valid
    scores = torch.stack([log_ratio[:, -1] - log_ratio[:, -RECENT], log_ratio[:, -1]], 1) - optimism
    return chance, torch.minimum(scores, scores * plausibility(templates, chance, maternal)[:, None])


def _per_beat(scores: Tensor, chance: Tensor) -> Tensor:
    return scores / torch.stack([chance[-RECENT:].sum(), chance.sum()]).clamp(min=_FEWEST_BEATS)
