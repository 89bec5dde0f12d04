"""What the networks are shown: for each candidate rate, the spectrum at its harmonics and where interference would be.

Features come in named groups, and a file of weights lists the groups that it reads. None depends on the channels'
order, units or sign. A released group keeps its name and width, so that released weights go on tracking. They are less
accurate where its signals differ from those that they were fitted on, as the phase filter's and the chirps' do.
"""

import math
from collections.abc import Callable, Sequence
from itertools import chain

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.filters import running_mean
from rttraq.joint.periodograms import (
    BIN_BPM,
    at_multiples,
    at_periods,
    at_rates,
    dechirped,
    floor_of,
    power_of,
    whitened,
)
from rttraq.joint.phase_filter import coherent_evidence
from rttraq.joint.preprocessing import (
    FOLDED_HARMONICS,
    FOLDING_BELOW_HZ,
    FS,
    analytic_breath,
    between_beats,
    low_pass,
    projector,
    pulse_model,
    suppress_bursts,
    unit_power,
)
from rttraq.joint.roles import BREATH, FAINT, MEAN_S, PULSE
from rttraq.joint.spatial import RECENT, Beams
from rttraq.joint.steering import Lines
from rttraq.streaming import State

LIMIT = 5.25
"""No feature goes beyond this either way, so that training can keep each in a byte."""

_REMAINS_BPM = 6.0  # tuned

Groups = dict[str, Tensor]
"""Each has shape ``(windows, features, rates)``, or is one feature that broadcasts to ``(windows, rates)``."""

Spectrum = Callable[[Tensor, tuple[int, ...]], Tensor]
"""One of `SPECTRA`."""


def stacked(groups: Groups, names: Sequence[str]) -> Tensor:
    """The groups of these names, shape ``(windows, rates, features)``."""
    windows, _, rates = next(group.shape for group in groups.values() if group.ndim == 3)
    chosen = (groups[name] for name in names)
    rows = [group if group.ndim == 3 else group.unsqueeze(-2).expand(windows, 1, rates) for group in chosen]
    return torch.cat(rows, 1).clamp_(-LIMIT, LIMIT).mT


def breath_features(spectrum: Spectrum, windows: Tensor, valid: Tensor) -> Groups:
    """Breathing moves each channel in its own way, so their powers are averaged."""
    shares = valid.mean(-1)
    power = _channel_mean(spectrum(windows, (32, 16, 8)), shares)
    level = (power / (power[..., : round(80 / BIN_BPM)].mean(-1, keepdim=True) + 1e-9) + 1e-3).log() / 3
    return {
        "harmonics": at_multiples(level, BREATH, 0.5, 1, 2, 3),
        "rate": BREATH.grid(windows) / 20 - 1,
        "filled": shares.amax(1, keepdim=True),
    }


