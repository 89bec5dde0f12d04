"""The part of a calibration that uses every detector: a ridge regression of what a first estimate leaves."""

import math
from dataclasses import dataclass

import numpy as np

from dqpp.oximetry.features import ratio_errors
from dqpp.recording import Floats
from rttraq.pulsation import Features

_RIDGES = math.inf, 100.0, 30.0, 10.0, 3.0, 1.0, 0.3  # in subjects
_FOLDS, _FEWEST_SUBJECTS = 5, 3
_MIDDLE_PCT = 45.0
_FURTHEST = 3.0  # standard deviations
_CLEAR = 1.0  # a ratio's relative error in one second


@dataclass(frozen=True, kw_only=True)
class Correction:
    """Adds ``offset + weights @ clip((x - centre) / scale, -3, 3)`` to a first estimate. x is that and `regressors`.

    Attributes:
        detectors: How many it is for.
        distances_cm: Theirs, if the first estimate is the tissue model's. None if it is the calibration's polynomial.
        error_scale: The errors on subjects left out, over those that the tissue model expected.
        kept: The share of the first estimate's distance from 45 % that it starts from. It is under 1 for a file that
            was fitted to a model of tissue which pulled every value towards that.
    """

    detectors: int
    distances_cm: tuple[float, ...] | None
    offset: float
    centre: tuple[float, ...]
    scale: tuple[float, ...]
    weights: tuple[float, ...]
    error_scale: float = 1.0
    kept: float = 1.0

    def __call__(self, first_pct: Floats, inputs: Floats) -> Floats:
        """What is to be added at each row."""
        pull = (1 - self.kept) * (_MIDDLE_PCT - first_pct)
        standard = _standardised(np.c_[first_pct + pull, inputs], np.array(self.centre), np.array(self.scale))
        return pull + self.offset + standard @ np.array(self.weights)


def regressors(features: Features) -> Floats:
    """Logarithms that no gain or power changes, shape ``(rows, any)``. NaN where one is not known.

    For each detector: the ratios of the pulse and of the stronger pulse, the pulse over the stronger one, and the
    ratios of the levels over the first detector's.
    """
    level, size, strong = (part.cpu().numpy() for part in features[:3])
    size, strong = (np.log(np.where(part > 0, part, np.nan)) for part in (size, strong))
    size = np.where((ratio_errors(features) < _CLEAR).all(1, keepdims=True), size, np.nan)
    pulse, mother, light = (part[:, :-1] - part[:, -1:] for part in (size, strong, level))
    parts = pulse, mother, size[:, -1] - strong[:, -1], light[1:] - light[:1]
    return np.vstack([part.reshape(-1, level.shape[-1]) for part in parts]).T


def fit_correction(
    first_pct: Floats,
    inputs: Floats,
    pct: Floats,
    subjects: Floats,
    detectors: int,
    distances_cm: tuple[float, ...] | None,
) -> Correction:
    """Each subject counts once. The ridge is the one that does best on subjects left out, and may correct nothing."""
    table, left = np.c_[first_pct, inputs], pct - first_pct
    known = np.isfinite(table)
    count = known.sum(0).clip(min=1)
    centre = np.nansum(table, 0) / count
    scale = np.sqrt(np.nansum((table - centre) ** 2, 0) / count) + 1e-3
    design = np.c_[np.ones(len(pct)), _standardised(table, centre, scale)]
    _, numbers, points = np.unique(subjects, return_inverse=True, return_counts=True)
    share = 1 / points[numbers]

    def solved(ridge: float, used: np.ndarray) -> Floats:
        if math.isinf(ridge):
            return np.zeros(design.shape[1])
        weighted = design[used].T * share[used]
        return np.asarray(
            np.linalg.solve(weighted @ design[used] + ridge * np.eye(len(weighted)), weighted @ left[used])
        )

    def error(ridge: float) -> float:
        folds = (numbers % _FOLDS == fold for fold in range(_FOLDS))
        return sum(float(share[out] @ (design[out] @ solved(ridge, ~out) - left[out]) ** 2) for out in folds)

    ridge = min(_RIDGES, key=error) if len(points) >= _FEWEST_SUBJECTS else math.inf
    offset, *weights = solved(ridge, np.ones(len(pct), dtype=bool)).tolist()
    return Correction(
        detectors=detectors,
        distances_cm=distances_cm,
        offset=offset,
        centre=tuple(centre.tolist()),
        scale=tuple(scale.tolist()),
        weights=tuple(weights),
    )


def _standardised(table: Floats, centre: Floats, scale: Floats) -> Floats:
    return np.asarray(np.nan_to_num((table - centre) / scale).clip(-_FURTHEST, _FURTHEST))
