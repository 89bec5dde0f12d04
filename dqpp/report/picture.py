"""``separation.png``: each source's spectrogram beside a few seconds of its waveform."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure
from matplotlib.patheffects import withStroke

from dqpp.recording import Recording
from dqpp.report.charts import GREY, INK, colours
from dqpp.report.paper import draw_image, printable, styled
from dqpp.report.results import clearest_channels, excerpt
from dqpp.report.spectrograms import rate_unit, relative, spectrogram
from dqpp.separation import Separation, pace_of


def save_separation(path: Path, recording: Recording, separation: Separation, title: str) -> None:
    """Draw the clearest channels, one below the other."""
    shown = clearest_channels(separation)[0]
    with styled():
        figure = Figure(figsize=(13, (0.7 + 1.65 * (len(separation.sources) + 2)) * len(shown)), layout="constrained")
        for channel, panel in zip(shown, figure.subfigures(len(shown), squeeze=False).flat, strict=True):
            count = f" ({channel + 1} of {len(recording.channels)})" if len(recording.channels) > 1 else ""
            heading = f"{title}: channel {recording.channels[channel]}{count}, {recording.fs:g} Hz"
            panel.suptitle(printable(heading), size=12, weight="bold")
            _draw_channel(panel, recording, separation, channel)
        figure.savefig(path, dpi=110)


def _draw_channel(panel: SubFigure, recording: Recording, separation: Separation, channel: int) -> None:
    rates = {name: bpm.cpu().numpy() for name, bpm in separation.rates_bpm.items()}
    palette = colours(rates)
    rows = [
        ("input", recording.data[channel], INK, list(rates)),
        *((name, wave[channel].cpu().numpy(), palette[name], [name]) for name, wave in separation.sources.items()),
        ("residual", separation.residual[channel].cpu().numpy(), GREY, []),
    ]
    fs, time_s = recording.fs, np.arange(recording.data.shape[1]) / recording.fs
    top_bpm = min(30 * fs, 3.3 * max(np.median(bpm) for bpm in rates.values()))
    label, unit = rate_unit(tempo := pace_of(separation)[1])
    images = [spectrogram(wave, fs, top_bpm, tempo) for _, wave, _, _ in rows]
    shown = excerpt(recording.data[channel], fs / tempo)
    sparse = slice(None, None, max(1, len(time_s) // 2000))
    outline = [withStroke(linewidth=2.2, foreground="white")]
    dashes = {"lw": 1.3, "ls": (0, (4, 4))}  # a solid line would hide the ridge that it should lie on

    axes = panel.subplots(len(rows), 2, sharex="col", width_ratios=(3, 2))
    for (left, right), (name, wave, colour, traced), image in zip(axes, rows, images, strict=True):
        drawn = draw_image(left, relative(image, images[0]))
        left.set(xlim=(0, time_s[-1]), ylim=(0, top_bpm / unit), ylabel=label)
        for source in traced:
            left.plot(
                time_s[sparse], rates[source][sparse] / unit, color=palette[source], path_effects=outline, **dashes
            )
        left.axvspan(*time_s[shown][[0, -1]], ymin=0.96, color="#f0c000", lw=0)
        left.set_title(name, loc="left", color=colour, weight="bold", size=10)
        right.plot(time_s[shown], wave[shown], color=colour, lw=0.9)
        right.set_title(f"standard deviation {np.nanstd(wave):.3g}", loc="right", color="#555555", size=8)
        right.margins(x=0)
        right.grid(alpha=0.25)
    axes[-1, 0].set_xlabel("time from the start (s); dashes are the rates used")
    axes[-1, 1].set_xlabel("time from the start (s): the stretch marked in yellow")
    panel.colorbar(drawn, ax=axes[:, 0], label="dB, from the input's peak", aspect=60, pad=0.01, shrink=0.6)
