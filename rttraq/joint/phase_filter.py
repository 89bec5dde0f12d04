"""A Bayesian filter over the faint pulse's rate, phase and shape, which adds up its beats coherently."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.filters import cached_table, running_mean
from rttraq.joint.preprocessing import FS, HIGHEST_HZ
from rttraq.joint.roles import FAINT

_PHASES, _SHAPES = 12, 5  # the last shape is a plain sine
_LAGS_S = (0, 3)  # an older second is cleaner, since the beam and the cancellation have seen both its sides

# All of these are tuned, and none is critical.
_AMPLITUDES = (0.26, 0.55)  # of the fundamental, in noise of unit power
_SECOND_HARMONIC, _FIRST_SHAPE_RAD = 0.7, 2.4  # a pulse in light has this angle, after pre-emphasis
_STEPS_BPM, _STEP_SHARES, _JITTER_RAD = (1.5, 5.0), (0.85, 0.15), 0.27  # a second's change of rate and of phase
_NEW_AMPLITUDE, _RESTART = 0.03, 1e-3  # chances a second
# At each lag, the power that the rates' posterior is raised to each second, so that no line starves the others.
_TEMPERING = (0.8, 0.95)
_FLOOR_BINS, _BURST_POWER = (71, 45), 0.1

_BAND, _REACH = 8, 16  # rates in a block of the steps' matrix; a step over more than the reach is rarer than a restart


class _Tables(NamedTuple):
    """A rate's states go by shape, then by amplitude, then by phase."""

    carriers: Tensor  # one second of the cosine and sine of two harmonics, shape (rates, FS, 4)
    mixes: Tensor  # how much of each of those a state's wave has, shape (4, states)
    energy: Tensor  # half that wave's sum of squares, shape (rates, 1, states). Both are in bits, since exp2 is faster.
    turn: Tensor  # from amplitude and phase to the next, shape (rates, amplitudes * phases, amplitudes * phases)
    steps: Tensor  # to rate from rate
    bands: Tensor  # its rows in blocks, each with only the columns within its reach
    parts: Tensor  # adds up all states, the strong ones and the sines, shape (3, states)


def initial_belief(streams: int, signals: int) -> Tensor:
    """No knowledge. Shape ``(streams, signals * lags, rates, states)``."""
    states = FAINT.rates, len(_AMPLITUDES) * _SHAPES * _PHASES
    return torch.full((streams, signals * len(_LAGS_S), *states), 1 / math.prod(states))


