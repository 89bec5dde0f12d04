"""Filters within a window of samples. Nothing here has a state, and time is always the last axis."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

_Table = TypeVar("_Table")


def cached_table(make: Callable[..., _Table]) -> Callable[..., _Table]:
    """Make a table once for each set of arguments, in a form that gradients may later pass by."""
    return functools.cache(torch.inference_mode(False)(make))


def correlate(signal: Tensor, kernel: Tensor) -> Tensor:
    """Slide a centred kernel of odd length along a signal that is zero past its ends. Other axes broadcast."""
    length, reach = signal.shape[-1], kernel.shape[-1] // 2
    unit = 2 ** max(1, (length + reach).bit_length() - 4)  # a size with a large prime factor takes many times as long
    size = max(unit * math.ceil((length + reach) / unit), 2 * kernel.shape[-1])
    result: Tensor = torch.fft.irfft(torch.fft.rfft(signal, size) * torch.fft.rfft(kernel.flip(-1), size), size)
    return result[..., reach : reach + length]


def ramp(value: Tensor, zero: float, one: float) -> Tensor:
    """From 0 to 1, in a straight line between two values."""
    return ((value - zero) / (one - zero)).clamp(0, 1)


def running_mean(values: Tensor, span: int) -> Tensor:
    """The centred mean over an odd ``span``, or over as much of it as lies inside."""
    # In double precision, or a burst would drown the quiet samples after it.
    sums = F.pad(values, (span // 2 + 1, span // 2)).cumsum(-1, dtype=torch.float64)
    return (sums[..., span:] - sums[..., :-span]).to(values) / _inside(
        values.shape[-1], span, values.device, values.dtype
    )


@cached_table
def _inside(length: int, span: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    places = torch.arange(length, device=device, dtype=dtype)
    return places.clamp(max=span // 2) + places.flip(0).clamp(max=span // 2) + 1
