"""One chunk of a recording as the deep prior works on it: decimated, without drift, and at unit scale."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from dqpp.dsp.levels import strongest_first
from dqpp.dsp.sampling import Decimation, cycles_of, without_drift
from dqpp.separator import Estimate, Inpainting, Problem


@dataclass
class Chunk:
    """The sources and their phases change as the work goes on.

    Attributes:
        work: The chunk at the working rate.
        signal: Shape ``(channels, time)``.
        scale: What that was divided by, shape ``(channels, 1)``.
        given: The phases that the given rates imply, shape ``(sources, time)``.
        cycles: The best phases so far, same shape.
        sources: Shape ``(sources, channels, time)``.
        error_power: That of a first estimate, same shape. Zero without one.
        order: The sources from strong to weak, without those that a first estimate did not find.
        breathing: Which source is.
    """

    work: Problem
    decimation: Decimation
    signal: Tensor
    scale: Tensor
    given: Tensor
    cycles: Tensor
    sources: Tensor
    error_power: Tensor
    order: list[int]
    breathing: int | None
    inpaintings: dict[int, Inpainting] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, first: Estimate | None, refine_phase: bool, harmonics: int = 1) -> "Chunk":
        """Start from nothing, or from a ``first`` estimate, and with ``refine_phase`` from its rates too."""
        decimation = Decimation.for_harmonics(problem, harmonics)
        work, kept = decimation.down(problem), slice(None, None, decimation.factor)
        given, signal = cycles_of(problem.rates_hz, problem.fs)[:, kept], without_drift(work)
        scale = signal.std(-1, keepdim=True).clamp(min=1e-300)
        sources, error_power = signal.new_zeros(2, len(given), *signal.shape)
        cycles, order = given.clone(), strongest_first(signal / scale, given)
        if first is not None:
            sources = decimation.lower(first.sources)
            if first.error_power is not None:
                error_power = first.error_power[..., kept]
            # A first estimate may carry a source on through a chunk that has no signal at all.
            scale = scale.maximum((sources.square() + error_power).mean(-1, keepdim=True).amax(0).sqrt())
            sources, error_power = sources / scale, error_power / scale / scale
            if first.rates_hz is not None and refine_phase:
                cycles = cycles_of(first.rates_hz, problem.fs)[:, kept]
            if first.found is not None:
                order = [source for source in order if first.found[source].any()]
        return cls(work, decimation, signal / scale, scale, given, cycles, sources, error_power, order, work.breathing)

    @property
    def residual(self) -> Tensor:
        """Shape ``(channels, time)``, zero in gaps."""
        return (self.signal - self.sources.sum(0)) * self.work.observed

    @property
    def pulses(self) -> list[int]:
        """From strong to weak."""
        return [source for source in self.order if source != self.breathing]

    def beats_of(self, source: int) -> float:
        return float(self.cycles[source, -1] - self.cycles[source, 0])

    def clock(self, source: int, aligner: bool) -> Tensor:
        """The phase that a source's spectrogram is taken on. Without the ``aligner`` it runs at one speed."""
        cycles = self.cycles[source]
        return cycles if aligner else torch.linspace(0, self.beats_of(source), len(cycles)).to(cycles)

    def restored(self, length: int) -> Tensor:
        """The sources in the recording's units and at its rate, at which it had ``length`` samples."""
        return self.decimation.up(self.sources * self.scale, length)