def pulse_features(spectrum: Spectrum, windows: Tensor, beams: Beams) -> Groups:
    """``windows`` are the channels' frames, shape ``(windows, channels, WINDOW)``."""
    grid, valid = PULSE.grid(windows), beams.valid.amax(1)
    both, (gain, _) = suppress_bursts(torch.stack([beams.plain, beams.strong]), valid)
    plain, (power, strong) = both[0], spectrum(both, (16, 8, 4, -MEAN_S))
    level, white = _relative(power), whitened(power[:, :2]) / 2
    others = _relative(torch.cat([strong[:, ::3], _channel_mean(spectrum(beams.raw, (8,)), beams.valid.mean(-1))], 1))
    long = whitened(spectrum(_weighted(windows, beams.weights), (32,))) / 2
    # A slow pulse, its own harmonics and bigeminy differ only in how the whole comb of lines falls off.
    comb = (_relative(power[:, :1], 1e-4) + 1) / 2
    high_share = power[:, 0, round(300 / BIN_BPM) :].sum(-1, keepdim=True) / (power[:, 0].sum(-1, keepdim=True) + 1e-9)
    # The second has the pre-emphasis undone above 60 bpm, and so weighs the fundamental as the eye does.
    tilted = torch.stack(
        [power[:, 1], power[:, 1] / (torch.arange(power.shape[-1]).to(power).square() + 1600) * 1e4], 1
    )
    return {
        "harmonics": at_multiples(level[:, :3], PULSE, 0.5, 0.75, 1, 1.5, 2, 3),
        "rate": grid / 60 - 2,
        "undisturbed": _undisturbed(gain, PULSE.rates),
        "other_spectra": at_multiples(torch.cat([level[:, 3:], others, white, long], 1), PULSE, 1, 2),
        "comb": at_multiples(comb, PULSE, 1 / 4, 1 / 3, 2 / 3, 4 / 3, 2.5, 3, 4, 5, 6),
        "half_harmonics": at_multiples(white[:, :1], PULSE, 0.5, 1.5),
        "motion": at_multiples(shaking := _motion(spectrum, beams), PULSE, 0.5, 1, 2),
        "has_motion": beams.motion.new_full((len(valid), 1), min(1, beams.motion.shape[1])),
        "not_motion": (_channel_mean(beams.channels.square().mean(-1, True), beams.valid.mean(-1)) + 1e-2).log() / 2,
        "filled": valid.mean(-1, keepdim=True),
        "channels": _channel_count(beams),
        "upstrokes": _upstrokes(plain, valid, grid),
        "high_share": (high_share + 1e-2).log() / 2 + 1,
        "autocorrelation": 1.5 * at_periods(tilted, PULSE, 1 / 3, 1 / 2, 1, 2, 3),
        "stride": at_multiples(shaking, PULSE, 1 / 4, 1 / 3, 2 / 5, 2 / 3, 4 / 3, 3 / 2),
        "stride_line": at_multiples(whitened((2 * shaking).expm1() + 1e-4) / 2, PULSE, 1),
    }


