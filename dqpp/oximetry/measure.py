"""``dqpp.spo2``: from light to the saturation of one pulse."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dqpp import config
from dqpp.dsp.sampling import interpolate
from dqpp.errors import InputError, require_choice, require_positive
from dqpp.io.device import Description, Device, device_of
from dqpp.io.motion import Motion, resample_motion, split_motion
from dqpp.io.sidecars.rate_files import read_rates
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.oximetry.calibration import Calibration
from dqpp.oximetry.draws import Reference
from dqpp.oximetry.estimator import Measurement
from dqpp.oximetry.features import with_all_detectors
from dqpp.oximetry.live import LiveOximeter, require_human
from dqpp.oximetry.offline import MatchedPulse, features_of
from dqpp.oximetry.optics import light_of
from dqpp.oximetry.probe import Probe, lay_out, usable_detectors
from dqpp.oximetry.saturation import Circumstances, Oximetry, with_saturation
from dqpp.oximetry.setup import Setup, set_up
from dqpp.progress import stages
from dqpp.recording import Recording, interpolate_gaps, is_table
from dqpp.separation import Separation, separate, track_left_out, warn_of_left_out, with_left_out
from dqpp.separator import Progress, Separator
from dqpp.tracking import Track, make_tracker, track
from dqpp.validation import checks, frames, notices
from dqpp.validation.given import as_given, check_duration, device_for
from dqpp.validation.rates import Rate, confidence_of, require_sources, sample_rates
from dqpp.validation.roles import Roles, roles_and_tempo
from rttraq import Rows, Tracker
from rttraq.oximetry import absorbance
from rttraq.pulsation import Features, Pulsation
from rttraq.sources import FAINT, stronger_than
from rttraq.threads import in_parallel

_SHORTEST_S = 10
_BLOCK_S = 32
_MEASURING_SHARE = 0.15  # of the time that separating takes
_USUAL_SOURCES = ("fetal", "pulse")


@dataclass(frozen=True, kw_only=True)
class Pooling:
    """How a pulse's size is taken.

    Args:
        window_s: Offline, the length of the Hann window.
        memory_s: Live, a second's weight falls by e in this time, or more slowly while the pulse is faint.
        amplitude: ``fitted`` correlates each wavelength with the mean of the beats nearby. ``rms`` takes its RMS.
    """

    window_s: float
    memory_s: float
    amplitude: str

    def __post_init__(self) -> None:
        require_positive(self, "window_s", "memory_s", group="pooling")
        require_choice(self, "amplitude", "fitted", "rms", group="pooling")
        # The confidence comes from the scatter of the seconds that are pooled.
        if self.window_s < _SHORTEST_S or self.memory_s < 1:
            raise InputError(f"Set pooling.window_s to {_SHORTEST_S} or more, and pooling.memory_s to 1 or more.")


def spo2(
    recording: Recording | ArrayLike | Tensor,
    rates: Mapping[str, Rate] | Track | str | os.PathLike[str] | None = None,
    *,
    fs: float | None = None,
    wavelengths: Sequence[float] | None = None,
    probe: Description | None = None,
    distances_cm: Sequence[float] | None = None,
    depth_mm: float | None = None,
    source: str | None = None,
    causal: bool = False,
    sao2: Reference | str | os.PathLike[str] | None = None,
    calibration: Calibration | str | os.PathLike[str] | None = None,
    extinction: Sequence[Sequence[float]] | None = None,
    dark: Sequence[str] | None = None,
    carriers_hz: Sequence[float] | None = None,
    pooling: Mapping[str, object] | None = None,
    motion: "Motion | None" = None,
    roles: Roles | None = None,
    tracker: Tracker | None = None,
    method: str | Separator | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    max_rate_loss_s: float | None = None,
    progress: Progress | None = None,
) -> Oximetry:
    """Estimate the oxygen saturation of one pulse. ``None`` means the command's default.

    The ratio of ratios is ``R = (AC₁ / DC₁) / (AC₂ / DC₂)``, and `rttraq.BeerLambert` or a calibration maps it to SpO₂.
    With the detectors' distances, a fetal saturation is inferred through layered tissue of unknown anatomy instead.

    Args:
        recording: Raw light with its DC level: a `Recording`, a DataFrame, or ``(channels, time)`` with ``fs``.
        rates: As for `separate`. Without rates they are tracked, and so are the sources that they leave out.
        wavelengths: In nm, for one detector's channels in order. By default what the file or the names state.
        probe: A device's description, such as ``"tfo5"`` or a YAML file. It gives the wavelengths and the distances.
        distances_cm: Of each detector from the light sources, in the order of the channels.
        depth_mm: From the skin to the fetus, if ultrasound gave it.
        source: The pulse. By default ``fetal``, ``pulse``, or else the last source.
        causal: True lets a row use only the samples up to its time, and no separator.
        sao2: Blood draws or other reference values: a file, or ``(time_s, pct)``. Even one anchors the result. Without
            distances or ``calibration``, four or more fit a calibration.
        calibration: One that was fitted before, or its file. Without either the result is uncalibrated.
        extinction: ``[HbO2, Hb]`` for each wavelength from short to long, in place of the usual coefficients.
        dark: The channels that were read with the light off: one for all, or one for each detector.
        carriers_hz: If each channel is a detector with modulated light, the frequency of each of ``wavelengths``.
        pooling: Changes to ``window_s``, ``memory_s`` and ``amplitude``.

    The other arguments are those of `separate`.

    Raises:
        InputError: The recording or a setting can give no saturation.

    Example:
        >>> light = np.exp(np.outer([0.005, 0.01], np.sin(2 * np.pi * 1.2 * np.arange(1000) / 50)))
        >>> round(float(dqpp.spo2(light, {"pulse": 72}, fs=50, wavelengths=[660, 940]).ratio.median()), 2)
        0.5
    """
    device = device_for(recording, device)
    described = device_of(probe)
    raw, moved = split_motion(_named_by(described, recording, fs), described.motion if motion is None else motion)
    if isinstance(sao2, str | os.PathLike):
        sao2 = read_saturation(sao2, start_s=raw.start_s, clock_s=raw.clock_s)
    if isinstance(calibration, str | os.PathLike):
        calibration = Calibration.load(calibration)
    checks.flag("causal", causal)
    light = prepare(
        raw,
        described,
        wavelengths=wavelengths,
        distances_cm=distances_cm,
        depth_mm=depth_mm,
        extinction=extinction,
        dark=described.dark if dark is None else dark,
        carriers_hz=carriers_hz,
        causal=causal,
        calibration=calibration,
        fitting=sao2 is not None,
    )
    result = measure(
        light,
        read_rates(rates, recording=raw) if isinstance(rates, str | os.PathLike) else frames.as_rates(rates),
        motion=moved,
        source=source,
        causal=causal,
        pooling=config.build({"pooling": {**config.compose("oximetry")["pooling"], **(pooling or {})}}, "pooling"),
        roles=roles,
        tracker=tracker,
        method=method,
        seed=seed,
        device=device,
        max_rate_loss_s=max_rate_loss_s,
        progress=progress or (lambda share: None),
    )
    return with_saturation(result, calibration, sao2, degree=1 if sao2 is not None and calibration is None else None)


def _named_by(device: Device, recording: Any, fs: float | None) -> Recording:
    """Bare samples take a device's rate, and its channels' names in order. A DataFrame has to have those names."""
    if isinstance(recording, Recording):
        return as_given(recording, fs)
    raw, names = as_given(recording, fs or device.fs), device.columns
    if not names:
        return raw
    if is_table(recording) and set(names) <= set(raw.channels):
        rows = [raw.channels.index(name) for name in names]
        return Recording(raw.data[rows], raw.fs, names, start_s=raw.start_s, copy=False)
    if len(names) != len(raw.channels) or (is_table(recording) and isinstance(recording.columns[0], str)):
        raise InputError(f"There are {len(raw.channels)} channel(s). Give the probe's, in order: {', '.join(names)}.")
    return Recording(raw.data, raw.fs, names, copy=False)


class Light(NamedTuple):
    """The usable detectors' light, by detector and then by rising wavelength, and their numbers in ``setup``."""

    recording: Recording
    usable: list[int]
    setup: Setup
    distances_cm: tuple[float, ...] | None


