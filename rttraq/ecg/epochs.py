"""Cut the stretches around beats out of a window, and put them back."""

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


def epochs_of(rows: Tensor, places: Tensor, reach: int) -> Tensor:
    """`cut_epochs` for one stream."""
    return F.pad(rows, (reach, reach)).unfold(1, 2 * reach + 1, 1)[:, places]


def overlap_add(waves: Tensor, places: Tensor, length: int) -> Tensor:
    """The adjoint of `cut_epochs`: shape ``(streams, rows, length)``."""
    width = waves.shape[-1]
    index = (places[..., None] + torch.arange(width, device=places.device)).flatten(1)
    total = waves.new_zeros(*waves.shape[:2], length + width - 1)
    total = total.scatter_add(-1, index[:, None].expand(-1, waves.shape[1], -1), waves.flatten(2))
    return total[..., width // 2 : width // 2 + length]
