"""The network that follows a faint pulse from beat to beat, where the joint fit smooths over what it does."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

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
_WIDTH, _TAPS, _DILATIONS = 64, 3, (1, 2, 4, 1, 8, 2, 1)
_SHIFTS = 4


class _Conv(nn.Linear):
    """A convolution over the beats of ``(batch, beats, channels)``. Its weights are a matrix, as Muon needs them."""

    def __init__(self, inputs: int, outputs: int, taps: int = 1, dilation: int = 1) -> None:
        super().__init__(inputs * taps, outputs, bias=False)
        self.taps, self.dilation = taps, dilation

    def forward(self, values: Tensor) -> Tensor:
        # A CPU convolves images with their channels last in about half the time of sequences.
        image, kernel = values[:, None], self.weight.view(len(self.weight), 1, self.taps, -1)
        padding, dilation = (0, self.dilation * (self.taps // 2)), (1, self.dilation)
        return F.conv2d(image.movedim(-1, 1), kernel.movedim(-1, 1), None, 1, padding, dilation).movedim(1, -1)[:, 0]


class BeatNetwork(nn.Module):
    """Gated, dilated convolutions along the beats, which read all bins of a beat at once, and the mean of all beats."""

    def __init__(self) -> None:
        super().__init__()
        self.enter, self.head = _Conv(FEATURES, _WIDTH), _Conv(_WIDTH, OUTPUTS)
        self.near = nn.ModuleList(_Conv(_WIDTH, 2 * _WIDTH, _TAPS, dilation) for dilation in _DILATIONS)
        self.usual = nn.ModuleList(nn.Linear(_WIDTH, 2 * _WIDTH, bias=False) for _ in _DILATIONS)
        self.mix = nn.ModuleList(_Conv(_WIDTH, _WIDTH) for _ in _DILATIONS)
        nn.init.zeros_(self.head.weight)

    def forward(self, features: Tensor, candidates: Tensor) -> Tensor:
        """What to add to the first correction, shape ``(batch, beats * SAMPLES)``. See `gather_beats`."""
        hidden = self.enter(features)
        for near, usual, mix in zip(self.near, self.usual, self.mix, strict=True):
            level = F.layer_norm(hidden, hidden.shape[-1:])
            values, gates = (near(level) + usual(level.mean(1, keepdim=True))).chunk(2, -1)
            hidden = hidden + mix(values * F.silu(gates))
        return beat_correction(self.head(hidden), candidates)

    def change(self, signals: Tensor, notes: Tensor) -> Tensor:
        """The same for one pulse's `Beats`, as the mean over frames that start at several places within a beat."""
        shifts = range(-SAMPLES // 2 + 1, SAMPLES // 2, SAMPLES // _SHIFTS)
        changes = self(*gather_beats(torch.stack([signals.roll(n, -1) for n in shifts]), notes.expand(_SHIFTS, -1, -1)))
        return torch.stack([change.roll(-n) for change, n in zip(changes, shifts, strict=True)]).mean(0)


@torch.no_grad()
def gather_beats(signals: Tensor, notes: Tensor) -> tuple[Tensor, Tensor]:
    """Describe each cell of a short spectrogram, and each beat, by powers and matched filters in whitened noise.

    The candidates are the residual, up to about the pulse's size; a change of gain and one of phase; the pulse's
    departure from its mean beat; that of the other sources; and the first correction. None outgrows the residual by
    much, so a clean recording changes little.

    From a batch of `Beats`, it gives features ``(batch, beats, FEATURES)``, and the candidates' real and imaginary
    parts, shape ``(batch, beats, 2, candidates, bins)``.
    """
    residual, departure, steady, others, first = _cells(signals[:, [0, 1, 2, 3, 5]]).unbind(1)
    gains = _whitening(signals[:, 0], notes[..., 0])
    size = signals.shape[-1] + 4 * _NOISE_CYCLES * SAMPLES
    response = F.interpolate(gains, size // 2 + 1, mode="linear", align_corners=True)
    spectra = torch.fft.rfft(signals[:, :5], size) * response
    white, moved, beat, leak, mother = _cells(torch.fft.irfft(spectra, size)[..., : signals.shape[-1]]).unbind(1)
    orders = torch.arange(_BINS).to(signals) / _WINDOW_CYCLES

    of_residual, of_steady = power_of(residual), power_of(steady)
    of_white, of_beat, of_leak, of_mother = map(power_of, (white, beat, leak, mother))
    local = running_mean(of_residual, 5, 1) + 1e-9
    usual = gains[..., :: _NOISE_CYCLES // _WINDOW_CYCLES][..., :_BINS] ** -2
    squeezed, turn = white * (1 + of_white / 2).sqrt().rsqrt(), steady.conj() * (of_steady + 1e-6).rsqrt()
    along = [
        squeezed * beat.conj() * (of_beat + 0.01).rsqrt(),
        squeezed * leak.conj() * (of_leak + 0.01).rsqrt(),
        departure * turn * 8 * (1 + 32 * power_of(departure)).sqrt().rsqrt(),
        first * turn * 3 * local.rsqrt(),
    ]
    by_cell = [
        *(part for cells in along for part in (cells.real, cells.imag)),
        *((power + 1e-4).log() / 3 + 1.5 for power in (of_residual, of_steady, usual.expand_as(local))),
        *((power + 0.3).log() / span for span, power in enumerate((of_white, of_beat, of_leak, of_mother), 1)),
    ]

    height = _total(of_beat) + 1
    level = _total(of_white * of_beat) / height
    error = (running_mean(level, 5, 1) / height + 1e-9).sqrt()
    error, robust = error / (1 + error), 1 / running_mean(of_white, 3, 3).clamp(min=1)
    by_beat = [notes, (level + 0.3).log(), height.log() / 2 - 1]
    for change in (beat, 1j * orders * beat):
        weight, gradient = power_of(change), (white * change.conj()).real
        shown = _total(gradient) / (_total(weight) + 1)
        fitted = _total((moved * change.conj()).real) / (_total(weight) + 0.1)
        # What plain smoothers of several lengths would add to the fit, if bursts counted for less.
        weight = _total(weight * robust) + 0.1
        smoothed = _smoothed(_total(gradient * robust) + weight * fitted) / _smoothed(weight) - fitted
        by_beat += [(5 * shown).asinh(), 2 * (shown / error).asinh(), (3 * smoothed / error).asinh()]
        by_beat += [(5 * fitted).asinh(), weight.log() / 2 - 1]
    for change in (mother, 1j * orders * mother):
        weight = _total(power_of(change)) + 1
        by_beat += [(_total((white * change.conj()).real) * weight.rsqrt()).asinh()]
        by_beat += [(10 * _total((leak * change.conj()).real) / weight).asinh()]

    limited = (cells * (local / (local + running_mean(power_of(cells), 5, 1))).sqrt() for cells in (departure, others))
    candidates = [residual * (1 + of_residual).rsqrt(), steady * error, 1j * steady * error, *limited, first]
    parts = torch.stack([cells.real for cells in candidates] + [cells.imag for cells in candidates], 2)
    return torch.cat(by_cell + by_beat, -1), parts.unflatten(2, (2, -1))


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
