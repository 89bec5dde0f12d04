"""The charts of waveforms: a recording's channels, and the sources that came out of them."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dqpp.io.sidecars.rate_files import Traces
from dqpp.pulse_shape import PulseShape, pulse_shapes
from dqpp.recording import Floats, Recording
from dqpp.report.charts import GREY, INK, RANGE_DB, TIME, Chart, Image, Line, Panel, colours
from dqpp.report.rates import given_rates_chart, in_unit, last_pulse, rate_lines, track_charts
from dqpp.report.spectrograms import decibels, rate_unit, relative, spectrogram
from dqpp.separation import Separation, pace_of

MAX_CHANNELS = 4
ZOOM = "Drag to zoom, and double-click to see all."
_EXCERPT_S, _AVERAGED_S = 10.0, 300.0

Shapes = Mapping[str, PulseShape]


class Sources:
    """The charts of a separation.

    Attributes:
        main: The `last_pulse` among the sources that were found.
        shown: The channels to show. Of many, those where ``main`` is clearest, in that order.
    """

    def __init__(self, recording: Recording, separation: Separation) -> None:
        self.recording, self.separation, self.tempo = recording, separation, pace_of(separation)[1]
        parts = {**separation.sources, "residual": separation.residual}
        self.waves = {"input": recording.data} | {name: np.atleast_2d(parts[name].cpu().numpy()) for name in parts}
        self.rates_bpm = {name: bpm.cpu().numpy() for name, bpm in separation.rates_bpm.items()}
        self.found = [name for name in separation.sources if np.nan_to_num(self.waves[name]).any()]
        self.main = last_pulse({name: self.rates_bpm[name] for name in self.found or self.rates_bpm})
        count = len(recording.channels)
        self.shown = self._by_clarity()[:MAX_CHANNELS] if count > MAX_CHANNELS else list(range(count))

    def picture(self) -> list[list[Chart]]:
        """For each channel that is shown, its spectrograms beside a few seconds of its waveforms."""
        return [[self._spectrograms(row), self._waveforms(row)] for row in self.shown]

    def report(self, shapes: Shapes | None, motion: Recording | None, reference: Traces | None) -> list[Chart]:
        """The `charts`, and the clearest channel's spectrograms."""
        return [*self.charts(shapes, motion, reference), self._spectrograms(self.shown[0])]

    def charts(self, shapes: Shapes | None, motion: Recording | None, reference: Traces | None) -> list[Chart]:
        if self.separation.track:
            rates = track_charts(self.recording, self.separation.track, motion, reference)
        else:
            rates = [given_rates_chart(self.recording, self.rates_bpm, "the rates used", motion)]
        waves = [
            replace(self._waveforms(row), name=f"waveforms-{number}", place="lead" if number == 1 else "folded")
            for number, row in enumerate(self.shown, 1)
        ]
        painted = [self._inpainting(number, name) for number, name in enumerate(self.separation.inpaintings, 1)]
        rows = {self.recording.channels[row]: row for row in self.shown}
        return [*rates, *waves, *(self._quick_shapes() if shapes is None else shape_charts(shapes, rows)), *painted]

    def _waveforms(self, row: int) -> Chart:
        """What went in and what came out in one channel."""
        count, waves = len(self.recording.channels), {name: wave[row] for name, wave in self.waves.items()}
        why = f"Of {count} channels, the {MAX_CHANNELS} in which {self.main} is clearest are shown. "
        chart = waveform_chart(self.recording, row, waves, self._present(row, _EXCERPT_S))
        return replace(chart, caption=why + ZOOM) if count > MAX_CHANNELS else chart

    def _spectrograms(self, row: int) -> Chart:
        """Which frequencies the method gave to which source, and which it left, at each time."""
        fs, tempo, (label, unit) = self.recording.fs, self.tempo, rate_unit(self.tempo)
        top_bpm = np.fmin(30 * fs, 3.3 * max(map(np.median, self.rates_bpm.values())))
        images = {name: spectrogram(wave[row], fs, top_bpm, tempo) for name, wave in self.waves.items()}
        peak, y_range = images["input"], (0, float(top_bpm / unit))
        panels = [Panel(label, [], relative(image, peak), name, y_range, 0.7) for name, image in images.items()]
        # A solid line would hide the ridge that it should lie on.
        used = [replace(line, name="", style="dashed") for line in rate_lines(self.rates_bpm, fs, tempo)]
        panels[0] = replace(panels[0], lines=in_unit(used, tempo))
        title = f"Spectrograms of {self.recording.channels[row]}, over {RANGE_DB:g} dB"
        caption = "Black is the input's peak. The dashes are the rates used."
        return Chart("spectrograms", title, caption, TIME, panels, place="lead", finding=self._finding())

    def _finding(self) -> str:
        others = ", ".join(f"the {name} signal" for name in reversed(self.found) if name != self.main)
        found = f"The {self.main} signal was separated from {others}{' and ' if others else ''}the noise."
        lost = [f"No {name} signal was found." for name in self.rates_bpm if name not in self.found]
        return " ".join([*lost, found] if self.found else lost)

    def _by_clarity(self) -> list[int]:
        if self.separation.snr_db is not None:
            clarity = self.separation.snr_db[self.main].nanmedian(-1).values.cpu().numpy()
        else:
            # Differences leave out the mean and the drift.
            power, noise = (np.nansum(np.diff(self.waves[name]) ** 2, -1) for name in (self.main, "residual"))
            clarity = power / (noise + np.finfo(float).eps * power + np.finfo(float).tiny)
        return list(map(int, np.argsort(-clarity, kind="stable")))

    def _present(self, row: int, length_s: float) -> slice:
        """An `excerpt` in which the main source was found. Where it was not, it is zero."""
        wave = self.waves[self.main][row]
        return excerpt(np.where(wave == 0, np.nan, wave), self.recording.fs, length_s / self.tempo)

    def _quick_shapes(self) -> list[Chart]:
        """From a few minutes of the channels that are shown. All would be slow, and look the same."""
        if any(np.isnan(bpm).any() for bpm in self.rates_bpm.values()):
            return []
        whole, span, shape = self.separation, self._present(self.shown[0], _AVERAGED_S), self.recording.data.shape
        sources = {name: wave.reshape(shape)[self.shown, span] for name, wave in whole.sources.items()}
        rates_bpm = {name: bpm[span] for name, bpm in whole.rates_bpm.items()}
        residual = whole.unexplained.reshape(shape)[self.shown, span]
        shapes = pulse_shapes(replace(whole, sources=sources, residual=residual, rates_bpm=rates_bpm, removed={}))
        rows = {self.recording.channels[row]: place for place, row in enumerate(self.shown)}
        return shape_charts(shapes, rows, f"The beats from {span.start / whole.fs:.6g} to {span.stop / whole.fs:.6g} s")

    def _inpainting(self, number: int, name: str) -> Chart:
        stages = self.separation.inpaintings[name]
        bins, frames = stages.aligned.shape
        extent = (-stages.hop / 2, (frames - 0.5) * stages.hop, -0.5 / stages.spacing, (bins - 0.5) / stages.spacing)
        cells = {"aligned": stages.aligned, "masked": stages.aligned * stages.visible, "in-painted": stages.painted}
        images = {title: Image(decibels(magnitude.cpu().numpy()), extent) for title, magnitude in cells.items()}
        peak, y_range = images["in-painted"], (0, min(6.5, extent[3]))
        panels = [Panel("harmonic", [], relative(image, peak), title, y_range, 1.2) for title, image in images.items()]
        caption = "The first channel on this source's clock, with the others masked in white, and filled in again."
        chart = Chart(f"inpainting-{number}", f"In-painting of {name}", caption, "cycles of the source", panels)
        return chart if name == self.main else replace(chart, place="folded")


