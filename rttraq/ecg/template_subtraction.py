"""Template subtraction: a model of the mother's ECG in a window, to take from the leads."""

import math
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.filters import TINY, moving_sum, robust_scale, samples

_QRS, _BEFORE, _BEAT = samples(0.1), samples(0.35), samples(0.5)
_NEAR = samples(0.02)
_SLOW_WAVES = samples(0.28), samples(0.42)  # how far P and T reach
_SMALL_WAVE = 100.0  # tuned: the energy of a slope, in units of the noise, that is only half trusted
_PHASES = 150
_BEATS_PER_MODE, _FEWEST_BEATS = 6, 3


def mother_ecg(leads: Tensor, valid: Tensor, beats: Epochs, gain: Tensor, fetus: Tensor) -> Tensor:
    """Her mean beat at each of her beats, with each QRS complex fitted for size, time and a few principal modes.

    Args:
        leads: Shape ``(streams, leads, time)``.
        valid: Same shape.
        beats: Hers.
        gain: How well her template fits, shape ``(streams, time)``. Its peaks place the beats between the samples.
        fetus: Its ECG as far as it is known, which the fit of each complex then spares. Her mean beat does not, or two
            waves that it left could pass for a fetus at twice her rate, and be spared for ever.
    """
    length, lag = leads.shape[-1], torch.arange(-_BEAT, _BEAT + 1, device=leads.device)
    left, middle, right = beats.cut(gain[:, None], 1).unbind(-1)
    shifts = ((right - left) / (2 * (2 * middle - left - right).clamp(min=TINY))).clamp(-1, 1)
    turns = torch.exp(2j * math.pi * shifts[..., None] * torch.fft.rfftfreq(256).to(leads))
    seen = beats.cut(valid.to(leads), _BEAT)

    def shifted(waves: Tensor, turns: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(waves, 256) * turns)[..., : len(lag)]

    def pasted(waves: Tensor) -> Tensor:
        return beats.paste(waves, length) * valid

    def with_mean(model: Tensor) -> Tensor:
        return model + pasted(whole * (beats.cut(leads - model, _BEAT) * shares).sum(2, keepdim=True)) / overlap

    # At a fast rate, one beat's waves lie under the next one's. So the QRS complex goes first, and then P and T.
    core, whole = _taper(lag.abs(), _QRS).to(leads), (_taper(-lag, _BEFORE) * _taper(lag, _BEAT)).to(leads)
    overlap = beats.paste(whole[None, None, None], length).clamp(min=1)
    aligned = shifted(beats.cut(leads, _BEAT), turns)
    shares = _shares(aligned, seen)
    complexes = shifted((aligned * shares).sum(2, keepdim=True) * core, turns.conj())
    spikes = pasted(complexes)
    model, cycle_mean = spikes, _cycle_mean(leads - spikes, valid, beats)
    for _ in range(2):
        model = with_mean(model)
        model = model + cycle_mean(leads - model)

    qrs = slice(_BEAT - _QRS, _BEAT + _QRS + 1)
    residual, root = leads - model - fetus, core[qrs].sqrt()
    noise = robust_scale(residual, valid)
    known = torch.stack([complexes, torch.gradient(complexes, dim=-1)[0]], -1)[..., qrs, :] / noise[..., None, None]
    known = known * (root * seen[..., qrs])[..., None]
    model = model + noise * pasted(_variation(beats.cut(residual / noise, _QRS) * root, known, beats.real) * root)

    # The P and the T wave come earlier or later with each interval.
    slope = moving_sum(torch.gradient(model - spikes, dim=-1)[0], _NEAR) / noise
    slopes, residual = (beats.cut(rows * valid, _BEAT) for rows in (slope, (leads - model - fetus) / noise))
    for side, end in zip((-1, 1), _SLOW_WAVES, strict=True):
        zone = slopes * (side * lag > 0) * (1 - core) * _taper(side * lag, end)
        delays = (zone * residual).sum((1, 3), True) / ((zone * slopes).sum((1, 3), True) + _SMALL_WAVE)
        model = model + noise * pasted(delays * zone)
    return with_mean(model) * (beats.real.sum(-1) >= _FEWEST_BEATS)[:, None, None]


