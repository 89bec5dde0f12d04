"""A curve from ratios to saturation that is fitted to reference values, and scored on those left out."""

import json
import math
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dqpp import __version__
from dqpp.errors import InputError
from dqpp.oximetry.correction import Correction, fit_correction
from dqpp.recording import Floats
from dqpp.validation import checks, notices
from dqpp.validation.overwrite import check_writable, replaced

FORMAT, FORMAT_VERSION = "dqpp calibration", 3

_SPARE_POINTS = 2
_MIN_SPAN_PCT = 5.0
_FOLDS = 5
_FEW_POINTS = 20
_LARGEST_FILE = 2**20
_KEPT_BY_VERSION_2 = 0.4  # the slope of its tissue model's values on today's, in simulation
_TRUST_SUBJECTS = 5  # how many subjects the tissue model's own word on its error counts as


class TooFewPoints(InputError):
    """The reference points fix no curve. They may still anchor one."""


class Detail(NamedTuple):
    """What all detectors say at each reference point.

    Attributes:
        tissue_pct: The tissue model's saturation, if ``distances_cm`` are known.
        tissue_error: Its standard deviation.
        inputs: The `regressors`, shape ``(points, any)``.
    """

    detectors: int
    distances_cm: tuple[float, ...] | None
    tissue_pct: Floats
    tissue_error: Floats
    inputs: Floats


@dataclass(frozen=True, kw_only=True)
class Agreement:
    """Estimates against reference values, in points of saturation.

    Attributes:
        points: How many were compared.
        r: Pearson's correlation. None if either does not vary.
        bias: The mean of estimate less reference.
        mae: The mean absolute error.
        rmse: The root mean square error.
    """

    points: int
    r: float | None
    bias: float
    mae: float
    rmse: float

    @classmethod
    def of(cls, estimate: Floats, reference: Floats) -> "Agreement":
        error, varies = estimate - reference, np.ptp(estimate) > 0 and np.ptp(reference) > 0
        return cls(
            points=len(error),
            r=float(np.corrcoef(estimate, reference)[0, 1]) if varies else None,
            bias=float(error.mean()),
            mae=float(np.abs(error).mean()),
            rmse=float(np.sqrt(np.mean(error**2))),
        )

    def __str__(self) -> str:
        r = "" if self.r is None else f"r {self.r:.2f}, "
        return f"{r}bias {self.bias:+.1f}, mean error {self.mae:.1f}, RMS error {self.rmse:.1f} on {self.points} points"


