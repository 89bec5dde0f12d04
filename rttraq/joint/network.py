"""The network that turns a source's features into the likelihood of each rate."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from rttraq.joint.roles import Role
from rttraq.streaming import State

_WIDE, _NARROW = 64, 32
_MAX_LOGIT = 12.0


class LikelihoodNetwork(nn.Module):
    """The same small network for every candidate rate, then causal convolutions along time and rate.

    The convolutions let it follow a ridge through the last seconds. Their inputs are its state.
    """

    def __init__(self, role: Role, features: int) -> None:
        super().__init__()
        self.role = role
        self.enter, self.mix = nn.Linear(features, _WIDE), nn.Linear(_WIDE, _NARROW)
        self.context, self.head = nn.Linear(_NARROW, _NARROW), nn.Linear(_NARROW, 3 * role.heads)
        # Kernels of two rows and three rates, kept as matrices, which is what the optimiser takes.
        self.ridges = nn.ModuleList(nn.Linear(2 * 3 * _NARROW, _NARROW) for _ in role.dilations)
        self.gate = nn.Linear(_NARROW, role.heads * role.ratios) if role.ratios else None

    def initial_state(self, streams: int) -> State:
        spans = (seconds for seconds, _ in self.role.dilations)
        return {str(n): torch.zeros(streams, span, self.role.rates, _NARROW) for n, span in enumerate(spans)}

    def forward(self, features: Tensor, intact: Tensor, state: State) -> tuple[Tensor, State]:
        """From ``(streams, rows, rates, features)`` to log-likelihood ratios against absence.

        They have shape ``(heads, streams, rows, rates)``, and are scaled by ``intact``, shape ``(streams, rows)``.
        """
        hidden, after = self.mix(self.enter(features).relu_()), {}
        # Each rate also sees how strong its best rival is.
        hidden = (hidden + self.context(hidden.max(-2, keepdim=True).values.relu())).relu_()
        for number, ridge in enumerate(self.ridges):
            assert isinstance(ridge, nn.Linear)
            past, rows = state[str(number)].to(hidden), hidden.shape[1]
            after[str(number)] = torch.cat([past[:, rows:], hidden[:, -past.shape[1] :]], 1)
            # A short block reads only the oldest rows, and the rest need not be copied.
            both = torch.cat([past[:, :rows], hidden], 1).permute(0, 3, 1, 2)
            steps = (min(rows, past.shape[1]), self.role.dilations[number][1])
            kernel = ridge.weight.unflatten(1, (2, 3, -1)).permute(0, 3, 1, 2)
            change = F.conv2d(both, kernel, ridge.bias, padding=(0, steps[1]), dilation=steps)
            hidden = (hidden + change.permute(0, 2, 3, 1)).relu_()
        below, at_rate, above = self.head(hidden).to(intact).movedim(-1, 0).contiguous().unflatten(0, (3, -1))
        logits = at_rate + F.pad(below[..., :-1], (1, 0)) + F.pad(above[..., 1:], (0, 1))
        if self.gate is not None:
            gates = self.gate(hidden).movedim(-1, 0).contiguous().unflatten(0, (self.role.heads, -1))
            logits = logits + (gates * features[..., -self.role.ratios :].movedim(-1, 0).contiguous()).sum(1)
        return _MAX_LOGIT * torch.tanh(logits / _MAX_LOGIT) * intact[..., None], after
