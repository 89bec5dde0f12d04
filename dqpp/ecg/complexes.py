"""Cut the complexes around beats out of leads, and average them."""

import numpy as np
from numpy.typing import NDArray

from dqpp.recording import Floats

Samples = NDArray[np.int64]


def cut(leads: Floats, beats: Samples, before: int, after: int) -> Floats:
    """From ``(leads, time)``, shape ``(beats, leads, before + after + 1)``, with zeros past the ends."""
    padded = np.pad(leads, ((0, 0), (before, after)))
    return padded[:, beats[:, None] + np.arange(before + after + 1)].swapaxes(0, 1)


def trimmed_mean(complexes: Floats) -> Floats:
    """The mean over the first axis without the highest and lowest sixth, where artefacts go. NaN does not count."""
    count = np.isfinite(complexes).sum(0)
    rank = np.arange(len(complexes)).reshape(-1, *[1] * (complexes.ndim - 1))
    kept = (rank >= count // 6) & (rank < count - count // 6)
    return np.sort(complexes, 0).sum(0, where=kept) / np.maximum(kept.sum(0), 1)


def robust_scale(rows: Floats) -> Floats:
    """About the standard deviation of each row without its artefacts, shape ``(rows, 1)``. It is never zero."""
    return np.quantile(np.abs(rows), 0.75, axis=1, keepdims=True) + 1e-3 * rows.std(1, keepdims=True) + 1e-12