def _cycle_mean(leads: Tensor, valid: Tensor, beats: Epochs) -> Callable[[Tensor], Tensor]:
    """The mean over her cycles of what stretches with the interval, as the T wave partly does."""
    starts, intervals = beats.places[:, :-1], beats.places.diff().clamp(min=1)
    phases = torch.linspace(0, 1, _PHASES).to(leads)

    def cycles(rows: Tensor) -> Tensor:
        return _read(rows, (starts[..., None] + intervals[..., None] * phases).flatten(1)).unflatten(2, (-1, _PHASES))

    seen = (cycles(valid.to(leads)) == 1) & beats.real[:, None, 1:, None]
    shares = _shares(cycles(leads), seen.to(leads)) * (8 * phases.minimum(1 - phases)).clamp(max=1)
    time = torch.arange(leads.shape[-1], device=leads.device).repeat(len(leads), 1)
    cycle = (torch.searchsorted(starts.contiguous(), time, right=True) - 1).clamp(min=0)
    phase = (time - starts.gather(1, cycle)).to(leads) / intervals.gather(1, cycle)
    places = (_PHASES - 1) * phase.clamp(0, 1) * beats.real[:, 1:].gather(1, cycle)
    return lambda rows: _read((cycles(rows) * shares).sum(2), places) * valid


def _read(rows: Tensor, places: Tensor) -> Tensor:
    """``(streams, rows, time)`` at the fractional samples ``(streams, places)``, by straight lines."""
    before = places.long().clamp(max=rows.shape[2] - 2)[:, None].expand(-1, rows.shape[1], -1)
    return rows.gather(2, before).lerp(rows.gather(2, before + 1), places[:, None] - before)


def _variation(residual: Tensor, known: Tensor, real: Tensor) -> Tensor:
    """Project ``(streams, leads, beats, lags)`` on two orthogonal shapes a lead, and on the strongest modes of all."""
    fitted = (known @ ((residual[..., None, :] @ known) / (known.square().sum(-2, keepdim=True) + 1)).mT)[..., 0]
    leads, rows = residual.shape[1], (residual - fitted).transpose(1, 2).flatten(2)
    size = rows.norm(dim=-1, keepdim=True)
    usual = size.where(real[..., None], torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(0)
    tamed = rows / size.maximum(usual + TINY)  # one wild beat must not become a mode
    mixes = torch.linalg.eigh(tamed @ tamed.mT)[1].flip(-1)[..., :leads]
    used = torch.arange(mixes.shape[-1], device=real.device) < real.sum(-1, keepdim=True) // _BEATS_PER_MODE
    modes = F.normalize(mixes.mT @ tamed, dim=-1) * used[..., None]
    return fitted + (rows @ modes.mT @ modes).unflatten(-1, (leads, -1)).transpose(1, 2)


def _shares(epochs: Tensor, seen: Tensor) -> Tensor:
    """Weights for a mean over the beats of ``(..., beats, lags)``, low where an artefact or a fetal complex lies.

    A plain mean would put a faint copy of each fetal complex at every one of her beats.
    """
    errors = epochs - (epochs * seen).sum(-2, keepdim=True) / seen.sum(-2, keepdim=True).clamp(min=1)
    size = moving_sum((errors * seen).square(), _NEAR).where(seen > 0, torch.nan)
    usual = size[..., ::_NEAR].nanmedian(-2, keepdim=True).values.repeat_interleave(_NEAR, -1)[..., : size.shape[-1]]
    weights = seen * (2 * usual / size).nan_to_num(1).clamp(0, 1).square()
    return weights / weights.sum(-2, keepdim=True).clamp(min=1)


def _taper(lag: Tensor, end: int) -> Tensor:
    """1, falling smoothly to 0 over the 50 ms before a lag of ``end``."""
    return (math.pi / 2 * ((end + 1 - lag) / samples(0.05)).clamp(0, 1)).sin().square()
