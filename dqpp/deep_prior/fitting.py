"""Fit untrained networks to the visible cells of a batch of spectrograms."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from dqpp.deep_prior.trainer import descend

_AVERAGED_SHARE_OF_STEPS = 0.1


def fit(
    network: nn.Module,
    code: Callable[[], Tensor],
    target: Tensor,
    weights: Tensor,
    withheld: Tensor,
    steps: int,
    learning_rate: float,
) -> Tensor:
    """Fit ``network(code())`` to ``target`` by weighted least squares, and return its output everywhere.

    That is a running mean over the steps, since one step's output is too noisy to use.

    Args:
        network: Changed in place.
        code: Gives the input, once a step.
        target: Shape ``(batch, bins, frames, channels)``, float32.
        weights: Shape ``(batch, bins, frames, 1)``.
        withheld: Same shape, true for cells that are not fitted. Each item's output is from its best step on those.
        steps: Steps of Adam.
        learning_rate: Adam's.
    """
    fitted, checked = (
        part / part.sum((1, 2), keepdim=True).clamp(min=1e-30) for part in (weights * ~withheld, weights * withheld)
    )
    mean, best = torch.zeros_like(target), torch.zeros_like(target)
    least = target.new_full((len(target), 1, 1, 1), torch.inf)

    def loss(inputs: Tensor, step: int) -> Tensor:
        nonlocal best, least
        output: Tensor = network(inputs)
        mean.lerp_(output.detach(), min(1.0, 1 / (_AVERAGED_SHARE_OF_STEPS * steps)))
        # With nothing withheld this error is always zero, and the last step wins.
        error = ((mean - target).square() * checked).sum((1, 2, 3), keepdim=True)
        best, least = mean.where(error <= least, best), error.minimum(least)
        return ((output - target).square() * fitted).sum()

    adam = torch.optim.Adam(network.parameters(), learning_rate, foreach=True)
    descend(network, loss, (code() for _ in range(steps)), [adam], target.device)
    return best
