"""A recording's chunks, with the state of the work on each."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from dqpp.dsp.chunks import chunks
from dqpp.dsp.levels import strongest_first
from dqpp.dsp.prepared import Prepared, prepare
from dqpp.dsp.sampling import cycles_of
from dqpp.separator import Estimate, Inpainting, Problem, Progress

_SPECTROGRAMS_AT_ONCE = 32  # channels times chunks; each takes about 10 MB


@dataclass
class Chunk(Prepared):
    """The sources and their phases change as the work goes on.

    Attributes:
        cycles: The best phases so far, shape ``(sources, time)``.
        sources: Shape ``(sources, channels, time)``.
        error_power: That of a first estimate, same shape. Zero without one.
        order: The sources from strong to weak, without those that a first estimate did not find.
    """

    cycles: Tensor
    sources: Tensor
    error_power: Tensor
    order: list[int]
    inpaintings: dict[int, Inpainting] = field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, first: Estimate | None, refine_phase: bool, harmonics: int = 1) -> "Chunk":
        """Start from nothing, or from a ``first`` estimate, and with ``refine_phase`` from its rates too."""
        ready = prepare(problem, harmonics)
        sources, error_power = ready.signal.new_zeros(2, len(ready.given), *ready.signal.shape)
        cycles, order = ready.given.clone(), strongest_first(ready.signal, ready.given)
        if first is not None:
            sources, kept = ready.decimation.lower(first.sources), slice(None, None, ready.decimation.factor)
            if first.error_power is not None:
                error_power = first.error_power[..., kept]
            # A first estimate may carry a source on through a chunk that has no signal at all.
            scale = ready.scale.maximum((sources.square() + error_power).mean(-1, keepdim=True).amax(0).sqrt())
            ready = replace(ready, signal=ready.signal * (ready.scale / scale), scale=scale)
            sources, error_power = sources / scale, error_power / scale / scale
            if first.rates_hz is not None and refine_phase:
                cycles = cycles_of(first.rates_hz, problem.fs)[:, kept]
            if first.found is not None:
                order = [source for source in order if first.found[source].any()]
        return cls(**vars(ready), cycles=cycles, sources=sources, error_power=error_power, order=order)

    @property
    def residual(self) -> Tensor:
        """Shape ``(channels, time)``, zero in gaps."""
        return (self.signal - self.sources.sum(0)) * self.work.observed

    @property
    def pulses(self) -> list[int]:
        """From strong to weak."""
        return [source for source in self.order if source != self.work.breathing]

    def beats_of(self, source: int) -> float:
        return float(self.cycles[source, -1] - self.cycles[source, 0])

    def clock(self, source: int, aligner: bool) -> Tensor:
        """The phase that a source's spectrogram is taken on. Without the ``aligner`` it runs at one speed."""
        cycles = self.cycles[source]
        return cycles if aligner else torch.linspace(0, self.beats_of(source), len(cycles)).to(cycles)


def in_chunks(
    separate: Callable[[list[Chunk], Progress], None],
    problem: Problem,
    progress: Progress,
    chunk_s: float,
    harmonics: int,
    first: Estimate | None = None,
    refine_phase: bool = False,
) -> Estimate:
    """Have ``separate`` change the sources of a batch of chunks at a time, and join them. See `Chunk.of`.

    All that a ``first`` estimate says besides its sources is kept.
    """
    sources = problem.signal.new_zeros(len(problem.rates_hz), *problem.signal.shape)
    inpaintings: dict[int, Inpainting] = {}
    pieces, size = list(chunks(problem, chunk_s, progress)), max(1, _SPECTROGRAMS_AT_ONCE // len(problem.signal))

    def report(share: float) -> None:
        progress((start + share * len(batch)) / len(pieces))

    for start in range(0, len(pieces), size):
        batch = pieces[start : start + size]
        work = [Chunk.of(part, first and _cut(first, span), refine_phase, harmonics) for span, _, part, _ in batch]
        separate(work, report)
        for chunk, (span, weight, _, _) in zip(work, batch, strict=True):
            sources[..., span] += weight * chunk.restored(chunk.sources)
        inpaintings = inpaintings or work[0].inpaintings
    return replace(first or Estimate(sources=sources), sources=sources, inpaintings=inpaintings)


def _cut(estimate: Estimate, span: slice) -> Estimate:
    cut: dict[str, Any] = {key: rows[..., span] for key, rows in vars(estimate).items() if isinstance(rows, Tensor)}
    return replace(estimate, **cut)