@dataclass(frozen=True, kw_only=True, repr=False)
class Calibration:
    """The saturation in per cent as ``intercept + sum(coefficients[i][k] * ratio[i] ** (k + 1))``.

    With several detectors, `dqpp.spo2` adds ``correction`` to that, or to the tissue model's value in its place.

    Attributes:
        wavelengths_nm: Rising. Ratio i is that of wavelength i to the last.
        source: The pulse that it was fitted for.
        ranges: The lowest and highest value of each ratio in the fit.
        left_out: What was left out in turn for ``agreement``: ``subjects``, ``stretches`` or ``points``.
        agreement: On what was left out, with any correction.
        guessing_mae: The mean error, on the same, of always guessing the mean of the rest.
        subjects: How many were left out in turn, or 1.
        correction: From every detector's features, if it was fitted across subjects.
    """

    wavelengths_nm: tuple[float, ...]
    source: str
    intercept: float
    coefficients: tuple[tuple[float, ...], ...]
    ranges: tuple[tuple[float, ...], ...]
    left_out: str
    agreement: Agreement
    guessing_mae: float
    subjects: int = 1
    correction: Correction | None = None

    def __repr__(self) -> str:
        wavelengths = " and ".join(f"{nm:g}" for nm in self.wavelengths_nm)
        return f"<Calibration: {self.source} at {wavelengths} nm; {self.left_out} left out: {self.agreement}>"

    def __call__(self, ratios: Tensor) -> Tensor:
        """The polynomial alone, from ``(..., wavelengths - 1, time)`` to ``(..., time)``."""
        weights = ratios.new_tensor(self.coefficients)
        powers = ratios[..., None] ** torch.arange(1, weights.shape[1] + 1).to(ratios)
        return self.intercept + (powers * weights[:, None]).sum((-3, -1))

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a JSON file that `load` reads."""
        path = Path(path)
        check_writable(path.parent, [path.name], overwrite=overwrite)
        head = {"format": FORMAT, "format_version": FORMAT_VERSION, "package_version": __version__}
        with replaced(path) as draft:
            draft.write_text(json.dumps(head | asdict(self), indent=2) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Calibration":
        """Read what `save` or ``dqpp spo2 sao2=FILE`` wrote."""
        wrong = InputError(f"{path} is not a whole calibration. Give the calibration.json of dqpp spo2 sao2=FILE.")
        try:
            with open(path, "rb") as file:
                stored = json.loads(file.read(_LARGEST_FILE))
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}. Check the path of calibration=.") from None
        except (ValueError, RecursionError):
            raise wrong from None
        if not isinstance(stored, dict) or stored.get("format") != FORMAT:
            raise wrong
        if (version := stored.get("format_version", 0)) not in range(1, FORMAT_VERSION + 1):
            raise InputError(f"{path} has format version {version}, and this is dqpp {__version__}. Upgrade dqpp.")
        if (loaded := cls._from_fields(stored, version)) is None:
            raise wrong
        return loaded

    @classmethod
    def _from_fields(cls, stored: dict[str, Any], version: int) -> "Calibration | None":
        """None if they are not whole."""
        if version == 1:  # it did not count its subjects
            stored = stored | {"subjects": 2 if stored.get("left_out") == "subjects" else 1, "correction": None}
        try:
            tables = {key: tuple(tuple(map(_finite, row)) for row in stored[key]) for key in ("coefficients", "ranges")}
            scores = {key: _finite(stored["agreement"][key]) for key in ("bias", "mae", "rmse")}
            r, points = stored["agreement"]["r"], int(stored["agreement"]["points"])
            loaded = cls(
                wavelengths_nm=tuple(map(_finite, stored["wavelengths_nm"])),
                source=str(stored["source"]),
                intercept=_finite(stored["intercept"]),
                coefficients=tables["coefficients"],
                ranges=tables["ranges"],
                left_out=str(stored["left_out"]),
                agreement=Agreement(points=points, r=r if r is None else _finite(r), **scores),
                guessing_mae=_finite(stored["guessing_mae"]),
                subjects=max(1, int(stored["subjects"])),
                correction=_correction(stored["correction"], len(stored["wavelengths_nm"]), version),
            )
            count, (rows, degree) = len(loaded.wavelengths_nm) - 1, np.shape(loaded.coefficients)
            if rows == count and degree and np.shape(loaded.ranges) == (count, 2):
                return loaded
        except (KeyError, TypeError, ValueError, OverflowError):
            pass
        return None


def fit(
    subjects: Sequence[tuple[Floats, Floats]],
    wavelengths_nm: Sequence[float],
    source: str,
    degree: int,
    detail: Detail | None = None,
    held_out: Floats | None = None,
) -> Calibration:
    """Least squares on each subject's ratios ``(points, wavelengths - 1)`` and saturations ``(points,)``.

    With several subjects each is left out in turn, also from the choice of a correction's ridge. One subject's many
    points are left out a fifth at a time, since a reference oximeter's neighbouring rows all but repeat each other.
    ``held_out`` is filled with the estimate of each point while it was left out.
    """
    ratios, pct = (np.concatenate(column) for column in zip(*subjects, strict=True))
    powers = ratios[..., None] ** np.arange(1, checks.count("degree", degree) + 1)
    design = np.c_[np.ones(len(pct)), powers.reshape(len(pct), ratios.shape[1] * degree)]
    if len(pct) < (needed := design.shape[1] + _SPARE_POINTS):
        raise TooFewPoints(
            f"There are too few reference points: {len(pct)} fall where the pulse is clear, and fitting and "
            f"checking a calibration takes {needed}. Give more, and check that their times are the recording's."
        )
    if np.ptp(pct) < _MIN_SPAN_PCT:
        raise TooFewPoints(
            f"The reference points span only {pct.min():g} to {pct.max():g} %, which fixes no slope. "
            f"Give points that lie at least {_MIN_SPAN_PCT:g} apart."
        )
    left_out, folds = _folds([len(points) for _, points in subjects], design.shape[1])
    count, detail = (len(np.unique(folds)), detail) if left_out == "subjects" else (1, None)

    def fitted(used: np.ndarray) -> tuple[Floats, Correction | None, Floats]:
        """The polynomial and the correction from some points, and their estimate at all."""
        weights = np.linalg.lstsq(design[used], pct[used])[0]
        if detail is None:
            return weights, None, design @ weights
        first = detail.tissue_pct if detail.distances_cm else design @ weights
        correction = fit_correction(first[used], detail.inputs[used], pct[used], folds[used], *detail[:2])
        return weights, correction, first + correction(first, detail.inputs)

    estimate, guess = np.empty((2, len(pct)))
    for fold in np.unique(folds):
        out = folds == fold
        estimate[out], guess[out] = fitted(~out)[2][out], pct[~out].mean()
    if held_out is not None:
        held_out[:] = estimate.clip(0, 100)
    weights, correction, _ = fitted(np.ones(len(pct), dtype=bool))
    if correction and detail and detail.distances_cm:
        excess = np.mean(((estimate - pct) / detail.tissue_error) ** 2)
        scale = math.sqrt((count * excess + _TRUST_SUBJECTS) / (count + _TRUST_SUBJECTS))
        correction = replace(correction, error_scale=scale)
    elif correction and not any(correction.weights):
        correction = None
    calibration = Calibration(
        wavelengths_nm=tuple(wavelengths_nm),
        source=source,
        intercept=float(weights[0]),
        coefficients=tuple(map(tuple, weights[1:].reshape(-1, degree).tolist())),
        ranges=tuple(zip(ratios.min(0).tolist(), ratios.max(0).tolist(), strict=True)),
        left_out=left_out,
        agreement=Agreement.of(estimate.clip(0, 100), pct),
        guessing_mae=float(np.abs(guess - pct).mean()),
        subjects=count,
        correction=correction,
    )
    if any(not len(points) for _, points in subjects):
        notices.warn("Some subjects have no reference point where the pulse is clear, and are not in the calibration.")
    return calibration


def _correction(stored: Any, wavelengths: int, version: int) -> Correction | None:
    if stored is None:
        return None
    centre, scale, weights = (tuple(map(_finite, stored[key])) for key in ("centre", "scale", "weights"))
    detectors, distances_cm = int(stored["detectors"]), stored["distances_cm"]
    inputs = 1 + detectors + (3 * detectors - 1) * (wavelengths - 1)
    whole = {len(centre), len(scale), len(weights)} == {inputs} and min(*scale, _finite(stored["error_scale"])) > 0
    if not whole or (distances_cm is not None and len(distances_cm) != detectors):
        raise ValueError(stored)
    return Correction(
        detectors=detectors,
        distances_cm=distances_cm and tuple(map(_finite, distances_cm)),
        offset=_finite(stored["offset"]),
        centre=centre,
        scale=scale,
        weights=weights,
        error_scale=float(stored["error_scale"]),
        kept=_finite(stored["kept"]) if version > 2 else _KEPT_BY_VERSION_2 if distances_cm else 1.0,
    )


def _folds(counts: Sequence[int], unknowns: int) -> tuple[str, Floats]:
    total = sum(counts)
    if total - max(counts) > unknowns:
        return "subjects", np.repeat(np.arange(len(counts), dtype=float), counts)
    points = np.arange(float(total))
    return ("points", points) if total <= _FEW_POINTS else ("stretches", points * _FOLDS // total)


def _finite(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(value)
    return float(value)
