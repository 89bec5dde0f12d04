"""One method on one case: run it without the truth, time it, and then score it."""

import shlex
import sys
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy.signal import welch

from dqpp import config
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.agreement import SETTLE_S, Comparison, limits, settled
from dqpp.evaluation.metrics import mse, sdr_db
from dqpp.io.device import distances_in, with_probe
from dqpp.io.from_settings import given_rates, read_moving
from dqpp.io.inputs import RATES, SAO2, TRUTH
from dqpp.io.reader import read
from dqpp.io.sidecars.rate_files import read_rates
from dqpp.io.sidecars.reference import read_reference, source_names
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.io.text.layout import Layout
from dqpp.oximetry.measure import spo2
from dqpp.recording import Floats, Recording
from dqpp.separation import separate, tracker_for
from dqpp.separator import Estimate, Problem, Progress, Separator
from dqpp.tracking import CONFIDENT, track, tracker_from
from dqpp.validation import notices
from dqpp.validation.given import usable_device
from rttraq.streaming import forward_fill

Scores = dict[str, dict[str, float]]
"""By source, its figures."""

_RIGHT_BPM = 8
_CONSTANT = "constant"
_CYCLES, _POINTS, _SEGMENTS = 12, 600, 8  # of an excerpt, and of the spectrum that gives their length
Value = TypeVar("Value")

_WARM: set[str] = set()


class Trial(NamedTuple):
    """A method's scores, its own seconds, and three columns of an excerpt for each waveform that was scored."""

    scores: Scores
    seconds: float
    excerpts: Mapping[str, Floats] = {}


@dataclass(frozen=True)
class Kind:
    """One thing that methods are compared at."""

    group: str  # the config group that a method is chosen from
    truth: str  # the file of a case that holds the answer, unless a key names another
    run: Callable[[Path, Path, Settings], Trial]  # takes the input and that file
    main: str  # the figure that methods are ranked by
    higher_is_better: bool  # for that figure
    legend: str  # what a caption says of the figures
    form: str = ".1f"


class _Stopwatch:
    """The seconds that a method takes, without the work around it or what only a first call does."""

    def __init__(self, settings: Settings) -> None:
        self.seconds, self.device = 0.0, settings["device"]
        self.method = repr([settings.get(key) for key in ("method", "tracker", "causal", "device")])

    def time(self, work: Callable[[], Value]) -> Value:
        """A method's first call in this process, or one that imports something, is made again to be timed."""
        modules, started = len(sys.modules), self._now()
        value = work()
        if self.method not in _WARM or len(sys.modules) > modules:
            _WARM.add(self.method)
            started = self._now()
            work()
        self.seconds += self._now() - started
        return value

    def _now(self) -> float:
        if torch.accelerator.is_available() and usable_device(self.device).type != "cpu":
            torch.accelerator.synchronize(self.device)  # a GPU's calls return before their work is done
        return perf_counter()


@dataclass(frozen=True)
class _Timed:
    """A separator under a stopwatch, so that the tracking which `separate` does before it is not counted."""

    separator: Separator
    stopwatch: _Stopwatch

    def __call__(self, problem: Problem, progress: Progress) -> Estimate:
        return self.stopwatch.time(lambda: self.separator(problem, progress))

    def __getattr__(self, declared: str) -> Any:
        return getattr(self.separator, declared)


def split_words(entry: object, key: str) -> list[str]:
    """An entry of ``methods`` or ``mixtures``: a name, and then overrides."""
    with suppress(ValueError):
        if isinstance(entry, str) and (words := shlex.split(entry)):
            return words
    raise InputError(f"{key} holds {entry!r}. Give names, or quoted 'NAME key=value ...'.")


def method_settings(task: str, entry: object, seed: int, shared: Settings) -> Settings:
    """The config that the task's own command would have for an entry of ``methods``, with the ``shared`` keys."""
    name, *overrides = split_words(entry, "methods")
    if task == "track" and name == _CONSTANT:
        unset = {"reference_fs": None, "reference_columns": None} if shared.get("reference") else {}
        return with_probe({**unset, **shared, _CONSTANT: 140.0})
    settings = with_probe(config.compose(task, [f"{KINDS[task].group}={name}", *overrides]) | shared)
    config.build(settings, KINDS[task].group)
    return settings | ({"seed": seed} if "seed" in settings else {})


def _inputs(case: Path, settings: Settings, stopwatch: _Stopwatch) -> tuple[Recording, dict[str, Any]]:
    """The recording, and the arguments that separating and oximetry share."""
    recording, motion = read_moving(case, settings)
    rates = None if settings["blind"] else given_rates(case, settings, recording)
    tracker = None if settings.get("carriers_hz") else tracker_for(settings, recording.fs, rates)
    options = config.separator_options(settings)
    options["method"] = _Timed(options["method"], stopwatch)
    return recording, {"rates": rates, "tracker": tracker, "motion": motion, **options}


def _separate(case: Path, truth_file: Path, settings: Settings) -> Trial:
    recording, arguments = _inputs(case, settings, stopwatch := _Stopwatch(settings))
    truth = read(truth_file, fs=settings["fs"])
    if truth.data.shape[1] != recording.data.shape[1]:
        raise InputError(
            f"{TRUTH} has {truth.data.shape[1]} samples and the recording {recording.data.shape[1]}. "
            "Give a row for each."
        )
    if len(recording.channels) > 1:
        notices.warn(f"Only the first channel, {recording.channels[0]}, is scored. Order them with channels=[A,B].")
    result = separate(recording, distances_cm=distances_in(settings, recording.channels), **arguments)
    found, scores = {name.casefold(): wave[0].cpu().nan_to_num(0) for name, wave in result.sources.items()}, Scores()
    excerpts: dict[str, Floats] = {}
    for name, wave in zip(truth.channels, torch.from_numpy(truth.data), strict=True):
        if (estimate := found.get(name.casefold())) is None:
            raise InputError(f"{TRUTH} has a source {name} that has no rate. {notices.choices(name, result.sources)}")
        pair = estimate[wave.isfinite()], wave[wave.isfinite()]
        scores[name] = {"sdr_db": float(sdr_db(*pair)), "mse": float(mse(*pair))}
        excerpts |= _excerpt(name, wave.numpy(), estimate.numpy(), recording.fs)
    return Trial(scores, stopwatch.seconds, excerpts)


