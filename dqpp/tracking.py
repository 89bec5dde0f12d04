"""``dqpp.track``: rates and their confidence from a recording alone."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any, TypedDict, Unpack, overload

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dqpp import config
from dqpp.config import Settings
from dqpp.errors import InputError, as_input_error
from dqpp.io.device import Distances, distances_by_channel
from dqpp.io.motion import Motion, resample_motion, split_motion
from dqpp.pacing import on_clock
from dqpp.recording import Floats, Recording, runs
from dqpp.result import CONFIDENT, Result
from dqpp.validation import checks, notices
from dqpp.validation.given import (
    about,
    as_given,
    as_recording,
    check_channels,
    check_duration,
    device_for,
    is_batch,
    motion_of_each,
)
from dqpp.validation.rates import in_bpm
from dqpp.validation.roles import ALIKE, Roles
from dqpp.weights import Arrays, read_weights, seeded
from rttraq import Rows, Tracker
from rttraq.batches import Stream, first_state, track_streams
from rttraq.joint.models import Models
from rttraq.joint.released import released_models
from rttraq.paced import Paced
from rttraq.sources import BREATHING, FAINT, roles_of, tempo_of, usual_rates

OUTSIDE_S = 5
"""Outside a band for less than this is no rhythm."""

WEIGHTS_VERSION = 4
SHIPPED_WEIGHTS = Path(__file__).parent / "training/joint.npz"

_SHORTEST_S = 5
_DOUBTFUL_SHARE, _FOUND_SHARE = 0.5, 0.1  # tuned: shares of the time


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Track(Result):
    """A row a second, or for rates that no human has, a row every `step_s`. All tensors are float64 ``(rows,)``.

    Attributes:
        time_s: On the recording's clock, from one step after its start.
        bpm: By source, always the best estimate.
        confidence: By source, from 0 to 1. Under 0.5 the signal does not support the rate.
    """

    time_s: Tensor
    bpm: dict[str, Tensor]
    confidence: dict[str, Tensor]

    @property
    def step_s(self) -> float:
        """From one row to the next."""
        rows = len(self.time_s)
        return round(float(self.time_s[-1] - self.time_s[0]) / (rows - 1), 9) if rows > 1 else 1.0

    def _described(self) -> str:
        return f"{len(self.time_s) * self.step_s:.6g} s, {rates_in_words(self)}"

    def _columns(self) -> dict[str, Floats]:
        columns = {"time_s": self.time_s} | {f"{name}_bpm": bpm for name, bpm in self.bpm.items()}
        columns |= {f"{name}_confidence": value for name, value in self.confidence.items()}
        return {name: values.cpu().numpy() for name, values in columns.items()}


class LiveTracker:
    """Turns one stream's blocks ``(channels + motion, time)`` into `Rows`, and remembers where it was."""

    def __init__(
        self, tracker: Tracker, channels: int, motion: int = 0, distances_cm: Mapping[str, float] | None = None
    ) -> None:
        motion = _axes_used(tracker, motion)
        self.tracker, self.used = tracker, channels + motion
        self.state = first_state(tracker, 1, self.used, motion, list(distances_cm.values()) if distances_cm else None)
        self.outside_s = [0] * len(tracker.names)

    def __call__(self, block: Tensor) -> Rows:
        """Also warns, once for each source, when its rhythm has left its band."""
        rows: Rows
        rows, self.state = self.tracker(block[None, : self.used], self.state)
        for source, outside in enumerate(_outside(rows, self.tracker)):
            before_s = self.outside_s[source]
            self.outside_s[source] += int(outside.sum())
            if before_s < OUTSIDE_S <= self.outside_s[source]:
                when = f"first seen by {notices.seconds(float(rows.time_s[outside][OUTSIDE_S - before_s - 1]))} s"
                _warn_of_rhythm(self.tracker, source, rows.bpm[0, source, outside], when)
        return rows


class _Options(TypedDict, total=False):
    fs: float | None
    sources: str | Mapping[str, Sequence[float]] | None
    roles: Roles | None
    tracker: str | Tracker | None
    causal: bool
    motion: "Motion | Sequence[Motion | None] | None"
    distances_cm: Distances | None
    device: str | torch.device | None
    progress: Callable[[float], None] | None