def faint_features(
    spectrum: Spectrum, windows: Tensor, beams: Beams, pulse: Sequence[Tensor], fs: float, top_hz: float, state: State
) -> tuple[Groups, Lines, Tensor]:
    """Cancel the strong pulse, steer at the faint one, and describe what is left.

    Args:
        spectrum: How power spectra are taken.
        windows: The channels' frames, shape ``(streams * rows, channels, WINDOW)``.
        beams: For the same rows.
        pulse: The strong pulse's rate and confidence, each of shape ``(streams * rows, 1)``.
        fs: The stream's own sampling rate.
        top_hz: Where several channels were low-passed.
        state: The tracker's, for the steering and the phase filter.

    Returns:
        The features, the lines that the steering can learn from, and the phase filter's next belief.
    """
    grid, (strong, pulse_confidence), valid = FAINT.grid(windows), pulse, beams.valid.amax(1)
    long = _weighted(windows, beams.weights)
    breath = analytic_breath(long)[..., -RECENT:]
    rigid, flexible = pulse_model(beams.plain, valid, strong / 60, breath, sampled_hz=fs, others=beams.channels)
    # The weights are fitted to what the rigid model leaves. The flexible one also takes a part of the faint pulse,
    # and the channels can cancel much of the strong one's unrest without that.
    cancel, residuals = projector(flexible), rigid[:, 1:] * beams.valid
    lines, rows = Lines.of(residuals, beams.valid, beams.scale), len(valid) // len(state["phases"])
    moments, depth = (state[f"steering.{key}"].to(beams.scale).repeat_interleave(rows, 0) for key in ("held", "prior"))
    steering, excess = lines.steering(moments, beams.size.sign() * depth)

    # Two ways to the pulse: channels that are combined after the strong pulse has gone, and a beam that nulls it.
    weights, beam = F.normalize(steering[:, None] @ lines.precision, dim=-1), beams.towards(steering)
    whole, scale = unit_power(weights @ beams.channels, valid[:, None])
    rest = weights @ residuals * scale.rsqrt()
    rests, gain = suppress_bursts(torch.cat([rest, cancel(torch.cat([rest, beam[:, None]], 1))], 1), valid[:, None])

    # In one call, since a live second's spectra cost less than the calls do.
    gated, locking = between_beats(rests[:, :1], flexible)
    signals = torch.cat([rests, beam[:, None], whole, gated], 1)
    power, pair = spectrum(signals, (16, 8, 4)), rests[:, :2].flip(1)
    band = low_pass(top_hz, 2 * power.shape[-1] - 2, valid.device, valid.dtype).abs().where(beams.several[..., None], 1)
    coherent, phases = coherent_evidence(pair, power[:, :2, 0].flip(1), valid, state["phases"], band)
    floor = floor_of(power[:, :4])
    first, level, beam_rest, beam = whitened(power[:, :4], floor).unbind(1)
    between_level = whitened(power[:, 5, :1], floor[:, 0])
    first, beam_rest, floor = first[:, :2], beam_rest[:, :2], floor[:, :2].flip(1)
    chirped, rigid_chirped = whitened(spectrum(dechirped(pair), (8,))[..., 0, :], floor).unbind(1)
    # How far the cancelled harmonics stood above what is left: their remains are in proportion.
    height = ((power[:, 4, :1] + 1e-9) / (floor[:, 0] + 1e-9) + 1).log() / 4
    anywhere, lasting = whitened(spectrum(residuals, (16,))).amax(1), spectrum(long, (32, 8))
    unfiltered = whitened(lasting)
    breathing, under_peak = (
        unfiltered[:, :1],
        (lasting[:, :1] / (lasting[:, :1, 25:].amax(-1, True) + 1e-9) + 1e-6).log(),
    )

    nearest = (grid / strong).round().clamp(min=1) * strong
    rate, mirror, ratio = grid.expand_as(nearest), 2 * nearest - grid, grid / strong
    # Breathing puts equal lines on both sides of every harmonic of the strong pulse. A pulse of its own has none.
    sidebands = torch.stack([mirror, grid + strong, grid - strong, rate / 2], 1)
    siblings = torch.stack([mirror, grid + strong, grid - strong, mirror + strong, mirror - strong], 1)
    between = torch.stack([(grid + nearest) / 2, (mirror + nearest) / 2], 1)
    ratios, coherent = coherent.tensor_split([FAINT.ratios], 1)
    groups = {
        "harmonics": at_multiples(level, FAINT, 1, 2, 3),
        "rigid_harmonics": at_multiples(first, FAINT, 1, 2),
        "chirps": at_multiples(chirped, FAINT, 1, 2),
        "sidebands": at_rates(torch.cat([level[:, :1], first[:, :1]], 1), sidebands),
        "cancelled_height": at_rates(height, torch.stack([rate, 2 * rate, nearest, 2 * nearest], 1)),
        "breathing_at_offset": at_rates(breathing, torch.stack([grid - nearest, (grid - nearest) / 2, rate], 1)),
        "on_harmonic": torch.exp(-(grid - nearest).abs() / 5),
        "near_harmonic": torch.exp(-(grid - nearest).abs() / 20),
        "on_half_harmonic": torch.cos(4 * math.pi * ratio),
        "ratio": ratio - 1.7,
        "faster": torch.tanh(4 * (ratio - 1)),
        "rate": grid / 60 - 2.3,
        "undisturbed": _undisturbed(gain[:, 1], FAINT.rates),
        "just_filled": valid[..., -3 * FS :].mean(-1, keepdim=True),
        "beam_harmonics": at_multiples(torch.cat([beam, rigid_chirped, beam_rest], 1) / 1.5, FAINT, 1, 2),
        "beam_sidebands": at_rates(beam[:, :1] / 1.5, torch.stack([3 * rate, mirror, nearest, rate / 2], 1)),
        "any_channel": at_multiples(torch.cat([anywhere, breathing / 2], 1), FAINT, 1, 2),
        "thirds": at_multiples(first[:, :1], FAINT, 1 / 3, 2 / 3, 1.5, 3),
        "motion": at_multiples(_motion(spectrum, beams), FAINT, 1),
        "near_alias": _near_alias(grid, strong, fs),
        "pulse_confidence": pulse_confidence,
        "filled": valid.mean(-1, keepdim=True),
        "channels": _channel_count(beams),
        "phase_posterior": coherent,
        "steadiness": at_multiples(_steadiness(lasting), FAINT, 1),
        "harmonic_steadiness": at_multiples(_steadiness(lasting), FAINT, 2),
        "long_sidebands": at_rates(breathing / 2, torch.cat([siblings, between], 1)),
        "long_subharmonics": at_multiples(breathing / 2, FAINT, 1 / 3, 1 / 2, 2 / 3, 3 / 4, 4 / 3, 3 / 2),
        "slower_rhythm": _slower_rhythms(torch.cat([breathing, first[:, :1]], 1) / 2),
        "long_comb": at_multiples(breathing / 2, FAINT, 2, 3, 4, 5),
        "steadiness_below": at_multiples(_steadiness(lasting)[:, :1], FAINT, 1 / 3, 1 / 2, 2 / 3),
        "under_peak": at_rates(under_peak / 4 + 1.5, torch.stack([rate, mirror, grid - strong], 1)),
        "comb_heights": at_multiples(under_peak / 4 + 1.5, FAINT, 2, 3, 4, 5, 6, 7),
        "high_harmonics": at_multiples(unfiltered[:, 1:] / 2, FAINT, 2, 3),
        "under_pulse": at_multiples((power[:, :2, 0] + 1e-3).log() / 2, FAINT, 1, 2),
        "between_beats": at_multiples(torch.cat([between_level, 2 * (between_level - first[:, :1])], 1), FAINT, 1, 2),
        "beat_locking": 3 * locking - 1,
        "any_steering": _unsteered(lines, beams.size),
        "steering_excess": excess.clamp(min=0).log1p()[:, None] * beams.several,
        "steering_sign": _agreement(steering * lines.precision.diagonal(0, -2, -1).sqrt(), beams.size) * beams.several,
        "phase_likelihood": ratios,
    }
    # Near a harmonic of the strong pulse the steering would learn where its remains are, and then find more of them.
    apart = 1 - torch.exp(-0.5 * ((grid - nearest) / _REMAINS_BPM).square())
    return groups, lines._replace(trust=lines.trust * apart), phases


