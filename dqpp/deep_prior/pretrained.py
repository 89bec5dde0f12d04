"""The networks that were pre-trained on synthetic mixtures, and correct a first estimate of each source."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dqpp.deep_prior.aligner import AlignedStft
from dqpp.deep_prior.beat_network import LEAST_BEATS, BeatNetwork
from dqpp.deep_prior.beats import Beats, combined
from dqpp.deep_prior.chunk import Chunk, in_chunks
from dqpp.deep_prior.evidence import CANDIDATES, FEATURES, Evidence, correction, describe
from dqpp.deep_prior.network import Architecture, SpAcLUNet
from dqpp.errors import InputError, require_choice
from dqpp.progress import stages
from dqpp.separator import Estimate, Method, Problem, Progress, Separator
from dqpp.weights import Arrays, read_weights, seeded

WEIGHTS_VERSION = 2
SHIPPED_WEIGHTS = Path(__file__).parents[1] / "training/prior.npz"

_WIDE, _WIDTH = 48, 16
# Without normalisation, the output can run away in training and silence all that follows.
_DESIGN = Architecture(width=_WIDTH, depth=2, reach=3, subharmonics=True, normalisation=True)


class Corrector(nn.Module):
    """Two layers on each cell's own features, then a SpAc LU-Net, then a weight for each candidate correction."""

    def __init__(self, harmonic: bool = True, frequency_pooling: bool = False, *, seed: int = 0) -> None:
        super().__init__()
        self.switches = {"harmonic": harmonic, "frequency_pooling": frequency_pooling}
        with seeded(seed):
            self.enter = nn.Sequential(nn.Linear(FEATURES, _WIDE), nn.ReLU(), nn.Linear(_WIDE, _WIDTH))
            self.leave, self.head = nn.Linear(_WIDTH, _WIDE), nn.Linear(_WIDE, CANDIDATES)
        design = replace(
            _DESIGN, convolution="harmonic" if harmonic else "ordinary", frequency_pooling=frequency_pooling
        )
        self.unet = SpAcLUNet(_WIDTH, _WIDTH, design, torch.Generator().manual_seed(seed))
        for values in self.head.parameters():
            nn.init.zeros_(values)

    def forward(self, features: Tensor, candidates: Tensor) -> Tensor:
        """What to add to the first estimate's cells, shape ``(batch, bins, frames)``. See `Evidence` for the inputs."""
        hidden = self.enter(features)
        return correction(self.head(F.leaky_relu(self.leave(hidden + self.unet(hidden)), 0.1)), candidates)

    def change(self, grid: AlignedStft, evidence: Evidence) -> Tensor:
        """The same on the chunk's clock, shape ``(channels, time)``, from what `describe` gives."""
        return grid.inverse(self(evidence.features, evidence.candidates) * evidence.unit)


class Networks(nn.Module):
    """A `Corrector` for every source, and a `BeatNetwork` that goes on from it for a faint pulse."""

    def __init__(self, cells: Corrector, beats: BeatNetwork | None) -> None:
        super().__init__()
        self.cells, self.beats = cells, beats

    @torch.no_grad()
    def changes(self, chunk: Chunk, aligner: bool = True) -> Tensor:
        """What to add to the chunk's sources."""
        changes = torch.zeros_like(chunk.sources)
        for source in chunk.order:
            is_faint = source in chunk.pulses[1:]
            seen, sizes = combined(chunk, source) if is_faint else (chunk, 1.0)
            # In a sum of channels the mother has all but gone, and this network would give the fetus the noise.
            change = torch.zeros_like(seen.signal)
            if seen is chunk:
                change = self.cells.change(*describe(chunk, source, aligner))
            if is_faint and aligner and self.beats is not None and chunk.beats_of(source) >= LEAST_BEATS:
                beats = Beats(seen, source, change[0])
                change = change + beats.inverse(self.beats.change(beats.signals, beats.notes)) * seen.work.observed
            changes[source] = sizes * change
        return changes


@dataclass(frozen=True, kw_only=True)
class Pretrained:
    """The weights that correct all sources of a chunk, each on its own clock.

    Args:
        weights: A file from ``dqpp train model=prior``. By default the shipped one.
        beats: Follow a faint pulse from beat to beat, after the SpAc LU-Net.
    """

    weights: str | None = None
    beats: bool = True

    def __post_init__(self) -> None:
        if not isinstance(self.weights, str | os.PathLike | None):
            raise InputError(f"method.pretrained.weights is {self.weights!r}. Give a file, or null.")
        require_choice(self, "beats", True, False, group="method.pretrained")
        _ = self._networks  # a bad file is refused before any work

    def correct(self, chunk: Chunk, aligner: bool) -> None:
        """Change the chunk's sources in place. Its channels are one batch."""
        chunk.sources += self._networks.to(chunk.signal.device).changes(chunk, aligner)

    @cached_property
    def _networks(self) -> Networks:
        networks = load_networks(self.weights or SHIPPED_WEIGHTS)
        return networks if self.beats else Networks(networks.cells, None)


@dataclass(frozen=True, kw_only=True)
class CorrectedFit(Method):
    """Separate with ``start``, and let pre-trained networks correct its sources. Nothing is masked or in-painted.

    On a source's aligned STFT, the estimate S becomes ``S + Σ_k w_k C_k``. The C are candidate corrections such as the
    residual, and a network reads their weights w from the cells. The other arguments are those of `ExtendedDqpp`.
    """

    start: Separator
    pretrained: Pretrained
    harmonics: int
    chunk_s: float
    aligner: bool
    refine_phase: bool

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        fitting, correcting = stages(progress, fitting=7, correcting=3)
        first = self.start(problem, fitting)
        return in_chunks(self._correct, problem, correcting, self.chunk_s, self.harmonics, first, self.refine_phase)

    def _correct(self, chunks: list[Chunk], progress: Progress) -> None:
        for done, chunk in enumerate(chunks, 1):
            self.pretrained.correct(chunk, self.aligner)
            progress(done / len(chunks))


def save_networks(path: Path, networks: Networks) -> None:
    """As a NumPy archive of plain arrays, which loads without running any code."""
    arrays = {name: values.cpu().numpy() for name, values in networks.state_dict().items()}
    np.savez(path, format_version=WEIGHTS_VERSION, **networks.cells.switches, **arrays)


def load_networks(path: str | os.PathLike[str]) -> Networks:
    """The networks in a file that `save_networks` wrote."""

    def build(version: int, arrays: Arrays) -> Networks:
        cells = Corrector(**{name: bool(arrays.pop(name)) for name in ("harmonic", "frequency_pooling")})
        with seeded(0):
            networks = Networks(cells, BeatNetwork())
        networks.load_state_dict({name: torch.from_numpy(v) for name, v in arrays.items()})
        return networks

    return read_weights(path, WEIGHTS_VERSION, build, "the deep prior's", "a prior.npz from dqpp train model=prior")