@overload
def track(recording: Sequence[Recording], **options: Unpack[_Options]) -> list[Track]: ...
@overload
def track(recording: Recording | ArrayLike | Tensor, **options: Unpack[_Options]) -> Track: ...
def track(
    recording: Recording | ArrayLike | Tensor | Sequence[Recording | ArrayLike | Tensor],
    *,
    fs: float | None = None,
    sources: str | Mapping[str, Sequence[float]] | None = None,
    roles: Roles | None = None,
    tracker: str | Tracker | None = None,
    causal: bool = True,
    motion: "Motion | Sequence[Motion | None] | None" = None,
    distances_cm: Distances | None = None,
    device: str | torch.device | None = None,
    progress: Callable[[float], None] | None = None,
) -> Track | list[Track]:
    """Track the rates of the sources in a recording, or in a list of them. ``None`` means the command's default.

    Args:
        recording: A `Recording`, or an array or tensor of shape ``(time,)`` or ``(channels, time)``, or a
            DataFrame with a column for each channel. NaN marks a gap. A list of recordings, of any lengths, rates and
            channels, is tracked as a batch and gives a list. But a list of ``(time,)`` arrays that are all equally
            long is the channels of one recording, so make each a `Recording`.
        fs: Sampling rate in Hz. An array or tensor needs it, and so does a DataFrame without times.
        sources: As for `make_tracker`.
        roles: Likewise.
        tracker: The name of a tracker, or one from `make_tracker`, which has its sources already.
        causal: False lets each row use the later samples too.
        motion: An accelerometer, which is never taken for a pulse: the names of its channels in the recording, a
            `Recording` at any rate on the same clock, or an array or tensor ``(axes, time)`` on the same samples.
            For a batch, the names, or a list with an entry or None for each recording.
        distances_cm: From the light sources: one for each detector or for each channel, in order, or by the channels'
            names. The joint tracker then first looks for the fetus in the far ones.
        device: Where to compute. By default a tensor stays on its device, and a batch goes to that of its first.
        progress: Called with the finished share of the work, from 0 to 1.

    Raises:
        InputError: The recording or a setting cannot be used. In a batch, errors and warnings start with the
            recording's place, as in ``recording[3]``.

    Example:
        >>> pulse = np.sin(np.pi * 1.2 * np.arange(1000) / 50) ** 4
        >>> round(float(dqpp.track(pulse, fs=50, sources={"pulse": [40, 200]}).bpm["pulse"][-1]))
        72
    """
    many, causal = is_batch(recording), checks.flag("causal", causal)
    given: Any = recording if many else [recording]
    motions: Any = motion_of_each(motion, len(given)) if many else [motion]
    device = device_for(given[0], device)

    @cache
    def tracker_at(rate: float) -> Tracker:
        if not isinstance(tracker, Tracker):
            return make_tracker(rate, sources=sources, roles=roles, tracker=tracker)
        if sources is not None or roles is not None or tracker.fs != rate:
            raise InputError(
                f"The tracker has its own sources and rate, {tracker.fs:g} Hz. Make one for this recording."
            )
        return tracker

    streams, starts_s, results = [], [], []
    for number, item in enumerate(given):
        with about(number if many else None):
            item = as_given(item, fs)
            streams.append(as_stream(item, motions[number], tracker_at, causal, distances_cm))
            starts_s.append(item.start_s)
    for number, rows in enumerate(track_streams(streams, causal, device, progress or (lambda share: None))):
        with about(number if many else None):
            results.append(as_track(rows, streams[number].tracker, starts_s[number]))
    return results if many else results[0]


def as_stream(
    recording: Recording,
    motion: "Motion | None",
    tracker_at: Callable[[float], Tracker],
    causal: bool,
    distances_cm: Distances | None,
) -> Stream:
    """Check a recording, and join it with its motion and with the tracker for its sampling rate."""
    pulses, moved = split_motion(recording, motion)
    checked = as_recording(pulses, None, causal=causal)
    check_channels(checked)
    tracker, samples = tracker_at(checked.fs), checked.data
    check_duration(samples.shape[1] / checked.fs, checked.fs, _SHORTEST_S / tracker.tempo)
    if not causal and not tracker.can_smooth:
        raise InputError("This tracker only runs live. Leave out causal=false, or choose tracker=joint.")
    if moved is not None and _axes_used(tracker, len(moved.data)):
        samples = np.vstack([samples, resample_motion(moved, checked, causal=causal)])
    known = distances_by_channel(checked.channels, distances_cm)
    return Stream(
        tracker, torch.as_tensor(samples), len(samples) - len(checked.data), tuple(known.values()) if known else None
    )


