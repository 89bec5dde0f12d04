"""The charts of separations, saturations, sessions and recordings."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from dqpp.io.sidecars.rate_files import Traces
from dqpp.oximetry.estimator import PLAUSIBLE
from dqpp.oximetry.saturation import Oximetry, basis, saturation_in_words
from dqpp.recording import Floats, Recording
from dqpp.report.charts import INK, TIME, Chart, Line, Panel, colours
from dqpp.report.findings import rate_sentence
from dqpp.report.rates import confidence_panel, given_rates_chart, rates_panel, track_charts
from dqpp.report.waveforms import MAX_CHANNELS, ZOOM, Sources, excerpt, waveform_chart
from dqpp.tracking import CONFIDENT, Track, is_found
from synth import Case, LitCase

_INTERVAL = (
    f"The shade is the 90 % interval, and a dashed saturation a guess, with a confidence under {CONFIDENT}. "
    "Fetal saturation has not been validated in vivo."
)


def oximetry_charts(
    result: Oximetry,
    points: Mapping[str, tuple[Floats, Floats]],
    motion: Recording | None = None,
    reference: Traces | None = None,
) -> list[Chart]:
    """The saturation with up to two named sets of points and the rate, and then how the pulse was found."""
    light, source, track = result.absorbance, result.source, result.track
    time_s, colour = result.time_s.cpu().numpy() - light.start_s, colours([source])[source]
    lines = _saturation_lines(time_s, [result.spo2_pct, result.low_pct, result.high_pct, result.confidence], colour)
    for name, (clock_s, pct) in points.items():
        at_s = clock_s - light.start_s
        inside = (at_s >= 0) & (at_s <= time_s[-1] + 1)
        line = Line(name, at_s[inside], pct[inside], INK, "marks" if name == list(points)[-1] else "dots")
        lines.append(replace(line, style="dashed") if inside.sum() > len(time_s) / 5 else line)
    ratio = result.ratio.where(result.confidence >= PLAUSIBLE, np.nan).cpu().numpy()
    panels = [
        Panel("saturation (%)", lines, y_range=(0, 102), height=1.7),
        *([rates_panel(track, [source], reference, height=1.1)] if track else []),
        Panel("ratio", [Line("", time_s, ratio, colour)], height=0.5),
        confidence_panel(time_s, {source: result.confidence}),
    ]
    state = basis(result.tissue, result.calibration, result.draws)
    finding = _saturation_sentence(result, state) + (f" {rate_sentence(track, source)}" if track else "")
    title = f"{source[:1].upper()}{source[1:]} saturation ({state})"
    chart = Chart("saturation", title, _INTERVAL, TIME, panels, place="lead", finding=finding)
    if result.separation is not None:
        return [chart, *Sources(light, result.separation).charts(None, motion, reference)]
    shown = light if np.isfinite(light.data).any() else None
    return [chart, *(track_charts(shown, track, motion, reference) if track else [])]


def session_charts(track: Track, saturation: Sequence[Tensor], state: str) -> list[Chart]:
    """What a monitor showed. ``saturation`` is empty, or the value, its interval's ends and its confidence."""
    (chart, *paper), time_s = track_charts(None, track), track.time_s.cpu().numpy()
    if saturation:
        panel = Panel("saturation (%)", _saturation_lines(time_s, saturation, INK), title=state, y_range=(0, 102))
        chart = replace(chart, caption=f"{chart.caption} {_INTERVAL}", panels=[chart.panels[0], panel, chart.panels[1]])
    return [replace(chart, title="The session", finding=""), *paper]


def _saturation_lines(time_s: Floats, saturation: Sequence[Tensor], colour: str) -> list[Line]:
    pct, low, high, confidence = (column.cpu().numpy() for column in saturation)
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


def case_charts(case: Case, lit: LitCase | None) -> list[Chart]:
    """A generated case's true rates and sources, and the light that was made of them."""
    mixture = Recording(case.signal, case.fs, ["the mixture"])
    waves = waveform_chart(mixture, 0, {"mixture": case.signal, **case.sources}, excerpt(case.signal, case.fs))
    light = recording_charts(Recording(list(lit.channels.values()), lit.fs, list(lit.channels)))[:1] if lit else []
    rates = given_rates_chart(mixture, case.rates_bpm, "the true rates")
    return [rates, waves, *(replace(chart, place="body") for chart in light)]


def recording_charts(recording: Recording) -> list[Chart]:
    """The first few channels as they were read: whole, and a few seconds of them."""
    time_s, count = recording.time_s - recording.start_s, 2 * MAX_CHANNELS
    channels = list(zip(recording.channels[:count], recording.units or [""] * count, recording.data, strict=False))

    def chart(name: str, title: str, caption: str, span: slice) -> Chart:
        panels = [Panel(unit, [Line("", time_s[span], y[span])], title=row, height=0.8) for row, unit, y in channels]
        return Chart(name, title, caption, TIME, panels, place="lead")

    first = f"The first {count} of {len(recording.data)} channels are shown. " if len(recording.data) > count else ""
    whole = chart("recording", "Recording", first + ZOOM, slice(None))
    return [whole, chart("excerpt", "A few seconds", "", excerpt(recording.data[0], recording.fs))]
