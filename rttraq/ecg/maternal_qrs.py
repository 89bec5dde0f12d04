"""Find the mother's QRS complexes in a window, learn their template, and subtract it.

Leads have shape ``(streams, leads, time)``. Each comes in two bands: a slow one in which she stands out, and the fetal.
"""

import torch
from torch import Tensor

from rttraq.ecg.epochs import Epochs
from rttraq.ecg.filters import TINY, moving_max, moving_sum, peaks, samples
from rttraq.filters import correlate, ramp

REACH = samples(0.2)
"""A template spans this many samples on either side of its beat."""

REFRACTORY = samples(0.3)
MIN_FIT = 0.4  # tuned

_QRS, _SNAP = samples(0.08), samples(0.04)
_MEMORY = 0.85  # tuned


def lead_weights(slow: Tensor) -> Tensor:
    """The inverse of each lead's background power, shape ``(streams, leads, 1)``. Zero for a dead lead."""
    power = slow[..., ::4].square()
    level = power.median(-1, keepdim=True).values + 0.05 * power.mean(-1, keepdim=True)
    return (level > TINY) / (level + TINY)


def fit(slow: Tensor, weights: Tensor, template: Tensor) -> Tensor:
    """How well the template fits at each sample: its correlation, times its gain up to 1. Shape ``(streams, time)``."""
    core = template[..., REACH - _QRS : REACH + _QRS + 1]
    product = correlate(slow, weights * core).sum(1)
    norm = (weights * core.square()).sum((1, 2))[:, None] + TINY
    power = moving_sum((weights * slow.square()).sum(1), _QRS).clamp(min=0)
    return (product / norm).clamp(0, 1) * product / (norm * (power + 0.01 * norm)).sqrt()


def learn(bands: Tensor, weights: Tensor, fits: Tensor, template: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
    """Blend the median of the window's loudest complexes into the template, as far as they resemble each other.

    They are chosen by power and only aligned by fit, so a wrong template cannot keep itself alive. ``bands`` and
    ``template`` have the slow leads, then the fetal ones. ``mass`` is the weight of all that the template has learnt.
    """
    leads, length = weights.shape[1], bands.shape[-1]
    instant = (weights * bands[:, :leads].square()).sum(1)
    power = moving_sum(instant, _QRS // 2)
    loud = Epochs.at(peaks(power, REFRACTORY, 0.4 * moving_max(power, samples(1.0))), length // REFRACTORY + 1)
    guide = fits + 0.01 * instant / (instant.amax(-1, keepdim=True) + TINY)
    places = loud.places + loud.cut(guide[:, None], _SNAP)[:, 0].argmax(-1) - _SNAP
    beats = Epochs(places.clamp(0, length - 1), loud.real & (places >= _QRS) & (places < length - _QRS))
    usual, core = beats.median(bands, REACH), beats.cut(bands[:, :leads], _QRS) * weights[..., None].sqrt()
    shapes = core / (core.square().sum((1, 3), keepdim=True).sqrt() + TINY)
    count = beats.real.sum(-1)
    likeness = (shapes.sum(2).square().sum((1, 2)) - count) / (count * (count - 1)).clamp(min=1)
    worth = count * (1e-3 + ramp(likeness, 0.3, 0.9) ** 4)
    # An old template fades only as fast as clear beats replace it, so it outlasts an artefact.
    mass = mass * _MEMORY ** (worth / count.clamp(min=1)).clamp(min=0.2) + worth
    return template + (worth / (mass + TINY))[:, None, None] * (usual - template), mass


def subtract(leads: Tensor, template: Tensor, beats: Epochs) -> Tensor:
    """Take the template from each beat, scaled and shifted by part of a sample to fit that beat and lead."""
    basis = torch.stack([template, torch.gradient(template, dim=-1)[0]], -1)
    # A wave and its slope are orthogonal, so each has its own least-squares weight.
    gains = beats.cut(leads, REACH) @ basis / (basis.square().sum(-2, keepdim=True) + TINY)
    return leads - beats.paste(gains.clamp(-2, 2) @ basis.mT, leads.shape[-1])
