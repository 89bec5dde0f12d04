"""Ensemble averaging that is triggered by a tracked period, and the detection of artefacts that freezes it."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.streaming import State, joined, require, require_counts, trailing_mean


class ArtefactDetector(nn.Module):
    """Marks samples of ``(streams, time)``, free of baseline, that are missing or far stronger than those before.

    With P the mean square of the last ``short`` samples, a mark is where ``P > ratio² exp(mean of log P)``. A level
    that lasts becomes the usual one, so the marks end by themselves after a change of gain.

    Args:
        short: Samples over which the present level is taken.
        long: Samples over which the usual level is taken, as a geometric mean, which bursts move little.
        ratio: How many times the usual amplitude is an artefact.

    Example:
        >>> detector = ArtefactDetector(short=1, long=9)
        >>> detector(torch.tensor([[1.0, -1, 1, 9, 1]]), detector.initial_state(streams=1))[0].tolist()
        [[False, False, False, True, False]]
    """

    def __init__(self, short: int, long: int, ratio: float = 3.0) -> None:
        super().__init__()
        require_counts(short=short, long=long)
        self.short, self.long, self.ratio = short, long, ratio

    def initial_state(self, streams: int) -> State:
        return {
            "power": torch.full((streams, self.short - 1), torch.nan),
            "level": torch.full((streams, self.long - 1), torch.nan),
        }

    def forward(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        power, power_history = joined(state["power"], block.detach().double().square())
        present = trailing_mean(power, self.short)
        level, level_history = joined(state["level"], present.where(present > 0, torch.nan).log())
        marks = (present > self.ratio**2 * trailing_mean(level, self.long).exp()) | ~block.isfinite()
        return marks, {"power": power_history, "level": level_history}


class EnsembleAverage(nn.Module):
    """The mean beat of a stream: at each point, the mean of the samples whose phase, ``Σ 1 / period``, is near.

    Args:
        points: Points in a beat.
        beats: A sample's weight falls by e over this many beats. Frozen time does not count, so the mean beat
            outlasts an artefact of any length.

    Example:
        >>> average = EnsembleAverage(points=2)
        >>> average(torch.tensor([[1.0, 5, 1, 5]]), average.initial_state(streams=1), torch.full((1, 4), 2))[0]
        tensor([[5., 1.]])

    References:
        Bahr and Reuss, The discrete period domain transform.
    """

    def __init__(self, points: int = 32, beats: float = 10.0) -> None:
        super().__init__()
        require_counts(points=points)
        require(beats > 0, f"beats is {beats!r}. Set it above 0.")
        self.points, self.beats = points, beats

    def initial_state(self, streams: int) -> State:
        zeros = torch.zeros(streams, self.points, dtype=torch.float64)
        return {"phase": zeros[:, :1], "sums": zeros, "weights": zeros}

    def forward(
        self, block: Tensor, state: State, period: Tensor, frozen: Tensor | None = None
    ) -> tuple[Tensor, State]:
        """Add a block, and give the mean beat after it, shape ``(streams, points)``.

        Args:
            block: Shape ``(streams, time)``. NaN is left out.
            state: Its ``phase`` is the place in the beat, from 0 to 1, of the last sample.
            period: In samples, same shape. Where it is NaN, phase and mean stand still.
            frozen: True for samples to leave out, same shape.
        """
        valid = period.isfinite() & (period > 0)
        step = valid / period.double().where(valid, 1)
        used = valid & block.isfinite() & (True if frozen is None else ~frozen)
        phase = state["phase"].to(step) + F.pad(step.cumsum(-1), (1, 0))
        age = F.pad((step * used).cumsum(-1), (1, 0))
        fade = torch.exp((age - age[:, -1:]) / self.beats)
        place = phase[:, 1:] % 1 * self.points
        nearest = torch.cat([place.long(), place.long() + 1], -1) % self.points
        shares = torch.cat([1 - place.frac(), place.frac()], -1) * (fade[:, 1:] * used).repeat(1, 2)
        weighted = shares * block.where(used, 0).repeat(1, 2)
        sums = (state["sums"].to(step) * fade[:, :1]).scatter_add(-1, nearest, weighted)
        weights = (state["weights"].to(step) * fade[:, :1]).scatter_add(-1, nearest, shares)
        after = {"phase": phase[:, -1:] % 1, "sums": sums, "weights": weights}
        return (sums / weights.clamp(min=1e-12)).to(block), after
