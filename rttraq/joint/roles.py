"""The three kinds of source that the joint tracker knows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from rttraq.joint.preprocessing import cached_table

LIVE, OFFLINE, MEAN = 0, 1, 2
"""What a row's likelihood describes: the rate now, the rate `DELAY_S` earlier, or the mean of the last `MEAN_S`."""

DELAY_S, MEAN_S = 3, 8


@dataclass(frozen=True)
class Role:
    """A kind of source.

    Attributes:
        low_bpm: The first of the grid's ``rates`` candidate rates, which are ``step_bpm`` apart.
        tolerance_bpm: The error up to which a rate counts as right.
        usual_bpm: The mean and the standard deviation of the rate before any sample is seen.
        features: How many numbers describe a candidate.
        modes: How many of `LIVE`, `OFFLINE` and `MEAN` it has.
        dilations: For each convolution of its network, the step in seconds and in candidates.
        ratios: The features that are log-likelihood ratios already. The network says how far to trust them.
        sine_odds: The features that say how much a rate's wave is like a plain sine.
        far_weight: Tuned: how much a rate far from the recent baseline counts in the estimate. A fetus can fall by half
            within seconds, and an adult's pulse cannot.
    """

    name: str
    low_bpm: float
    step_bpm: float
    rates: int
    tolerance_bpm: float
    usual_bpm: tuple[float, float]
    features: int
    modes: int
    dilations: tuple[tuple[int, int], ...]
    ratios: tuple[int, ...] = ()
    sine_odds: tuple[int, ...] = ()
    far_weight: float = 1.0

    @property
    def high_bpm(self) -> float:
        return self.low_bpm + self.step_bpm * (self.rates - 1)

    def grid(self, like: Tensor) -> Tensor:
        """The candidate rates, with the type and the device of ``like``."""
        return _grid(self, like.device, like.dtype)


@cached_table
def _grid(role: Role, device: torch.device, dtype: torch.dtype) -> Tensor:
    return role.low_bpm + role.step_bpm * torch.arange(role.rates, device=device, dtype=dtype)


BREATH = Role("breath", 4, 1.0, 72, 2.5, (17, 9), 14, 2, ((4, 1),))
PULSE = Role("pulse", 30, 1.5, 148, 5.0, (85, 35), 59, 3, ((1, 1), (2, 2), (5, 3)), far_weight=0.1)
FAINT = Role(
    "faint",
    48,
    1.5,
    152,
    6.0,
    (138, 22),
    102,
    2,
    ((1, 1), (2, 2), (4, 4), (8, 2)),
    ratios=(84, 85, 86, 87),
    sine_odds=(96, 97),
)
ROLES = (BREATH, PULSE, FAINT)
