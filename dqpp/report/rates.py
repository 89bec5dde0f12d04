"""The charts of rates: on a spectrogram, and as a cardiotocogram."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from dqpp.errors import InputError
from dqpp.io.sidecars.rate_files import Traces
from dqpp.recording import Floats, Recording, varies
from dqpp.report.charts import GREY, INK, TIME, Chart, Line, Panel, colours
from dqpp.report.findings import rate_sentence
from dqpp.report.spectrograms import COMBINED_FS, combination, over_noise, rate_unit, relative, spectrogram
from dqpp.result import CONFIDENT
from dqpp.tracking import Track
from dqpp.validation import checks
from dqpp.validation.roles import roles_and_tempo
from rttraq.sources import FAINT

_SHOWN = f"A rate shows where its confidence is {CONFIDENT} or more."
_PAPER_BPM, _HUMAN_BPM = (50, 210), (110.0, 160.0)


def track_charts(
    recording: Recording | None, track: Track, motion: Recording | None = None, reference: Traces | None = None
) -> list[Chart]:
    """The confident rates and their confidence, on the recording's spectrogram, and a fetus's cardiotocogram."""
    rates, title, caption = rates_panel(track, track.bpm, reference, 2.4), "Rates", _SHOWN
    panels = [rates]
    if recording is not None:
        top_bpm = 1.4 * max(float(bpm.nan_to_num().max()) for bpm in track.bpm.values())
        title, caption = "Rates on the spectrogram", f"Darker is stronger. {_SHOWN}"
        panels = _on_spectrogram(rates, recording, motion, top_bpm, 1 / track.step_s)
    panels.append(confidence_panel(rates.lines[0].x, track.confidence))
    finding = rate_sentence(track, last_pulse({line.name: line.y for line in rates.lines[: len(track.bpm)]}))
    chart = Chart("rates", title, caption, TIME, panels, finding=finding)
    return [chart, _cardiotocogram(track, reference)] if "fetal" in track.bpm and track.step_s == 1 else [chart]


def _cardiotocogram(track: Track, reference: Traces | None) -> Chart:
    """The fetal and the maternal rate on the paper that clinicians read."""
    rates = rates_panel(track, [name for name in track.bpm if name in ("maternal", "fetal")], reference, 2.6)
    shown = np.concatenate([_PAPER_BPM, *(line.y for line in rates.lines)])
    y_range = float(10 * np.floor(np.nanmin(shown) / 10)), float(10 * np.ceil(np.nanmax(shown) / 10))
    in_minutes = [replace(line, x=line.x / 60) for line in rates.lines]
    panels = [
        replace(rates, lines=in_minutes, y_range=y_range, ruled=_HUMAN_BPM),
        confidence_panel(in_minutes[0].x, {"fetal": track.confidence["fetal"]}),
    ]
    caption, finding = f"The shade marks the normal fetal rates. {_SHOWN}", rate_sentence(track, "fetal")
    return Chart("cardiotocogram", "Cardiotocogram", caption, "time from the start (min)", panels, finding=finding)


def normal_bpm(settings: Mapping[str, Any]) -> list[float]:
    """The fetal rates that are normal for the species of ``sources``."""
    given = (settings.get("sources") or {}).get("normal_fetal_bpm", _HUMAN_BPM)
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(f"sources.normal_fetal_bpm is {given!r}. Give the lowest and the highest, as [140,180].")
    return [checks.positive("sources.normal_fetal_bpm", bpm) for bpm in given]


def for_species(charts: Sequence[Chart], settings: Mapping[str, Any]) -> list[Chart]:
    """With the `normal_bpm` on any cardiotocogram's paper."""
    return [
        replace(chart, panels=[replace(panel, ruled=panel.ruled and normal_bpm(settings)) for panel in chart.panels])
        for chart in charts
    ]


def given_rates_chart(
    recording: Recording, rates_bpm: Mapping[str, Floats], what: str, motion: Recording | None = None
) -> Chart:
    """For rates at every sample."""
    tempo = roles_and_tempo(rates_bpm)[1]
    rates = Panel(rate_unit(tempo)[0], in_unit(rate_lines(rates_bpm, recording.fs, tempo), tempo), height=2.4)
    top_bpm = 1.4 * (max(np.fmax.reduce(bpm, initial=0) for bpm in rates_bpm.values()) or _PAPER_BPM[1])
    panels = _on_spectrogram(rates, recording, motion, top_bpm, tempo)
    return Chart("rates", "Rates on the spectrogram", f"Darker is stronger. The lines are {what}.", TIME, panels)


