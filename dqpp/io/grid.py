"""Find the even grid behind time stamps that are rounded, repeated, jittered or have gaps."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import percentile_filter

from dqpp.recording import Floats

_CLOCK_DRIFT = 1e-4
_MAX_STRETCH = 10


class UnevenError(ValueError):
    """The stamps fit no even grid. ``row`` is where that shows best."""

    def __init__(self, reason: str, row: int) -> None:
        super().__init__(reason)
        self.row = row


@dataclass(frozen=True, eq=False)
class Grid:
    """Row ``n`` is sample ``index[n]``. Samples are ``step`` apart, give or take ``error``, in the stamps' unit."""

    index: NDArray[np.int64]
    step: float
    error: float

    @property
    def is_patchy(self) -> bool:
        """Whether gaps are so frequent that they may come from rounding the stamps of a lower rate."""
        return int(np.sum(np.diff(self.index) > 1)) > max(10, 0.02 * len(self.index))

    def rate_hz(self, unit_s: float) -> float:
        """The roundest sampling rate that the stamps allow: 125, not 124.99998."""
        rate = 1 / (self.step * unit_s)
        rounded = (float(f"{rate:.{digits}g}") for digits in range(1, 12))
        return next((near for near in rounded if abs(near / rate - 1) <= self.error / self.step + 1e-10), rate)


def fit_grid(stamps: Floats) -> Grid:
    """Place finite stamps, shape ``(rows,)``, on an even grid.

    Raises:
        UnevenError: They run backwards, stand still, change their rate, or leave far more gaps than samples.
    """
    stamps = stamps - stamps[0]
    steps = np.diff(stamps)
    if (steps < 0).any():
        raise UnevenError("run backwards", int(np.argmax(steps < 0)) + 1)
    if not steps.any():
        raise UnevenError("do not advance", 0)
    # Stamps rounded to a number of digits get coarser as they grow, so "a long step" is a local matter.
    moving = np.flatnonzero(steps)
    long = percentile_filter(steps[moving], 75, size=51, mode="mirror")
    long = np.interp(np.arange(len(steps)), moving, long)
    jitter = _jitter(stamps)

    skips = _exact_skips(stamps, steps)
    if skips is None:
        skips = _fit_stretches(stamps, breaks=steps > np.maximum(1.75 * long, 6 * jitter))[0]
    if skips.sum() > _MAX_STRETCH * len(stamps):
        raise UnevenError(f"leave gaps over {_MAX_STRETCH} times as long as the samples", int(skips.argmax()) + 1)
    index = np.r_[0, np.cumsum(skips)].astype(np.int64)

    centred = index - index.mean()
    step = float(centred @ stamps / (centred @ centred))
    misfit = stamps - stamps.mean() - step * centred
    excess = np.abs(misfit[1:]) - 2 * np.maximum(long, step) - 3 * jitter - _CLOCK_DRIFT * stamps[-1]
    # A few stamps may be late without the samples being so.
    if np.mean(excess > 0) > 0.02:
        raise UnevenError("are not evenly spaced", int(excess.argmax()) + 1)
    return Grid(index, step, float(misfit.std() / index[-1]))


def _jitter(stamps: Floats) -> float:
    """A robust standard deviation of the time between stamps that are far enough apart to err independently."""
    spans = stamps[10:] - stamps[:-10]
    return 1.5 * float(np.median(np.abs(spans - np.median(spans)))) if len(spans) else 0.0


def _exact_skips(stamps: Floats, steps: Floats) -> Floats | None:
    """How many samples each step spans, if all steps are whole multiples of the usual one."""
    usual = np.quantile(steps, 0.5, method="lower")
    if usual == 0:
        return None
    skips = np.round(steps / usual)
    if skips.min() < 1 or (np.abs(steps / usual - skips) > 0.05 * skips).any():
        return None
    # 80 Hz rounded to 0.01 s looks like 100 Hz with every fifth sample lost, but real losses are never that regular.
    if np.sum(skips == 2) > 10:
        rounded, misfit = _fit_stretches(stamps, breaks=skips > 2)
        if np.ptp(misfit) <= 1.2 * usual:
            return rounded
    # The usual step may itself be rounded, which a long gap would multiply.
    return np.round(steps / steps[skips == 1].mean())


def _fit_stretches(stamps: Floats, breaks: NDArray[np.bool_]) -> tuple[Floats, Floats]:
    """Fit lines of one slope to the stretches between breaks. Returns the samples each step spans, and the misfit."""
    stretch, rows = np.r_[0, np.cumsum(breaks)], np.arange(len(stamps))
    sizes = np.bincount(stretch)
    mean_row, mean_stamp = np.bincount(stretch, rows) / sizes, np.bincount(stretch, stamps) / sizes
    across, along = rows - mean_row[stretch], stamps - mean_stamp[stretch]
    if not across @ along > 0:
        raise UnevenError("are not evenly spaced", int(breaks.argmax()) + 1)
    step = across @ along / (across @ across)
    # A late stamp breaks a stretch too, but leaves the lines on either side level.
    lost = np.maximum.accumulate(np.round(mean_stamp / step - mean_row - (mean_stamp[0] / step - mean_row[0])))
    skips = np.ones(len(breaks))
    skips[breaks] += np.diff(lost)
    return skips, along - step * across
