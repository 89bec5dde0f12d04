"""Pre-train the deep prior's network to correct the joint fit on synthetic mixtures."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from dqpp import config
from dqpp.deep_prior.chunk import Chunk
from dqpp.deep_prior.pretrained import Corrector, describe
from dqpp.deep_prior.trainer import run_epochs
from dqpp.separator import Problem, Progress
from dqpp.training.mixtures import draw_mixture

_EXAMPLE_S = 150
# Tuned: each source's weight in the loss. The fetus has the least to gain, and matters most.
_WEIGHTS = {"respiration": 0.3, "maternal": 0.6, "fetal": 2.0}


class Example(NamedTuple):
    """One source of one mixture: the network's inputs, and the first estimate's error, which it is to give."""

    name: str
    features: Tensor
    candidates: Tensor
    error: Tensor

    def gain_db(self, network: Corrector) -> Tensor:
        """By how much the network lowers the error."""
        device = network.head.weight.device
        error = self.error.to(device)
        left = error - network(self.features.to(device).float(), self.candidates.to(device))
        before, after = (torch.view_as_real(cells).square().sum() for cells in (error, left))
        return 10 * (before / after).log10()


class _Fit(LightningModule):
    def __init__(self, network: Corrector, mixtures: Sequence[list[Example]], steps: int, learning_rate: float) -> None:
        super().__init__()
        self.network, self.mixtures, self.steps, self.learning_rate = network, mixtures, steps, learning_rate

    def training_step(self, chosen: Tensor) -> Tensor:
        mixture = self.mixtures[int(chosen)]
        return -torch.stack([_WEIGHTS[each.name] * each.gain_db(self.network) for each in mixture]).sum()

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), 4.0, foreach=True)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(self.parameters(), weight_decay=0.02, foreach=True)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, self.steps + 20, pct_start=0.1)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def train_prior(
    *, count: int, epochs: int, learning_rate: float, seed: int, device: torch.device, progress: Progress
) -> tuple[Corrector, dict[str, float]]:
    """Fit a new network on ``count`` mixtures. Also returns each source's mean gain in dB on unseen ones."""
    network, known = Corrector(seed=seed), make_examples(count, (seed, 0), lambda share: progress(share / 3))
    fit(network, known, epochs, learning_rate, seed, device, lambda share: progress((1 + 2 * share) / 3))
    return network, mean_gains_db(network, make_examples(max(2, count // 20), (seed, 1), lambda share: None))


def fit(
    network: Corrector,
    mixtures: Sequence[list[Example]],
    epochs: int,
    learning_rate: float,
    seed: int,
    device: torch.device,
    progress: Progress,
) -> None:
    """Train in place, on one mixture a step. The network ends on the CPU."""
    make = partial(_Fit, network, mixtures, learning_rate=learning_rate)
    run_epochs(make, len(mixtures), 1, epochs, seed, device, progress)


@torch.no_grad()
def mean_gains_db(network: Corrector, mixtures: Sequence[list[Example]]) -> dict[str, float]:
    """By source."""
    gains: dict[str, list[float]] = {}
    for example in (example for mixture in mixtures for example in mixture):
        gains.setdefault(example.name, []).append(float(example.gain_db(network)))
    return {name: round(float(np.mean(values)), 2) for name, values in gains.items()}


def make_examples(count: int, seed: tuple[int, int], progress: Progress) -> list[list[Example]]:
    """Draw mixtures, separate them as ``method=dqpp`` starts, and describe each source that was found."""
    start, mixtures = config.build(config.separator_defaults("dqpp"), "method").start, []
    for number in range(count):
        case = draw_mixture(_EXAMPLE_S, np.random.default_rng([*seed, number]))
        signal = torch.from_numpy(case.signal - case.signal.mean())[None]
        rates_hz = torch.from_numpy(np.stack(list(case.rates_bpm.values()))) / 60
        problem = Problem(
            signal=signal, fs=case.fs, rates_hz=rates_hz, observed=signal.isfinite(), rates_known=rates_hz.isfinite()
        )
        chunk, examples = Chunk.of(problem, start(problem, lambda share: None), refine_phase=True), []
        for source in chunk.order:
            name, (grid, evidence) = list(case.sources)[source], describe(chunk, source)
            truth = chunk.decimation.lower(torch.from_numpy(case.sources[name])[None]) / chunk.scale
            error = (grid(truth - chunk.sources[source]) / evidence.unit).to(evidence.candidates)
            examples.append(Example(name, evidence.features.half(), evidence.candidates, error))
        mixtures += [examples] if examples else []
        progress((number + 1) / count)
    return mixtures
