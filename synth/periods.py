"""A wave from one shape, duration and amplitude per period: the generator of the DQPP paper."""

import math

import numpy as np
from numpy.typing import ArrayLike

from synth.arrays import Array
from synth.checks import finite_array, require_positive
from synth.shapes import shape_table


def from_periods(shapes: ArrayLike, durations_s: ArrayLike, amplitudes: ArrayLike, fs: float) -> Array:
    """Stretch and scale a shape for each period, and sample the periods end to end.

    Periods need not last whole samples. Nothing is filtered or centred, so a shape that does not start at 0 steps
    where the amplitude changes.

    Args:
        shapes: One for all periods, ``(points,)``, or one for each, ``(periods, points)``.
        durations_s: Shape ``(periods,)``.
        amplitudes: Shape ``(periods,)``.
        fs: Sampling rate of the result in Hz.

    Returns:
        Shape ``(time,)``: every sample before the last period's end.

    Example:
        >>> from_periods(synth.pulse_shape(), durations_s=[0.8, 0.7], amplitudes=[1, 0.9], fs=100).shape
        (150,)
    """
    require_positive(fs=fs)
    table = shape_table(shapes)
    durations = finite_array("durations_s", durations_s)
    gains = finite_array("amplitudes", amplitudes)
    if len(gains) != len(durations) or len(table) not in (1, len(durations)):
        raise ValueError(
            f"There are {len(durations)} durations, {len(gains)} amplitudes and {len(table)} shapes. "
            "Give one of each per period, or one shape for all."
        )
    if durations.min() * fs <= 2:
        raise ValueError(f"A period of {durations.min():g} s is too short for fs={fs:g}. Each needs over 2 samples.")
    edges_s = np.concatenate([[0], durations.cumsum()])
    # Rounding keeps the error of the sum from adding a sample.
    times_s = np.arange(math.ceil(round(edges_s[-1] * fs, 6))) / fs
    return read_wavetable(table * gains[:, None], np.interp(times_s, edges_s, np.arange(len(edges_s))))


def read_wavetable(table: Array, cycles: Array) -> Array:
    """Read the rows of a table one after another, starting again after the last.

    Args:
        table: Shape ``(periods, points)``.
        cycles: Unwrapped phase in cycles, shape ``(time,)``.
    """
    loop = np.append(table, table[0, 0])
    return np.interp(cycles % len(table) * table.shape[1], np.arange(len(loop)), loop)
