"""The repeating pattern extraction technique (REPET)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from dqpp.baselines.classical import Classical
from dqpp.dsp.levels import strongest_first
from dqpp.dsp.sampling import cycles_of
from dqpp.dsp.spectrogram import Stft
from dqpp.errors import require_choice, require_positive
from dqpp.separator import Problem

_FRAMES_A_CYCLE = 8
_SLOW = 1 / 3  # tuned, as a share of the slowest pulse's rate
_LOWEST = 0.6  # of the source's rate: nothing slower can be its own


@dataclass(frozen=True, kw_only=True)
class Repet(Classical):
    """From strong to weak, a source of period T gets ``min(|X(t)|, median over k of |X(t + k T)|)`` of the STFT X.

    Args:
        window_cycles: The STFT's window, in periods of the source.
        adaptive: Follow the rate, and take the median over nearby periods only.
        periods: If adaptive, how many to each side.

    References:
        Rafii and Pardo (2013), REPET, doi:10.1109/TASL.2012.2213249.
    """

    window_cycles: float
    adaptive: bool
    periods: int

    def __post_init__(self) -> None:
        require_positive(self, "chunk_s", "window_cycles", "periods")
        require_choice(self, "adaptive", True, False)

    def separate(self, work: Problem) -> Tensor:
        residual, cycles = work.signal[0], cycles_of(work.rates_hz, work.fs)
        sources = torch.zeros_like(cycles)
        breathing, speeds = work.breathing, (work.rates_hz.mean(-1) / work.fs).sort().values
        for source in strongest_first(work.signal, cycles):
            # Under the long window of slow breathing every pulse is steady too, and would be taken for it.
            slow = source == breathing and len(speeds) > 1 and _SLOW * speeds[1] > speeds[0]
            highest = _LOWEST * float(speeds[1]) if slow else 0.5
            sources[source] = self._repeating(residual, cycles[source], highest)
            residual = residual - sources[source]
        return sources

    def _repeating(self, signal: Tensor, cycles: Tensor, highest: float) -> Tensor:
        period = (len(cycles) - 1) / float(cycles[-1])
        window = 2 * max(2, round(self.window_cycles * period / 2))
        stft = Stft(window, max(1, min(window // 4, round(period / _FRAMES_A_CYCLE))))
        spectrum = stft(signal)
        magnitude, places = spectrum.abs(), torch.arange(spectrum.shape[-1], device=signal.device) * stft.hop
        phase = cycles[places.clamp(max=len(cycles) - 1)] if self.adaptive else places / period
        speed = torch.gradient(phase)[0] / stft.hop if self.adaptive else torch.full_like(phase, 1 / period)
        if self.adaptive:
            model = _median_at(magnitude, phase, phase, torch.arange(-self.periods, self.periods + 1))
        else:
            # One model of one period serves the whole chunk.
            steps = max(1, round(period / stft.hop))
            one = _median_at(magnitude, phase, torch.arange(steps).to(phase) / steps, torch.arange(int(phase[-1]) + 1))
            model = one[:, (phase * steps).round().long() % steps]
        frequency = torch.arange(len(magnitude)).to(speed)[:, None] / window
        in_band = (frequency >= _LOWEST * speed) & (frequency <= highest)
        return stft.inverse(spectrum.sgn() * model.nan_to_num(0).minimum(magnitude) * in_band, len(signal))


def _median_at(magnitude: Tensor, phase: Tensor, wanted: Tensor, shifts: Tensor) -> Tensor:
    """For each wanted phase, the median of the frames nearest to it plus each whole shift. Shape ``(bins, wanted)``."""
    places = wanted[:, None] + shifts.to(wanted)
    nearest, outside = torch.bucketize(places, (phase[1:] + phase[:-1]) / 2), (places < 0) | (places > phase[-1])
    return torch.stack([row[nearest].masked_fill(outside, torch.nan).nanmedian(-1).values for row in magnitude])
