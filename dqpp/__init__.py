"""Separate and track quasi-periodic signals."""

# ruff: noqa: F401
import os
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dqpp import result

if TYPE_CHECKING:  # the same names as below
    from matplotlib.figure import Figure

    from dqpp.ecg.detection import Heartbeats, fecg
    from dqpp.errors import InputError
    from dqpp.io.reader import read
    from dqpp.io.sidecars.rate_files import read_rates
    from dqpp.oximetry.calibration import Calibration
    from dqpp.oximetry.measure import spo2
    from dqpp.oximetry.saturation import Oximetry, calibrate
    from dqpp.pulse_shape import PulseShape, pulse_shapes
    from dqpp.recording import Recording
    from dqpp.report.plotting import figures
    from dqpp.separation import Separation, separate
    from dqpp.tracking import Track, make_tracker, track
    from dqpp.validation.notices import InputWarning
    from dqpp.writers.stored import load

__version__ = "0.2.0"

# Loaded on first use, so that `dqpp --help` does not wait for torch.
_EXPORTS = {
    "dqpp.ecg.detection": ["Heartbeats", "fecg"],
    "dqpp.errors": ["InputError"],
    "dqpp.io.reader": ["read"],
    "dqpp.io.sidecars.rate_files": ["read_rates"],
    "dqpp.oximetry.calibration": ["Calibration"],
    "dqpp.oximetry.measure": ["spo2"],
    "dqpp.oximetry.saturation": ["Oximetry", "calibrate"],
    "dqpp.pulse_shape": ["PulseShape", "pulse_shapes"],
    "dqpp.recording": ["Recording"],
    "dqpp.report.plotting": ["figures"],
    "dqpp.separation": ["Separation", "separate"],
    "dqpp.tracking": ["Track", "make_tracker", "track"],
    "dqpp.validation.notices": ["InputWarning"],
    "dqpp.writers.stored": ["load"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_HOMES)


def _plot(self: Any, recording: Any = None, *, chart: str | None = None, **options: Any) -> "Figure":
    """Draw one chart of the report in a new pyplot figure, which a notebook or ``pyplot.show()`` shows.

    Args:
        recording: What the result came from, for the charts that show it.
        chart: Its key in `figures`. By default the main one.
        options: The other arguments of `figures`, such as ``reference``.
    """
    return import_module("dqpp.report.plotting").plot(self, recording, chart, **options)


def _save(self: Any, folder: str | os.PathLike[str], *, overwrite: bool = False) -> Path:
    """Write the command's tables and ``summary.json`` to a folder, whole or not at all. `load` reads it.

    Raises:
        InputError: The folder holds a result already, and ``overwrite`` is false.
    """
    import_module("dqpp.writers.stored").save(self, Path(folder), overwrite)
    return Path(folder)


# Charts and files are made from results, which know nothing of either. Only the whole package has both.
result.Result.plot, result.Result.save = _plot, _save


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'dqpp' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
