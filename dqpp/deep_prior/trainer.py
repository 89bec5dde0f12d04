"""Run a Lightning module so that it leaves no logs, checkpoints or banners behind."""

import logging
import signal
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from dqpp.separator import Progress


def run_epochs(
    make: Callable[[int], LightningModule],
    count: int,
    batch: int,
    epochs: int,
    seed: int,
    device: torch.device,
    progress: Progress,
) -> None:
    """Train on shuffled batches of the numbers of ``count`` examples. ``make`` is given the number of steps.

    The module ends on the CPU.
    """
    generator = torch.Generator().manual_seed(seed)
    order = torch.cat([torch.randperm(count, generator=generator) for _ in range(epochs)]).split(batch)

    def batches() -> Iterator[torch.Tensor]:
        for step, chosen in enumerate(order):
            progress(step / len(order))
            yield chosen

    module = make(len(order))
    run_steps(module, batches(), len(order), device)
    module.cpu()


def run_steps(module: LightningModule, batches: Iterable[Any], steps: int, device: torch.device) -> None:
    """Take a step of the module's optimiser on each of ``steps`` batches."""
    # Under Slurm, Lightning resumes from any hpc_ckpt_*.ckpt in its root folder, which by default is the user's.
    with _quiet(), tempfile.TemporaryDirectory() as empty:
        trainer = Trainer(
            accelerator=device.type,
            devices=1 if device.index is None else [device.index],
            max_steps=steps,
            max_epochs=1,
            barebones=True,
            default_root_dir=empty,
            # Inside a Slurm or MPI job this is still one local fit, not a rank of a distributed one.
            plugins=[LightningEnvironment()],
        )
        on_interrupt = signal.getsignal(signal.SIGINT)
        try:
            trainer.fit(module, batches)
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
