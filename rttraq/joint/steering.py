"""Where a faint pulse is among the channels, learnt from the pulse itself.

The channels are ``x = a s + n``: one wave s, its real share a of each channel, and noise whose covariance is P⁻¹. At
the pulse's harmonics, the spectrum u of ``P x`` has more power than beside them, and only in the direction ``P a``.
So a is a generalised eigenvector of that excess, summed over time. The tracker, the live oximeter and the separator
differ only in where they take the pulse's rate from.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.joint.periodograms import BIN_BPM, blur, floor_of, spectra_of
from rttraq.joint.preprocessing import suppress_bursts
from rttraq.joint.roles import FAINT
from rttraq.streaming import fading_sums, require

# All of these are tuned, and none is critical.
_MEMORY_S, _PRIOR_S = 90.0, 6.0
_SQUARINGS, _BY_CHANCE = 4, 0.15  # an excess under this share of the noise hardly moves the guess
_SPECTRUM_S, _BESIDE_BPM, _GIVEN_BPM = 6, 18.0, 2.5
_LOADING, _LEAST_LOADING, _EXCLUDED = 0.01, 2e-4, 1e3
_LEAST_FILLED = 0.3  # of a window; the residual of a shorter one is mostly overfitted, and looks noiseless


def initial_moments(streams: int, channels: int) -> Tensor:
    """No knowledge. See `steer` for the three matrices of each stream."""
    return torch.zeros(streams, 3, channels, channels, dtype=torch.float64)


def exclusion(shares: Tensor) -> Tensor:
    """The noise power that rules out a channel, as far as less of it is valid than of the best. Channels are last."""
    return _EXCLUDED * (shares.amax(-1, keepdim=True) - shares).square() + 1e-7


def depth_prior(distances_cm: Sequence[float] | None, count: int) -> Tensor:
    """How well each of ``count`` channels is expected to show a deep pulse, from 0 to 1. Far light has gone deeper."""
    distances_cm = [1.0] * count if distances_cm is None else distances_cm
    require(
        len(distances_cm) == count and all(0 < cm < torch.inf for cm in distances_cm),
        f"distances_cm is {list(distances_cm)}. Give {count} distances above 0.",
    )
    distances = torch.tensor(distances_cm, dtype=torch.float64)
    return (distances / distances.max()).square()


def steer(moments: Tensor, guess: Tensor, by_chance: float = 0.0) -> Tensor:
    """The pulse's share of each channel, shape ``(..., channels)``, of unit length.

    It is ``guess + ((1 + A⁻¹ E N⁻¹ A) / (1 + by_chance))¹⁶ guess``: a power iteration that stops early. So the guess
    stands while the excess is slight, and the sign stays the same from one call to the next.

    Args:
        moments: Shape ``(..., 3, channels, channels)``: the sums E of the excess of ``Re(u uᴴ)`` at the harmonics, N of
            its value beside them, and A of P.
        guess: The shares that are expected before any pulse is seen.
        by_chance: The excess that noise alone may show.
    """
    excess, beside, precision = moments.unbind(-3)
    growth = torch.linalg.solve_ex(precision, excess @ torch.linalg.solve_ex(beside, precision)[0])[0]
    growth = (growth + torch.ones_like(guess).diag_embed()) / (1 + by_chance)
    for _ in range(_SQUARINGS):
        growth = growth @ growth
    return F.normalize(guess + (growth @ guess[..., None])[..., 0], dim=-1, eps=1e-300)


class Lines(NamedTuple):
    """The channels' whitened spectra at every candidate rate of the faint pulse. All have windows on their first axis.

    Attributes:
        precision: P, shape ``(windows, channels, channels)``.
        unshared: The noise amplitude that each channel has in common with no other, shape ``(windows, channels)``.
        plain: The spectra of x at the first two harmonics, shape ``(windows, channels, 2, rates)``. Complex.
        white: Those of ``P x``. Both are scaled so that their product is about 1 for each channel in noise.
        present: From 0 to 1, shape ``(windows, channels)``: how far each channel counts.
        scale: What a channel's unit is in the stream's units, or 0 if it is missing. Same shape, float64.
        trust: From 0 to 1, how far each rate of each window is learnt from. Broadcasts to ``(windows, rates)``.
    """

    precision: Tensor
    unshared: Tensor
    plain: Tensor
    white: Tensor
    present: Tensor
    scale: Tensor
    trust: Tensor

    @staticmethod
    def of(windows: Tensor, valid: Tensor, scale: Tensor) -> "Lines":
        """From ``(windows, channels, samples)`` of at most about unit power, their mask and their units."""
        shares, anywhere = valid.mean(-1), valid.amax(1)

        def precision_of(signals: Tensor, loading: float = _LOADING) -> Tensor:
            covariance = signals @ signals.mT / signals.shape[-1]
            added = loading * covariance.diagonal(0, -2, -1) + exclusion(shares)
            inverse: Tensor = torch.linalg.inv_ex(covariance + added.diag_embed())[0]
            return inverse

        distance = ((precision_of(windows) @ windows * windows).sum(1).clamp(min=1e-12)).sqrt()
        windows = windows * suppress_bursts(distance, anywhere)[1][:, None]
        precision, present = precision_of(windows), (shares / (shares.amax(-1, keepdim=True) + 1e-9)) ** 4
        plain, white = spectra_of(torch.stack([windows, precision @ windows]), (_SPECTRUM_S,))[..., 0, :]
        power = (white * plain.conj()).real.sum(1, keepdim=True).clamp(min=0)
        gain = (present.sum(-1).clamp(min=1)[:, None, None] / floor_of(power)).sqrt()
        bins = (FAINT.grid(windows) / BIN_BPM).round().long() * torch.arange(1, 3, device=windows.device)[:, None]
        plain, white = (spectra[..., bins] * gain[..., bins] for spectra in (plain, white))
        filled = ((anywhere.mean(-1) - _LEAST_FILLED) / (1 - _LEAST_FILLED)).clamp(min=0).square()
        unshared = precision_of(windows, _LEAST_LOADING).diagonal(0, -2, -1).rsqrt()
        return Lines(precision, unshared, plain, white, present, scale * (shares > 0), filled[:, None])

    def learn(self, belief: Tensor, moments: Tensor) -> Tensor:
        """The moments after each row, in the stream's units, shape ``(streams, rows, 3, channels, channels)``.

        Args:
            belief: The probability of each candidate rate, shape ``(streams, rows, rates)``.
            moments: Before the first row.
        """
        chances = belief.flatten(0, 1) * self.trust
        beside = chances @ blur(FAINT, _BESIDE_BPM, belief.device, belief.dtype)
        parts = torch.view_as_real(self.white)
        weighted = parts[:, None] * torch.stack([chances - beside, beside], 1)[:, :, None, None, :, None]
        sums = weighted.flatten(3) @ parts.flatten(2).mT[:, None]
        sums = torch.cat([sums, 2 * chances.sum(-1)[:, None, None, None] * self.precision[:, None]], 1)
        inverse = 1 / self.scale.where(self.scale > 0, torch.inf)
        return fading_sums((sums * _outer(inverse)).unflatten(0, belief.shape[:2]), moments, _MEMORY_S)

    def follow(self, bpm: Tensor, confidence: Tensor, moments: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """`learn` under rates that are given, shape ``(streams, rows)``. Gives `steering`, and the last moments."""
        near = (-0.5 * ((FAINT.grid(bpm) - bpm[..., None].nan_to_num(0)) / _GIVEN_BPM).square()).softmax(-1)
        sums = self.learn((near * confidence[..., None]).to(self.precision), moments)
        return self.steering(sums.flatten(0, 1), prior)[0], sums[:, -1].clone()

    def steering(self, moments: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
        """The pulse's share of each channel in the windows' units, and its excess over the noise in that direction.

        Args:
            moments: For each window, in the stream's units.
            prior: The share that is expected of each channel, over its ``unshared`` noise.
        """
        precision = self.precision.double()
        noise_alone = torch.stack([torch.zeros_like(precision), precision, precision], 1)
        moments = moments * _outer(self.scale) + 2 * _PRIOR_S * noise_alone
        steering = steer(moments, (prior * self.present * self.unshared).double(), _BY_CHANCE)
        weights = torch.linalg.solve_ex(moments[:, 1], moments[:, 2] @ steering[..., None])[0][:, None]
        excess, noise = (weights.mT @ moments[:, :2] @ weights).flatten(1).unbind(1)
        return steering.to(self.precision), (excess / (noise + 1e-30)).to(self.precision)


def _outer(scale: Tensor) -> Tensor:
    return (scale[:, :, None] * scale[:, None])[:, None]
