"""What a method says about its own result, in the form that users get it."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp import notices
from dqpp.recording import Recording, runs

_POOLED_S = 3


def snr_db(sources: Tensor, error_power: Tensor, fs: float) -> Tensor:
    """For each second, from the first sample on, the power of the sources over that of their error.

    Both are averaged over that second and its neighbours, since one second may hold only a part of a breath.

    Args:
        sources: Shape ``(sources, channels, time)``, NaN in gaps.
        error_power: Same shape.
        fs: Sampling rate in Hz.

    Returns:
        Shape ``(sources, channels, seconds)``. NaN for a second without samples, or in which the source is zero.
    """
    second = (torch.arange(sources.shape[-1]).to(sources) / fs).long()
    power, error = (
        sources.new_zeros(*sources.shape[:2], int(second[-1]) + 1).index_add_(-1, second, values)
        for values in (sources.square().nan_to_num(), error_power * sources.isfinite())
    )
    pooled = [F.avg_pool1d(values, _POOLED_S, 1, _POOLED_S // 2) for values in (power, error)]
    return (10 * (pooled[0] / pooled[1]).log10()).where(power > 0, torch.nan)


def not_found(names: Sequence[str], found: Tensor, recording: Recording) -> dict[str, list[tuple[float, float]]]:
    """The stretches in which each source was not found, with a warning for each source that has any."""
    stretches = {}
    for name, flags in zip(names, found.cpu().numpy(), strict=True):
        if spans := [(start, end) for start, end in (recording.start_s + runs(~flags) / recording.fs).tolist()]:
            stretches[name] = spans
            notices.warn(
                f"No {name} signal was found, so that source is zero: {notices.spans(spans)}. "
                "Check its rate and the sensor's place."
            )
    return stretches
