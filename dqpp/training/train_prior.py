"""Pre-train the deep prior's networks to correct the joint fit on synthetic mixtures."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqpp import config
from dqpp.deep_prior.beat_network import BeatNetwork
from dqpp.deep_prior.chunk import Chunk
from dqpp.deep_prior.pretrained import Corrector, Networks, describe
from dqpp.deep_prior.trainer import descend
from dqpp.errors import InputError
from dqpp.progress import stages
from dqpp.separator import Problem, Progress
from dqpp.training.steps import shuffled
from dqpp.training.train_beats import BeatExample, fit_beats
from dqpp.weights import seeded
from synth.population.patients import draw_mixture

SHORT_S, _LONG_S = 150, 300
_SHORT_SHARE, _LEAST_SHORT = 0.2, 50
_BEAT_RATE = 2 / 3  # tuned: the beat network's learning rate over the other's
# Tuned: each source's weight in the loss. The fetus has the least to gain, and matters most.
_WEIGHTS = {"respiration": 0.3, "maternal": 0.6, "fetal": 2.0}


class Solved(NamedTuple):
    """A mixture with its first estimate, its true sources in the same form, and their names."""

    chunk: Chunk
    truth: Tensor
    names: list[str]


class Example(NamedTuple):
    """One source of one mixture: the network's inputs, and the first estimate's error, which it is to give."""

    name: str
    features: Tensor
    candidates: Tensor
    error: Tensor

    @classmethod
    def of(cls, mixture: Solved, source: int) -> "Example":
        grid, evidence = describe(mixture.chunk, source)
        error = (grid(mixture.truth[source] - mixture.chunk.sources[source]) / evidence.unit).to(evidence.candidates)
        return cls(mixture.names[source], evidence.features.half(), evidence.candidates, error)

    def gain_db(self, network: Corrector) -> Tensor:
        """By how much the network lowers the error."""
        device = network.head.weight.device
        error = self.error.to(device)
        left = error - network(self.features.to(device).float(), self.candidates.to(device))
        before, after = (torch.view_as_real(cells).square().sum() for cells in (error, left))
        return 10 * (before / after).log10()


def train_prior(
    *, count: int, epochs: int, learning_rate: float, seed: int, device: torch.device, progress: Progress
) -> tuple[Networks, dict[str, float]]:
    """Fit new networks on ``count`` mixtures. Also returns each source's mean gain in dB on unseen ones.

    The beat network needs so many since what it looks for is rare. The SpAc LU-Net learns from fewer and shorter ones.
    """
    drawing, fitting, drawing_more, fitting_beats, testing = stages(
        progress, drawing=8, fitting_cells=14, drawing_more=57, fitting_beats=20, testing=1
    )
    cells, fewer = Corrector(seed=seed), max(min(count, _LEAST_SHORT), round(_SHORT_SHARE * count))
    short = solved_mixtures(fewer, SHORT_S, (seed, 2), drawing)
    fit(cells, examples_of(short), epochs, learning_rate, seed, device, fitting)
    faint = [
        BeatExample.of(chunk, source, truth[source], cells)
        for chunk, truth, _ in solved_mixtures(count, _LONG_S, (seed, 0), drawing_more)
        for source in chunk.pulses[1:]
    ]
    if not faint:
        raise InputError(f"No fetus was found in {count} mixtures. Raise recordings=.")
    with seeded(seed):
        beats = BeatNetwork()
    fit_beats(beats, faint, epochs, learning_rate * _BEAT_RATE, seed, device, fitting_beats)
    networks, unseen = Networks(cells, beats), solved_mixtures(max(2, count // 50), _LONG_S, (seed, 1), testing)
    return networks, mean_gains_db(networks, unseen)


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
    batches = shuffled(len(mixtures), 1, epochs, seed)

    def loss(chosen: Tensor, step: int) -> Tensor:
        progress(step / len(batches))
        return -torch.stack(
            [_WEIGHTS[example.name] * example.gain_db(network) for example in mixtures[int(chosen)]]
        ).sum()

    adam = torch.optim.AdamW(network.parameters(), weight_decay=0.02, foreach=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(adam, learning_rate, len(batches) + 20, pct_start=0.1)
    descend(network, loss, batches, [adam], device, [schedule], largest_norm=4.0)


def mean_gains_db(networks: Networks, mixtures: Iterable[Solved]) -> dict[str, float]:
    """By how much the networks lower the joint fit's error, by source."""
    gains: dict[str, list[float]] = {}
    for chunk, truth, names in mixtures:
        error = truth - chunk.sources
        ratios = error.square().sum((1, 2)) / (error - networks.changes(chunk)).square().sum((1, 2))
        for source in chunk.order:
            gains.setdefault(names[source], []).append(10 * float(ratios[source].log10()))
    return {name: round(float(np.mean(values)), 2) for name, values in gains.items()}


def solved_mixtures(count: int, duration_s: int, seed: tuple[int, int], progress: Progress) -> Iterator[Solved]:
    """Draw mixtures, and separate them as ``method=dqpp`` starts."""
    start = config.build(config.separator_defaults("dqpp"), "method").start
    for number in range(count):
        case = draw_mixture(duration_s, np.random.default_rng([*seed, number]))
        signal = torch.from_numpy(case.signal - case.signal.mean())[None]
        rates_hz = torch.from_numpy(np.stack(list(case.rates_bpm.values()))) / 60
        problem = Problem(
            signal=signal, fs=case.fs, rates_hz=rates_hz, observed=signal.isfinite(), rates_known=rates_hz.isfinite()
        )
        chunk = Chunk.of(problem, start(problem, lambda share: None), refine_phase=True)
        truth = torch.from_numpy(np.stack(list(case.sources.values())))[:, None]
        yield Solved(chunk, chunk.decimation.lower(truth) / chunk.scale, list(case.sources))
        progress((number + 1) / count)


def examples_of(mixtures: Iterable[Solved]) -> list[list[Example]]:
    """For each mixture in which anything was found, an example of each such source."""
    return [[Example.of(solved, source) for source in solved.chunk.order] for solved in mixtures if solved.chunk.order]
