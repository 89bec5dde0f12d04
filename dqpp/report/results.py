"""The charts of separations, saturations, sessions and recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from dqpp.io.sidecars.rate_files import Traces
from dqpp.oximetry.estimator import PLAUSIBLE
from dqpp.oximetry.saturation import Oximetry, basis, saturation_in_words
from dqpp.pulse_shape import PulseShape, pulse_shapes
from dqpp.recording import Floats, Recording
from dqpp.report import rates
from dqpp.report.charts import GREY, INK, RANGE_DB, TIME, Chart, Image, Line, Panel, colours
from dqpp.report.findings import rate_sentence
from dqpp.report.spectrograms import decibels, rate_unit, relative, spectrogram
from dqpp.separation import Separation, pace_of
from dqpp.separator import Inpainting
from dqpp.tracking import CONFIDENT, Track, is_found
from synth import Case, LitCase

MAX_CHANNELS = 4
_INTERVAL = (
    f"The shade is the 90 % interval, and a dashed saturation a guess, with a confidence under {CONFIDENT}. "
    "Fetal saturation has not been validated in vivo."
)
_EXCERPT_S, _AVERAGED_S = 10.0, 300.0
_ZOOM = "Drag to zoom, and double-click to see all."


def separation_charts(
    recording: Recording,
    separation: Separation,
    shapes: Mapping[str, PulseShape] | None = None,
    motion: Recording | None = None,
    reference: Traces | None = None,
) -> list[Chart]:
    """The rates, the clearest channels' waveforms, the mean pulses, any in-painting, and the spectrograms."""
    charts = _source_charts(recording, separation, shapes, motion, reference)
    spectrograms = spectrograms_chart(recording, separation, clearest_channels(separation)[0][0])
    return [*charts, replace(spectrograms, place="lead", finding=_sources_sentence(separation))]


def _source_charts(
    recording: Recording,
    separation: Separation,
    shapes: Mapping[str, PulseShape] | None,
    motion: Recording | None,
    reference: Traces | None,
) -> list[Chart]:
    if separation.track:
        charts = rates.track_charts(recording, separation.track, motion, reference)
    else:
        charts = [rates.given_rates_chart(recording, _rates_used(separation), "the rates used", motion)]
    shown, why = clearest_channels(separation)
    for number, channel in enumerate(shown, 1):
        chart = replace(sources_chart(recording, separation, channel), name=f"waveforms-{number}")
        charts.append(replace(chart, caption=why + _ZOOM, place="lead") if number == 1 else chart)
    names, stretch = [recording.channels[row] for row in shown], ""
    if shapes is None:
        (shapes, stretch), shown = _quick_shapes(separation, shown), list(range(len(shown)))
    if shapes:
        charts.append(shape_chart(shapes, dict(zip(names, shown, strict=True)), colours(separation.sources), stretch))
    for number, (name, stages) in enumerate(separation.inpaintings.items(), 1):
        chart = _inpainting_chart(number, name, stages)
        charts.append(chart if name == _main_source(separation) else replace(chart, place="folded"))
    return charts


def clearest_channels(separation: Separation) -> tuple[list[int], str]:
    """The channels to show, and a sentence on why. Of many, those where the last pulse is clearest come first."""
    residual = np.atleast_2d(_array(separation.residual))
    if len(residual) <= MAX_CHANNELS:
        return list(range(len(residual))), ""
    source = _main_source(separation)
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
    """The saturation with up to two named sets of points and the rate, and then how the pulse was found."""
    light, source, track = result.absorbance, result.source, result.track
    time_s, colour = _array(result.time_s) - light.start_s, colours([source])[source]
    lines = _saturation_lines(time_s, [result.spo2_pct, result.low_pct, result.high_pct, result.confidence], colour)
    for name, (clock_s, pct) in points.items():
        at_s = clock_s - light.start_s
        inside = (at_s >= 0) & (at_s <= time_s[-1] + 1)
        is_dense = inside.sum() > len(time_s) / 5
        lines.append(Line(name, at_s[inside], pct[inside], INK, "dashed" if is_dense else "marks"))
    ratio = Line("", time_s, _array(result.ratio.where(result.confidence >= PLAUSIBLE, np.nan)), colour)
    panels = [
        Panel("saturation (%)", lines, y_range=(0, 102), height=1.7),
        Panel("ratio", [ratio], height=0.5),
        rates.confidence_panel(time_s, {source: result.confidence}),
    ]
    state = basis(result.tissue, result.calibration, result.draws)
    finding = _saturation_sentence(result, state)
    if track:
        own = [replace(line, name="") for line in rates.confident_rates(track, light.start_s) if line.name == source]
        own += rates.reference_lines(track, {name: bpm for name, bpm in (reference or {}).items() if name == source})
        panels.insert(1, Panel(rate_unit(tempo := 1 / track.step_s)[0], rates.in_unit(own, tempo), height=1.1))
        finding += f" {rate_sentence(track, source)}"
    title = f"Oxygen saturation, {source} ({state})"
    chart = Chart("saturation", title, _INTERVAL, TIME, panels, place="lead", finding=finding)
    if result.separation is not None:
        return [chart, *_source_charts(light, result.separation, None, motion, reference)]
    shown = light if np.isfinite(light.data).any() else None
    return [chart, *(rates.track_charts(shown, track, motion, reference) if track else [])]


