"""``dqpp track``: rates from files, or live from standard input."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

from dqpp.commands.runtime.jobs import Done, attempt
from dqpp.commands.runtime.study import Outcome, Task, Workspace, check_methods, run_study
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.agreement import compare_rates, rate_errors
from dqpp.io.device import distances_in
from dqpp.io.from_settings import motion_file, path_of, read_moving, warn_of_unchosen
from dqpp.io.inputs import RATES
from dqpp.io.sidecars.rate_files import Traces
from dqpp.io.sidecars.reference import read_reference, source_names
from dqpp.io.stream import stream_rate
from dqpp.progress import Progress
from dqpp.recording import Recording
from dqpp.report import terminal
from dqpp.validation import checks, notices
from dqpp.writers.results import write_track
from dqpp.writers.summary import describe_recording

if TYPE_CHECKING:
    from rttraq import Rows, Tracker
    from rttraq.batches import Stream

PICTURE = "rates.png"

# A batch is closed once it has so many inputs, or samples in all channels. An interrupted run loses one at most.
_BATCH_INPUTS, _BATCH_SAMPLES = 64, 2**23


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp track ward3.csv")
    checks.flag("causal", settings["causal"])
    check_methods(settings)
    if Path("-") not in inputs:
        work, tasks = _Batches(settings), []
        for path in inputs:
            side_files = {"weights": path_of(settings["weights"]), "motion_file": motion_file(path, settings)}
            tasks.append(Task("track", settings, path, work, (RATES, PICTURE), side_files))
        return run_study(tasks, settings, batched=True)
    if len(inputs) > 1 or not settings["causal"] or settings["reference"]:
        raise InputError(
            "Standard input is tracked live and alone. Leave out other inputs, reference= and causal=false."
        )
    fs = stream_rate(settings["fs"])
    from dqpp.commands.streams import track_stream

    track_stream(settings, fs)
    return True


@dataclass
class _Input:
    """One that has been read and checked. It gets its rows when its batch is tracked."""

    recording: Recording
    motion: Recording | None
    reference: Traces
    stream: "Stream"
    timings_s: dict[str, float]
    rows: "Rows | None" = None


class _Batches:
    """The work on each input. One that has not been read yet is read and tracked together with those that follow."""

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.trackers: dict[float, Tracker] = {}
        self.waiting: dict[Task, tuple[Done[_Input], Sequence[str]]] = {}

    def __call__(self, space: Workspace) -> Outcome:
        batch = [] if space.task in self.waiting else self._read_batch(space)
        done, warnings = self.waiting.pop(space.task)
        for message in warnings:
            notices.warn(message)
        if (given := done.value) is None:
            raise InputError(done.error)
        with space.timed("track"):
            if len(batch) > 1 and (error := attempt(partial(self._track, progress=space.progress), batch).error):
                terminal.warning(f"{len(batch)} inputs could not be tracked together, so they go one by one. {error}")
            if given.rows is None:
                self._track([given], space.progress)
        space.timings_s |= given.timings_s
        return _conclude(space, given)

    def _read_batch(self, space: Workspace) -> list[_Input]:
        """An input's error and warnings wait for its own turn."""
        batch: list[_Input] = []
        for task in [space.task, *space.task.following][:_BATCH_INPUTS]:
            with notices.collect() as warnings:
                done = attempt(partial(self._read, space=space), task)
            self.waiting[task] = done, warnings
            if done.value:
                batch.append(done.value)
            if not batch or sum(given.stream.signal.numel() for given in batch) >= _BATCH_SAMPLES:
                break
        return batch

    def _read(self, task: Task, space: Workspace) -> _Input:
        settings, started = self.settings, perf_counter()
        with space.timed("read") if task is space.task else nullcontext():
            _ = task.described
            recording, motion = read_moving(task.path, settings)
            warn_of_unchosen(recording, settings)
            reference = read_reference(task.side_files["reference"], settings, recording, source_names(settings))
            distances_cm = distances_in(settings, recording.channels)
        timings_s = {"read": round(perf_counter() - started, 3)}
        from dqpp.tracking import as_stream

        stream = as_stream(recording, motion, self._tracker_at, settings["causal"], distances_cm)
        return _Input(recording, motion, reference, stream, timings_s)

    def _tracker_at(self, fs: float) -> "Tracker":
        from dqpp.tracking import tracker_from

        if fs not in self.trackers:
            self.trackers[fs] = tracker_from(self.settings, fs)
        return self.trackers[fs]

    def _track(self, batch: Sequence[_Input], progress: Progress) -> None:
        from dqpp.validation.given import usable_device
        from rttraq.batches import track_streams

        streams, started = [given.stream for given in batch], perf_counter()
        found = track_streams(streams, self.settings["causal"], usable_device(self.settings["device"]), progress)
        row_s = (perf_counter() - started) / sum(len(rows.time_s) for rows in found)
        for given, rows in zip(batch, found, strict=True):
            given.rows, given.timings_s["track"] = rows, round(row_s * len(rows.time_s), 3)


def _conclude(space: Workspace, given: _Input) -> Outcome:
    from dqpp.report.findings import rates_found
    from dqpp.report.rates import track_charts
    from dqpp.tracking import as_track

    assert given.rows is not None
    result = as_track(given.rows, given.stream.tracker, given.recording.start_s)
    with space.timed("write"):
        write_track(space.stage / RATES, result)
        charts = track_charts(given.recording, result, given.motion, given.reference) if space.draws else []
    (line, figures), comparisons = rates_found(result), compare_rates(result, given.reference)
    against, errors = rate_errors(comparisons)
    shares = {name: figures[f"{name}_confident_share"] for name in result.bpm}
    details = {**describe_recording(given.recording), "sources": list(result.bpm), "confident_share": shares}
    return Outcome(line + against, figures | errors, details, charts, comparisons=comparisons)
