"""The default detector on a stretch of a recording, of which it has all the samples at once."""

from collections.abc import Sequence
from typing import cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.fetal_search import FINE_BPM, USUAL_BPM, Hypothesis, discounted, per_beat, plausibility
from rttraq.ecg.filters import RATE_HZ, moving_sum, robust_scale, samples
from rttraq.ecg.hearts import Fetus, HeartSearch, Prior, centred
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.matched_filter import MatchedFilter
from rttraq.ecg.maternal_search import SURE, Mother
from rttraq.ecg.preprocessing import Resampler, band_passed, cleaned, split_ppg
from rttraq.ecg.subsets import picked, replaced, taken
from rttraq.ecg.template_subtraction import mother_ecg
from rttraq.filters import ramp

_MOST_LEADS, _FETAL_HZ = 8, (14.0, 48.0)  # in this band a fetal complex stands out most
_UNSURE = 2.5  # tuned, in nats a beat
_DECISIVE = 4.0  # in nats, for one lead
# Tuned: a faint fetus that is shown counts as so many nats a beat, as so many more for each of its own, and at most as
# the third. That keeps its confidence under 0.5, since what is left of an adult's ECG now and then scores as well.
_PRESENT, _WORTH, _MOST = 0.5, 2.0, 0.9
_POOLED = samples(2.5)
_OVERHANG = samples(0.024)  # a complex that the last sample cuts in half is still a beat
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


class LongWindow(nn.Module):
    """Repeats a `HeartSearch` on the same samples, and tries a `FaintSearch` if the fetus is still in doubt.

    The arguments are those of `Matched`.
    """

    def __init__(self, fs: float, band_bpm: Sequence[float], ppg: bool) -> None:
        super().__init__()
        self.front, self.ppg = Resampler(fs), ppg
        self.search, self.faint = HeartSearch(band_bpm), FaintSearch()

    def forward(self, signal: Tensor) -> tuple[Mother, Fetus]:
        """Search ``(streams, channels, time)``. Results are on the `Resampler`'s samples, with NaN residual in gaps."""
        window = self.front(signal, self.front.initial_state(*signal.shape[:2]))[0]
        ecg, ppg = split_ppg(F.pad(window, (0, _OVERHANG), value=torch.nan), self.ppg)
        leads, valid = cleaned(ecg, self.front.fs)
        if leads.shape[1] <= _MOST_LEADS:
            mother, fetus = self._hearts(leads, valid, ppg)
        else:
            mother, fetus = self._hearts(*_principal_components(leads, valid), ppg)
            hers = mother_ecg(leads, valid, Epochs.at(mother.beats), mother.gain, torch.zeros_like(leads))
            fetus = fetus._replace(residual=leads - hers)
        seen, residual = valid.any(1), fetus.residual.where(valid, torch.nan)
        return mother._replace(beats=mother.shown(seen)), fetus._replace(beats=fetus.beats & seen, residual=residual)

    def _hearts(self, leads: Tensor, valid: Tensor, ppg: Tensor | None) -> tuple[Mother, Fetus]:
        mother, fetus = self.search(leads, valid, ppg, Prior.blank(leads))
        # A fit of the mother that spares a doubtful fetus leaves its trace, and one of noise only takes from the fetus.
        unbiased = fetus.residual.where(mother.clarity[:, None, None] > SURE, leads)
        if (prior := Prior.of(mother, fetus)).template.any():
            mother, fetus = self.search(leads, valid, ppg, prior)
        if len(some := (per_beat(fetus.log_ratio, fetus.posterior) < _UNSURE).nonzero()[:, 0]):
            doubted = unbiased[some], valid[some], taken(mother, some), taken(fetus, some)
            fetus = replaced(fetus, some, self._or_faint(*doubted))
        return mother, fetus

    def _or_faint(self, residual: Tensor, valid: Tensor, mother: Mother, fetus: Fetus) -> Fetus:
        """What the search for a faint fetus finds, unless it is much worse, as at a rate that it does not cover."""
        maternal = Epochs.at(mother.beats & (mother.clarity[:, None] > SURE))
        template, posterior, log_ratio, is_new = self.faint(residual, valid, maternal, fetus.posterior)
        wins = (log_ratio[:, -1] > fetus.log_ratio[:, -1] / 3).nonzero()[:, 0]
        gains = moving_sum(log_ratio.diff(prepend=log_ratio[:, :1]), _POOLED)
        nats = (_PRESENT + _WORTH * gains / moving_sum(posterior, _POOLED).clamp(min=1)).clamp(max=_MOST)
        guessed = (nats * posterior).cumsum(1) * ramp(log_ratio[:, -1:], 0, _DECISIVE * residual.shape[1] ** 0.5)
        log_ratio = log_ratio.where(per_beat(fetus.log_ratio, fetus.posterior)[:, None] > _MOST, guessed)
        beats = centred(self.search.fetal.fine.beats(posterior), template)
        faint = Fetus(template, posterior, log_ratio, is_new, beats, residual, fetus.matrix, fetus.vector)
        return replaced(_unconfirmed(fetus), wins, taken(faint, wins))


def _principal_components(leads: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Few mixtures of many leads, whose covariance a fraction of a second could not show, and where they are valid."""
    band = band_passed(leads, valid, [_FETAL_HZ])[0]
    scale = robust_scale(band, valid)
    vectors = torch.linalg.eigh((band / scale) @ (band / scale).mT)[1][..., -_MOST_LEADS:]
    return vectors.mT @ (leads / scale), valid.any(1, keepdim=True).expand(-1, _MOST_LEADS, -1)


def _unconfirmed(fetus: Fetus) -> Fetus:
    """A muscle's spikes fail only the tests of the faint search. So at its rates, what it does not find is a guess."""
    bpm, nats = Epochs.at(fetus.beats).bpm[:, None], per_beat(fetus.log_ratio, fetus.posterior)[:, None]
    is_capped = (bpm > FINE_BPM[0]) & (bpm < FINE_BPM[1]) & (nats > _MOST)
    return fetus._replace(log_ratio=(_MOST * fetus.posterior.cumsum(1)).to(nats).where(is_capped, fetus.log_ratio))


class FaintSearch(nn.Module):
    """Improves many templates by expectation and maximisation, under three degrees of variability of the rate.

    Single beats need not show: a minute of beats that each stand 1.5 standard deviations high is enough.
    """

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
        share = plausibility(matcher, guesses, self.rhythms[-1](evidence).posterior, evidence, _LOCKED)
        handicap = _IMPLAUSIBLE_NATS * (1 - share)
        tried = [_improved(cast(RhythmHmm, rhythm), matcher, evidence, handicap) for rhythm in self.rhythms]
        templates, posteriors, log_ratios = (torch.cat(options, 1) for options in zip(*tried, strict=True))
        best = log_ratios[..., -1].argmax(1)
        penalty = _nats_in_noise(matcher.leads, matcher.length / RATE_HZ) * torch.linspace(0, 1, matcher.length)
        log_ratio = picked(log_ratios, best) - penalty.to(log_ratios)
        return Hypothesis(picked(templates, best), picked(posteriors, best), log_ratio, best >= 0)


def _improved(rhythm: RhythmHmm, matcher: MatchedFilter, evidence: Tensor, handicap: Tensor) -> tuple[Tensor, ...]:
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
    share = plausibility(matcher, templates, posterior * matcher.valid, evidence, _LOCKED)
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
