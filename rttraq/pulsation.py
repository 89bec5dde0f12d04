"""How large one faint pulse is at each wavelength, with all detectors fused, and how well that is known.

Every step treats the wavelengths of a detector alike and is linear in each. So it may bend the pulse, but never the
ratio between wavelengths.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from rttraq.filters import correlate
from rttraq.oximetry import RatioOfRatios

_HARMONICS = 4
_HIGHEST_HARMONIC = 0.45  # of the sampling rate
_NEIGHBOURS_S, _OWN_BEAT_S = 2.5, 0.2  # tuned
# The seconds' products are not independent: each pair of beats enters twice, and what is left of other pulses lasts.
_DEPENDENCE = 3.0  # tuned
_BY_CHANCE, _BEATING_S = 4.0, 1.25  # standard errors; and half the span that evens out the beat of two harmonics


class Pulsation(NamedTuple):
    """Sums over many seconds, in arbitrary units.

    Attributes:
        size: The pulse at each wavelength, shape ``(..., wavelengths, rows)``.
        scatter: The sum of the seconds' outer products, shape ``(..., wavelengths, wavelengths, rows)``.
        strong: The stronger pulse that hides this one, in the shape of ``size``. Zero if there is none.
    """

    size: Tensor
    scatter: Tensor
    strong: Tensor

    @property
    def ratios(self) -> Tensor:
        """Shape ``(..., wavelengths - 1, rows)``. NaN unless there is a pulse at every wavelength."""
        there = (self.size > 0).all(-2, keepdim=True)
        ratios: Tensor = RatioOfRatios()(self.size.where(there, 1))
        return ratios.where(there, torch.nan)

    def error_of(self, curve: Callable[[Tensor], Tensor]) -> Tensor:
        """The standard error of ``curve(ratios)``, shape ``(..., rows)``.

        A change in all wavelengths alike changes no ratio, so the pulse itself drops out of the scatter.
        """
        step = 1e-4 * self.size.sum(-2, keepdim=True)
        nudges = torch.eye(self.size.shape[-2]).to(self.size)[..., None]
        moved = torch.stack([curve(self._replace(size=self.size + nudge * step).ratios) for nudge in nudges], -2)
        slope = (moved - curve(self.ratios)[..., None, :]) / step
        variance = (slope[..., None, :] * slope[..., None, :, :] * self.scatter).sum((-3, -2))
        return (_DEPENDENCE * variance).clamp(min=0).sqrt()

    def ratio_error(self) -> Tensor:
        """The standard error of the first ratio's logarithm, shape ``(..., rows)``. NaN where there is no ratio."""
        first, last = self.size.where(self.size > 0, torch.nan)[..., [0, -1], :].unbind(-2)
        apart = self.scatter[..., 0, 0, :] / first**2 + self.scatter[..., -1, -1, :] / last**2
        return (_DEPENDENCE * (apart - 2 * self.scatter[..., 0, -1, :] / (first * last))).clamp(min=0).sqrt()

    def blurred(self, error: Tensor) -> "Pulsation":
        """With a further error ``(..., rows)`` in the logarithm of every ratio."""
        last = torch.zeros_like(self.scatter)
        last[..., -1, -1, :] = (error * self.size[..., -1, :]).square() / _DEPENDENCE
        return self._replace(scatter=self.scatter + last)

    def beside(self, parts: "Pulsation") -> "Pulsation":
        """With a further error where one of its ``parts``, on their first axis, has another ratio beyond its noise.

        Blood has one colour at all harmonics. Motion in step with one of them passes for the pulse, but is grey.
        """
        if self.size.shape[-2] == 1:
            return self
        apart = (parts.ratios[..., 0, :] / self.ratios[..., 0, :]).log()
        excess = (apart.square() - (_BY_CHANCE * parts.ratio_error()).square()).detach()
        return self.blurred(excess.nan_to_num(0).clamp(min=0).amax(0).sqrt())


class Features(NamedTuple):
    """What each channel shows by itself, as absorbance, with a row a second on the last axis. NaN where it is missing.

    Attributes:
        level: The mean over the second, shape ``(..., detectors, wavelengths, rows)``.
        size: The pulse's RMS, in that shape. Noise can make it negative, and shrinks all channels' by one factor.
        strong: The RMS of the stronger pulse that hides it, in that shape.
        covariance: Of the error that ``size`` would have from one second, shape ``(..., channels, channels, rows)``.
    """

    level: Tensor
    size: Tensor
    strong: Tensor
    covariance: Tensor


def match(channels: Tensor, template: Tensor, weights: Tensor, step: int) -> tuple[Tensor, Tensor]:
    """The RMS that each of ``(..., channels, time)`` has of a template ``(..., time)``, by weighted least squares.

    Also gives their errors' covariance, from the scatter of stretches of ``step`` samples, which holds the noise near
    the template's frequencies.
    """
    template = (template * (template.square().mean(-1, keepdim=True) + 1e-30).rsqrt())[..., None, :]
    weighted = template * weights[..., None, :]
    weighted = weighted / ((weighted * template).sum(-1, keepdim=True) + 1e-30)
    size = (channels * weighted).sum(-1)
    misfit = ((channels - size[..., None] * template) * weighted).unflatten(-1, (-1, step)).sum(-1)
    return size, misfit @ misfit.mT


def neighbouring_beats(
    signal: Tensor, valid: Tensor, cycles: Tensor, fs: float, *, fundamental: bool = False
) -> Tensor:
    """At each sample of ``(..., time)``, the ensemble average of the beats around it, without its own.

    Its noise is then not the sample's, so the two can be multiplied without bias. ``cycles`` is the phase.
    With ``fundamental`` it is only that, and leaves out more, so that loud overtones do not leak into it.
    """
    reach = math.ceil(3 * _NEIGHBOURS_S * fs)
    lag_s, own_s = torch.arange(-reach, reach + 1).to(signal) / fs, _OWN_BEAT_S * (3 if fundamental else 1)
    kernel = torch.exp(-0.5 * (lag_s / _NEIGHBOURS_S) ** 2) * (1 - torch.exp(-0.5 * (lag_s / own_s) ** 2))
    speed, average = torch.gradient(cycles, dim=-1)[0], torch.zeros_like(signal)
    for order in range(1, 2 if fundamental else _HARMONICS + 1):
        angle = 2 * math.pi * order * cycles
        for wave in (angle.cos(), angle.sin()):
            average = average + wave * correlate(signal * wave * (order * speed < _HIGHEST_HARMONIC), kernel)
    return 2 * average * valid / correlate(valid, kernel).clamp(min=0.25 * kernel.sum())


def without_beating(products: Tensor, fs: float) -> Tensor:
    """Smooth a signal's products with a fundamental, in which its overtones swing and would count as scatter."""
    kernel = torch.hann_window(2 * round(_BEATING_S * fs) + 1, periodic=False).to(products)
    return correlate(products, kernel / kernel.sum())
