"""``torchaudio.functional``, also where torchaudio's compiled part cannot be loaded.

PyPI's torchaudio is linked against CUDA, so its import fails beside a CPU-only torch. All that is used of it here is
plain PyTorch, except for the inner loop of ``lfilter``.
"""

import sys
from types import ModuleType

import torch
from torch import Tensor

try:
    import torchaudio.functional as functional
except OSError:
    # What torchaudio itself settles on when it was built without that part.
    _absent = ModuleType("torchaudio._extension")
    vars(_absent).update(_IS_TORCHAUDIO_EXT_AVAILABLE=False, fail_if_no_align=lambda function: function)
    sys.modules[_absent.__name__] = _absent
    import torchaudio.functional as functional

_COMPILED = functional.filtering._IS_TORCHAUDIO_EXT_AVAILABLE

__all__ = ["filtfilt", "functional"]


def filtfilt(signal: Tensor, a: Tensor, b: Tensor) -> Tensor:
    """Run the filter ``b / a`` over ``(..., time)`` from rest, forwards and then backwards."""
    if _COMPILED:
        return functional.filtfilt(signal, a, b, clamp=False)
    from scipy.signal import lfilter, unit_impulse

    # torchaudio would now loop over the samples in Python.
    length = signal.shape[-1]
    response = torch.as_tensor(lfilter(b.tolist(), a.tolist(), unit_impulse(length))).to(signal)
    for _ in range(2):
        signal = functional.fftconvolve(signal, response.expand(*[1] * (signal.ndim - 1), -1))[..., :length].flip(-1)
    return signal
