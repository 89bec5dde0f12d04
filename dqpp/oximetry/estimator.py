"""From what was measured to a saturation, its interval and its confidence, for a recording or a stream."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import signal
from torch import Tensor

from dqpp.oximetry.calibration import Calibration
from dqpp.oximetry.correction import regressors
from dqpp.oximetry.draws import anchored
from dqpp.oximetry.setup import Setup
from dqpp.oximetry.tissue.kalman import TissueFilter
from dqpp.oximetry.tissue.prior import MOTHER_PCT
from dqpp.recording import Floats
from dqpp.tracking import CONFIDENT
from dqpp.validation import notices
from rttraq import BeerLambert
from rttraq.filters import ramp
from rttraq.pulsation import Features, Pulsation

PLAUSIBLE = 0.1
"""The confidence from which an interval is drawn, even if its value is only a guess."""

UNCALIBRATED = "nothing calibrates it"

_WITHIN_90 = 1.645  # standard deviations
_TOLERANCE_PCT = 5.0
# About the errors of equal paths: for a fetus in simulated tissue, and for an adult on real light.
_DEEP_LAW_PCT, _LAW_PCT = 22.0, 7.0
_BETWEEN_FETUSES_PCT = 16.0  # of a calibration on fetuses that were left out, in simulated tissue
_LEAST_SUPPORT, _FULL_SUPPORT = 0.2, 0.7  # tuned
_IMPOSSIBLE_PCT = 10.0  # beyond 0 and 100
_DOUBTED = 0.4
_LOWEST_ADULT_PCT = 30.0
_ALIKE_PCT, _DISTINCT_PCT = 8.0, 20.0  # tuned: from the stronger pulse's saturation
_NO_RATIO = 0.3  # tuned: a ratio's relative error at which the pulse may be noise
_CORRECTION_MEMORY_S = 15
_FAINT = "the pulse is too faint beside the noise, motion and the other sources"


class Measurement(NamedTuple):
    """A row a second: all detectors pooled, how far samples and rate support that, and each channel by itself."""

    pulsation: Pulsation
    support: Tensor
    features: Features


class Estimate(NamedTuple):
    """As `dqpp.Oximetry` explains. ``doubts`` marks where each cause of low confidence applies, likeliest first."""

    pct: Tensor
    low_pct: Tensor
    high_pct: Tensor
    confidence: Tensor
    doubts: dict[str, Tensor]


class _Reading(NamedTuple):
    """``trust`` is, for each cause of doubt, the chance that it does not apply. ``doubts`` are in ``error`` already."""

    pct: Tensor
    error: Tensor
    trust: dict[str, Tensor]
    doubts: dict[str, Tensor]


class Estimator:
    """Chooses the tissue model, a calibration or the plain law. One serves one recording, or one stream's blocks.

    Args:
        source: The pulse's name.
        deep: Whether it lies under a stronger one, as a fetus does.
        own: Whether the calibration was fitted to this very subject.
        causal: True lets a row use only what came before, and more rows may follow if there are no draws.
    """

    def __init__(
        self,
        setup: Setup,
        source: str,
        deep: bool,
        calibration: Calibration | None = None,
        *,
        own: bool = False,
        causal: bool,
    ) -> None:
        self.setup, self.source, self.deep, self.calibration, self.own = setup, source, deep, calibration, own
        self.correction = calibration and calibration.correction
        on_tissue = calibration is None or bool(self.correction and self.correction.distances_cm)
        self.tissue = TissueFilter(setup.geometry, causal) if setup.geometry and deep and on_tissue else None
        if self.tissue is None and self.correction and self.correction.distances_cm:
            self.correction = None
        self.causal, self._seen, self._shift = causal, False, np.zeros(1)

    def warn_of_limits(self, anchored: bool = False) -> None:
        """Say what the user could add."""
        if self.calibration is not None and self.calibration.source != self.source:
            fitted_for = self.calibration.source
            notices.warn(f"The calibration was fitted for source={fitted_for}, and is used for {self.source}.")
        if self.correction and self.correction.kept < 1 and not anchored:
            notices.warn(
                "The calibration corrects an earlier model of tissue, and is adapted to this one. Fit it anew."
            )
        if self.calibration is None and self.tissue is None and not anchored:
            off, tissue = _WITHIN_90 * self._curve_error(), "distances_cm=[...] or probe=, or " if self.deep else ""
            notices.warn(
                f"The saturation is uncalibrated: it follows from the Beer-Lambert law alone, and may be {off:.0f} "
                f"points off. Give {tissue}reference values with sao2=FILE."
            )

    def __call__(self, measured: Measurement, draws_pct: Floats | None = None) -> Estimate:
        """``draws_pct`` has a value or NaN for each row."""
        pulsation, support, _ = measured
        if not len(support):
            return Estimate(support, support, support, support, {})
        draws_pct = np.full(len(support), np.nan) if draws_pct is None else draws_pct
        if self.tissue is not None:
            reading = self._through_tissue(self.tissue, measured, draws_pct)
        else:
            reading = self._off_curve(measured, draws_pct)
        trust = {}
        if self.deep:  # it lies under its mother, so a pulse on its own may be hers
            alone = "no maternal pulse was found apart from this one, so it cannot be told from hers"
            trust[f"{alone} (check the fetal rate, or give the maternal rate too)"] = pulsation.strong.any(0)
        # With two wavelengths swapped a fetus still gets a plausible saturation, but its mother does not.
        swapped = "the stronger pulse gets an impossible one (check the order of the wavelengths)"
        trust[swapped] = ~(self._stronger_pct(pulsation) < _LOWEST_ADULT_PCT)
        if self.calibration is not None and self.calibration.agreement.mae >= self.calibration.guessing_mae:
            trust["the calibration did no better than guessing the mean"] = torch.full_like(support, _DOUBTED)
        trust |= reading.trust
        confidence = torch.erf(_TOLERANCE_PCT / (math.sqrt(2) * reading.error)) * math.prod(trust.values())
        confidence = (
            (confidence * (support / _FULL_SUPPORT).clamp(max=1)).where(reading.pct.isfinite(), 0).nan_to_num(0)
        )
        doubts = {
            "samples are missing, flat or saturated, or the rate is a guess": support < _FULL_SUPPORT,
            "the pulse does not show at every wavelength": pulsation.ratios[0].isnan(),
            "no saturation gives such a ratio (check the order of the wavelengths)": reading.pct.isnan(),
            **{cause: factor < 0.9 for cause, factor in trust.items()},
            **reading.doubts,
            self._last_doubt(drawn=bool(np.isfinite(draws_pct).any())): confidence < CONFIDENT,
        }
        # Whatever lowers the confidence widens the interval, to that of a normal error with the same confidence.
        error = (_TOLERANCE_PCT / (math.sqrt(2) * confidence.erfinv())).maximum(reading.error)
        pct, reach = reading.pct.clamp(0, 100), _WITHIN_90 * error
        return Estimate(pct, (pct - reach).clamp(min=0), (pct + reach).clamp(max=100), confidence, doubts)

    def _through_tissue(self, tissue: TissueFilter, measured: Measurement, draws_pct: Floats) -> _Reading:
        pulsation, support, features = measured
        unsupported = support < _LEAST_SUPPORT
        features = features._replace(size=features.size.masked_fill(unsupported, torch.nan))
        pct, error, fit = tissue(features, draws_pct)
        if self.correction and np.isnan(draws_pct).all():
            pct, error = pct + self._corrected(pct, features), error * self.correction.error_scale
        # The levels carry a value over a stretch without a pulse, but never stand in for a fetus that was not seen.
        seen = np.logical_or.accumulate(~unsupported.cpu().numpy()) | self._seen
        self._seen = bool(seen[-1])
        shown = features.level.isfinite().any(0).all(0).cpu().numpy() & seen[... if self.causal else -1]
        value, spread, fits = map(support.new_tensor, (np.where(shown, pct, np.nan), error, fit))
        unlike = "the light is unlike that of any abdomen assumed (check the distances, their order and the depth)"
        clear = torch.erf(_NO_RATIO / (math.sqrt(2) * pulsation.ratio_error())).nan_to_num(0)
        trust = {_FAINT: clear, unlike: (1 + fits) / 2, **_distinctness(MOTHER_PCT - value)}
        return _Reading(value, spread, trust, {})

    def _off_curve(self, measured: Measurement, draws_pct: Floats) -> _Reading:
        pulsation, support, features = measured
        curve, ratios = self._curve(), pulsation.ratios
        pct, noise = curve(ratios), pulsation.error_of(curve)
        trust = _distinctness((pct - self._stronger_pct(pulsation)).abs())
        if self.correction:
            pct = pct + pct.new_tensor(self._corrected(pct.cpu().numpy(), features))
        known_pct, known_noise = (part.where(support > 0, torch.nan).cpu().numpy() for part in (pct, noise))
        pct, error = map(pct.new_tensor, anchored(known_pct, known_noise, self._curve_error(), draws_pct, self.causal))
        if isinstance(curve, Calibration):
            low, high = ratios.new_tensor(curve.ranges).T[..., None]
            beyond = ((ratios - (low + high) / 2).abs() > high - low).any(-2)
            trust = {"the ratio is far outside the calibration's range": 1 - (1 - _DOUBTED) * beyond, **trust}
        pct = pct.where((pct - 50).abs() <= 50 + _IMPOSSIBLE_PCT, torch.nan)
        return _Reading(pct, noise.hypot(error), trust, {_FAINT: noise > error.clamp(max=2 * _TOLERANCE_PCT) / 2})

    def _corrected(self, first_pct: Floats, features: Features) -> Floats:
        """Live features are of shorter windows than those that a correction is fitted to, and are smoothed."""
        assert self.correction
        shift, keep = self.correction(first_pct, regressors(features)), math.exp(-1 / _CORRECTION_MEMORY_S)
        if self.causal:
            shift, self._shift = signal.lfilter([1 - keep], [1, -keep], shift, zi=self._shift)
        return shift

    def _curve(self) -> BeerLambert | Calibration:
        curve = (self.calibration if self.tissue is None else None) or self.setup.law
        assert curve is not None
        return curve

    def _curve_error(self) -> float:
        """Few subjects say little of how others differ, so the usual difference counts as one more."""
        if self.calibration is None:
            return _DEEP_LAW_PCT if self.deep else _LAW_PCT
        rmse, others = self.calibration.agreement.rmse, self.calibration.subjects - 1
        if self.own and not others:
            return max(rmse, 0.1)
        usual = _BETWEEN_FETUSES_PCT if self.deep else _LAW_PCT / 2
        return max(rmse, math.sqrt((others * rmse**2 + usual**2) / (others + 1)))

    def _stronger_pct(self, pulsation: Pulsation) -> Tensor:
        pct: Tensor = self._curve()(pulsation._replace(size=pulsation.strong).ratios)
        return pct

    def _last_doubt(self, drawn: bool) -> str:
        if drawn:
            return "the light tells too little of how it has changed since the nearest draw"
        if self.calibration is not None:
            return f"the calibration may be off by {self._curve_error():.1f} points RMS"
        if self.tissue is not None:
            return "the light says too little of the anatomy (a blood draw with sao2= would anchor it)"
        return UNCALIBRATED


def _distinctness(apart_pct: Tensor) -> dict[str, Tensor]:
    """What leaks from the mother into a fetal band has her saturation, which no fetus comes near."""
    cause = "it is near that of the stronger pulse, and may be hers"
    return {cause: ramp(apart_pct, _ALIKE_PCT, _DISTINCT_PCT).nan_to_num(1)}
