"""``dqpp.separate``: check a recording and its rates, run a method, and account for what is left."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from dqpp import config
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.device import Distances, distances_by_channel
from dqpp.io.motion import Motion, resample_motion, split_motion
from dqpp.io.sidecars.rate_files import read_rates
from dqpp.pacing import at_tempo
from dqpp.progress import stages
from dqpp.recording import Floats, Recording, Spans, gaps_s, interpolate_gaps, runs
from dqpp.result import Result, by_channel
from dqpp.separator import Estimate, Inpainting, Problem, Progress, Separator
from dqpp.tracking import CONFIDENT, Track, is_found, is_incidental, make_tracker, track, tracker_from
from dqpp.validation import checks, frames, notices
from dqpp.validation.given import as_given, as_recording, check_channels, device_for, warn_if_ignored
from dqpp.validation.rates import Rate, TrackedRates, confidence_of, require_sources, sample_rates
from dqpp.validation.roles import Roles, left_out, roles_and_tempo
from rttraq import Tracker
from rttraq.sources import BREATHING, FAINT, PULSE, ROLES

_MIN_CYCLES = 3
_POOLED_S = 3
_TRACKING_SHARE = 0.75  # of the time that the usual method takes
_SURE = 0.75  # tuned: the confidence from which a tracked rate is relied on


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Separation(Result):
    """The sources of a recording. All tensors are float64, on the device that did the work.

    Attributes:
        sources: By name, each in the shape and units of the input, and NaN where the input is.
        residual: The input less all sources. It holds the input's mean, and `removed`.
        rates_bpm: By name, the rate that was used at each sample, shape ``(time,)``. A method may have refined it.
        fs: Sampling rate in Hz.
        snr_db: By name, the source's power over its expected error's, with seconds in place of samples on the last
            axis. NaN in gaps and where the source was not found. ``None`` if the method does not know its error.
        not_found_s: By name, the stretches in which the method found no such source and gives zeros. Sources that
            were found throughout are left out.
        track: If no rates were given, those that were used, a row a second, with their confidence.
        inpaintings: By name, DQPP's aligned, masked and in-painted spectrograms. Empty for other methods.
        removed: By name, the sources that the given rates left out, which were tracked so that they do not leak into
            the others. They are part of ``residual``.
        removed_bpm: Their rates, like ``rates_bpm``.
        channels: The input's names for them.
        start_s: The time of its first sample.
        units: Its channels' units, if any is known.
        roles: By name, ``breathing``, ``pulse`` or ``faint``, also of those that were removed.
        clock_s: What a wall clock showed at time 0, if the input says.
    """

    sources: dict[str, Tensor]
    residual: Tensor
    rates_bpm: dict[str, Tensor]
    fs: float
    snr_db: dict[str, Tensor] | None = None
    not_found_s: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    track: Track | None = None
    inpaintings: dict[str, Inpainting] = field(default_factory=dict)
    removed: dict[str, Tensor] = field(default_factory=dict)
    removed_bpm: dict[str, Tensor] = field(default_factory=dict)
    channels: tuple[str, ...] = ()
    start_s: float = 0.0
    units: tuple[str, ...] | None = None
    roles: dict[str, str] = field(default_factory=dict)
    clock_s: float | None = None

    @property
    def unexplained(self) -> Tensor:
        """The residual without the sources that were removed."""
        return self.residual - sum(self.removed.values())

    @property
    def recording(self) -> Recording:
        """The input, as the sum of the sources and the residual."""
        total = self.residual + sum(self.sources.values())
        return Recording(total, self.fs, self.channels or None, start_s=self.start_s, units=self.units, damage={})

    def _described(self) -> str:
        names = [name if wave.nan_to_num().any() else f"{name} (not found)" for name, wave in self.sources.items()]
        channels = notices.counted(len(torch.atleast_2d(self.residual)), "channel")
        return f"{', '.join(names)} in {channels}, {self.residual.shape[-1] / self.fs:.6g} s at {self.fs:.6g} Hz"

    def _columns(self) -> dict[str, Floats]:
        parts, recording = {**self.sources, "residual": self.residual}, self.recording
        if self.residual.ndim == 1:
            return {"time_s": recording.time_s} | {name: part.cpu().numpy() for name, part in parts.items()}
        return {"time_s": recording.time_s} | by_channel(recording.channels, parts)


def separate(
    recording: Recording | ArrayLike | Tensor,
    rates: Mapping[str, Rate] | Track | str | os.PathLike[str] | None = None,
    *,
    fs: float | None = None,
    roles: Roles | None = None,
    motion: "Motion | None" = None,
    distances_cm: Distances | None = None,
    tracker: Tracker | None = None,
    method: str | Separator | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    max_rate_loss_s: float | None = None,
    progress: Progress | None = None,
) -> Separation:
    """Split a recording into quasi-periodic sources. ``None`` means the command's default.

    Args:
        recording: A `Recording`, or an array or tensor of shape ``(time,)`` or ``(channels, time)``, or a
            DataFrame with a column for each channel. NaN marks a gap.
        rates: A rates file, a DataFrame like one, a `Track`, or for each source's name its rate in bpm: a constant, a
            pair ``(time_s, bpm)`` at any spacing, or one value for each sample. Zero and NaN mark signal loss.
            Under a name such as ``shaft_hz`` they are in Hz. Any confidence that comes with them counts.
            Without rates, they are tracked. So are the sources that they leave out, which go to the residual.
        fs: Sampling rate in Hz. An array or tensor needs it, and so does a DataFrame without times.
        roles: As for `make_tracker`.
        motion: An accelerometer, as for `track`. Its channels are in no result.
        distances_cm: As for `track`. A faint pulse is first looked for in the far channels.
        tracker: From `make_tracker`, to track other sources than a pregnancy's.
        method: The name of a method, or a `Separator` with your own settings.
        seed: Seeds all that is random in the method.
        device: Where to compute. By default a tensor stays on its device.
        max_rate_loss_s: The longest signal loss in a rate that is bridged.
        progress: Called with the finished share of the work, from 0 to 1.

    Raises:
        InputError: The recording, the rates or a setting cannot be used.

    Example:
        >>> slow, fast = np.sin(2 * np.pi * np.outer([1.3, 2.2], np.arange(2000) / 50))
        >>> result = dqpp.separate(slow + 0.1 * fast, {"maternal": 78, "fetal": 132}, fs=50)
        >>> round(float(result.sources["fetal"].std() / fast.std()), 2)
        0.1
    """
    options = _Options.of(recording, method, seed, device, max_rate_loss_s)
    pulses, moved = split_motion(as_given(recording, fs), motion)
    checked = as_recording(pulses, None)
    live, distances = _channels(checked, check_channels(checked)), distances_by_channel(checked.channels, distances_cm)
    given = read_rates(rates, recording=checked) if isinstance(rates, str | os.PathLike) else frames.as_rates(rates)
    if given is not None:
        require_sources(given)
    tracking, separating = stages(progress, tracking=_TRACKING_SHARE * (len(given or ()) < len(ROLES)), separating=1)

    sources, used = _sources(live, moved, distances, given, roles, tracker, options, tracking)
    problem = _problem(used, moved, distances, sources, options)
    estimate = _solve(at_tempo(options.separator, sources.tempo), problem, sources.confidence, separating)
    is_flat = not isinstance(recording, Recording) and np.ndim(recording) == 1
    return _separation(checked, sources, problem, estimate, is_flat)


class _Options(NamedTuple):
    separator: Separator
    seed: int
    device: torch.device
    max_rate_loss_s: float

    @staticmethod
    def of(
        recording: object,
        method: str | Separator | None,
        seed: int | None,
        device: str | torch.device | None,
        max_rate_loss_s: float | None,
    ) -> "_Options":
        """Checked, with the command's defaults for None."""
        defaults = config.separator_defaults(method if isinstance(method, str) else None)
        separator = config.build(defaults, "method") if method is None or isinstance(method, str) else method
        if not callable(separator) or isinstance(separator, type):
            raise InputError(f"method is {method!r}. Give a method's name or an instance of a Separator.")
        warn_if_ignored(device := device_for(recording, device), separator)
        max_rate_loss_s = defaults["max_rate_loss_s"] if max_rate_loss_s is None else max_rate_loss_s
        seed = checks.seed(defaults["seed"] if seed is None else seed)
        return _Options(separator, seed, device, checks.positive("max_rate_loss_s", max_rate_loss_s, or_zero=True))


