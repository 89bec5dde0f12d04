"""``dqpp.fecg``: maternal and fetal beats from abdominal ECG."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy.ndimage import maximum_filter1d, uniform_filter1d
from torch import Tensor

from dqpp import config
from dqpp.ecg.delays import Delay, measure_delays
from dqpp.ecg.detector import SOURCES, TRACE, Detection, Detector, Problem
from dqpp.ecg.live import played
from dqpp.ecg.preprocessing import is_idle, require_rate
from dqpp.errors import InputError
from dqpp.recording import Floats, Recording, runs, varies
from dqpp.result import CONFIDENT, Result
from dqpp.tracking import OUTSIDE_S, Track, warn_of_rhythm_outside
from dqpp.validation import checks, notices
from dqpp.validation.given import as_recording, device_for

_SHORTEST_S, _LIVE_START_S = 5, 9
_LOWEST_PPG_FS = 20
_AROUND_S = 61
_DOUBTFUL_SHARE = 0.5
# By whether the mother is seen, and whether there are fetal beats.
_FETAL_DOUBTS = {
    (True, True): "at most a faint fetus shows in {}, so its beats are guesses too. Add leads, or move the electrodes.",
    (True, False): "no fetus shows in {}, only the mother. Add leads, or move the electrodes.",
    (False, True): "a rhythm shows in {} but no mother beside it, so it may be hers or a machine's. Add leads.",
    (False, False): "no heart shows in {}, the fetus's or the mother's. Check that the electrodes touch the skin.",
}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Heartbeats(Result):
    """The sources are ``maternal`` and ``fetal``. Tensors are float64, and times are on the recording's clock.

    Attributes:
        beats_s: By source, shape ``(beats,)``, rising. There are none where the signal holds no trace of the source.
        rates: A rate and a confidence for each second.
        fetal_ecg: The leads without the mother's ECG, shape ``(channels, time)``, at the recording's rate and in its
            units. NaN in gaps and in dead leads.
        delays: From her ECG to her PPG. Empty without a PPG that follows the ECG.
        fs: The recording's sampling rate in Hz.
        channels: Its leads' names.
        start_s: The time of its first sample.
    """

    beats_s: dict[str, Tensor]
    rates: Track
    fetal_ecg: Tensor
    delays: tuple[Delay, ...]
    fs: float = 1000.0
    channels: tuple[str, ...] = ()
    start_s: float = 0.0

    def _described(self) -> str:
        beats = " and ".join(f"{len(times_s)} {name}" for name, times_s in self.beats_s.items())
        return f"{beats} beats in {self.rates._described()}"

    def _columns(self) -> dict[str, np.ndarray]:
        time_s = np.concatenate([times_s.cpu().numpy() for times_s in self.beats_s.values()])
        source, order = np.repeat(list(self.beats_s), list(map(len, self.beats_s.values()))), time_s.argsort()
        return {"time_s": time_s[order], "source": source[order]}


def fecg(
    recording: Recording | ArrayLike | Tensor,
    *,
    fs: float | None = None,
    detector: str | Detector | None = None,
    ppg: Recording | ArrayLike | Tensor | None = None,
    causal: bool = False,
    device: str | torch.device | None = None,
    progress: Callable[[float], None] | None = None,
) -> Heartbeats:
    """Find the mother's and the fetus's beats in abdominal ECG. ``None`` means the command's default.

    Args:
        recording: A `Recording`, a DataFrame, or an array or tensor of shape ``(time,)`` or ``(leads, time)``. NaN
            marks a gap.
        fs: Sampling rate in Hz. An array or tensor needs it.
        detector: ``matched`` or ``lullaby``.
        ppg: The mother's PPG: a `Recording` of one channel at any rate, on the same clock, or an array or tensor of
            shape ``(time,)`` on the ECG's samples.
        causal: Use only the past. A rate uses only the samples up to its time, and a beat those of the next 3 s, or
            of the first 9 s.
        device: Where to compute, and where the result goes. By default a tensor stays on its device.
        progress: Called with the finished share of the work, from 0 to 1.

    Raises:
        InputError: The recording or a setting cannot be used.

    Example:
        >>> from synth import AbdominalEcg
        >>> leads = AbdominalEcg(duration_s=8, fs=250, leads=2).render(seed=0).leads
        >>> round(dqpp.fecg(leads, fs=250).rates.bpm["fetal"].median().item(), -1)
        140.0
    """
    chosen = detector if isinstance(detector, Detector) else _named(None if detector is None else str(detector))
    device = device_for(recording, device)
    ecg = as_recording(recording, fs, causal=checks.flag("causal", causal))
    require_rate(ecg.fs)
    if (duration_s := ecg.data.shape[1] / ecg.fs) < _SHORTEST_S:
        raise InputError(f"{duration_s:.3g} s of ECG is too short. Give at least {_SHORTEST_S} s, and check fs.")
    if not varies(ecg.data).any():
        raise InputError("Every lead is flat or empty, so there is no ECG. Check the electrodes and the export.")
    pulse = None if ppg is None else _as_ppg(ppg, ecg, causal)
    problem = Problem(ecg.data, ecg.fs, None if pulse is None else _zero_order_hold(pulse, ecg), device)
    progress = progress or (lambda share: None)
    found = played(chosen, problem, ecg.channels, progress) if causal else _whole(chosen, problem, ecg, progress)
    end_s = (ecg.data.shape[1] - 1) / ecg.fs
    beats_s = [ecg.start_s + times_s[(times_s >= 0) & (times_s <= end_s)] for times_s in found.beats_s]
    delays = () if pulse is None else measure_delays(ecg, pulse, beats_s[0])
    if pulse is not None and not delays:
        notices.warn(
            "The PPG's pulses do not follow the mother's beats, so it was of no help. Check its clock and rate."
        )
    if causal:
        _warn_of_low_confidence(found, ecg, ecg.data, is_live=True)

    def by_source(rows: Floats | list[Floats]) -> dict[str, Tensor]:
        return {name: torch.tensor(row, device=device) for name, row in zip(SOURCES, rows, strict=True)}

    time_s = ecg.start_s + torch.arange(1, problem.seconds + 1, dtype=torch.float64, device=device)
    return Heartbeats(
        beats_s=by_source(beats_s),
        rates=Track(time_s=time_s, bpm=by_source(found.bpm), confidence=by_source(found.confidence)),
        fetal_ecg=torch.as_tensor(np.where(np.isnan(ecg.data), np.nan, found.fetal_ecg), device=device),
        delays=delays,
        fs=ecg.fs,
        channels=tuple(ecg.channels),
        start_s=ecg.start_s,
    )


def _whole(detector: Detector, problem: Problem, ecg: Recording, progress: Callable[[float], None]) -> Detection:
    """Judge the leads, the beats and the rates by the whole recording."""
    usable, has_ecg = _usable_leads(ecg)
    # In units of their own size, leads in volts and in counts meet the same thresholds.
    level, scale = np.nanmean(ecg.data[usable], 1, keepdims=True), np.nanstd(ecg.data[usable], 1, keepdims=True)
    found = detector(problem._replace(leads=(ecg.data[usable] - level) / scale), progress)
    fetal_ecg = np.full_like(ecg.data, np.nan)
    fetal_ecg[usable] = found.fetal_ecg * scale
    found = found._replace(confidence=found.confidence * has_ecg, fetal_ecg=fetal_ecg)
    found = found._replace(beats_s=_supported(found))
    _warn_of_low_confidence(found, ecg, ecg.data[usable])
    found.confidence[1, _outside_band(found, detector, ecg.start_s)] = 0
    return found


@functools.cache
def _named(name: str | None) -> Detector:
    """Composing a config takes as long as Lullaby does for half a minute of ECG."""
    if name is not None and name not in (options := config.options("detector")):
        raise InputError(f"There is no detector called {name!r}. {notices.choices(name, options)}")
    built: Detector = config.build(config.compose("fecg", [] if name is None else [f"detector={name}"]), "detector")
    return built


def _usable_leads(ecg: Recording) -> tuple[np.ndarray, bool]:
    """The leads to search, and whether they can hold an ECG. Idle ones are searched only if there are no others."""
    usable = varies(ecg.data)
    for name in np.array(ecg.channels)[~usable]:
        notices.warn(f"Lead {name} is flat or empty, and was left out.")
    idle = usable & [moves and is_idle(lead) for moves, lead in zip(usable, ecg.data, strict=True)]
    for name in np.array(ecg.channels)[idle]:
        notices.warn(f"Lead {name} moves by only a few counts, as an idle input does, and was not taken for an ECG.")
    return (usable & ~idle, True) if (usable & ~idle).any() else (usable, False)


def _as_ppg(ppg: Recording | ArrayLike | Tensor, ecg: Recording, causal: bool) -> Recording:
    if not isinstance(ppg, Recording):
        samples = Recording(ppg, ecg.fs).data
        if samples.shape != (1, ecg.data.shape[1]):
            raise InputError(
                f"The PPG has shape {samples.shape}, and the ECG {ecg.data.shape[1]} samples. "
                "Give one channel of that length, or a dqpp.Recording with its own rate."
            )
        ppg = Recording(samples, ecg.fs, ["PPG"], start_s=ecg.start_s)
    if len(ppg.channels) > 1:
        raise InputError(f"The PPG has several channels. Choose one with ppg_channel= from: {', '.join(ppg.channels)}.")
    if ppg.fs < _LOWEST_PPG_FS:
        raise InputError(f"The PPG has {ppg.fs:g} Hz, too slow to time its pulses. Give at least {_LOWEST_PPG_FS} Hz.")
    spans_s = [(float(given.start_s), float(given.time_s[-1])) for given in (ppg, ecg)]
    if min(end for _, end in spans_s) - max(start for start, _ in spans_s) < _SHORTEST_S - 1:
        raise InputError(
            f"The PPG covers {notices.spans(spans_s[:1])} and the ECG {notices.spans(spans_s[1:])}. "
            "Give both on one clock, with several seconds in common."
        )
    return as_recording(ppg, None, causal=causal)


def _zero_order_hold(ppg: Recording, ecg: Recording) -> Floats:
    """The PPG's latest value at each sample of the ECG, which keeps a live detector causal. NaN outside it."""
    latest = np.floor((ecg.start_s - ppg.start_s + np.arange(ecg.data.shape[1]) / ecg.fs) * ppg.fs + 1e-6)
    values = np.r_[np.nan, ppg.data[0], np.nan][latest.clip(-1, ppg.data.shape[1]).astype(int) + 1]
    return values / (np.fmax.reduce(np.abs(values), initial=0) or 1)