def prepare(
    raw: Recording,
    device: Device,
    *,
    wavelengths: Sequence[float] | None,
    distances_cm: Sequence[float] | None,
    depth_mm: float | None,
    extinction: Sequence[Sequence[float]] | None,
    dark: Sequence[str] | None,
    carriers_hz: Sequence[float] | None,
    causal: bool,
    calibration: Calibration | None,
    fitting: bool,
) -> Light:
    """Lay out the channels, and refuse what can give no saturation. ``fitting`` is as for `set_up`."""
    light = light_of(raw, dark, carriers_hz, wavelengths, causal)
    check_duration(light.data.shape[1] / light.fs, raw.fs, _SHORTEST_S)
    probe = lay_out(light.channels, wavelengths, light.wavelengths_nm, device, distances_cm)
    usable = usable_detectors(probe, light)
    setup = set_up(light.channels, probe, depth_mm, extinction, calibration, fitting)
    order = np.array(probe.detectors)[usable].ravel()
    names = [light.channels[number] for number in order]
    ordered = Recording(light.data[order], light.fs, names, start_s=light.start_s, damage={}, copy=False)
    return Light(ordered, usable, setup, probe.distances_cm and tuple(probe.distances_cm[number] for number in usable))


def chosen_source(source: str | None, names: Sequence[str]) -> str:
    """The pulse that the user named, or the usual one."""
    if source is None:
        return next((name for name in _USUAL_SOURCES if name in names), names[-1])
    if source not in names:
        raise InputError(f"There is no source {source}. {notices.choices(str(source), names)}")
    return source


