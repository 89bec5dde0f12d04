"""Spectrograms to look at, and the combination of the channels in which they show a pulse best."""

import math
from collections.abc import Callable

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from dqpp.dsp.sampling import Decimation
from dqpp.dsp.spectrogram import Stft
from dqpp.io.motion import resample_motion
from dqpp.recording import Floats, Recording
from dqpp.report.charts import RANGE_DB, Image
from dqpp.validation.notices import FASTEST_BPM
from rttraq.joint.framing import Framer, Frames
from rttraq.joint.models import TOP_HZ
from rttraq.joint.preprocessing import FS
from rttraq.joint.spatial import Beams, SpatialFilter
from rttraq.joint.steering import Lines, initial_moments
from rttraq.sources import USUAL_PULSE_BPM

_MAX_FRAMES = 900
_WINDOW_S = 10.0
_OVER_NOISE_DB = 18.0
COMBINED_FS = FS

_WINDOWS_AT_ONCE = 512  # times channels
_LAG_S = 2
_STEPS, _LONGEST_STEP_S = 400, 6  # a picture of a long recording could show no more

Rate = Callable[[Floats], Floats]
"""From seconds since the first sample to a rate in bpm."""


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


class Combiner:
    """Turns one stream's blocks ``(channels + motion, time)`` into the joint tracker's beam, whatever tracker is used.

    Each new second gives one second of the beam, pre-emphasised and at about unit power. It lags by 2 s, so that the
    filter has seen both sides of it.

    Args:
        fs: Sampling rate in Hz.
        channels: How many hold pulses.
        motion: How many more are an accelerometer.
        faint: The rate of a faint pulse to steer towards. Without one, the beam is the strong pulse's.
        step_s: The filter is renewed this often, and gives as many seconds at once. It adapts that much more slowly.
    """

    def __init__(self, fs: float, channels: int, motion: int, *, faint: Rate | None, step_s: int = 1) -> None:
        self.framer, self.spatial, self.faint = Framer(fs), SpatialFilter(TOP_HZ), faint
        self.framed = self.framer.initial_state(1, channels + motion)
        self.filtered, self.moments = self.spatial.initial_state(1, channels), initial_moments(1, channels)
        self.step_s, self.done_s, self.at_once = step_s, 0, round(max(1, _WINDOWS_AT_ONCE // channels) * fs)

    @torch.inference_mode()
    def __call__(self, block: Tensor) -> Tensor:
        """Shape ``(time,)`` at `COMBINED_FS`, NaN where no channel is valid."""
        parts = [torch.zeros(0)]
        for piece in block.cpu().split(self.at_once, -1):
            frames, self.framed = self.framer(piece[None], self.framed, torch.float32)
            time_s = self.done_s + 1.0 + np.arange(frames.windows.shape[1])
            self.done_s += len(time_s)
            if (due := time_s % self.step_s == 0).any():
                beams, self.filtered = self.spatial(Frames(*(part[:, due] for part in frames)), self.filtered)
                wave = self._towards(beams, self.faint(time_s[due])) if self.faint else beams.strong
                wave = wave.where(beams.valid.amax(1) > 0, torch.nan)
                parts.append(wave[:, -(_LAG_S + self.step_s) * FS : -_LAG_S * FS].flatten())
        return torch.cat(parts)

    def _towards(self, beams: Beams, rate_bpm: Floats) -> Tensor:
        bpm, lines = torch.from_numpy(rate_bpm)[None], Lines.of(beams.channels * beams.valid, beams.valid, beams.scale)
        steering, self.moments = lines.follow(bpm, bpm.isfinite(), self.moments, beams.size.sign())
        return beams.towards(steering)


def combination(recording: Recording, motion: Recording | None, *, faint: Rate | None) -> Floats:
    """The beam over a whole recording, at `COMBINED_FS` from its first sample."""
    duration_s = recording.data.shape[1] / recording.fs
    step_s = min(_LONGEST_STEP_S, math.ceil(duration_s / _STEPS))
    axes = recording.data[:0] if motion is None else resample_motion(motion, recording, causal=False)
    run_out = round((_LAG_S + step_s + 1) * recording.fs)
    signal = F.pad(torch.from_numpy(np.vstack([recording.data, axes])), (0, run_out), value=np.nan)
    wave = Combiner(recording.fs, len(recording.data), len(axes), faint=faint, step_s=step_s)(signal)
    return wave[_LAG_S * FS :][: round(duration_s * FS) + 1].double().numpy()
