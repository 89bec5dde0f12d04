"""Gradient descent for the small networks that the package ships."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LambdaLR

from dqpp.deep_prior.trainer import descend

_WARM_UP, _COOL_DOWN = 0.02, 0.6  # shares of the steps


def optimise(
    model: nn.Module,
    loss: Callable[[Any, int], Tensor],
    batches: Iterable[Any],
    steps: int,
    learning_rate: float,
    device: torch.device,
    *,
    decay: float,
    hidden: Sequence[Tensor] = (),
) -> None:
    """Minimise ``loss(batch, step)`` in place, at a rate that rises, stays and falls to nothing.

    Muon takes the ``hidden`` layers' matrices, and AdamW the rest. The weights decay in those, or in all if none is.
    """

    def share(step: int) -> float:
        return min(1, (step + 1) / (_WARM_UP * steps), (1 - step / steps) / _COOL_DOWN)

    others = [values for values in model.parameters() if not any(values is matrix for matrix in hidden)]
    optimizers: list[Any] = [
        torch.optim.AdamW(others, learning_rate, weight_decay=0 if hidden else decay, foreach=True)
    ]
    if hidden:
        optimizers.insert(0, torch.optim.Muon(hidden, learning_rate, decay, adjust_lr_fn="match_rms_adamw"))
    descend(
        model,
        loss,
        batches,
        optimizers,
        device,
        [LambdaLR(optimizer, share) for optimizer in optimizers],
        largest_norm=1.0,
    )


def shuffled(count: int, batch: int, epochs: int, seed: int) -> Sequence[Tensor]:
    """Batches of the numbers of ``count`` examples, each of which comes once in an epoch."""
    generator = torch.Generator().manual_seed(seed)
    return torch.cat([torch.randperm(count, generator=generator) for _ in range(epochs)]).split(batch)
