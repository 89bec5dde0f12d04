"""``dqpp track``: rates from files, or live from standard input."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dqpp.commands.runtime.study import Outcome, Task, Workspace, check_methods, run_study
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.agreement import compare_rates, rate_errors
from dqpp.io.from_settings import motion_file, path_of, read_moving, stream_motion, warn_of_unchosen
from dqpp.io.inputs import RATES
from dqpp.io.motion import warn_of_accelerometers
from dqpp.io.sidecars.rate_files import Traces
from dqpp.io.sidecars.reference import read_reference, source_names
from dqpp.io.stream import by_second, open_stream, stream_rate
from dqpp.io.text.layout import Layout
from dqpp.recording import Recording
from dqpp.report import terminal
from dqpp.validation import checks
from dqpp.writers.results import write_track
from dqpp.writers.series import header_line
from dqpp.writers.summary import describe_recording

if TYPE_CHECKING:
    from dqpp.tracking import Track

PICTURE = "rates.png"


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Track every input that can be, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp track ward3.csv")
    checks.flag("causal", settings["causal"])
    check_methods(settings)
    if Path("-") not in inputs:
        return run_study([_task(path, settings) for path in inputs], settings)
    if len(inputs) > 1 or not settings["causal"] or settings["reference"]:
        raise InputError(
            "Standard input is tracked live and alone. Leave out other inputs, reference= and causal=false."
        )
    _track_stream(settings)
    return True


def _task(path: Path, settings: Settings) -> Task:
    side_files = {"weights": path_of(settings["weights"]), "motion_file": motion_file(path, settings)}
    return Task("track", settings, path, partial(_track_file, settings=settings), (RATES, PICTURE), side_files)


def _track_file(space: Workspace, settings: Settings) -> Outcome:
    with space.timed("read"):
        recording, motion = read_moving(space.path, settings)
        warn_of_unchosen(recording, settings)
        reference = read_reference(space.reference, settings, recording, source_names(settings))
    from dqpp.tracking import track, tracker_from

    with space.timed("track"):
        tracker, options = tracker_from(settings, recording.fs), {key: settings[key] for key in ("causal", "device")}
        result = track(recording, tracker=tracker, motion=motion, progress=space.progress, **options)
    with space.timed("write"):
        return _conclude(space, result, recording, motion, reference)


def _conclude(
    space: Workspace, result: "Track", recording: Recording, motion: Recording | None, reference: Traces
) -> Outcome:
    from dqpp.report.findings import rates_found
    from dqpp.report.rates import track_charts

    write_track(space.stage / RATES, result)
    charts = track_charts(recording, result, motion, reference) if space.draws else []
    (line, figures), comparisons = rates_found(result), compare_rates(result, reference)
    against, errors = rate_errors(comparisons)
    shares = {name: figures[f"{name}_confident_share"] for name in result.bpm}
    details = {**describe_recording(recording), "sources": list(result.bpm), "confident_share": shares}
    return Outcome(line + against, figures | errors, details, charts, comparisons=comparisons)


def _track_stream(settings: Settings) -> None:
    fs, motion, layout = stream_rate(settings["fs"]), stream_motion(settings), Layout.of(settings)
    import torch

    from dqpp.tracking import LiveTracker, tracker_from

    torch.set_num_threads(1)  # a second's work is too small to share
    tracker = tracker_from(settings, fs).to(settings["device"])
    terminal.result(header_line([f"{name}_{what}" for what in ("bpm", "confidence") for name in tracker.names]))
    with terminal.warnings(live=True), torch.inference_mode():
        channels, samples = open_stream(sys.stdin.buffer, settings["channels"], tracker.fs, motion, layout)
        if not motion:
            warn_of_accelerometers(channels)
        live = LiveTracker(tracker, len(channels) - len(motion), len(motion))
        for block in by_second(samples, tracker.fs):
            rows = live(torch.as_tensor(block, device=settings["device"]))
            for time_s, bpm, confidence in zip(rows.time_s, rows.bpm[0].T, rows.confidence[0].T, strict=True):
                cells = [f"{time_s:.0f}", *(f"{rate:.2f}" for rate in bpm), *(f"{value:.3f}" for value in confidence)]
                terminal.result(",".join(cells))
