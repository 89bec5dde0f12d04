"""The fetal beats in a window: those of the template that is held, unless a new one does decisively better."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.ecg.filters import RATE_HZ, moving_sum, samples
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.matched_filter import MatchedFilter, SufficientStatistics, waves
from rttraq.ecg.subsets import picked, replaced
from rttraq.ecg.windowed import require_band
from rttraq.filters import ramp

USUAL_BPM, FINE_BPM = (105, 170), (100, 185)
"""The rates that cost nothing, and those at which a faint fetus is looked for."""

_CHANGES = {0.003: 0.55, 0.025: 0.44, 0.3: 0.01}
_GUESSES, _GUESSED_SPAN = 10, samples(3)
_OVERFITTING = 0.7  # tuned: nats for each weight that a template takes from the beats that it is scored on
_BEYOND_DOUBT, _DECISIVE = 2.5, 6.0  # tuned, in nats a beat and in nats
# Tuned: where a sequence counts for nothing, and fully. The shares of its beats and of its evidence that lie at one
# lag from the mother's, and its template's mean frequency.
_LOCKED, _ONE_SIDED, _NARROW_HZ = (0.75, 0.55), (0.85, 0.65), (12.5, 15.5)
_SAME_LAG, _LONGEST_LAG = samples(0.04), samples(0.6)
_FEWEST_BEATS = 4


class Hypothesis(NamedTuple):
    """A fetus that each stream's window may hold.

    Attributes:
        template: Weights for `matched_filter.waves`.
        posterior: The probability of a beat at each sample.
        log_ratio: The log-likelihood ratio of a heart against noise up to each sample, less an overfitting penalty.
        is_new: The template owes nothing to earlier windows.
    """

    template: Tensor
    posterior: Tensor
    log_ratio: Tensor
    is_new: Tensor


class FetalSearch(nn.Module):
    """Searches every rate on a coarse grid, and the usual ones on a fine grid if the fetus is in doubt.

    Args:
        band_bpm: The slowest and the fastest rate.
        recent: So many samples at the window's end may choose a template by themselves, as a stream needs.
    """

    def __init__(self, band_bpm: Sequence[float], recent: int | None = None) -> None:
        super().__init__()
        require_band(band_bpm)
        self.wide = RhythmHmm(band_bpm, USUAL_BPM, _CHANGES, 4)
        self.fine = RhythmHmm(FINE_BPM, USUAL_BPM, _CHANGES, 2)
        self.spans = (None, recent) if recent else (None,)

    def forward(self, matcher: MatchedFilter, posterior: Tensor, known: SufficientStatistics) -> Hypothesis:
        """Search a window, given the last search's posterior and what older beats showed."""
        templates, penalty = _learnt(matcher, posterior[:, None], known)
        posteriors, log_ratios = _scored(self.wide, matcher, templates, penalty)
        has_past = posterior.any(1)
        held = Hypothesis(templates[:, 0], posteriors[:, 0], log_ratios[:, 0], torch.zeros_like(has_past))
        least = torch.stack([per_beat(held.log_ratio, held.posterior, span) for span in self.spans]).amin(0)
        if not len(some := (least <= _BEYOND_DOUBT).nonzero()[:, 0]):
            return held
        best = self._contest(matcher.of_streams(some), templates[some], penalty[some], has_past[some])
        return replaced(held, some, best)

    def _contest(self, matcher: MatchedFilter, held: Tensor, held_penalty: Tensor, has_past: Tensor) -> Hypothesis:
        """The best of the template that is held and of new ones."""
        fresh, fresh_penalty = _learnt(matcher, self._rivals(matcher))
        templates, penalty = torch.cat([held, fresh], 1), torch.cat([held_penalty, fresh_penalty], 1)
        wide, fine = (_scored(rhythm, matcher, templates, penalty) for rhythm in (self.wide, self.fine))
        finer = self._scores(fine[1]).sum(2, keepdim=True) > self._scores(wide[1]).sum(2, keepdim=True)
        posteriors, log_ratios = fine[0].where(finer, wide[0]), fine[1].where(finer, wide[1])
        scores = self._scores(log_ratios)
        # When the fetus has just turned, the old template still wins the window and a new one its end.
        gains = ((scores - scores[:, :1]).amax(2) - _DECISIVE).where(has_past[:, None], scores[..., 0])
        gains[:, 0] = torch.where(has_past, 0, -torch.inf)
        best = gains.argmax(1)
        return Hypothesis(picked(templates, best), picked(posteriors, best), picked(log_ratios, best), best > 0)

    def _rivals(self, matcher: MatchedFilter) -> Tensor:
        """Posteriors that owe nothing to the past: one at the usual rates, and one at any rate for each span."""
        evidence = matcher.evidence(matcher.guesses(max(_GUESSES, matcher.length // _GUESSED_SPAN)))
        usual = self.fine(picked(evidence, self.fine.log_ratio(evidence).argmax(1))[:, None]).posterior
        # A rhythm at the usual rates would fill a slow heart's pauses with noise, and their template confirm that.
        starts = [matcher.length - (span or matcher.length) for span in self.spans]
        best = [picked(evidence, self.wide.log_ratio(evidence[..., start:]).argmax(1)) for start in starts]
        within = torch.stack([torch.arange(matcher.length, device=evidence.device) >= start for start in starts])
        others = self.wide(torch.stack(best, 1) * within).posterior * within
        return torch.cat([matcher.refined(usual, self.fine), matcher.refined(others, self.wide) * within], 1)

    def _scores(self, log_ratios: Tensor) -> Tensor:
        return torch.stack([_gain(log_ratios, span) for span in self.spans], -1)


def per_beat(log_ratio: Tensor, posterior: Tensor, span: int | None = None) -> Tensor:
    """The log-likelihood per beat in nats, over the window or over its last ``span`` samples."""
    return _gain(log_ratio, span) / posterior[..., -(span or 0) :].sum(-1).clamp(min=_FEWEST_BEATS)


def discounted(log_ratio: Tensor, share: Tensor) -> Tensor:
    """A `Hypothesis.log_ratio` of which only this share counts. A doubt must not raise one that is below zero."""
    return (log_ratio * share).where(log_ratio[..., -1:] > 0, log_ratio)


def plausibility(
    matcher: MatchedFilter, templates: Tensor, posterior: Tensor, evidence: Tensor, locked: Sequence[float] = _LOCKED
) -> Tensor:
    """From 0 to 1, how unlike each sequence is to the mother's remains: waves at one lag from hers, or slow ones.

    What a tall T wave or a pacemaker's spike leaves also makes a sequence at twice her rate, in which every other beat
    only fills a pause. A fetus at that rate has evidence at both lags.

    ``locked`` has the shares of the beats at one lag that give 0 and 1.
    """

    def share_at_one_lag(weights: Tensor) -> Tensor:
        by_lag = matcher.maternal.cut(weights, _LONGEST_LAG).sum(2)
        return moving_sum(by_lag, _SAME_LAG).amax(2) / weights.sum(2).clamp(min=1)

    complexes = waves(templates)
    mean_hz = RATE_HZ / (2 * math.pi) * complexes.diff().norm(dim=(2, 3)) / complexes.norm(dim=(2, 3))
    is_free = ramp(share_at_one_lag(posterior), *locked) * ramp(share_at_one_lag(posterior * evidence), *_ONE_SIDED)
    return is_free * ramp(mean_hz.nan_to_num(0), *_NARROW_HZ)


def _gain(log_ratio: Tensor, span: int | None) -> Tensor:
    return log_ratio[..., -1] - log_ratio[..., -span] if span else log_ratio[..., -1]


def _learnt(
    matcher: MatchedFilter, posteriors: Tensor, known: SufficientStatistics | None = None
) -> tuple[Tensor, Tensor]:
    """The templates, and their overfitting penalty up to each sample. It falls on the beats that taught them."""
    templates, degrees_of_freedom = matcher.learn(matcher.statistics(posteriors), known)
    return templates, _OVERFITTING * degrees_of_freedom[..., None] * F.normalize(posteriors, 1, -1).cumsum(-1)


def _scored(rhythm: RhythmHmm, matcher: MatchedFilter, templates: Tensor, penalty: Tensor) -> tuple[Tensor, Tensor]:
    """Each template's posterior, and its log ratio less what it owes to the noise and to the mother."""
    posterior, log_ratio = rhythm(evidence := matcher.evidence(templates))
    posterior = posterior * matcher.valid
    return posterior, discounted(log_ratio - penalty, plausibility(matcher, templates, posterior, evidence)[..., None])
