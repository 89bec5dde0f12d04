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
_LARGEST_MAT_BYTES = 2**31 - 1024


def suffix_of(format: object) -> str:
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
    """Write signals of shape ``(time,)``, with NaN in gaps, in the format of the path's suffix.

    CSV leaves out the ``units``, and is the only format slow enough to tell ``progress``. Only EDF holds ``clock_s``.
    """
    suffix, listed = suffix_of(path.suffix[1:]), [(units or {}).get(name, "") for name in columns]
    signals, timing = list(columns.values()), {"fs": float(fs), "start_s": float(start_s)}
    if suffix == ".csv":
        write_series(path, start_s + np.arange(len(signals[0])) / fs, columns, progress)
    elif suffix == ".edf":
        from dqpp.writers.edf import write_edf

        write_edf(path, columns, fs, start_s, listed, clock_s)
    elif suffix == ".npz":
        np.savez(path, data=np.stack(signals), channels=list(columns), units=listed, **timing)  # type: ignore[arg-type]
    else:
        from scipy.io import savemat

        if sum(values.nbytes for values in signals) > _LARGEST_MAT_BYTES:
            raise InputError("The signals take over 2 GB, more than a MATLAB variable holds. Choose npz, edf or csv.")
        texts = {"channels": np.array(list(columns), dtype=object), "units": np.array(listed, dtype=object)}
        savemat(str(path), {"data": np.stack(signals).T, **texts, **timing})
