"""A live pulse oximeter for a faint pulse under a strong one, or for a pulse on its own."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.beams import mvdr_weights
from rttraq.ensemble import EnsembleAverage
from rttraq.front_end import FrontEnd, intactness
from rttraq.interference import burst_gain, cancel, combine_detectors
from rttraq.joint.preprocessing import FS, analytic_breath, low_band_model, pre_emphasis, pulse_model
from rttraq.joint.steering import Lines, depth_prior, initial_moments
from rttraq.oximetry import absorbance
from rttraq.period_transform import dpt
from rttraq.pulsation import Features, Pulsation, match, neighbouring_beats, without_beating
from rttraq.streaming import State, due, joined, nested, part_of, require, windows_at

RATES_BPM = torch.arange(30.0, 271.0, dtype=torch.float64)
"""The rates at whose periods `Readings.spectrum` is taken."""

_WINDOW_S = 12
_PULL_BPM = 4  # tuned: how far the DPT may move the tracked rate
# Longer than the tracker's, so that the faint pulse hardly moves the model of the strong one.
_ENVELOPE_BEATS, _KNOT_SAMPLES = 1.5, 24  # tuned
_LONGEST_MEMORY_S = 60.0
_DRIFT = 0.002  # tuned: how fast the logarithm of a ratio leaves its trend, a second
_TREND_NOISE = 1.5  # what following that trend multiplies the variance by
_OVERTONES = 0.35  # their weight, since the pre-emphasis has raised their noise about threefold
_LOADING, _LEAST_SIZE, _ON_COLOUR = 0.05, 0.25, 0.01  # tuned
_STATE_VERSION = 3
_PULSE_POINTS, _PULSE_HARMONICS, _FOLD_POINTS = 48, 3, 512


class Readings(NamedTuple):
    """A row for each whole second from 1 s on.

    Attributes:
        pulsation: Its ``ratios`` have shape ``(streams, wavelengths - 1, rows)``.
        support: From 0 to 1, shape ``(streams, rows)``: how far the samples were valid and the rate was sure.
        beat: The ensemble average of the last 12 s as absorbance, shape ``(streams, rows, points)``, scaled to 1.
        spectrum: The DPT's power at `RATES_BPM` with the strong pulse cancelled, shape ``(streams, rows, rates)``.
        clarity: The share of that signal's power that repeats, shape ``(streams, rows, detectors)``.
        features: Each channel's own, over the last 12 s, with the streams on the first axis.
    """

    pulsation: Pulsation
    support: Tensor
    beat: Tensor
    spectrum: Tensor
    clarity: Tensor
    features: Features


class Oximeter(nn.Module):
    """Turns blocks of light ``(streams, detectors, wavelengths, time)`` and a tracker's rows into `Readings`.

    Each second, the strong pulse and all slower are cancelled in the last 12 s, and so is what an accelerometer
    explains. For a faint pulse, `combine_detectors` then makes one detector of several, steered as the joint
    tracker is. The DPT's peak beside the tracked rate gives the period that triggers an ensemble average, and each
    wavelength is correlated with that.

    A longer memory lowers the noise and adds lag. So it lengthens as the pulse weakens, up to a minute, to where the
    sum of their squared errors is least, and the ratio is carried forward along its trend.

    Args:
        fs: Sampling rate in Hz.
        memory_s: A second's weight falls by e in this time, while the pulse is clear.
        logarithm: False takes the signal as an absorbance already, so that it needs no DC level.

    Example:
        >>> light = (torch.tensor([[0.005], [0.01]]) * torch.sin(2 * torch.pi * 1.2 * torch.arange(601) / 50)).exp()
        >>> oximeter, bpm = Oximeter(fs=50, memory_s=5), torch.full((1, 12), 72.0)
        >>> readings, state = oximeter(light[None, None], oximeter.initial_state(1, 1, 2), bpm, torch.ones(1, 12))
        >>> round(float(readings.pulsation.ratios[0, 0, -1]), 2)
        0.5

    References:
        Bahr and Reuss, The discrete period domain transform.
    """

    def __init__(self, fs: float, memory_s: float, logarithm: bool = True) -> None:
        super().__init__()
        require(0 < memory_s < math.inf, f"memory_s is {memory_s!r}. Set it to a number above 0.")
        self.front, self.memory_s, self.logarithm = FrontEnd(fs, FS), memory_s, logarithm

    def initial_state(
        self,
        streams: int,
        detectors: int,
        wavelengths: int,
        motion: int = 0,
        distances_cm: Sequence[float] | None = None,
    ) -> State:
        """The state before the first sample. ``motion`` is the number of an accelerometer's axes.

        With each detector's distance from the light, a faint pulse is first looked for in the far ones.
        """

        def zeros(*shape: int) -> Tensor:
            return torch.zeros(streams, *shape, dtype=torch.float64)

        moving = self.front.initial_state(streams * motion) | {"signal": zeros(motion, _WINDOW_S * FS) + torch.nan}
        return {
            **nested(
                front=self.front.initial_state(streams * detectors * wavelengths), motion=moving if motion else {}
            ),
            "count": torch.tensor(0),
            "absorbance": zeros(detectors, wavelengths, _WINDOW_S * FS) + torch.nan,
            "bpm": zeros(2, _WINDOW_S) + torch.nan,
            "size": zeros(wavelengths),
            "scatter": zeros(wavelengths, wavelengths),
            "strong": zeros(wavelengths),
            "earlier": zeros(wavelengths),
            "parts": zeros(2, wavelengths, 1 + wavelengths),
            "support": zeros(),
            "memory_s": zeros() + self.memory_s,
            "steering.moments": initial_moments(streams, detectors),
            "steering.prior": depth_prior(distances_cm, detectors).repeat(streams, 1),
            "format_version": torch.tensor(_STATE_VERSION),
        }

    def forward(
        self,
        block: Tensor,
        state: State,
        bpm: Tensor,
        confidence: Tensor,
        strong_bpm: Tensor | None = None,
        motion: Tensor | None = None,
    ) -> tuple[Readings, State]:
        """Add a block.

        Args:
            block: Light. NaN, and light of 0 or less, count as missing.
            state: From `initial_state`, or the last call.
            bpm: The pulse's rate at each second that the block completes, shape ``(streams, rows)``.
            confidence: In that rate, same shape.
            strong_bpm: The rate of a stronger pulse to cancel, same shape.
            motion: The accelerometer on the block's samples, shape ``(streams, axes, time)``, if the state has one.
        """
        state = self._migrated(state)
        light = block.flatten(0, 2).double()
        samples, front = self.front(absorbance(light) if self.logarithm else light, part_of(state, "front"))
        signal, history = joined(state["absorbance"], samples.unflatten(0, block.shape[:3]))
        ends = due(int(state["count"]), samples.shape[-1], FS)
        require(len(ends) == bpm.shape[-1], f"The block completes {len(ends)} seconds. Give a rate for each.")
        both_bpm = torch.stack([bpm, bpm if strong_bpm is None else strong_bpm], 1)
        rates, rate_history = joined(state["bpm"], both_bpm.double())
        kept = {"count": state["count"] + samples.shape[-1], "absorbance": history, "bpm": rate_history}
        state = state | nested(front=front) | kept
        axes, state = self._add_motion(motion, state)
        if not ends:
            return self._nothing(signal), state
        windows = windows_at(signal, _WINDOW_S * FS + 1, ends).movedim(-2, 1)
        rates = windows_at(rates, _WINDOW_S + 1, range(len(ends)))
        rate, strong = rates.where(rates.isfinite(), rates[..., -1:]).unbind(1)
        axes = None if axes is None else windows_at(axes, _WINDOW_S * FS + 1, ends).movedim(-2, 1)
        clean, valid, units, hiding = _cancel_strong_pulse(windows, rate, None if strong_bpm is None else strong, axes)
        cycles, spectrum = _trigger(clean.sum(-2), rate)
        pooled = clean.sum(-2)
        average, noise, clarity = _repeating(pooled, valid, cycles)
        shares, apart = clarity, (clean, valid, units)
        if strong_bpm is not None and clean.shape[-3] > 1:
            steering, state = _steered(clean, valid, units, bpm, confidence, state)
            clean, valid = combine_detectors(clean, valid, steering, cycles), valid.amax(-2, keepdim=True)
            cycles, spectrum = _trigger(pooled := clean.sum(-2), rate)
            average, noise, shares = _repeating(pooled, valid, cycles)
        pooled, off_colour = _across_wavelengths(clean, valid, average)
        average, noise, shares = _repeating(pooled, valid, cycles)
        fundamental = neighbouring_beats(pooled, valid, cycles[..., None, :], FS, fundamental=True)
        weighted = clean / (off_colour + _ON_COLOUR * noise)[..., None, None]
        first, upper = ((weighted * part[..., None, :]).sum(-3) for part in (fundamental, average - fundamental))
        parts = torch.stack([first + _OVERTONES * upper, without_beating(first, FS), upper], 2)
        seconds = parts.unflatten(-1, (-1, FS)).sum(-1)
        intact = intactness(valid, FS).amax(-1)
        sure = confidence.to(seconds) * intact
        pulsation, support, sums = self._pool(seconds * sure[..., None, None, None], hiding.sum(-2), sure, state)
        template = (average * (shares / noise + 1e-9)[..., None]).sum(-2)
        features = _features(windows, *apart, template, hiding, rate, strong)
        beat = _mean_beat((pooled * (shares / noise)[..., None]).sum(-2), cycles)
        return Readings(pulsation, support.minimum(intact), beat, spectrum, clarity, features), state | sums

    def _migrated(self, state: State) -> State:
        """Version 1 had no key for it, and a fixed memory. Versions 1 and 2 had not learnt a steering."""
        version = int(state.get("format_version", 1))
        require(version <= _STATE_VERSION, f"The oximeter's state has format version {version}. Upgrade dqpp.")
        if version == _STATE_VERSION:
            return state
        fresh = self.initial_state(*state["absorbance"].shape[:3])
        return fresh | state | {"format_version": fresh["format_version"]}

    def _add_motion(self, motion: Tensor | None, state: State) -> tuple[Tensor | None, State]:
        """The accelerometer at `FS`, after its history."""
        moving = part_of(state, "motion")
        expected, given = moving["signal"].shape[1] if moving else 0, 0 if motion is None else motion.shape[1]
        require(given == expected, f"motion has {given} axes, and the state {expected}. Tell initial_state the number.")
        if motion is None or not given:
            return None, state
        samples, front = self.front(motion.flatten(0, 1), moving)
        axes, history = joined(moving["signal"], samples.unflatten(0, motion.shape[:2]))
        return axes, state | nested(motion=front | {"signal": history})

    def _pool(self, seconds: Tensor, strong: Tensor, sure: Tensor, state: State) -> tuple[Pulsation, Tensor, State]:
        """Fading sums of ``(streams, rows, 3, wavelengths, seconds)``, in which each second recurs in many rows.

        The three are the products with the whole pulse, with its fundamental and with its overtones.
        """
        # The scatter is kept as the shortest memory would leave it. A row's span is its memory and half its window.
        shortest_s, usual_keep = self.memory_s + _WINDOW_S / 2, math.exp(-1 / self.memory_s)
        sums = torch.cat([seconds.sum(-1, keepdim=True), seconds @ seconds.mT * (_WINDOW_S / 2 / shortest_s)], -1)
        names = "size", "earlier", "scatter", "parts", "strong", "support", "memory_s"
        steps = [[state[name].to(seconds) for name in names]]
        for row in range(seconds.shape[1]):
            size, earlier, scatter, parts, hiding, support, memory_s = steps[-1]
            error = Pulsation(size[..., None], scatter[..., None], hiding).ratio_error()[..., 0].detach()
            best_s = (shortest_s * error.nan_to_num(1).square() / (2 * _DRIFT**2)) ** (1 / 3) - _WINDOW_S / 2
            memory_s = best_s.minimum(memory_s + 1).clamp(max=_LONGEST_MEMORY_S).clamp(min=self.memory_s)
            keep = torch.exp(-1 / memory_s)[:, None]
            size, scatter = (
                sums[:, row, 0, :, 0].lerp(size, keep),
                sums[:, row, 0, :, 1:].lerp(scatter, keep[..., None]),
            )
            earlier, parts = size.lerp(earlier, keep.sqrt()), sums[:, row, 1:].lerp(parts, usual_keep)
            hiding, support = strong[:, row].lerp(hiding, usual_keep), sure[:, row].lerp(support, usual_keep)
            steps.append([size, earlier, scatter, parts, hiding, support, memory_s])
        columns = (torch.stack(column, -1) for column in zip(*steps[1:], strict=True))
        size, earlier, scatter, parts, hiding, support, memory_s = columns
        # Brown's double smoothing: the earlier sums lag by twice the memory more, which tells the ratio's trend.
        size = size + (size - earlier * size.sum(1, keepdim=True) / (earlier.sum(1, keepdim=True) + 1e-30)) / 2
        scatter = scatter * (_TREND_NOISE * shortest_s / (memory_s + _WINDOW_S / 2))[:, None, None]
        harmonics = Pulsation(parts.transpose(0, 1)[..., 0, :], parts.transpose(0, 1)[..., 1:, :], hiding)
        pooled = Pulsation(size, scatter, hiding).beside(harmonics).blurred(_DRIFT * (memory_s - self.memory_s))
        return pooled, support, dict(zip(names, steps[-1], strict=True))

    @staticmethod
    def _nothing(like: Tensor) -> Readings:
        streams, detectors, wavelengths = like.shape[:3]
        size, scatter = (like.new_zeros(streams, *[wavelengths] * axes, 0) for axes in (1, 2))
        shown = (like.new_zeros(streams, 0, width) for width in (_PULSE_POINTS, len(RATES_BPM), detectors))
        empty = like.new_zeros(streams, detectors, wavelengths, 0)
        features = Features(empty, empty, empty, like.new_zeros(streams, *[detectors * wavelengths] * 2, 0))
        beat, spectrum, clarity = shown
        return Readings(Pulsation(size, scatter, size), like.new_zeros(streams, 0), beat, spectrum, clarity, features)


def _cancel_strong_pulse(
    windows: Tensor, bpm: Tensor, strong_bpm: Tensor | None, motion: Tensor | None
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Leave only the pulse and noise in ``(..., detectors, wavelengths, samples + 1)``.

    Returns:
        That, the mask of valid samples, each detector's unit, and the strong pulse's RMS in each channel.
    """
    valid = windows.isfinite().all(-2, keepdim=True).to(windows)
    windows = windows.nan_to_num(0) * valid
    windows = (windows - windows.sum(-1, keepdim=True) / valid.sum(-1, keepdim=True).clamp(min=1)) * valid
    units = (windows.sum(-2).square().mean(-1) + 1e-30).sqrt()
    windows = windows / units[..., None, None]
    breath = analytic_breath(windows.sum(-2))[..., 1:]
    windows, valid = pre_emphasis(windows, valid)
    valid = valid[..., 0, :]
    if strong_bpm is None:
        clean = cancel(windows, valid, low_band_model(valid, bpm.amin(-1)[..., None, None] / 60), motion)
        return clean, valid, units, torch.zeros_like(windows[..., 0])
    rate_hz, length = strong_bpm.mean(-1)[..., None, None] / 60, windows.shape[-1]
    rows = pulse_model(windows.sum(-2), valid, rate_hz, breath, _ENVELOPE_BEATS, knot_samples=_KNOT_SAMPLES)[1]
    taper = torch.hann_window(length).to(valid)
    turn = torch.exp(2j * math.pi * rate_hz * torch.arange(length).to(rate_hz) / FS) * taper
    clean = cancel(windows, valid, rows, motion)
    return clean, valid, units, (windows * turn[..., None, :]).sum(-1).abs() * math.sqrt(2) / taper.sum()


