"""Fit the emulator of light in tissue to the solver."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.oximetry.tissue.emulator import LEAST_CM, Emulator, inputs_of, optics_of
from dqpp.separator import Progress
from dqpp.training.steps import optimise
from dqpp.weights import seeded
from synth.haemoglobin import MOLAR, RANGE_NM, extinction
from synth.tissue import FETUS
from synth.volumes import solve
from synth.womb import cells_of, draw_shapes, draw_tissues

_BATCH, _ASIDE_SHARE, _DECAY = 128, 0.04, 0.05
_DARKEST = 32.0  # as -log(light): no detector reads anything beyond
_WEIGHTS = (1, 0.3, 0.5, 0.5, 1, 0.2, 0.2)  # of the outputs
_COLOUR = 3.0  # a saturation rests on differences between wavelengths, which so count more


def train_tissue(
    *, count: int, epochs: int, learning_rate: float, seed: int, device: torch.device, progress: Progress
) -> tuple[Emulator, dict[str, float]]:
    """Fit one to ``count`` random wombs, each at a short and a long wavelength.

    Returns:
        The emulator, and on other wombs its median error in per cent, in the ratio between those wavelengths of the
        ``light`` and of the ``fetal_path``.
    """
    aside = max(1, round(_ASIDE_SHARE * count))
    inputs, outputs = (part.to(device) for part in solved(count + aside, seed, lambda share: progress(0.75 * share)))
    with seeded(seed):
        emulator = Emulator().to(device)
    emulator.centre, emulator.scale = inputs.mean((0, 1)), inputs.std((0, 1)) + 1e-3
    emulator.leave.bias.data = outputs.mean((0, 1)).flatten()
    lit, weights = outputs[:, :, :1].amax(0) < _DARKEST, inputs.new_tensor(_WEIGHTS)[:, None]
    steps = -(-count * epochs // _BATCH)

    def loss(rows: Tensor, step: int) -> Tensor:
        progress(0.75 + 0.25 * step / steps)
        errors = (emulator(inputs[:, rows]) - outputs[:, rows]) * lit[rows]
        errors = torch.cat([errors, _COLOUR * errors.diff(dim=0)])
        return (weights * F.smooth_l1_loss(errors, torch.zeros_like(errors), reduction="none", beta=0.05)).mean()

    batches = torch.randint(count, (steps, _BATCH), generator=torch.Generator().manual_seed(seed))
    hidden = [values for values in emulator.blocks.parameters() if values.ndim == 2]
    optimise(emulator, loss, batches, steps, learning_rate, device, hidden=hidden, decay=_DECAY)
    errors = (emulator.cpu()(inputs[:, count:].cpu()) - outputs[:, count:].cpu()).detach().diff(dim=0)[0].abs()
    seen = {"light": errors[:, 0], "fetal_path": errors[:, 1 + FETUS]}
    return emulator, {name: round(100 * float(error[lit[count:, 0].cpu()].median()), 2) for name, error in seen.items()}


def solved(count: int, seed: int, progress: Progress) -> tuple[Tensor, Tensor]:
    """What an `Emulator` reads and what it should give, each with ``(2, count)`` as its first axes."""
    rng = np.random.default_rng(seed)
    shapes, tissues = draw_shapes(rng, count), draw_tissues(rng, count, evenly=True)
    nm = np.stack([rng.triangular(RANGE_NM[0], 740, 810, count), rng.triangular(790, 850, RANGE_NM[1], count)])
    arterial = np.tile(rng.triangular(0.6, 1, 1, (count, 1)), tissues["extraction"].shape[1])
    arterial[:, FETUS] = rng.random(count)
    oxy, deoxy = extinction(nm.ravel().tolist()).T.reshape(2, *nm.shape, 1)
    blood = MOLAR * (deoxy + arterial * (1 - tissues["extraction"]) * (oxy - deoxy))
    absorption, scattering = optics_of(tissues, blood, nm[..., None], rng)
    outputs = []
    for number in range(count):
        progress(number / count)
        cells = cells_of(shape := {name: values[number] for name, values in shapes.items()})
        for optics in zip(absorption[:, number], scattering[:, number], strict=True):
            light, paths = solve(*cells, *optics, shape["skin_curvature"])
            with np.errstate(invalid="ignore", divide="ignore"):  # in the dark, rounding may leave less than nothing
                outputs.append(np.log([1 / light, *(paths[:, :-1] + LEAST_CM).T]))
    targets = torch.from_numpy(np.array(outputs)).float().unflatten(0, (count, 2)).transpose(0, 1)
    return inputs_of(shapes, absorption, scattering), targets.nan_to_num(_DARKEST, _DARKEST)
