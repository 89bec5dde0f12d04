"""What is known of the light before it is measured, checked before any work is done."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import synth
from dqpp.errors import InputError, as_input_error
from dqpp.oximetry.calibration import Calibration
from dqpp.oximetry.probe import Probe
from dqpp.oximetry.tissue.prior import Geometry
from dqpp.recording import as_floats
from dqpp.validation import checks
from rttraq import BeerLambert
from synth.haemoglobin import RANGE_NM

_DISTANCES_CM, _DEPTHS_MM = (0.5, 15), (5, 60)


@dataclass(frozen=True)
class Setup:
    """One recording's light.

    Attributes:
        channels: Their names, by detector and then by rising wavelength.
        law: Beer-Lambert's with equal paths. None if a calibration has to stand in for unknown coefficients.
        geometry: None without distances.
    """

    channels: tuple[str, ...]
    wavelengths_nm: tuple[float, ...]
    law: BeerLambert | None
    geometry: Geometry | None

    @property
    def detectors(self) -> int:
        return len(self.channels) // len(self.wavelengths_nm)


def set_up(
    channels: Sequence[str],
    probe: Probe,
    depth_mm: float | None,
    extinction: Sequence[Sequence[float]] | None,
    calibration: Calibration | None,
    fitting: bool = False,
) -> Setup:
    """Refuse what can give no saturation. ``fitting`` says that a calibration will be fitted."""
    nm, law, geometry = probe.wavelengths_nm, None, None
    if calibration is not None:
        probe = _fitted_by(calibration, probe)
    usual = all(RANGE_NM[0] <= wavelength <= RANGE_NM[1] for wavelength in nm)
    if probe.distances_cm is not None and not usual:
        raise InputError(
            f"The model of tissue holds from {RANGE_NM[0]} to {RANGE_NM[1]} nm, not at {listed(nm)} nm. "
            "Leave out the distances, and fit a calibration with sao2=FILE."
        )
    if usual or extinction is not None or not (fitting or calibration):
        table = _extinction(nm, extinction)
        with as_input_error(f"No saturation follows from {listed(nm)} nm. "):
            law = BeerLambert(table)
        if probe.distances_cm is not None:
            geometry = Geometry(_distances(probe.distances_cm), nm, table, _depth(depth_mm))
    if depth_mm is not None and geometry is None:
        raise InputError("depth_mm needs the detectors' distances. Add distances_cm=[...] or probe=.")
    return Setup(tuple(channels[number] for detector in probe.detectors for number in detector), nm, law, geometry)


def listed(values: Sequence[float]) -> str:
    """For a message."""
    return ", ".join(f"{value:g}" for value in values)


def _fitted_by(calibration: Calibration, probe: Probe) -> Probe:
    """Refuse a calibration for other light. One that knows the distances lends them."""
    correction, again = calibration.correction, "Fit one for these with sao2=FILE."
    if calibration.wavelengths_nm != probe.wavelengths_nm:
        raise InputError(
            f"The calibration is for {listed(calibration.wavelengths_nm)} nm, and the recording has "
            f"{listed(probe.wavelengths_nm)} nm. {again}"
        )
    if correction is None:
        return probe
    if correction.detectors != len(probe.detectors):
        raise InputError(
            f"The calibration is for {correction.detectors} detectors, and the recording has {len(probe.detectors)}. "
            f"{again}"
        )
    if correction.distances_cm and probe.distances_cm and correction.distances_cm != probe.distances_cm:
        raise InputError(
            f"The calibration is for detectors at {listed(correction.distances_cm)} cm, and the recording has them at "
            f"{listed(probe.distances_cm)} cm. {again}"
        )
    return replace(probe, distances_cm=probe.distances_cm or correction.distances_cm)


def _extinction(nm: Sequence[float], given: Sequence[Sequence[float]] | None) -> tuple[tuple[float, ...], ...]:
    try:
        table = synth.extinction(nm) if given is None else as_floats(given, "extinction")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{error} Give extinction=[[HbO2,Hb],...], a calibration= or sao2=.") from None
    if table.shape != (len(nm), 2):
        raise InputError(f"extinction is {given!r}. Give [HbO2,Hb] for each wavelength, shortest first.")
    return tuple(map(tuple, table.tolist()))


def _distances(distances_cm: tuple[float, ...]) -> tuple[float, ...]:
    if not all(_DISTANCES_CM[0] <= cm <= _DISTANCES_CM[1] for cm in distances_cm):
        raise InputError(
            f"The detectors' distances are {listed(distances_cm)} cm, and the model of tissue holds from "
            f"{_DISTANCES_CM[0]} to {_DISTANCES_CM[1]} cm. Give them in cm."
        )
    return distances_cm


def _depth(depth_mm: float | None) -> float | None:
    if depth_mm is not None and not _DEPTHS_MM[0] <= checks.positive("depth_mm", depth_mm) <= _DEPTHS_MM[1]:
        raise InputError(
            f"depth_mm is {depth_mm!r}. Give the depth from the skin to the fetus in mm, "
            f"from {_DEPTHS_MM[0]} to {_DEPTHS_MM[1]}."
        )
    return depth_mm
