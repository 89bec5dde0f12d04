"""The charts of rates: on a spectrogram, and as a cardiotocogram."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from dqpp.errors import InputError
from dqpp.io.sidecars.rate_files import Traces
from dqpp.recording import Floats, Recording, varies
from dqpp.report.charts import GREY, INK, TIME, Chart, Line, Panel, colours
from dqpp.report.combination import COMBINED_FS, combination
from dqpp.report.findings import rate_sentence
from dqpp.report.spectrograms import over_noise, rate_unit, relative, spectrogram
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
    start_s, tempo = float(track.time_s[0]) - track.step_s, 1 / track.step_s
    lines, given = confident_rates(track, start_s), reference_lines(track, reference)
    if recording is None:
        title, caption, above = "Rates", _SHOWN, [Panel(rate_unit(tempo)[0], in_unit(lines, tempo), height=2.4)]
    else:
        top_bpm = 1.4 * max(float(bpm.nan_to_num().max()) for bpm in track.bpm.values())
        title, caption = "Rates on the spectrogram", f"Darker is stronger. {_SHOWN}"
        above = _rates_panels(recording, motion, lines, top_bpm, tempo)
    above[0] = replace(above[0], lines=[*above[0].lines, *in_unit(given, tempo)])
    panels = [*above, confidence_panel(track.time_s.cpu().numpy() - start_s, track.confidence)]
    finding = rate_sentence(track, last_pulse({line.name: line.y for line in lines}))
    return [Chart("rates", title, caption, TIME, panels, finding=finding), *cardiotocogram(track, reference)]


def cardiotocogram(track: Track, reference: Traces | None = None) -> list[Chart]:
    """The fetal and the maternal rate on the paper that clinicians read. Nothing without a human's or a lamb's."""
    if "fetal" not in track.bpm or track.step_s != 1:
        return []
    time_s, hearts = (track.time_s - track.time_s[0] + 1).cpu().numpy(), ("maternal", "fetal")
    lines = [line for line in confident_rates(track, float(track.time_s[0]) - 1) if line.name in hearts]
    lines += reference_lines(track, {name: trace for name, trace in (reference or {}).items() if name in hearts})
    shown = np.concatenate([_PAPER_BPM, *(line.y for line in lines)])
    y_range = float(10 * np.floor(np.nanmin(shown) / 10)), float(10 * np.ceil(np.nanmax(shown) / 10))
    panels = [
        Panel("rate (bpm)", lines, y_range=y_range, height=2.6, ruled=_HUMAN_BPM),
        confidence_panel(time_s, {"fetal": track.confidence["fetal"]}),
    ]
    panels = [replace(panel, lines=[replace(line, x=line.x / 60) for line in panel.lines]) for panel in panels]
    caption, finding = f"The shade marks the normal fetal rates. {_SHOWN}", rate_sentence(track, "fetal")
    return [Chart("cardiotocogram", "Cardiotocogram", caption, "time from the start (min)", panels, finding=finding)]


def normal_bpm(settings: Mapping[str, Any]) -> list[float]:
    """The fetal rates that are normal for the species of ``sources``."""
    given = (settings.get("sources") or {}).get("normal_fetal_bpm", _HUMAN_BPM)
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(f"sources.normal_fetal_bpm is {given!r}. Give the lowest and the highest, as [140,180].")
    return [checks.positive("sources.normal_fetal_bpm", bpm) for bpm in given]


def for_species(charts: Sequence[Chart], settings: Mapping[str, Any]) -> list[Chart]:
    """With the `normal_bpm` on any cardiotocogram's paper."""
    return [
        replace(chart, panels=[replace(own, ruled=own.ruled and normal_bpm(settings)) for own in chart.panels])
        for chart in charts
    ]


def given_rates_chart(
    recording: Recording, rates_bpm: Mapping[str, Floats], what: str, motion: Recording | None = None
) -> Chart:
    """For rates at every sample."""
    tempo = roles_and_tempo(rates_bpm)[1]
    lines = given_rates(rates_bpm, recording.fs, tempo)
    top_bpm = 1.4 * max(np.fmax.reduce(line.y, initial=0) for line in lines)
    panels = _rates_panels(recording, motion, lines, top_bpm or 1.4 * _PAPER_BPM[1], tempo)
    return Chart("rates", "Rates on the spectrogram", f"Darker is stronger. The lines are {what}.", TIME, panels)


def given_rates(rates_bpm: Mapping[str, Floats], fs: float, tempo: float) -> list[Line]:
    """A line for each source, from its rate at every sample."""
    step, palette = max(1, round(fs / tempo)), colours(rates_bpm)
    return [Line(own, np.arange(0, len(bpm), step) / fs, bpm[::step], palette[own]) for own, bpm in rates_bpm.items()]


def confident_rates(track: Track, start_s: float) -> list[Line]:
    """A line for each source, with gaps where its rate is a guess."""
    time_s, palette = track.time_s.cpu().numpy() - start_s, colours(track.bpm)
    return [
        Line(name, time_s, bpm.where(track.confidence[name] >= CONFIDENT, np.nan).cpu().numpy(), palette[name])
        for name, bpm in track.bpm.items()
    ]


def reference_lines(track: Track, reference: Traces | None) -> list[Line]:
    """Each source's reference within the track's time, with gaps where its signal was lost."""
    start_s, end_s, lines = float(track.time_s[0]) - track.step_s, float(track.time_s[-1]) + track.step_s, list[Line]()
    for time_s, bpm in (reference or {}).values():
        if (inside := (time_s >= start_s) & (time_s <= end_s)).any():
            shown = np.where(bpm > 0, bpm, np.nan)[inside]
            lines.append(Line("" if lines else "reference", time_s[inside] - start_s, shown, INK, "dashed"))
    return lines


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


def _rates_panels(
    recording: Recording, motion: Recording | None, lines: Sequence[Line], top_bpm: float, tempo: float
) -> list[Panel]:
    """The rates on the first live channel. If there is more to combine, the last pulse on that combination too."""
    top_bpm, first = min(30 * recording.fs, top_bpm), int(varies(recording.data).argmax())
    label, unit = rate_unit(tempo)
    image, y_range = spectrogram(recording.data[first], recording.fs, top_bpm, tempo), (0, top_bpm / unit)
    plain = Panel(label, in_unit(lines, tempo), relative(image, image), recording.channels[first], y_range, 2.4)
    if (len(recording.channels) == 1 and motion is None) or tempo != 1:
        return [plain]
    source = last_pulse(rates := {line.name: line.y for line in lines})
    own = [replace(line, name="", style="dashed") for line in lines if line.name == source]

    def rate(time_s: Floats) -> Floats:
        return np.interp(time_s, own[0].x, own[0].y)

    wave = combination(recording, motion, faint=rate if roles_and_tempo(rates)[0][source] == FAINT else None)
    title = f"the channels combined for the {source} rate" + ", without the motion" * (motion is not None)
    image = over_noise(spectrogram(wave, COMBINED_FS, top_bpm))
    return [replace(plain, height=1.6), Panel(label, own, image, title, y_range, 2.0)]


def in_unit(lines: Sequence[Line], tempo: float) -> list[Line]:
    """From bpm to the `rate_unit`."""
    return [replace(line, y=line.y / rate_unit(tempo)[1]) for line in lines]
