"""What the beat network is shown of each beat, and the corrections that it chooses among."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.beats import NOTES, SAMPLES
from dqpp.deep_prior.evidence import power_of, running_mean
from dqpp.dsp.spectrogram import Stft

_WINDOW_CYCLES, _BINS, _CANDIDATES = 4, 22, 6
_OF_A_CELL, _OF_A_BEAT = 15, NOTES + 22
FEATURES, OUTPUTS = _OF_A_CELL * _BINS + _OF_A_BEAT, _CANDIDATES * _BINS + 2
LEAST_BEATS = 32
"""With fewer, the noise cannot be told."""

_NOISE_CYCLES = 16
_SPREADS_BEATS, _REACH_BEATS = (0.01, 1.2, 3.0, 8.0), 24
_STFT = Stft(_WINDOW_CYCLES * SAMPLES, SAMPLES)


class BeatEvidence(NamedTuple):
    """Of a batch, with a frame for each beat.

    Attributes:
        features: Shape ``(batch, beats, FEATURES)``.
        candidates: Real and imaginary parts, shape ``(batch, beats, 2, candidates, bins)``.
    """

    features: Tensor
    candidates: Tensor


@torch.no_grad()
def gather_beats(signals: Tensor, notes: Tensor) -> BeatEvidence:
    """Describe each cell of a short spectrogram, and each beat, by powers and matched filters in whitened noise.

    The candidates are the residual, up to about the pulse's size; a change of gain and one of phase; the pulse's
    departure from its mean beat; that of the other sources; and the first correction. None outgrows the residual by
    much, so a clean recording changes little.

    Args:
        signals: A batch of `Beats.signals`.
        notes: A batch of `Beats.notes`.
    """
    residual, departure, steady, others, first = _cells(signals[:, [0, 1, 2, 3, 5]]).unbind(1)
    gains = _whitening(signals[:, 0], notes[..., 0])
    size = signals.shape[-1] + 4 * _NOISE_CYCLES * SAMPLES
    response = F.interpolate(gains, size // 2 + 1, mode="linear", align_corners=True)
    spectra = torch.fft.rfft(signals[:, :5], size) * response
    white, moved, beat, theirs, mother = _cells(torch.fft.irfft(spectra, size)[..., : signals.shape[-1]]).unbind(1)
    orders = torch.arange(_BINS).to(signals) / _WINDOW_CYCLES

    of_residual, of_steady, of_white, of_beat, of_theirs, of_mother = map(
        power_of, (residual, steady, white, beat, theirs, mother)
    )
    local = running_mean(of_residual, 5, 1) + 1e-9
    usual = gains[..., :: _NOISE_CYCLES // _WINDOW_CYCLES][..., :_BINS] ** -2
    squeezed, turn = white * (1 + of_white / 2).sqrt().rsqrt(), steady.conj() * (of_steady + 1e-6).rsqrt()
    along = [
        squeezed * beat.conj() * (of_beat + 0.01).rsqrt(),
        squeezed * theirs.conj() * (of_theirs + 0.01).rsqrt(),
        departure * turn * 8 * (1 + 32 * power_of(departure)).sqrt().rsqrt(),
        first * turn * 3 * local.rsqrt(),
    ]
    by_cell = [
        *(part for cells in along for part in (cells.real, cells.imag)),
        *((power + 1e-4).log() / 3 + 1.5 for power in (of_residual, of_steady, usual.expand_as(local))),
        *((power + 0.3).log() / span for span, power in enumerate((of_white, of_beat, of_theirs, of_mother), 1)),
    ]

    height = _total(of_beat) + 1
    level = _total(of_white * of_beat) / height
    doubt = (running_mean(level, 5, 1) / height + 1e-9).sqrt()
    doubt, trust = doubt / (1 + doubt), 1 / running_mean(of_white, 3, 3).clamp(min=1)
    by_beat = [notes, (level + 0.3).log(), height.log() / 2 - 1]
    for change in (beat, 1j * orders * beat):
        weight, pull = power_of(change), (white * change.conj()).real
        shown = _total(pull) / (_total(weight) + 1)
        fitted = _total((moved * change.conj()).real) / (_total(weight) + 0.1)
        # What plain smoothers of several lengths would add to the fit, if bursts counted for less.
        weight = _total(weight * trust) + 0.1
        smoothed = _smoothed(_total(pull * trust) + weight * fitted) / _smoothed(weight) - fitted
        by_beat += [(5 * shown).asinh(), 2 * (shown / doubt).asinh(), (3 * smoothed / doubt).asinh()]
        by_beat += [(5 * fitted).asinh(), weight.log() / 2 - 1]
    for change in (mother, 1j * orders * mother):
        weight = _total(power_of(change)) + 1
        by_beat += [(_total((white * change.conj()).real) * weight.rsqrt()).asinh()]
        by_beat += [(10 * _total((theirs * change.conj()).real) / weight).asinh()]

    limited = (cells * (local / (local + running_mean(power_of(cells), 5, 1))).sqrt() for cells in (departure, others))
    candidates = [residual * (1 + of_residual).rsqrt(), steady * doubt, 1j * steady * doubt, *limited, first]
    parts = torch.stack([cells.real for cells in candidates] + [cells.imag for cells in candidates], 2)
    return BeatEvidence(torch.cat(by_cell + by_beat, -1), parts.unflatten(2, (2, -1)))


def beat_correction(outputs: Tensor, candidates: Tensor) -> Tensor:
    """Weigh the candidates by ``(batch, beats, OUTPUTS)``. Gives what to add to the first correction, as a signal."""
    gain, phase, share, others = outputs.split([1, 1, _BINS, (_CANDIDATES - 1) * _BINS], -1)
    # The candidates' scales are tuned, so that none swamps the others early in training.
    weights = others.unflatten(-1, (-1, _BINS)) * outputs.new_tensor([[0.15], [0.15], [0.2], [0.05], [0.5]])
    orders = torch.arange(_BINS).to(outputs) / _WINDOW_CYCLES
    # All harmonics share most of a change of gain or of phase.
    common = torch.stack([torch.sigmoid(share - 3), (0.5 * gain).expand_as(share), 0.3 * phase * orders], 2)
    parts = (weights[:, :, None] * candidates[:, :, :, 1:]).sum(3)
    parts = parts + (common[:, :, None] * candidates[:, :, :, :3]).sum(3)
    cells = F.pad(torch.complex(*parts.unbind(2)), (0, _STFT.window // 2 + 1 - _BINS))
    return _STFT.inverse(cells.mT * SAMPLES, outputs.shape[1] * SAMPLES)


def _cells(signals: Tensor) -> Tensor:
    """From ``(..., beats * SAMPLES)`` to ``(..., beats, bins)``, in which a cosine's cell is its amplitude."""
    return _STFT(signals / SAMPLES).mT[..., :-1, :_BINS].contiguous()


