"""The two ways to fill hidden cells: the deep prior, and straight lines."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from dqpp.deep_prior.network import SpAcLUNet
from dqpp.errors import require_choice, require_positive


@dataclass(frozen=True, kw_only=True)
class Prior:
    """A SpAc LU-Net and how it is fitted. See `SpAcLUNet` for the sizes.

    Args:
        convolution: ``harmonic``, or ``ordinary`` for the ablation.
        frequency_pooling: True for the ablation that halves frequency with time.
        steps: Steps of Adam.
    """

    width: int
    depth: int
    reach: int
    dilation: int
    convolution: str
    frequency_pooling: bool
    steps: int
    learning_rate: float

    def __post_init__(self) -> None:
        require_positive(self, "width", "depth", "reach", "dilation", "steps", "learning_rate", group="method.network")
        require_choice(self, "convolution", "harmonic", "ordinary", group="method.network")
        require_choice(self, "frequency_pooling", False, True, group="method.network")

    def paint(self, code: Callable[[], Tensor], target: Tensor, weights: Tensor, generator: torch.Generator) -> Tensor:
        """Fit a new network to ``target`` of shape ``(bins, frames, channels)``, and return its output.

        ``code`` gives the network's input at each step, and ``weights`` has shape ``(bins, frames)``.
        """
        from dqpp.deep_prior.fitting import fit  # Lightning takes seconds to import

        network = SpAcLUNet(
            code().shape[-1],
            target.shape[-1],
            width=self.width,
            depth=self.depth,
            reach=self.reach,
            dilation=self.dilation,
            generator=generator,
            harmonic=self.convolution == "harmonic",
            frequency_pooling=self.frequency_pooling,
        )
        # Cells with no weight may hold values that float32 cannot square.
        shown = target.where(weights[..., None] > 0, 0).float()
        relative = (weights / weights.max().clamp(min=1e-300)).float()[..., None]
        return fit(network, lambda: code().float(), shown, relative, self.steps, self.learning_rate).to(target)


def interpolate_hidden(cells: Tensor, visible: Tensor) -> Tensor:
    """Join each bin's visible cells by straight lines along the last axis. A bin with none becomes zero."""
    frames = cells.shape[-1]
    frame = torch.arange(frames, device=cells.device)
    left = frame.where(visible, -1).cummax(-1).values
    right = frame.where(visible, frames).flip(-1).cummin(-1).values.flip(-1)
    left, right = left.where(left >= 0, right).clamp(0, frames - 1), right.where(right < frames, left).clamp(min=0)
    share = (frame - left) / (right - left).clamp(min=1).to(cells.real.dtype)
    start, end = cells.gather(-1, left), cells.gather(-1, right)
    return (start + share * (end - start)) * visible.any(-1, keepdim=True)