def waveform_chart(recording: Recording, row: int, waves: Mapping[str, Floats], opening: slice) -> Chart:
    """Waves on one channel's clock, of which the first is what went in."""
    time_s, unit = recording.time_s - recording.start_s, recording.units[row] if recording.units else ""
    palette = colours(list(waves)[1:]) | {"residual": GREY}
    lines = [Line(name, time_s, wave, palette.get(name, INK)) for name, wave in waves.items()]
    panels = [Panel(unit, [line], title=line.name, height=0.7) for line in lines]
    x_range = float(time_s[opening][0]), float(time_s[opening][-1])
    return Chart("waveforms", f"Waveforms of {recording.channels[row]}", ZOOM, TIME, panels, x_range, place="lead")


def excerpt(wave: Floats, fs: float, length_s: float = _EXCERPT_S) -> slice:
    """Of the stretches of this length with the fewest missing samples, the one nearest the middle."""
    length = min(len(wave), max(2, round(length_s * fs)))
    missing = np.r_[0, np.cumsum(np.isnan(wave))]
    missing = missing[length:] - missing[:-length]
    starts = np.flatnonzero(missing == missing.min())
    start = int(starts[np.abs(starts - len(missing) // 2).argmin()])
    return slice(start, start + length)


def shape_charts(shapes: Shapes, rows: Mapping[str, int], beats: str = "All beats") -> list[Chart]:
    """Each pulse's mean beat in the channels that ``rows`` names. Nothing without a pulse."""
    panels = []
    for name, shape in shapes.items():
        phase, mean, sd = (np.atleast_2d(part.cpu().numpy()) for part in (shape.phase, shape.mean, shape.sd))
        palette = colours(rows) if len(rows) > 1 else {"": colours(shapes)[name]}
        pairs = zip(palette.items(), rows.values(), strict=True)
        lines = [Line(label, phase[0], mean[row], colour, spread=sd[row]) for (label, colour), row in pairs]
        panels.append(Panel("", lines, title=f"{name}: {shape.beats} beats, {shape.rejected} rejected", height=1.2))
    caption = f"{beats} of the source plus the residual, foot to foot: their mean ± one standard deviation."
    return [Chart("shapes", "Mean pulse shapes", caption, "share of the beat", panels)] if panels else []
