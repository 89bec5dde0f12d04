"""Each kind of result as the tables of its folder, which `dqpp.load` reads back.

The functions that fill a folder give the fields of ``summary.json`` that go with its tables. The commands round what is
read by eye. ``exact`` keeps nine digits, and all that the commands leave out for its size.
"""

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dqpp.io.formats.wfdb import library
from dqpp.io.inputs import RATES
from dqpp.progress import Progress, stages
from dqpp.recording import Floats
from dqpp.result import by_channel
from dqpp.writers.export import waveform_file, write_signals
from dqpp.writers.series import write_rows, write_series

if TYPE_CHECKING:
    from dqpp.ecg.detection import Heartbeats
    from dqpp.oximetry.saturation import Oximetry
    from dqpp.pulse_shape import PulseShape
    from dqpp.separation import Separation
    from dqpp.tracking import Track

SOURCES, QUALITY, SHAPES = "sources.csv", "quality.csv", "shapes.csv"
RATES_USED, REMOVED = "rates_used.csv", "removed.csv"
SATURATION, FEATURES, ABSORBANCE = "spo2.csv", "features.csv", "absorbance.csv"

_RATES_USED_HZ = 4
_DECIMALS = {"_bpm": 2, "_pct": 2, "confidence": 3, "ratio": 4, "_snr_db": 1}
BEATS, FETAL_ECG, DELAYS = "beats.csv", "fetal_ecg.csv", "delays.csv"
ANNOTATIONS = {"maternal": "beats.mqrs", "fetal": "beats.fqrs"}

_END_OF_ANNOTATIONS = bytes(2)


def write_track(path: Path, result: "Track", exact: bool = False) -> None:
    _write_rounded(path, result._columns(), exact)


def write_separation(
    folder: Path,
    result: "Separation",
    name: str = SOURCES,
    exact: bool = False,
    waveforms: str = "full",
    progress: Progress | None = None,
) -> dict[str, object]:
    """Write the sources, in the format of the name's suffix or as ``waveforms`` says, with their rates and quality."""
    from dqpp.separation import pace_of

    recording, time_s = result.recording, result.recording.time_s
    files = {name: {**result.sources, "residual": result.residual}, REMOVED: result.removed}
    steps = stages(progress, writing=len(files[name]), writing_what_was_removed=len(result.removed))
    for (usual, parts), step in zip(files.items(), steps, strict=True):
        if parts and (file := waveform_file(usual, waveforms)):
            stored = {key: part.float() for key, part in parts.items()} if waveforms == "compact" else parts
            columns = by_channel(recording.channels, stored)
            units = result.units and dict(zip(columns, np.repeat(result.units, len(parts)).tolist(), strict=True))
            write_signals(folder / file, columns, result.fs, result.start_s, units or None, step, result.clock_s)
    every = 1 if exact else max(1, round(result.fs / (_RATES_USED_HZ * pace_of(result)[1])))
    rows = np.unique(np.r_[0 : len(time_s) : every, len(time_s) - 1])
    used = {f"{source}_bpm": bpm.cpu().numpy()[rows] for source, bpm in (result.rates_bpm | result.removed_bpm).items()}
    _write_rounded(folder / RATES_USED, {"time_s": time_s[rows], **used}, exact)
    if result.snr_db is not None:
        quality = by_channel(recording.channels, {f"{source}_snr_db": snr for source, snr in result.snr_db.items()})
        seconds = np.arange(len(next(iter(quality.values()))), dtype=float)
        _write_rounded(folder / QUALITY, {"time_s": result.start_s + seconds, **quality}, exact)
    if result.track:
        write_track(folder / RATES, result.track, exact)
    named = {"sources": list(result.sources), "removed": list(result.removed), "roles": result.roles}
    return named | {"not_found_s": result.not_found_s}