class _Sources(NamedTuple):
    """Those that were ``named``, and then those that their rates left out. Arrays have shape ``(sources, time)``."""

    named: list[str]
    roles: dict[str, str]
    bpm: Floats
    known: NDArray[np.bool_]
    confidence: Floats
    tempo: float
    track: Track | None


def _sources(
    live: Recording,
    motion: Recording | None,
    distances_cm: Mapping[str, float] | None,
    rates: Mapping[str, Rate] | None,
    roles: Roles | None,
    tracker: Tracker | None,
    options: _Options,
    progress: Progress,
) -> tuple[_Sources, Recording]:
    """Every source's rate at each sample, given or tracked, and the channels that are long enough for them."""
    tracked, others = None, {}
    if rates is None:
        tracker = tracker or make_tracker(live.fs, roles=roles)
        tracked = _track(live, motion, tracker, options.device, False, progress, distances_cm)
        rates, roles = _as_rates(tracked), {**tracker.role_of, **(roles or {})}
    bpm, known = sample_rates(rates, live.time_s, live.fs, options.max_rate_loss_s)
    given = dict(zip(rates, bpm, strict=True))
    (roles, tempo), used = roles_and_tempo(given, roles), _channels(live, _long_enough(live, given))
    for channel, gaps in gaps_s(used).items():
        notices.warn(f"Channel {channel} has missing samples, which stay gaps in the result: {notices.spans(gaps)}.")
    if tracked and not any(map(is_found, tracked.confidence.values())):
        raise InputError(
            "No rhythm was found in the recording. Check the channel, the sampling rate and sources=, or give rates=."
        )
    if not tracked and (
        missing := track_left_out(used, motion, given, roles, tracker, options.device, False, progress)
    ):
        time_s = missing.time_s.cpu().numpy()
        others = {name: np.interp(used.time_s, time_s, rate.cpu().numpy()) for name, rate in missing.bpm.items()}
    if others and not getattr(options.separator, "takes_left_out", False):
        notices.warn(f"The rates leave out {' and '.join(others)}, which may leak into the result. Give those too.")
        others = {}
    added = (0, len(others)), (0, 0)
    known = np.pad(known, added, constant_values=True)
    confidence = np.pad(confidence_of(rates, live.time_s), added, constant_values=1)
    roles, bpm = with_left_out(roles, others, tracker), np.vstack([bpm, *others.values()])
    return _Sources(list(rates), roles, bpm, known, confidence, tempo, tracked), used