def _excerpt(source: str, truth: Floats, estimate: Floats, fs: float) -> dict[str, Floats]:
    """A few cycles in the recording's middle, for every method alike."""
    hz, power = welch(np.nan_to_num(truth), fs, nperseg=max(2, len(truth) // _SEGMENTS))
    time_s = np.arange(len(truth)) / fs
    reach_s = min(time_s[-1], _CYCLES / hz[1 + power[1:].argmax()]) / 2
    at_s = time_s[-1] / 2 + np.linspace(-reach_s, reach_s, _POINTS)
    true, found = (np.interp(at_s, time_s, wave) for wave in (truth, estimate))
    return {f"{source}.time_s": at_s, f"{source}.truth": true, f"{source}.estimate": found}


def _track(case: Path, truth_file: Path, settings: Settings) -> Trial:
    (recording, motion), stopwatch = read_moving(case, settings), _Stopwatch(settings)
    if settings.get("reference"):
        names = ["fetal"] if _CONSTANT in settings else source_names(settings)
        truth = read_reference(truth_file, settings, recording, names)
    else:
        truth = read_rates(truth_file)
    if _CONSTANT in settings:
        time_s = np.arange(recording.start_s, recording.time_s[-1])
        rows = {"fetal": (np.full(len(time_s), settings[_CONSTANT]), np.zeros(len(time_s)))}
    else:
        tracker, options = tracker_from(settings, recording.fs), {key: settings[key] for key in ("causal", "device")}
        options["distances_cm"] = distances_in(settings, recording.channels)
        result = stopwatch.time(lambda: track(recording, tracker=tracker, motion=motion, **options))
        time_s = result.time_s.cpu().numpy()
        rows = {name: (bpm.cpu().numpy(), result.confidence[name].cpu().numpy()) for name, bpm in result.bpm.items()}
    scores = Scores()
    for name in (name for name in rows if name in truth):
        pairs = _at_truth(time_s, rows[name], truth[name], recording.start_s)
        error, sure = np.abs(pairs.estimate - pairs.reference), pairs.confidence >= CONFIDENT
        right = float(np.mean(error[sure] <= _RIGHT_BPM)) if sure.any() else np.nan
        scores[name] = {"mae_bpm": float(error.mean()), "confident_share": float(sure.mean()), "right_share": right}
    if not scores:
        raise InputError(
            f"{truth_file.name} has none of the tracked sources, {', '.join(rows)}. Add sources=NAME to the method."
        )
    return Trial(scores, stopwatch.seconds)


def _spo2(case: Path, truth_file: Path, settings: Settings) -> Trial:
    recording, arguments = _inputs(case, settings, stopwatch := _Stopwatch(settings))
    keys = ["wavelengths", "source", "causal", "calibration", "extinction", "dark", "carriers_hz", "pooling"]
    keys += ["probe", "distances_cm", "depth_mm"]
    measure = partial(spo2, recording, **arguments, **{key: settings[key] for key in keys})
    result = stopwatch.time(measure) if settings["causal"] else measure()  # live, no separator is called
    # A blank stands for the last value that was shown, so that leaving rows out wins nothing.
    pct = forward_fill(result.spo2_pct).nan_to_num(0)
    time_s, shown, confidence = (row.cpu().numpy() for row in (result.time_s, pct, result.confidence))
    clocks: dict[str, Any] = {
        "start_s": recording.start_s,
        "clock_s": recording.clock_s,
        "fs": settings["reference_fs"],
    }
    layout = Layout.of(settings, "reference" if settings["reference"] else "sao2")
    truth = read_saturation(truth_file, settings["sao2_column"], layout=layout, **clocks)
    errors = limits([_at_truth(time_s, (shown, confidence), truth, recording.start_s)])
    figures = {key: getattr(errors, key) for key in ("mae", "rmse", "r", "bias", "confident_share")}
    return Trial({result.source: figures}, stopwatch.seconds)


def _at_truth(time_s: Floats, rows: Sequence[Floats], truth: tuple[Floats, Floats], start_s: float) -> Comparison:
    at_s, true, (estimate, confidence) = settled(time_s, rows, truth, start_s)
    if not len(true):
        raise InputError(f"The case has no true value after its first {SETTLE_S} s. Give a longer one.")
    return Comparison("", "", "", at_s, true, estimate, confidence)


_OF_WAVEFORMS = (
    "SDR is the signal-to-distortion ratio, and MSE the mean squared error. The linear mean is taken before the "
    "logarithm, as in the DQPP paper. Seconds are the separator's alone."
)
_OF_RATES = f"The right share is that of the confident seconds within {_RIGHT_BPM} bpm."
_OF_SATURATIONS = "Errors are in points of saturation. Seconds are the separator's alone, or the whole live oximeter's."
KINDS = {
    "separate": Kind("method", TRUTH, _separate, "sdr_db", higher_is_better=True, legend=_OF_WAVEFORMS),
    "track": Kind("tracker", RATES, _track, "mae_bpm", higher_is_better=False, legend=_OF_RATES),
    "spo2": Kind("method", SAO2, _spo2, "mae", higher_is_better=False, legend=_OF_SATURATIONS),
}
