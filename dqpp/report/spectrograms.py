"""Spectrograms to look at."""

import numpy as np
import torch

from dqpp.dsp.spectrogram import Stft
from dqpp.recording import Floats
from dqpp.report.charts import RANGE_DB, Image
from rttraq.audio import functional as audio

_MAX_FRAMES = 900
_WINDOW_S = 10.0
_OVER_NOISE_DB = 18.0


def spectrogram(wave: Floats, fs: float, top_bpm: float) -> Image:
    """Levels in dB up to ``top_bpm``, NaN in gaps, over seconds from the start. See `relative`."""
    # Only the lowest few hertz are drawn, so a fast recording is slowed first.
    factor, known = max(1, int(fs / (4 * top_bpm / 60))), wave[np.isfinite(wave)]
    centred = torch.from_numpy(np.nan_to_num(wave - (known.mean() if len(known) else 0)))
    slow, slow_fs = audio.resample(centred, factor, 1), fs / factor
    window = max(8, min(round(_WINDOW_S * slow_fs), len(slow) // 3))
    hop = max(1, window // 20, len(slow) // _MAX_FRAMES)
    frame_s, bin_bpm = hop / slow_fs, 60 * slow_fs / window
    level_db = decibels(Stft(window, hop)(slow).abs().numpy()[: int(top_bpm / bin_bpm) + 2])
    bins, frames = level_db.shape
    level_db[:, np.isnan(wave[np.minimum(np.arange(frames) * hop * factor, len(wave) - 1)])] = np.nan
    return Image(level_db, (-frame_s / 2, (frames - 0.5) * frame_s, -bin_bpm / 2, (bins - 0.5) * bin_bpm))


def relative(image: Image, to: Image) -> Image:
    """With the peak of ``to`` at 0 dB."""
    return Image(image.level_db - np.fmax.reduce(to.level_db, None), image.extent)


def over_noise(image: Image) -> Image:
    """White at each frame's median and black 18 dB above it, so that a faint line shows whatever else is loud."""
    excess_db = image.level_db - np.median(image.level_db, 0)
    return Image(RANGE_DB * (excess_db / _OVER_NOISE_DB - 1).clip(-1, 0), image.extent)


def decibels(magnitude: Floats) -> Floats:
    """Finite also at zero."""
    return 20 * np.log10(magnitude + np.finfo(float).tiny)
