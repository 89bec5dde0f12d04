"""Pictures of results: spectrograms with the rates on them, and waveforms or confidence."""

import itertools
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.image import AxesImage
from matplotlib.patheffects import withStroke
from scipy.signal import resample_poly

from dqpp.recording import Floats, Recording
from dqpp.separation import Separation
from dqpp.spectrogram import Stft
from dqpp.tracking import CONFIDENT, Track

_MAX_CHANNELS = 4
_MAX_FRAMES = 900
_WINDOW_S = 10.0
_EXCERPT_S = 10.0
_RANGE_DB = 55.0
_COLOURS = ("#009e73", "#0072b2", "#d55e00", "#cc79a7", "#e69f00", "#56b4e9")  # Okabe and Ito's, for colour blindness
_STYLE: dict[Any, Any] = {
    "text.parse_math": False,  # a channel called `$x$` is not a formula
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": False,
}


def save_separation(path: Path, recording: Recording, separation: Separation, title: str) -> None:
    """Draw the first few channels, one below the other."""
    shown = recording.channels[:_MAX_CHANNELS]
    with _figure(path, (0.7 + 1.65 * (len(separation.sources) + 2)) * len(shown)) as figure:
        for channel, panel in enumerate(figure.subfigures(len(shown), squeeze=False).flat):
            count = f" ({channel + 1} of {len(recording.channels)})" if len(recording.channels) > 1 else ""
            _entitle(panel, f"{title}: channel {shown[channel]}{count}, {recording.fs:g} Hz")
            _draw_channel(panel, recording, separation, channel)


def save_track(path: Path, recording: Recording, track: Track, title: str) -> None:
    """Draw the confident rates on the first channel's spectrogram, and each one's confidence below."""
    time_s = track.time_s.cpu().numpy() - recording.start_s
    top_bpm = min(30 * recording.fs, 1.4 * max(float(bpm.max()) for bpm in track.bpm.values()))
    level_db, extent = _levels_db(recording.data[0], recording.fs, top_bpm)
    with _figure(path, 6.5) as figure:
        _entitle(figure, f"{title}: channel {recording.channels[0]}, {recording.fs:g} Hz")
        above, below = figure.subplots(2, sharex=True, height_ratios=(3, 1))
        _draw_spectrogram(above, level_db - level_db.max(), extent).set_alpha(0.7)
        for (name, bpm), colour in zip(track.bpm.items(), itertools.cycle(_COLOURS)):
            confidence = track.confidence[name].cpu().numpy()
            shown = np.where(confidence >= CONFIDENT, bpm.cpu().numpy(), np.nan)
            above.plot(time_s, shown, color=colour, label=name, path_effects=[withStroke(linewidth=3, foreground="w")])
            below.plot(time_s, confidence, color=colour, lw=1)
        above.set(
            xlim=(0, time_s[-1]), ylim=(0, top_bpm), ylabel=f"rate (bpm), where confidence is {CONFIDENT} or more"
        )
        above.legend(loc="upper right", ncols=len(track.bpm))
        below.axhline(CONFIDENT, color="#777777", lw=0.8, ls=":")
        below.set(ylim=(0, 1.05), ylabel="confidence", xlabel="time from the start (s)")


