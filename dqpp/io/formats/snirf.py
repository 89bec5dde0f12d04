"""SNIRF: HDF5 in which each channel has a source, a detector, a wavelength and a type of data."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dqpp.errors import InputError
from dqpp.io import limits, names
from dqpp.io.formats.hdf5 import checked, members, open_file
from dqpp.io.formats.variables import SMALL, as_plain, fill_from
from dqpp.io.table import Column, Sheet, array_sheet
from dqpp.io.time import clocks
from dqpp.io.time.grid import roundest
from dqpp.recording import Floats
from dqpp.validation import notices

_CONTINUOUS, _MODULATED, _GATED, _PROCESSED = 1, 101, 201, 99999
_KINDS = {_MODULATED: "AC", 102: "phase", _GATED: "gated", 301: "moment", 401: "g2", 410: "BFi"}
_KINDS |= {51: "fluorescence", 151: "fluorescence", 152: "fluorescence_phase", 251: "fluorescence", 351: "moment"}
# These are made from several wavelengths, and have none.
_COMBINED = re.compile(r"(hrf )?(hb|h2o|lipid|s[tpa]?o2|tsi|toi)", re.IGNORECASE)


def open_sheets(path: Path) -> Iterator[list[Sheet]]:
    """A sheet for each block of data, and one for each auxiliary signal, which is read only if it is asked for."""
    with open_file(path) as file:
        runs, sheets = _numbered(file, "nirs"), []
        for run_name, run in runs.items():
            parts, blocks = members(run), _numbered(run, "data")
            tags = {key: str(values[0]) for key, values in _fields(parts.get("metaDataTags")).items()}
            wavelengths_nm = _fields(parts.get("probe")).get("wavelengths", [])
            home = f"{run_name}." if len(runs) > 1 else ""
            for name, block in blocks.items():
                described = _channels(path, block, wavelengths_nm, f"{home}{name}." if len(blocks) > 1 else home)
                sheets.append(_sheet(path, block, described, tags))
            for name, block in _numbered(run, "aux").items() if blocks else ():
                try:
                    sheets.append(_sheet(path, block, _auxiliary(path, name, block, home), tags))
                except InputError as error:
                    notices.warn(f"An auxiliary signal was left out. {error}")
        if not sheets:
            raise InputError(f"{path} has no /nirs/data1, so it is not a SNIRF file. Export it again, or call it .h5.")
        yield sheets


def _numbered(group: Any, stem: str) -> dict[str, Any]:
    """The groups such as data1, data2, ... in the order of their numbers."""
    found = [(name, node) for name, node in members(group).items() if re.fullmatch(rf"{stem}\d*", name)]
    return dict(sorted(found, key=lambda item: int(item[0][len(stem) :] or 0)))


def _fields(group: Any, only: str = ".*") -> dict[str, list[Any]]:
    held = {} if group is None else {name: node for name, node in members(group).items() if re.fullmatch(only, name)}
    small = {name: node for name, node in held.items() if 0 < getattr(node, "size", 0) <= SMALL}
    small = {name: node for name, node in small.items() if node.nbytes <= limits.LONGEST_FILE_LINE}
    return {name: as_plain(node[()]) for name, node in small.items()}


def _channels(path: Path, block: Any, wavelengths_nm: list[float], prefix: str) -> list[Column]:
    groups = _numbered(block, "measurementList")
    limits.check_channels(path, len(groups))
    listed = [{key: values[0] for key, values in _fields(group).items()} for group in groups.values()]
    if not listed:  # since version 1.2, one group may hold a vector for each field
        table = _fields(members(block).get("measurementLists"))
        count = len(table.get("sourceIndex", []))
        listed = [{key: values[n] for key, values in table.items() if len(values) == count} for n in range(count)]
    kinds = [int(entry.get("dataType", _CONTINUOUS)) for entry in listed]
    light = next((kind for kind in (_CONTINUOUS, _MODULATED, _GATED) if kind in kinds), None)
    found = []
    for entry, kind in zip(listed, kinds, strict=True):
        place, label = int(entry.get("wavelengthIndex", 0)), names.tidy(str(entry.get("dataTypeLabel", "")))
        name, nm = f"S{int(entry['sourceIndex'])}_D{int(entry['detectorIndex'])}", math.nan
        if 1 <= place <= len(wavelengths_nm) and not (kind == _PROCESSED and _COMBINED.match(label)):
            name += f"_{(nm := float(wavelengths_nm[place - 1])):g}"
        elif kind != _PROCESSED:
            raise InputError(
                f"{path} has a channel with wavelength number {place}, which its probe lacks. Export it again."
            )
        column = Column(name, str(entry.get("dataUnit", "")), prefix=prefix, wavelength_nm=nm)
        if kind != light:
            name, alias = f"{name}_{_KINDS.get(kind) or label or kind}", name if math.isfinite(nm) else ""
            column = replace(column, name=name, alias=alias, wavelength_nm=math.nan, is_signal=light is None)
        found.append(column)
    labels = names.distinct([column.name for column in found])
    return [replace(column, name=label) for column, label in zip(found, labels, strict=True)]


def _auxiliary(path: Path, name: str, block: Any, prefix: str) -> list[Column]:
    said = {key: names.tidy(str(values[0])) for key, values in _fields(block, "name|dataUnit").items()}
    name, shape = said.get("name") or name, getattr(members(block).get("dataTimeSeries"), "shape", ())
    limits.check_channels(path, width := math.prod(shape[1:]))
    labels = [name] if width == 1 else [f"{name}.{number + 1}" for number in range(width)]
    return [Column(label, said.get("dataUnit", ""), prefix=prefix, is_signal=False) for label in labels]


def _sheet(path: Path, block: Any, described: list[Column], tags: dict[str, str]) -> Sheet:
    held = members(block)
    data, time = held.get("dataTimeSeries"), held.get("time")
    offsets = _fields(block, "dataOffset").get("dataOffset", [])
    fits = data is not None and data.ndim > 0 and data.size == len(data) * len(described) > 0
    fits = fits and len(offsets) in (0, 1, len(described))
    if data is None or time is None or not fits or time.size not in (2, len(data)):
        raise InputError(f"{path}: the samples, times and channels of {block.name} do not match. Export it again.")
    unit = tags.get("TimeUnit", "s")
    unit_s, clock_s = names.time_unit_s(unit), clocks.start_s(tags.get("MeasurementTime"), tags.get("MeasurementDate"))
    clock, fs, start_s = [Column("time", unit if unit_s else "")] if time.size == len(data) else [], None, 0.0
    if not clock and unit_s and np.ravel(time)[1] > 0:  # only the start and the spacing
        start_s, fs = float(np.ravel(time)[0]) * unit_s, roundest(1 / (float(np.ravel(time)[1]) * unit_s), 1e-7)

    def fill(places: Sequence[int], rows: Floats) -> None:
        if clock and places[0] == 0:
            rows[0], places, rows = np.ravel(checked(path, time)), places[1:], rows[1:]
        if channels := [place - len(clock) for place in places]:
            fill_from(checked(path, data), 0, channels, rows)
            rows += np.broadcast_to(offsets or 0, len(described))[channels, None]

    known = {"start_s": start_s, "clock_s": clock_s, "is_described": True, "is_stamped": bool(clock)}
    return array_sheet(path, clock + described, len(data), fill, fs, **known)
