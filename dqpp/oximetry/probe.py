"""Which channel is which detector at which wavelength, and whether its light can give a saturation."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from dqpp.errors import InputError
from dqpp.io.device import LIGHT_NM, Device, by_names, check_names, label_of, named_nm
from dqpp.recording import Recording
from dqpp.validation import checks, notices
from rttraq import AcDc

_LEVEL_S = 10
# No pulse changes the light by this share of its level. A signal that does has been filtered or scaled.
_DEEPEST = 0.15
_MAX_DAMAGED, _MAX_AT_TOP = 0.5, 0.2


@dataclass(frozen=True)
class Probe:
    """The layout of a recording's channels.

    Attributes:
        wavelengths_nm: Rising.
        detectors: For each, the number of its channel at each wavelength.
        distances_cm: Of each detector, if they are known.
    """

    wavelengths_nm: tuple[float, ...]
    detectors: tuple[tuple[int, ...], ...]
    distances_cm: tuple[float, ...] | None = None


def lay_out(
    channels: Sequence[str],
    given_nm: Sequence[float] | None,
    stated_nm: Sequence[float] | None = None,
    device: Device | None = None,
    distances_cm: Sequence[float] | None = None,
) -> Probe:
    """Group channels as a device's description says, or else by the wavelengths of the user, the file or the names."""
    if device is not None and device.detectors:
        probe = _as_described(channels, device)
        if given_nm is not None and set(checked_wavelengths(given_nm)) != set(probe.wavelengths_nm):
            raise InputError(f"wavelengths is {given_nm!r}, which is not what probe= says. Leave out one of them.")
    else:
        each_nm = _wavelength_of_each(channels, given_nm, stated_nm)
        probe = _grouped(channels, each_nm, [label_of(name).stem for name in channels])
    if distances_cm is None:
        return probe
    listed = np.atleast_1d(np.asarray(distances_cm, dtype=object)).tolist()
    if len(listed) != len(probe.detectors):
        found = "; ".join(", ".join(channels[number] for number in detector) for detector in probe.detectors)
        raise InputError(
            f"distances_cm has {len(listed)} value(s) for {len(probe.detectors)} detector(s): {found}. "
            "Give one for each, in that order."
        )
    return replace(probe, distances_cm=tuple(checks.positive("A distance", cm) for cm in listed))


def _as_described(channels: Sequence[str], device: Device) -> Probe:
    places = {
        name.casefold(): (number, nm)
        for number, detector in enumerate(device.detectors)
        for name, nm in detector.channels.items()
    }
    if unknown := next((name for name in channels if name.casefold() not in places), None):
        raise InputError(f"The probe has no channel {unknown}. {notices.choices(unknown, device.channels)}")
    owners, each_nm = zip(*(places[name.casefold()] for name in channels), strict=True)
    probe = _grouped(channels, checked_wavelengths(each_nm), list(map(str, owners)))
    if any(len({owners[number] for number in detector}) > 1 for detector in probe.detectors):
        raise InputError(
            f"The channels {', '.join(channels)} are not of the same detectors. Choose each with all its wavelengths."
        )
    known = [cm for detector in probe.detectors if (cm := device.detectors[owners[detector[0]]].distance_cm)]
    return replace(probe, distances_cm=tuple(known) or None)


def _grouped(channels: Sequence[str], each_nm: Sequence[float], stems: Sequence[str]) -> Probe:
    """Channels of the same stem are one detector, in whatever order they come. Others are paired in order."""
    wavelengths = sorted(set(each_nm))
    if len(wavelengths) < 2:
        raise InputError(
            f"There is only one wavelength, {wavelengths[0]:g} nm, and a saturation needs two. "
            "Give a channel for each, and wavelengths=[A,B]."
        )
    columns = [[number for number, channel_nm in enumerate(each_nm) if channel_nm == nm] for nm in wavelengths]
    if len(set(map(len, columns))) > 1:
        counts = ", ".join(f"{len(column)} at {nm:g} nm" for nm, column in zip(wavelengths, columns, strict=True))
        raise InputError(f"The channels are {counts}. Give every detector every wavelength, with channels=[...].")
    named = [[stems[number] for number in column] for column in columns]
    if all(sorted(row) == sorted(set(named[0])) for row in named):
        columns = [[column[row.index(stem)] for stem in named[0]] for column, row in zip(columns, named, strict=True)]
    elif all(label_of(name).kind for name in channels) and len(set(stems)) > 1:
        paired = "; ".join(" with ".join(channels[number] for number in row) for row in zip(*columns, strict=True))
        notices.warn(f"Channels whose names differ in more than the wavelength were taken as one detector: {paired}.")
    return Probe(tuple(wavelengths), tuple(zip(*columns, strict=True)))


