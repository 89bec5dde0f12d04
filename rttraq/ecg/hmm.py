"""A hidden Markov model of a heart's rhythm, summed over all sequences of beats."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.ecg.filters import RATE_HZ, moving_sum, peaks, samples

_UNUSUAL = 1.5  # tuned: nats a beat, for each unit of the rate's logarithm
_RESCALED_BLOCKS = 4  # so many beats of the highest odds stay within float32
_SAME_BEAT = samples(0.04)
_LEAST_POSTERIOR = 0.25


class Inference(NamedTuple):
    """At each of ``(..., time)``: a beat's probability, and the log-likelihood ratio of a heart to noise so far."""

    posterior: Tensor
    log_ratio: Tensor


class RhythmHmm(nn.Module):
    """The state is a beat's time and its interval, and the interval changes by a mixture of Laplace distributions.

    The likelihood ratio is ``Σ_sequences P(sequence) Π_beats exp(evidence)``. Unlike the score of the best sequence, it
    does not grow in noise, where its mean is 1. So it shows a heart whose single beats are too faint to see.

    Args:
        band_bpm: The slowest and the fastest rate.
        usual_bpm: Beats outside these rates cost a little.
        changes: For each mean change of interval, as a share of the interval, its probability.
        step: Samples in a cell of the grid.

    References:
        Rabiner (1989), A tutorial on hidden Markov models, for the forward-backward recursion.
    """

    transition: Tensor
    pending: Tensor

    def __init__(
        self, band_bpm: Sequence[float], usual_bpm: Sequence[float], changes: Mapping[float, float], step: int
    ) -> None:
        super().__init__()
        self.step = step
        self.longest, self.shortest = (round(60 * RATE_HZ / step / bpm) for bpm in band_bpm)
        intervals = torch.arange(self.longest, self.shortest - 1, -1.0)
        distance = (intervals[:, None] / intervals).log().abs()
        transition = torch.zeros_like(distance)
        for change, probability in changes.items():
            # Rounding both beats to their cells changes the interval too.
            spread = (change**2 + 0.2 / (intervals[:, None] * intervals)).sqrt()
            kernel = (-distance / spread).clamp(min=-30).exp()
            transition += probability * kernel / (kernel.sum(1, keepdim=True) * kernel.sum(0)).sqrt()
        bpm = 60 * RATE_HZ / step / intervals
        usual = (-_UNUSUAL / 2 * (bpm / bpm.clamp(*usual_bpm)).log().abs()).exp()
        # It is symmetric, so the backward pass is the forward pass in reversed time.
        self.register_buffer("transition", usual[:, None] * transition * usual, persistent=False)
        self.register_buffer("pending", torch.ones(self.longest, len(intervals)).tril(), persistent=False)

    def log_ratio(self, evidence: Tensor) -> Tensor:
        """Of all the samples, shape ``(...)``. It takes half the work of `forward`."""
        return self._recursion(self._cells(evidence.flatten(0, -2)).sum(-1).T)[-1][-1].view(evidence.shape[:-1])

    def forward(self, evidence: Tensor) -> Inference:
        """From the log likelihood ratio of a beat at each sample, shape ``(..., time)``, of at most 10 nats."""
        shares = self._cells(evidence.flatten(0, -2))
        count, length = len(shares), evidence.shape[-1]
        odds = shares.sum(-1)
        arriving, onward, levels = self._recursion(torch.cat([odds, odds.flip(-1)]).T)
        ahead, behind = levels.T.chunk(2)
        cell, span = torch.arange(odds.shape[1], device=odds.device), _RESCALED_BLOCKS * self.shortest
        # A row of `onward` was last rescaled when it was within the longest interval of a span's end.
        scale = ahead[:, ((cell + self.longest) // span).clamp(max=len(levels) - 1)] + behind[:, cell // span].flip(-1)
        both = torch.linalg.vecdot(onward[:, :count], arriving[:, count:].flip(0)).T
        posterior = both * (scale - ahead[:, -1:]).exp() * self.pending.sum()
        posterior = (posterior[..., None] * shares / odds[..., None].square()).flatten(1)
        growth = F.interpolate(ahead[None], posterior.shape[1], mode="linear", align_corners=True)[0]
        log_ratio = torch.cat([growth[:, : length - 1], ahead[:, -1:]], 1)
        return Inference(posterior[:, :length].reshape(evidence.shape), log_ratio.view(evidence.shape))

    def beats(self, posterior: Tensor) -> Tensor:
        """Mark the likeliest sample of each beat that is likely enough, given a `Inference.posterior`."""
        near = moving_sum(posterior, _SAME_BEAT)
        return peaks((near + 0.5 * posterior) * (near > _LEAST_POSTERIOR), int(0.8 * self.shortest * self.step), 0)

    def _cells(self, evidence: Tensor) -> Tensor:
        """The odds that each sample adds to its cell, shape ``(hypotheses, cells, step)``, in whole spans."""
        padded = F.pad(
            evidence.detach().float(), (0, -evidence.shape[1] % (_RESCALED_BLOCKS * self.shortest * self.step))
        )
        return padded.exp().unflatten(1, (-1, self.step)) / self.step

    def _recursion(self, odds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For a beat in each cell of ``(cells, hypotheses)``, the weight of all paths by its last and next interval.

        The weights are rescaled after each span of blocks. The third result is the logarithm of the scale in each span.
        """
        (cells, count), states = odds.shape, len(self.transition)
        transition, pending = self.transition.float(), self.pending.float()[:, None]
        arriving, onward = odds.new_empty(cells, count, states), odds.new_empty(self.longest + cells, count, states)
        onward[: self.longest] = 1 / pending.sum()
        # Along this diagonal lie the beats whose next one falls in a given cell.
        due = onward.as_strided(arriving.shape, (count * states, states, count * states + 1))
        totals = [odds.new_ones(count, 1)]
        # No beat depends on another within the shortest interval, so that many cells go at once.
        parts = due, odds[..., None].contiguous(), arriving, onward[self.longest :]
        blocks = zip(*(part.split(self.shortest) for part in parts), strict=True)
        for number, (earlier, here, now, later) in enumerate(blocks, 1):
            torch.matmul(torch.mul(earlier, here, out=now), transition, out=later)
            if number % _RESCALED_BLOCKS == 0:
                recent = onward.narrow(0, number * self.shortest, self.longest)
                totals.append((recent * pending).sum(0).sum(1, keepdim=True))
                recent /= totals[-1]
        return arriving, onward[self.longest :], torch.stack(totals)[..., 0].double().log().cumsum(0)
