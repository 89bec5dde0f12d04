"""Weights and stream states of earlier format versions, in today's terms. Frozen: nothing here is tuned again."""

import math
from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.joint.models import Models
from rttraq.joint.preprocessing import FS
from rttraq.joint.roles import FAINT, LIVE, OFFLINE, ROLES
from rttraq.streaming import State

_INPUTS = {
    "breath": ("harmonics rate filled", 14),
    "pulse": (
        "harmonics rate undisturbed other_spectra comb half_harmonics motion has_motion not_motion filled channels "
        "upstrokes high_share",
        59,
    ),
    "faint": (
        "harmonics rigid_harmonics chirps sidebands cancelled_height breathing_at_offset on_harmonic near_harmonic "
        "on_half_harmonic ratio faster rate undisturbed just_filled beam_harmonics beam_sidebands any_channel thirds "
        "motion near_alias pulse_confidence filled channels phase_posterior steadiness phase_likelihood",
        102,
    ),
}
_VERSION_1_FEATURES = {"breath": 14, "pulse": 21, "faint": 47}
_PHASE_LIKELIHOOD = range(84, 88)  # its columns in version 3
# Those weights were never calibrated. Their release took this off each logit, and divided the odds by that.
_COSTS, _DOUBTS = {"breath": 0.27, "pulse": 0.0, "faint": 0.15}, {"breath": 2.0, "pulse": 2.0, "faint": 3.0}


def released_models(version: int, spectrum: str, stored: Mapping[str, Tensor]) -> Models:
    """Models whose networks compute what those of format version 1 or 3 did. What they lacked is zero."""
    models = Models(spectrum, {name: (words.split(), count) for name, (words, count) in _INPUTS.items()}, FS / 2)
    new = {name: torch.zeros_like(values) for name, values in models.state_dict().items()}
    for role in ROLES:
        prefix = f"roles.{role.name}."
        old = {name.removeprefix(prefix).removeprefix("network."): stored[name] for name in stored if prefix in name}
        # Version 1 had no mean, and its networks are narrower and have no convolutions.
        modes = [LIVE, OFFLINE, LIVE][: role.modes] if version == 1 else list(range(role.modes))
        shape = (48, _VERSION_1_FEATURES[role.name]) if version == 1 else (64, _INPUTS[role.name][1])
        if old["enter.weight"].shape != shape:
            raise ValueError(f"The {role.name} network has another shape than in format version {version}.")
        for name in ("steps", "rare"):
            new[prefix + name] = old.pop(name)[modes]
        for name, values in old.items():
            target = new[f"{prefix}network.{name}"]
            if name.startswith("head"):
                target, values = target.unflatten(0, (3, -1)), values.unflatten(0, (3, -1))[:, modes]
            elif values.ndim == 4:
                values = values.movedim(1, -1).flatten(1)
            target[tuple(map(slice, values.shape))] = values
        new[f"{prefix}network.head.bias"].view(3, -1)[1, : role.modes] -= _COSTS[role.name]
        for mode in range(role.modes):
            new[f"{prefix}calibrations.{mode}.leave.bias"] -= math.log(_DOUBTS[role.name])
    enter = new[key := f"roles.{FAINT.name}.network.enter.weight"]
    new[key] = enter[:, sorted(range(enter.shape[1]), key=_PHASE_LIKELIHOOD.__contains__)]
    # Version 1 never saw a rate outside its band, which is therefore ruled out.
    models.load_state_dict(new | {"outside_cost": torch.tensor(40.0) if version == 1 else stored["outside_cost"]})
    return models


def released_state(old: State, fresh: State) -> State:
    """A state of version 1 or 3 in the place of a ``fresh`` one. The samples, beliefs and phases carry over.

    The networks' memories of the last 15 s start anew, since they mean something only to the weights that made them.
    """
    kept = ("framer.", "spatial.", "belief.", "phases")
    state = old | fresh | {key: values for key, values in old.items() if key.startswith(kept)}
    if "spatial.quiet" in old:
        state["spatial.quiet"] = old["spatial.quiet"][..., ::2]
    for role in ROLES:
        if (key := f"baseline.{role.name}") in old:
            state[f"memory.{role.name}.baseline"] = F.pad(old[key], (0, 1))
        if (key := f"belief.{role.name}") in old:  # the faint pulse's grid has grown at its top
            present, absent = old[key][:, :-1], old[key][:, -1:]
            state[key] = torch.cat([F.pad(present, (0, role.rates - present.shape[1])), absent], 1)
    return state
