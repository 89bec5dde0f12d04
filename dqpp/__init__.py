"""Separate and track quasi-periodic signals."""

# ruff: noqa: F401
from importlib import import_module
from typing import TYPE_CHECKING

from dqpp import result

if TYPE_CHECKING:  # the same names as below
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

result.SERVICES.update(
    plot=lambda *given, **options: import_module("dqpp.report.plotting").plot(*given, **options),
    save=lambda *given: import_module("dqpp.writers.stored").save(*given),
)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'dqpp' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
