"""The result of ``dqpp.spo2``, and what reference values do with it: calibrate it, anchor it or score it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqpp.errors import InputError
from dqpp.oximetry.calibration import Calibration, Detail, TooFewPoints, fit
from dqpp.oximetry.correction import regressors
from dqpp.oximetry.draws import Reference, on_rows
from dqpp.oximetry.estimator import PLAUSIBLE, UNCALIBRATED, Estimate, Estimator, Measurement
from dqpp.oximetry.features import feature_columns
from dqpp.oximetry.setup import Setup, listed
from dqpp.oximetry.tissue.kalman import TissueFilter
from dqpp.recording import Floats, Recording, runs
from dqpp.result import Result
from dqpp.separation import Separation
from dqpp.tracking import CONFIDENT, Track, is_found
from dqpp.validation import notices
from rttraq.pulsation import Features, Pulsation

_CLEAR_RATIO, _CLEAR_IN_TISSUE = 0.1, 0.3  # its relative error
_SETTLING_S = 15


class HeldOut(NamedTuple):
    """The rows that have reference points, those points, and what a calibration that had not seen them gave."""

    rows: np.ndarray
    reference_pct: Floats
    estimate_pct: Floats


@dataclass(frozen=True)
class Circumstances:
    """What an estimate needs beside the pooled pulse. ``deep`` is as for `Estimator`."""

    features: Features
    setup: Setup
    deep: bool
    causal: bool


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Oximetry(Result):
    """A row a second. All tensors are float64 with shape ``(seconds,)``.

    Attributes:
        time_s: On the recording's clock, from one second after its start.
        ratio: The ratio of ratios, of the shortest wavelength to the longest. NaN where there is no pulse.
        spo2_pct: The saturation. NaN where there is no pulse, or where no saturation gives such a ratio.
        low_pct: The lower end of a 90 % interval, which includes the error of the model or the calibration.
        high_pct: Its upper end.
        confidence: The chance that the value is within 5 points, under the same error. At 0.5 the interval is ±12.
        source: The pulse that was measured.
        wavelengths_nm: Rising.
        tissue: Whether the model of tissue was used.
        calibration: The one that was used or fitted.
        draws: How many reference points anchor the values.
        absorbance: ``-log(light)`` of the channels that were used, by detector and then by wavelength.
        separation: Of that. None if causal.
        track: The rates, if they were tracked.
    """

    time_s: Tensor
    ratio: Tensor
    spo2_pct: Tensor
    low_pct: Tensor = field(default_factory=lambda: torch.empty(0))
    high_pct: Tensor = field(default_factory=lambda: torch.empty(0))
    confidence: Tensor
    source: str
    wavelengths_nm: tuple[float, ...]
    tissue: bool = False
    calibration: Calibration | None = None
    draws: int = 0
    absorbance: Recording
    separation: Separation | None = None
    track: Track | None = None
    _pulsation: Pulsation = field(repr=False)
    _support: Tensor = field(repr=False)
    _circumstances: Circumstances | None = field(default=None, repr=False)
    _stored_features: dict[str, Tensor] | None = field(default=None, repr=False)

    @property
    def calibrated(self) -> bool:
        """Whether reference values stand behind it, through a calibration or as draws."""
        return self.calibration is not None or self.draws > 0

    @property
    def features(self) -> dict[str, Tensor]:
        """By ``<channel>.<feature>``: ``ac``, ``dc``, ``ratio``, ``snr_db`` and ``strong_ac``, as in features.csv."""
        if self._stored_features is not None:
            return self._stored_features
        known = _circumstances(self)
        return feature_columns(known.features, known.setup.channels)

    def _described(self) -> str:
        return f"{len(self.time_s)} s, {saturation_in_words(self)[0]}"

    def _columns(self) -> dict[str, Floats]:
        columns = {name: getattr(self, name).cpu().numpy() for name in ("time_s", "ratio", "spo2_pct", "confidence")}
        columns["uncalibrated"] = np.full(len(self.time_s), float(not self.calibrated))
        return columns | {"low_pct": self.low_pct.cpu().numpy(), "high_pct": self.high_pct.cpu().numpy()}


def saturation_in_words(result: Oximetry) -> tuple[str, float | None]:
    """What was found, and the usual width of its interval if that is worth stating."""
    sure, state = result.confidence >= CONFIDENT, basis(result.tissue, result.calibration, result.draws)
    if is_found(result.confidence):
        pct, width = result.spo2_pct[sure], float((result.high_pct - result.low_pct)[sure].median())
        span = f"from {pct.min():.0f} to {pct.max():.0f} % in {len(pct) / len(sure):.0%} of seconds"
        reach = f" ± {width / 2:.0f}" if np.isfinite(width) else ""
        return f"{result.source} saturation {pct.median():.0f} %{reach} ({state}), {span}", width
    if (plausible := result.confidence >= PLAUSIBLE).double().mean() > 0.5:
        usual, low, high = (
            float(values[plausible].median()) for values in (result.spo2_pct, result.low_pct, result.high_pct)
        )
        words = f"{result.source} saturation between {low:.0f} and {high:.0f} %, with no confident value ({state})"
        return f"{words}; the best guess is {usual:.0f} %", high - low
    return f"no {result.source} saturation is supported ({state})", None


def basis(tissue: bool, calibration: Calibration | None, draws: int = 0) -> str:
    """What a saturation rests on, in a few words."""
    state = "uncalibrated" if calibration is None else "calibrated"
    state = f"anchored to {notices.counted(draws, 'draw')}" if draws else state
    return f"tissue model, {state}" if tissue else state


def with_saturation(
    result: Oximetry, calibration: Calibration | None, reference: Reference | None = None, degree: int | None = None
) -> Oximetry:
    """Add the saturation to what `measure` gave, and say why confidence is low where it is.

    Reference values anchor it. But with a ``degree`` they are there to calibrate, unless the tissue model is used:
    ``calibration`` was then fitted to them, or is fitted here if they suffice.
    """
    known = _circumstances(result)
    if reference is not None and degree is not None and not (known.setup.geometry and known.deep):
        try:
            calibration, reference = calibration or calibrate([(result, reference)], degree=degree), None
        except TooFewPoints:
            if known.setup.law is None:
                raise
    draws_pct = None if reference is None else on_rows(reference, float(result.time_s[0]), len(result.time_s))
    if draws_pct is not None and np.isnan(draws_pct).all():
        raise InputError("There are too few reference points: none lies within the recording. Check their times.")
    used = None if draws_pct is not None and known.setup.geometry and known.deep else calibration
    estimator = Estimator(known.setup, result.source, known.deep, used, own=degree is not None, causal=known.causal)
    estimate = estimator(Measurement(result._pulsation, result._support, known.features), draws_pct)
    draws = 0 if draws_pct is None else int(np.isfinite(draws_pct + estimate.pct.cpu().numpy()).sum())
    if draws_pct is not None and not draws:
        notices.warn("No reference point falls where there is a saturation, so none anchors it.")
    estimator.warn_of_limits(anchored=draws > 0)
    _warn_of_low_confidence(estimate, result.time_s.tolist())
    return replace(
        result,
        spo2_pct=estimate.pct,
        low_pct=estimate.low_pct,
        high_pct=estimate.high_pct,
        confidence=estimate.confidence,
        tissue=estimator.tissue is not None,
        calibration=calibration,
        draws=draws,
    )


def calibrate(subjects: Sequence[tuple[Oximetry, Reference]], *, degree: int = 1) -> Calibration:
    """Fit one calibration to the results of `dqpp.spo2` and their reference values.

    A polynomial in the pooled ratio is always fitted. Across subjects with the same several detectors, a ridge
    regression on all their features then corrects it, or corrects the tissue model if the distances are known.

    Args:
        subjects: For each subject, the result and ``(time_s, pct)`` on its clock.
        degree: Of the polynomial in each ratio.

    Raises:
        InputError: The points are too few or too alike, or the results have different wavelengths.
    """
    return cross_validate(subjects, degree)[0]


def cross_validate(subjects: Sequence[tuple[Oximetry, Reference]], degree: int) -> tuple[Calibration, list[HeldOut]]:
    """What `calibrate` gives, and for each subject what was estimated at its points while they were left out."""
    if len(kinds := {result.wavelengths_nm for result, _ in subjects}) != 1:
        found = " and ".join(f"{listed(kind)} nm" for kind in kinds) or "none"
        raise InputError(f"One calibration needs recordings with the same wavelengths, but they have {found}.")
    all_known = [_circumstances(result) for result, _ in subjects]
    geometries = [known.setup.geometry if known.deep and len(all_known) > 1 else None for known in all_known]
    layouts = {
        (known.setup.detectors, g.distances_cm if g else None) for known, g in zip(all_known, geometries, strict=True)
    }
    detectors, distances_cm = layouts.pop() if len(layouts) == 1 else (1, None)
    points, details, places = [], [], []
    for (result, reference), known, geometry in zip(subjects, all_known, geometries, strict=True):
        pulsation = result._pulsation
        clear = (pulsation.ratio_error() < (_CLEAR_IN_TISSUE if distances_cm else _CLEAR_RATIO)) & (
            result._support >= CONFIDENT
        )
        clear &= pulsation.ratios.isfinite().all(0) & (pulsation.strong.any(0) | (not known.deep))
        rows, pct = rows_of(result, reference, clear)
        places.append(rows)
        points.append((pulsation.ratios.cpu().numpy().T[rows], pct))
        first = np.full((2, len(clear)), np.nan)
        if distances_cm and geometry and len(rows):
            first = np.array(TissueFilter(geometry, causal=False)(known.features, first[0])[:2])
        details.append(np.c_[first.T, regressors(known.features)][rows])
    detail = None
    if detectors > 1 or distances_cm:
        table = np.concatenate(details)
        detail = Detail(detectors, distances_cm, table[:, 0], table[:, 1], table[:, 2:])
    ends = np.cumsum([len(rows) for rows in places])
    estimates = np.empty(ends[-1])
    calibration = fit(points, subjects[0][0].wavelengths_nm, subjects[0][0].source, degree, detail, estimates)
    parts = zip(places, points, np.split(estimates, ends[:-1]), strict=True)
    return calibration, [HeldOut(rows, pct, estimate) for rows, (_, pct), estimate in parts]


def coverage(result: Oximetry, reference: Reference) -> float | None:
    """The share of reference values within their row's interval, if any fall on a value."""
    rows, pct = rows_of(result, reference, result.spo2_pct.isfinite())
    low, high = (end.cpu().numpy()[rows] for end in (result.low_pct, result.high_pct))
    return float(np.mean((low <= pct) & (pct <= high))) if len(rows) else None


def rows_of(result: Oximetry, reference: Reference, usable: Tensor) -> tuple[np.ndarray, Floats]:
    """The usable rows that have reference points, and the mean of those at each."""
    pct = on_rows(reference, float(result.time_s[0]), len(usable))
    rows = np.flatnonzero(np.isfinite(pct) & usable.cpu().numpy())
    return rows, pct[rows]


def _circumstances(result: Oximetry) -> Circumstances:
    if result._circumstances is None:
        raise InputError("This result has no measurements. Give one that dqpp.spo2 returned, and not a loaded one.")
    return result._circumstances


def _warn_of_low_confidence(estimate: Estimate, time_s: Sequence[float]) -> None:
    doubted = estimate.confidence < CONFIDENT
    for cause, applies in estimate.doubts.items():
        found = runs((doubted & applies).cpu().numpy())
        doubted = doubted & ~applies
        spans = [(time_s[a], time_s[b - 1]) for a, b in found if b > min(_SETTLING_S, len(time_s) - 1)]
        if spans and cause != UNCALIBRATED:  # which has a warning of its own
            notices.warn(f"Confidence in the saturation is low where {cause}: {notices.spans(spans)}.")
