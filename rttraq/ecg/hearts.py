"""Both hearts in a window of abdominal ECG, be it the last 10 s of a stream or a minute of a recording."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.fetal_search import FetalSearch, Hypothesis, discounted, per_beat
from rttraq.ecg.hmm import RhythmHmm
from rttraq.ecg.matched_filter import REACH, SHAPES, MatchedFilter, SufficientStatistics, waves
from rttraq.ecg.maternal_search import BETWEEN_BPM, SEEN, SURE, MaternalSearch, Mother
from rttraq.ecg.subsets import replaced, taken
from rttraq.ecg.template_subtraction import mother_ecg
from rttraq.ecg.windowed import APART_BPM, HOP
from rttraq.filters import correlate, ramp

_SPARED, _CLEAR = 0.5, 3.0  # tuned, in nats a beat
_ADULT = 0.5  # a first heart with less `MaternalSearch.adult_likeness` may be the fetus
_ABOVE_REMAINS = (0.004, 0.007)  # tuned: shares of her height. Her subtraction leaves waves as high as the first.
_MOTHERLESS = 0.25  # the most confidence without a mother, where the rhythm may be hers or a machine's
# Tuned: the scores at which confidence is 0 and 1. They are in nats a beat.
_MATERNAL, _HAS_MOTHER, _NEAR, _AROUND = (3.5, 6.0), (3.5, 5.0), (0.0, 1.5), (0.2, 1.2)


class Fetus(NamedTuple):
    """A `Hypothesis`, its beats, the leads without the mother, and the `SufficientStatistics` of its first second."""

    template: Tensor
    posterior: Tensor
    log_ratio: Tensor
    is_new: Tensor
    beats: Tensor
    residual: Tensor
    matrix: Tensor
    vector: Tensor


class Prior(NamedTuple):
    """What an earlier search showed: her beats, the fetus, and `SufficientStatistics` from before the window."""

    maternal: Tensor
    posterior: Tensor
    template: Tensor
    matrix: Tensor
    vector: Tensor

    @staticmethod
    def blank(leads: Tensor) -> "Prior":
        """Nothing, for a window ``(streams, leads, time)``."""
        trace, weights = torch.zeros_like(leads[:, 0]), leads.new_zeros(len(leads), leads.shape[1] * SHAPES)
        return Prior(trace, trace, weights, weights.diag_embed(), weights)

    @staticmethod
    def of(mother: Mother, fetus: Fetus) -> "Prior":
        """For another search of the same samples. What was only noise or her remains must not be spared by her fit."""
        template = fetus.template * (per_beat(fetus.log_ratio, fetus.posterior) > _SPARED)[:, None]
        return Prior(mother.beats.double(), fetus.posterior, template, 0 * fetus.matrix, 0 * fetus.vector)


class HeartSearch(nn.Module):
    """Finds the mother, subtracts her, and finds the fetus in what is left.

    Each is looked for without what the `Prior` knows of the other, so a search that is repeated improves both. The
    arguments are those of `FetalSearch`. The model is ``leads = mother + Σ_beats template(t - beat) + noise``.

    References:
        Varanini et al. (2014), for cancelling her by a model of low rank.
    """

    def __init__(self, band_bpm: Sequence[float], recent: int | None = None) -> None:
        super().__init__()
        self.maternal = RhythmHmm((35, 200), (45, 120), {0.05: 0.85, 0.4: 0.15}, 6)  # with room for ectopic beats
        self.fetal = FetalSearch(band_bpm, recent)

    def forward(self, leads: Tensor, valid: Tensor, ppg: Tensor | None, prior: Prior) -> tuple[Mother, Fetus]:
        """Search `cleaned` leads. Her PPG has shape ``(streams, time)``."""
        expected = correlate(prior.posterior[:, None], waves(prior.template).flip(-1)) * valid
        search = MaternalSearch(leads - expected, valid, ppg, self.maternal)
        mother = search.find(prior.maternal > 0)
        is_fetal = (mother.clarity > SEEN) & (search.adult_likeness(mother.beats) < _ADULT)
        if is_fetal.any():  # a heart that is found first must go whole, even if it is the fetus that is known
            apart_bpm = (Epochs.at(mother.beats).bpm - Epochs.at(self.fetal.wide.beats(prior.posterior)).bpm).abs()
            expected = expected * ~(is_fetal & (apart_bpm < APART_BPM[1]))[:, None, None]
        fetus = self._fetus(leads, valid, mother, expected, prior)
        mistaken, rival = _exchanges(search, mother, fetus, is_fetal)
        if not len(mistaken):
            return mother, fetus
        leads, first = leads[mistaken], taken(mother, mistaken)
        expected = (leads - fetus.residual[mistaken]) * (first.clarity > SEEN)[:, None, None]
        anew = self._fetus(leads, valid[mistaken], rival, expected, Prior.blank(leads))
        return replaced(mother, mistaken, rival), replaced(fetus, mistaken, anew)

    def _fetus(self, leads: Tensor, valid: Tensor, mother: Mother, expected: Tensor, prior: Prior) -> Fetus:
        # The mother is fitted without the fetus, or she would take the beats that fall on hers.
        hers = mother_ecg(leads, valid, maternal := Epochs.at(mother.beats), mother.gain, expected)
        matcher = MatchedFilter(leads - hers, valid, maternal, expected)
        known = SufficientStatistics(prior.matrix[:, None], prior.vector[:, None])
        found: Hypothesis = self.fetal(matcher, prior.posterior, known)
        size = (_height(waves(found.template)) / _height(hers)).nan_to_num(0).amax(1, keepdim=True)
        log_ratio = discounted(found.log_ratio, ramp(size, *_ABOVE_REMAINS))
        leaving = matcher.statistics(F.pad(found.posterior[:, None, :HOP], (0, matcher.length - HOP)))
        beats = centred(self.fetal.wide.beats(found.posterior), found.template)
        return Fetus(*found._replace(log_ratio=log_ratio), beats, leads - hers, *(part[:, 0] for part in leaving))


def centred(beats: Tensor, template: Tensor) -> Tensor:
    """Move beats to the middle of the complex, wherever on it the template's first guess happened to sit."""
    power = waves(template).diff().square().sum(1)
    middle = (power @ torch.arange(power.shape[1]).to(power) / power.sum(1)).nan_to_num(REACH) + 0.5 - REACH
    places, real = Epochs.at(beats)
    places = (places + middle.round().long()[:, None]).clamp(0, beats.shape[1] - 1)
    return torch.zeros_like(beats, dtype=power.dtype).scatter_add(1, places, real.to(power)) > 0


