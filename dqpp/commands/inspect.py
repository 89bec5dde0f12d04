"""``dqpp inspect``: say what is read from each input."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from dqpp.commands.runtime import jobs
from dqpp.config import Settings
from dqpp.damage import find_damage
from dqpp.errors import InputError
from dqpp.io import formats
from dqpp.io.contents import MixedChannelsError
from dqpp.io.from_settings import motion_file, read_moving
from dqpp.io.inputs import input_files, recording_file
from dqpp.io.motion import split_motion
from dqpp.io.reader import converter
from dqpp.io.time import clocks
from dqpp.recording import Recording
from dqpp.report import html, terminal
from dqpp.validation import checks, notices
from dqpp.writers.summary import describe_recording

if TYPE_CHECKING:
    from dqpp.commands.runtime.study import Outcome, Workspace


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Describe every input that can be read, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp inspect ward3.csv")
    if settings["fs"] is not None:
        checks.positive("fs", settings["fs"])
    if settings["adc"] is not None:
        converter(settings["adc"])
    if settings["out"] is not None:
        return _write_reports(inputs, settings)
    succeeded = True
    for number, done in jobs.run_all(
        partial(_describe, settings=settings), inputs, settings["jobs"], settings["cluster"]
    ):
        text, failures = done.value or ("", [str(done.error)])
        if text:
            terminal.result(text)
        for failure in failures:
            terminal.error(failure, about=inputs[number])
        succeeded &= not failures
    return succeeded


def _write_reports(inputs: Sequence[Path], settings: Settings) -> bool:
    from dqpp.commands.runtime.study import Task, run_study

    work = partial(_report, settings=settings)
    tasks = [Task("inspect", settings, path, work, (), {"motion_file": motion_file(path, settings)}) for path in inputs]
    return run_study(tasks, settings)


def _report(space: "Workspace", settings: Settings) -> "Outcome":
    from dqpp.commands.runtime.study import Outcome
    from dqpp.report.results import recording_charts

    recording, motion = read_moving(space.path, settings)
    headline, *lines = _lines_with_motion(recording, motion)
    channels, samples = recording.data.shape
    figures = {"channels": channels, "fs": recording.fs, "duration_s": samples / recording.fs}
    listing = html.tag("section", html.tag("pre", textwrap.dedent("\n".join(lines))))
    charts = recording_charts(recording) if space.draws else []
    return Outcome(headline.strip(), figures, describe_recording(recording), charts, [listing])


def _describe(path: Path, settings: Settings) -> tuple[str, list[str]]:
    """What was read, and why each group of channels that is left out could not be."""
    failures = []
    with terminal.warnings(about=path):
        try:
            lines = _lines_with_motion(*read_moving(path, settings))
        except MixedChannelsError as mixed:
            lines = ["  Its channels are not all sampled together. Choose from one group with channels=[A,B]."]
            for group in mixed.groups:
                try:
                    lines += _lines_with_motion(*read_moving(path, settings | {"channels": group}))
                except InputError as error:
                    failures.append(f"{error} (channels=[{','.join(group)}])")
    files = ", ".join(file.name for file in input_files(path))
    made_of = "" if files == path.name else f" ({files})"
    return "\n".join([f"{path}: {formats.TITLES[formats.format_of(recording_file(path))]}{made_of}", *lines]), failures


def _lines_with_motion(recording: Recording, motion: Recording | None) -> list[str]:
    if motion is None or (moved := split_motion(recording, motion)[1]) is None:
        return list(_lines(recording))
    return [*_lines(recording), "  Motion, on the recording's clock:", *_lines(moved)]


def _lines(recording: Recording) -> Iterator[str]:
    count, samples = recording.data.shape
    length = f"{samples} samples at {recording.fs:.8g} Hz, {notices.seconds(samples / recording.fs)} s"
    yield f"  {notices.counted(count, 'channel')}, {length}{_start(recording)}"
    damage, width = find_damage(recording), max(map(len, recording.channels))
    for row, name in enumerate(recording.channels):
        low, high = np.fmin.reduce(recording.data[row]), np.fmax.reduce(recording.data[row])
        unit = recording.units[row] if recording.units else ""
        nm = recording.wavelengths_nm[row] if recording.wavelengths_nm else math.nan
        span = "no samples" if math.isnan(low) else f"{low:.6g} to {high:.6g} {unit}".strip()
        yield f"    {name:<{width}}  {span}" + ("" if math.isnan(nm) else f", {nm:g} nm")
        for kind, channels in damage.items():
            if spans := channels.get(name):
                total_s = notices.seconds(sum(end - start for start, end in spans))
                yield f"      {kind} for {total_s} s: {notices.spans(spans)}"
    if not any(damage.values()):
        yield "    No gaps: nothing is missing, clipped or flat."


def _start(recording: Recording) -> str:
    if recording.clock_s is None or not 0 <= recording.clock_s < 1e11:
        return f", from {notices.seconds(recording.start_s)} s" if recording.start_s else ""
    form = "%Y-%m-%d %H:%M:%S" if clocks.has_date(recording.clock_s) else "%H:%M:%S"
    return f", from {datetime.fromtimestamp(recording.clock_s, UTC):{form}}"
