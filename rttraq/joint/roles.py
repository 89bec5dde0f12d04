"""The three kinds of source that the joint tracker knows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rttraq.filters import cached_table

LIVE, OFFLINE, MEAN = 0, 1, 2
"""What a row's likelihood describes: the rate now, the rate in hindsight, or the mean of the last `MEAN_S`."""

MEAN_S = 8

DELAYS_S = (3, 0, 6, 10)
"""The rows that are so much later each add their evidence to a row's `OFFLINE` likelihood."""


@dataclass(frozen=True)
class Role:
    """A kind of source.

    Attributes:
        low_bpm: The first of the grid's ``rates`` candidate rates, which are ``step_bpm`` apart.
        tolerance_bpm: The error up to which a rate counts as right.
        usual_bpm: The mean and the standard deviation of the rate before any sample is seen.
        modes: How many of `LIVE`, `OFFLINE` and `MEAN` it has.
        dilations: For each convolution of its network, the step in seconds and in candidates.
        ratios: How many of its last features are log-likelihood ratios already. The network says how far to trust them.
    """

    name: str
    low_bpm: float
    step_bpm: float
    rates: int
    tolerance_bpm: float
    usual_bpm: tuple[float, float]
    modes: int
    dilations: tuple[tuple[int, int], ...]
    ratios: int = 0

    def __reduce__(self) -> str:
        """A copy of a role is the role itself, which is named so below."""
        return self.name.upper()

    @property
    def high_bpm(self) -> float:
        return self.low_bpm + self.step_bpm * (self.rates - 1)

    @property
    def heads(self) -> int:
        """Its network has an output for each mode, and then one for each further delay."""
        return self.modes + len(DELAYS_S) - 1

    def grid(self, like: Tensor) -> Tensor:
        """The candidate rates, with the type and the device of ``like``."""
        return _grid(self, like.device, like.dtype)


@cached_table
def _grid(role: Role, device: torch.device, dtype: torch.dtype) -> Tensor:
    return role.low_bpm + role.step_bpm * torch.arange(role.rates, device=device, dtype=dtype)


BREATH = Role("breath", 4, 1.0, 72, 2.5, (17, 9), 2, ((4, 1),))
PULSE = Role("pulse", 30, 1.5, 148, 5.0, (85, 35), 3, ((1, 1), (2, 2), (5, 3)))
FAINT = Role("faint", 48, 1.5, 152, 6.0, (138, 22), 2, ((1, 1), (2, 2), (4, 4), (8, 2)), ratios=4)
ROLES = (BREATH, PULSE, FAINT)