def measure(
    prepared: Light,
    rates: Mapping[str, Rate] | None,
    *,
    motion: Recording | None,
    source: str | None,
    causal: bool,
    pooling: Pooling,
    roles: Roles | None,
    tracker: Tracker | None,
    method: str | Separator | None,
    seed: int | None,
    device: str | torch.device,
    max_rate_loss_s: float | None,
    progress: Progress,
) -> Oximetry:
    """The pulse in what `prepare` gave, to which `with_saturation` adds the saturation. ``motion`` is on its clock."""
    light, usable, setup, distances_cm = prepared
    each_cm = np.repeat(distances_cm, len(setup.wavelengths_nm)).tolist() if distances_cm else None
    if rates is None:
        tracker = tracker or make_tracker(light.fs, roles=roles)
    else:
        require_sources(rates)
    source = chosen_source(source, tracker.names if tracker and rates is None else list(rates or ()))
    samples = torch.as_tensor(light.data, device=device)
    units = ["-log(light)"] * len(samples)
    absorbed = Recording(absorbance(samples), light.fs, light.channels, start_s=light.start_s, units=units, damage={})
    time_s = light.start_s + torch.arange(1, int((samples.shape[1] - 1) / light.fs + 1e-6) + 1).to(samples)
    separation = None
    if causal:
        tracking, measuring = stages(progress, tracking=rates is None or len(rates) == 1, measuring_the_pulse=1)
        if rates is None:
            assert tracker
            require_human(tracker.tempo)
            roles = {**tracker.role_of, **(roles or {})}
            used = track(
                absorbed, motion=motion, distances_cm=each_cm, tracker=tracker, device=device, progress=tracking
            )
        else:
            used, roles = _given(rates, roles, absorbed, motion, time_s, max_rate_loss_s, source, tracker, tracking)
        measured = _replay(prepared, motion, used, roles, source, pooling.memory_s, measuring)
        tracked = used if rates is None else None
    else:
        options: dict[str, Any] = {"method": method, "seed": seed, "device": device, "max_rate_loss_s": max_rate_loss_s}
        separating, measuring = stages(progress, separating=1, measuring_the_pulse=_MEASURING_SHARE)
        separation = separate(
            absorbed,
            rates,
            motion=motion,
            roles=roles,
            distances_cm=each_cm,
            tracker=tracker,
            progress=separating,
            **options,
        )
        weights = _weights(separation, source, light, rates)
        measured = _matched(absorbed, motion, separation, source, weights, len(usable), pooling, measuring)
        tracked, roles = separation.track, separation.roles
    pulsation, support, features = measured
    features = with_all_detectors(features, usable, setup.detectors)
    ratio, nothing = pulsation.ratios[0].where(support > 0, torch.nan), torch.zeros_like(time_s)
    return Oximetry(
        time_s=time_s,
        ratio=ratio,
        spo2_pct=nothing + torch.nan,
        confidence=nothing,
        source=source,
        wavelengths_nm=setup.wavelengths_nm,
        separation=separation,
        absorbance=absorbed,
        track=tracked,
        _pulsation=pulsation,
        _support=support,
        _circumstances=Circumstances(features, setup, roles[source] == FAINT, causal),
    )


def _matched(
    absorbed: Recording,
    motion: Recording | None,
    separation: Separation,
    source: str,
    weights: Tensor,
    detectors: int,
    pooling: Pooling,
    progress: Progress,
) -> Measurement:
    """Measure the source and the pulse that hides it, side by side."""
    strong, samples = stronger_than(source, separation.roles), torch.as_tensor(absorbed.data, device=weights.device)
    axes = samples.new_tensor(interpolate_gaps(resample_motion(motion, absorbed, causal=False))) if motion else None
    believed = {source: weights} | ({strong: torch.ones_like(weights)} if strong else {})
    tasks = [partial(MatchedPulse, separation, name, detectors, trust, axes) for name, trust in believed.items()]
    matched, *hiding = in_parallel(tasks, samples.device, progress)
    pooled, support = matched.pulsation(pooling.window_s, strong, fitted=pooling.amplitude == "fitted")
    features = features_of(samples, matched, hiding[0] if hiding else None, pooling.window_s / 2)
    rows = torch.arange(1, int((samples.shape[1] - 1) / absorbed.fs + 1e-6) + 1).clamp(max=len(support) - 1)
    pulsation = Pulsation(*(part[..., rows] for part in pooled))
    return Measurement(pulsation, support[rows], Features(*(part[..., rows] for part in features)))


