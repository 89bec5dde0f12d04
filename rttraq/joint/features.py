"""What the networks are shown: for each candidate rate, the spectrum at its harmonics and at its likely impostors.

Features have shape ``(windows, rates, features)``. None depends on the signal's units. Older weights
read only the first of them, so new ones go at the end.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.joint.periodograms import BIN_BPM, SPECTRA, at_multiples, at_rates, dechirped, floor_of, whitened
from rttraq.joint.phase_filter import coherent_evidence
from rttraq.joint.preprocessing import (
    FOLDED_HARMONICS,
    FOLDING_BELOW_HZ,
    FS,
    analytic_breath,
    project_out,
    pulse_model,
    running_mean,
    suppress_bursts,
    unit_power,
)
from rttraq.joint.roles import BREATH, FAINT, MEAN_S, PULSE
from rttraq.joint.spatial import RECENT, Beams
from rttraq.streaming import require


class Features(nn.Module):
    """The features of each role, on one kind of spectrum: ``stft``, ``rttraq`` or ``dpt``.

    ``windows`` are the channels' frames, shape ``(windows, channels, WINDOW)``, and ``valid`` is their mask.
    """

    def __init__(self, spectrum: str) -> None:
        super().__init__()
        require(spectrum in SPECTRA, f"spectrum is {spectrum!r}. Choose from: {', '.join(SPECTRA)}.")
        self.spectrum, self.power = spectrum, SPECTRA[spectrum]

    def breath(self, windows: Tensor, valid: Tensor) -> Tensor:
        """Breathing moves each channel in its own way, so their powers are averaged."""
        grid, shares = BREATH.grid(windows), valid.mean(-1)
        power = (self.power(windows, (32, 16, 8)) * shares[..., None, None]).sum(1) / _total(shares)
        level = (power / (power[..., : round(80 / BIN_BPM)].mean(-1, keepdim=True) + 1e-9) + 1e-3).log() / 3
        return _join(at_multiples(level, BREATH, 0.5, 1, 2, 3), grid / 20 - 1, shares.amax(1, keepdim=True))

    def pulse(self, windows: Tensor, beams: Beams) -> Tensor:
        grid, valid = PULSE.grid(windows), beams.valid.amax(1)
        both, (gain, _) = suppress_bursts(torch.stack([beams.plain, beams.strong]), valid)
        plain, (power, strong) = both[0], self.power(both, (16, 8, 4, -MEAN_S))
        level, white = _relative(power), whitened(power[:, :2]) / 2
        shares = beams.valid.mean(-1)
        each = (self.power(beams.raw, (8,)) * shares[..., None, None]).sum(1) / _total(shares)
        others = _relative(torch.cat([strong[:, ::3], each], 1))
        long = whitened(self.power(_weighted(windows, beams.weights), (32,))) / 2
        # A slow pulse, its own harmonics and bigeminy differ only in how the whole comb of lines falls off.
        comb = (_relative(power[:, :1], 1e-4) + 1) / 2
        return _join(
            at_multiples(level[:, :3], PULSE, 0.5, 0.75, 1, 1.5, 2, 3),
            grid / 60 - 2,
            *_valid_shares(gain),
            at_multiples(torch.cat([level[:, 3:], others, white, long], 1), PULSE, 1, 2),
            at_multiples(comb, PULSE, 1 / 4, 1 / 3, 2 / 3, 4 / 3, 2.5, 3, 4, 5, 6),
            at_multiples(white[:, :1], PULSE, 0.5, 1.5),
            at_multiples(self._motion(beams), PULSE, 0.5, 1, 2),
            beams.motion.new_full((len(valid), 1), min(1, beams.motion.shape[1])),
            (beams.channels.square().mean((1, 2)) + 1e-2).log()[:, None] / 2,
            valid.mean(-1, keepdim=True),
            _channel_count(beams),
            *_upstrokes(plain, valid, grid),
            (
                power[:, 0, round(300 / BIN_BPM) :].sum(-1, keepdim=True) / (power[:, 0].sum(-1, keepdim=True) + 1e-9)
                + 1e-2
            ).log()
            / 2
            + 1,
        )

    def faint(
        self, windows: Tensor, beams: Beams, pulse_bpm: Tensor, pulse_confidence: Tensor, fs: float, phases: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The strong pulse's rate and confidence have shape ``(windows,)``. ``fs`` is the stream's own rate.

        ``phases`` is the belief of `coherent_evidence`, and its successor is returned too.
        """
        grid, strong, valid = FAINT.grid(windows), pulse_bpm[:, None], beams.valid.amax(1)
        long = _weighted(windows, beams.weights)
        lasting = self.power(long, (32, 8))
        breath, breathing = analytic_breath(long)[..., -RECENT:], whitened(lasting[:, :1])
        rigid, flexible = pulse_model(beams.plain, valid, strong / 60, breath, sampled_hz=fs, others=beams.channels)
        left = project_out(flexible, torch.cat([beams.channels, beams.faint[:, None]], 1))
        residuals, beam_left = left[:, :-1] * beams.valid, left[:, -1]
        each = self.power(residuals, (16,))
        floors = floor_of(each)
        weights = beams.combined(residuals, suppress_bursts(beam_left, valid)[1], floors.mean((-2, -1)))
        whole, scale = unit_power(weights @ beams.channels, valid[:, None])
        rests = torch.cat([weights @ rigid[:, 1:], weights @ residuals], 1) * scale.rsqrt()
        rests, gain = suppress_bursts(torch.cat([rests, beam_left[:, None]], 1), valid[:, None])

        # In one call, since a live second's spectra cost less than the calls do.
        signals = torch.cat([rests, beams.faint[:, None], whole], 1)
        power, pair = self.power(signals, (16, 8, 4)), signals[:, 1::2]
        coherent, phases = coherent_evidence(pair, power[:, 1::2, 0], valid, phases)
        floor = floor_of(power[:, :4])
        first, level, beam_rest, beam = whitened(power[:, :4], floor).unbind(1)
        first, beam_rest, floor = first[:, :2], beam_rest[:, :2], floor[:, 1::2]
        chirped, beam_chirped = whitened(self.power(dechirped(pair), (8,))[..., 0, :], floor).unbind(1)
        # How far the cancelled harmonics stood above what is left: their remains are in proportion.
        height = ((power[:, 4, :1] + 1e-9) / (floor[:, 0] + 1e-9) + 1).log() / 4
        anywhere = whitened(each, floors).amax(1)

        nearest = (grid / strong).round().clamp(min=1) * strong
        own, mirror, ratio = grid.expand_as(nearest), 2 * nearest - grid, grid / strong
        # Breathing puts equal lines on both sides of every harmonic of the strong pulse. A pulse of its own has none.
        impostors = torch.stack([mirror, grid + strong, grid - strong, own / 2], 1)
        features = _join(
            at_multiples(level, FAINT, 1, 2, 3),
            at_multiples(first, FAINT, 1, 2),
            at_multiples(chirped, FAINT, 1, 2),
            at_rates(torch.cat([level[:, :1], first[:, :1]], 1), impostors),
            at_rates(height, torch.stack([own, 2 * own, nearest, 2 * nearest], 1)),
            at_rates(breathing, torch.stack([grid - nearest, (grid - nearest) / 2, own], 1)),
            torch.exp(-(grid - nearest).abs() / 5),
            torch.exp(-(grid - nearest).abs() / 20),
            torch.cos(4 * math.pi * ratio),
            ratio - 1.7,
            torch.tanh(4 * (ratio - 1)),
            grid / 60 - 2.3,
            *_valid_shares(gain[:, 1]),
            _valid_shares(valid)[0],
            at_multiples(torch.cat([beam, beam_chirped, beam_rest], 1) / 1.5, FAINT, 1, 2),
            at_rates(beam[:, :1] / 1.5, torch.stack([3 * own, mirror, nearest, own / 2], 1)),
            at_multiples(torch.cat([anywhere, breathing / 2], 1), FAINT, 1, 2),
            at_multiples(first[:, :1], FAINT, 1 / 3, 2 / 3, 1.5, 3),
            at_multiples(self._motion(beams), FAINT, 1),
            _near_alias(grid, strong, fs),
            pulse_confidence[:, None],
            valid.mean(-1, keepdim=True),
            _channel_count(beams),
            coherent,
            at_multiples(_steadiness(lasting), FAINT, 1),
        )
        return features, phases

    def _motion(self, beams: Beams) -> Tensor:
        """The accelerometer's spectrum, shape ``(windows, 1, bins)``. Zero without one."""
        if not beams.motion.shape[1]:
            return beams.motion.new_zeros(len(beams.motion), 1, 1)
        return (10 * self.power(beams.motion, (8,)).mean(1) + 1).log() / 2


