"""Non-negative matrix factorisation (NMF) of the spectrogram, by scikit-learn on the CPU."""

import warnings
from dataclasses import dataclass

import torch
from sklearn.decomposition import NMF
from sklearn.exceptions import ConvergenceWarning
from torch import Tensor

from dqpp.baselines.classical import Decomposition
from dqpp.dsp.spectrogram import Stft
from dqpp.errors import require_choice, require_positive
from dqpp.separator import Problem

_STEPS = 300


@dataclass(frozen=True, kw_only=True)
class Factorisation(Decomposition):
    """Solve ``min D(|X|, W H)`` for ``W, H ≥ 0``. Each component then takes its share of every cell.

    Args:
        components: The columns of W.
        loss: D: ``frobenius`` or ``kullback-leibler``. The other arguments are those of `Decomposition`.

    References:
        Lee and Seung (1999), Learning the parts of objects by non-negative matrix factorization, doi:10.1038/44565.
    """

    cpu_only = True

    components: int
    loss: str

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive(self, "components")
        require_choice(self, "loss", "frobenius", "kullback-leibler")

    def spectra(self, work: Problem, stft: Stft) -> Tensor:
        spectrum = stft(work.signal[0])
        count = min(self.components, *spectrum.shape)
        model = NMF(count, init="nndsvda", solver="mu", beta_loss=self.loss, max_iter=_STEPS, random_state=work.seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the last digits of the fit change no mask
            shapes = torch.from_numpy(model.fit_transform(spectrum.abs().cpu().numpy()))
        parts = (shapes.T[..., None] * torch.from_numpy(model.components_)[:, None]).to(work.signal)
        return spectrum * parts / parts.sum(0).clamp(min=1e-300)