def as_track(rows: Rows, tracker: Tracker, start_s: float) -> Track:
    """One stream's rows on its recording's clock, with warnings of what is doubtful in them."""
    bpm, confidence = (dict(zip(tracker.names, values[0].double(), strict=True)) for values in rows[1:3])
    result = Track(time_s=start_s + rows.time_s, bpm=bpm, confidence=confidence)
    _warn_of_rhythms_outside(rows, tracker, start_s)
    _warn_of_low_confidence(result, rows.intact[0], tracker.role_of)
    return result


def make_tracker(
    fs: float,
    *,
    sources: str | Mapping[str, Sequence[float]] | None = None,
    roles: Roles | None = None,
    tracker: str | None = None,
    weights: str | os.PathLike[str] | None = None,
) -> Tracker:
    """A tracker for a live stream: ``rows, state = tracker(block, state)``, from ``tracker.initial_state(...)``.

    Args:
        fs: Sampling rate in Hz.
        sources: A preset's name, or each source's lowest and highest rate in bpm, from slow to fast. Under a
            name such as ``shaft_hz`` they are in Hz. They may be at any time scale.
        roles: By name, ``breathing``, ``pulse`` or ``faint``. By default they follow from the names and the rates.
        tracker: Its name.
        weights: A file from ``dqpp train``, for the joint tracker.

    Example:
        >>> tracker = dqpp.make_tracker(50, sources="adult")
        >>> rows, state = tracker(torch.zeros(1, 2, 151), tracker.initial_state(streams=1, channels=2))
        >>> rows.time_s.tolist()
        [1.0, 2.0, 3.0]
    """
    chosen = {"tracker": tracker, "sources": None if isinstance(sources, Mapping) else sources}
    for group, option in chosen.items():
        if option is not None and option not in config.options(group):
            raise InputError(
                f"There is no {group} called {option!r}. {notices.choices(str(option), config.options(group))}"
            )
    settings = config.compose("tracking", [f"{group}={option}" for group, option in chosen.items() if option])
    if isinstance(sources, Mapping):
        settings["bands"] = sources
    return tracker_from(settings | {"weights": weights, "roles": roles}, fs)


def tracker_from(settings: Settings, fs: float) -> Tracker:
    """Build what the keys of ``conf/tracking.yaml`` describe."""
    bands, stated, fs, extra = _bands(settings), settings.get("roles"), checks.positive("fs", fs), {}
    if settings["weights"] is not None:
        if "models" not in settings["tracker"]:
            raise InputError("This tracker has no weights. Leave out weights=, or choose tracker=joint.")
        extra["models"] = load_models(os.fspath(settings["weights"]))
    make = config.build(settings, "tracker")
    kind = getattr(make, "func", make)

    def built(fs: float, bands: Mapping[str, Sequence[float]], make: Callable[..., Tracker] = make) -> Tracker:
        # A user's own tracker need not take roles, as long as they are those that it would guess.
        is_guessed = roles_of(usual_rates(bands)) == roles
        return make(fs=fs, bands_bpm=bands, **extra, **({} if is_guessed else {"roles": roles}))

    with as_input_error("The settings of tracker cannot be used: "):
        roles = roles_of(usual := usual_rates(bands), stated)
        tempo = tempo_of(usual, roles, kind.tempos(bands, roles)) if getattr(kind, "human_tempo", False) else 1
        if tempo == 1:
            return built(fs, bands)
        slowed = config.build({"tracker": on_clock(settings["tracker"], "tracker", tempo)}, "tracker")
        return Paced(fs, bands, roles, tempo, partial(built, make=slowed))


def _bands(settings: Settings) -> Mapping[str, Sequence[float]]:
    if (given := settings.get("bands")) is not None:
        if not isinstance(given, Mapping):
            raise InputError(
                f"bands is {given!r}. Give each source's lowest and highest rate, as '{{shaft_hz:[20,40]}}'."
            )
        return in_bpm(given)
    names, bands = settings["sources"]["names"], settings["sources"]["bands_bpm"]
    if not isinstance(names, list) or not isinstance(bands, Mapping) or not all(name in list(bands) for name in names):
        raise InputError(
            f"sources.names is {names!r}. Give a list of names that each have a band in sources.bands_bpm."
        )
    return {name: bands[name] for name in names}


def is_found(confidence: Tensor) -> bool:
    """Whether a source's rate was confident for more than a passing moment."""
    return bool((confidence >= CONFIDENT).double().mean() >= _FOUND_SHARE)


def is_incidental(source: str, roles: Roles) -> bool:
    """Whether this is breathing beside a fetus. It often leaves no trace, and is tracked only to be removed."""
    return roles[source] == BREATHING and FAINT in roles.values()