def _problem(
    used: Recording,
    motion: Recording | None,
    distances_cm: Mapping[str, float] | None,
    sources: _Sources,
    options: _Options,
) -> Problem:
    filled, on_device = interpolate_gaps(used.data), partial(torch.as_tensor, device=options.device)
    return Problem(
        signal=on_device(filled - filled.mean(1, keepdims=True)),
        fs=used.fs,
        rates_hz=on_device(sources.bpm / 60),
        observed=on_device(~np.isnan(used.data)),
        rates_known=on_device(sources.known),
        seed=options.seed,
        channels=used.channels,
        distances_cm=tuple(distances_cm[name] for name in used.channels) if distances_cm else None,
        motion=None if motion is None else on_device(interpolate_gaps(resample_motion(motion, used, causal=False))),
        roles=tuple(sources.roles.values()),
    )


def _separation(
    recording: Recording, sources: _Sources, problem: Problem, estimate: Estimate, is_flat: bool
) -> Separation:
    """An estimate by name, in all the recording's channels and with its gaps. ``is_flat`` drops the channels' axis."""
    data, named = torch.as_tensor(recording.data, device=problem.signal.device), sources.named

    def by_name(values: Tensor) -> dict[str, Tensor]:
        return dict(zip(sources.roles, values[:, 0] if is_flat else values, strict=False))

    def in_all_channels(values: Tensor) -> Tensor:
        everywhere = data.new_zeros(len(values), *data.shape)
        everywhere[:, [recording.channels.index(name) for name in problem.channels]] = values.detach().to(data)
        return everywhere

    waves = in_all_channels(estimate.sources).masked_fill_(data.isnan(), torch.nan)
    wanted, residual = waves[: len(named)], data - waves[: len(named)].sum(0)
    removed = {name: wave for name, wave in by_name(waves).items() if name not in named and wave.nan_to_num().any()}
    bpm = data.new_tensor(sources.bpm) if estimate.rates_hz is None else 60 * estimate.rates_hz.to(data)
    removed_bpm = {name: rate for name, rate in zip(sources.roles, bpm, strict=True) if name in removed}
    warn_of_left_out(removed_bpm)
    error = None if estimate.error_power is None else in_all_channels(estimate.error_power[: len(named)])
    roles = {name: sources.roles[name] for name in named}
    return Separation(
        sources=by_name(wanted),
        residual=residual[0] if is_flat else residual,
        rates_bpm=dict(zip(named, bpm, strict=False)),
        fs=recording.fs,
        snr_db=None if error is None else by_name(snr_by_second(wanted, error, recording.fs)),
        not_found_s=_not_found(roles, estimate.found, recording, tracked=sources.track is not None),
        track=_as_used(sources.track, bpm, estimate.found, recording) if sources.track else None,
        inpaintings={name: estimate.inpaintings[n] for n, name in enumerate(named) if n in estimate.inpaintings},
        removed=removed,
        removed_bpm=removed_bpm,
        channels=recording.channels,
        start_s=recording.start_s,
        clock_s=recording.clock_s,
        units=recording.units,
        roles=roles | {name: sources.roles[name] for name in removed},
    )


