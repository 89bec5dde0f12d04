"""What every result can do: print briefly, become a table or a figure, and be saved."""

import os
from collections.abc import Callable, Mapping, Sequence
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame
    from torch import Tensor

CONFIDENT = 0.5
"""Below this confidence a value is a guess, and pictures hide it."""

SERVICES: dict[str, Callable[..., Any]] = {}
"""What does a result's ``plot`` and ``save``. That code knows every result, so the package hands it down from above."""


class Result:
    """The methods that `Track`, `Separation`, `Oximetry`, `Heartbeats` and `PulseShape` share."""

    # A dataclass of this needs repr=False.

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self._described()}>"

    def to_dataframe(self) -> "DataFrame":
        """A copy of the values as a pandas table, with the columns of the command's main CSV file."""
        return import_module("pandas").DataFrame(self._columns(), copy=True)

    def plot(self, recording: Any = None, *, chart: str | None = None, **options: Any) -> "Figure":
        """Draw one chart of the report in a new pyplot figure, which a notebook or ``pyplot.show()`` shows.

        Args:
            recording: What the result came from, for the charts that show it.
            chart: Its key in `figures`. By default the main one.
            options: The other arguments of `figures`, such as ``reference``.
        """
        figure: Figure = SERVICES["plot"](self, recording, chart, **options)
        return figure

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
        """Write the command's tables and ``summary.json`` to a folder, whole or not at all. `load` reads it.

        Raises:
            InputError: The folder holds a result already, and ``overwrite`` is false.
        """
        SERVICES["save"](self, Path(folder), overwrite)
        return Path(folder)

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
