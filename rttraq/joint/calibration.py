"""From a hidden Markov model's beliefs to probabilities that hold."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.joint.periodograms import blur
from rttraq.joint.roles import Role
from rttraq.streaming import State, fading_sums

_RECENT_S, _BASELINE_S = 12.0, 120.0
_CUES, _WIDTH = 13, 24
_FLOOR = 1e-7


class Calibration(nn.Module):
    """A small network that adds to the log belief in each rate. Untrained, it adds nothing.

    A Markov model counts overlapping windows as independent, and forgets where a hidden rate used to be. So this reads
    how strong the evidence has been of late, and which rates were believed in over the last minutes. It is fitted
    last, on recordings that nothing else has seen.
    """

    def __init__(self) -> None:
        super().__init__()
        self.enter, self.leave = nn.Linear(_CUES, _WIDTH), nn.Linear(_WIDTH, 1)
        for values in self.leave.parameters():
            nn.init.zeros_(values)

    def forward(self, beliefs: Tensor, cues: Tensor) -> Tensor:
        """Probabilities in the shape of ``beliefs``, ``(..., rates + 1)``."""
        change = self.leave(F.silu(self.enter(cues)))[..., 0]
        return ((beliefs + _FLOOR).log() + F.pad(change, (0, 1))).softmax(-1)


def initial_memory(role: Role, streams: int) -> State:
    """Fading sums of the beliefs, and of both beliefs and logits over a shorter time."""
    return {"baseline": torch.zeros(streams, role.rates + 1), "recent": torch.zeros(streams, 2, role.rates + 1)}


def cues_of(role: Role, beliefs: Tensor, logits: Tensor, live: Tensor, memory: State | None) -> tuple[Tensor, State]:
    """What `Calibration` reads, shape ``(streams, rows, rates, cues)``, and the memory after the last row.

    Args:
        role: The source's.
        beliefs: Shape ``(streams, rows, rates + 1)``.
        logits: That gave them, shape ``(streams, rows, rates)``.
        live: The beliefs of the live filter, which the smoother's are held against.
        memory: Before the first row. Without one, later rows count as earlier ones do.
    """
    expected = (beliefs[..., :-1] * logits).sum(-1, keepdim=True)
    added = {"baseline": beliefs, "recent": torch.stack([beliefs, torch.cat([logits, expected], -1)], 2)}
    sums, empty = {}, initial_memory(role, len(beliefs))
    for (name, values), span_s in zip(added.items(), (_BASELINE_S, _RECENT_S), strict=True):
        sums[name] = fading_sums(values, (memory or empty)[name], span_s)
        if memory is None:
            sums[name] = sums[name] + fading_sums(values.flip(1), empty[name], span_s).flip(1)
    baseline = F.normalize(sums["baseline"], 1, -1)
    recent, evidence = (sums["recent"] / sums["recent"][:, :, :1].sum(-1, keepdim=True)).unbind(2)
    narrow, wide = (blur(role, width * role.tolerance_bpm, logits.device, logits.dtype) for width in (0.7, 2.5))
    # Squared, so that the seconds in which a rate was sure outweigh those in which it was a guess.
    usual = baseline[..., :-1] @ narrow
    spreads = [live[..., :-1] @ narrow, recent[..., :-1] @ narrow, usual, F.normalize(usual.square(), 1, -1) @ wide]
    chances = torch.stack([beliefs[..., :-1], *spreads], -1)
    overall = [beliefs[..., -1], recent[..., -1], baseline[..., -1], spreads[0].amax(-1), usual.amax(-1)]
    direct = [evidence[..., :-1], evidence[..., -1:], torch.linspace(-2, 2, role.rates).to(logits)]
    cues = [
        (role.rates * chances + 1e-3).log() / 3,
        ((torch.stack(overall, -1) + 1e-4).log() / 3 + 1)[:, :, None].expand(-1, -1, role.rates, -1),
        torch.stack(torch.broadcast_tensors(*direct), -1).asinh(),
    ]
    return torch.cat(cues, -1), {name: total[:, -1].clone() for name, total in sums.items()}
