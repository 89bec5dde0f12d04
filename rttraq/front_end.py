"""The front end of every tracker: damage is marked, and the stream is brought to a working rate."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.streaming import State, forward_fill, joined, output_positions, require

FILTER_BYTES_A_SAMPLE = 400
"""About how much memory the front end takes for each sample of a block."""

_HALF_TAPS = 5
_CUTOFF = 0.43  # of the lower rate
_STUCK_S = 0.12
_STRAIGHT = 1e-6  # how much a ramp's steps may differ
_MAX_MISSING = 0.3  # of the filter's weight
_USELESS_SHARE, _DOUBTFUL_SPAN = 0.75, 0.2  # tuned: confidence rises from 0 to 1 between 75 and 95 % of valid samples


class FrontEnd(nn.Module):
    """Turns blocks ``(streams, time)`` at any ``fs`` into float64 blocks at ``rate_hz``, NaN where damaged.

    Output k uses the samples up to time ``k / rate_hz``, and lags by five periods of the lower rate. Damaged samples
    are those that are missing, and those that have not changed for 0.12 s, as when a sensor clips or falls off.
    With ``ramps``, so are those that lie on one straight line for the filter's whole length, as a counter's do.
    """

    def __init__(self, fs: float, rate_hz: int, *, ramps: bool = False) -> None:
        super().__init__()
        require(0 < fs < math.inf, f"fs is {fs!r}. Set it to a number above 0.")
        self.fs, self.rate_hz, self.ramps = fs, rate_hz, ramps
        self.reach = _HALF_TAPS * fs / min(fs, rate_hz)
        self.taps, self.stuck = math.ceil(2 * self.reach), max(2, math.ceil(_STUCK_S * fs))

    def initial_state(self, streams: int) -> State:
        return {
            "count": torch.tensor(0),
            "held": torch.full((streams, self.taps), torch.nan, dtype=torch.float64),
            "damaged": torch.ones(streams, self.taps, dtype=torch.bool),
            "unchanged": torch.zeros(streams, 1, dtype=torch.long),
        }

    def forward(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        count, size, device = int(state["count"]), block.shape[-1], block.device
        raw = torch.cat([state["held"][:, -1:].to(device), block.double()], -1)
        place = torch.arange(size + 1, device=device)
        filled = forward_fill(raw)
        changed = torch.cat([-state["unchanged"].to(device), place[1:].where(filled.diff() != 0, -(2**62))], -1)
        unchanged = place - changed.cummax(-1).values
        held, held_history = joined(state["held"], filled[:, 1:])
        damaged, damaged_history = joined(state["damaged"], ~block.isfinite() | (unchanged[:, 1:] >= self.stuck))

        positions = output_positions(count, block, self.fs, self.rate_hz)
        newest = (positions + 1e-6).floor().clamp(count, max(count, count + size - 1))
        distance = ((positions - newest)[:, None] + torch.arange(self.taps - 1, -1, -1, device=device)) / self.reach - 1
        weights = torch.sinc(2 * _CUTOFF * _HALF_TAPS * distance) * torch.cos(math.pi / 2 * distance.clamp(-1, 1)) ** 2
        weights = weights / weights.sum(-1, keepdim=True)
        first = newest.long() - count + 1
        values, damage = (F.pad(rows, (0, 1)).unfold(-1, self.taps, 1)[:, first] for rows in (held, damaged))
        bad = ((damage * weights.abs()).sum(-1) > _MAX_MISSING) | values.isnan().any(-1)
        if self.ramps:
            steps = F.pad(held, (0, 1)).diff()
            bends = F.pad((steps.diff().abs() > _STRAIGHT * steps[:, 1:].abs()).cumsum(-1), (1, 0))
            bad |= bends[:, first + self.taps - 2] == bends[:, first]
        output = (values.nan_to_num(0) * weights).sum(-1).masked_fill(bad, torch.nan)
        after = {"held": held_history, "damaged": damaged_history, "unchanged": unchanged[:, -1:].clamp(max=self.stuck)}
        return output, {"count": state["count"] + size, **after}


def intactness(valid: Tensor, rate_hz: int) -> Tensor:
    """From 0 to 1, how far a rate may be believed, given which samples ``(..., time)`` of the last 3 s were valid."""
    return ((valid[..., -3 * rate_hz :].double().mean(-1) - _USELESS_SHARE) / _DOUBTFUL_SPAN).clamp(0, 1)
