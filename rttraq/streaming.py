"""What every module here shares: an explicit state, and ways to look back across blocks.

A module is called as ``output, state = module(block, state)``, starting from ``module.initial_state(...)``. A state is
never changed in place, keeps its size, and survives ``torch.save`` and ``torch.load``.
"""

import math
from collections.abc import Mapping

import torch
import torch.nn.functional as F
from torch import Tensor

State = dict[str, Tensor]


def nested(**parts: State) -> State:
    """One state from those of several modules."""
    return {f"{name}.{key}": value for name, part in parts.items() for key, value in part.items()}


def part_of(state: Mapping[str, Tensor], name: str) -> State:
    """The inverse of `nested`."""
    prefix = f"{name}."
    return {key.removeprefix(prefix): value for key, value in state.items() if key.startswith(prefix)}


def joined(history: Tensor, block: Tensor) -> tuple[Tensor, Tensor]:
    """The history followed by the block along the last axis, and the next history, which is as long as this one."""
    both = torch.cat([history.to(block), block], -1)
    return both, both[..., block.shape[-1] :].clone()


def due(count: int, length: int, hop: int) -> range:
    """Where in a block of ``length`` samples, after ``count`` earlier ones, lie samples ``hop``, ``2 * hop``, ..."""
    return range(-count % hop if count else hop, length, hop)


def windows_at(both: Tensor, length: int, ends: range) -> Tensor:
    """From ``length - 1`` samples of history and a block, the windows that end at ``ends``: ``(..., rows, length)``."""
    if not ends:
        return both.new_zeros(*both.shape[:-1], 0, length)
    return both[..., ends.start :].unfold(-1, length, ends.step)


def trailing_mean(both: Tensor, span: int) -> Tensor:
    """From ``span - 1`` samples of history and a block, the mean of the last ``span`` at each sample of the block.

    NaN does not count, and the mean of nothing is NaN.
    """
    sums, counts = (F.pad(values.cumsum(-1), (1, 0)) for values in (both.nan_to_num(0), both.isfinite().to(both)))
    count = counts[..., span:] - counts[..., :-span]
    return ((sums[..., span:] - sums[..., :-span]) / count.clamp(min=1)).where(count > 0, torch.nan)


def fading_sums(values: Tensor, before: Tensor, memory: float) -> Tensor:
    """``sum[n] = exp(-1 / memory) sum[n - 1] + values[n]`` along axis 1 of ``(streams, rows, ...)``.

    ``before`` is the last sum of the block before, shape ``(streams, ...)``. There must be a row or more.
    """
    sums = [before.to(values)]
    for row in values.unbind(1):
        sums.append(row.add(sums[-1], alpha=math.exp(-1 / memory)))
    return torch.stack(sums[1:], 1)


def forward_fill(signal: Tensor, *, backfill: bool = False) -> Tensor:
    """Hold the last valid sample through gaps. With ``backfill``, a gap at the start gets the first one, or zero."""
    valid, place = signal.isfinite(), torch.arange(signal.shape[-1], device=signal.device)
    first = valid.byte().argmax(-1, keepdim=True) * backfill
    filled = signal.gather(-1, place.where(valid, first).cummax(-1).values)
    return filled.nan_to_num(0) if backfill else filled


def output_positions(count: int, block: Tensor, fs: float, rate_hz: int) -> Tensor:
    """Where the outputs at ``rate_hz`` lie that a block completes after ``count`` samples, in samples at ``fs``."""
    first, end = (math.ceil((given - 1e-6) * rate_hz / fs) for given in (count, count + block.shape[-1]))
    return torch.arange(first, end, dtype=torch.float64, device=block.device) * fs / rate_hz


def require(condition: bool, message: str) -> None:
    """Refuse a setting. The message names the cause and the mend."""
    if not condition:
        raise ValueError(message)


def require_counts(**values: int) -> None:
    """Refuse settings that are not whole numbers above zero."""
    for name, value in values.items():
        require(isinstance(value, int) and value > 0, f"{name} is {value!r}. Set it to a whole number above 0.")
