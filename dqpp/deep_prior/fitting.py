"""Fit a network to the visible cells of one spectrogram, under Lightning."""

import logging
import signal
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from torch import Tensor, nn

_AVERAGED_SHARE_OF_STEPS = 0.1


class _Inpainting(LightningModule):
    """Weighted least squares, with a running mean of the outputs: one step's output is too noisy to use."""

    def __init__(self, network: nn.Module, target: Tensor, weights: Tensor, steps: int, learning_rate: float) -> None:
        super().__init__()
        self.network, self.learning_rate = network, learning_rate
        self.target, self.weights = target, weights / weights.sum().clamp(min=1e-30)
        self.output = torch.zeros_like(target)
        self.forgetting = min(1.0, 1 / (_AVERAGED_SHARE_OF_STEPS * steps))

    def training_step(self, code: Tensor) -> Tensor:
        output: Tensor = self.network(code)
        self.output.lerp_(output.detach(), self.forgetting)
        return ((output - self.target).square() * self.weights).sum()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), self.learning_rate, foreach=True)


def fit(
    network: nn.Module, code: Callable[[], Tensor], target: Tensor, weights: Tensor, steps: int, learning_rate: float
) -> Tensor:
    """Fit ``network(code())`` to ``target`` where ``weights`` is above zero, and return its output everywhere.

    Args:
        network: Changed in place.
        code: Gives the input, once a step.
        target: Shape ``(bins, frames, channels)``, float32.
        weights: Shape ``(bins, frames, 1)``.
        steps: Steps of Adam.
        learning_rate: Adam's.
    """
    module, device = _Inpainting(network, target, weights, steps, learning_rate), target.device
    with _quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_steps=steps,
            barebones=True,
            # Inside a Slurm or MPI job this is still one local fit, not a rank of a distributed one.
            plugins=[LightningEnvironment()],
        )
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(module, (code() for _ in range(steps)))
        except SystemExit:
            # Lightning answers Ctrl-C by ignoring the next one and ending the process, which is the caller's choice.
            if not trainer.interrupted:
                raise
            signal.signal(signal.SIGINT, on_interrupt)
            raise KeyboardInterrupt from None
    return module.output


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Lightning's banners and its advice on training, none of which applies to a fit to one picture."""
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
