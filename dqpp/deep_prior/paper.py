"""Deep Quasi-Periodic Priors (DQPP) as published: align, mask, in-paint, rewarp and subtract, source by source."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from dqpp.deep_prior.aligner import HOPS_PER_WINDOW, AlignedStft
from dqpp.deep_prior.chunk import Chunk, in_chunks
from dqpp.deep_prior.inpainting import Magnitudes, Masked, Prior
from dqpp.deep_prior.masks import mask
from dqpp.errors import InputError, require_choice, require_positive
from dqpp.separator import Estimate, Inpainting, Method, Problem, Progress


class Round(NamedTuple):
    """One source's masked spectrograms in one chunk.

    Attributes:
        grid: Of the source with all that is not yet explained, shape ``(channels, bins, frames)``.
        channels: Each one's cells and mask.
        interference: The other sources' power in each cell.
        beat: An aligned wave that was taken out before painting. Zero as published.
        steady: Its cells.
    """

    source: int
    grid: AlignedStft
    channels: Sequence[Masked]
    interference: Tensor
    beat: Tensor
    steady: Tensor


@dataclass(frozen=True, kw_only=True)
class Dqpp(Method):
    """Separate by in-painting each source's spectrogram with an untrained network.

    Warp time so that the target is periodic, take the magnitudes X of its STFT, and mask the other sources with M.
    Solve ``min_θ ‖M ⊙ (f_θ(z) - X)‖²`` for noise z, and fill the masked cells from ``f_θ(z)``.

    Args:
        window_cycles: The STFT's window, in cycles of the target. A multiple of 4.
        harmonics: The most that a source has.
        chunk_s: Longer recordings go in overlapping chunks of at most this length.
        aligner: False leaves the spectrogram on the recording's clock.
        inpainting: ``network``, or ``interpolation`` for the ablation.
        network: f, and how it is fitted.
        phase: That of a painted magnitude: the ``mixture``'s as published, or ``interpolated``.
        comb: Let the network see the comb of harmonics, which is otherwise divided out.

    References:
        Saffarpour et al., Deep Quasi-Periodic Priors. The authors' longer version is arXiv:2407.01840.
    """

    window_cycles: int
    harmonics: int
    chunk_s: float
    aligner: bool
    inpainting: str
    network: Prior
    phase: str = "mixture"
    comb: bool = False

    def __post_init__(self) -> None:
        require_positive(self, "window_cycles", "harmonics", "chunk_s")
        require_choice(self, "aligner", True, False)
        require_choice(self, "comb", True, False)
        require_choice(self, "phase", "mixture", "interpolated")
        require_choice(self, "inpainting", *self._inpaintings())
        if self.window_cycles % HOPS_PER_WINDOW:
            raise InputError(
                f"method.window_cycles is {self.window_cycles}. Set it to a multiple of {HOPS_PER_WINDOW}, "
                "so that frames lie whole cycles apart."
            )

    @torch.inference_mode(False)
    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        rounds = partial(self._rounds, generator=torch.Generator().manual_seed(problem.seed))
        return in_chunks(rounds, problem, progress, self.chunk_s, self.harmonics)

    def _rounds(self, chunks: list[Chunk], progress: Progress, generator: torch.Generator) -> None:
        for turn in range(count := len(chunks[0].sources)):
            self._round(chunks, turn, self.inpainting, generator)
            progress((turn + 1) / count)

    def _round(self, chunks: list[Chunk], turn: int, inpainting: str, generator: torch.Generator) -> None:
        """The chunks go in step, so that all their channels' networks are fitted together."""
        chunks = [chunk for chunk in chunks if turn < len(chunk.order)]
        rounds = [self.masked(chunk, turn) for chunk in chunks]
        painted = iter(self.painted([cells for masked in rounds for cells in masked.channels], inpainting, generator))
        for chunk, (source, grid, channels, _, beat, steady) in zip(chunks, rounds, strict=True):
            cells = torch.stack([next(painted) for _ in channels])
            chunk.sources[source] = grid.inverse(cells, beat)  # and so it leaves the chunk's residual
            before, after, hop = grid.cells[0].abs(), (cells[0] + steady[0]).abs(), grid.spacing / HOPS_PER_WINDOW
            chunk.inpaintings[source] = Inpainting(
                aligned=before, visible=channels[0].visible, painted=after, spacing=grid.spacing, hop=hop
            )

    def masked(self, chunk: Chunk, turn: int) -> Round:
        """Align on the source whose ``turn`` it is, from strong to weak, and hide the cells that the others cover."""
        source = chunk.order[turn % len(chunk.order)]
        mixture = chunk.residual + chunk.sources[source]
        grid = AlignedStft(mixture, chunk.clock(source, self.aligner), self.window_cycles, self.harmonics)
        visible, interference = mask(grid, chunk, source, self.harmonics)
        channels = [Magnitudes(*pair, self.phase, self.comb) for pair in zip(grid.cells, visible, strict=True)]
        beat, steady = torch.zeros_like(grid.aligned.signal), torch.zeros_like(grid.cells)
        return Round(source, grid, channels, interference, beat, steady)

    def painted(self, masked: Sequence[Masked], inpainting: str, generator: torch.Generator) -> list[Tensor]:
        """The target's cells in each masked spectrogram."""
        if inpainting == "network" and masked:
            return self.network.paint_all([channel.canvas(generator) for channel in masked], generator)
        return [channel.interpolated() for channel in masked]

    def _inpaintings(self) -> list[str]:
        return ["network", "interpolation"]
