"""A hidden Markov model (HMM) over one source's rate, with a state for "not there"."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.joint.network import LikelihoodNetwork
from rttraq.joint.preprocessing import cached_table
from rttraq.joint.roles import DELAY_S, LIVE, OFFLINE, Role
from rttraq.streaming import fading_sums

_STEP_SIZES = (0.3, 0.8, 1.6, 3.2, 7.0)  # in grid steps a second
# Tuned: the baseline's memory, the seconds that the usual rates count for, and the power that picks out its mode.
_BASELINE_S, _USUAL_S, _SHARPNESS = 120.0, 6.0, 4
_BASELINE_SPREAD = 0.55  # tuned: of a hidden rate around the baseline, over that of the usual rates
_UNUSUAL = 0.04  # the prior of a rate far from the usual ones, over that of the most usual


class RateModel(nn.Module):
    """Beliefs have shape ``(streams, rates + 1)`` and add up to one. The last state says that there is no such source.

    A belief moves as ``b[t] ∝ (b[t - 1] @ A) * exp(logits[t])``. Under A, the rate takes a random step, jumps anywhere,
    vanishes or appears. A and the network that gives the logits are learnt for each of the role's modes.
    """

    prior: Tensor

    def __init__(self, role: Role) -> None:
        super().__init__()
        self.role, self.network = role, LikelihoodNetwork(role)
        self.steps = nn.Parameter(torch.zeros(role.modes, len(_STEP_SIZES)))
        # Chances a second to jump anywhere, to vanish and to appear.
        self.rare = nn.Parameter(torch.tensor([[-8.0, -6.0, -5.0]] * role.modes))
        self._fixed: dict[int, tuple[object, Tensor]] = {}
        mean, deviation = role.usual_bpm
        weights = _UNUSUAL + torch.exp(-0.5 * ((role.grid(self.steps) - mean) / deviation) ** 2)
        self.register_buffer("prior", F.pad(weights / weights.sum(), (0, 1), value=1.0) / 2, persistent=False)

    def filter(self, logits: Tensor, belief: Tensor, mode: int = LIVE) -> Tensor:
        """The forward algorithm: the belief after each row of ``(streams, rows, rates)``, starting from ``belief``."""
        moves, beliefs = self.transitions(mode), []
        for likelihood in F.pad(logits, (0, 1)).exp().unbind(1):
            belief = belief @ moves * likelihood
            belief = belief / belief.sum(-1, keepdim=True)
            beliefs.append(belief)
        return torch.stack(beliefs, 1)

    def smooth(self, logits: Tensor) -> Tensor:
        """The forward-backward algorithm: the belief at each row, given the `undelayed` logits of all rows."""
        back, prior = self.transitions(OFFLINE).T, self.prior.expand(len(logits), -1)
        later = [torch.ones_like(prior)]
        for likelihood in F.pad(logits, (0, 1)).exp().unbind(1)[:0:-1]:
            ahead = (later[-1] * likelihood) @ back
            later.append(ahead / ahead.sum(-1, keepdim=True))
        beliefs = self.filter(logits, prior, OFFLINE) * torch.stack(later[::-1], 1)
        return beliefs / beliefs.sum(-1, keepdim=True)

    def estimate(self, beliefs: Tensor, baseline_bpm: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The median rate, and the chance that the source is there and within tolerance of that.

        A source that seems absent is taken to be hidden near ``baseline_bpm``. Without that, only presence counts.
        """
        role, present = self.role, beliefs[..., :-1]
        chances, grid = present, role.grid(beliefs)
        if baseline_bpm is not None:
            distance = (grid - baseline_bpm[..., None]) / (_BASELINE_SPREAD * role.usual_bpm[1])
            near = torch.exp(-0.5 * distance.square().clamp(max=60))
            chances = present * (role.far_weight + (1 - role.far_weight) * near)
            chances = chances + beliefs[..., -1:] * near / near.sum(-1, keepdim=True)
        below = F.pad(chances.cumsum(-1), (1, 0))
        half = below[..., -1:] / 2
        cell = (below[..., 1:] < half).sum(-1, keepdim=True).clamp(max=role.rates - 1)
        share = (half - below.gather(-1, cell)) / chances.gather(-1, cell).clamp(min=1e-30)
        bpm = grid[cell].add(share - 0.5, alpha=role.step_bpm)
        near = (role.tolerance_bpm / role.step_bpm + 0.5 - (grid - bpm).abs() / role.step_bpm).clamp(0, 1)
        return bpm[..., 0], (present * near).sum(-1).clamp(0, 1)

    def baseline(self, beliefs: Tensor, sums: Tensor | None) -> tuple[Tensor, Tensor]:
        """The rate that was most believed in over the last minutes, shape ``(streams, rows)``, and the last sums.

        It is a soft mode of the beliefs' fading sum, so slight evidence adds up, and one wrong moment is outvoted.
        ``sums``, shape ``(streams, rates)``, are those of the block before. Without them, later rows count too.
        """
        present, usual = beliefs[..., :-1], self.prior[:-1]
        total = fading_sums(present, torch.zeros_like(present[:, 0]) if sums is None else sums, _BASELINE_S)
        if sums is None:
            total = total + fading_sums(present.flip(1), torch.zeros_like(present[:, 0]), _BASELINE_S).flip(1)
        near = (total + 2 * _USUAL_S * usual) @ _blur(self.role, beliefs.device, beliefs.dtype)
        weights = near**_SHARPNESS * usual
        return weights @ self.role.grid(beliefs) / weights.sum(-1), total[:, -1].clone()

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
        walk = (kernel * (1 - jump - vanish)).unfold(0, rates, 1).flip(0) + jump * anywhere
        present = torch.cat([walk, vanish.expand(rates, 1)], 1)
        return torch.cat([present, torch.cat([appear * anywhere, 1 - appear[None]])[None]])


def undelayed(logits: Tensor) -> Tensor:
    """Move `OFFLINE` logits ``(streams, rows, rates)`` to the rows that they describe. The last rows get none."""
    return F.pad(logits, (0, 0, 0, DELAY_S))[:, DELAY_S:]


@cached_table
def _kernels(rates: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A Gaussian for each step size, over moves from ``1 - rates`` to ``rates - 1`` cells."""
    moves = torch.arange(1 - rates, rates, device=device, dtype=dtype)
    kernels = torch.exp(-0.5 * (moves / torch.tensor(_STEP_SIZES).to(moves)[:, None]).square().clamp(max=40))
    return kernels / kernels.sum(-1, keepdim=True)


@cached_table
def _blur(role: Role, device: torch.device, dtype: torch.dtype) -> Tensor:
    """A Gaussian as wide as the role's tolerance, from each rate to each."""
    grid = role.grid(torch.zeros((), device=device, dtype=dtype))
    return torch.exp(-0.5 * ((grid - grid[:, None]) / role.tolerance_bpm).square().clamp(max=40))
