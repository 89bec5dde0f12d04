"""Lullaby: fetal beats from abdominal ECG as it arrives, one window of 4 s each second."""

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from scipy.signal import firwin
from torch import Tensor, nn

from rttraq.ecg import maternal_qrs, ppg_guidance
from rttraq.ecg.epochs import Epochs
from rttraq.ecg.filters import RATE_HZ, TINY, moving_sum, peaks, samples
from rttraq.ecg.preprocessing import valid_samples
from rttraq.ecg.windowed import APART_BPM, HOP, Step, WindowedDetector, require_band
from rttraq.filters import correlate, ramp
from rttraq.front_end import intactness
from rttraq.streaming import State, forward_fill

_WINDOW = samples(4)
_REACH = samples(0.2)  # of the filters
_OPEN = 2 * HOP  # the end of a window, on which later windows still vote
_FINAL = slice(_WINDOW - _OPEN - HOP, _WINDOW - _OPEN)
_SLOW_HZ, _FETAL_HZ = (8.0, 24.0), (16.0, 44.0)  # both stop mains at 50 and 60 Hz
_PERIOD_STEP = 0.008  # of its logarithm
_CANDIDATES = 16
_TOLERANCE = samples(0.045)
_HEIGHTS = (1.0, 5.0)  # tuned: from a peak that counts for nothing to one that counts as a whole beat
_EMPTY_SLOT = 0.3  # tuned; without this cost, twice the rate would score as well
_DUPLICATE = samples(0.05)
_MIN_VOTES = 0.02  # tuned
_FEW_SLOTS = samples(0.7)  # tuned: noise often fills the few slots of a longer period, so that must score as this one
_SLOW, _SLOW_COST = samples(0.56), 0.5  # tuned: in beats, for each unit of a longer period's logarithm
_CHI2_MEDIAN = 0.455  # of the square of a standard normal value
# Tuned: the scores at which confidence is 0 and 1.
_MATERNAL_FIT, _CANCELLED_FIT, _TREND_SCORE, _LOCKING = (0.5, 0.8), (0.45, 0.65), (0.12, 0.36), (0.75, 0.45)
_FAINT_SCORE, _FAINT_LOCKING, _GUESS = (0.05, 0.12), (0.3, 0.15), 0.25
# Tuned: the share that is kept from one second to the next.
_MEMORY, _LEFTOVER_MEMORY, _LOCKING_MEMORY, _DELAY_MEMORY = 0.7, 0.85, 0.93, 0.98