def write_shapes(
    path: Path, shapes: Mapping[str, "PulseShape"], start_s: float, group_beats: int | None, exact: bool = False
) -> None:
    """Write ``shapes.csv``: for each source and channel the mean of all beats, with no time, and then each group's."""
    columns = ("source", "channel", "time_s", "beats", "phase", "mean", "sd")
    rows = []
    for name, shape in shapes.items():
        times_s = [None, *(round(start_s + time_s, 9 if exact else 3) for time_s in shape.group_time_s.tolist())]
        groups = list(zip(times_s, [shape.mean, *shape.group_mean], [shape.sd, *shape.group_sd], strict=True))
        for (number, channel), (time_s, mean, sd) in product(enumerate(shape.channels), groups):
            values = (part.reshape(-1, len(shape.phase))[number].tolist() for part in (mean, sd))
            lead = name, channel, time_s, shape.beats if time_s is None else group_beats
            rows += [(*lead, *point) for point in zip(shape.phase.tolist(), *values, strict=True)]
    write_rows(path, columns, (dict(zip(columns, row, strict=True)) for row in rows))


def write_oximetry(
    folder: Path, result: "Oximetry", exact: bool = False, waveforms: str = "full", progress: Progress | None = None
) -> dict[str, object]:
    """Write the saturation, its features, and the separation or the rates that it came from."""
    _write_rounded(folder / SATURATION, result._columns(), exact)
    if features := {name: values.cpu().numpy() for name, values in result.features.items()}:
        write_series(folder / FEATURES, result.time_s.cpu().numpy(), features)
    light, separated = result.absorbance, {}
    if result.separation:
        separated = write_separation(folder, result.separation, ABSORBANCE, exact, waveforms, progress)
    elif exact:
        write_series(folder / ABSORBANCE, light.time_s, dict(zip(light.channels, light.data, strict=True)))
    if result.track and not result.separation:
        write_track(folder / RATES, result.track, exact)
    return {
        **separated,
        "source": result.source,
        "channels_used": light.channels,
        "fs_used": light.fs,
        "wavelengths_used_nm": result.wavelengths_nm,
        "calibrated": result.calibrated,
        "calibration_fit": result.calibration and asdict(result.calibration),
        "tissue_model": result.tissue,
        "draws": result.draws,
    }


def _write_rounded(path: Path, table: Mapping[str, Floats], exact: bool) -> None:
    columns = {name: values for name, values in table.items() if name != "time_s"}
    for ending, decimals in () if exact else _DECIMALS.items():
        columns |= {name: values.round(decimals) for name, values in columns.items() if name.endswith(ending)}
    write_series(path, table["time_s"], columns)


def write_heartbeats(folder: Path, result: "Heartbeats", exact: bool = False) -> dict[str, object]:
    beats_s = {name: times_s.cpu().numpy() for name, times_s in result.beats_s.items()}
    write_beats(folder / BEATS, beats_s, 9 if exact else 4)
    for name, times_s in beats_s.items():
        write_annotations(folder / ANNOTATIONS[name], times_s - result.start_s, result.fs)
    write_track(folder / RATES, result.rates, exact)
    leads = {f"{name}.fetal": lead for name, lead in zip(result.channels, result.fetal_ecg.cpu().numpy(), strict=True)}
    write_series(folder / FETAL_ECG, result.start_s + np.arange(result.fetal_ecg.shape[1]) / result.fs, leads)
    if delays := [asdict(delay) for delay in result.delays]:
        write_rows(folder / DELAYS, list(delays[0]), delays)
    return {"delays": delays}


def write_beats(path: Path, beats_s: Mapping[str, Floats], decimals: int = 4) -> None:
    """Write ``time_s`` and ``source``, with the beats of all sources in the order of time."""
    rows = sorted((time_s, name) for name, times_s in beats_s.items() for time_s in times_s.tolist())
    lines = ["time_s,source", *(f"{time_s:.{decimals}f},{name}" for time_s, name in rows)]
    path.write_text("\n".join(lines) + "\n", encoding="utf-8", newline="")


def write_annotations(path: Path, beats_s: Floats, fs: float) -> None:
    """Write each beat, in seconds from the first sample, as a normal one at its nearest sample."""
    if not len(samples := np.round(beats_s * fs).astype(np.int64)):  # the library writes no file without beats
        path.write_bytes(_END_OF_ANNOTATIONS)
        return
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of its own use of pandas
        library().wrann(path.stem, path.suffix[1:], samples, ["N"] * len(samples), fs=fs, write_dir=str(path.parent))
