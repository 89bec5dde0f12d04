"""From light to oxygen saturation: AC, DC, the ratio of ratios and the Beer-Lambert law."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rttraq.streaming import State, joined, require, require_counts, trailing_mean

# How much the logarithm of the best ratio must differ between the two haemoglobins. 740 and 850 nm give 1.3.
_MIN_CONTRAST = 0.2


def absorbance(light: Tensor) -> Tensor:
    """``-log(light)``, and NaN where there is none."""
    return -light.where(light > 0, 1).log().where(light > 0, torch.nan)


class AcDc(nn.Module):
    """Turns light ``(..., time)`` into its AC and DC at every sample: the standard deviation and the mean of the last
    ``length`` samples. NaN does not count, and gives NaN only where there is nothing else.
    """

    def __init__(self, length: int) -> None:
        super().__init__()
        require_counts(length=length)
        self.length = length

    def initial_state(self, *shape: int) -> State:
        return {"light": torch.full((*shape, self.length - 1), torch.nan, dtype=torch.float64)}

    def forward(self, block: Tensor, state: State) -> tuple[tuple[Tensor, Tensor], State]:
        light, history = joined(state["light"], block.double())
        # A pulse may be a ten-thousandth of the light, and the difference of two large squares would lose it.
        level = light.detach().nanmean(-1, keepdim=True).nan_to_num(0)
        centred, missing = (light - level).nan_to_num(0), light.isnan()
        mean, square = (trailing_mean((centred**n).masked_fill(missing, torch.nan), self.length) for n in (1, 2))
        ac = (square - mean.square()).clamp(min=torch.finfo(light.dtype).tiny).sqrt()
        return (ac.to(block), (mean + level).to(block)), {"light": history}


class RatioOfRatios(nn.Module):
    """From AC and DC of shape ``(..., wavelengths, time)``, each wavelength's AC/DC over that of the last.

    The result has shape ``(..., wavelengths - 1, time)``. The pulse of an absorbance, ``-log(light)``, is AC/DC
    already, so its DC is left out.

    Example:
        >>> RatioOfRatios()(ac=torch.tensor([[1.0], [4.0]]), dc=torch.tensor([[100.0], [200.0]]))
        tensor([[0.5000]])
    """

    def forward(self, ac: Tensor, dc: Tensor | None = None) -> Tensor:
        depth = ac if dc is None else ac / dc
        return depth[..., :-1, :] / depth[..., -1:, :]


class BeerLambert(nn.Module):
    """Turns ratios ``(..., wavelengths - 1, time)`` into a saturation in per cent, shape ``(..., time)``.

    Each wavelength's pulse is ``S * oxy + (1 - S) * deoxy`` times one factor, which holds if the light's paths are
    equally long. More than two wavelengths are solved by least squares. The result is not limited to 0 to 100.

    Args:
        extinction: For each wavelength, the coefficients of oxygenated and of deoxygenated haemoglobin.

    Example:
        >>> BeerLambert([[446, 1115.88], [1058, 691.32]])(torch.tensor([[0.893]])).round()
        tensor([50.])
    """

    unmixing: Tensor

    def __init__(self, extinction: Sequence[Sequence[float]]) -> None:
        super().__init__()
        table = torch.tensor(extinction, dtype=torch.float64)
        require(
            table.ndim == 2 and table.shape[1] == 2 and len(table) > 1 and bool((table.log().isfinite()).all()),
            f"extinction is {extinction!r}. Give [HbO2,Hb], both above 0, for each of two or more wavelengths.",
        )
        contrast = (table[:, 0] / table[:, 1]).log()
        require(
            float(contrast.max() - contrast.min()) >= _MIN_CONTRAST,
            "These wavelengths cannot tell the two haemoglobins apart: each sees them in nearly the same proportion. "
            "Use one below 780 nm and one above 820 nm.",
        )
        # Scaling by the mean absorption stops the darkest wavelength from deciding alone.
        scale = table.mean(1, keepdim=True)
        self.register_buffer("unmixing", torch.linalg.pinv(table / scale) / scale.T, persistent=False)

    def forward(self, ratios: Tensor) -> Tensor:
        pulses = torch.cat([ratios, torch.ones_like(ratios[..., :1, :])], -2)
        oxy, deoxy = (self.unmixing.to(pulses) @ pulses).unbind(-2)
        return 100 * oxy / (oxy + deoxy)