def rates_in_words(result: Track) -> str:
    """Each source's median rate where it is confident, and how often that is."""
    words = []
    for name, bpm in result.bpm.items():
        sure, found = bpm[result.confidence[name] >= CONFIDENT], is_found(result.confidence[name])
        share = len(sure) / max(1, len(bpm))
        words.append(
            f"{name} {notices.rate(float(sure.median()))} (confident {share:.0%})" if found else f"{name} not found"
        )
    return ", ".join(words)


def _axes_used(tracker: Tracker, motion: int) -> int:
    if motion and not tracker.takes_motion:
        notices.warn("This tracker takes no accelerometer, so the motion is not used. tracker=joint uses it.")
        return 0
    return motion


def _outside(rows: Rows, tracker: Tracker) -> Tensor:
    """Where each source's rate left its band. A tracker reports such a rate only where it is sure of it.

    That is no news if it is another source's rhythm, as a slow pulse is to the search for breathing.
    """
    (low, high), bpm = tracker.bands.T[..., None], rows.bpm[0]
    is_known = (((bpm[:, None] / bpm - 1).abs() < ALIKE) & (rows.confidence[0] >= CONFIDENT)).any(1)
    return ((bpm < low - 0.01 * tracker.tempo) | (bpm > high + 0.01 * tracker.tempo)) & ~is_known


def _warn_of_rhythms_outside(rows: Rows, tracker: Tracker, start_s: float) -> None:
    for source, outside in enumerate(_outside(rows, tracker)):
        if outside.sum() >= OUTSIDE_S:
            time_s = (start_s + rows.time_s).tolist()
            spans = [(time_s[start], time_s[end - 1]) for start, end in runs(outside.cpu().numpy())]
            _warn_of_rhythm(tracker, source, rows.bpm[0, source, outside], notices.spans(spans))


def _warn_of_rhythm(tracker: Tracker, source: int, bpm: Tensor, when: str) -> None:
    name, band_bpm = tracker.names[source], tracker.bands[source].tolist()
    warn_of_rhythm_outside(name, float(bpm.median()), band_bpm, when, f"sources.bands_bpm.{name}")


def warn_of_rhythm_outside(name: str, bpm: float, band_bpm: Sequence[float], when: str, key: str) -> None:
    """Say that a source has left the band that ``key`` sets."""
    low, high = (end / (60 if bpm > notices.FASTEST_BPM else 1) for end in band_bpm)
    notices.warn(
        f"The {name} rhythm runs at about {notices.rate(bpm)}, outside its band of {low:g} to {high:g}, and "
        f"has no confidence there: {when}. If it is real, widen {key}."
    )


def _warn_of_low_confidence(result: Track, intact: Tensor, roles: Roles) -> None:
    """Say why confidence is low, where it is."""
    time_s, valid = result.time_s.tolist(), intact >= CONFIDENT
    damaged = [(time_s[start], time_s[end - 1]) for start, end in runs(~valid.cpu().numpy()) if end > _SHORTEST_S]
    if damaged:
        notices.warn(
            f"Confidence is low where samples are missing, flat, clipped or swamped: {notices.spans(damaged)}."
        )
    for name, confidence in result.confidence.items():
        if is_incidental(name, roles) or (roles[name] == BREATHING and is_found(confidence)):
            continue
        if valid.any() and (share := float((confidence[valid] < CONFIDENT).double().mean())) > _DOUBTFUL_SHARE:
            notices.warn(
                f"The {name} rate is a guess for {share:.0%} of the time: no such rhythm stands clear of the noise "
                "and the other sources. Check the sensor's place, and sources=.",
                routine=roles[name] == BREATHING,
            )


def load_models(path: str | Path | None = None) -> Models:
    """The models in a file that `dqpp train` wrote, or the shipped ones."""

    def build(version: int, arrays: Arrays) -> Models:
        spectrum, about = str(arrays.pop("spectrum")), json.loads(str(arrays.pop("about", "{}")))
        stored = {name: torch.from_numpy(values) for name, values in arrays.items()}
        with seeded(0):
            if version < WEIGHTS_VERSION:
                return released_models(version, spectrum, stored)
            models = Models(spectrum, about["inputs"], about["top_hz"])
        models.load_state_dict(stored)
        models.recipe = about["recipe"]
        return models

    path = SHIPPED_WEIGHTS if path is None else Path(path)
    return read_weights(path, WEIGHTS_VERSION, build, "the joint tracker's", "a weights.npz from dqpp train")
