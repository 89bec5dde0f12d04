"""A fetus whose single beats do not show. A minute of beats that each stand 1.5 standard deviations high is enough."""

from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.fetal_search import FINE_BPM, USUAL_BPM, Hypothesis, discounted, plausibility
from rttraq.ecg.filters import RATE_HZ, samples
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.matched_filter import MatchedFilter
from rttraq.ecg.subsets import picked

_GUESSES, _KEPT, _ROUNDS = 16, 2, 4
# From a fetus at rest, whose intervals differ by a millisecond or two, to one that breathes. Each has its grid's step.
_RHYTHMS = (
    ({0.002: 0.93, 0.015: 0.068, 0.3: 0.002}, 1),
    ({0.008: 0.9, 0.025: 0.097, 0.3: 0.003}, 2),
    ({0.025: 0.995, 0.3: 0.005}, 2),
)
_ALIKE_NATS, _IMPLAUSIBLE_NATS = 0.01, 100
_PIECE, _SHUFFLED = samples(0.15), 12
_LOCKED = (0.33, 0.22)  # tuned: over a minute, even a sequence at twice her rate has too many beats at one lag
_LINE_HZ, _PROMINENT = (0.2, 1.5), 12  # half the width of a line and of its surroundings, and its power over theirs


class FaintSearch(nn.Module):
    """Improves many templates by expectation and maximisation, under three degrees of variability of the rate."""

    def __init__(self) -> None:
        super().__init__()
        self.rhythms = nn.ModuleList(RhythmHmm(FINE_BPM, USUAL_BPM, changes, step) for changes, step in _RHYTHMS)

    def forward(self, residual: Tensor, valid: Tensor, maternal: Epochs, guess: Tensor) -> Hypothesis:
        """Search ``(streams, leads, time)`` without the mother, from plain spikes and from a guess at the posterior."""
        matcher = MatchedFilter(_without_lines(residual) * valid, valid, maternal)
        learnt = matcher.learn(matcher.statistics(guess[:, None]))[0]
        guesses = torch.cat([matcher.guesses(_GUESSES), learnt], 1)
        evidence = matcher.evidence(guesses)
        # Her remains may be far clearer than the fetus, and must not take the places of the few guesses that are kept.
        share = plausibility(guesses, self.rhythms[-1](evidence).posterior, evidence, maternal, _LOCKED)
        handicap = _IMPLAUSIBLE_NATS * (1 - share)
        tried = [_improved(cast(RhythmHmm, rhythm), matcher, evidence, handicap, maternal) for rhythm in self.rhythms]
        templates, posteriors, log_ratios = (torch.cat(options, 1) for options in zip(*tried, strict=True))
        best = log_ratios[..., -1].argmax(1)
        penalty = _nats_in_noise(matcher.leads, matcher.length / RATE_HZ) * torch.linspace(0, 1, matcher.length)
        log_ratio = picked(log_ratios, best) - penalty.to(log_ratios)
        return Hypothesis(picked(templates, best), picked(posteriors, best), log_ratio, best >= 0)


def _improved(
    rhythm: RhythmHmm, matcher: MatchedFilter, evidence: Tensor, handicap: Tensor, maternal: Epochs
) -> tuple[Tensor, ...]:
    """The templates that the best few guesses lead to, their posteriors, and their log ratios."""
    scores, order = (rhythm.log_ratio(evidence) - handicap).sort(descending=True)
    is_repeat = F.pad(scores.diff() > -_ALIKE_NATS, (1, 0))  # one lead has few spikes to choose from
    best = order.gather(1, scores.masked_fill(is_repeat, -torch.inf).topk(_KEPT).indices)
    posterior = rhythm(evidence.take_along_dim(best[..., None], 1)).posterior
    for _ in range(_ROUNDS - 1):
        posterior = matcher.refined(posterior, rhythm)
    templates = matcher.learn(matcher.statistics(posterior))[0]
    posterior, log_ratio = rhythm(evidence := matcher.evidence(templates))
    # A muscle's spikes look like beats too, but they score as well when their rhythm is destroyed.
    log_ratio = log_ratio - (shuffled := rhythm(_shuffled(evidence)).log_ratio) * (shuffled[..., -1:] > 0)
    share = plausibility(templates, posterior * matcher.valid, evidence, maternal, _LOCKED)
    return templates, posterior, discounted(log_ratio, share[..., None])


def _without_lines(leads: Tensor) -> Tensor:
    """Any steady rhythm fits a sine. Mains too faint to notch, and its usual aliases, lie at multiples of 5 Hz."""
    spectrum, hertz = torch.fft.rfft(leads), torch.fft.rfftfreq(leads.shape[-1], 1 / RATE_HZ).to(leads)
    power = spectrum.abs().square()
    for line_hz in range(5, RATE_HZ // 2, 5):
        on, around = ((hertz - line_hz).abs() < width_hz for width_hz in _LINE_HZ)
        is_there = ((power * on).amax(2) > _PROMINENT * power[..., around].median(2).values).any(1)
        spectrum = spectrum * ~(on & is_there[:, None, None])
    return torch.fft.irfft(spectrum, leads.shape[-1])


def _nats_in_noise(leads: int, duration_s: float) -> float:
    """The most that the search reaches in noise, as measured. A template gains about half a nat from each weight."""
    return 7 * leads + 3 - 6 * min(1, duration_s / 60)


def _shuffled(evidence: Tensor) -> Tensor:
    """Each sample stays within two seconds of its place."""
    place = torch.arange(evidence.shape[-1])
    jitter = torch.rand(len(place) // _PIECE + 1, generator=torch.Generator().manual_seed(0))
    return evidence[
        ..., (place // _PIECE + _SHUFFLED * jitter[place // _PIECE]).argsort(stable=True).to(evidence.device)
    ]
