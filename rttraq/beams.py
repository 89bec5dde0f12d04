"""Cancelling noise in a channel with other channels, and with an accelerometer."""

import torch
import torch.nn.functional as F
from torch import Tensor

MOTION_RIDGE = 0.05
"""Tuned, for a regression on `delays`."""

_LAGS, _LAG_STEP = 6, 2
_STILL_G = 0.005  # an accelerometer this quiet may hold the heart's own recoil, and must not cancel the pulse


def mvdr_weights(covariance: Tensor, steering: Tensor, power: float = 1.0) -> Tensor:
    """Weights that pass ``steering`` unchanged at the least output power: ``w = R⁻¹a / (aᵀR⁻¹a)``.

    Args:
        covariance: R, shape ``(..., channels, channels)``. Load its diagonal, or an error in a cancels the source.
        steering: a, shape ``(..., channels)``.
        power: Of the denominator. At 0.5 the noise comes out at unit power instead.

    Example:
        >>> mvdr_weights(torch.eye(2), torch.ones(2))
        tensor([0.5000, 0.5000])

    References:
        Capon 1969, High-resolution frequency-wavenumber spectrum analysis, doi:10.1109/PROC.1969.7278.
    """
    weights: Tensor = torch.linalg.solve_ex(covariance, steering[..., None])[0][..., 0]
    return weights / (weights * steering).sum(-1, keepdim=True).clamp(min=1e-30) ** power


def scaled_motion(axes: Tensor, power: Tensor, mean: Tensor) -> Tensor:
    """Give ``(..., axes, samples)`` at unit power one scale, from the ``(..., axes)`` power and mean that they had.

    The mean is gravity, which tells stillness in any units.
    """
    total = power.mean(-1, keepdim=True) + _STILL_G**2 * mean.square().sum(-1, keepdim=True) + 1e-300
    return axes * (power / total).sqrt().to(axes)[..., None]


def delays(motion: Tensor) -> Tensor:
    """From ``(..., axes, samples)`` to the delayed copies ``(..., copies, samples)`` that a channel is regressed on."""
    return F.pad(motion, ((_LAGS - 1) * _LAG_STEP, 0)).unfold(-1, motion.shape[-1], _LAG_STEP).flatten(-3, -2)
