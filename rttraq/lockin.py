"""The front end of an optical probe: dark subtraction, and lock-in demodulation of modulated light."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from rttraq.streaming import State, due, joined, require, windows_at

# As shares of the output's rate. What lies between them folds back above the passband.
_PASS, _STOP = 0.25, 0.625
# A fetal pulse is 70 dB or more below the carriers, so the filter must put other carriers far below that.
_REJECTION_DB = 120
_VALUES_AT_ONCE = 2**21


class LockIn(nn.Module):
    """Turns blocks ``(streams, time)`` into each carrier's amplitude, shape ``(streams, carriers, rows)``.

    That is ``2 |lowpass(x exp(2πi f t))|``, so a carrier's phase does not matter. There is a row at samples ``hop``,
    ``2 * hop``, ..., which lags by 10 rows. It is NaN while a gap, or the time before the stream, is in the filter.

    Args:
        fs: Sampling rate in Hz.
        carriers_hz: The frequency at which each light source is switched.
        rate_hz: About the output's rate. It is exactly ``fs / hop``, which `rate_hz` then holds.

    Example:
        >>> lockin, light = LockIn(1000, [125, 250]), 3 * torch.cos(torch.arange(500) * torch.pi / 4)
        >>> lockin(light[None], lockin.initial_state(streams=1))[0][..., -1].round()
        tensor([[3., 0.]])
    """

    def __init__(self, fs: float, carriers_hz: Sequence[float], rate_hz: float = 80.0) -> None:
        super().__init__()
        require(0 < 4 * rate_hz <= fs < math.inf, f"fs is {fs!r}. Carriers need {4 * rate_hz:g} Hz or more. Check fs.")
        self.hop = round(fs / rate_hz)
        self.rate_hz = fs / self.hop
        carriers, clear_hz = torch.tensor(carriers_hz, dtype=torch.float64), _STOP * self.rate_hz
        places = torch.cat([carriers.sort().values, carriers.new_tensor([fs / 2 + clear_hz / 2])])
        require(
            len(carriers) > 0 and bool((places.diff(prepend=places.new_zeros(1)) >= clear_hz).all()),
            f"The carriers are at {', '.join(f'{hz:g}' for hz in carriers_hz)} Hz. They must be {clear_hz:g} Hz apart, "
            f"and from {clear_hz:g} to {(fs - clear_hz) / 2:g} Hz. Check them, and fs.",
        )
        # Kaiser's formulas for the length and the shape.
        taps = math.ceil((_REJECTION_DB - 8) / (2.285 * 2 * math.pi * (_STOP - _PASS) / self.hop)) | 1
        lag = torch.arange(taps, dtype=torch.float64) - taps // 2
        taper = torch.kaiser_window(taps, False, 0.1102 * (_REJECTION_DB - 8.7), dtype=torch.float64)
        lowpass = torch.sinc((_PASS + _STOP) * lag / self.hop) * taper
        mixed = 2 * lowpass[:, None] / lowpass.sum() * torch.exp(2j * math.pi * lag[:, None] * carriers / fs)
        self.kernel = torch.view_as_real(mixed).flatten(1)  # no buffer, which `module.float()` would round

    def initial_state(self, streams: int) -> State:
        history = torch.full((streams, len(self.kernel) - 1), torch.nan, dtype=torch.float64)
        return {"count": torch.tensor(0), "signal": history}

    def forward(self, block: Tensor, state: State) -> tuple[Tensor, State]:
        signal, history = joined(state["signal"], block.double())
        ends, taps = due(int(state["count"]), block.shape[-1], self.hop), len(self.kernel)
        windows = windows_at(signal.nan_to_num(0, 0, 0), taps, ends)
        rows, kernel = max(1, _VALUES_AT_ONCE // (taps * len(block))), self.kernel.to(block.device)
        mixed = torch.cat([part @ kernel for part in windows.split(rows, 1)], 1).unflatten(-1, (-1, 2))
        lost = windows_at(nn.functional.pad((~signal.isfinite()).cumsum(-1), (1, 0)), taps + 1, ends)
        amplitude = torch.linalg.vector_norm(mixed, dim=-1).masked_fill(lost[..., -1:] > lost[..., :1], torch.nan)
        return amplitude.mT.to(block), {"count": state["count"] + block.shape[-1], "signal": history}


class DarkSubtraction(nn.Module):
    """Takes from light ``(..., channels, time)`` what the detectors read with the sources off.

    The dark reading has shape ``(..., detectors, time)``. Each serves an equal run of neighbouring channels.

    Example:
        >>> DarkSubtraction()(torch.tensor([[5], [7]]), torch.tensor([[2]])).tolist()
        [[3], [5]]
    """

    def forward(self, light: Tensor, dark: Tensor) -> Tensor:
        channels, detectors = light.shape[-2], dark.shape[-2]
        require(
            channels % detectors == 0,
            f"There are {detectors} dark channels for {channels} lit ones. Give one for all, or one for each detector.",
        )
        return light - dark.repeat_interleave(channels // detectors, -2)
