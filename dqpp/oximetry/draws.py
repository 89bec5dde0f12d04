"""Blood draws and other reference values: which rows they fall on, and how they anchor a curve's saturations."""

import numpy as np
from numpy.typing import ArrayLike

from dqpp.errors import InputError
from dqpp.recording import Floats, as_floats
from synth.probe import DRAW_ERROR_PCT

Reference = tuple[ArrayLike, ArrayLike]
"""Times in seconds and saturations in per cent."""

_SPAN_PCT = 25.0  # a curve's error at saturations this far apart is about as unlike as its own size
_LASTING_S = 4 * 3600.0


def on_rows(reference: Reference, first_s: float, rows: int) -> Floats:
    """The mean of the reference points at each second from ``first_s`` on, and NaN where there is none."""
    points = as_floats(reference, "sao2")
    if points.ndim != 2 or len(points) != 2 or ((points[1] < 0) | (points[1] > 100)).any():
        raise InputError("sao2 cannot be used. Give a file, or a pair (time_s, pct) with saturations from 0 to 100.")
    place = np.round(points[0] - first_s)
    inside = (place >= -1) & (place <= rows) & (points[1] > 0)
    places = place[inside].astype(int).clip(0, rows - 1)
    count, total = (np.bincount(places, weights, rows) for weights in (None, points[1][inside]))
    return np.asarray(total / np.where(count, count, np.nan))


def anchored(pct: Floats, noise: Floats, error: float, draws_pct: Floats, causal: bool) -> tuple[Floats, Floats]:
    """Correct a curve's saturations by Bayesian regression of its error, an offset and a slope, on the draws.

    Args:
        pct: What the curve gave, a row a second.
        noise: Each row's standard error.
        error: The curve's own, before any draw.
        draws_pct: NaN where there is none.
        causal: True lets a row use only the draws up to its time.

    Returns:
        The saturations, and what is left of the curve's error in each.
    """
    drawn = np.isfinite(draws_pct + pct + noise)
    if not drawn.any():
        return pct, np.full(len(pct), error)
    terms = np.nan_to_num(np.c_[np.ones(len(pct)), (pct - pct[drawn][0]) / _SPAN_PCT])
    weighted = terms * np.where(drawn, 1 / (noise**2 + DRAW_ERROR_PCT**2), 0)[:, None]
    gram = np.cumsum(weighted[:, :, None] * terms[:, None], 0) + np.eye(2) / error**2
    moment = np.cumsum(weighted * np.where(drawn, draws_pct - pct, 0)[:, None], 0)
    known = np.arange(len(pct)) if causal else np.full(len(pct), -1)
    solved = np.linalg.solve(gram[known], terms[..., None])[..., 0]
    rows = np.arange(len(pct))
    since_s = rows - np.maximum.accumulate(np.where(drawn, rows, -np.inf))
    until_s = np.minimum.accumulate(np.where(drawn, rows, np.inf)[::-1])[::-1] - rows
    # The probe and the fetus move, so an anchor wears off.
    lasting = np.exp(-(since_s if causal else np.minimum(since_s, until_s)) / _LASTING_S)
    left = lasting**2 * ((solved * terms).sum(1) + DRAW_ERROR_PCT**2) + (1 - lasting**2) * error**2
    return pct + lasting * (solved * moment[known]).sum(1), np.sqrt(left)