def session_charts(track: Track, saturation: Sequence[Tensor], state: str) -> list[Chart]:
    """What a monitor showed. ``saturation`` is empty, or the value, its interval's ends and its confidence."""
    (chart, *paper), time_s = rates.track_charts(None, track), _array(track.time_s)
    if saturation:
        panel = Panel("saturation (%)", _saturation_lines(time_s, saturation, INK), title=state, y_range=(0, 102))
        chart = replace(chart, caption=f"{chart.caption} {_INTERVAL}", panels=[chart.panels[0], panel, chart.panels[1]])
    return [replace(chart, title="The session", finding=""), *paper]


def _saturation_lines(time_s: Floats, saturation: Sequence[Tensor], colour: str) -> list[Line]:
    pct, low, high, confidence = map(_array, saturation)
    is_sure, is_plausible = confidence >= CONFIDENT, confidence >= PLAUSIBLE
    return [
        Line("", time_s, np.where(is_sure, pct, np.nan), colour),
        Line("", time_s, np.where(is_plausible, (low + high) / 2, np.nan), colour, "shade", (high - low) / 2),
        Line("", time_s, np.where(is_plausible & ~is_sure, pct, np.nan), colour, "dashed"),
    ]


def _saturation_sentence(result: Oximetry, state: str) -> str:
    (words, width), sure = saturation_in_words(result), result.confidence >= CONFIDENT
    if not is_found(result.confidence) or width is None or np.isnan(width):
        return f"{words[0].upper()}{words[1:]}."
    low, high = result.spo2_pct[sure].aminmax()
    return (
        f"The {result.source} saturation runs between {low:.0f} and {high:.0f} %, give or take {width / 2:.0f} points "
        f"({state}), and is confident {sure.double().mean():.0%} of the time."
    )


def _sources_sentence(separation: Separation) -> str:
    source, lost = _main_source(separation), [name for name in separation.sources if not _holds(separation, name)]
    others = " and ".join(name for name in reversed(separation.sources) if name not in (source, *lost))
    found = f"The {source} signal was separated from {f'the {others} signals and ' * bool(others)}the noise."
    return " ".join([*(f"No {name} signal was found." for name in lost), found * (source not in lost)])


def case_charts(case: Case, lit: LitCase | None) -> list[Chart]:
    """A generated case's true rates and sources, and the light that was made of them."""
    mixture, palette = Recording(case.signal, case.fs, ["the mixture"]), colours(case.sources)
    waves = _waveform_chart(mixture, 0, case.sources, palette, excerpt(case.signal, case.fs))
    light = recording_charts(Recording(list(lit.channels.values()), lit.fs, list(lit.channels))) if lit else []
    true_rates = rates.given_rates_chart(mixture, case.rates_bpm, "the true rates")
    return [true_rates, replace(waves, place="lead"), *(replace(chart, place="body") for chart in light[:1])]


def recording_charts(recording: Recording) -> list[Chart]:
    """The first few channels as they were read: whole, and a few seconds of them."""
    time_s, count = recording.time_s - recording.start_s, 2 * MAX_CHANNELS
    channels = list(zip(recording.channels[:count], recording.units or [""] * count, recording.data, strict=False))

    def chart(name: str, title: str, caption: str, span: slice) -> Chart:
        panels = [Panel(unit, [Line("", time_s[span], y[span])], title=own, height=0.8) for own, unit, y in channels]
        return Chart(name, title, caption, TIME, panels, place="lead")

    first = f"The first {count} of {len(recording.channels)} channels are shown. " * (len(recording.channels) > count)
    whole = chart("recording", "Recording", first + _ZOOM, slice(None))
    return [whole, chart("excerpt", "A few seconds", "", excerpt(recording.data[0], recording.fs))]


def sources_chart(recording: Recording, separation: Separation, channel: int) -> Chart:
    """What went in and what came out in one channel, opening on a few seconds."""
    parts, palette = _parts(separation, channel), colours(separation.sources)
    chart = _waveform_chart(recording, channel, parts, palette, _present(separation, channel, _EXCERPT_S))
    return replace(chart, place="folded")


