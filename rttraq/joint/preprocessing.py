"""The last seconds of a signal, and what is done to them before their spectra are taken.

A window has shape ``(..., samples)`` at `FS`, newest sample last, and comes with a mask ``valid`` of zeros and ones.
"""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.filters import cached_table, running_mean

FS = 20
"""The working rate in Hz."""

HIGHEST_HZ = 9.3
"""No harmonic above this is modelled."""

FOLDING_BELOW_HZ, FOLDED_HARMONICS = 26.0, 10
"""Below this sampling rate, so many of a pulse's harmonics may fold back among the heart rates."""

_PRE_EMPHASIS = 0.9  # tuned
_HARMONICS = 6
_CARRIERS, _STRONGER = 4, 2.0  # the harmonics that may give the phase, and how much more power they need
_ABOVE_FETUS_HZ = 3.0  # a lower harmonic's envelope would follow the fetus, and cancel it
_SILENCE = torch.finfo(torch.float32).tiny ** 0.5  # also in double precision, or products of powers would underflow
_BREATHING_HARMONICS = 2
_LOW_BAND = 0.72  # tuned, as a share of the pulse's rate
_BREATH_LOW_HZ, _BREATH_HIGH_HZ = 0.15, 0.55
_LOW_PASS_ORDER = 10
_QUIETEST = 0.3  # of the mean variance: a few beats cannot show that a phase is quieter
_LOW_BAND_COLUMNS = 40