def _slower_rhythms(levels: Tensor) -> Tensor:
    """How far each rate is the second, third or fourth harmonic of a rhythm: by that rhythm's other lines."""
    others = (1 / 2, 3 / 2, 5 / 2, 7 / 2), (1 / 3, 2 / 3, 4 / 3, 5 / 3), (1 / 4, 3 / 4, 5 / 4, 7 / 4)
    lines = at_multiples(levels, FAINT, *chain(*others)).unflatten(1, (len(others), 4, -1))
    return torch.cat([lines.mean(2).flatten(1, 2), lines[:, :, :2, 0].amin(2)], 1)


def _unsteered(lines: Lines, size: Tensor) -> Tensor:
    """At two harmonics, what needs no steering: the power in all directions, in the best real one and in the best
    channel, and the share of it that lies in the strong pulse's direction, as her sidebands do."""
    count = lines.present.sum(-1).clamp(min=1)[:, None, None]
    total = (lines.white * lines.plain.conj()).real.sum(1).clamp(min=0) + 1e-6
    real = (total + (power_of((lines.white * lines.plain).sum(1)) + 1e-12).sqrt()) / 2
    best = (power_of(lines.white) / lines.precision.diagonal(0, -2, -1)[..., None, None]).amax(1)
    along = power_of((lines.white * size[..., None, None]).sum(1))
    along = along / (size[:, None] @ lines.precision @ size[..., None] + 1e-12)
    levels = (torch.cat([total / count, 2 * real / (count + 1), best / count.sqrt()], 1) + 0.5).log() - 0.5
    return torch.cat([1.5 * levels, 2 * (along / total).clamp(max=1) - 1], 1)


