"""All that the joint tracker learns."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from rttraq.joint.hmm import RateModel
from rttraq.joint.periodograms import SPECTRA
from rttraq.joint.roles import ROLES
from rttraq.streaming import require

TOP_HZ = 5.4
"""The second harmonic of 162 bpm."""


class Models(nn.Module):
    """A `RateModel` for each role, and what they were fitted on.

    Args:
        spectrum: How spectra are taken: ``stft``, ``rttraq`` or ``dpt``.
        inputs: By role, the names of the groups of features that its network reads, and how many numbers those are.
        top_hz: Where the spatial filter's low-pass lies.

    Attributes:
        outside_cost: What released weights take off each second's log-likelihood of a rate outside the user's band.
            Newer ones take nothing, since over a minute any such cost lets a rhythm's multiple pass for it.
        recipe: By role, how its weights were made. Empty if their file does not say.
    """

    outside_cost: Tensor

    def __init__(self, spectrum: str, inputs: Mapping[str, tuple[Sequence[str], int]], top_hz: float = TOP_HZ) -> None:
        super().__init__()
        require(spectrum in SPECTRA, f"spectrum is {spectrum!r}. Choose from: {', '.join(SPECTRA)}.")
        self.spectrum, self.top_hz = spectrum, top_hz
        self.recipe: dict[str, Any] = {}
        self.roles = nn.ModuleDict({role.name: RateModel(role, *inputs[role.name]) for role in ROLES})
        self.register_buffer("outside_cost", torch.tensor(0.0))

    def of(self, name: str) -> RateModel:
        model = self.roles[name]
        assert isinstance(model, RateModel)
        return model