def rate_lines(rates_bpm: Mapping[str, Floats], fs: float, tempo: float) -> list[Line]:
    """A line for each source, from its rate at every sample."""
    step, palette = max(1, round(fs / tempo)), colours(rates_bpm)
    return [Line(key, np.arange(0, len(bpm), step) / fs, bpm[::step], palette[key]) for key, bpm in rates_bpm.items()]


def rates_panel(track: Track, sources: Collection[str], reference: Traces | None, height: float) -> Panel:
    """Each source's rate, with gaps where it is a guess. Then the references, with gaps where they were lost."""
    start_s, palette, tempo = float(track.time_s[0]) - track.step_s, colours(track.bpm), 1 / track.step_s
    time_s = track.time_s.cpu().numpy() - start_s
    sure = {name: track.bpm[name].where(track.confidence[name] >= CONFIDENT, np.nan) for name in sources}
    lines = [Line(name, time_s, bpm.cpu().numpy(), palette[name]) for name, bpm in sure.items()]
    for name, (clock_s, bpm) in (reference or {}).items():
        inside = (clock_s >= start_s) & (clock_s <= start_s + time_s[-1] + track.step_s)
        if name in sources and inside.any():
            label, known = "reference" if len(lines) == len(sources) else "", np.where(bpm > 0, bpm, np.nan)
            lines.append(Line(label, clock_s[inside] - start_s, known[inside], INK, "dashed"))
    return Panel(rate_unit(tempo)[0], in_unit(lines, tempo), height=height)


def confidence_panel(time_s: Floats, confidence: Mapping[str, Tensor]) -> Panel:
    """With a dashed line where a guess begins."""
    palette = colours(confidence)
    lines = [Line("", time_s, values.cpu().numpy(), palette[name]) for name, values in confidence.items()]
    limit = Line("", time_s[[0, -1]], np.full(2, CONFIDENT), GREY, "dashed")
    return Panel("confidence", [limit, *lines], y_range=(0, 1.05), height=0.5)


def last_pulse(rates_bpm: Mapping[str, Floats]) -> str:
    """The fetus, or else the fastest source."""
    fastest = max(rates_bpm, key=lambda name: np.fmax.reduce(rates_bpm[name], initial=0))
    return next((name for name in ("fetal", "pulse") if name in rates_bpm), fastest)


def _on_spectrogram(
    rates: Panel, recording: Recording, motion: Recording | None, top_bpm: float, tempo: float
) -> list[Panel]:
    """The rates on the first live channel. If there is more to combine, the last pulse on that combination too."""
    top_bpm, first = min(30 * recording.fs, top_bpm), int(varies(recording.data).argmax())
    image, top = spectrogram(recording.data[first], recording.fs, top_bpm, tempo), top_bpm / rate_unit(tempo)[1]
    plain = replace(rates, image=relative(image, image), title=recording.channels[first], y_range=(0, top))
    if (len(recording.channels) == 1 and motion is None) or tempo != 1:
        return [plain]
    source = last_pulse(rates_bpm := {line.name: line.y for line in rates.lines if line.style == "solid"})
    line = replace(rates.lines[list(rates_bpm).index(source)], name="", style="dashed")
    is_faint = roles_and_tempo(rates_bpm)[0][source] == FAINT
    wave = combination(recording, motion, faint=(lambda at_s: np.interp(at_s, line.x, line.y)) if is_faint else None)
    title = f"the channels combined for the {source} rate" + ("" if motion is None else ", without the motion")
    image = over_noise(spectrogram(wave, COMBINED_FS, top_bpm))
    return [replace(plain, height=1.6), replace(plain, lines=[line], image=image, title=title, height=2.0)]


def in_unit(lines: Sequence[Line], tempo: float) -> list[Line]:
    """From bpm to the `rate_unit`."""
    return [replace(line, y=line.y / rate_unit(tempo)[1]) for line in lines]
