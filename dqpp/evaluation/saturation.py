"""A saturation against reference values, none of which it has seen."""

from collections.abc import Sequence

import numpy as np

from dqpp.evaluation.agreement import Comparison, limits, rounded
from dqpp.oximetry.calibration import Calibration
from dqpp.oximetry.draws import Reference
from dqpp.oximetry.saturation import (
    HeldOut,
    Oximetry,
    coverage,
    cross_validate,
    rows_of,
    saturation_in_words,
    with_saturation,
)
from dqpp.report.findings import Figures
from dqpp.tracking import CONFIDENT, is_found
from dqpp.validation import notices

_EACH_ALONE, _STRETCHES = 10, 5


def compare_saturation(
    result: Oximetry, reference: Reference | None, draws: Reference | None, degree: int | None, held_out: HeldOut | None
) -> list[Comparison]:
    """The one that says most of the result comes first. ``degree`` is that of a calibration fitted to the draws."""
    comparisons = against_reference(result, reference) if reference else []
    if draws and result.draws:
        comparisons += _draws_left_out(result, draws, None if degree else result.calibration)
    if draws and degree and (calibration := result.calibration):
        with notices.collect():
            held_out = held_out or cross_validate([(result, draws)], degree)[1][0]
            # Draws that anchor the result have raised its confidence too.
            unanchored = with_saturation(result, calibration) if result.draws else result
        comparisons += _compared(unanchored, f"saturation, calibrated with {calibration.left_out} left out", held_out)
    return comparisons


def saturation_found(
    result: Oximetry, reference: Reference | None, comparisons: Sequence[Comparison], fitted: bool
) -> tuple[str, Figures]:
    """The result's line and figures, with those of a calibration if that was ``fitted`` to it."""
    sure, (line, width) = result.spo2_pct[result.confidence >= CONFIDENT], saturation_in_words(result)
    figures: Figures = {
        "spo2_pct": round(float(sure.median()), 1) if is_found(result.confidence) else None,
        "interval_pct": width and round(width, 1),
        "confident_share": round(len(sure) / len(result.time_s), 3),
        "calibration": "calibrated" if result.calibrated else "uncalibrated",
    }
    if comparisons:
        errors = limits(comparisons[:1])
        figures |= {key: rounded(getattr(errors, key)) for key in ("r", "bias", "mae", "rmse", "loa_low", "loa_high")}
        if reference or result.draws:
            line += f"; {'against the reference' if reference else 'draws left out'}: {errors}"
    if reference and (covered := coverage(result, reference)) is not None:
        figures["covered_share"] = round(covered, 3)
        line += f"; the interval holds {covered:.0%} of the reference"
    if fitted and (calibration := result.calibration):
        figures["calibration_mae"] = round(calibration.agreement.mae, 3)
        figures["guessing_mae"] = round(calibration.guessing_mae, 3)
        line += f"; the calibration, {calibration.left_out} left out: {calibration.agreement}"
        line += f" (guessing the mean: {calibration.guessing_mae:.1f})"
    return line, figures


def against_reference(result: Oximetry, reference: Reference) -> list[Comparison]:
    """For values that the result was not given."""
    rows, pct = rows_of(result, reference, result.spo2_pct.isfinite())
    if not len(rows):
        notices.warn("No reference value falls where there is a saturation, so no error is given. Check their times.")
    return _compared(result, "saturation", HeldOut(rows, pct, result.spo2_pct.cpu().numpy()[rows]))


def _draws_left_out(result: Oximetry, draws: Reference, calibration: Calibration | None) -> list[Comparison]:
    """Each draw against the saturation that the other draws give. Of many, a fifth are left out at a time.

    ``calibration`` is one that the result was given, and not one that was fitted to these draws.
    """
    rows, pct = rows_of(result, draws, result.time_s.isfinite())
    places, (estimate, confidence) = np.arange(len(rows)), np.empty((2, len(rows)))
    folds = places if len(rows) <= _EACH_ALONE else places * _STRETCHES // len(rows)
    time_s = result.time_s.cpu().numpy()
    for out in (folds == fold for fold in np.unique(folds)):
        with notices.collect():
            blind = with_saturation(result, calibration, None if out.all() else (time_s[rows[~out]], pct[~out]))
        estimate[out], confidence[out] = (row.cpu().numpy()[rows[out]] for row in (blind.spo2_pct, blind.confidence))
    return _compared(result, "saturation, draws left out", HeldOut(rows, pct, estimate), confidence)


def _compared(
    result: Oximetry, quantity: str, pairs: HeldOut, confidence: np.ndarray | None = None
) -> list[Comparison]:
    confidence = result.confidence.cpu().numpy()[pairs.rows] if confidence is None else confidence
    columns = result.time_s.cpu().numpy()[pairs.rows], pairs.reference_pct, pairs.estimate_pct, confidence
    known = np.isfinite(pairs.estimate_pct)
    return [Comparison(result.source, quantity, "%", *(column[known] for column in columns))] if known.any() else []
