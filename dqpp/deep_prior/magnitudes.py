"""The paper's in-painting: magnitudes from a network that is fed noise, under the mixture's own phase."""

import torch
from torch import Tensor

from dqpp.deep_prior.inpainting import Prior, interpolate_hidden
from dqpp.deep_prior.masks import visible_mean

_CODE_CHANNELS = 4


def paint_magnitudes(cells: Tensor, visible: Tensor, prior: Prior | None, generator: torch.Generator) -> Tensor:
    """Give the hidden cells of ``(bins, frames)`` new magnitudes, by the prior or, without one, by straight lines."""
    magnitude = cells.abs()
    if prior is None:
        painted = interpolate_hidden(magnitude, visible)
    else:
        # Harmonics differ by tens of dB, so the network paints each bin relative to its own level.
        level = visible_mean(magnitude, visible)
        code = torch.randn(*cells.shape, _CODE_CHANNELS, generator=generator).to(cells.device)
        relative = (magnitude / level.clamp(min=1e-12) - 1)[..., None]
        painted = level * (1 + prior.paint(lambda: code, relative, visible * level, generator)[..., 0])
    # What is hidden holds the target and more, so painting only ever takes away.
    return cells.where(visible, cells.sgn() * painted.clamp(min=0).minimum(magnitude))