@contextmanager
def _figure(path: Path, height: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # such a letter shows as a box, which says enough
        figure = Figure(figsize=(13, height), layout="constrained")
        yield figure
        figure.savefig(path, dpi=110)


def _entitle(figure: Figure | SubFigure, title: str) -> None:
    figure.suptitle(title.encode(errors="replace").decode(), size=12, weight="bold")


def _draw_channel(panel: SubFigure, recording: Recording, separation: Separation, channel: int) -> None:
    rates = {name: bpm.cpu().numpy() for name, bpm in separation.rates_bpm.items()}
    colours = {name: _COLOURS[number % len(_COLOURS)] for number, name in enumerate(rates)}
    rows = [
        ("input", recording.data[channel], "#222222", list(rates)),
        *((name, wave[channel].cpu().numpy(), colours[name], [name]) for name, wave in separation.sources.items()),
        ("residual", separation.residual[channel].cpu().numpy(), "#777777", []),
    ]
    fs, time_s = recording.fs, np.arange(recording.data.shape[1]) / recording.fs
    top_bpm = min(30 * fs, 3.3 * max(np.median(bpm) for bpm in rates.values()))
    levels = [_levels_db(wave, fs, top_bpm) for _, wave, _, _ in rows]
    peak_db = float(levels[0][0].max())
    excerpt = _excerpt(recording.data[channel], fs)
    sparse = slice(None, None, max(1, len(time_s) // 2000))
    outline = [withStroke(linewidth=2.2, foreground="white")]
    dashes = {"lw": 1.3, "ls": (0, (4, 4))}  # a solid line would hide the ridge that it should lie on

    axes = panel.subplots(len(rows), 2, sharex="col", width_ratios=(3, 2))
    for (left, right), (name, wave, colour, traced), (level_db, extent) in zip(axes, rows, levels, strict=True):
        image = _draw_spectrogram(left, level_db - peak_db, extent)
        left.set(xlim=(0, time_s[-1]), ylim=(0, top_bpm), ylabel="rate (bpm)")
        for source in traced:
            left.plot(time_s[sparse], rates[source][sparse], color=colours[source], path_effects=outline, **dashes)
        left.axvspan(*time_s[excerpt][[0, -1]], ymin=0.96, color="#f0c000", lw=0)
        left.set_title(name, loc="left", color=colour, weight="bold", size=10)
        right.plot(time_s[excerpt], wave[excerpt], color=colour, lw=0.9)
        right.set_title(f"standard deviation {np.nanstd(wave):.3g}", loc="right", color="#555555", size=8)
        right.margins(x=0)
        right.grid(alpha=0.25)
    axes[-1, 0].set_xlabel("time from the start (s); dashes are the rates used")
    axes[-1, 1].set_xlabel("time from the start (s): the stretch marked in yellow")
    panel.colorbar(image, ax=axes[:, 0], label="dB, from the input's peak", aspect=60, pad=0.01, shrink=0.6)


def _draw_spectrogram(axes: Axes, level_db: Floats, extent: tuple[float, float, float, float]) -> AxesImage:
    return axes.imshow(level_db, origin="lower", aspect="auto", extent=extent, cmap="Greys", vmin=-_RANGE_DB, vmax=0)


def _levels_db(wave: Floats, fs: float, top_bpm: float) -> tuple[Floats, tuple[float, float, float, float]]:
    """The spectrogram, shape ``(bins, frames)``, masked in gaps, and its edges in seconds and bpm."""
    # Only the lowest few hertz are drawn, so a fast recording is slowed first.
    factor = max(1, int(fs / (4 * top_bpm / 60)))
    slow, slow_fs = resample_poly(np.nan_to_num(wave - np.nanmean(wave)), 1, factor), fs / factor
    window = max(8, min(round(_WINDOW_S * slow_fs), len(slow) // 3))
    hop = max(1, window // 20, len(slow) // _MAX_FRAMES)
    magnitude = Stft(window, hop)(torch.from_numpy(slow)).abs().numpy()
    level_db = 20 * np.log10(magnitude + np.finfo(float).tiny)
    bins, frames = level_db.shape
    in_gap = np.isnan(wave[np.minimum(np.arange(frames) * hop * factor, len(wave) - 1)])
    frame_s, bin_bpm = hop / slow_fs, 60 * slow_fs / window
    extent = (-frame_s / 2, (frames - 0.5) * frame_s, -bin_bpm / 2, (bins - 0.5) * bin_bpm)
    return np.ma.masked_where(np.broadcast_to(in_gap & ~in_gap.all(), level_db.shape), level_db), extent


def _excerpt(wave: Floats, fs: float) -> slice:
    """Of the stretches with the fewest missing samples, the one nearest the middle."""
    length = min(len(wave), max(2, round(_EXCERPT_S * fs)))
    missing = np.r_[0, np.cumsum(np.isnan(wave))]
    missing = missing[length:] - missing[:-length]
    starts = np.flatnonzero(missing == missing.min())
    start = starts[np.abs(starts - len(missing) // 2).argmin()]
    return slice(start, start + length)