def _supported(found: Detection) -> list[Floats]:
    """A detector always has a best beat sequence. Keep its beats only near seconds with some confidence."""
    kept = []
    for beats_s, confidence in zip(found.beats_s, found.confidence, strict=True):
        near = (uniform_filter1d(confidence, _AROUND_S) >= TRACE) | (maximum_filter1d(confidence, 5) >= CONFIDENT)
        kept.append(beats_s[near[beats_s.astype(int).clip(0, len(near) - 1)]])
    return kept


def _outside_band(found: Detection, detector: Detector, start_s: float) -> np.ndarray:
    """The seconds in which the fetal rate is outside the band, with a warning if it surely is."""
    bpm, band_bpm = found.bpm[1], detector.band_bpm
    outside = detector.is_outside(bpm)
    sure = outside & (found.confidence[1] >= CONFIDENT)
    if sure.sum() >= OUTSIDE_S:
        when = notices.spans([(start_s + first + 1, start_s + end) for first, end in runs(sure).tolist()])
        warn_of_rhythm_outside("fetal", float(np.median(bpm[sure])), band_bpm, when, "detector.band_bpm")
    return outside


def _warn_of_low_confidence(found: Detection, ecg: Recording, leads: Floats, is_live: bool = False) -> None:
    """Say why confidence is low, where it is."""
    gaps = runs(~np.any(np.isfinite(leads), axis=0))
    if spans_s := [(start, end) for start, end in (ecg.start_s + gaps / ecg.fs).tolist() if end - start > 0.2]:
        notices.warn(f"Confidence is low where every lead is missing, flat or clipped: {notices.spans(spans_s)}.")
    if is_live and ecg.data.shape[1] < _LIVE_START_S * ecg.fs:
        notices.warn(f"Causal detection needs {_LIVE_START_S} s to start. Give a longer recording, or causal=false.")
        return
    first = int((found.bpm[0] > 0).argmax()) + is_live  # a live detector's start says nothing of the leads
    shares = np.mean(found.confidence[:, min(first, found.bpm.shape[1] - 1) :] < CONFIDENT, 1)
    where = f"lead {ecg.channels[0]}" if len(ecg.channels) == 1 else "these leads"
    causes = (
        "no regular QRS complex stands clear of the noise. Check that the channels are ECG leads, and fs.",
        _FETAL_DOUBTS[bool(shares[0] <= _DOUBTFUL_SHARE), len(found.beats_s[1]) > 0].format(where),
    )
    for name, share, cause in zip(SOURCES, shares, causes, strict=True):
        if share > _DOUBTFUL_SHARE:
            notices.warn(f"The {name} rate is a guess for {share:.0%} of the time: {cause}")
