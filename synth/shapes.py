"""The shape of one period: an array sampled evenly from its start up to, but without, its end."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline

from synth.arrays import Array
from synth.checks import finite_array, require_within

POINTS = 256
"""Samples a period. Straight lines between so many miss the tenth harmonic by less than 1 %."""


def pulse_shape(rise: float = 0.2, echo_delay: float = 0.3, echo_height: float = 0.3) -> Array:
    """A PPG pulse: a systolic wave with a steep rise and a slow fall, then a reflected wave.

    Args:
        rise: From the onset to the systolic peak, as a share of the period.
        echo_delay: From the systolic peak to the reflected one, as a share of the period.
        echo_height: The reflected wave's height relative to the systolic one's.

    Returns:
        Shape ``(256,)``, starting at its foot, from 0 to 1.
    """
    require_within(0.05, 0.5, rise=rise)
    require_within(0, 0.6, echo_delay=echo_delay)
    require_within(0, 1, echo_height=echo_height)
    # The tails of earlier beats reach into this one. Adding them makes the ends meet.
    age = np.arange(POINTS) / POINTS + np.arange(-1, 5)[:, None]
    scaled = age.clip(min=0) / rise
    systolic = (scaled * np.exp(1 - scaled)) ** 3
    echo = echo_height * np.exp(-0.5 * ((age - rise - echo_delay) / (0.45 * rise)) ** 2)
    shape = (systolic + echo).sum(axis=0)
    return (np.roll(shape, -shape.argmin()) - shape.min()) / np.ptp(shape)


def breath_shape(inhale: float = 0.4, pause: float = 0.1) -> Array:
    """A breath: in, out and a rest.

    Args:
        inhale: The rise's share of the period.
        pause: The rest's share of the period.

    Returns:
        Shape ``(256,)``, starting at its foot, from 0 to 1.
    """
    require_within(0.05, 0.95, inhale=inhale)
    require_within(0, 0.9, pause=pause)
    if inhale + pause > 0.95:
        raise ValueError("inhale and pause leave no time to breathe out. Keep their sum at 0.95 or less.")
    angle = np.interp(np.arange(POINTS) / POINTS, [0, inhale, 1 - pause], [0, np.pi, 2 * np.pi])
    return (1 - np.cos(angle)) / 2


def shape_table(shapes: ArrayLike) -> Array:
    """Check shapes, ``(points,)`` or ``(periods, points)``, and return them as ``(periods, 256 or more)``."""
    table = np.atleast_2d(finite_array("shape", shapes, (1, 2)))
    points = table.shape[1]
    if points < 4 or not np.ptp(table, axis=1).any():
        raise ValueError("shape is flat or has fewer than 4 points. Give the samples of one whole period.")
    if points >= POINTS:
        return table
    closed = np.concatenate([table, table[:, :1]], axis=1)
    return CubicSpline(np.linspace(0, 1, points + 1), closed, axis=1, bc_type="periodic")(np.arange(POINTS) / POINTS)
