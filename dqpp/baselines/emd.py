"""Empirical mode decomposition (EMD), by EMD-signal on the CPU."""

from dataclasses import dataclass

import torch
from PyEMD import EMD
from torch import Tensor

from dqpp.baselines.classical import Decomposition
from dqpp.dsp.spectrogram import Stft
from dqpp.errors import require_positive
from dqpp.separator import Problem


@dataclass(frozen=True, kw_only=True)
class EmpiricalModes(Decomposition):
    """Peel off modes h from fast to slow. A sifting is ``h ← h - (upper envelope + lower envelope) / 2``.

    Args:
        siftings: For each mode. The other arguments are those of `Decomposition`.

    References:
        Huang et al. (1998), The empirical mode decomposition and the Hilbert spectrum, doi:10.1098/rspa.1998.0193.
    """

    cpu_only = True

    siftings: int

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "siftings")

    def spectra(self, work: Problem, stft: Stft) -> Tensor:
        modes = EMD(FIXE=self.siftings).emd(work.signal[0].cpu().numpy())
        return stft(torch.from_numpy(modes).to(work.signal))