def _whitening(residual: Tensor, observed: Tensor) -> Tensor:
    """Gains ``(batch, 1, frequencies)`` up to Nyquist, under which the residual's usual cell has about unit power."""
    window = _NOISE_CYCLES * SAMPLES
    frames = residual.unfold(-1, window, window // 2) * torch.hann_window(window).to(residual)
    heard = observed.unfold(-1, _NOISE_CYCLES, _NOISE_CYCLES // 2).mean(-1, keepdim=True)
    power = running_mean(power_of(torch.fft.rfft(frames)), 1, 3) / (heard + 1e-3)
    usual = power.where(heard >= heard.amax(1, keepdim=True) / 2, torch.nan).nanmedian(1, keepdim=True).values
    usual = running_mean(usual, 1, 3)
    # A band that was filtered out must not look like a precise one.
    usual = usual.maximum(usual[..., : window // 3].quantile(0.1, -1, keepdim=True)) + 1e-9
    return usual.rsqrt() * SAMPLES * math.sqrt(_NOISE_CYCLES / _WINDOW_CYCLES)


def _total(values: Tensor) -> Tensor:
    return values.sum(-1, keepdim=True)


def _smoothed(values: Tensor) -> Tensor:
    """From ``(batch, beats, 1)`` to its sums under Gaussians of each spread, ``(batch, beats, spreads)``."""
    lags = torch.arange(-_REACH_BEATS, _REACH_BEATS + 1).to(values)[:, None]
    kernels = torch.exp(-0.5 * (lags / values.new_tensor(_SPREADS_BEATS)).square().clamp(max=60))
    return F.pad(values[..., 0], (_REACH_BEATS, _REACH_BEATS)).unfold(-1, len(lags), 1) @ kernels
