"""Cut the stretches around beats out of a window, and put them back."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor


def mark_indices(marks: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """The places of the first ``most`` marks, rising, and which entries are marks and not padding."""
    length = marks.shape[-1]
    places = torch.arange(length, device=marks.device).where(marks, length).topk(most, largest=False).values
    return places.clamp(max=length - 1), places < length


def cut_epochs(signal: Tensor, places: Tensor, reach: int) -> Tensor:
    """From ``(streams, rows, time)`` and ``(streams, places)``, shape ``(streams, rows, places, 2 * reach + 1)``."""
    index = (places[..., None] + torch.arange(2 * reach + 1, device=places.device)).flatten(1)
    cut = F.pad(signal, (reach, reach)).gather(-1, index[:, None].expand(-1, signal.shape[1], -1))
    return cut.unflatten(-1, (places.shape[1], -1))


class Epochs(NamedTuple):
    """Each stream's beats, padded to one number. Both have shape ``(streams, beats)``, and ``real`` is not padding."""

    places: Tensor
    real: Tensor

    @staticmethod
    def at(marks: Tensor) -> "Epochs":
        """From ``(streams, time)``, which is true at a beat."""
        return Epochs(*mark_indices(marks, max(2, int(marks.sum(-1).max()))))

    @property
    def intervals(self) -> Tensor:
        """From each beat to the next, shape ``(streams, beats - 1)``. NaN is padding."""
        return self.places.diff().double().where(self.real[:, 1:], torch.nan)

    def cut(self, rows: Tensor, reach: int, padding: float = 0) -> Tensor:
        """From ``(streams, rows, time)``, shape ``(streams, rows, beats, 2 * reach + 1)``."""
        streams = torch.arange(len(rows), device=rows.device)[:, None]
        cut = F.pad(rows, (reach, reach)).unfold(-1, 2 * reach + 1, 1)[streams, :, self.places]
        return cut.masked_fill_(~self.real[..., None, None], padding).transpose(1, 2)

    def paste(self, waves: Tensor, length: int) -> Tensor:
        """The adjoint of `cut`."""
        return overlap_add(waves * self.real[:, None, :, None], self.places, length)


def overlap_add(waves: Tensor, places: Tensor, length: int) -> Tensor:
    """The adjoint of `cut_epochs`: shape ``(streams, rows, length)``."""
    width = waves.shape[-1]
    index = (places[..., None] + torch.arange(width, device=places.device)).flatten(1)
    total = waves.new_zeros(*waves.shape[:2], length + width - 1)
    total = total.scatter_add(-1, index[:, None].expand(-1, waves.shape[1], -1), waves.flatten(2))
    return total[..., width // 2 : width // 2 + length]
