"""Spectrograms to look at."""

import numpy as np
import torch

from dqpp.dsp.sampling import Decimation
from dqpp.dsp.spectrogram import Stft
from dqpp.recording import Floats
from dqpp.report.charts import RANGE_DB, Image
from dqpp.validation.notices import FASTEST_BPM
from rttraq.sources import USUAL_PULSE_BPM

_MAX_FRAMES = 900
_WINDOW_S = 10.0
_OVER_NOISE_DB = 18.0


def spectrogram(wave: Floats, fs: float, top_bpm: float, tempo: float = 1) -> Image:
    """Levels in dB up to ``top_bpm``, NaN in gaps, over seconds from the start and `rate_unit`. See `relative`."""
    # Only the lowest few hertz are drawn, so a fast recording is slowed first.
    factor, known = max(1, int(fs / (4 * top_bpm / 60))), wave[np.isfinite(wave)]
    centred = torch.from_numpy(np.nan_to_num(wave - (known.mean() if len(known) else 0)))
    slow, slow_fs = Decimation(factor).lower(centred[None])[0], fs / factor
    window = max(8, min(round(_WINDOW_S / tempo * slow_fs), len(slow) // 3))
    hop = max(1, window // 20, len(slow) // _MAX_FRAMES)
    frame_s, bin_bpm = hop / slow_fs, 60 * slow_fs / window
    level_db = decibels(Stft(window, hop)(slow).abs().numpy()[: int(top_bpm / bin_bpm) + 2])
    bins, frames = level_db.shape
    level_db[:, np.isnan(wave[np.minimum(np.arange(frames) * hop * factor, len(wave) - 1)])] = np.nan
    step = bin_bpm / rate_unit(tempo)[1]
    return Image(level_db, (-frame_s / 2, (frames - 0.5) * frame_s, -step / 2, (bins - 0.5) * step))


def rate_unit(tempo: float) -> tuple[str, int]:
    """The label of an axis of rates, and how many bpm its unit is."""
    return ("rate (Hz)", 60) if tempo * USUAL_PULSE_BPM > FASTEST_BPM else ("rate (bpm)", 1)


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
