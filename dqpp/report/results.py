"""The charts of separations, saturations, sessions and recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from dqpp.io.sidecars.rate_files import Traces
from dqpp.oximetry.estimator import PLAUSIBLE
from dqpp.oximetry.saturation import Oximetry, basis
from dqpp.pulse_shape import PulseShape, pulse_shapes
from dqpp.recording import Floats, Recording
from dqpp.report.charts import GREY, INK, TIME, Chart, Image, Line, Panel, colours
from dqpp.report.rates import (
    cardiotocogram,
    confidence_panel,
    confident_rates,
    given_rates_chart,
    last_pulse,
    track_charts,
)
from dqpp.report.spectrograms import decibels, relative
from dqpp.separation import Separation, pace_of
from dqpp.separator import Inpainting
from dqpp.tracking import CONFIDENT, Track
from synth import Case, LitCase

MAX_CHANNELS = 4
_INTERVAL = (
    f"From a confidence of {PLAUSIBLE}, it is dashed as a guess, and the shade is its 90 % interval. "
    "Fetal saturation has not been validated in vivo."
)
_EXCERPT_S = 10.0
_ZOOM = "Drag to zoom, and double-click to see all."


def separation_charts(
    recording: Recording,
    separation: Separation,
    shapes: Mapping[str, PulseShape] | None = None,
    motion: Recording | None = None,
    reference: Traces | None = None,
) -> list[Chart]:
    """The rates, the waveforms of the clearest channels, the mean pulses and what DQPP painted."""
    palette, used = colours(separation.sources), {name: _array(bpm) for name, bpm in separation.rates_bpm.items()}
    shown, why = clearest_channels(separation)
    if separation.track:
        charts = track_charts(recording, separation.track, motion, reference)
    else:
        charts = [given_rates_chart(recording, used, "the rates used", motion)]
    parts = {**separation.sources, "residual": separation.residual}
    waves = {name: np.atleast_2d(_array(wave)) for name, wave in parts.items()}
    for number, channel in enumerate(shown, 1):
        own = {"input": recording.data[channel], **{name: wave[channel] for name, wave in waves.items()}}
        chart = waveform_chart(recording, channel, own, palette | {"input": INK}, pace_of(separation)[1])
        charts.append(replace(chart, name=f"waveforms-{number}", caption=why + chart.caption))
    if shapes is None and all(np.isfinite(bpm).all() for bpm in used.values()):
        shapes = pulse_shapes(separation)
    if shapes:
        charts.append(shape_chart(shapes, {recording.channels[row]: row for row in shown}, palette))
    for number, (name, stages) in enumerate(separation.inpaintings.items(), 1):
        charts.append(_inpainting_chart(number, name, stages))
    return charts


def clearest_channels(separation: Separation) -> tuple[list[int], str]:
    """The channels to show, and a sentence on why. Of many, those where the last pulse is clearest come first."""
    residual = np.atleast_2d(_array(separation.residual))
    if len(residual) <= MAX_CHANNELS:
        return list(range(len(residual))), ""
    found = [name for name, wave in separation.sources.items() if wave.nan_to_num().any()]
    source = last_pulse({name: _array(separation.rates_bpm[name]) for name in found or separation.sources})
    if separation.snr_db is not None:
        clarity = _array(separation.snr_db[source].nanmedian(-1).values)
    else:
        waves = np.stack([_array(separation.sources[source]), residual])
        power, noise = np.nansum(np.diff(waves) ** 2, -1)  # differences leave out the mean and the drift
        clarity = power / (noise + np.finfo(float).eps * power + np.finfo(float).tiny)
    why = f"Of {len(residual)} channels, the {MAX_CHANNELS} in which {source} is clearest are shown. "
    return np.argsort(-clarity, kind="stable")[:MAX_CHANNELS].tolist(), why


def oximetry_charts(
    result: Oximetry,
    points: Mapping[str, tuple[Floats, Floats]],
    motion: Recording | None = None,
    reference: Traces | None = None,
) -> list[Chart]:
    """The saturation with up to two named sets of points, and then the charts of how the pulse was found."""
    light = result.absorbance
    time_s, sure = _array(result.time_s) - light.start_s, result.confidence >= PLAUSIBLE
    colour, state = colours([result.source])[result.source], basis(result.tissue, result.calibration, result.draws)
    lines = _saturation_lines(
        state, time_s, [result.spo2_pct, result.low_pct, result.high_pct, result.confidence], colour
    )
    for (name, (clock_s, pct)), ink in zip(points.items(), (INK, GREY), strict=False):
        at_s = clock_s - light.start_s
        inside = (at_s >= 0) & (at_s <= time_s[-1] + 1)
        dense = inside.sum() > len(time_s) / 5
        lines.append(Line(name, at_s[inside], pct[inside], ink, "dashed" if dense else "dots"))
    panels = [
        Panel("saturation (%)", lines, y_range=(0, 102), height=2),
        Panel("ratio", [Line("", time_s, np.where(_array(sure), _array(result.ratio), np.nan), colour)], height=0.7),
        confidence_panel(time_s, {result.source: result.confidence}),
    ]
    caption = f"It shows where its confidence is {CONFIDENT} or more. {_INTERVAL}"
    charts = [Chart("saturation", f"Oxygen saturation, {result.source} ({state})", caption, TIME, panels)]
    if result.separation is not None:
        return charts + separation_charts(light, result.separation, motion=motion, reference=reference)
    shown = light if np.isfinite(light.data).any() else None
    return charts + (track_charts(shown, result.track, motion, reference) if result.track else [])


def session_charts(track: Track, saturation: Sequence[Tensor], state: str) -> list[Chart]:
    """What a monitor showed. ``saturation`` is empty, or the value, its interval's ends and its confidence."""
    time_s, panels = _array(track.time_s), [Panel("rate (bpm)", confident_rates(track, 0), height=2)]
    caption = f"A value shows where its confidence was {CONFIDENT} or more."
    if saturation:
        panels.append(Panel("saturation (%)", _saturation_lines(state, time_s, saturation, INK), y_range=(0, 102)))
        caption += f" {_INTERVAL}"
    panels.append(confidence_panel(time_s, track.confidence))
    return [Chart("rates", "The session", caption, TIME, panels), *cardiotocogram(track)]