def _relative(power: Tensor, least: float = 1e-2) -> Tensor:
    """Compressed power over its mean above 40 bpm."""
    return (power / (power[..., round(40 / BIN_BPM) :].mean(-1, keepdim=True) + 1e-9) + least).log() / 2


def _steadiness(power: Tensor) -> Tensor:
    """How far a line stands above its neighbours in a long spectrum, and above itself in a short one.

    A lamp's line is as narrow as the window allows, and a heart's is not.
    """
    long, short = F.max_pool1d(power + 1e-9, 3, 1, 1).unbind(1)
    return torch.stack([long / (running_mean(power[:, 0], 9) + 1e-9) - 2.5, (long / short).clamp(max=6) - 2], 1)


def _weighted(windows: Tensor, weights: Tensor) -> Tensor:
    return (weights[:, None] @ windows)[:, 0]


def _total(shares: Tensor) -> Tensor:
    return shares.sum(1)[:, None, None] + 1e-9


def _channel_count(beams: Beams) -> Tensor:
    """Grows with the number of channels that work."""
    shares = beams.valid.mean(-1)
    return (shares.sum(-1, keepdim=True) / (shares.amax(-1, keepdim=True) + 1e-9)).clamp(1, 12).log() / 2


def _upstrokes(slope: Tensor, valid: Tensor, grid: Tensor) -> list[Tensor]:
    """The slope's skewness, and how each candidate compares with the count of high and of all upstrokes.

    The count tells an ectopic beat from a slow pulse's echo, which a spectrum hardly does.
    """
    slope = running_mean(slope, 3)
    skewness = slope.pow(3).mean(-1, keepdim=True) / (slope.square().mean(-1, keepdim=True) + 1e-9) ** 1.5
    slope = slope * torch.where(skewness < 0, -1, 1)
    near, far = (F.max_pool1d(slope[:, None], span, 1, span // 2)[:, 0] for span in (7, 2 * FS + 1))
    features = [torch.tanh(skewness.abs())]
    for height in (0.25, 0.55):
        count = (torch.sigmoid(15 * (slope / (far.abs() + 1e-6) - height)) * (slope == near) * valid).sum(-1, True)
        ratio = ((count + 0.1) * 60 * FS / (valid.sum(-1, keepdim=True) + 1) / grid).log()
        features += [torch.tanh(2 * ratio), torch.exp(-6 * ratio.abs())]
    return features


def _near_alias(grid: Tensor, strong: Tensor, fs: float) -> Tensor:
    """From 0 to 1, how close each candidate is to a harmonic of the strong pulse that sampling has folded back."""
    if fs >= FOLDING_BELOW_HZ:
        return torch.zeros_like(grid)
    order = ((60 * fs - grid) / strong).round()
    return torch.exp(-(60 * fs - order * strong - grid).abs() / 10) * (1 - order / (2 * FOLDED_HARMONICS)).clamp(min=0)


def _valid_shares(gain: Tensor) -> list[Tensor]:
    """The share of the last 3 s and of the whole window that counted."""
    return [part.mean(-1, keepdim=True) for part in (gain[..., -3 * FS :], gain)]


def _join(first: Tensor, *others: Tensor) -> Tensor:
    """From blocks ``(windows, features, rates)``, and single features that broadcast to ``(windows, rates)``."""
    one = len(first), 1, first.shape[-1]
    rows = (other if other.ndim == 3 else other.unsqueeze(-2).expand(one) for other in others)
    return torch.cat([first, *rows], 1).mT
