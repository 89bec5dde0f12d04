"""Write signals in the formats of other programs, so that `dqpp.read` also reads them back."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from dqpp.errors import InputError
from dqpp.progress import Progress
from dqpp.recording import Floats
from dqpp.validation import notices
from dqpp.writers.series import write_series

SUFFIXES = {"csv": ".csv", "edf": ".edf", "mat": ".mat", "npz": ".npz"}
"""The suffix of each format that can be written."""

_LARGEST_MAT_BYTES = 2**31 - 1024


def suffix_of(format: object) -> str:
    """The suffix of a format that the user named."""
    if not isinstance(format, str) or format not in SUFFIXES:
        raise InputError(f"There is no format called {format!r}. {notices.choices(str(format), SUFFIXES)}")
    return SUFFIXES[format]


def waveform_file(name: str, waveforms: object) -> str | None:
    """What becomes of a file of waveforms under the key ``waveforms``."""
    names = {"full": name, "compact": Path(name).stem + ".npz", "none": None}
    if waveforms not in list(names):
        raise InputError(f"waveforms is {waveforms!r}. {notices.choices(str(waveforms), names)}")
    return names[str(waveforms)]


def write_signals(
    path: Path,
    columns: Mapping[str, Floats],
    fs: float,
    start_s: float = 0.0,
    units: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    clock_s: float | None = None,
) -> None:
    """Write named signals in the format of the path's suffix.

    Args:
        path: Ends in one of `SUFFIXES`.
        columns: All of shape ``(time,)``. NaN marks a missing sample.
        fs: Sampling rate in Hz.
        start_s: The time of the first sample.
        units: Of the columns that have one. CSV leaves them out.
        progress: Told of the rows of CSV. The other formats take a moment.
        clock_s: What a wall clock showed at time 0. Only EDF has a field for it.
    """
    suffix, listed = suffix_of(path.suffix[1:]), [(units or {}).get(name, "") for name in columns]
    if suffix == ".csv":
        write_series(path, start_s + np.arange(len(next(iter(columns.values())))) / fs, columns, progress)
    elif suffix == ".edf":
        from dqpp.writers.edf import write_edf

        write_edf(path, columns, fs, start_s, listed, clock_s)
    elif suffix == ".npz":
        data = np.stack(list(columns.values()))
        np.savez(path, data=data, channels=list(columns), units=listed, fs=float(fs), start_s=float(start_s))
    else:
        _write_mat(path, columns, fs, start_s, listed)


def _write_mat(path: Path, columns: Mapping[str, Floats], fs: float, start_s: float, units: list[str]) -> None:
    from scipy.io import savemat

    if sum(values.nbytes for values in columns.values()) > _LARGEST_MAT_BYTES:
        raise InputError("The signals take over 2 GB, more than a MATLAB variable holds. Choose npz, edf or csv.")
    texts = {"channels": np.array(list(columns), dtype=object), "units": np.array(units, dtype=object)}
    with path.open("wb") as file:
        savemat(file, {"data": np.stack(list(columns.values())).T, **texts, "fs": float(fs), "start_s": float(start_s)})
