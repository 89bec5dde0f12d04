"""Gradient descent under Lightning, for every fit in the package. It leaves no logs, checkpoints or banners behind."""

import logging
import signal
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler


def descend(
    model: nn.Module,
    loss: Callable[[Any, int], Tensor],
    batches: Iterable[Any],
    optimizers: Sequence[torch.optim.Optimizer],
    device: torch.device,
    schedules: Sequence[LRScheduler] = (),
    largest_norm: float | None = None,
) -> None:
    """On each batch, every optimiser takes a step down ``loss(batch, step)``, and then every schedule takes one.

    The model is on ``device`` meanwhile, and ends on the CPU. Its gradient is clipped to ``largest_norm``.
    """

    class Descent(LightningModule):
        def training_step(self, batch: Any, step: int) -> None:
            self.zero_grad()
            self.manual_backward(loss(batch, step))
            if largest_norm is not None:
                nn.utils.clip_grad_norm_(self.parameters(), largest_norm, foreach=True)
            for optimizer in optimizers:
                optimizer.step()
            for schedule in schedules:
                schedule.step()

        def configure_optimizers(self) -> list[torch.optim.Optimizer]:
            return list(optimizers)

        def transfer_batch_to_device(self, batch: Any, *_: Any) -> Any:
            return batch  # only the loss knows what belongs there

    module = Descent()
    module.model, module.automatic_optimization = model, False
    # Under Slurm, Lightning resumes from any hpc_ckpt_*.ckpt in its root folder, which by default is the user's.
    with _quiet(), tempfile.TemporaryDirectory() as empty:
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_epochs=1,
            barebones=True,
            default_root_dir=empty,
            # Inside a Slurm or MPI job this is still one local fit, not a rank of a distributed one.
            plugins=[LightningEnvironment()],
        )
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(module, (batch for batch in batches))  # a list would be taken for several loaders
        except SystemExit:
            # Lightning answers Ctrl-C by ignoring the next one and ending the process, which is the caller's choice.
            if not trainer.interrupted:
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's banners and its advice on training, none of which applies to these small fits."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"lightning\.")
        warnings.filterwarnings("ignore", message=".*LeafSpec.*")
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
