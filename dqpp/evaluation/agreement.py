"""Estimates against a reference: the pairs, and their error, bias and limits of agreement."""

import csv
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dqpp.recording import Floats
from dqpp.result import CONFIDENT
from dqpp.validation import notices
from dqpp.writers.series import write_rows

if TYPE_CHECKING:
    from dqpp.tracking import Track

COMPARISON = "comparison.csv"
SETTLE_S = 30
"""Rates count from this long after the recording's start."""

_Z = 1.96
_VALUES = ("time_s", "reference", "estimate", "confidence")


@dataclass(frozen=True, eq=False)
class Comparison:
    """One recording's estimates at the times of its reference values. The arrays have shape ``(pairs,)``."""

    source: str  # whose quantity it is
    quantity: str  # in words, such as rate. Comparisons of one source and quantity can be pooled.
    unit: str  # bpm or %
    time_s: Floats
    reference: Floats
    estimate: Floats
    confidence: Floats

    @property
    def title(self) -> str:
        return f"{self.source} {self.quantity}"

    @property
    def values(self) -> Floats:
        """The four arrays, shape ``(4, pairs)``."""
        return np.stack([self.time_s, self.reference, self.estimate, self.confidence])

    def confident(self) -> "Comparison":
        return Comparison(self.source, self.quantity, self.unit, *self.values[:, self.confidence >= CONFIDENT])


@dataclass(frozen=True)
class Limits:
    """How well estimates agree with a reference, in their unit. What the pairs do not suffice for is NaN."""

    recordings: int  # how many have pairs
    pairs: int
    mae: float  # the mean absolute error
    bias: float  # the mean of estimate less reference
    loa_low: float  # the lower 95 % limit of agreement
    loa_high: float
    r: float  # Pearson's correlation
    confident_share: float
    rmse: float  # the root mean square error, which the standard for pulse oximeters calls Arms

    @property
    def span(self) -> str | None:
        """The limits of agreement in words, if there are any."""
        return f"{self.loa_low:+z.1f} to {self.loa_high:+z.1f}" if self.pairs > 1 else None

    def __str__(self) -> str:
        limits = f", limits of agreement {self.span}" if self.span else ""
        return f"mean error {self.mae:.1f}, bias {self.bias:+z.1f}{limits}"


def limits(comparisons: Sequence[Comparison]) -> Limits:
    """Pool recordings, allowing for the repeated measures in each. Some must have pairs.

    The limits are the bias ± 1.96 standard deviations of one difference. Its variance is that within recordings plus
    that between them, from a one-way analysis of variance: ``MS_w + (MS_b - MS_w) / n₀``, where
    ``n₀ = (N² - Σ nᵢ²) / ((k - 1) N)`` for k recordings of nᵢ pairs. This is Bland and Altman's method for several
    observations per individual of a true value that varies.
    """
    groups = [pairs.estimate - pairs.reference for pairs in comparisons if len(pairs.time_s)]
    _, reference, estimate, confidence = np.hstack([pairs.values for pairs in comparisons])
    error, counts = estimate - reference, np.array([len(group) for group in groups], dtype=float)
    total, bias = len(error), float(error.mean())
    variance = sum(float(np.sum((group - group.mean()) ** 2)) for group in groups) / max(1, total - len(groups))
    if len(groups) > 1:
        between = sum(len(group) * (group.mean() - bias) ** 2 for group in groups) / (len(groups) - 1)
        variance += max(0, between - variance) * (len(groups) - 1) * total / (total**2 - np.sum(counts**2))
    reach = _Z * math.sqrt(variance) if total > 1 else math.nan
    r = float(np.corrcoef(estimate, reference)[0, 1]) if np.ptp(estimate) and np.ptp(reference) else math.nan
    share, rmse = float(np.mean(confidence >= CONFIDENT)), math.sqrt(np.mean(error**2))
    return Limits(len(groups), total, float(np.abs(error).mean()), bias, bias - reach, bias + reach, r, share, rmse)


def settled(
    time_s: Floats, rows: Sequence[Floats], truth: tuple[Floats, Floats], start_s: float
) -> tuple[Floats, Floats, Floats]:
    """The times and values of the truth once a method has settled, and the last of its ``rows`` at or before each."""
    step_s = round(time_s[1] - time_s[0], 6) if len(time_s) > 1 else 1
    kept = (truth[0] >= start_s + SETTLE_S * step_s) & (truth[0] < time_s[-1] + step_s) & (truth[1] > 0)
    return truth[0][kept], truth[1][kept], np.stack(rows)[:, np.searchsorted(time_s, truth[0][kept] + 1e-6) - 1]


def compare_rates(track: "Track", reference: Mapping[str, tuple[Floats, Floats]]) -> list[Comparison]:
    """For each source that has a reference, the faintest first. Zeros and blanks in a reference are signal loss."""
    time_s, comparisons = track.time_s.cpu().numpy(), []
    for name in (name for name in reversed(track.bpm) if name in reference):
        rows = [column[name].cpu().numpy() for column in (track.bpm, track.confidence)]
        at_s, true, (bpm, confidence) = settled(time_s, rows, reference[name], time_s[0] - track.step_s)
        if (known := np.isfinite(bpm)).any():
            comparisons.append(Comparison(name, "rate", "bpm", *(a[known] for a in (at_s, true, bpm, confidence))))
        else:
            notices.warn(
                f"The reference has no {name} rate within the recording after its first "
                f"{SETTLE_S * track.step_s:g} s, so no error is given. Check its times."
            )
    return comparisons


def rate_errors(comparisons: Sequence[Comparison]) -> tuple[str, dict[str, float | str | None]]:
    """What comparisons of rates add to a result's line, and to its figures."""
    line, figures = "", dict[str, float | str | None]()
    for pairs in comparisons:
        every, sure = limits([pairs]), pairs.confident()
        line += f". {pairs.title.capitalize()} against the reference, in bpm: {every}"
        values = {key: getattr(every, key) for key in ("mae", "bias", "loa_low", "loa_high")}
        values["confident_mae"] = limits([sure]).mae if len(sure.time_s) else math.nan
        figures |= {f"{pairs.source}_{key}_bpm": rounded(value) for key, value in values.items()}
    return line, figures


def rounded(value: float) -> float | None:
    """As a figure in ``summary.json``, which has no NaN."""
    return None if math.isnan(value) else round(value, 3)


def write_comparisons(path: Path, comparisons: Sequence[Comparison]) -> None:
    columns, rows = ("source", "quantity", "unit", *_VALUES), []
    for pairs in comparisons:
        rows += [(pairs.source, pairs.quantity, pairs.unit, *pair) for pair in pairs.values.T.round(3).tolist()]
    write_rows(path, columns, (dict(zip(columns, row, strict=True)) for row in rows))


def read_comparisons(path: Path) -> list[Comparison]:
    """What `write_comparisons` wrote. A file that is missing or damaged has none."""
    groups: dict[tuple[str, str, str], list[list[float]]] = {}
    try:
        with path.open(encoding="utf-8", newline="") as file:
            for row in csv.DictReader(file):
                key = row["source"], row["quantity"], row["unit"]
                groups.setdefault(key, []).append([float(row[name]) for name in _VALUES])
    except (OSError, ValueError, KeyError, TypeError, csv.Error):
        return []
    return [Comparison(*key, *np.array(pairs).T) for key, pairs in groups.items()]
