"""The SpAc LU-Net that was pre-trained on synthetic mixtures, and corrects a first estimate of each source."""

import os
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from dqpp.deep_prior.aligner import AlignedStft
from dqpp.deep_prior.chunk import Chunk
from dqpp.deep_prior.evidence import CANDIDATES, FEATURES, HARMONICS, WINDOW_CYCLES, Evidence, correction, gather
from dqpp.deep_prior.network import SpAcLUNet
from dqpp.errors import InputError

WEIGHTS_VERSION = 1
SHIPPED_WEIGHTS = Path(__file__).parents[1] / "training/prior.npz"

_WIDE, _WIDTH, _DEPTH, _REACH = 48, 16, 2, 3


class Corrector(nn.Module):
    """Two layers on each cell's own features, then a SpAc LU-Net, then a weight for each candidate correction."""

    def __init__(self, harmonic: bool = True, frequency_pooling: bool = False, *, seed: int = 0) -> None:
        super().__init__()
        self.switches = {"harmonic": harmonic, "frequency_pooling": frequency_pooling}
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)
            self.enter = nn.Sequential(nn.Linear(FEATURES, _WIDE), nn.ReLU(), nn.Linear(_WIDE, _WIDTH))
            self.leave, self.head = nn.Linear(_WIDTH, _WIDE), nn.Linear(_WIDE, CANDIDATES)
        self.unet = SpAcLUNet(
            _WIDTH,
            _WIDTH,
            width=_WIDTH,
            depth=_DEPTH,
            reach=_REACH,
            dilation=1,
            generator=torch.Generator().manual_seed(seed),
            harmonic=harmonic,
            frequency_pooling=frequency_pooling,
            subharmonics=True,
            normalisation=True,  # without it, its output can run away in training and silence all that follows
        )
        for values in self.head.parameters():
            nn.init.zeros_(values)

    def forward(self, features: Tensor, candidates: Tensor) -> Tensor:
        """What to add to the first estimate's cells, shape ``(batch, bins, frames)``. See `Evidence` for the inputs."""
        hidden = self.enter(features)
        return correction(self.head(F.leaky_relu(self.leave(hidden + self.unet(hidden)), 0.1)), candidates)


@dataclass(frozen=True, kw_only=True)
class Pretrained:
    """Corrects all sources of a chunk at once, each in its own aligned spectrogram.

    Args:
        weights: A file from ``dqpp train model=prior``. By default the shipped one.
    """

    weights: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.weights, str | os.PathLike | None):
            raise InputError(f"method.pretrained.weights is {self.weights!r}. Give a file, or null.")
        if self.weights is not None:
            load_corrector(self.weights)

    @torch.no_grad()
    def correct(self, chunk: Chunk, aligner: bool) -> None:
        """Change the chunk's sources in place. Its channels are one batch."""
        network, changes = load_corrector(self.weights or SHIPPED_WEIGHTS).to(chunk.signal.device), {}
        for source in chunk.order:
            grid, evidence = describe(chunk, source, aligner)
            change = network(evidence.features, evidence.candidates) * evidence.unit
            changes[source], (own, others, residual) = grid.inverse(change), grid.cells[:, 0]
            visible = others.abs() <= (own + residual).abs()
            chunk.inpaintings[source] = grid.stages(own + others + residual, visible, own + change[0])
        for source, change in changes.items():
            chunk.sources[source] += change


def describe(chunk: Chunk, source: int, aligner: bool = True) -> tuple[AlignedStft, Evidence]:
    """The spectrograms of a source, of all others and of the residual, and what the network is shown of them."""
    own = chunk.sources[source]
    signals = torch.stack([own, chunk.sources.sum(0) - own, chunk.residual])
    grid = AlignedStft(signals, chunk.clock(source, aligner), WINDOW_CYCLES, HARMONICS)
    return grid, gather(grid, chunk.error_power[source], source == chunk.breathing)


def save_corrector(path: Path, network: Corrector) -> None:
    """As a NumPy archive of plain arrays, which loads without running any code."""
    arrays = {name: values.cpu().numpy() for name, values in network.state_dict().items()}
    np.savez(path, format_version=WEIGHTS_VERSION, **network.switches, **arrays)


def load_corrector(path: str | os.PathLike[str]) -> Corrector:
    """The network in a file that `save_corrector` wrote."""
    mend = "Give a prior.npz from dqpp train model=prior."
    try:
        with open(path, "rb") as file, np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
            stored = {name: torch.from_numpy(values) for name, values in archive.items()}
        version = int(stored.pop("format_version"))
        switches = {name: bool(stored.pop(name)) for name in ("harmonic", "frequency_pooling")}
        if version == WEIGHTS_VERSION:
            network = Corrector(**switches)
            network.load_state_dict(stored)
            if not all(values.isfinite().all() for values in stored.values()):
                raise ValueError
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. {mend}") from None
    except (KeyError, ValueError, TypeError, RuntimeError, zipfile.BadZipFile):
        raise InputError(f"{path} does not hold the deep prior's weights. {mend}") from None
    if version != WEIGHTS_VERSION:
        raise InputError(f"{path} has format version {version}, which this dqpp does not know. Upgrade dqpp.")
    return network.requires_grad_(False)
