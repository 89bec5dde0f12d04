"""Power spectra of windows, shape ``(..., spectra, bins)``, and reading them at candidate rates."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.filters import cached_table, running_mean
from rttraq.joint.preprocessing import FS
from rttraq.joint.roles import Role
from rttraq.period_transform import dpt
from rttraq.wave import RtTraq

_FFT = 800
BIN_BPM = 60 * FS / _FFT
_CHIRPS_BPM_PER_S = (-6, -3, -1.2, 1.2, 3)  # tuned


def dechirped(window: Tensor) -> Tensor:
    """The last 8 s, warped so that a rate near 140 bpm with each of five slopes stands still at its last value."""
    reader = _warps(_CHIRPS_BPM_PER_S, window.shape[-1], window.device, window.dtype)
    return (window @ reader).unflatten(-1, (len(_CHIRPS_BPM_PER_S), -1))


def floor_of(power: Tensor) -> Tensor:
    """The geometric mean of the first spectrum over 60 bpm or so, shape ``(..., 1, bins)``."""
    return running_mean(running_mean((power[..., :1, :] + 1e-9).log(), 31), 21).exp()


def whitened(power: Tensor, floor: Tensor | None = None) -> Tensor:
    """Compressed power over a floor, by default its own. About 0 in noise."""
    return (power / (floor_of(power) if floor is None else floor) + 0.5).log() - 0.7


def at_rates(spectra: Tensor, bpm: Tensor) -> Tensor:
    """Read ``(windows, spectra, bins)`` at ``(windows, places, rates)``. Zero beyond the last bin.

    Returns:
        Shape ``(windows, places * spectra, rates)``.
    """
    place, padded = (bpm.abs() / BIN_BPM).flatten(-2), F.pad(spectra, (0, 2))
    left = place.long().clamp(max=spectra.shape[-1])[:, None].expand(-1, spectra.shape[1], -1)
    values = torch.lerp(padded.gather(-1, left), padded[..., 1:].gather(-1, left), place.frac().unsqueeze(-2))
    return values.unflatten(-1, bpm.shape[-2:]).transpose(1, 2).flatten(1, 2)


def at_multiples(spectra: Tensor, role: Role, *factors: float) -> Tensor:
    """`at_rates` for multiples of a role's grid, which are the same in every window."""
    left, right, share = _places(role, factors, spectra.shape[-1], spectra.device, spectra.dtype)
    # With the bins first, whole rows are copied.
    padded = F.pad(spectra.flatten(0, 1).T, (0, 0, 0, 1)).contiguous()
    values = torch.lerp(padded.index_select(0, left), padded.index_select(0, right), share)
    return values.view(len(factors), role.rates, *spectra.shape[:2]).permute(2, 0, 3, 1).flatten(1, 2)


def at_periods(power: Tensor, role: Role, *factors: float) -> Tensor:
    """The autocorrelation that ``(windows, spectra, bins)`` imply, at multiples of each candidate's period."""
    waves = _lag_waves(role, factors, power.shape[-1], power.device, power.dtype)
    return (power / (power.sum(-1, keepdim=True) + 1e-9) @ waves).view(len(power), -1, role.rates)


@cached_table
def blur(role: Role, width_bpm: float, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A Gaussian from each of a role's rates to each. Its rows add up to one."""
    grid = role.grid(torch.zeros((), device=device, dtype=dtype))
    return (-0.5 * ((grid - grid[:, None]) / width_bpm).square().clamp(max=40)).softmax(-1)


@cached_table
def _lag_waves(role: Role, factors: tuple[float, ...], bins: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    multiples = torch.tensor(factors, device=device, dtype=dtype)
    lags_min = (multiples[:, None] / role.grid(multiples)).flatten()
    return torch.cos(2 * math.pi * BIN_BPM * torch.arange(bins).to(multiples)[:, None] * lags_min)


@cached_table
def _places(
    role: Role, factors: tuple[float, ...], bins: int, device: torch.device, dtype: torch.dtype
) -> tuple[Tensor, Tensor, Tensor]:
    multiples = torch.tensor(factors, device=device, dtype=dtype)
    place = (multiples[:, None] * role.grid(multiples) / BIN_BPM).flatten()
    return place.long().clamp(max=bins), (place.long() + 1).clamp(max=bins), place.frac()[:, None]


@cached_table
def _warps(slopes_bpm_per_s: tuple[float, ...], length: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    time_s = (torch.arange(8 * FS, device=device, dtype=dtype) + 1) / FS - 8
    slopes = torch.tensor(slopes_bpm_per_s).to(time_s)[:, None] / 140
    place = (length - 1 + FS * (time_s - slopes * time_s**2 / 2)).clamp(0, length - 1)
    return torch.sinc(place.flatten() - torch.arange(length).to(time_s)[:, None])


@cached_table
def _tapers(seconds: tuple[int, ...], length: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A slow rise and a quick fall, so that the newest samples count. Each has unit energy.

    A negative length gives a taper that is flat in its middle and alike at both ends.
    """
    before = torch.arange(length, 0, -1, device=device, dtype=dtype)
    spans = torch.tensor(seconds).to(before)[:, None] * FS
    age = (before / spans.abs()).clamp(max=1)
    flat = (2 * torch.sin(math.pi * age)).clamp(0, 1)
    tapers: Tensor = torch.where(spans > 0, torch.sin(math.pi * age**0.6).clamp(min=0) ** 1.5, flat)
    return tapers / tapers.square().sum(-1, keepdim=True).sqrt()


def spectra_of(window: Tensor, seconds: tuple[int, ...]) -> Tensor:
    """The complex spectra of so many last seconds, in which white noise keeps its power."""
    tapers = _tapers(seconds, window.shape[-1], window.device, window.dtype)
    spectra: Tensor = torch.fft.rfft(window.unsqueeze(-2) * tapers, _FFT)
    return spectra


def power_of(values: Tensor) -> Tensor:
    """The squared modulus, whose gradient at zero is finite."""
    real, imaginary = torch.view_as_real(values).unbind(-1)
    return torch.addcmul(real * real, imaginary, imaginary)


def _stft_power(window: Tensor, seconds: tuple[int, ...]) -> Tensor:
    return power_of(spectra_of(window, seconds))


def _rttraq_power(window: Tensor, seconds: tuple[int, ...]) -> Tensor:
    """Of the RT-TRAQ wave. Eight windows at this rate span as long as the paper's thirty."""
    length = window.shape[-1]
    wave, streams = RtTraq(length, length - 1, windows=8), window.flatten(0, -2)
    return _stft_power(wave(streams, wave.initial_state(len(streams)))[0].reshape(window.shape) / 4, seconds)


def _dpt_power(window: Tensor, seconds: tuple[int, ...]) -> Tensor:
    """At the periods that the DPT has at 80 Hz, each bin taking the nearest."""
    periods = (4 * _FFT / torch.arange(_FFT // 2 + 1, device=window.device).clamp(min=1)).round() / 4
    spans = [abs(span) * FS for span in seconds]
    return torch.stack([dpt(window[..., -span:], periods).abs().square() * span for span in spans], -2)


SPECTRA = {"stft": _stft_power, "rttraq": _rttraq_power, "dpt": _dpt_power}
"""By name, functions from windows ``(..., samples)`` and lengths in seconds to the spectra of those last seconds."""
