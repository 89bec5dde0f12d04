"""Further work for those streams of a batch that need it."""

import copy
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

Columns = TypeVar("Columns", bound=tuple[Any, ...])


class Streams:
    """An object whose tensors, also those in named tuples, all have the streams on their first axis."""

    def of_streams(self, numbers: Tensor) -> Self:
        """The same for fewer."""
        chosen = copy.copy(self)
        for name, rows in vars(self).items():
            if isinstance(rows, Tensor | tuple):
                setattr(chosen, name, rows[numbers] if isinstance(rows, Tensor) else taken(rows, numbers))
        return chosen


def taken(columns: Columns, numbers: Tensor) -> Columns:
    """A named tuple of tensors, for these streams."""
    return type(columns)(*(column[numbers] for column in columns))


def replaced(columns: Columns, numbers: Tensor, new: Columns) -> Columns:
    """A named tuple of tensors, in which these streams have ``new`` values."""
    return type(columns)(*(old.index_copy(0, numbers, rows) for old, rows in zip(columns, new, strict=True)))


def picked(values: Tensor, choices: Tensor) -> Tensor:
    """From ``(streams, options, ...)``, each stream's option of this number."""
    return values[torch.arange(len(values), device=values.device), choices]
