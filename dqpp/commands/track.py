"""``dqpp track``: rates from files, or live from standard input."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from time import perf_counter

import torch

from dqpp import checks
from dqpp.commands.batch import for_each, read_input
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.given import usable_device
from dqpp.io.folder import staged
from dqpp.io.inputs import RATES, recording_file
from dqpp.io.series import header_line, write_series
from dqpp.io.stream import read_stream
from dqpp.io.summary import SUMMARY, describe_file, describe_recording, write_summary
from dqpp.report import terminal
from dqpp.tracking import CONFIDENT, Track, is_found, track, tracker_from

PICTURE = "rates.png"


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Track every input that can be, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp track ward3.csv")
    checks.flag("causal", settings["causal"])
    usable_device(settings["device"])
    if Path("-") not in inputs:
        return for_each(
            inputs, settings, lambda path: (RATES, PICTURE, SUMMARY), partial(_track_file, settings=settings)
        )
    if len(inputs) > 1 or not settings["causal"]:
        raise InputError("Standard input is tracked live and alone. Leave out other inputs and causal=false.")
    if settings["fs"] is None:
        raise InputError("Standard input has no sampling rate. Add one, for example fs=100.")
    _track_stream(settings)
    return True


def write_track(path: Path, result: Track) -> None:
    """Write ``rates.csv``."""
    columns = {f"{name}_bpm": bpm.cpu().numpy().round(2) for name, bpm in result.bpm.items()}
    columns |= {f"{name}_confidence": value.cpu().numpy().round(3) for name, value in result.confidence.items()}
    write_series(path, result.time_s.cpu().numpy(), columns)


def _track_file(path: Path, folder: Path, settings: Settings) -> str:
    from dqpp.report.picture import save_track  # a live stream need not wait for matplotlib

    with terminal.warnings(about=path) as warnings, terminal.progress(str(path)) as progress:
        started = perf_counter()
        recording, described = read_input(path, settings), describe_file(recording_file(path))
        loaded = perf_counter()
        tracker = tracker_from(settings, recording.fs)
        result = track(
            recording, tracker=tracker, causal=settings["causal"], device=settings["device"], progress=progress
        )
        tracked = perf_counter()
        sure = {name: bpm[result.confidence[name] >= CONFIDENT] for name, bpm in result.bpm.items()}
        shares = {name: round(len(bpm) / len(result.time_s), 3) for name, bpm in sure.items()}
        with staged(folder) as stage:
            write_track(stage / RATES, result)
            save_track(stage / PICTURE, recording, result, title=path.absolute().name)
            timings = {"read": loaded - started, "track": tracked - loaded, "write": perf_counter() - tracked}
            write_summary(
                stage,
                "track",
                settings,
                warnings,
                input=described,
                **describe_recording(recording),
                sources=list(result.bpm),
                confident_share=shares,
                timings_s={step: round(seconds, 3) for step, seconds in timings.items()},
            )
    return ", ".join(
        f"{name} {bpm.median():.0f} bpm in {shares[name]:.0%} of seconds"
        if is_found(result.confidence[name])
        else f"{name} not found"
        for name, bpm in sure.items()
    )


@torch.inference_mode()
def _track_stream(settings: Settings) -> None:
    torch.set_num_threads(1)  # a second's work is too small to share
    tracker, state = tracker_from(settings, settings["fs"]).to(settings["device"]), None
    terminal.result(header_line([f"{name}_{what}" for what in ("bpm", "confidence") for name in tracker.names]))
    with terminal.warnings(live=True):
        for samples in read_stream(sys.stdin.buffer, settings["channels"], tracker.fs):
            block = torch.as_tensor(samples, device=settings["device"])[None]
            rows, state = tracker(block, state or tracker.initial_state(*block.shape[:2]))
            for time_s, bpm, confidence in zip(rows.time_s, rows.bpm[0].T, rows.confidence[0].T, strict=True):
                cells = [f"{time_s:.0f}", *(f"{rate:.2f}" for rate in bpm), *(f"{value:.3f}" for value in confidence)]
                terminal.result(",".join(cells))
