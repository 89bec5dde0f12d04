"""The charts and figures of an abdominal ECG with its beats."""

import math
from dataclasses import replace

import numpy as np

from dqpp.ecg.detection import Heartbeats
from dqpp.ecg.measures import EPOCH_S, FetalMeasures, Variability, fetal_measures
from dqpp.ecg.morphology import Complexes
from dqpp.io.sidecars.rate_files import Traces
from dqpp.recording import Floats, Recording
from dqpp.report.charts import GREY, INK, TIME, Chart, Line, Panel, colours
from dqpp.report.findings import Figures
from dqpp.report.rates import track_charts
from dqpp.report.waveforms import MAX_CHANNELS, ZOOM, excerpt

_FETAL = colours(["fetal"])["fetal"]


def heartbeat_charts(
    recording: Recording, result: Heartbeats, reference: Traces | None = None, measures: FetalMeasures | None = None
) -> list[Chart]:
    """The leads with their beats, the rates, and what the fetal beats show. Give ``measures`` if they are at hand."""
    rates, paper = track_charts(None, result.rates, reference=reference)
    charts = [_beats_chart(recording, result), replace(rates, place="folded"), replace(paper, place="lead")]
    if measures := measures or fetal_measures(result):
        charts += [_variability_chart(measures.variability), _complex_chart(measures.complexes, recording)]
    return charts


def heartbeat_figures(result: Heartbeats, measures: FetalMeasures | None) -> Figures:
    figures: Figures = {f"{name}_beats": len(beats_s) for name, beats_s in result.beats_s.items()}
    for name in ("stv_ms", "rmssd_ms"):
        value = measures and getattr(measures.variability, name)
        figures[f"fetal_{name}"] = value and round(value, 2)
    for delay in result.delays:
        if (delay.wave, delay.point) == ("R", "onset"):
            figures["pulse_delay_ms"] = delay.mean_ms
    return figures


def lead_rows(recording: Recording, measures: FetalMeasures | None) -> list[dict[str, object]]:
    """For each lead, whether it shows the fetus, and then the QRS complex's height and its ratio to the noise."""
    if measures is None:
        return []
    found = measures.complexes
    return [
        {
            "lead": name,
            "shows_fetus": "yes" if shown else "no",
            "qrs_peak_to_peak": float(f"{height:.3g}") if shown else None,
            "qrs_snr_db": round(10 * math.log10(snr), 1) if shown else None,
        }
        for name, shown, height, snr in zip(recording.channels, found.shown, found.height, found.snr, strict=True)
    ]


def _beats_chart(recording: Recording, result: Heartbeats) -> Chart:
    """The first few live leads with and without the mother, opening on a few seconds."""
    time_s, fetal_ecg = recording.time_s - recording.start_s, result.fetal_ecg.cpu().numpy()
    shown, palette = np.argsort(np.isnan(fetal_ecg).all(1), kind="stable")[:MAX_CHANNELS], colours(result.beats_s)

    def panel(lead: int, title: str, wave: Floats, ink: str, source: str) -> Panel:
        beats_s = result.beats_s[source].cpu().numpy() - recording.start_s
        name = f"{source} beats" if lead == shown[0] else ""
        dots = [Line(name, beats_s, np.interp(beats_s, time_s, wave), palette[source], "dots")] if len(beats_s) else []
        unit = recording.units[lead] if recording.units else ""
        return Panel(unit, [Line("", time_s, wave, ink), *dots], title=title, height=0.7)

    panels = []
    for lead in shown:
        name = recording.channels[lead]
        panels.append(panel(lead, name, recording.data[lead], GREY, "maternal"))
        panels.append(panel(lead, f"{name} without the mother", fetal_ecg[lead], INK, "fetal"))
    first, last = time_s[excerpt(fetal_ecg[shown[0]], recording.fs)][[0, -1]]
    caption = f"{len(shown)} of {len(recording.channels)} leads. {ZOOM}"
    return Chart("beats", "Beats", caption, TIME, panels, (float(first), float(last)))


def _variability_chart(found: Variability) -> Chart:
    bpm, normal = 60 / found.interval_s, found.is_normal
    lines = [Line("", found.time_s, np.where(normal, bpm, np.nan), _FETAL)]
    if (odd := np.isfinite(bpm) & ~normal).any():
        lines.append(Line("ectopic, missed or false", found.time_s[odd], bpm[odd], GREY, "dots"))
    panels = [Panel("rate (bpm)", lines, height=1.6)]
    if np.isfinite(stv_ms := found.stv_by_minute_ms).sum() > 1:
        dots = Line("", found.minute_s, stv_ms, _FETAL, "marks")
        panels.append(Panel("STV (ms)", [dots], y_range=(0, 1.2 * float(np.nanmax(stv_ms)) or 1), height=0.8))
    stv, rmssd = (None if ms is None else f"is {ms:.1f} ms" for ms in (found.stv_ms, found.rmssd_ms))
    stv = stv or "needs half a minute of confident beats without a deceleration"
    rmssd = rmssd or "is not known: the beats are too few or too faint"
    caption = (
        f"Each interval between confident beats. The short-term variation (STV) between epochs of {EPOCH_S} s {stv}. "
        f"The root mean square of successive differences (RMSSD) {rmssd}. "
        f"A beat is timed to about {found.timing_error_ms:.1f} ms."
    )
    return Chart("beat_to_beat", "Fetal rate from beat to beat", caption, TIME, panels)


def _complex_chart(found: Complexes, recording: Recording) -> Chart:
    panels = []
    for lead, (name, shown) in enumerate(zip(recording.channels, found.shown, strict=True)):
        line = Line("", 1000 * found.lag_s, found.mean[lead], _FETAL if shown else GREY, spread=2 * found.error[lead])
        unit, title = recording.units[lead] if recording.units else "", name if shown else f"{name} shows no fetus"
        panels.append(Panel(unit, [line], title=title, height=0.7))
    caption = (
        f"The trimmed mean of {found.beats} confident beats, with two standard errors shaded. "
        "The detector's high-pass filter bends the slow waves, so do not read the ST segment from it."
    )
    return Chart("complex", "Averaged fetal complex", caption, "time from the beat (ms)", panels)