def pace_of(separation: Separation) -> tuple[dict[str, str], float]:
    """Its sources' roles and tempo. One that was stored without roles has those that its rates suggest."""
    rates = {name: bpm.cpu().numpy() for name, bpm in separation.rates_bpm.items()}
    return roles_and_tempo(rates, {name: role for name, role in separation.roles.items() if name in rates})


def tracker_for(settings: Settings, fs: float, rates: Mapping[str, Rate] | None) -> Tracker | None:
    """A command's tracker. Given rates can do without one, as they must where sampling is too slow for it."""
    if rates is not None and isinstance(stated := settings.get("roles"), Mapping):
        settings = settings | {"roles": {name: role for name, role in stated.items() if name not in rates}}
    try:
        return tracker_from(settings, fs)
    except InputError:
        if rates is None or settings["weights"] is not None:
            raise
        return None


def track_left_out(
    recording: Recording,
    motion: Recording | None,
    given: Mapping[str, Floats],
    roles: Roles,
    tracker: Tracker | None,
    device: torch.device,
    causal: bool,
    progress: Progress,
) -> Track | None:
    """Track the sources that a recording shows and its rates leave out. A method would take them for the given ones.

    Args:
        recording: Its live channels.
        motion: Its accelerometer.
        given: By name, the rate in bpm at each sample.
        roles: Theirs.
        tracker: It knows which sources to expect. By default a pregnancy's, or an adult's if a source is ``pulse``.
        device: Where to compute.
        causal: As for `track`.
        progress: Likewise.

    Returns:
        Those sources alone, or None if there are none.
    """
    try:
        tracker = tracker or make_tracker(recording.fs, sources="adult" if "pulse" in given else None)
        names = list(tracker.names)
        if len(given) >= len(names) or (roles_and_tempo(given, roles)[1] == 1) != (tracker.tempo == 1):
            return None
        with notices.collect():  # a source that is not there is no cause for a warning
            found = _track(recording, motion, tracker, device, causal, progress)
    except InputError:  # too short or too slowly sampled to track
        return None
    time_s, duration_s = found.time_s.cpu().numpy(), np.isfinite(recording.data).sum(1).min() / recording.fs
    sure = {
        name: bpm.where(found.confidence[name] >= CONFIDENT, torch.nan).cpu().numpy()
        for name, bpm in found.bpm.items()
        if is_found(found.confidence[name]) and duration_s * bpm.mean() >= 60 * _MIN_CYCLES
    }
    breathing = [name for name, role in {**tracker.role_of, **roles}.items() if role == BREATHING]
    kept = left_out({n: np.interp(time_s, recording.time_s, bpm) for n, bpm in given.items()}, sure, names, breathing)
    bpm, confidence = ({name: column[name] for name in kept} for column in (found.bpm, found.confidence))
    return Track(time_s=found.time_s, bpm=bpm, confidence=confidence) if kept else None


