"""All that the joint tracker learns, and how older weights fit into it."""

from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.joint.features import Features
from rttraq.joint.hmm import RateModel
from rttraq.joint.roles import FAINT, LIVE, OFFLINE, ROLES

_OUTSIDE_COST = 0.15  # tuned
_VERSION_1_FEATURES = {"breath": 14, "pulse": 21, "faint": 47}
_VERSION_2_FEATURES = 84


class Models(nn.Module):
    """A `RateModel` for each role, and the spectrum that they were fitted on.

    Attributes:
        outside_cost: Taken off each second's log-likelihood of a rate outside the user's band. It settles a choice
            between rival rhythms, but does not make a rhythm's multiple pass for it.
    """

    outside_cost: Tensor

    def __init__(self, spectrum: str = "stft") -> None:
        super().__init__()
        self.features = Features(spectrum)
        self.roles = nn.ModuleDict({role.name: RateModel(role) for role in ROLES})
        self.register_buffer("outside_cost", torch.tensor(_OUTSIDE_COST))

    def of(self, name: str) -> RateModel:
        model = self.roles[name]
        assert isinstance(model, RateModel)
        return model

    def from_version_2(self, old: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The state dict for weights of format version 2, whose faint pulse's network reads fewer features."""
        key = f"roles.{FAINT.name}.network.enter.weight"
        gate = {name: torch.zeros_like(values) for name, values in self.state_dict().items() if ".gate." in name}
        return {**old, **gate, key: F.pad(old[key], (0, FAINT.features - _VERSION_2_FEATURES))}

    def from_version_1(self, old: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The state dict under which these models compute what weights of format version 1 did.

        Those networks are narrower, read fewer features and have no convolutions, so the rest is zero. Their `LIVE`
        mode stands in for `MEAN`. They never saw a rate outside its band, which is therefore ruled out.
        """
        new = {name: torch.zeros_like(values) for name, values in self.state_dict().items()}
        for role in ROLES:
            prefix, modes = f"roles.{role.name}.", [LIVE, OFFLINE, LIVE][: role.modes]
            if old[f"{prefix}enter.weight"].shape != (48, _VERSION_1_FEATURES[role.name]):
                raise ValueError(f"The {role.name} network has another shape than in format version 1.")
            for name in ("steps", "rare"):
                new[prefix + name] = old[prefix + name][modes]
            for name in (
                f"{layer}.{kind}" for layer in ("enter", "mix", "context", "head") for kind in ("weight", "bias")
            ):
                values = old[prefix + name]
                if name.startswith("head"):
                    values = values.unflatten(0, (3, 2))[:, modes].flatten(0, 1)
                new[f"{prefix}network.{name}"][tuple(map(slice, values.shape))] = values
        return new | {"outside_cost": torch.tensor(40.0)}
