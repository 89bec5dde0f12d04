"""Pre-train the network that follows a faint pulse from beat to beat."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from dqpp.deep_prior.beat_network import BeatNetwork, gather_beats
from dqpp.deep_prior.beats import SAMPLES, Beats
from dqpp.deep_prior.chunk import Chunk
from dqpp.deep_prior.pretrained import Corrector, describe
from dqpp.deep_prior.trainer import descend
from dqpp.separator import Progress
from dqpp.training.steps import shuffled

_BATCH, _BEATS, _WARM_STEPS = 8, 384, 50
_DROPOUT, _WEIGHT_DECAY = 0.1, 0.3  # tuned
# Tuned. Several channels come without a first correction, and are often fitted better than the residual of their sum
# suggests. So some examples lose that correction, and some also get more noise after the fit.
_ALONE_SHARE, _NOISIER_SHARE, _NOISIER = 0.1, 0.2, (0.3, 5.0)


class BeatExample(NamedTuple):
    """`Beats.signals` with the fit's error as their last row, and `Beats.notes`. Both are in half precision."""

    signals: Tensor
    notes: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, chunk: Chunk, source: int, truth: Tensor, network: Corrector) -> "BeatExample":
        """For a chunk of one channel, and a source whose ``truth`` has shape ``(1, time)``."""
        beats = Beats(chunk, source, network.change(*describe(chunk, source))[0])
        return cls(torch.cat([beats.signals, beats(truth - chunk.sources[source])]).half(), beats.notes.half())


def fit_beats(
    network: BeatNetwork,
    examples: Sequence[BeatExample],
    epochs: int,
    learning_rate: float,
    seed: int,
    device: torch.device,
    progress: Progress,
) -> None:
    """Train in place, on a stretch of each example in each epoch. The network ends on the CPU."""
    generator, batches = torch.Generator().manual_seed(seed), shuffled(len(examples), _BATCH, epochs, seed)

    def uniform(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator).to(device)

    def loss(chosen: Tensor, step: int) -> Tensor:
        progress(step / len(batches))
        batch = [examples[number] for number in chosen.tolist()]
        signals, notes = (rows.to(device).float() for rows in _stretches(batch, uniform))
        # The next example's interference, at a level relative to this one's own.
        foreign, level = (signals[:, 0] - signals[:, -1]).roll(1, 0), signals[:, 0].diff().abs().median(-1).values
        low, high = _NOISIER
        gain = low * (high / low) ** uniform(len(level)) * (uniform(len(level)) < _NOISIER_SHARE)
        signals[:, 0] += (gain * level / (level.roll(1) + 1e-6))[:, None] * foreign
        signals[:, -2] *= (gain == 0)[:, None] & (uniform(len(gain), 1) > _ALONE_SHARE)
        features, candidates = gather_beats(signals[:, :-1], notes)
        kept = uniform(len(features), 1, features.shape[-1]) > _DROPOUT
        left = signals[:, -1] - signals[:, -2] - network(features * kept / (1 - _DROPOUT), candidates)
        # In decibels of a stretch alone, a rare, large mistake would cost too little. So the whole's error is added.
        whole = torch.stack([example.signals[-1].float().square().mean() for example in batch]).to(left)
        return (left.square().mean(-1) + whole).log().mean()

    muon = torch.optim.Muon(network.parameters(), learning_rate, _WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw")
    schedule = torch.optim.lr_scheduler.LambdaLR(muon, lambda n: min((n + 1) / _WARM_STEPS, 1 - n / len(batches)))
    descend(network, loss, batches, [muon], device, [schedule], largest_norm=0.25)


def _stretches(examples: Sequence[BeatExample], uniform: Callable[[int], Tensor]) -> tuple[Tensor, Tensor]:
    """As many beats of each, from anywhere, also within a beat."""
    count, signals, notes = min(_BEATS, *(len(example.notes) for example in examples)), [], []
    for example in examples:
        start = int(uniform(1) * (len(example.notes) - count + 1))
        shift = int(uniform(1) * SAMPLES) - SAMPLES // 2
        signals.append(example.signals[:, start * SAMPLES :][:, : count * SAMPLES].roll(shift, -1))
        notes.append(example.notes[start:][:count])
    return torch.stack(signals), torch.stack(notes)
