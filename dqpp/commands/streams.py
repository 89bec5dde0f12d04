"""The INPUT ``-`` of ``dqpp track`` and ``dqpp spo2``: samples from standard input, and a row for each second."""

import sys

import torch

from dqpp.config import Settings
from dqpp.io.device import distances_in
from dqpp.io.from_settings import stream_motion, with_dark
from dqpp.io.motion import warn_of_accelerometers
from dqpp.io.stream import by_second, open_stream
from dqpp.io.text.layout import Layout
from dqpp.monitor.analysis import Analysis
from dqpp.report import terminal
from dqpp.tracking import LiveTracker, tracker_from
from dqpp.validation.given import usable_device
from dqpp.writers.series import header_line


def track_stream(settings: Settings, fs: float) -> None:
    """Print rates and their confidence."""
    motion, layout = stream_motion(settings), Layout.of(settings)
    torch.set_num_threads(1)  # a second's work is too small to share
    tracker = tracker_from(settings, fs).to(usable_device(settings["device"]))
    terminal.result(header_line([f"{name}_{what}" for what in ("bpm", "confidence") for name in tracker.names]))
    with terminal.warnings(live=True), torch.inference_mode():
        channels, samples = open_stream(sys.stdin.buffer, settings["channels"], tracker.fs, motion, layout)
        if not motion:
            warn_of_accelerometers(channels)
        light = channels[: len(channels) - len(motion)]
        live = LiveTracker(tracker, len(light), len(motion), distances_in(settings, light))
        for block in by_second(samples, tracker.fs):
            rows = live(torch.as_tensor(block, device=settings["device"]))
            for time_s, bpm, confidence in zip(rows.time_s, rows.bpm[0].T, rows.confidence[0].T, strict=True):
                cells = [f"{time_s:.12g}", *(f"{rate:.2f}" for rate in bpm), *(f"{value:.3f}" for value in confidence)]
                terminal.result(",".join(cells))


def measure_stream(settings: Settings, fs: float) -> None:
    """Print the saturation too."""
    torch.set_num_threads(1)  # a second's work is too small to share
    motion = stream_motion(settings)
    with terminal.warnings(live=True):
        channels, samples = open_stream(sys.stdin.buffer, with_dark(settings), fs, motion, Layout.of(settings))
        analysis = Analysis(channels, fs, None, settings, saturation=True, motion=len(motion))
        terminal.result(header_line(analysis.columns))
        for block in by_second(samples, fs):
            for row in analysis.add(torch.from_numpy(block))[1]:
                terminal.result(",".join(f"{value:.10g}" for value in row).replace("nan", ""))
