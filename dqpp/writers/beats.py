"""Write beats, as CSV and as WFDB annotations, and the folder of their detection."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dqpp.io.formats.wfdb_header import library
from dqpp.io.inputs import RATES
from dqpp.recording import Floats
from dqpp.writers.results import write_track
from dqpp.writers.rows import write_rows
from dqpp.writers.series import write_series

if TYPE_CHECKING:
    from dqpp.ecg.detection import Heartbeats

BEATS, FETAL_ECG, DELAYS = "beats.csv", "fetal_ecg.csv", "delays.csv"
ANNOTATIONS = {"maternal": "beats.mqrs", "fetal": "beats.fqrs"}

_END_OF_ANNOTATIONS = bytes(2)


def write_heartbeats(folder: Path, result: "Heartbeats", exact: bool = False) -> dict[str, object]:
    """Write the beats, their rates, the fetal ECG and any delays, in the manner of `dqpp.writers.results`."""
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
    if not len(beats_s):  # the format allows that, but the library does not write it
        path.write_bytes(_END_OF_ANNOTATIONS)
        return
    samples = np.round(beats_s * fs).astype(np.int64)
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # of its own use of pandas
        library().wrann(path.stem, path.suffix[1:], samples, ["N"] * len(samples), fs=fs, write_dir=str(path.parent))