def detrend(window: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Remove the straight line that fits the valid samples. Returns the rest at unit power, and the power it had."""
    count = valid.sum(-1, keepdim=True).clamp(min=1)
    time = torch.linspace(-1, 1, window.shape[-1], dtype=window.dtype, device=window.device)
    time = (time - (time * valid).sum(-1, keepdim=True) / count) * valid
    window = (window - (window * valid).sum(-1, keepdim=True) / count) * valid
    window = window - time * (window * time).sum(-1, keepdim=True) / (time.square().sum(-1, keepdim=True) + 1e-9)
    return unit_power(window, valid)


def unit_power(window: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Scale the valid samples to unit power. Also returns the power that they had, shape ``(..., 1)``."""
    count = valid.sum(-1, keepdim=True).clamp(min=1)
    power = window.square().sum(-1, keepdim=True) / count + _SILENCE
    return window * power.rsqrt(), power


def pre_emphasis(window: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The pre-emphasis filter ``x[n] - 0.9 x[n - 1]``, under which breathing leaks less. One sample shorter."""
    both = valid[..., 1:] * valid[..., :-1]
    return (window[..., 1:] - _PRE_EMPHASIS * window[..., :-1]) * both, both


def low_passed(window: Tensor, top_hz: float) -> Tensor:
    """A causal Butterworth filter, so that the newest samples are as clean as any. The first 3 s are spoilt."""
    length = window.shape[-1]
    if top_hz >= FS / 2:
        return window
    passed: Tensor = torch.fft.irfft(torch.fft.rfft(window) * low_pass(top_hz, length, window.device, window.dtype))
    return passed


@cached_table
def low_pass(top_hz: float, length: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """That filter's complex response at the frequencies of a real FFT of an even ``length``."""
    angles = math.pi * torch.arange(length // 2 + 1, dtype=torch.float64) / length
    warped = angles.tan() / math.tan(math.pi * min(top_hz / FS, 0.4999))
    poles = torch.exp(0.5j * math.pi * (1 + (2 * torch.arange(_LOW_PASS_ORDER).double() + 1) / _LOW_PASS_ORDER))
    return (1 / (1j * warped[:, None] - poles)).prod(-1).to(device, dtype.to_complex())


def suppress_bursts(window: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """Turn down bursts. Returns the window and the gain that each sample got."""
    power = running_mean(window.square(), FS + 1) / (running_mean(valid, FS + 1) + 1e-3) + 1e-12
    usual = ((power.log() * valid).sum(-1, keepdim=True) / valid.sum(-1, keepdim=True).clamp(min=1)).exp()
    gain = valid * 3 / (2 + running_mean(power / usual, FS // 2 + 1).clamp(min=1))
    return window * gain, gain


def pulse_model(
    window: Tensor,
    valid: Tensor,
    rate_hz: Tensor,
    breath: Tensor,
    envelope_beats: float = 0.6,
    sampled_hz: float = math.inf,
    others: Tensor | None = None,
    knot_samples: int = 16,
) -> tuple[Tensor, Tensor]:
    """Model a pulse of about ``rate_hz`` (shape ``(..., 1)``), and everything slower.

    A harmonic's envelope, blurred over ``envelope_beats``, gives the pulse's gain and phase, and least squares
    gives its shape. The model includes the harmonics that sampling at ``sampled_hz`` has folded back.

    Returns:
        What that model leaves of the window and of ``others``, shape ``(..., windows, samples)``, each with a shape of
        its own. And rows ``(..., rows, samples)`` for `project_out` that also correct gain and phase, every
        ``knot_samples``, and let the shape follow ``breath`` (from `analytic_breath`). They cancel more, but lose a
        pulse near a harmonic.
    """
    length = window.shape[-1]
    time_s = torch.arange(length).to(window) / FS
    gain, phase = _gain_and_phase(window, valid, rate_hz, envelope_beats)
    orders = torch.arange(1, _HARMONICS + 1).to(window)[:, None]
    angles = orders * phase
    scale = gain[..., None, :] * (orders * rate_hz[..., None] < HIGHEST_HZ)
    cosines, sines = angles.cos() * scale, angles.sin() * scale

    parts = [cosines, sines, low_band_model(valid, rate_hz)]
    if sampled_hz < FOLDING_BELOW_HZ:
        high = torch.arange(2, FOLDED_HARMONICS + 1).to(window)[:, None]
        aliases = high * phase - 2 * math.pi * sampled_hz * time_s
        folds = gain[..., None, :] * ((high * rate_hz[..., None] - sampled_hz).abs() < 0.6 * sampled_hz)
        parts += [aliases.cos() * folds, aliases.sin() * folds]
    shared = torch.cat(parts, -2)
    windows = window[..., None, :] if others is None else torch.cat([window[..., None, :], others], -2)
    values = _least_squares(shared, 1e-3)(windows)
    left, values = windows - values.mT @ shared, values[..., :1]
    of_cosines, of_sines = values[..., :_HARMONICS, :], values[..., _HARMONICS : 2 * _HARMONICS, :]
    wave = (of_cosines * cosines + of_sines * sines).sum(-2, keepdim=True)
    slope = (orders * (of_sines * cosines - of_cosines * sines)).sum(-2, keepdim=True)
    knots = torch.arange(length - 1, -knot_samples, -knot_samples).to(window)[:, None]
    distance = (torch.arange(length).to(window) - knots) / (0.6 * knot_samples)
    hats = (torch.exp(-0.5 * distance.square().clamp(max=25)) - 1e-5).clamp(min=0)
    changes = [0.2 * hats * part * (part.square().mean(-1, keepdim=True) + 1e-9).rsqrt() for part in (wave, slope)]
    lowest = torch.cat([cosines[..., :_BREATHING_HARMONICS, :], sines[..., :_BREATHING_HARMONICS, :]], -2)
    changes += [lowest * part[..., None, :] for part in (breath.real, breath.imag)]
    return left, torch.cat([shared, *changes], -2)


def _gain_and_phase(window: Tensor, valid: Tensor, rate_hz: Tensor, beats: float) -> tuple[Tensor, Tensor]:
    """From the envelope of the fundamental, or of a harmonic that is both stronger and steadier.

    The phase of a faint fundamental is noisy, and harmonic k would get k times that noise. It has a new axis of one.
    """
    length, orders = window.shape[-1], torch.arange(1, _CARRIERS + 1).to(window)[:, None]
    size, turns = length + 4 * FS, 2 * math.pi * rate_hz[..., None] * torch.arange(length).to(window) / FS
    blur = torch.exp(-2 * (math.pi * beats * torch.fft.fftfreq(size, 1 / FS).to(window) / rate_hz[..., None]) ** 2)
    turned = window[..., None, :] * torch.exp(-1j * orders * turns)
    blurred = torch.fft.ifft(torch.fft.fft(torch.cat([turned, valid[..., None, :] + 0j], -2), size) * blur)[
        ..., :length
    ]
    envelopes, cover = blurred[..., :-1, :], blurred[..., -1:, :].real.clamp(min=0.05)
    gains = (envelopes.abs().square() + 1e-12).sqrt() / cover * valid[..., None, :]
    power = gains.square().mean(-1, keepdim=True) + 1e-12
    gains = gains * power.rsqrt()
    steadiness = gains.mean(-1, keepdim=True)
    is_better = (power > _STRONGER * power[..., :1, :]) & (steadiness > steadiness[..., :1, :])
    best = (power * is_better * (orders * rate_hz[..., None] > _ABOVE_FETUS_HZ)).argmax(-2, keepdim=True)
    angles = (envelopes.take_along_dim(best, -2) + 1e-9).angle()
    slips = F.pad(angles.diff() / (2 * math.pi), (1, 0)).round().cumsum(-1)
    return gains.take_along_dim(best, -2)[..., 0, :], turns + (angles - 2 * math.pi * slips) / (best + 1)


def between_beats(residual: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Weigh a residual ``(..., 1, samples)`` by its inverse variance at each phase of the pulse that was cancelled.

    What is left of that pulse comes with each of its beats, and is turned down. Another heart knows nothing of them,
    and keeps its size. ``rows`` are from `pulse_model`. Also returns how deeply the variance swings, ``(..., 1)``.
    """
    waves, power = rows[..., : 2 * _HARMONICS, :], residual.square()
    power = power / (power.mean(-1, keepdim=True) + 1e-12) - 1
    swing = power @ waves.mT @ waves * (2 / power.shape[-1])
    gain = (1 + swing).clamp(min=_QUIETEST).reciprocal()
    return residual * gain / gain.mean(-1, keepdim=True), (swing.square().mean(-1) + 1e-12).sqrt()


def low_band_model(valid: Tensor, rate_hz: Tensor) -> Tensor:
    """Rows ``(..., rows, samples)`` for all that is slower than a pulse of ``rate_hz``."""
    length, steps = valid.shape[-1], torch.arange(_LOW_BAND_COLUMNS).to(valid)[:, None]
    fade = torch.sigmoid(_LOW_BAND * rate_hz[..., None] * 2 * length / FS - steps)
    return _cosines(length, valid.device, valid.dtype) * fade.square() * valid[..., None, :]


def project_out(rows: Tensor, windows: Tensor, ridge: float = 1e-4) -> Tensor:
    """The residual of each of ``(..., windows, samples)`` after a ridge regression on ``rows``."""
    return projector(rows, ridge)(windows)


def projector(rows: Tensor, ridge: float = 1e-4) -> Callable[[Tensor], Tensor]:
    """`project_out` for windows that are not all known yet."""
    fit = _least_squares(rows, ridge)
    return lambda windows: windows - fit(windows).mT @ rows


def analytic_breath(window: Tensor) -> Tensor:
    """The analytic signal of the breathing band, with unit power."""
    size = 2 * window.shape[-1]
    hz = torch.fft.rfftfreq(size, 1 / FS).to(window)
    band = torch.sigmoid(40 * (hz - _BREATH_LOW_HZ)) * torch.sigmoid(20 * (_BREATH_HIGH_HZ - hz))
    breath: Tensor = torch.fft.ifft(torch.fft.rfft(window, size) * band, size)[..., : window.shape[-1]]
    return breath * ((breath.real.square() + breath.imag.square()).mean(-1, keepdim=True) + 1e-12).rsqrt()


def _least_squares(rows: Tensor, ridge: float) -> Callable[[Tensor], Tensor]:
    """From windows to the weights of ``rows`` that best give them, shape ``(..., rows, windows)``."""
    gram = rows @ rows.mT
    gram.diagonal(0, -2, -1).add_(ridge * rows.shape[-1])
    factor = torch.linalg.cholesky_ex(gram, upper=True)[0]
    return lambda windows: torch.cholesky_solve(rows @ windows.mT, factor, upper=True)


@cached_table
def _cosines(length: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    steps = torch.arange(_LOW_BAND_COLUMNS, device=device, dtype=dtype)[:, None]
    return torch.cos(math.pi * steps * (torch.arange(length, device=device, dtype=dtype) + 0.5) / length)
