"""The default detector on a stretch of a recording, of which it has all the samples at once."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.faint import FaintSearch
from rttraq.ecg.fetal_search import FINE_BPM, per_beat
from rttraq.ecg.filters import moving_sum, ramp, robust_scale, samples
from rttraq.ecg.hearts import Fetus, HeartSearch, Prior, centred
from rttraq.ecg.maternal_search import SURE, Mother
from rttraq.ecg.preprocessing import Resampler, band_passed, cleaned, split_ppg
from rttraq.ecg.subsets import replaced, taken
from rttraq.ecg.template_subtraction import mother_ecg

_MOST_LEADS, _FETAL_HZ = 8, (14.0, 48.0)  # in this band a fetal complex stands out most
_UNSURE = 2.5  # tuned, in nats a beat
_DECISIVE = 4.0  # in nats, for one lead
# Tuned: a faint fetus that is shown counts as so many nats a beat, as so many more for each of its own, and at most as
# the third. That keeps its confidence under 0.5, since what is left of an adult's ECG now and then scores as well.
_PRESENT, _WORTH, _MOST = 0.5, 2.0, 0.9
_POOLED = samples(2.5)
_OVERHANG = samples(0.024)  # a complex that the last sample cuts in half is still a beat


class LongWindow(nn.Module):
    """Repeats a `HeartSearch` on the same samples, and tries a `FaintSearch` if the fetus is still in doubt.

    Args:
        fs: Sampling rate in Hz.
        band_bpm: The slowest and the fastest fetal rate.
        ppg: The last channel is the mother's PPG.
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