def states_wavelengths(channels: Sequence[str], stated_nm: Sequence[float] | None) -> bool:
    """Whether the file or the names give every channel a wavelength, and not all the same."""
    each_nm = stated_nm or named_nm(channels)
    return all(map(math.isfinite, each_nm)) and len(set(each_nm)) > 1


def checked_wavelengths(given_nm: object) -> list[float]:
    """The key ``wavelengths`` as numbers."""
    listed = np.atleast_1d(np.asarray(given_nm, dtype=object)).tolist()
    wavelengths = [checks.positive("A wavelength", nm) for nm in listed]
    if not wavelengths or not all(LIGHT_NM[0] <= nm <= LIGHT_NM[1] for nm in wavelengths):
        raise InputError(f"wavelengths is {given_nm!r}. Give them in nm, for example wavelengths=[740,850].")
    return wavelengths


def usable_detectors(probe: Probe, light: Recording) -> list[int]:
    """The numbers of the detectors whose light can give a saturation. Warns of the others, and refuses if all are."""
    faults = [fault_of(light, detector) for detector in probe.detectors]
    if all(faults):
        raise InputError(faults[0])
    for fault in filter(None, faults):
        notices.warn(f"A detector was left out. {fault}")
    return [number for number, fault in enumerate(faults) if not fault]


def _wavelength_of_each(
    channels: Sequence[str], given_nm: Sequence[float] | None, stated_nm: Sequence[float] | None
) -> list[float]:
    stated_nm = named_nm(channels) if stated_nm is None else stated_nm
    stated, listed = all(map(math.isfinite, stated_nm)), ", ".join(channels)
    if given_nm is None:
        if not stated:
            raise InputError(
                f"The wavelengths of the channels ({listed}) are not known. "
                "Add them, for example channels=[RED,IR] wavelengths=[660,940]."
            )
        return list(stated_nm)
    given = checked_wavelengths(given_nm)
    if stated and set(stated_nm) == set(given):
        return list(stated_nm)
    if (each_nm := by_names(channels, given)) is None:
        if len(channels) % len(given):
            need = "A saturation needs one wavelength to a channel, and two or more" if len(channels) == 1 else "Choose"
            raise InputError(
                f"There are {len(given)} wavelengths for {len(channels)} channel(s), {listed}. "
                f"{need} with channels=[...], each detector's in the order of wavelengths=."
            )
        each_nm = given * (len(channels) // len(given))
        if len(each_nm) > len(given) or any(
            abs(stated_as - nm) > 0 for stated_as, nm in zip(stated_nm, each_nm, strict=True)
        ):
            taken = ", ".join(f"{name} as {nm:g} nm" for name, nm in zip(channels, each_nm, strict=True))
            notices.warn(f"The channels were taken in the order of wavelengths=: {taken}.")
    if len(set(each_nm)) > 1:
        check_names(channels, each_nm)
    return each_nm


def fault_of(light: Recording, detector: Sequence[int]) -> str:
    """Why a detector is of no use, or nothing."""
    data, damage = light.data[list(detector)], light.damage or {}
    level = AcDc(max(2, round(_LEVEL_S * light.fs)))
    (ac, dc), _ = level(torch.from_numpy(data), level.initial_state(len(data)))
    for number, samples, depth in zip(detector, data, ac / dc.clamp(min=0), strict=True):
        name = light.channels[number]
        low, high = np.fmin.reduce(samples), np.fmax.reduce(samples)
        marked = np.isnan(samples).mean() if name in damage.get("clipped", {}) else 0.0
        if marked > _MAX_DAMAGED or (high > low and np.mean(samples == high) > _MAX_AT_TOP):
            return f"Channel {name} is saturated (clipped) for much of the time. Lower the light or the gain."
        if not high > low:
            return f"Channel {name} is flat or empty, as when it is saturated or off. Check the light and the gain."
        if depth.nanmedian() > _DEEPEST:
            return (
                f"Channel {name} has no DC level: its mean is negative, or small beside its swing. "
                "Give the raw light, before any filtering, scaling or logarithm."
            )
    with np.errstate(all="ignore"):
        proportions = data[1:] / data[:1]
    if (np.fmax.reduce(proportions, 1) <= np.fmin.reduce(proportions, 1) * (1 + 1e-8)).any():
        names = " and ".join(light.channels[number] for number in detector)
        return f"Channels {names} hold one signal twice, so there is only one wavelength. Check the export."
    return ""