def coherent_evidence(
    windows: Tensor, power: Tensor, valid: Tensor, belief: Tensor, band: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Advance the filter by one second for each window.

    A spectrum adds up beats only while the rate stands still, and lags by half its window. This filter follows the
    phase φ along any course of the rate. Its model is ``a (cos φ + 0.7 cos(2φ + θ))`` in white noise, on a grid of
    rate, φ, amplitude a and shape θ. The shapes go round the circle, so either polarity will do, and one has no
    second harmonic, as a lamp's flicker has none.

    Args:
        windows: Shape ``(streams * rows, signals, samples)``. Each signal is filtered on its own, at each lag.
        power: Their spectra, shape ``(streams * rows, signals, bins)``.
        valid: Their mask, shape ``(streams * rows, samples)``.
        belief: Before the first row. See `initial_belief`.
        band: The gain of a low-pass that the windows have been through, shape ``(streams * rows, 1, bins)``.

    Returns:
        Features of shape ``(streams * rows, 4 * signals * lags, rates)``, and the belief after the last row. For each
        rate they are the log-likelihood ratio of the second against noise, the log posterior, the amplitude, and the
        log odds of a plain sine.

    References:
        Streit and Barrett 1990, Frequency line tracking using hidden Markov models, doi:10.1109/29.52700.
    """
    tables, (streams, filters, rates, states) = _tables(windows.device, windows.dtype), belief.shape

    def by_row(samples: Tensor) -> Tensor:
        """Shape ``(rows, streams * filters, FS)``."""
        seconds = samples.unflatten(-1, (-1, FS))[..., [-1 - lag for lag in _LAGS_S], :]
        return seconds.reshape(streams, -1, filters, FS).transpose(0, 1).flatten(1, 2)

    white = _whitened(windows, power, valid, torch.ones_like(power) if band is None else band)
    shares = by_row(valid[:, None].expand_as(windows)).mean(-1, keepdim=True)
    seconds = torch.einsum("tsn,rnk->trsk", by_row(white), tables.carriers).contiguous()
    belief, restart = belief.to(windows).flatten(0, 1).transpose(0, 1), windows.new_tensor(_RESTART / rates / states)
    tempering = windows.new_tensor(_TEMPERING).repeat(streams * filters // len(_LAGS_S))
    posteriors, sums = [belief.sum(-1)], []
    for second, share in zip(seconds, shares, strict=True):
        near = F.pad(belief.reshape(rates, -1), (0, 0, _REACH, _REACH)).unfold(0, _BAND + 2 * _REACH, _BAND).mT
        likelihood = (second @ tables.mixes).addcmul_(tables.energy, share, value=-1).exp2_()
        belief = torch.bmm(tables.bands, near).add_(restart).view(rates, -1, states).mul_(likelihood)
        sums.append(F.linear(belief, tables.parts))
        after = sums[-1][..., 0]
        tempered = after**tempering
        posteriors.append(tempered / tempered.sum(0))
        belief = belief.mul_((posteriors[-1] / after)[..., None]).view(rates, -1, tables.turn.shape[-1]) @ tables.turn
    priors = tables.steps @ torch.stack(posteriors[:-1]) + _RESTART / rates
    by_filter = torch.cat([priors[..., None], torch.stack(sums)], -1).unflatten(2, (streams, filters))
    before, after, strong, sine = by_filter.permute(4, 2, 0, 3, 1).flatten(1, 2)
    posterior = rates * after / after.sum(-1, keepdim=True)
    ratio, plain = (after / before).log() / 1.5, (sine / after).logit(1e-4) / 4
    features = torch.cat([ratio, (posterior + 1e-3).log() / 3, 2 * strong / after - 1, plain], 1)
    return features, belief.view(rates, streams, filters, states).permute(1, 2, 0, 3)


def _whitened(windows: Tensor, power: Tensor, valid: Tensor, band: Tensor) -> Tensor:
    """Flatten the spectrum's broad shape, and scale every few seconds to unit power. Bursts end up a little weaker."""
    floor = running_mean(running_mean((power + 1e-12).sqrt(), _FLOOR_BINS[0]), _FLOOR_BINS[1])[..., ::2]
    size, valid = 2 * (floor.shape[-1] - 1), valid[:, None]
    white: Tensor = (
        torch.fft.irfft(torch.fft.rfft(windows, size) * (band[..., ::2] / floor), size)[..., : windows.shape[-1]]
        * valid
    )
    local = running_mean(white.square(), 2 * FS + 1) / (running_mean(valid, 2 * FS + 1) + 1e-3) + 1e-6
    usual = ((local.log() * valid).sum(-1, keepdim=True) / valid.sum(-1, keepdim=True).clamp(min=1)).exp()
    return white * (local / band.square().mean(-1, keepdim=True)).rsqrt() / (local / usual).clamp(min=1) ** _BURST_POWER


@cached_table
def _tables(device: torch.device, dtype: torch.dtype) -> _Tables:
    like = torch.zeros((), device=device, dtype=dtype)
    bpm, phases = FAINT.grid(like), torch.arange(_PHASES).to(like) * 2 * math.pi / _PHASES
    hz, shapes = bpm[:, None, None] / 60, torch.arange(_SHAPES).to(like)[:, None]
    sine, shapes = shapes == _SHAPES - 1, _FIRST_SHAPE_RAD + shapes * 2 * math.pi / (_SHAPES - 1)
    angles = 2 * math.pi * hz * torch.arange(FS).to(like)[:, None] / FS
    second = _SECOND_HARMONIC * (2 * hz < HIGHEST_HZ)
    carriers = torch.cat([angles.cos(), angles.sin(), second * (2 * angles).cos(), second * (2 * angles).sin()], -1)
    first, double = phases.expand(_SHAPES, -1), 2 * phases + shapes
    mixes = torch.stack([first.cos(), -first.sin(), ~sine * double.cos(), ~sine * -double.sin()])
    mixes = torch.cat([amplitude * mixes for amplitude in _AMPLITUDES], -1).flatten(1)
    energy = (carriers @ mixes).square().sum(1, keepdim=True) / 2

    turn = (torch.cos(phases - phases[:, None] - 2 * math.pi * hz) / _JITTER_RAD**2).softmax(-1)
    changes = like.new_tensor([[1 - _NEW_AMPLITUDE, _NEW_AMPLITUDE], [_NEW_AMPLITUDE, 1 - _NEW_AMPLITUDE]])
    steps = torch.stack(
        [
            share * (-0.5 * ((bpm - bpm[:, None]) / size).square().clamp(max=60)).softmax(0)
            for size, share in zip(_STEPS_BPM, _STEP_SHARES, strict=True)
        ]
    ).sum(0)
    steps = steps.triu(-_REACH).tril(_REACH)
    blocks = F.pad(steps, (_REACH, _REACH)).split(_BAND)
    bands = torch.stack([rows.narrow(1, number * _BAND, _BAND + 2 * _REACH) for number, rows in enumerate(blocks)])
    parts = like.new_zeros(3, _SHAPES, len(_AMPLITUDES), _PHASES)
    parts[0], parts[1, :, -1], parts[2, -1] = 1, 1, 1
    turn, bits = torch.kron(changes[None], turn), math.log2(math.e)
    return _Tables(carriers, bits * mixes, bits * energy, turn, steps, bands, parts.flatten(1))
