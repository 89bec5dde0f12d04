"""The spatial filter: several channels and an accelerometer to a few combinations that hold the pulses."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from rttraq.beams import MOTION_RIDGE, delays, mvdr_weights, scaled_motion
from rttraq.filters import cached_table
from rttraq.joint.framing import Frames
from rttraq.joint.preprocessing import FS, detrend, low_passed, pre_emphasis, project_out, unit_power
from rttraq.joint.steering import exclusion
from rttraq.streaming import State, fading_sums

RECENT = 16 * FS
"""Samples in a beam."""

# All of these are tuned.
_MEMORY_S = 60.0
_PULSE_HZ = (0.6, 4.5)
_BANDS_HZ, _OTHER_BAND = (1.0, 6.0), 0.4
_BLOCK, _BLOCK_SPREAD, _LONG_TERM = 2 * FS, 1.0, 0.3
_LOADING, _STRONG_LOADING = 2e-4, 0.04
_LIFTED, _LIFTED_SPAN = -4.5, 1.5  # in log power against a channel's usual one
_RUN_IN = 4 * FS  # samples that the low-pass takes to settle


class Beams(NamedTuple):
    """Pre-emphasised windows of `RECENT` samples at about unit power. All have windows on their first axis.

    Attributes:
        raw: The channels, shape ``(windows, channels, RECENT)``.
        channels: The same without what the accelerometer explains.
        valid: Their mask, which is also 0 where a detector has lifted.
        motion: The accelerometer, shape ``(windows, axes, RECENT)``. Far under unit power at rest.
        weights: Of the channels in ``plain``, shape ``(windows, channels)``.
        size: The strong pulse in each channel, with its sign, same shape.
        scale: What a channel's unit is in the stream's units, same shape. float64.
        plain: A fixed sum of the channels that holds the strong pulse, shape ``(windows, RECENT)``.
        strong: The minimum-variance beam towards the strong pulse, same shape.
        tiles: The channels in bands and blocks, shape ``(windows, bands * blocks, channels, samples)``.
        covariance: The channels' around each tile, shape ``(windows, bands * blocks, channels, channels)``.
    """

    raw: Tensor
    channels: Tensor
    valid: Tensor
    motion: Tensor
    weights: Tensor
    size: Tensor
    scale: Tensor
    plain: Tensor
    strong: Tensor
    tiles: Tensor
    covariance: Tensor

    @property
    def several(self) -> Tensor:
        """Whether more than one channel works, shape ``(windows, 1)``."""
        return _several(self.valid)

    def towards(self, steering: Tensor, loading: Tensor | None = None) -> Tensor:
        """Capon's beam for a pulse whose size in each channel is ``steering``, shape ``(windows, channels)``.

        ``loading``, in that shape, is added to the covariance, so that an error in the steering costs less.
        """
        if steering.shape[-1] == 1:
            return self.plain
        matrices = self.covariance if loading is None else self.covariance + loading[:, None].diag_embed()
        # Between no distortion and even noise, so that noisy blocks count a little less.
        weights = mvdr_weights(matrices, steering[:, None].expand(matrices.shape[:-1]), power=0.75)
        beam, valid = (weights[..., None] * self.tiles).sum(-2), self.valid.amax(1)
        return unit_power(beam.view(-1, 2, RECENT).sum(1) * valid, valid)[0].where(self.several, self.plain)


class SpatialFilter(nn.Module):
    """Turns `Frames` of any number of channels, in any order and units, into `Beams`. It has no parameters.

    First a ridge regression on delayed copies of the accelerometer takes out what that explains. Then, in two bands
    and in blocks of 2 s, the channels get `mvdr_weights` for their covariance over the seconds around.

    The strong pulse's steering is measured, mostly in the quiet seconds of the last minute. The faint pulse's is
    learnt from its own rhythm: see `rttraq.joint.steering`.

    Args:
        top_hz: Several channels are low-passed here. Otherwise a faint pulse's weights would be spent on whatever
            noise a device has above the pulses, which the pre-emphasis makes the loudest.
    """

    def __init__(self, top_hz: float) -> None:
        super().__init__()
        self.top_hz = top_hz

    def initial_state(self, streams: int, channels: int) -> State:
        shapes = {"power": (channels, 2), "quiet": (channels, 2), "lines": (channels, channels), "signed": (channels,)}
        return {name: torch.zeros(streams, *shape, dtype=torch.float64) for name, shape in shapes.items()}

    def forward(self, frames: Frames, state: State) -> tuple[Beams, State]:
        """The channels of ``frames`` beyond those of the state are an accelerometer. There must be a row or more."""
        count, rows = state["lines"].shape[-1], frames.windows.shape[:2]
        windows, valid = pre_emphasis(*(part[..., -RECENT - _RUN_IN - 1 :].flatten(0, 1) for part in frames[:2]))
        valid = valid[..., -RECENT:]
        if count > 1:
            windows = low_passed(windows, self.top_hz).where(_several(valid[:, :count])[..., None], windows)
        windows, share = detrend(windows[..., -RECENT:] * valid, valid)
        power = frames.power.flatten(0, 1) * share[..., 0]
        motion = scaled_motion(windows[:, count:], power[:, count:], frames.mean.flatten(0, 1)[:, count:])
        raw, valid, log_power = windows[:, :count], valid[:, :count], power[:, :count].log()
        channels = project_out(delays(motion), raw, MOTION_RIDGE) * valid if motion.shape[1] else raw

        usual, size, state = self._learn(channels, valid, log_power, rows, state)
        blocks = channels.square().unflatten(-1, (-1, _BLOCK)).mean(-1)
        excess = (blocks + 1e-12).log() - usual[..., None]
        excess = excess - excess.masked_fill(valid.amax(-1, keepdim=True) == 0, -30).amax(1, keepdim=True).clamp(max=0)
        valid = valid * ((excess - _LIFTED) / _LIFTED_SPAN).clamp(0, 1).repeat_interleave(_BLOCK, -1)
        # A faint channel beside a strong one is no better than the rest, just because it was scaled up.
        present = valid.mean(-1) / (valid.mean(-1).amax(-1, keepdim=True) + 1e-9)
        weights = size.clamp(-1.5, 1.5) * present**4
        weights = weights / (weights.abs().sum(-1, keepdim=True) + 1e-20)
        plain = unit_power((weights[:, None] @ channels)[:, 0], valid.amax(1))[0]
        tiles = _tiled(channels, valid) if count > 1 else (plain[:, :0], plain[:, :0])
        beams = Beams(raw, channels, valid, motion, weights, size, (log_power / 2).exp(), plain, plain, *tiles)
        return beams._replace(strong=beams.towards(size, _STRONG_LOADING * usual.exp())), state

    @staticmethod
    def _learn(
        channels: Tensor, valid: Tensor, log_power: Tensor, rows: tuple[int, ...], state: State
    ) -> tuple[Tensor, Tensor, State]:
        """Each channel's usual log power and its strong pulse (with a sign), in the window's units."""
        after, half = {}, RECENT // 2

        def remembered(name: str, values: Tensor) -> Tensor:
            sums = fading_sums(values.double().unflatten(0, rows), state[name], _MEMORY_S)
            after[name] = sums[:, -1].clone()
            return sums.flatten(0, 1)

        filled = valid[..., half:].mean(-1)
        recent, power = unit_power(channels[..., half:], valid[..., half:])
        now, trust = power[..., 0].log() + log_power, filled.double() ** 4
        sums = remembered("power", torch.stack([now * trust, trust], -1))
        excess = (now - sums[..., 0] / (sums[..., 1] + 1e-30)) * (trust > 0)
        common = (excess.clamp(-2, 4) * trust).sum(-1, keepdim=True) / (trust.sum(-1, keepdim=True) + 1e-30)
        # Motion is loud in all channels at once. A channel that departs from the others has lost its contact.
        trust = trust * torch.exp(-2 * common) / (1 + ((excess - common) / 2.5) ** 4)

        sums = remembered("quiet", torch.stack([now * trust, trust], -1))
        weight = sums[..., 1] + 1e-30
        usual = ((sums[..., 0] / weight - log_power) * (weight > 1e-20)).clamp(-30, 30)

        # The frequencies at which the channels have lines say how much of each is a pulse, and which are inverted.
        low = _band(recent, _PULSE_HZ)
        lines = (low.real.square() + low.imag.square()).mean(1, keepdim=True).square()
        lines = (low * lines / (lines.sum(-1, keepdim=True) + 1e-20) @ low.mH).real
        lines = remembered("lines", lines * (trust[..., None] * trust[:, None] + 1e-60).sqrt())
        height = lines.diagonal(0, -2, -1) / weight
        best = lines.gather(1, height.argmax(-1)[:, None, None].expand(-1, 1, lines.shape[-1]))[:, 0]
        size = ((height - 1).clamp(min=0.02) / (height.amax(-1, keepdim=True) + 0.02)).sqrt()
        # The clearest channel may change to an inverted one. The beams must not turn over with it.
        signed = torch.cat([state["signed"][:, None].to(size), size.copysign(best).unflatten(0, rows)], 1)
        signed = signed[:, 1:] * torch.where((signed[:, 1:] * signed[:, :-1]).sum(-1, True) < 0, -1, 1).cumprod(1)
        size = signed.flatten(0, 1) * (usual / 2).exp()
        return usual.to(channels), size.to(channels), after | {"signed": signed[:, -1].clone()}


def _several(valid: Tensor) -> Tensor:
    return (valid.amax(-1) > 0).sum(-1, keepdim=True) > 1


def _band(windows: Tensor, band_hz: tuple[float, float]) -> Tensor:
    """A part of the spectrum, in which white noise of unit power has unit power."""
    length = windows.shape[-1]
    low, high = (round(hz * length / FS) for hz in band_hz)
    spectrum: Tensor = torch.fft.rfft(windows * _taper(length, windows.device, windows.dtype))
    return spectrum[..., low:high]


@cached_table
def _taper(length: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    taper = torch.hann_window(length, device=device, dtype=dtype).sqrt()
    return taper / taper.square().sum().sqrt()


def _tiled(channels: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The ``tiles`` and the ``covariance`` of `Beams`."""
    bands, pooling = (table(channels.device, channels.dtype) for table in (_band_gains, _pooling))
    banded = torch.fft.irfft(torch.fft.rfft(channels)[:, None] * bands[:, None])
    tiles = banded.unflatten(-1, (-1, _BLOCK)).transpose(2, 3).flatten(1, 2)
    outer = tiles @ tiles.mT / _BLOCK
    covariance = (pooling @ outer.flatten(2)).view(outer.shape)
    shares = pooling @ valid.unflatten(-1, (-1, _BLOCK)).mean(-1).mT.repeat(1, 2, 1)
    return tiles, covariance + (_LOADING * covariance.diagonal(0, -2, -1) + exclusion(shares)).diag_embed()


@cached_table
def _band_gains(device: torch.device, dtype: torch.dtype) -> Tensor:
    """Two ramps that add up to one, shape ``(2, RECENT // 2 + 1)``."""
    hz = torch.arange(RECENT // 2 + 1, device=device, dtype=dtype) * FS / RECENT
    upper = ((hz - _BANDS_HZ[0]) / (_BANDS_HZ[1] - _BANDS_HZ[0])).clamp(0, 1)
    return torch.stack([1 - upper, upper])


@cached_table
def _pooling(device: torch.device, dtype: torch.dtype) -> Tensor:
    """How much each block of each band counts in the covariance of every other."""
    blocks = torch.arange(RECENT // _BLOCK, device=device, dtype=dtype)
    near = torch.exp(-0.5 * ((blocks - blocks[:, None]) / _BLOCK_SPREAD) ** 2)
    near = near / near.sum(-1, keepdim=True) + _LONG_TERM / len(blocks)
    return torch.kron(torch.tensor([[1, _OTHER_BAND], [_OTHER_BAND, 1]]).to(near), near)
