"""``dqpp.figures`` and ``result.plot``: the report's charts from Python."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from torch import Tensor

from dqpp.ecg.detection import Heartbeats
from dqpp.errors import InputError
from dqpp.io.motion import Motion, split_motion
from dqpp.io.sidecars.rate_files import Traces, read_rates
from dqpp.oximetry.draws import Reference
from dqpp.oximetry.saturation import Oximetry
from dqpp.pulse_shape import PulseShape
from dqpp.recording import Recording, as_floats
from dqpp.report.charts import Chart
from dqpp.report.ecg import heartbeat_charts
from dqpp.report.paper import draw
from dqpp.report.rates import track_charts
from dqpp.report.results import oximetry_charts
from dqpp.report.waveforms import MAX_CHANNELS, Sources, shape_charts
from dqpp.separation import Separation
from dqpp.tracking import Track
from dqpp.validation import frames, notices
from dqpp.validation.given import as_given

_Result = Separation | Track | Oximetry | Heartbeats | PulseShape


def figures(
    result: Separation | Track | Oximetry | Heartbeats | PulseShape,
    recording: Recording | ArrayLike | Tensor | None = None,
    *,
    fs: float | None = None,
    sao2: Reference | None = None,
    motion: "Motion | None" = None,
    reference: Mapping[str, tuple[ArrayLike, ArrayLike]] | str | os.PathLike[str] | None = None,
) -> dict[str, Figure]:
    """The charts of a result's report as Matplotlib figures, by name. Save one with its ``savefig``.

    Args:
        result: From `separate`, `track`, `spo2`, `fecg`, `pulse_shapes` or `load`.
        recording: What it came from. It adds the spectrogram to rates and the leads to beats, and ``motion`` needs it.
        fs: Sampling rate in Hz, for an array or a tensor.
        sao2: Reference points ``(time_s, pct)`` to draw beside a saturation.
        motion: What the result was given.
        reference: Rates to draw over tracked ones: a rates file, a DataFrame like one, or ``{source: (time_s, bpm)}``.
    """
    charts = _charts(result, recording, fs=fs, sao2=sao2, motion=motion, reference=reference)
    return {chart.name: draw(chart) for chart in charts}


def plot(result: _Result, recording: Any, name: str | None, **options: Any) -> Figure:
    """One of the `figures`, in a window of pyplot's."""
    from matplotlib import pyplot

    charts = {chart.name: chart for chart in _charts(result, recording, **options)}
    if name is None:
        is_bare = recording is None and isinstance(result, Track | Heartbeats)
        main = "waveforms-1" if isinstance(result, Separation) else "cardiotocogram" if is_bare else ""
        name = main if main in charts else next(iter(charts))
    if name not in charts:
        raise InputError(f"This result has no chart {name}. {notices.choices(str(name), charts)}")
    return draw(charts[name], pyplot.figure)


def _charts(
    result: _Result, recording: Any, fs: Any = None, sao2: Any = None, motion: Any = None, reference: Any = None
) -> list[Chart]:
    if not isinstance(result, _Result):
        raise InputError(f"There are no figures of a {type(result).__name__}. Give the result of a dqpp function.")
    if isinstance(result, PulseShape):
        shown = {name: row for row, name in enumerate(result.channels[:MAX_CHANNELS])}
        return shape_charts({result.source: result}, shown)
    given, moved = None, None
    if recording is not None and (motion is not None or not isinstance(result, Oximetry)):
        knows_fs = isinstance(result, Separation | Heartbeats) and not isinstance(recording, Recording)
        own_fs = getattr(result, "fs", None) if knows_fs else fs
        given, moved = split_motion(as_given(recording, own_fs), [] if motion is None else motion)
    elif motion is not None:
        raise InputError("The motion is shown with its recording. Give that after the result.")
    rates = _traces(reference, given)
    if isinstance(result, Oximetry):
        points = {} if sao2 is None else {"reference": _pair(sao2, "sao2")}
        return oximetry_charts(result, points, moved, rates)
    if isinstance(result, Separation):
        if given and result.residual.numel() != given.data.size:
            raise InputError("The result is not of this recording. Give the recording, and any motion=, that it had.")
        return Sources(given or result.recording, result).report(None, moved, rates)
    if isinstance(result, Heartbeats):
        return heartbeat_charts(given, result, rates) if given else track_charts(None, result.rates, None, rates)
    return track_charts(given, result, moved, rates)


def _traces(reference: Any, recording: Recording | None) -> Traces | None:
    if isinstance(reference, str | os.PathLike):
        return read_rates(reference, recording=recording)
    if not isinstance(rates := frames.as_rates(reference), Mapping | None):
        raise InputError("reference cannot be used. Give a rates file, or {source: (time_s, bpm)}.")
    return None if rates is None else {name: _pair(pair, f"The {name} reference") for name, pair in rates.items()}


def _pair(given: Any, what: str) -> tuple[np.ndarray, np.ndarray]:
    if (points := as_floats(given, what)).ndim != 2 or len(points) != 2:
        raise InputError(f"{what} has shape {points.shape}. Give a pair of times in seconds and values.")
    return points[0], points[1]
