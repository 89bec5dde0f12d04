"""Template subtraction: a model of the mother's ECG in a window of several seconds, to take from the leads."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.epochs import epochs_of, overlap_add
from rttraq.ecg.filters import TINY, moving_sum, robust_scale, samples

_QRS, _BEAT = samples(0.1), samples(0.5)
_NEAR = samples(0.02)
_SLOW_WAVES = samples(0.28), samples(0.42)  # how far P and T reach
_SMALL_WAVE = 100.0  # tuned: the energy of a slope, in units of the noise, that is only half trusted
_BEATS_PER_MODE = 6


def mother_ecg(leads: Tensor, valid: Tensor, beats: Tensor, gain: Tensor, fetus: Tensor) -> Tensor:
    """Her mean beat at each of her beats, with each QRS complex fitted for size, time and a few principal modes.

    Args:
        leads: Shape ``(leads, time)``.
        valid: Same shape.
        beats: The places of hers.
        gain: How well her template fits, shape ``(time,)``. Its peaks place the beats between the samples.
        fetus: Its ECG as far as it is known, which the fit of each complex then spares. Her mean beat does not, or two
            waves that it left could pass for a fetus at twice her rate, and be spared for ever.
    """
    length, lag = leads.shape[1], torch.arange(-_BEAT, _BEAT + 1, device=leads.device)
    left, middle, right = epochs_of(gain[None], beats, 1)[0].T
    shifts = ((right - left) / (2 * (2 * middle - left - right).clamp(min=TINY))).clamp(-1, 1)
    turns = torch.exp(2j * math.pi * shifts[:, None] * torch.fft.rfftfreq(256).to(leads))
    seen = epochs_of(valid.to(leads), beats, _BEAT)

    def shifted(waves: Tensor, turns: Tensor) -> Tensor:
        return torch.fft.irfft(torch.fft.rfft(waves, 256) * turns)[..., : len(lag)]

    def pasted(waves: Tensor) -> Tensor:
        return overlap_add(waves[None], beats[None], length)[0] * valid

    def with_mean(model: Tensor) -> Tensor:
        mean = (epochs_of(leads - model, beats, _BEAT) * shares).sum(1, keepdim=True)
        return model + pasted((0.7 * whole * mean).expand_as(seen))

    # At a fast rate, one beat's waves lie under the next one's. So the large complex goes first, and the rest in steps.
    core, whole = (_taper(lag.abs(), end).to(leads) for end in (_QRS, _BEAT))
    aligned = shifted(epochs_of(leads, beats, _BEAT), turns)
    shares = _shares(aligned, seen)
    complexes = shifted((aligned * shares).sum(1, keepdim=True) * core, turns.conj())
    model = pasted(complexes)
    model = with_mean(with_mean(model))

    qrs = slice(_BEAT - _QRS, _BEAT + _QRS + 1)
    rest, root = leads - model - fetus, core[qrs].sqrt()
    noise = robust_scale(rest, valid)
    known = torch.stack([complexes, torch.gradient(complexes, dim=-1)[0]], -1)[:, :, qrs] / noise[..., None, None]
    variation = _variation(epochs_of(rest / noise, beats, _QRS) * root, known * (root * seen[..., qrs])[..., None])
    model = model + noise * pasted(variation * root)

    # The P and the T wave come earlier or later with each interval.
    slope = moving_sum(torch.gradient(model - pasted(complexes), dim=-1)[0], _NEAR) / noise
    slopes, rest = (epochs_of(rows * valid, beats, _BEAT) for rows in (slope, (leads - model - fetus) / noise))
    for side, end in zip((-1, 1), _SLOW_WAVES, strict=True):
        zone = slopes * (side * lag > 0) * (1 - core) * _taper(side * lag, end)
        delays = (zone * rest).sum((0, 2)) / ((zone * slopes).sum((0, 2)) + _SMALL_WAVE)
        model = model + noise * pasted(delays[:, None] * zone)
    return with_mean(model)


def _variation(rest: Tensor, known: Tensor) -> Tensor:
    """Project ``(leads, beats, lags)`` on two orthogonal shapes in each lead, and on the strongest modes of all."""
    fitted = (known @ ((rest[..., None, :] @ known) / (known.square().sum(-2, keepdim=True) + 1)).mT)[..., 0]
    rows = (rest - fitted).transpose(0, 1).flatten(1)
    size = rows.norm(dim=1, keepdim=True)
    tamed = rows / size.clamp(min=size.median() + TINY)  # one wild beat must not become a mode
    mixes = torch.linalg.eigh(tamed @ tamed.T)[1].flip(1)[:, : min(len(rest), len(rows) // _BEATS_PER_MODE)]
    modes = F.normalize(mixes.T @ tamed, dim=1)
    return fitted + (rows @ modes.T @ modes).unflatten(1, (len(rest), -1)).transpose(0, 1)


def _shares(epochs: Tensor, seen: Tensor) -> Tensor:
    """Weights for a mean over the beats of ``(leads, beats, lags)``, low where an artefact or a fetal complex lies.

    A plain mean would put a faint copy of each fetal complex at every one of her beats.
    """
    errors = epochs - (epochs * seen).sum(1, keepdim=True) / seen.sum(1, keepdim=True).clamp(min=1)
    size = moving_sum((errors * seen).square(), _NEAR).where(seen > 0, torch.nan)
    usual = size[..., ::_NEAR].nanmedian(1, keepdim=True).values.repeat_interleave(_NEAR, -1)[..., : size.shape[-1]]
    weights = seen * (2 * usual / size).nan_to_num(1).clamp(0, 1).square()
    return weights / weights.sum(1, keepdim=True).clamp(min=1)


def _taper(lag: Tensor, end: int) -> Tensor:
    """1, falling smoothly to 0 over the 50 ms before a lag of ``end``."""
    return (math.pi / 2 * ((end + 1 - lag) / samples(0.05)).clamp(0, 1)).sin().square()
