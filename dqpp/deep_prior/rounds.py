"""``method=dqpp`` and ``method=dqpp_paper``: the paper's method, with a switch for each of our departures from it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from itertools import product

import torch
from torch import Tensor

from dqpp.deep_prior.chunk import Chunk, in_chunks
from dqpp.deep_prior.envelopes import Envelopes, mean_harmonics
from dqpp.deep_prior.inpainting import Masked, Prior
from dqpp.deep_prior.paper import Dqpp, Round
from dqpp.deep_prior.pretrained import CorrectedFit, Pretrained
from dqpp.dsp.phase import lock_phase
from dqpp.errors import InputError, require_choice, require_positive
from dqpp.progress import stages
from dqpp.separator import Estimate, Problem, Progress, Separator
from dqpp.validation import notices


@dataclass(frozen=True, kw_only=True)
class ExtendedDqpp(Dqpp):
    """With one pass over magnitudes on the given rates, and no start, it is `Dqpp`.

    Args:
        passes: How often each source gets a round.
        refine_phase: Align on the phases from ``start``, or without one on phases that are locked to the recording.
        cells: What is painted: the ``magnitude``, or the ``complex`` departure from the mean beat. For the latter,
            ``inpainting`` may also be ``harmonic_mean``, which is the network's input.
        start: Gives a first estimate of all sources, with their phases, their errors and which are there.
    """

    passes: int
    refine_phase: bool
    cells: str
    start: Separator | None = None

    def __post_init__(self) -> None:
        require_choice(self, "cells", "complex", "magnitude")
        super().__post_init__()
        require_positive(self, "passes")
        require_choice(self, "refine_phase", True, False)
        if self.start is not None and not callable(self.start):
            raise InputError(f"method.start is {self.start!r}. Give a method with a _target_, or null.")

    @torch.inference_mode(False)
    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        if self.start is None:
            return super().__call__(problem, progress)
        fitting, painting = stages(progress, fitting=1, painting=9)
        first = self.start(problem, fitting)
        rounds = partial(self._rounds, generator=torch.Generator().manual_seed(problem.seed))
        return in_chunks(rounds, problem, painting, self.chunk_s, self.harmonics, first, self.refine_phase)

    def _rounds(self, chunks: list[Chunk], progress: Progress, generator: torch.Generator) -> None:
        # Earlier passes only clear the way for the last, and straight lines do that as well as the network.
        for _, turn in product(range(self.passes - 1), range(len(chunks[0].sources))):
            self._round(chunks, turn, "interpolation", generator)
        super()._rounds(chunks, progress, generator)

    def masked(self, chunk: Chunk, turn: int) -> Round:
        source, work = chunk.order[turn % len(chunk.order)], chunk.work
        if self.refine_phase and self.start is None:
            mixture = chunk.residual + chunk.sources[source]
            chunk.cycles[source] = lock_phase(mixture, work.fs, chunk.given[source], work.rates_known[source])
        masked = super().masked(chunk, turn)
        return masked if self.cells == "magnitude" else _without_mean_beat(masked, source == work.breathing)

    def painted(self, masked: Sequence[Masked], inpainting: str, generator: torch.Generator) -> list[Tensor]:
        if inpainting == "harmonic_mean":
            return [part.harmonic_mean() if isinstance(part, Envelopes) else part.interpolated() for part in masked]
        return super().painted(masked, inpainting, generator)

    def _inpaintings(self) -> list[str]:
        return [*super()._inpaintings(), "harmonic_mean"] if self.cells == "complex" else super()._inpaintings()


@dataclass(frozen=True, kw_only=True)
class DeepPrior(ExtendedDqpp):
    """With ``pretrained`` it is a `CorrectedFit`, and without it an `ExtendedDqpp`."""

    pretrained: Pretrained | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pretrained is not None and (self.start is None or not isinstance(self.pretrained, Pretrained)):
            raise InputError("method.pretrained needs its _target_ and a method.start. Or set method.pretrained=null.")

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        if self.pretrained is None or self.inpainting != "network":
            return super().__call__(problem, progress)
        # Released commands ask for an untrained network by these keys alone, and must go on getting one.
        if self.cells != "complex" or self.network != Prior():
            notices.warn(
                "method.network and method.cells describe an untrained network, so that is fitted in place of the "
                "pre-trained one. Add method.pretrained=null to say so."
            )
            return super().__call__(problem, progress)
        return CorrectedFit(**{key.name: getattr(self, key.name) for key in fields(CorrectedFit)})(problem, progress)


def _without_mean_beat(masked: Round, irregular: bool) -> Round:
    grid, interference, visible = masked.grid, masked.interference, [channel.visible for channel in masked.channels]
    whole = zip(grid.cells / grid.inside, interference / grid.inside**2, visible, strict=True)
    means = torch.stack([mean_harmonics(*channel, grid.spacing) for channel in whole])
    beat, steady = grid.steady(means)
    channels = zip(grid.cells - steady, visible, interference, means, strict=True)
    envelopes = [Envelopes(*channel, grid.spacing, irregular) for channel in channels]
    return masked._replace(channels=envelopes, beat=beat, steady=steady)
