"""What every result can do by itself: print briefly, and become a table."""

from collections.abc import Mapping, Sequence
from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pandas import DataFrame
    from torch import Tensor

    from dqpp import _plot, _save

CONFIDENT = 0.5
"""Below this confidence a value is a guess, and pictures hide it."""


class Result:
    """The methods that `Track`, `Separation`, `Oximetry`, `Heartbeats` and `PulseShape` share.

    They also have ``plot(recording=None, *, chart=None, **options)``, which draws one of their `figures` with pyplot,
    and ``save(folder, *, overwrite=False)``, which writes the command's tables for `load`.
    """

    # A dataclass of this needs repr=False.

    if TYPE_CHECKING:  # the package adds these, since they need the layers above
        plot = _plot
        save = _save

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._described()}>"

    def to_dataframe(self) -> "DataFrame":
        """A copy of the values as a pandas table, with the columns of the command's main CSV file."""
        return import_module("pandas").DataFrame(self._columns(), copy=True)

    def _described(self) -> str:
        """What was found, in a line."""
        raise NotImplementedError

    def _columns(self) -> dict[str, Any]:
        """The main table, as NumPy arrays of one length."""
        raise NotImplementedError


def by_channel(channels: Sequence[str], parts: Mapping[str, "Tensor"]) -> dict[str, Any]:
    """Columns ``<channel>.<name>`` from tensors of shape ``(channels, time)``, or ``(time,)`` for one channel."""
    return {
        f"{channel}.{name}": part.reshape(len(channels), -1)[number].cpu().numpy()
        for number, channel in enumerate(channels)
        for name, part in parts.items()
    }
