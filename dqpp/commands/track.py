"""``dqpp track``: rates from files, or live from standard input."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from dqpp.commands.runtime.study import Task, check_methods, run_study
from dqpp.commands.track_work import track_ahead, track_file
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.device import distances_in
from dqpp.io.from_settings import motion_file, path_of, stream_motion
from dqpp.io.inputs import RATES
from dqpp.io.motion import warn_of_accelerometers
from dqpp.io.stream import by_second, open_stream, stream_rate
from dqpp.io.text.layout import Layout
from dqpp.report import terminal
from dqpp.validation import checks
from dqpp.writers.series import header_line

PICTURE = "rates.png"


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Track every input that can be, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp track ward3.csv")
    checks.flag("causal", settings["causal"])
    check_methods(settings)
    if Path("-") not in inputs:
        return run_study([_task(path, settings) for path in inputs], settings, partial(track_ahead, settings=settings))
    if len(inputs) > 1 or not settings["causal"] or settings["reference"]:
        raise InputError(
            "Standard input is tracked live and alone. Leave out other inputs, reference= and causal=false."
        )
    _track_stream(settings)
    return True


def _task(path: Path, settings: Settings) -> Task:
    side_files = {"weights": path_of(settings["weights"]), "motion_file": motion_file(path, settings)}
    return Task("track", settings, path, partial(track_file, settings=settings), (RATES, PICTURE), side_files)


def _track_stream(settings: Settings) -> None:
    fs, motion, layout = stream_rate(settings["fs"]), stream_motion(settings), Layout.of(settings)
    import torch

    from dqpp.tracking import LiveTracker, tracker_from
    from dqpp.validation.given import usable_device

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