def _steered(
    clean: Tensor, valid: Tensor, units: Tensor, bpm: Tensor, confidence: Tensor, state: State
) -> tuple[Tensor, State]:
    """The pulse's share of each detector, shape ``(streams, rows, detectors)``, and the state that has learnt it."""
    lines = Lines.of(*(part.flatten(0, 1) for part in (clean.sum(-2), valid, units)))
    prior = state["steering.prior"].to(clean).repeat_interleave(clean.shape[1], 0)
    steering, moments = lines.follow(bpm, confidence, state["steering.moments"], prior)
    return steering.view_as(units), state | {"steering.moments": moments}


def _features(
    windows: Tensor,
    clean: Tensor,
    valid: Tensor,
    units: Tensor,
    template: Tensor,
    hiding: Tensor,
    bpm: Tensor,
    strong_bpm: Tensor,
) -> Features:
    """From ``(streams, rows, ...)``. The detectors' units and the pre-emphasis are undone."""

    def scale(rate_bpm: Tensor) -> Tensor:
        turn = torch.exp(2j * math.pi * rate_bpm.mean(-1, keepdim=True) / (60 * FS) * torch.arange(2).to(rate_bpm))
        gains = (units / pre_emphasis(turn, torch.ones_like(turn))[0].abs()).where(valid.mean(-1) > 0.9, torch.nan)
        return gains[..., None].expand_as(hiding)

    weights = burst_gain(clean, valid) * valid.amax(-2)
    size, covariance = match(clean.flatten(-3, -2), template, weights, FS // 4)
    unit = scale(bpm).flatten(-2)
    covariance = _WINDOW_S * covariance * unit[..., None] * unit[..., None, :]
    strong = (hiding * scale(strong_bpm)).where(hiding > 0, torch.nan)
    parts = windows[..., -FS:].mean(-1), (size * unit).view_as(hiding), strong, covariance
    return Features(*(part.movedim(1, -1) for part in parts))


def _repeating(signal: Tensor, valid: Tensor, cycles: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For ``(..., detectors, samples)``, the ensemble average, the power of the rest, and the share that repeats."""
    average = neighbouring_beats(signal, valid, cycles[..., None, :], FS)
    noise = (signal - average).square().sum(-1) / valid.sum(-1).clamp(min=1) + 1e-12
    return average, noise, ((signal * average).sum(-1) / (signal.square().sum(-1) + 1e-12)).clamp(0, 1)


def _across_wavelengths(clean: Tensor, valid: Tensor, average: Tensor) -> tuple[Tensor, Tensor]:
    """Sum ``(..., wavelengths, samples)`` with the weights ``N⁻¹ a``, for noise N and the sizes a of ``average``.

    Cancelling leaves neighbouring beats with a little of each other's noise, so a template takes ``N w`` off the sizes.
    Under any other weights w, that would bend a faint pulse's ratio.

    Returns:
        The sum, and the power of what has another colour than the pulse. Only that can move a ratio.
    """
    template = F.normalize(average, dim=-1)[..., None, :]
    size = (clean * template).sum(-1, keepdim=True)
    noise = (rest := clean - size * template) @ rest.mT
    noise = noise + (_LOADING * noise.diagonal(0, -2, -1) + 1e-12).diag_embed()
    size = size.maximum(_LEAST_SIZE * size.abs().amax(-2, keepdim=True)) + 1e-12
    weights = mvdr_weights(noise, size[..., 0])[..., None]
    colour = F.normalize(size, dim=-2)
    power = (clean - colour * (colour * clean).sum(-2, True)).square().sum((-2, -1)) / valid.sum(-1).clamp(min=1)
    return (weights * size.sum(-2, True) * clean).sum(-2), power


def _trigger(clean: Tensor, bpm: Tensor) -> tuple[Tensor, Tensor]:
    """The phase in cycles under ``(..., detectors, samples)``, from the tracked rates and the DPT, and its spectrum."""
    length, grid = clean.shape[-1], RATES_BPM.to(clean)
    taper = torch.hann_window(length).to(clean)
    power = torch.view_as_real(dpt(clean * taper, 60 * FS / torch.cat([grid, 2 * grid]))).square().sum(-1)
    # Where cancelling has taken the fundamental, the second harmonic still tells the period.
    spectrum, second = (power / (power.mean(-1, keepdim=True) + 1e-30)).mean(-2).chunk(2, -1)
    course = F.interpolate(bpm, length, mode="linear", align_corners=True)
    # A live tracker is late, but follows the rate's changes. The DPT says where the rate was on the whole.
    offset = grid - (course * taper).sum(-1, keepdim=True) / taper.sum()
    share = (spectrum + second).square() * torch.exp(-0.5 * (offset / _PULL_BPM) ** 2) + 1e-30
    course = course + (share * offset).sum(-1, keepdim=True) / share.sum(-1, keepdim=True)
    return course.cumsum(-1) / (60 * FS), spectrum


def _mean_beat(signal: Tensor, cycles: Tensor) -> Tensor:
    """The mean beat of a pre-emphasised ``(..., samples)``, which starts at the trough of its fundamental."""
    orders = torch.arange(1, _PULSE_HARMONICS + 1).to(signal)
    fold, period = EnsembleAverage(_FOLD_POINTS, math.inf), 1 / F.pad(cycles, (1, 0)).diff().flatten(0, -2)
    # Its sums and not its mean: so fine a grid has points that no sample reaches.
    sums = fold(signal.flatten(0, -2), fold.initial_state(len(period)), period)[1]["sums"]
    terms = torch.fft.rfft(sums)[:, 1 : _PULSE_HARMONICS + 1].unflatten(0, signal.shape[:-1])
    speed = orders * (cycles[..., -1:] - cycles[..., :1]) / (cycles.shape[-1] - 1)
    turn = torch.exp(-2j * math.pi * speed[..., None] * torch.tensor([1, 0]).to(signal))
    terms = terms / pre_emphasis(turn, torch.ones_like(turn))[0][..., 0] * (speed < 0.5)
    place = 2 * math.pi * torch.arange(_PULSE_POINTS).to(signal) / _PULSE_POINTS - (-terms[..., :1] + 1e-30).angle()
    beat = (terms[..., None] * torch.exp(1j * orders[:, None] * place[..., None, :])).real.sum(-2)
    return beat / (beat.abs().amax(-1, keepdim=True) + 1e-30)