def _saturation_lines(name: str, time_s: Floats, saturation: Sequence[Tensor], colour: str) -> list[Line]:
    pct, low, high, confidence = map(_array, saturation)
    middle = np.where(confidence >= PLAUSIBLE, (low + high) / 2, np.nan)
    band = Line("", time_s, middle, colour, "shade", (high - low) / 2)
    guess = Line(
        "", time_s, np.where((confidence >= PLAUSIBLE) & (confidence < CONFIDENT), pct, np.nan), colour, "dashed"
    )
    return [Line(name, time_s, np.where(confidence >= CONFIDENT, pct, np.nan), colour), band, guess]


def case_charts(case: Case, lit: LitCase | None) -> list[Chart]:
    """A generated case's true rates and sources, and the light that was made of them."""
    mixture, palette = Recording(case.signal, case.fs, ["the mixture"]), colours(case.sources)
    waves = waveform_chart(mixture, 0, {"mixture": case.signal, **case.sources}, palette | {"mixture": INK})
    light = recording_charts(Recording(list(lit.channels.values()), lit.fs, list(lit.channels))) if lit else []
    return [given_rates_chart(mixture, case.rates_bpm, "the true rates"), waves, *light]


def recording_charts(recording: Recording) -> list[Chart]:
    """The first few channels as they were read."""
    time_s, count = recording.time_s - recording.start_s, 2 * MAX_CHANNELS
    units = recording.units or [""] * count
    panels = [
        Panel(unit, [Line(name, time_s, wave)], title=name, height=0.8)
        for name, unit, wave in zip(recording.channels[:count], units, recording.data, strict=False)
    ]
    return [Chart("recording", "Recording", _first(count, recording.channels) + _ZOOM, TIME, panels)]


def waveform_chart(
    recording: Recording, channel: int, waves: Mapping[str, Floats], palette: Mapping[str, str], tempo: float = 1
) -> Chart:
    """Waves on one channel's clock, opening on a few seconds."""
    time_s, unit = recording.time_s - recording.start_s, recording.units[channel] if recording.units else ""
    panels = [
        Panel(unit, [Line(name, time_s, wave, palette.get(name, GREY))], title=name, height=0.7)
        for name, wave in waves.items()
    ]
    first, last = time_s[excerpt(recording.data[channel], recording.fs / tempo)][[0, -1]]
    title = f"Waveforms of {recording.channels[channel]}"
    return Chart(f"waveforms-{channel + 1}", title, _ZOOM, TIME, panels, (float(first), float(last)))


def excerpt(wave: Floats, fs: float) -> slice:
    """Of the stretches of a few seconds with the fewest missing samples, the one nearest the middle."""
    length = min(len(wave), max(2, round(_EXCERPT_S * fs)))
    missing = np.r_[0, np.cumsum(np.isnan(wave))]
    missing = missing[length:] - missing[:-length]
    starts = np.flatnonzero(missing == missing.min())
    start = starts[np.abs(starts - len(missing) // 2).argmin()]
    return slice(start, start + length)


def shape_chart(shapes: Mapping[str, PulseShape], channels: Mapping[str, int], palette: Mapping[str, str]) -> Chart:
    panels, shades = [], colours(channels) if len(channels) > 1 else None
    for name, shape in shapes.items():
        phase, (mean, spread) = _array(shape.phase), (np.atleast_2d(_array(part)) for part in (shape.mean, shape.sd))
        lines = []
        for channel, row in channels.items():
            label, colour = (channel, shades[channel]) if shades else ("", palette[name])
            lines.append(Line(label, phase, mean[row], colour, spread=spread[row]))
        panels.append(Panel("", lines, title=f"{name}: {shape.beats} beats, {shape.rejected} rejected", height=1.2))
    caption = (
        "The mean of all beats, foot to foot, of the source plus the residual. The shade is one standard deviation."
    )
    return Chart("shapes", "Mean pulse shapes", caption, "share of the beat", panels)


def _inpainting_chart(number: int, name: str, stages: Inpainting) -> Chart:
    bins, frames = stages.aligned.shape
    extent = (-stages.hop / 2, (frames - 0.5) * stages.hop, -0.5 / stages.spacing, (bins - 0.5) / stages.spacing)
    magnitudes = {"aligned": stages.aligned, "masked": stages.aligned * stages.visible, "in-painted": stages.painted}
    peak = Image(decibels(_array(stages.painted)), extent)
    images = {title: relative(Image(decibels(_array(cells)), extent), peak) for title, cells in magnitudes.items()}
    y_range = (0, min(6.5, extent[3]))
    panels = [Panel("harmonic", [], image, title, y_range, height=1.2) for title, image in images.items()]
    caption = (
        "The first channel's spectrogram on this source's clock, with the others masked in white, and filled in again."
    )
    return Chart(f"inpainting-{number}", f"In-painting of {name}", caption, "cycles of the source", panels)


def _first(count: int, channels: Sequence[str]) -> str:
    return f"The first {count} of {len(channels)} channels are shown. " if len(channels) > count else ""


def _array(values: Tensor) -> Floats:
    return values.cpu().numpy()
