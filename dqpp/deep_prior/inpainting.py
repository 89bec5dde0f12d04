"""The two ways to fill hidden cells without training: the deep prior, and straight lines."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.network import Architecture, SpAcLUNet
from dqpp.errors import InputError, require_choice, require_positive

_WITHHELD_FRAMES = 4  # in a row, since a frame overlaps its neighbours
# Cells times channels in one batch. A processor is quickest while a layer fits into its cache, and a GPU when full.
_BATCH_VALUES = {"cpu": 2**19}
_LARGE_BATCH_VALUES = 2**25


@dataclass(frozen=True)
class Canvas:
    """A spectrogram as a network is fitted to it.

    Attributes:
        code: Gives the network's input at each step, shape ``(bins, frames, inputs)``.
        target: Shape ``(bins, frames, channels)``.
        weights: Shape ``(bins, frames)``, zero where hidden.
        finish: Makes the target source's cells of the network's output.
    """

    code: Callable[[], Tensor]
    target: Tensor
    weights: Tensor
    finish: Callable[[Tensor], Tensor]


class Masked(Protocol):
    """One channel's spectrogram with hidden cells, and both ways to fill them."""

    @property
    def visible(self) -> Tensor: ...
    def interpolated(self) -> Tensor: ...
    def canvas(self, generator: torch.Generator) -> Canvas: ...


@dataclass(frozen=True, kw_only=True)
class Prior(Architecture):
    """An untrained SpAc LU-Net, and how it is fitted.

    Args:
        steps: Steps of Adam.
        withheld: The share of the visible cells that is not fitted. The output is from the step that suits them best.
    """

    steps: int = 100
    learning_rate: float = 0.02
    withheld: float = 0.0

    def __post_init__(self) -> None:
        require_positive(self, "width", "depth", "reach", "dilation", "steps", "learning_rate", group="method.network")
        require_choice(self, "convolution", "harmonic", "ordinary", group="method.network")
        for name in ("frequency_pooling", "subharmonics", "normalisation"):
            require_choice(self, name, False, True, group="method.network")
        if not isinstance(self.withheld, int | float) or not 0 <= self.withheld < 1:
            raise InputError(f"method.network.withheld is {self.withheld!r}. Set it to a share from 0 to under 1.")

    def paint(self, code: Callable[[], Tensor], target: Tensor, weights: Tensor, generator: torch.Generator) -> Tensor:
        """Fit a new network to one target, and return its output. The arguments are those of a `Canvas`."""
        return self.paint_all([Canvas(code, target, weights, lambda output: output)], generator)[0]

    def paint_all(self, canvases: Sequence[Canvas], generator: torch.Generator) -> list[Tensor]:
        """Finish canvases of any sizes. Each gets a network of its own, and as many as fit are fitted together."""
        return [cells for batch in self._batches(canvases) for cells in self._paint(batch, generator)]

    def _batches(self, canvases: Sequence[Canvas]) -> Iterator[Sequence[Canvas]]:
        largest = max(canvas.weights.numel() for canvas in canvases) * self.width
        size = max(1, _BATCH_VALUES.get(canvases[0].weights.device.type, _LARGE_BATCH_VALUES) // largest)
        return (canvases[start : start + size] for start in range(0, len(canvases), size))

    def _paint(self, batch: Sequence[Canvas], generator: torch.Generator) -> list[Tensor]:
        from dqpp.deep_prior.fitting import fit  # Lightning takes seconds to import

        bins, frames = (max(canvas.weights.shape[axis] for canvas in batch) for axis in (0, 1))

        def stacked(items: Iterator[Tensor]) -> Tensor:
            return torch.stack([F.pad(x.float(), (0, 0, 0, frames - x.shape[1], 0, bins - len(x))) for x in items])

        network = SpAcLUNet(batch[0].code().shape[-1], batch[0].target.shape[-1], self, generator, len(batch))
        # Cells with no weight may hold values that float32 cannot square.
        shown = stacked(canvas.target.where(canvas.weights[..., None] > 0, 0) for canvas in batch)
        weights = stacked((canvas.weights / canvas.weights.max().clamp(min=1e-300))[..., None] for canvas in batch)
        runs = torch.rand(len(batch), bins, frames // _WITHHELD_FRAMES + 1, 1, generator=generator) < self.withheld
        withheld = runs.repeat_interleave(_WITHHELD_FRAMES, 2)[:, :, :frames].to(weights.device)
        outputs = fit(
            network,
            lambda: stacked(canvas.code() for canvas in batch),
            shown,
            weights,
            withheld,
            self.steps,
            self.learning_rate,
        )
        return [
            canvas.finish(output[: len(canvas.target), : canvas.target.shape[1]].to(canvas.target))
            for canvas, output in zip(batch, outputs, strict=True)
        ]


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
