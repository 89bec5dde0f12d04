"""Cut the stretches around beats out of a window, and put them back."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from rttraq.ecg.filters import RATE_HZ


class Epochs(NamedTuple):
    """Each stream's beats, padded to one number. Both have shape ``(streams, beats)``, and ``real`` is not padding."""

    places: Tensor
    real: Tensor

    @staticmethod
    def at(marks: Tensor, most: int | None = None) -> "Epochs":
        """From ``(streams, time)``, which is true at a beat. Given the ``most`` beats, it need not wait for a GPU."""
        length, most = marks.shape[-1], most or max(2, int(marks.sum(-1).max()))
        places = torch.arange(length, device=marks.device).where(marks, length).topk(most, largest=False).values
        return Epochs(places.clamp(max=length - 1), places < length)

    @property
    def intervals(self) -> Tensor:
        """From each beat to the next, shape ``(streams, beats - 1)``. NaN is padding."""
        return self.places.diff().double().where(self.real[:, 1:], torch.nan)

    @property
    def bpm(self) -> Tensor:
        """By the median interval, or 0 without one."""
        return (60 * RATE_HZ / self.intervals.nanmedian(-1).values).nan_to_num(0)

    def cut(self, rows: Tensor, reach: int, padding: float = 0) -> Tensor:
        """From ``(streams, rows, time)``, shape ``(streams, rows, beats, 2 * reach + 1)``."""
        streams = torch.arange(len(rows), device=rows.device)[:, None]
        cut = F.pad(rows, (reach, reach)).unfold(-1, 2 * reach + 1, 1)[streams, :, self.places]
        return cut.masked_fill_(~self.real[..., None, None], padding).transpose(1, 2)

    def median(self, rows: Tensor, reach: int) -> Tensor:
        """Of `cut` over the beats. NaN does not count, and the median of nothing is 0."""
        return self.cut(rows, reach, torch.nan).nanmedian(2).values.nan_to_num(0)

    def paste(self, waves: Tensor, length: int) -> Tensor:
        """The adjoint of `cut`, by overlap and add: shape ``(streams, rows, length)``."""
        waves, width = waves * self.real[:, None, :, None], waves.shape[-1]
        index = (self.places[..., None] + torch.arange(width, device=waves.device)).flatten(1)
        total = waves.new_zeros(*waves.shape[:2], length + width - 1)
        total = total.scatter_add(-1, index[:, None].expand(-1, waves.shape[1], -1), waves.flatten(2))
        return total[..., width // 2 : width // 2 + length]
