"""A small network that stands in for `synth.volumes.solve`, and is ten thousand times as fast."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from dqpp.recording import Floats
from dqpp.weights import Arrays, read_weights
from synth.tissue import water_absorption
from synth.volumes import KNOTS_CM
from synth.womb import TISSUES

EMULATOR_VERSION = 1
SHIPPED_EMULATOR = Path(__file__).parents[2] / "training/tissue.npz"

LEAST_CM = np.array([0.02, 0.02, 0.02, 1e-4, 0.02, 0.02])
"""Added to the path in each of `TISSUES` but the fluid, before its logarithm is taken."""

_INPUTS, _WIDTH, _BLOCKS = 45, 176, 4
_OTHER_ABSORBERS = 0.015  # at most, in 1/cm: fat, and all else but blood and water


class Emulator(nn.Module):
    """From `inputs_of` to ``-log(light)`` and the paths' logarithms, shape ``(..., 1 + len(LEAST_CM), knots)``."""

    centre: Tensor
    scale: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.enter, self.leave = nn.Linear(_INPUTS, _WIDTH), nn.Linear(_WIDTH, (1 + len(LEAST_CM)) * len(KNOTS_CM))
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH)) for _ in range(_BLOCKS)
        )
        self.register_buffer("centre", torch.zeros(_INPUTS))
        self.register_buffer("scale", torch.ones(_INPUTS))

    def forward(self, inputs: Tensor) -> Tensor:
        hidden = self.enter((inputs - self.centre) / self.scale)
        for block in self.blocks:
            hidden = hidden + block(hidden)
        outputs: Tensor = self.leave(hidden).unflatten(-1, (-1, len(KNOTS_CM)))
        return outputs


def optics_of(
    tissues: Mapping[str, Floats], blood: Floats, wavelengths_nm: Floats, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """μa and μs' in 1/cm, shape ``(..., wombs, tissues)``, from `draw_tissues` and the μa of 1 µM of their blood.

    ``wavelengths_nm`` broadcasts to that shape. What else absorbs is drawn anew for each wavelength.
    """
    scattering = tissues["scattering"] * (wavelengths_nm / 800) ** -tissues["scattering_power"]
    others = _OTHER_ABSORBERS * rng.random(scattering.shape) ** 2 * (np.array(TISSUES) != "fluid")
    return tissues["haemoglobin_um"] * blood + tissues["water"] * water_absorption(wavelengths_nm) + others, scattering


def inputs_of(shapes: Mapping[str, Floats], absorption: Floats, scattering: Floats) -> Tensor:
    """For `draw_shapes`, and optics of shape ``(..., wombs, tissues)``. A tissue that is absent has no say."""
    layers_cm = {name: shapes[f"{name}_mm"] / 10 for name in ("skin", "uterus", "muscle", "placenta", "fluid")}
    layers_cm |= {"wall": shapes["depth_mm"] / 10 - sum(layers_cm.values()), "fetus": np.ones_like(layers_cm["skin"])}
    thickness_cm = np.stack([layers_cm[name] for name in TISSUES], -1)
    there = (thickness_cm > 0) | (np.array(TISSUES) == "fluid")
    places = "along_cm", "across_cm", "dome_cm", "uterus_curvature", "skin_curvature", "depth_mm"
    form = [1 / shapes["length_cm"], 1 / shapes["width_cm"], *(shapes[name] for name in places)]
    form += [shapes["placenta_cm"] * (layers_cm["placenta"] > 0), shapes["dome_cm"] * shapes["uterus_curvature"]]
    fading = np.sqrt(3 * absorption * scattering)
    optics = np.log(absorption / 0.1), np.log(scattering / 10), fading, fading * thickness_cm
    geometry = np.c_[np.stack(form, -1), np.sqrt(thickness_cm.clip(min=0))]
    geometry = np.broadcast_to(geometry, (*absorption.shape[:-1], geometry.shape[-1]))
    return torch.from_numpy(np.concatenate([geometry, *(part * there for part in optics)], -1)).float()


def save_emulator(path: Path, emulator: Emulator, recipe: str) -> None:
    arrays = {name: values.cpu().numpy() for name, values in emulator.state_dict().items()}
    np.savez(path, format_version=EMULATOR_VERSION, recipe=recipe, **arrays)


@functools.cache
def load_emulator(path: str | os.PathLike[str] = SHIPPED_EMULATOR) -> Emulator:
    def build(version: int, arrays: Arrays) -> Emulator:
        emulator = Emulator()
        emulator.load_state_dict({name: torch.from_numpy(arrays[name]) for name in arrays if name != "recipe"})
        return emulator

    with torch.random.fork_rng(devices=[]):
        return read_weights(path, EMULATOR_VERSION, build, "the emulator's", "a file of dqpp train model=tissue")