def _agreement(steering: Tensor, size: Tensor) -> Tensor:
    """1 where both pulses have the same sign in every channel, as blood gives them and motion need not."""
    return (steering * size.sign()).sum(-1, keepdim=True).abs() / (steering.abs().sum(-1, keepdim=True) + 1e-12)


def _motion(spectrum: Spectrum, beams: Beams) -> Tensor:
    """The accelerometer's spectrum, shape ``(windows, 1, bins)``. Zero without one."""
    if not beams.motion.shape[1]:
        return beams.motion.new_zeros(len(beams.motion), 1, 1)
    return (10 * spectrum(beams.motion, (8,)).mean(1) + 1).log() / 2


def _relative(power: Tensor, least: float = 1e-2) -> Tensor:
    """Compressed power over its mean above 40 bpm."""
    return (power / (power[..., round(40 / BIN_BPM) :].mean(-1, keepdim=True) + 1e-9) + least).log() / 2


def _steadiness(power: Tensor) -> Tensor:
    """How far a line stands above its neighbours in a long spectrum, and above itself in a short one.

    A machine's line is as narrow as the window allows, and a heart's is not.
    """
    long, short = F.max_pool1d(power + 1e-9, 3, 1, 1).unbind(1)
    return torch.stack([long / (running_mean(power[:, 0], 9) + 1e-9) - 2.5, (long / short).clamp(max=6) - 2], 1)


def _weighted(windows: Tensor, weights: Tensor) -> Tensor:
    return (weights[:, None] @ windows)[:, 0]


def _channel_mean(values: Tensor, shares: Tensor) -> Tensor:
    """Of ``(windows, channels, ...)``, where each channel counts by the share of it that is valid."""
    return torch.einsum("wc...,wc->w...", values, shares / (shares.sum(1, keepdim=True) + 1e-9))


def _channel_count(beams: Beams) -> Tensor:
    """Grows with the number of channels that work."""
    shares = beams.valid.mean(-1)
    return (shares.sum(-1, keepdim=True) / (shares.amax(-1, keepdim=True) + 1e-9)).clamp(1, 12).log() / 2


def _upstrokes(slope: Tensor, valid: Tensor, grid: Tensor) -> Tensor:
    """The slope's skewness, and how each candidate compares with the count of high and of all upstrokes.

    The count tells an ectopic beat from a slow pulse's echo, which a spectrum hardly does.
    """
    slope = running_mean(slope, 3)
    skewness = slope.pow(3).mean(-1, keepdim=True) / (slope.square().mean(-1, keepdim=True) + 1e-9) ** 1.5
    slope = slope * torch.where(skewness < 0, -1, 1)
    near, far = (F.max_pool1d(slope[:, None], span, 1, span // 2)[:, 0] for span in (7, 2 * FS + 1))
    features = [torch.tanh(skewness.abs()).expand(-1, len(grid))]
    for height in (0.25, 0.55):
        count = (torch.sigmoid(15 * (slope / (far.abs() + 1e-6) - height)) * (slope == near) * valid).sum(-1, True)
        ratio = ((count + 0.1) * 60 * FS / (valid.sum(-1, keepdim=True) + 1) / grid).log()
        features += [torch.tanh(2 * ratio), torch.exp(-6 * ratio.abs())]
    return torch.stack(features, 1)


def _near_alias(grid: Tensor, strong: Tensor, fs: float) -> Tensor:
    """From 0 to 1, how close each candidate is to a harmonic of the strong pulse that sampling has folded back."""
    if fs >= FOLDING_BELOW_HZ:
        return torch.zeros_like(grid)
    order = ((60 * fs - grid) / strong).round()
    return torch.exp(-(60 * fs - order * strong - grid).abs() / 10) * (1 - order / (2 * FOLDED_HARMONICS)).clamp(min=0)


def _undisturbed(gain: Tensor, rates: int) -> Tensor:
    """The share of the last 3 s and of the whole window that counted."""
    return torch.stack([gain[..., -3 * FS :].mean(-1), gain.mean(-1)], 1)[..., None].expand(-1, -1, rates)