def confidences(maternal: Tensor, maternal_around: Tensor, fetal: Tensor, fetal_around: Tensor, bpm: Tensor) -> Tensor:
    """Shape ``(rows, 2)`` like the rates, from each heart's log-likelihood per beat near a row's time and around it."""
    of_fetus = ramp(fetal, *_NEAR) * ramp(fetal_around, *_AROUND) * ramp(bpm.diff().abs()[:, 0], *APART_BPM)
    of_fetus *= ramp(maternal_around, *_HAS_MOTHER).clamp(min=_MOTHERLESS)
    return torch.stack([ramp(maternal, *_MATERNAL), of_fetus], 1).abs()  # no -0


def _exchanges(search: MaternalSearch, first: Mother, second: Fetus, is_fetal: Tensor) -> tuple[Tensor, Mother]:
    """The streams whose first heart was noise or the fetus, so that the mother is in what it left, and her there."""
    is_clear, is_seen = per_beat(second.log_ratio, second.posterior) > _CLEAR, first.clarity > SEEN
    is_slow = is_clear & (Epochs.at(second.beats).bpm <= BETWEEN_BPM)
    some = (is_slow | is_fetal).nonzero()[:, 0]
    if not len(some):
        return some, first
    search = search.of_streams(some)
    remaining = search.among(second.residual[some])
    rival = remaining.find(second.beats[some])
    is_better = (is_slow[some] | (rival.clarity > SURE)) & (
        remaining.claim(rival.beats) > search.claim(first.beats[some])
    )
    wins = (is_better | ~is_seen[some]).nonzero()[:, 0]
    return some[wins], taken(rival, wins)


def _height(rows: Tensor) -> Tensor:
    return rows.amax(-1) - rows.amin(-1)