def with_left_out(roles: Roles, others: Mapping[str, Floats], tracker: Tracker | None) -> dict[str, str]:
    """The given sources' roles, and then those of the ones that `track_left_out` found. Its pulse is the strongest."""
    stated = {name: tracker.role_of[name] for name in others} if tracker else None
    added = roles_and_tempo(others, stated)[0] if others else {}
    return {name: FAINT if role == PULSE and PULSE in added.values() else role for name, role in roles.items()} | added


def warn_of_left_out(rates_bpm: Mapping[str, Tensor]) -> None:
    """Say which sources were removed although the rates did not name them."""
    if rates_bpm:
        named = " and ".join(f"{name} (about {notices.rate(float(bpm.median()))})" for name, bpm in rates_bpm.items())
        notices.warn(f"Sources that the rates leave out were tracked and removed: {named}.")


def _track(
    recording: Recording,
    motion: Recording | None,
    tracker: Tracker,
    device: torch.device,
    causal: bool,
    progress: Progress,
    distances_cm: Distances | None = None,
) -> Track:
    causal = causal or not tracker.can_smooth
    progress(0)
    return track(
        recording,
        tracker=tracker,
        motion=motion,
        distances_cm=distances_cm,
        causal=causal,
        device=device,
        progress=progress,
    )


def _channels(recording: Recording, kept: NDArray[np.bool_]) -> Recording:
    if kept.all():
        return recording
    names = [name for name, keep in zip(recording.channels, kept, strict=True) if keep]
    return Recording(recording.data[kept], recording.fs, names, start_s=recording.start_s, damage={}, copy=False)


def _long_enough(recording: Recording, rates_bpm: dict[str, Floats]) -> NDArray[np.bool_]:
    """Which channels have samples for a few cycles of the slowest source. Refuses if there is none."""
    durations_s = np.isfinite(recording.data).sum(1) / recording.fs
    slowest = min(rates_bpm, key=lambda name: rates_bpm[name].mean())
    bpm = rates_bpm[slowest].mean()
    enough = np.asarray(durations_s >= (needed_s := _MIN_CYCLES * 60 / bpm))
    need = f"{_MIN_CYCLES} cycles of {slowest} at {notices.rate(bpm)} take {needed_s:.4g} s"
    if not enough.any():
        raise InputError(
            f"The recording is too short: it has {durations_s.max():.4g} s of samples at {recording.fs:g} Hz, and "
            f"{need}. Give a longer one, and check the sampling rate."
        )
    for number in np.flatnonzero(~enough):
        name = recording.channels[number]
        notices.warn(f"Channel {name} is not used: it has {durations_s[number]:.4g} s of samples, and {need}.")
    return enough


def _as_rates(track: Track) -> TrackedRates:
    """A tracker jumps where a rate falls fast. Spread over a few rows, the jump keeps the phase nearer the truth."""
    time_s, kernel = track.time_s.cpu().numpy(), np.array([1, 4, 6, 4, 1]) / 16
    bpm = {name: np.convolve(np.pad(row.cpu().numpy(), 2, "edge"), kernel, "valid") for name, row in track.bpm.items()}
    confidence = {name: row.cpu().numpy() for name, row in track.confidence.items()}
    return TrackedRates({name: (time_s, row) for name, row in bpm.items()}, confidence)


