"""DQPP's rounds: align, mask, in-paint, rewarp and subtract one source after another."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from dqpp.deep_prior.aligner import HOPS_PER_WINDOW, AlignedStft
from dqpp.deep_prior.chunk import Chunk
from dqpp.deep_prior.envelopes import Envelopes, mean_harmonics
from dqpp.deep_prior.inpainting import Prior
from dqpp.deep_prior.magnitudes import Magnitudes
from dqpp.deep_prior.masks import footprint, visible_cells
from dqpp.deep_prior.pretrained import Pretrained
from dqpp.dsp.chunks import chunks
from dqpp.dsp.levels import harmonic_levels
from dqpp.dsp.phase import lock_phase
from dqpp.errors import InputError, require_choice, require_positive
from dqpp.separator import Estimate, Method, Problem, Progress, Separator
from dqpp.validation import notices

# The share of a source's amplitude that is taken to be left after its subtraction.
_LEFT_OVER = 0.3  # tuned
_MAX_MISSING = 0.25  # tuned: of a frame
_SPECTROGRAMS_AT_ONCE = 32  # channels times chunks; each takes about 10 MB


class Round(NamedTuple):
    """One source's masked spectrograms in one chunk.

    Attributes:
        grid: Of the source with all that is not yet explained, shape ``(channels, bins, frames)``.
        channels: Each one's cells and mask.
        beat: The mean beat's aligned wave, which the cells are without. Zero for magnitudes.
        steady: Its cells.
    """

    source: int
    grid: AlignedStft
    channels: list[Magnitudes] | list[Envelopes]
    beat: Tensor
    steady: Tensor


@dataclass(frozen=True, kw_only=True)
class DeepPrior(Method):
    """Separate by in-painting each source's spectrogram with a network.

    Warp time so that the target is periodic, take its STFT X, and mask the other sources with M. As published, solve
    ``min_θ ‖M ⊙ (f_θ(z) - X)‖²`` for an untrained network, and fill the masked cells from ``f_θ(z)``. A ``pretrained``
    one is shown the other sources' power in place of M, and corrects every cell of the estimate from ``start``. A
    second then follows a faint pulse from beat to beat.

    Args:
        window_cycles: The STFT's window, in cycles of the target. A multiple of 4.
        harmonics: The most that a source has.
        chunk_s: Longer recordings go in overlapping chunks of at most this length.
        passes: How often each source gets a round.
        aligner: False leaves the spectrogram on the recording's clock.
        refine_phase: Align on the phases from ``start``, or without one on phases that are locked to the recording.
        cells: What X is: ``magnitude`` as published, or the ``complex`` departure from the mean beat.
        inpainting: ``network``, ``interpolation``, or for complex cells ``harmonic_mean``, which is z.
        network: The untrained f, and how it is fitted.
        phase: That of a painted magnitude: the ``mixture``'s as published, or ``interpolated``.
        comb: Let the network of magnitudes see the comb of harmonics, which is otherwise divided out.
        start: Gives a first estimate of all sources, with their phases, their errors and which are there.
        pretrained: Takes the place of the untrained network on complex cells, in one pass with a window of its own.
            It needs ``start``, and gives way if ``network`` is not the standard one.

    References:
        Saffarpour et al., Deep Quasi-Periodic Priors. The authors' longer version is arXiv:2407.01840.
    """

    window_cycles: int
    harmonics: int
    chunk_s: float
    passes: int
    aligner: bool
    refine_phase: bool
    cells: str
    inpainting: str
    network: Prior
    phase: str = "mixture"
    comb: bool = False
    start: Separator | None = None
    pretrained: Pretrained | None = None

    def __post_init__(self) -> None:
        require_positive(self, "window_cycles", "harmonics", "chunk_s", "passes")
        for name in ("aligner", "refine_phase", "comb"):
            require_choice(self, name, True, False)
        require_choice(self, "cells", "complex", "magnitude")
        require_choice(self, "phase", "mixture", "interpolated")
        require_choice(self, "inpainting", "network", "interpolation", *["harmonic_mean"] * (self.cells == "complex"))
        if self.window_cycles % HOPS_PER_WINDOW:
            raise InputError(
                f"method.window_cycles is {self.window_cycles}. Set it to a multiple of {HOPS_PER_WINDOW}, "
                "so that frames lie whole cycles apart."
            )
        if self.start is not None and not callable(self.start):
            raise InputError(f"method.start is {self.start!r}. Give a method with a _target_, or null.")
        if self.pretrained is not None and (self.start is None or not isinstance(self.pretrained, Pretrained)):
            raise InputError("method.pretrained needs its _target_ and a method.start. Or set method.pretrained=null.")

    @torch.inference_mode(False)
    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        pretrained = self._pretrained()
        before = 0.0 if self.start is None else 0.7 if pretrained else 0.1
        first = None if self.start is None else self.start(problem, lambda share: progress(before * share))
        sources = problem.signal.new_zeros(len(problem.rates_hz), *problem.signal.shape)
        generator, inpaintings = torch.Generator().manual_seed(problem.seed), None
        pieces = chunks(problem, self.chunk_s, lambda share: progress(before + (1 - before) * share))
        while batch := list(itertools.islice(pieces, max(1, _SPECTROGRAMS_AT_ONCE // len(problem.signal)))):
            work = [
                Chunk.of(part, _part_of(first, span), self.refine_phase, self.harmonics) for span, _, part, _ in batch
            ]
            if pretrained is None:
                self._in_rounds(work, generator, [report for *_, report in batch])
            for chunk, (span, weight, _, report) in zip(work, batch, strict=True):
                if pretrained is not None:
                    pretrained.correct(chunk, self.aligner)
                    report(1.0)
                sources[..., span] += weight * chunk.restored(len(weight))
            inpaintings = inpaintings or work[0].inpaintings
        return replace(first or Estimate(sources=sources), sources=sources, inpaintings=inpaintings or {})

    def masked(self, chunk: Chunk, turn: int) -> Round:
        """Align on the source whose ``turn`` it is, and hide the cells that the others cover."""
        source, work = chunk.order[turn % len(chunk.order)], chunk.work
        rest = chunk.residual + chunk.sources[source]
        if self.refine_phase and self.start is None:
            chunk.cycles[source] = lock_phase(rest, work.fs, chunk.given[source], work.rates_known[source])
        grid = AlignedStft(rest, chunk.clock(source, self.aligner), self.window_cycles, self.harmonics)
        missing = grid.mean_by_frame((~work.observed).to(rest))[:, None] > _MAX_MISSING
        interference = missing * grid.cells.abs().square().amax(-1, keepdim=True)
        for place, other in enumerate(chunk.order):
            if other != source:
                cycles, is_in = chunk.cycles[other], place > turn and self.start is None
                levels = harmonic_levels(rest if is_in else _LEFT_OVER * chunk.sources[other], cycles, self.harmonics)
                interference += footprint(grid.aligned.carry(cycles), levels, grid.stft, grid.bins)
        visible = torch.stack([visible_cells(*pair) for pair in zip(grid.cells, interference, strict=True)]) & ~missing
        if self.cells == "magnitude":
            magnitudes = [Magnitudes(*pair, self.phase, self.comb) for pair in zip(grid.cells, visible, strict=True)]
            return Round(source, grid, magnitudes, torch.zeros_like(grid.aligned.signal), torch.zeros_like(grid.cells))
        whole = zip(grid.cells / grid.inside, interference / grid.inside**2, visible, strict=True)
        means = torch.stack([mean_harmonics(*channel, grid.spacing) for channel in whole])
        beat, steady = grid.steady(means)
        channels = zip(grid.cells - steady, visible, interference, means, strict=True)
        envelopes = [Envelopes(*channel, grid.spacing, source == chunk.breathing) for channel in channels]
        return Round(source, grid, envelopes, beat, steady)

    def _pretrained(self) -> Pretrained | None:
        if self.pretrained is None or self.inpainting != "network":
            return None
        if self.cells == "complex" and self.network == Prior():
            return self.pretrained
        notices.warn(
            "method.network and method.cells describe an untrained network, so that is fitted in place of the "
            "pre-trained one. Add method.pretrained=null to say so."
        )
        return None

    def _in_rounds(self, work: list[Chunk], generator: torch.Generator, reports: list[Progress]) -> None:
        """The chunks go in step, so that all their channels' networks are fitted together."""
        count = len(work[0].given)
        for number, place in itertools.product(range(self.passes), range(count)):
            # Earlier passes only clear the way for the last, and straight lines do that as well as the network.
            inpainting = self.inpainting if number == self.passes - 1 else "interpolation"
            busy = [chunk for chunk in work if place < len(chunk.order)]
            rounds = [self.masked(chunk, number * len(chunk.order) + place) for chunk in busy]
            painted = iter(self.painted([each for round in rounds for each in round.channels], inpainting, generator))
            for chunk, (source, grid, channels, beat, steady) in zip(busy, rounds, strict=True):
                cells = torch.stack([next(painted) for _ in channels])
                chunk.sources[source] = grid.inverse(cells, beat)
                chunk.inpaintings[source] = grid.stages(grid.cells[0], channels[0].visible, cells[0] + steady[0])
            if number == self.passes - 1:
                done, share = divmod((place + 1) * len(reports), count)
                reports[min(done, len(reports) - 1)](1.0 if done == len(reports) else share / count)

    def painted(
        self, masked: Sequence[Magnitudes | Envelopes], inpainting: str, generator: torch.Generator
    ) -> list[Tensor]:
        """The target's cells in each masked spectrogram."""
        if inpainting == "network" and masked:
            return self.network.paint_all([each.canvas(generator) for each in masked], generator)
        pooled = inpainting == "harmonic_mean"
        return [
            each.harmonic_mean() if pooled and isinstance(each, Envelopes) else each.interpolated() for each in masked
        ]


def _part_of(estimate: Estimate | None, span: slice) -> Estimate | None:
    if estimate is None:
        return None
    cut: dict[str, Any] = {key: rows[..., span] for key, rows in vars(estimate).items() if isinstance(rows, Tensor)}
    return replace(estimate, **cut)