def _weights(separation: Separation, source: str, light: Recording, given: Mapping[str, Rate] | None) -> Tensor:
    """How far the source's rate is to be believed at each sample."""
    time_s, tracked = torch.as_tensor(light.time_s).to(separation.residual), separation.track
    weights = time_s.new_tensor(confidence_of(given, light.time_s)[list(given).index(source)] if given else 1)
    if tracked is not None:
        weights = interpolate(time_s, tracked.time_s, tracked.confidence[source]).clamp(0, 1)
    for start_s, end_s in separation.not_found_s.get(source, ()):
        weights[(time_s >= start_s) & (time_s < end_s)] = 0
    return weights


def _given(
    rates: Mapping[str, Rate],
    roles: Roles | None,
    light: Recording,
    motion: Recording | None,
    time_s: Tensor,
    max_loss_s: float | None,
    source: str,
    tracker: Tracker | None,
    progress: Progress,
) -> tuple[Track, Roles]:
    """The user's rates at each row, believed unless they were bridged, and the mother's if they leave her out."""
    max_loss_s = config.compose("common")["max_rate_loss_s"] if max_loss_s is None else max_loss_s
    sampled = sample_rates(rates, light.time_s, light.fs, checks.positive("max_rate_loss_s", max_loss_s, or_zero=True))
    rows = ((time_s.cpu().numpy() - light.start_s) * light.fs + 1e-3).astype(int).clip(max=light.data.shape[1] - 1)
    given, believed = dict(zip(rates, sampled[0], strict=True)), sampled[1] * confidence_of(rates, light.time_s)
    bpm, known = (dict(zip(rates, time_s.new_tensor(part[:, rows]), strict=True)) for part in (sampled[0], believed))
    roles, tempo = roles_and_tempo(given, roles)
    require_human(tempo)
    if stronger_than(source, roles) is None:
        others = track_left_out(light, motion, given, roles, tracker, time_s.device, True, progress)
        found = {name: rate.cpu().numpy() for name, rate in others.bpm.items()} if others else {}
        if others and (mother := stronger_than(source, every := with_left_out(roles, found, tracker))):
            bpm[mother], known[mother] = others.bpm[mother], others.confidence[mother]
            roles = {name: every[name] for name in bpm}
            warn_of_left_out({mother: bpm[mother]})
    return Track(time_s=time_s, bpm=bpm, confidence=known), roles


@torch.no_grad()
def _replay(
    prepared: Light,
    moved: Recording | None,
    rates: Track,
    roles: Roles,
    source: str,
    memory_s: float,
    progress: Progress,
) -> Measurement:
    """Give the live oximeter the recording, a block at a time."""
    recording, usable, setup, distances_cm = prepared
    light, fs = torch.as_tensor(recording.data, device=rates.time_s.device), recording.fs
    motion = light[:0] if moved is None else light.new_tensor(resample_motion(moved, recording, causal=True))
    layout = np.arange(len(light)).reshape(len(usable), -1).tolist()
    probe = Probe(setup.wavelengths_nm, tuple(map(tuple, layout)), distances_cm)
    live = LiveOximeter(fs, probe, roles, source, memory_s, len(motion))
    bpm, confidence = (torch.stack(list(column.values()))[None] for column in (rates.bpm, rates.confidence))
    parts, start, seconds = [], 0, len(rates.time_s)
    for first in range(0, seconds, _BLOCK_S):
        rows = slice(first, min(first + _BLOCK_S, seconds))
        end = int(rows.stop * fs + 1e-6) + 1
        block = Rows(rates.time_s[rows], bpm[..., rows], confidence[..., rows], torch.ones_like(bpm[:, 0, rows]))
        readings = live(light[:, start:end], motion[:, start:end], block)
        parts.append((*readings.pulsation, readings.support, *readings.features))
        start = end
        progress(rows.stop / seconds)
    size, scatter, strong, support, *features = (torch.cat(column, -1)[0] for column in zip(*parts, strict=True))
    return Measurement(Pulsation(size, scatter, strong), support, Features(*features))