class Lullaby(WindowedDetector):
    """Turns blocks ``(streams, channels, time)`` of abdominal ECG, in any units and with NaN in gaps, into `Beats`.

    The mother's template is subtracted. Of the peaks t that are left, with heights h, the trend's period T and anchor
    maximise ``Σ h closeness(t - anchor, T)``, less a cost for each period in the window. Overlapping windows vote on
    each beat, which is settled 2.2 to 3.2 s after it happened.

    Args:
        fs: Sampling rate in Hz.
        band_bpm: The slowest and the fastest fetal rate.
        ppg: The last channel is the mother's PPG, each of its samples held until the next.

    Example:
        >>> detector = Lullaby(fs=250, band_bpm=(50, 270))
        >>> detector(torch.zeros(1, 4, 600), detector.initial_state(streams=1, channels=4))[0].rows.time_s.tolist()
        [1.0, 2.0]

    References:
        Jilani et al. (2022), Lullaby, as Fok's thesis describes it: https://escholarship.org/uc/item/6s24j1q0.
        ``docs/fetal-ecg.md`` lists the departures.
    """

    taps: Tensor

    def __init__(self, fs: float, band_bpm: Sequence[float], *, ppg: bool = False) -> None:
        super().__init__(fs, _WINDOW + 2 * _REACH, ppg)
        self.search = TrendSearch(band_bpm, _WINDOW)
        # Each is the difference of two low-passes, so that it passes no constant.
        low_passes = [[firwin(2 * _REACH + 1, hz, fs=RATE_HZ) for hz in band_hz] for band_hz in (_SLOW_HZ, _FETAL_HZ)]
        self.register_buffer("taps", torch.tensor(np.diff(low_passes, axis=1)[:, 0]), persistent=False)
        self._refractory = int(0.8 * self.search.periods[0])

    def _memory_shapes(self, leads: int) -> dict[str, tuple[int, ...]]:
        width = 2 * maternal_qrs.REACH + 1
        return {
            "template": (2 * leads, width),
            "mass": (),
            "leftover": (leads, width),
            "agreement": (ppg_guidance.LAGS,),
            "counted": (1,),
            "merit": (2 * leads,),  # each lead's recent score, under the name that stored states have
            "belief": (len(self.search.periods),),
            "quality": (2,),
            "locking": (2, 3),
            "maternal_bpm": (),
            "votes": (_WINDOW,),
            "settled": (2, _WINDOW),
        }

    def _first_open(self, second: int) -> int:
        return (second - 1) * HOP + 1 - _OPEN - _REACH

    def _advance(self, ecg: Tensor, ppg: Tensor | None, old: State, second: int) -> tuple[Step, State]:
        """One second's work, on a window with the filters' margins. Each stage reads `old` and writes to `new`."""
        leads, new = ecg.shape[1], dict(old)
        valid = valid_samples(ecg)[..., _REACH:-_REACH]
        filled = forward_fill(ecg, backfill=True)
        bands = correlate((filled - filled[..., :1])[:, None], self.taps[:, None])[..., _REACH:-_REACH]
        bands = (bands * valid[:, None]).flatten(1, 2)
        settled = F.pad(old["settled"], (-HOP, HOP))

        fits = self._maternal_fits(bands, ppg, old, new)
        maternal = _settle(fits, settled[:, 0], maternal_qrs.REFRACTORY, maternal_qrs.MIN_FIT)
        hers = Epochs.at(maternal, _WINDOW // maternal_qrs.REFRACTORY + 1)
        residual = maternal_qrs.subtract(bands[:, leads:], new["template"][:, leads:], hers) * valid
        heights = self._heights(residual, valid, hers, old, new)

        lead, period, anchor, quality, votes = self._trend(heights, valid, old, new)
        new["locking"] = _LOCKING_MEMORY * old["locking"] + _phasors(hers, anchor, period)
        votes = votes * (old["mass"] > 0)[:, None]  # before there is a template, the peaks are the mother's
        votes = votes + F.pad(old["votes"], (-HOP, HOP))
        # Votes within 50 ms are for one beat, which goes where the strongest of them is.
        merged = moving_sum(votes, _DUPLICATE) * (votes > 0) + 1e-3 * votes
        fetal = _settle(merged, settled[:, 1], self._refractory, _MIN_VOTES)
        marks = torch.stack([maternal, fetal], 1)
        new["votes"], new["settled"] = votes, marks.double()

        new["maternal_bpm"] = hers.bpm.where(hers.real[:, 1], old["maternal_bpm"])
        clarity = (fits.gather(-1, hers.places).clamp(max=1) * hers.real).sum(-1) / hers.real.sum(-1).clamp(min=3)
        new["quality"] = old["quality"] + 0.4 * (torch.stack([clarity, quality], 1) - old["quality"])
        intact = intactness(valid.any(1), RATE_HZ)
        bpm = torch.stack([new["maternal_bpm"], 60 * RATE_HZ / period[:, 0]], 1)
        confidence = _confidence(new, bpm) * intact[:, None]
        row = bpm[..., None], confidence[..., None], intact[:, None], lead[:, None]
        return Step(*row, marks[..., _FINAL], residual.where(valid, torch.nan)[..., _FINAL]), new

    def _maternal_fits(self, bands: Tensor, ppg: Tensor | None, old: State, new: State) -> Tensor:
        leads = bands.shape[1] // 2
        weights = maternal_qrs.lead_weights(bands[:, :leads])
        fits = maternal_qrs.fit(bands[:, :leads], weights, old["template"][:, :leads])
        new["template"], new["mass"] = maternal_qrs.learn(bands, weights, fits, old["template"], old["mass"])
        if ppg is None:
            return fits
        strokes = ppg_guidance.upstrokes(ppg[:, _REACH:])
        # Each beat counts once, when its pulse has had time to arrive.
        sure = peaks(fits, maternal_qrs.REFRACTORY, ppg_guidance.SURE_FIT)
        clear = F.pad(sure[:, _FINAL], (_FINAL.start, _OPEN + _REACH))
        new["agreement"] = _DELAY_MEMORY * old["agreement"] + ppg_guidance.coincidences(clear, strokes)
        new["counted"] = _DELAY_MEMORY * old["counted"] + clear.sum(-1, keepdim=True)
        return fits + ppg_guidance.support(strokes, new["agreement"], new["counted"])[:, :_WINDOW]

    @staticmethod
    def _heights(residual: Tensor, valid: Tensor, hers: Epochs, old: State, new: State) -> Tensor:
        """The residual in standard deviations of its noise, which rises in bursts and where the mother was."""
        power = residual.square()
        noise = power[..., ::3].where(valid[..., ::3], torch.nan).nanmedian(-1, keepdim=True).values.nan_to_num(0)
        local = moving_sum(residual.abs(), samples(0.25)) / samples(0.5)
        heights = residual / (torch.maximum((noise / _CHI2_MEDIAN).sqrt(), local) + TINY)
        squares = heights.square()
        excess = moving_sum(squares, 3) / (7 * squares.mean(-1, keepdim=True) + TINY)
        excess = hers.cut(excess, maternal_qrs.REACH).sum(2) / hers.real.sum(-1).clamp(min=1)[:, None, None]
        new["leftover"] = excess.lerp(old["leftover"], _LEFTOVER_MEMORY)
        return heights / (1 + hers.paste((new["leftover"] - 1).clamp(min=0)[:, :, None], _WINDOW)).sqrt()

    def _trend(self, heights: Tensor, valid: Tensor, old: State, new: State) -> tuple[Tensor, ...]:
        """The best lead, its period and anchor in samples, its score for each slot, and its votes for beats."""
        leads, stream = heights.shape[1], torch.arange(len(heights), device=heights.device)
        signed, valid_count = torch.cat([heights, -heights], 1), valid.sum(-1, keepdim=True).repeat(1, 2, 1)
        anchors, scores = self.search(signed, valid_count)
        # Noise leaves the fewest slots empty at the longest period, which would win every window with a faint fetus.
        rarity = _SLOW_COST * (self.search.periods / _SLOW).log().clamp(min=0)
        # A lead and a rate that did well in the last few windows win a close contest.
        score, chosen = (scores + old["belief"][:, None] - rarity).max(-1)
        new["merit"] = _MEMORY * old["merit"] + score
        row = (new["merit"] + score).where(valid_count[..., 0] > 0, -torch.inf).argmax(-1)
        chosen = chosen[stream, row]
        period, anchor = self.search.periods[chosen, None].double(), anchors[stream, row, chosen, None]
        slots_seen = valid_count[stream, row, 0].clamp(min=2 * HOP) / period[:, 0].clamp(max=_FEW_SLOTS)
        quality = scores[stream, row, chosen] / slots_seen
        near = torch.exp(-0.5 * ((self.search.periods / period).log() / 0.06) ** 2)
        quality = quality * ramp(old["belief"][stream, chosen], -0.6, 0.6)  # noise finds a new rate in each window
        new["belief"] = _MEMORY * old["belief"] + (1 - _MEMORY) * near * ramp(quality, 0, 0.3)[:, None]

        slots = closeness(torch.arange(_WINDOW, device=heights.device) - anchor, period)
        # A slot without a peak, as under a maternal complex, still gets a weak vote where the trend puts it.
        support = slots * valid[stream, row % leads] * (0.3 + signed[stream, row].clamp(0, 5) / 5)
        votes = support * peaks(support, self._refractory // 2, 0.1) * quality.clamp(min=0)[:, None]
        return row % leads, period, anchor, quality, votes


class TrendSearch(nn.Module):
    """Scores every period in a band against the time differences of all pairs of a window's highest peaks."""

    periods: Tensor
    table: Tensor

    def __init__(self, band_bpm: Sequence[float], length: int) -> None:
        super().__init__()
        require_band(band_bpm)
        longest, shortest = (math.log(60 * RATE_HZ / bpm) for bpm in band_bpm)
        self.register_buffer("periods", torch.arange(shortest, longest, _PERIOD_STEP).exp(), persistent=False)
        # Differences are whole samples, so a table of them all spares the arithmetic on periods by pairs.
        self.register_buffer("table", closeness(torch.arange(length)[:, None], self.periods), persistent=False)

    def forward(self, heights: Tensor, valid_count: Tensor) -> tuple[Tensor, Tensor]:
        """The best anchor's place for each period, and its score in beats. Both have shape ``(..., periods)``.

        ``heights`` has shape ``(..., length)``, in standard deviations of the noise. Each period in the
        ``valid_count`` samples, shape ``(..., 1)``, is a slot that wants a peak.
        """
        height, place = (heights * peaks(heights, 3 * _TOLERANCE // 2, 0)).topk(_CANDIDATES)
        differences = (place[..., None] - place[..., None, :]).abs().flatten(0, -2)
        weights = ramp(height, *_HEIGHTS).to(self.table)[..., None, :].expand(*place.shape, -1).flatten(0, -2)
        sums = F.embedding_bag(differences, self.table, mode="sum", per_sample_weights=weights)
        score, anchor = sums.unflatten(0, place.shape).max(-2)
        return place.gather(-1, anchor), score - _EMPTY_SLOT * valid_count / self.periods


def closeness(difference: Tensor, period: Tensor) -> Tensor:
    """1 where a time difference is a whole number of periods, falling to 0 at 45 ms from one. Both are in samples."""
    cycles = difference / period
    return (1 - ((cycles - cycles.round()) * (period / _TOLERANCE)).square()).clamp(min=0)


def _settle(score: Tensor, settled: Tensor, refractory: int, least: float) -> Tensor:
    """Mark the beats of a window, keeping those that were given out already, so that none is given twice."""
    past = torch.where(settled[:, : _FINAL.start] > 0, 1e9, 0.0)
    return peaks(torch.cat([past.to(score), score[:, _FINAL.start :]], -1), refractory, least)


def _phasors(hers: Epochs, anchor: Tensor, period: Tensor) -> Tensor:
    """Sums over the mother's beats of the trend's phase, times 0, 1 and 2. They grow if it keeps step with her."""
    angle = 2 * math.pi * ((hers.places - anchor) / period)[:, None] * torch.arange(3, device=period.device)[:, None]
    return (torch.stack([angle.cos(), angle.sin()], 1) * hers.real[:, None, None]).sum(-1)


def _confidence(memory: State, bpm: Tensor) -> Tensor:
    clarity, quality = memory["quality"].unbind(1)
    sizes = memory["locking"].norm(dim=1)
    locking = sizes[:, 1:].amax(-1) / (sizes[:, 0] + 10)
    maternal = ramp(clarity, *_MATERNAL_FIT)
    # While the mother is not subtracted, or the trend keeps step with her, it may be hers.
    # A faint trend with no tie at all to her is a guess, but one whose beats are worth giving.
    faint = _GUESS * ramp(quality, *_FAINT_SCORE) * ramp(locking, *_FAINT_LOCKING)
    clear = ramp(quality, *_TREND_SCORE) * ramp(locking, *_LOCKING)
    fetal = torch.maximum(clear, faint) * ramp(clarity, *_CANCELLED_FIT)
    return torch.stack([maternal, fetal * ramp(bpm.diff().abs()[:, 0], *APART_BPM)], 1)
