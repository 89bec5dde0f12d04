"""Samples that were really taken at uneven times, as a camera's frames are."""

from pathlib import Path

import numpy as np

from dqpp.io import limits
from dqpp.io.time.grid import MAX_STRETCH, Grid, Placing, UnevenError, roundest
from dqpp.recording import Floats

_AVERAGED_ROWS = 32
_GAP_STEPS = 8


def usual_grid(stamps: Floats) -> Grid:
    """The rows in order, with the step that they usually have.

    Raises:
        UnevenError: They are too few to have one, or their pauses are far longer than they are.
    """
    steps = np.diff(stamps[::_AVERAGED_ROWS]) / _AVERAGED_ROWS
    step = float(np.median(steps)) if len(steps) > 1 else 0.0
    if not stamps[-1] - stamps[0] < MAX_STRETCH * len(stamps) * step:
        raise UnevenError("are not evenly spaced", int(np.diff(stamps).argmax()) + 1)
    return Grid(Placing.of(len(stamps)), step, 0.0)


def usual_rate(grid: Grid, unit_s: float) -> float:
    """A round rate to resample to."""
    return roundest(grid.rate_hz(unit_s), 0.02)


def resampled(path: Path, data: Floats, times_s: Floats, fs: float) -> Floats:
    """Join ``(channels, rows)`` by straight lines, at ``fs`` from the first row's time. Long pauses are gaps."""
    places = np.maximum.accumulate(times_s - times_s[0]) * fs
    limits.check_values(path, len(data), places[-1] + 1)
    at = np.arange(int(places[-1] + 1e-6) + 1)
    even = np.empty((len(data), len(at)))
    for row, channel in zip(even, data, strict=True):
        row[:] = np.interp(at, places, channel)
    for before in np.flatnonzero(np.diff(places) > _GAP_STEPS):
        even[:, int(places[before] + 1e-6) + 1 : int(np.ceil(places[before + 1] - 1e-6))] = np.nan
    return even