def _solve(separator: Separator, problem: Problem, chances: Floats, progress: Progress) -> Estimate:
    """A source whose rate is only a guess is zero: it would collect noise. ``chances`` is ``(sources, time)``.

    Where a rate is in doubt for a while, it counts as lost, so that the method looks for the phase anew.
    """
    progress(0)
    confidence = problem.signal.new_tensor(chances)
    kept = problem.rates_known.new_tensor([is_found(row) for row in confidence])
    sure = replace(problem, rates_known=problem.rates_known & (confidence >= _SURE))
    part, nothing = (
        sure.of_sources(kept.nonzero()[:, 0].tolist()),
        problem.signal.new_zeros(len(kept), *problem.signal.shape),
    )
    estimate = separator(part, progress) if kept.any() else Estimate(sources=nothing[:0])
    if estimate.sources.shape != (len(part.rates_hz), *problem.signal.shape) or not estimate.sources.isfinite().all():
        raise InputError(
            "The method did not give a finite signal for every source. Check its settings, or try another."
        )
    if kept.all():
        return estimate
    progress(1.0)

    def among(values: Tensor | None, others: Tensor) -> Tensor:
        return others if values is None else others.index_put((kept,), values.to(others))

    return Estimate(
        sources=among(estimate.sources, nothing),
        error_power=None if estimate.error_power is None else among(estimate.error_power, nothing),
        rates_hz=among(estimate.rates_hz, problem.rates_hz),
        found=among(estimate.found, kept[:, None].expand_as(problem.rates_known)),
        inpaintings={int(kept.nonzero()[source]): stages for source, stages in estimate.inpaintings.items()},
    )


def _as_used(track: Track, rates_bpm: Tensor, found: Tensor | None, recording: Recording) -> Track:
    """The track with the refined rates, shape ``(sources, time)``, and no confidence where nothing was found."""
    rows = ((track.time_s - recording.start_s) * recording.fs).round().long().clamp(max=rates_bpm.shape[-1] - 1)
    confidence = torch.stack(list(track.confidence.values())) * (1 if found is None else found[:, rows])
    bpm, sure = (dict(zip(track.bpm, values, strict=True)) for values in (rates_bpm[:, rows], confidence))
    return Track(time_s=track.time_s, bpm=bpm, confidence=sure)


def snr_by_second(sources: Tensor, error_power: Tensor, fs: float) -> Tensor:
    """For each second, from the first sample on, the power of the sources over that of their error.

    Both are averaged over that second and its neighbours, since one second may hold only a part of a breath.

    Args:
        sources: Shape ``(sources, channels, time)``, NaN in gaps.
        error_power: Same shape.
        fs: Sampling rate in Hz.

    Returns:
        Shape ``(sources, channels, seconds)``. NaN for a second without samples, or in which the source is zero.
    """
    second = (torch.arange(sources.shape[-1]).to(sources) / fs).long()
    power, error = (
        sources.new_zeros(*sources.shape[:2], int(second[-1]) + 1).index_add_(-1, second, values)
        for values in (sources.square().nan_to_num(), error_power * sources.isfinite())
    )
    pooled = [F.avg_pool1d(values, _POOLED_S, 1, _POOLED_S // 2) for values in (power, error)]
    return (10 * (pooled[0] / pooled[1]).log10()).where(power > 0, torch.nan)


def _not_found(roles: Roles, found: Tensor | None, recording: Recording, tracked: bool) -> dict[str, Spans]:
    """The stretches in which each source was not found, with a warning for each source that was wanted and has any."""
    stretches = {}
    for name, flags in zip(roles, () if found is None else found.cpu().numpy(), strict=False):
        if spans := [(start, end) for start, end in (recording.start_s + runs(~flags) / recording.fs).tolist()]:
            stretches[name] = spans
            if not (tracked and is_incidental(name, roles)):
                notices.warn(
                    f"No {name} signal was found, so that source is zero: {notices.spans(spans)}. "
                    "Check its rate and the sensor's place.",
                    routine=tracked and roles[name] == BREATHING and not flags.any(),
                )
    return stretches
