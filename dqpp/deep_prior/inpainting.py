"""The two ways to fill hidden cells without training: the deep prior, and straight lines."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.deep_prior.masks import visible_mean
from dqpp.deep_prior.network import Architecture, SpAcLUNet
from dqpp.errors import InputError, require_choice, require_positive

_AVERAGED_SHARE_OF_STEPS = 0.1
_WITHHELD_FRAMES = 4  # in a row, since a frame overlaps its neighbours
# Cells times channels in one batch. A processor is quickest while a layer fits into its cache, and a GPU when full.
_BATCH_VALUES = {"cpu": 2**19}
_LARGE_BATCH_VALUES = 2**25
_CODE_CHANNELS = 4
_ROOT = 3  # compresses magnitudes, since harmonics differ by tens of dB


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


@dataclass(frozen=True)
class Magnitudes:
    """The paper's `Masked`: hidden cells get new magnitudes, from a network that is fed noise.

    Attributes:
        cells: Complex, shape ``(bins, frames)``.
        visible: False where hidden.
        phase: That of a hidden cell: the ``mixture``'s, or ``interpolated`` from its bin's visible cells.
        comb: Show the network the comb of harmonics. Otherwise it paints each bin relative to that bin's level.
    """

    cells: Tensor
    visible: Tensor
    phase: str
    comb: bool

    def interpolated(self) -> Tensor:
        """The target's cells, with straight lines across the hidden magnitudes."""
        return self._finished(interpolate_hidden(self.cells.abs(), self.visible))

    def canvas(self, generator: torch.Generator) -> Canvas:
        magnitude = self.cells.abs()
        level = visible_mean(magnitude, self.visible)
        code = torch.randn(*magnitude.shape, _CODE_CHANNELS, generator=generator).to(magnitude.device)
        if not self.comb:
            relative = (magnitude / level.clamp(min=1e-12) - 1)[..., None]
            return Canvas(
                lambda: code, relative, self.visible * level, lambda y: self._finished(level * (1 + y[..., 0]))
            )
        top = level.max().clamp(min=1e-12)
        teeth, roots = (level / top) ** (1 / _ROOT), ((magnitude / top) ** (1 / _ROOT))[..., None]
        code = torch.cat([code, (4 * teeth - 1).to(code)[..., None].expand(*magnitude.shape, 1)], -1)
        return Canvas(lambda: code, roots, self.visible * teeth**2, lambda y: self._finished(top * y[..., 0] ** _ROOT))

    def _finished(self, painted: Tensor) -> Tensor:
        painted = painted.clamp(min=0)
        if self.phase == "interpolated":
            return self.cells.where(self.visible, painted * interpolate_hidden(self.cells, self.visible).sgn())
        # What is hidden holds the target and more, so under its phase painting only ever takes away.
        return self.cells.where(self.visible, self.cells.sgn() * painted.minimum(self.cells.abs()))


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
        largest = max(canvas.weights.numel() for canvas in canvases) * self.width
        size = max(1, _BATCH_VALUES.get(canvases[0].weights.device.type, _LARGE_BATCH_VALUES) // largest)
        batches = (canvases[start : start + size] for start in range(0, len(canvases), size))
        return [
            canvas.finish(output[: len(canvas.target), : canvas.target.shape[1]].to(canvas.target))
            for batch in batches
            for canvas, output in zip(batch, self._fit(batch, generator), strict=True)
        ]

    def _fit(self, batch: Sequence[Canvas], generator: torch.Generator) -> Tensor:
        """Fit by weighted least squares. The output is a running mean over the steps, since one step's is too noisy."""
        from dqpp.deep_prior.trainer import descend  # Lightning takes seconds to import

        bins, frames = (max(canvas.weights.shape[axis] for canvas in batch) for axis in (0, 1))

        def stacked(items: Iterator[Tensor]) -> Tensor:
            return torch.stack([F.pad(x.float(), (0, 0, 0, frames - x.shape[1], 0, bins - len(x))) for x in items])

        network = SpAcLUNet(batch[0].code().shape[-1], batch[0].target.shape[-1], self, generator, len(batch))
        # Cells with no weight may hold values that float32 cannot square.
        target = stacked(canvas.target.where(canvas.weights[..., None] > 0, 0) for canvas in batch)
        weights = stacked((canvas.weights / canvas.weights.max().clamp(min=1e-300))[..., None] for canvas in batch)
        runs = torch.rand(len(batch), bins, frames // _WITHHELD_FRAMES + 1, 1, generator=generator) < self.withheld
        withheld = runs.repeat_interleave(_WITHHELD_FRAMES, 2)[:, :, :frames].to(weights.device)
        fitted, checked = (
            part / part.sum((1, 2), keepdim=True).clamp(min=1e-30) for part in (weights * ~withheld, weights * withheld)
        )
        mean, best = torch.zeros_like(target), torch.zeros_like(target)
        least = target.new_full((len(target), 1, 1, 1), torch.inf)

        def loss(code: Tensor, step: int) -> Tensor:
            nonlocal best, least
            output: Tensor = network(code)
            mean.lerp_(output.detach(), min(1.0, 1 / (_AVERAGED_SHARE_OF_STEPS * self.steps)))
            # With nothing withheld this error is always zero, and the last step wins.
            error = ((mean - target).square() * checked).sum((1, 2, 3), keepdim=True)
            best, least = mean.where(error <= least, best), error.minimum(least)
            return ((output - target).square() * fitted).sum()

        codes = (stacked(canvas.code() for canvas in batch) for _ in range(self.steps))
        adam = torch.optim.Adam(network.parameters(), self.learning_rate, foreach=True)
        descend(network, loss, codes, [adam], target.device)
        return best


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
