"""Gradient descent for the small networks that the package ships."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from dqpp.deep_prior.trainer import run_steps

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
    others = [values for values in model.parameters() if not any(values is own for own in hidden)]
    optimizers: list[Any] = [
        torch.optim.AdamW(others, learning_rate, weight_decay=0 if hidden else decay, foreach=True)
    ]
    if hidden:
        optimizers.insert(0, torch.optim.Muon(hidden, learning_rate, decay, adjust_lr_fn="match_rms_adamw"))
    run_steps(_Fit(model, loss, optimizers, steps), map(_Held, batches), steps, device)


class _Held:
    """A batch that Lightning passes on as it is."""

    def __init__(self, batch: Any) -> None:
        self.batch = batch


class _Fit(LightningModule):
    """Every optimiser takes a step on each batch, at a rate that rises, stays and falls to nothing."""

    def __init__(self, model: nn.Module, loss: Callable[[Any, int], Tensor], optimizers: list[Any], steps: int) -> None:
        super().__init__()
        self.model, self.loss, self.chosen, self.automatic_optimization = model, loss, optimizers, False

        def share(step: int) -> float:
            return min(1, (step + 1) / (_WARM_UP * steps), (1 - step / steps) / _COOL_DOWN)

        self.schedules = [torch.optim.lr_scheduler.LambdaLR(optimizer, share) for optimizer in optimizers]

    def training_step(self, held: _Held, step: int) -> None:
        self.zero_grad()
        self.manual_backward(self.loss(held.batch, step))
        nn.utils.clip_grad_norm_(self.parameters(), 1.0, foreach=True)
        for optimizer, schedule in zip(self.chosen, self.schedules, strict=True):
            optimizer.step()
            schedule.step()

    def configure_optimizers(self) -> list[Any]:
        return self.chosen
