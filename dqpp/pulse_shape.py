"""``dqpp.pulse_shapes``: synchronous averaging of beats, for any separator."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage, signal
from torch import Tensor

from dqpp.dsp.sampling import sinc_interpolate
from dqpp.errors import InputError
from dqpp.recording import Floats
from dqpp.result import Result, by_channel
from dqpp.separation import Separation, pace_of
from dqpp.validation import checks, notices
from rttraq.sources import BREATHING

POINTS = 64
_MATCH_S = 0.025
_THRESHOLD = 0.35  # tuned, as a share of the height of the beats nearby
_SHORTEST, _LONGEST = 0.6, 1.5  # of the period
_UNLIKE = 3.0  # robust standard deviations from the template
_MIN_BEATS = 3


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PulseShape(Result):
    """One source's beats, foot to foot and stretched to one length, in the input's units. Tensors are float64.

    Attributes:
        phase: The share of the beat at each point, shape ``(points,)``.
        mean: Of all beats, shape ``(points,)`` or ``(channels, points)`` as the input. NaN for a channel
            that has gaps in most beats.
        sd: Their standard deviation, same shape.
        beats: How many were averaged.
        rejected: How many more were unlike the template.
        group_time_s: When each run of consecutive beats begins, from the recording's start, shape ``(groups,)``.
        group_mean: Each run's mean, with a first axis of groups.
        group_sd: Its standard deviation.
        source: Whose beats they are.
        channels: The input's names for them.
    """

    phase: Tensor
    mean: Tensor
    sd: Tensor
    beats: int
    rejected: int
    group_time_s: Tensor
    group_mean: Tensor
    group_sd: Tensor
    source: str = "pulse"
    channels: tuple[str, ...] = ("1",)

    def _described(self) -> str:
        counts = f"{self.beats} beats, {self.rejected} rejected, {notices.counted(len(self.group_mean), 'group')}"
        return f"{self.source} in {notices.counted(len(self.channels), 'channel')}, {counts}"

    def _columns(self) -> dict[str, Floats]:
        parts = {"mean": self.mean, "sd": self.sd}
        plain = {name: part.cpu().numpy() for name, part in parts.items()}
        return {"phase": self.phase.cpu().numpy()} | (by_channel(self.channels, parts) if self.mean.ndim > 1 else plain)


def pulse_shapes(separation: Separation, *, beats: int = 50, reject: bool = True) -> dict[str, PulseShape]:
    """The mean beat of each pulse in which beats are found. Breathing is left out.

    The beats are found in the source, and cut from the source plus the residual, so that neither shape nor spread is
    the separator's own idea of them.

    Args:
        separation: From `separate`.
        beats: How many make a group. The paper takes 10, 20 or 50.
        reject: Leave out beats that are unlike the median beat.

    Example:
        >>> wave = np.sin(2 * np.pi * np.arange(500) / 25)
        >>> separation = dqpp.separate(wave, {"pulse": 60}, fs=25, method="masking")
        >>> dqpp.pulse_shapes(separation)["pulse"].mean.shape
        torch.Size([64])

    References:
        Böttrich, Laqua and Husar, Estimating the shape of the fetal pulse curve for transabdominal pulse oximetry.
    """
    if not isinstance(separation, Separation):
        raise InputError(f"pulse_shapes needs the result of dqpp.separate, not a {type(separation).__name__}.")
    checks.count("beats", beats)
    if any(bpm.isnan().any() for bpm in separation.rates_bpm.values()):
        raise InputError("This result was stored without its rates. Read its shapes.csv, or separate again.")
    (roles, tempo), shapes = pace_of(separation), {}
    for name, source in separation.sources.items():
        if roles[name] == BREATHING:
            continue
        waves = np.atleast_2d(source.cpu().numpy())
        period = 60 * separation.fs / separation.rates_bpm[name].cpu().numpy()
        feet = find_feet(waves, period, separation.fs / tempo)
        cut, starts = _cut(torch.atleast_2d(source + separation.unexplained), feet, period)
        rejects = checks.flag("reject", reject) and len(cut)
        kept = _like_template(cut) if rejects else cut.new_ones(len(cut), dtype=torch.bool)
        if kept.sum() < _MIN_BEATS:
            continue
        cut, count = cut[kept].reshape(-1, *source.shape[:-1], POINTS), int(kept.sum())
        groups = cut[: count // beats * beats].reshape(-1, beats, *cut.shape[1:])
        shapes[name] = PulseShape(
            phase=torch.arange(POINTS).to(cut) / POINTS,
            mean=cut.mean(0),
            sd=cut.std(0),
            beats=count,
            rejected=len(kept) - count,
            group_time_s=starts[kept][::beats][: len(groups)] / separation.fs,
            group_mean=groups.mean(1),
            group_sd=((groups - groups.mean(1, keepdim=True)).square().sum(1) / max(1, beats - 1)).sqrt(),
            source=name,
            channels=separation.channels or separation.recording.channels,
        )
    return shapes


def find_feet(waves: Floats, period: Floats, fs: float) -> Floats:
    """Where each beat of ``(channels, time)`` starts, in samples. ``period`` has a value a sample.

    With several channels, a beat counts if two agree on its peak and on its foot within 25 ms. If they mostly do not,
    only one of them sees the pulse, and the most regular is used alone.
    """
    found = [_landmarks(wave, period) for wave in np.nan_to_num(waves)]
    found = [marks for marks in found if len(marks) > 1]
    if len(found) < 2:
        return found[0][:, 0] if found else np.zeros(0)
    marks, matched = np.concatenate(found), []
    for channel in found:
        nearest = channel[np.interp(marks[:, 1], channel[:, 1], np.arange(len(channel))).round().astype(int)]
        matched.append(np.where((np.abs(nearest - marks) <= _MATCH_S * fs).all(1), nearest[:, 0], np.nan))
    agreed = np.array(matched)[:, np.isfinite(matched).sum(0) >= 2]
    regular = min(found, key=lambda at: np.mean(np.abs(np.diff(at[:, 0]) / period[at[1:, 0].astype(int)] - 1)))
    if agreed.shape[1] < len(regular):
        return regular[:, 0]
    feet = np.sort(np.nanmean(agreed, 0))
    # Each channel has named the same beat.
    beat = np.cumsum(np.diff(feet, prepend=feet[:1]) > _SHORTEST * period.min())
    return np.bincount(beat, feet) / np.bincount(beat)


def _landmarks(wave: Floats, period: Floats) -> Floats:
    """The foot and the peak of each beat, shape ``(beats, 2)``."""
    usual, wave = float(np.median(period)), wave / (np.abs(wave).max() or 1)
    wave = ndimage.gaussian_filter1d(wave, usual / 40) - ndimage.uniform_filter1d(wave, max(1, round(usual)))
    slope = np.diff(wave)
    # A beat rises faster than it falls. In raw light it points down.
    wave = wave * (1 if np.sum(slope**3) >= 0 else -1)
    height = _THRESHOLD * ndimage.maximum_filter1d(wave, round(2 * usual) + 1)
    peaks = signal.find_peaks(wave, height=np.maximum(height, 1e-300), distance=max(1, _SHORTEST * period.min()))[0]
    starts = np.floor(peaks - _SHORTEST * period[peaks]).astype(int)
    slope, marks = np.gradient(wave), []
    for start, peak in zip(starts, peaks, strict=True):
        if start >= 0 and (trough := start + wave[start:peak].argmin()) < peak:
            # Noise moves the minimum of a flat trough far. Where the upstroke's tangent meets its level, it does not.
            rise = trough + slope[trough : peak + 1].argmax()
            foot = max(trough, rise - (wave[rise] - wave[trough]) / max(slope[rise], 1e-300))
            marks.append((foot, peak + slope[peak] / max(2 * wave[peak] - wave[peak - 1] - wave[peak + 1], 1e-300)))
    return np.array(marks, dtype=float).reshape(-1, 2)


def _cut(waves: Tensor, feet: Floats, period: Floats) -> tuple[Tensor, Tensor]:
    """The whole beats without gaps, shape ``(beats, channels, points)``, less their own mean, and their starts."""
    lengths = np.diff(feet)
    share = lengths / period[feet[:-1].astype(int)]
    whole = (share > _SHORTEST) & (share < _LONGEST)
    starts, spans = (torch.from_numpy(values[whole]).to(waves) for values in (feet[:-1], lengths))
    places = starts[:, None] + spans[:, None] * torch.arange(POINTS).to(waves) / POINTS
    level = waves.nanmean(-1, keepdim=True)
    cut = sinc_interpolate(waves - level, places.flatten()).unflatten(-1, places.shape).transpose(0, 1)
    whole = cut.isfinite().all(-1)
    # A channel that has lost most beats gets no shape, rather than take them from the others.
    counted = 2 * whole.sum(0) >= whole.sum(0).max()
    valid = whole[:, counted].all(-1)
    return (cut - cut.mean(-1, keepdim=True)).where(counted[:, None], torch.nan)[valid], starts[valid]


def _like_template(cut: Tensor) -> Tensor:
    template = cut.median(0).values
    # Among beats that are all but equal, none is an outlier.
    distance = (cut - template).square().mean(-1).sqrt().maximum(0.02 * template.std(-1))
    distance = (distance / distance.median(0).values).nanmean(-1).nan_to_num(0)
    usual = distance.median()
    return distance <= usual + _UNLIKE * (1.4826 * (distance - usual).abs().median()).clamp(min=0.05)