def spectrograms_chart(recording: Recording, separation: Separation, channel: int) -> Chart:
    """Which frequencies the method gave to which source, and which it left, at each time."""
    fs, tempo, used = recording.fs, pace_of(separation)[1], _rates_used(separation)
    top_bpm, (label, unit) = min(30 * fs, 3.3 * np.fmax.reduce([*map(np.median, used.values())])), rate_unit(tempo)
    waves = {"input": recording.data[channel], **_parts(separation, channel)}
    images = {name: spectrogram(wave, fs, top_bpm, tempo) for name, wave in waves.items()}
    # A solid line would hide the ridge that it should lie on.
    lines = [replace(line, style="dashed") for line in rates.in_unit(rates.given_rates(used, fs, tempo), tempo)]
    panels = []
    for name, image in images.items():
        own = [replace(line, name="") for line in lines if name == "input"]
        panels.append(Panel(label, own, relative(image, images["input"]), name, (0, top_bpm / unit), 0.7))
    title = f"Spectrograms of {recording.channels[channel]}, over {RANGE_DB:g} dB"
    return Chart("spectrograms", title, "Black is the input's peak. The dashes are the rates used.", TIME, panels)


def _waveform_chart(
    recording: Recording, channel: int, parts: Mapping[str, Floats], palette: Mapping[str, str], opening: slice
) -> Chart:
    time_s, unit = recording.time_s - recording.start_s, recording.units[channel] if recording.units else ""
    lines = [Line(name, time_s, wave, palette.get(name, GREY)) for name, wave in parts.items()]
    lines.insert(0, Line("input", time_s, recording.data[channel]))
    panels = [Panel(unit, [line], title=line.name, height=0.7) for line in lines]
    first, last = time_s[opening][[0, -1]]
    title = f"Waveforms of {recording.channels[channel]}"
    return Chart(f"waveforms-{channel + 1}", title, _ZOOM, TIME, panels, (float(first), float(last)))


def excerpt(wave: Floats, fs: float, length_s: float = _EXCERPT_S) -> slice:
    """Of the stretches of this length with the fewest missing samples, the one nearest the middle."""
    length = min(len(wave), max(2, round(length_s * fs)))
    missing = np.r_[0, np.cumsum(np.isnan(wave))]
    missing = missing[length:] - missing[:-length]
    starts = np.flatnonzero(missing == missing.min())
    start = int(starts[np.abs(starts - len(missing) // 2).argmin()])
    return slice(start, start + length)


def _present(separation: Separation, channel: int, length_s: float) -> slice:
    """An `excerpt` in which the main source was found. Where it was not, it is zero."""
    wave = _parts(separation, channel)[_main_source(separation)]
    return excerpt(np.where(wave == 0, np.nan, wave), separation.fs / pace_of(separation)[1], length_s)


def _quick_shapes(separation: Separation, rows: list[int]) -> tuple[dict[str, PulseShape], str]:
    """Those of a few minutes of some channels, and words for that stretch. More would be slow, and look the same."""
    if any(bpm.isnan().any() for bpm in separation.rates_bpm.values()):
        return {}, ""
    span, length = _present(separation, rows[0], _AVERAGED_S), separation.residual.shape[-1]
    part = replace(
        separation,
        sources={name: wave.reshape(-1, length)[rows, span] for name, wave in separation.sources.items()},
        residual=separation.unexplained.reshape(-1, length)[rows, span],
        rates_bpm={name: bpm[span] for name, bpm in separation.rates_bpm.items()},
        removed={},
    )
    stretch = f" from {span.start / separation.fs:.4g} to {span.stop / separation.fs:.4g} s"
    return pulse_shapes(part), stretch * (span.stop - span.start < length)


def shape_chart(
    shapes: Mapping[str, PulseShape], channels: Mapping[str, int], palette: Mapping[str, str], stretch: str = ""
) -> Chart:
    """Each pulse's mean beat in some channels, which are given with their rows."""
    panels, shades = [], colours(channels) if len(channels) > 1 else None
    for name, shape in shapes.items():
        phase, (mean, spread) = _array(shape.phase), (np.atleast_2d(_array(part)) for part in (shape.mean, shape.sd))
        lines = []
        for channel, row in channels.items():
            label, colour = (channel, shades[channel]) if shades else ("", palette[name])
            lines.append(Line(label, phase, mean[row], colour, spread=spread[row]))
        panels.append(Panel("", lines, title=f"{name}: {shape.beats} beats, {shape.rejected} rejected", height=1.2))
    caption = f"The beats{stretch} of the source plus the residual, foot to foot: their mean ± one standard deviation."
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


def _main_source(separation: Separation) -> str:
    """The `last_pulse` among the sources that were found."""
    used = _rates_used(separation)
    return rates.last_pulse({name: bpm for name, bpm in used.items() if _holds(separation, name)} or used)


def _holds(separation: Separation, source: str) -> bool:
    return bool((separation.sources[source].abs() > 0).any())


def _parts(separation: Separation, channel: int) -> dict[str, Floats]:
    parts = {**separation.sources, "residual": separation.residual}
    return {name: np.atleast_2d(_array(wave))[channel] for name, wave in parts.items()}


def _rates_used(separation: Separation) -> dict[str, Floats]:
    return {name: _array(bpm) for name, bpm in separation.rates_bpm.items()}


def _array(values: Tensor) -> Floats:
    return values.cpu().numpy()
