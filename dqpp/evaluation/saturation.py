"""A saturation against reference values, none of which it has seen."""

import numpy as np

from dqpp.evaluation.agreement import Comparison
from dqpp.oximetry.calibration import Calibration
from dqpp.oximetry.draws import Reference
from dqpp.oximetry.saturation import HeldOut, Oximetry, rows_of, with_saturation
from dqpp.validation import notices

_EACH_ALONE, _STRETCHES = 10, 5


def against_reference(result: Oximetry, reference: Reference) -> list[Comparison]:
    """For values that the result was not given."""
    rows, pct = rows_of(result, reference, result.spo2_pct.isfinite())
    if not len(rows):
        notices.warn("No reference value falls where there is a saturation, so no error is given. Check their times.")
    return _compared(result, "saturation", HeldOut(rows, pct, result.spo2_pct.cpu().numpy()[rows]))


def draws_left_out(result: Oximetry, draws: Reference, calibration: Calibration | None) -> list[Comparison]:
    """Each draw against the saturation that the other draws give. Of many, a fifth are left out at a time.

    ``calibration`` is one that the result was given, and not one that was fitted to these draws.
    """
    rows, pct = rows_of(result, draws, result.time_s.isfinite())
    places, (estimate, confidence) = np.arange(len(rows)), np.empty((2, len(rows)))
    folds, time_s = (
        places if len(rows) <= _EACH_ALONE else places * _STRETCHES // len(rows),
        result.time_s.cpu().numpy(),
    )
    for out in (folds == fold for fold in np.unique(folds)):
        with notices.collect():
            blind = with_saturation(result, calibration, None if out.all() else (time_s[rows[~out]], pct[~out]))
        estimate[out], confidence[out] = (own.cpu().numpy()[rows[out]] for own in (blind.spo2_pct, blind.confidence))
    return _compared(result, "saturation, draws left out", HeldOut(rows, pct, estimate), confidence)


def calibration_left_out(result: Oximetry, calibration: Calibration, held_out: HeldOut) -> list[Comparison]:
    """What the calibration gave for this recording's points while they were left out of its fit."""
    # Draws that anchor the result have raised its confidence too.
    with notices.collect():
        unanchored = with_saturation(result, calibration) if result.draws else result
    return _compared(unanchored, f"saturation, calibrated with {calibration.left_out} left out", held_out)


def _compared(
    result: Oximetry, quantity: str, pairs: HeldOut, confidence: np.ndarray | None = None
) -> list[Comparison]:
    confidence = result.confidence.cpu().numpy()[pairs.rows] if confidence is None else confidence
    columns = result.time_s.cpu().numpy()[pairs.rows], pairs.reference_pct, pairs.estimate_pct, confidence
    known = np.isfinite(pairs.estimate_pct)
    return [Comparison(result.source, quantity, "%", *(column[known] for column in columns))] * bool(known.any())
