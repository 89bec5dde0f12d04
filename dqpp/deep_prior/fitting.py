"""Fit untrained networks to the visible cells of a batch of spectrograms, under Lightning."""

from collections.abc import Callable

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from dqpp.deep_prior.trainer import run_steps

_AVERAGED_SHARE_OF_STEPS = 0.1


class _Inpainting(LightningModule):
    """Weighted least squares, with a running mean of the outputs: one step's output is too noisy to use."""

    def __init__(
        self, network: nn.Module, target: Tensor, weights: Tensor, withheld: Tensor, steps: int, learning_rate: float
    ) -> None:
        super().__init__()
        self.network, self.learning_rate, self.target = network, learning_rate, target
        self.fitted, self.checked = (
            part / part.sum((1, 2), keepdim=True).clamp(min=1e-30) for part in (weights * ~withheld, weights * withheld)
        )
        self.mean, self.output = torch.zeros_like(target), torch.zeros_like(target)
        self.least = target.new_full((len(target), 1, 1, 1), torch.inf)
        self.forgetting = min(1.0, 1 / (_AVERAGED_SHARE_OF_STEPS * steps))

    def training_step(self, code: Tensor) -> Tensor:
        output: Tensor = self.network(code)
        self.mean.lerp_(output.detach(), self.forgetting)
        # With nothing withheld this error is always zero, and the last step wins.
        error = ((self.mean - self.target).square() * self.checked).sum((1, 2, 3), keepdim=True)
        self.output, self.least = self.mean.where(error <= self.least, self.output), error.minimum(self.least)
        return ((output - self.target).square() * self.fitted).sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate, foreach=True)


def fit(
    network: nn.Module,
    code: Callable[[], Tensor],
    target: Tensor,
    weights: Tensor,
    withheld: Tensor,
    steps: int,
    learning_rate: float,
) -> Tensor:
    """Fit ``network(code())`` to ``target`` where ``weights`` is above zero, and return its output everywhere.

    Args:
        network: Changed in place.
        code: Gives the input, once a step.
        target: Shape ``(batch, bins, frames, channels)``, float32.
        weights: Shape ``(batch, bins, frames, 1)``.
        withheld: Same shape, true for cells that are not fitted. Each item's output is from its best step on those.
        steps: Steps of Adam.
        learning_rate: Adam's.
    """
    module = _Inpainting(network, target, weights, withheld, steps, learning_rate)
    run_steps(module, (code() for _ in range(steps)), steps, target.device)
    return module.output
