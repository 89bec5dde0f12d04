"""The discrete period transform: ``T(s) = sum over n < N of x[n] exp(-2j pi n / s) / N``.

It is divided by N, so that a sinusoid of amplitude one has power 0.25.
"""

import math

import torch
from torch import Tensor, nn

from rttraq.streaming import State, due, require, require_counts

_ROWS_AT_ONCE = 16


def dpt(signal: Tensor, periods: Tensor) -> Tensor:
    """The transform of ``(..., N)`` at ``periods`` in samples. Complex, shape ``(..., len(periods))``.

    Example:
        >>> dpt(torch.cos(torch.arange(40) * torch.pi / 4), torch.tensor([5, 8])).abs().round(decimals=2)
        tensor([0.0000, 0.5000])
    """
    basis = torch.view_as_real(_phasors(-torch.arange(signal.shape[-1], device=signal.device), periods)).flatten(1)
    return torch.view_as_complex((signal @ basis.to(signal)).unflatten(-1, (-1, 2))) / signal.shape[-1]


class SlidingDpt(nn.Module):
    """Turns blocks ``(streams, time)`` into transforms ``(streams, rows, periods)`` of the last ``length`` samples.

    There is a row at samples ``hop``, ``2 * hop``, ... The stream starts from zeros, and NaN counts as zero.

    The recursion is ``T' = exp(2j pi / s) (T - oldest + newest exp(-2j pi N / s))``. The paper's equation 4 lacks the
    last factor, and so holds only where s divides N. Sums are kept in float64 and against a fixed origin of phase, so
    that no rounded rotation is applied over and over.

    Args:
        length: N.
        hop: Samples between rows.
        shortest: The first period, in samples.
        longest: The last.

    Example:
        >>> sliding, wave = SlidingDpt(length=40, hop=40, shortest=5, longest=9), torch.arange(41) * torch.pi / 4
        >>> sliding.periods[sliding(wave.cos()[None], sliding.initial_state(streams=1))[0].abs().argmax()]
        tensor(8)

    References:
        Bahr and Reuss, The discrete period domain transform.
    """

    periods: Tensor

    def __init__(self, length: int, hop: int, shortest: int = 20, longest: int = 300) -> None:
        super().__init__()
        require_counts(length=length, hop=hop, shortest=shortest, longest=longest)
        require(shortest <= longest, f"shortest is {shortest} and longest {longest}. Swap them.")
        self.length, self.hop = length, hop
        self.register_buffer("periods", torch.arange(shortest, longest + 1), persistent=False)
        steps = torch.arange(hop)
        basis = torch.cat([_phasors(-steps, self.periods), -_phasors(length - steps, self.periods)])
        self.basis = torch.view_as_real(basis).flatten(1)  # no buffer, which `module.float()` would round

    def initial_state(self, streams: int) -> State:
        return {
            "count": torch.tensor(0),
            "signal": torch.zeros(streams, self.length),
            "sums": torch.zeros(streams, len(self.periods), dtype=torch.complex128),
        }

    def forward(self, block: Tensor, state: State, frozen: Tensor | None = None) -> tuple[Tensor, State]:
        """Where ``frozen``, of the block's shape, is true, a stream's buffer stands still: nothing enters or leaves."""
        # Streams that all take every sample share one row of phases.
        taken = ~frozen if frozen is not None and frozen.any() else torch.ones_like(block[:1], dtype=torch.bool)
        rows, size = [], _ROWS_AT_ONCE * self.hop
        for piece, entering in zip(block.nan_to_num(0, 0, 0).split(size, -1), taken.split(size, -1), strict=True):
            transforms, state = self._advance(piece.double(), entering, state)
            rows.append(transforms.to(torch.promote_types(block.dtype, torch.complex64)))
        return torch.cat(rows, 1), state

    def _advance(self, block: Tensor, taken: Tensor, state: State) -> tuple[Tensor, State]:
        count, size, device = int(state["count"]), block.shape[-1], block.device
        # The block is cut into whole hops that end at the rows. Each moves the buffer on by the samples that it takes.
        lead = (count - 1) % self.hop
        hops = (lead + size) // self.hop + 1
        moves = nn.functional.pad(taken, (lead, hops * self.hop - lead - size)).unflatten(-1, (hops, self.hop)).sum(-1)
        ends, steps = moves.cumsum(-1), torch.arange(self.hop, device=device)
        signal = torch.cat([state["signal"].to(block), _read(block, (~taken).argsort(stable=True))], -1)
        places = ((ends - moves)[..., None] + steps).clamp(max=size - 1)
        entering, leaving = (
            _read(signal, (places + ahead).clamp(min=0)) * (steps < moves[..., None]) for ahead in (self.length, 0)
        )
        changes = torch.cat([entering, leaving], -1) @ self.basis.to(device)
        changes = torch.view_as_complex(changes.unflatten(-1, (-1, 2))) * _phasors(moves - ends - count, self.periods)
        changes[:, 0] += state["sums"].to(device)
        sums = changes.cumsum(1)
        shown = slice(hops - 1 - len(due(count, size, self.hop)), hops - 1)
        transforms = sums[:, shown] * (_phasors(count + ends[:, shown] - self.length, self.periods) / self.length)
        return transforms, {
            "count": state["count"] + size,
            "signal": _read(signal, ends[:, -1:] + torch.arange(self.length, device=device)),
            # The count goes on while a buffer stands still, so the origin of its phase moves along.
            "sums": sums[:, -1] * _phasors(ends[:, -1] - size, self.periods),
        }


def _read(signal: Tensor, places: Tensor) -> Tensor:
    """Each of ``(streams, time)`` at its own places ``(streams, ...)``, or all at the same ``(1, ...)``."""
    return signal.gather(-1, places.flatten(1).expand(len(signal), -1)).view(len(signal), *places.shape[1:])


def _phasors(samples: Tensor, periods: Tensor) -> Tensor:
    """``exp(2j pi n / s)``, shape ``(*samples.shape, periods)``, as exact after a day as at the start."""
    angle = 2 * math.pi * (samples[..., None] % periods).double() / periods
    return torch.complex(angle.cos(), angle.sin())
