"""A problem in the form in which the methods work on it."""

from dataclasses import dataclass

from torch import Tensor

from dqpp.dsp.sampling import Decimation, cycles_of, without_drift
from dqpp.separator import Problem


@dataclass
class Prepared:
    """Decimated as far as ``harmonics`` of each source allow, without drift, and at unit scale.

    Attributes:
        work: The problem at the working rate, in its own units.
        signal: Shape ``(channels, time)``.
        scale: What that was divided by, shape ``(channels, 1)``.
        given: The phases that the given rates imply, in cycles, shape ``(sources, time)``.
        length: The samples that it had.
    """

    work: Problem
    decimation: Decimation
    signal: Tensor
    scale: Tensor
    given: Tensor
    length: int

    def restored(self, waves: Tensor) -> Tensor:
        """Bring ``(..., channels, time)`` back to the problem's units and rate."""
        return self.decimation.up(waves * self.scale, self.length)


def prepare(problem: Problem, harmonics: int = 1) -> Prepared:
    decimation = Decimation.for_harmonics(problem, harmonics)
    work = decimation.down(problem)
    steady, given = without_drift(work), cycles_of(problem.rates_hz, problem.fs)[:, :: decimation.factor]
    scale = steady.std(-1, keepdim=True).clamp(min=1e-300)
    return Prepared(work, decimation, steady / scale, scale, given, problem.signal.shape[-1])
