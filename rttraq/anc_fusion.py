"""The multi-detector baseline: adaptive noise cancellation, autoregressive spectra and a vote of the detectors."""

import math
from collections.abc import Mapping, Sequence

import torch
import torch.nn.functional as F
from scipy import signal as filters
from torch import Tensor

from rttraq.canceller import RlsCanceller
from rttraq.front_end import FrontEnd, intactness
from rttraq.sources import BREATHING
from rttraq.streaming import State, due, joined, nested, part_of, require, require_counts, windows_at
from rttraq.tracker import Rows, Tracker

_STEP_BPM = 1.0
_SLOWEST_HZ = 0.2
_FILTER_CYCLES = 3  # of the band's lower edge, by when the filter's response has died away
_SETTLING = 4  # samples for each tap, before which a canceller's output is mostly its own error
_SURROUNDINGS_BPM, _PROMINENT, _AGREEING_BPM = 30.0, 12.0, 4.0  # tuned


class AncFusionTracker(Tracker):
    """Cancels the mother in each far detector with the nearest one, and fuses the peaks of what is left.

    Channels come by detector, the nearest first, and within a detector by wavelength. Each is band-passed, and an
    `RlsCanceller` takes from it what the nearest detector's channel of that wavelength predicts. The faint pulse's rate
    is a weighted mean of the peaks of their `yule_walker` spectra, without outliers. The other sources are the peaks of
    the nearest detector's spectra, from 0.2 Hz up. A lone detector has nothing cancelled.

    Args:
        fs: Sampling rate in Hz.
        bands_bpm: As for `Tracker`.
        wavelengths: Channels in a detector. It is taken as 1 if it does not divide their number.
        rate_hz: The working rate.
        band_hz: The edges of the band-pass.
        taps: Of each canceller.
        forgetting: As for `RlsCanceller`.
        order: Of the autoregression.
        window_s: The seconds that it is fitted to.
        search_bpm: The part of the faint pulse's band in which its peak is looked for.
        weights: Of the detectors after the nearest. All are equal if their number is another.
        outlier_mads: Peaks further from their median than so many median absolute deviations are dropped.

    References:
        Kasap et al. (2021), doi:10.1109/EMBC46164.2021.9630946.
    """

    kernels: Tensor
    grid: Tensor
    searched: Tensor

    human_tempo = True

    def __init__(
        self,
        fs: float,
        bands_bpm: Mapping[str, Sequence[float]],
        *,
        wavelengths: int,
        rate_hz: int,
        band_hz: Sequence[float],
        taps: int,
        forgetting: float,
        order: int,
        window_s: int,
        search_bpm: Sequence[float],
        weights: Sequence[float],
        outlier_mads: float,
        roles: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(fs, bands_bpm, roles)
        require_counts(wavelengths=wavelengths, rate_hz=rate_hz, taps=taps, order=order, window_s=window_s)
        require(
            len(band_hz) == 2 and 0.05 <= band_hz[0] < band_hz[1] < rate_hz / 2,
            f"band_hz is {band_hz!r}. Give [lowest,highest] from 0.05 Hz to below half of rate_hz.",
        )
        require(float(self.bands.max()) < 30 * rate_hz, f"rate_hz is {rate_hz}, too slow for the bands. Raise it.")
        require(window_s >= 3 and order < window_s * rate_hz, "Set window_s to 3 or more, and order below its samples.")
        require(
            min(weights, default=1) > 0 and outlier_mads >= 1, "Set weights above 0, and outlier_mads to 1 or more."
        )
        self.has_faint = sum(role != BREATHING for role in self.role_of.values()) > 1
        searched = self.bands.double()
        if self.has_faint:
            require(len(search_bpm) == 2, f"search_bpm is {search_bpm!r}. Give [lowest,highest].")
            searched[-1] = searched[-1].clamp(*search_bpm)
            require(bool(searched[-1].diff() > 0), f"search_bpm lies outside the band of {self.names[-1]}. Move it.")
        self.front, self.canceller = FrontEnd(fs, rate_hz), RlsCanceller(taps, forgetting, 1e-100)
        self.wavelengths, self.rate_hz, self.order, self.length = wavelengths, rate_hz, order, window_s * rate_hz
        self.weights, self.outlier_mads = list(weights), outlier_mads
        # The response to a step, applied to differences: no DC level, and no step over a gap, then reaches the filter.
        bands_hz = band_hz, (min(band_hz[0], _SLOWEST_HZ), band_hz[1])
        step = [1.0] * math.ceil(_FILTER_CYCLES * rate_hz / bands_hz[1][0])
        sections = (filters.butter(2, band, "bandpass", fs=rate_hz, output="sos") for band in bands_hz)
        responses = torch.stack([torch.tensor(filters.sosfilt(section, step)) for section in sections])
        self.register_buffer("kernels", responses.flip(-1)[:, None], persistent=False)
        self.register_buffer("grid", torch.arange(0, float(self.bands.max()) + 1, _STEP_BPM), persistent=False)
        self.register_buffer("searched", searched, persistent=False)

    def initial_state(self, streams: int, channels: int) -> State:
        wavelengths = self._wavelengths(channels)
        return {
            **nested(
                front=self.front.initial_state(streams * channels),
                canceller=self.canceller.initial_state(streams * wavelengths, channels // wavelengths - 1),
            ),
            "count": torch.tensor(0),
            "signal": torch.full((streams * channels, self.kernels.shape[-1]), torch.nan, dtype=torch.float64),
            "cancelled": torch.full((streams, channels, self.length - 1), torch.nan, dtype=torch.float64),
        }

    def bytes_a_second(self, channels: int) -> float:
        return super().bytes_a_second(channels) + 130 * channels * self.length

    def _advance(self, block: Tensor, state: State) -> tuple[Rows, State]:
        count, wavelengths = int(state["count"]), self._wavelengths(block.shape[1])
        samples, front = self.front(block.flatten(0, 1), part_of(state, "front"))
        signal, history = joined(state["signal"], samples)
        steps = F.pad(signal.diff().nan_to_num(0), (0, 1))[:, None]
        both = F.conv1d(steps, self.kernels.to(steps))[..., :-1].where(samples.isfinite()[:, None], torch.nan)
        # From here the axes are streams and wavelengths, detectors, and time.
        narrow, wide = both.unflatten(0, (len(block), -1, wavelengths)).transpose(1, 2).flatten(0, 1).unbind(2)
        passed, canceller = wide[:, :1], part_of(state, "canceller")
        if narrow.shape[1] > 1:
            errors, canceller = self.canceller(narrow[:, 1:], canceller, narrow[:, 0])
            settled = count + torch.arange(samples.shape[-1]).to(samples) >= _SETTLING * self.canceller.order
            passed = torch.cat([passed, errors.where(settled, torch.nan)], 1)
        passed = passed.unflatten(0, (len(block), wavelengths)).transpose(1, 2).flatten(1, 2)
        cancelled, cancelled_history = joined(state["cancelled"], passed)
        ends = due(count, samples.shape[-1], self.rate_hz)
        time_s = (count + torch.tensor(list(ends)).to(samples)) / self.rate_hz
        if ends:
            rows = Rows(time_s, *self._rates(windows_at(cancelled, self.length, ends).transpose(1, 2), wavelengths))
        else:
            none = samples.new_zeros(len(block), len(self.names), 0)
            rows = Rows(time_s, none, none, none[:, 0])
        after = {"count": state["count"] + samples.shape[-1], "signal": history, "cancelled": cancelled_history}
        return rows, nested(front=front, canceller=canceller) | after

    def _wavelengths(self, channels: int) -> int:
        return 1 if channels % self.wavelengths else self.wavelengths

    def _rates(self, windows: Tensor, wavelengths: int) -> tuple[Tensor, Tensor, Tensor]:
        """Rates, confidences and intactness from ``(streams, rows, channels, samples)``."""
        valid, grid = windows.isfinite(), self.grid.to(windows)
        intact, filled = intactness(valid, self.rate_hz), (2 * valid.double().mean(-1)).clamp(max=1)
        spectra = yule_walker(windows.nan_to_num(0), self.order, grid / (60 * self.rate_hz))
        far = windows.shape[2] // wavelengths - 1
        near = (torch.arange(windows.shape[2]).to(windows) < wavelengths).to(windows)
        others = [0, *(self.weights if len(self.weights) == far else [1] * far)]
        votes = [near] * len(self.names)
        if self.has_faint and far:
            votes[-1] = windows.new_tensor(others).repeat_interleave(wavelengths)
        rates, confidences = [], []
        for (low, high), vote in zip(self.searched.tolist(), votes, strict=True):
            peaks, prominence = _peaks(spectra, grid, low, high)
            bpm = fuse(peaks, vote * (intact > 0), self.outlier_mads).nan_to_num((low + high) / 2)
            clear = intact * filled / (1 + (_PROMINENT / prominence) ** 4)
            agreeing = clear * vote * ((peaks - bpm[..., None]).abs() <= _AGREEING_BPM)
            rates.append(bpm)
            confidences.append(agreeing.sum(-1) / (vote * (intact > 0)).sum(-1).clamp(min=1e-9))
        if self.has_faint:  # what cancelling leaves of the strong pulse lies on its harmonics
            apart = (rates[-1] - (rates[-1] / rates[-2]).round() * rates[-2]).abs() > 1.5 * _AGREEING_BPM
            confidences[-1] = confidences[-1] * apart
        return torch.stack(rates, 1), torch.stack(confidences, 1), intact.amax(-1)


def yule_walker(windows: Tensor, order: int, frequencies: Tensor) -> Tensor:
    """The shape ``1 / |1 - Σ aₖ exp(-2πi k f)|²`` of the spectra of ``(..., samples)``, at f in cycles a sample."""
    size, lags = 2 ** (windows.shape[-1] + order).bit_length(), torch.arange(order + 1, device=windows.device)
    spectrum = torch.fft.rfft(windows, size)
    correlation = torch.fft.irfft(spectrum.real.square() + spectrum.imag.square(), size)[..., : order + 1]
    # A trace of white noise keeps the equations regular for a silent or a purely periodic window.
    correlation = correlation / (correlation[..., :1] + 1e-300) + 1e-9 * (lags == 0)
    weights = torch.linalg.solve(correlation[..., (lags[1:] - lags[1:, None]).abs()], correlation[..., 1:])
    angles = 2 * math.pi * lags[1:, None] * frequencies
    power: Tensor = 1 / ((1 - weights @ angles.cos()).square() + (weights @ angles.sin()).square())
    return power


def fuse(rates: Tensor, weights: Tensor, outlier_mads: float) -> Tensor:
    """The weighted mean over the last axis, without outliers. Rates of weight 0 do not count, and none gives NaN."""
    counted = rates.where(weights > 0, torch.nan)
    distance = (counted - counted.nanquantile(0.5, -1, keepdim=True)).abs()
    weights = weights * (distance <= outlier_mads * distance.nanquantile(0.5, -1, keepdim=True))
    return (weights * rates).sum(-1) / weights.sum(-1)


def _peaks(spectra: Tensor, grid: Tensor, low: float, high: float) -> tuple[Tensor, Tensor]:
    """The highest peak in a band, and how many times its surroundings it is. A slope's top counts only without one."""
    padded = F.pad(spectra, (1, 1))
    is_peak = (spectra > padded[..., :-2]) & (spectra >= padded[..., 2:])
    inside = (grid >= low - _STEP_BPM / 2) & (grid <= high + _STEP_BPM / 2)
    height, index = (spectra * inside * (is_peak + 1e-30)).max(-1, keepdim=True)
    near = (grid - grid[index]).abs() <= _SURROUNDINGS_BPM
    around = ((spectra.log() * near).sum(-1) / near.sum(-1)).exp()
    return grid[index[..., 0]].clamp(low, high), height[..., 0] / around
