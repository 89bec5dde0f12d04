"""A hidden Markov model (HMM) over one source's rate, with a state for "not there"."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.filters import cached_table
from rttraq.joint.calibration import Calibration
from rttraq.joint.network import LikelihoodNetwork
from rttraq.joint.roles import DELAYS_S, LIVE, OFFLINE, Role

_STEP_SIZES = (0.3, 0.8, 1.6, 3.2, 7.0)  # in grid steps a second
# Over a whole recording slight evidence is enough, so the smoother's heads learn little of what tells rhythms apart.
_LIVE_SHARE = 0.35  # of the live filter's evidence, which it therefore also gets
_UNUSUAL = 0.04  # the prior of a rate far from the usual ones, over that of the most usual


class RateModel(nn.Module):
    """Beliefs have shape ``(streams, rates + 1)`` and add up to one. The last state says that there is no such source.

    A belief moves as ``b[t] ∝ (b[t - 1] @ A) * exp(logits[t])``. Under A, the rate takes a random step, jumps anywhere,
    vanishes or appears. A, the network that gives the logits and a `Calibration` are learnt for each mode.

    Args:
        role: The kind of source.
        inputs: The names of the groups of features that the network reads, in order.
        features: How many numbers those are.
    """

    prior: Tensor

    def __init__(self, role: Role, inputs: Sequence[str], features: int) -> None:
        super().__init__()
        self.role, self.inputs, self.network = role, tuple(inputs), LikelihoodNetwork(role, features)
        self.calibrations = nn.ModuleList(Calibration() for _ in range(role.modes))
        self.steps = nn.Parameter(torch.zeros(role.modes, len(_STEP_SIZES)))
        # Log odds a second to jump anywhere, to vanish and to appear.
        self.rare = nn.Parameter(torch.full((role.modes, 3), -5.0))
        self._fixed: dict[int, tuple[object, Tensor]] = {}
        mean, deviation = role.usual_bpm
        weights = _UNUSUAL + torch.exp(-0.5 * ((role.grid(self.steps) - mean) / deviation) ** 2)
        self.register_buffer("prior", F.pad(weights / weights.sum(), (0, 1), value=1.0) / 2, persistent=False)

    def filter(self, logits: Tensor, belief: Tensor, mode: int = LIVE) -> Tensor:
        """The forward algorithm: the belief after each row of ``(streams, rows, rates)``, starting from ``belief``."""
        return _forward(F.pad(logits, (0, 1)).exp(), belief, self.transitions(mode))

    def infer(self, logits: Tensor) -> Tensor:
        """Each mode's beliefs over whole recordings, from `by_mode` logits ``(modes, streams, rows, rates)``.

        Those of `OFFLINE` are by the forward-backward algorithm, whose backward half is one more forward recursion.
        """
        likelihood, modes = F.pad(logits, (0, 1)).exp(), self.role.modes
        moves = [self.transitions(mode) for mode in range(modes)]
        first = torch.stack([*[self.prior] * modes, torch.ones_like(self.prior)])[:, None]
        chains = torch.cat([likelihood, likelihood[OFFLINE, None].flip(2)])
        *beliefs, back = _forward(chains, first, torch.stack([*moves, moves[OFFLINE].T]))
        beliefs[OFFLINE] = F.normalize(beliefs[OFFLINE] / likelihood[OFFLINE] * back.flip(1), 1, -1, 1e-30)
        return torch.stack(beliefs)

    def by_mode(self, heads: Tensor) -> Tensor:
        """A network's logits for whole recordings, with all that later rows say of a row added up for `OFFLINE`."""
        logits, later = list(heads[: self.role.modes]), [heads[OFFLINE], *heads[self.role.modes :]]
        moved = [F.pad(rows, (0, 0, 0, delay))[:, delay:] for rows, delay in zip(later, DELAYS_S, strict=True)]
        logits[OFFLINE] = (torch.stack(moved).sum(0) + _LIVE_SHARE * heads[LIVE]).clamp(-15, 15)
        return torch.stack(logits)

    def estimate(self, beliefs: Tensor) -> tuple[Tensor, Tensor]:
        """The median rate if the source is there, and the chance that it is there and within tolerance of that."""
        role, present, grid = self.role, beliefs[..., :-1], self.role.grid(beliefs)
        below = F.pad(present.cumsum(-1), (1, 0))
        half = below[..., -1:] / 2
        cell = (below[..., 1:] < half).sum(-1, keepdim=True).clamp(max=role.rates - 1)
        share = (half - below.gather(-1, cell)) / present.gather(-1, cell).clamp(min=1e-30)
        bpm = grid[cell].add(share - 0.5, alpha=role.step_bpm)
        near = (role.tolerance_bpm / role.step_bpm + 0.5 - (grid - bpm).abs() / role.step_bpm).clamp(0, 1)
        return bpm[..., 0], (present * near).sum(-1).clamp(0, 1)

    def transitions(self, mode: int) -> Tensor:
        """The chance of a move from each state to each, shape ``(rates + 1, rates + 1)``."""
        if self.steps.requires_grad or self.rare.requires_grad:
            return self._transitions(mode)
        # A live stream asks for the same every second.
        made_from = self.steps.tolist(), self.rare.tolist(), self.steps.device, self.steps.dtype
        if mode not in self._fixed or self._fixed[mode][0] != made_from:
            with torch.inference_mode(False):
                self._fixed[mode] = made_from, self._transitions(mode)
        return self._fixed[mode][1]

    def _transitions(self, mode: int) -> Tensor:
        rates = self.role.rates
        kernel = self.steps[mode].softmax(0) @ _kernels(rates, self.steps.device, self.steps.dtype)
        jump, vanish, appear = self.rare[mode].sigmoid()
        anywhere = 2 * self.prior[:-1]
        walk = (kernel * (1 - jump) * (1 - vanish)).unfold(0, rates, 1).flip(0) + jump * (1 - vanish) * anywhere
        present = torch.cat([walk, vanish.expand(rates, 1)], 1)
        return torch.cat([present, torch.cat([appear * anywhere, 1 - appear[None]])[None]])


def _forward(likelihood: Tensor, belief: Tensor, moves: Tensor) -> Tensor:
    """``likelihood`` has shape ``(..., streams, rows, states)``, and ``moves`` ``(..., states, states)``."""
    beliefs = []
    for row in likelihood.unbind(-2):
        belief = belief @ moves * row
        belief = belief / belief.sum(-1, keepdim=True)
        beliefs.append(belief)
    return torch.stack(beliefs, -2)


@cached_table
def _kernels(rates: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A Gaussian for each step size, over moves from ``1 - rates`` to ``rates - 1`` cells."""
    moves = torch.arange(1 - rates, rates, device=device, dtype=dtype)
    kernels = torch.exp(-0.5 * (moves / torch.tensor(_STEP_SIZES).to(moves)[:, None]).square().clamp(max=40))
    return kernels / kernels.sum(-1, keepdim=True)
