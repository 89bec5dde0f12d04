"""What ``dqpp track`` does with its files, alone and in batches. Torch is imported only once one has been read."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from time import perf_counter
from typing import TYPE_CHECKING

from dqpp.commands.runtime.study import Outcome, Task, Workspace
from dqpp.config import Settings
from dqpp.evaluation.agreement import compare_rates, rate_errors
from dqpp.io.device import distances_in
from dqpp.io.from_settings import read_moving, warn_of_unchosen
from dqpp.io.inputs import RATES
from dqpp.io.sidecars.rate_files import Traces
from dqpp.io.sidecars.reference import read_reference, source_names
from dqpp.recording import Recording
from dqpp.report import terminal
from dqpp.validation import notices
from dqpp.writers.results import write_track
from dqpp.writers.summary import describe_recording

if TYPE_CHECKING:
    from dqpp.tracking import Track
    from rttraq import Rows, Tracker
    from rttraq.batches import Stream

# A batch is closed once it has so many inputs, or samples in all channels. An interrupted run loses one at most.
_BATCH_INPUTS, _BATCH_SAMPLES = 64, 2**23


@dataclass(frozen=True)
class _Input:
    recording: Recording
    motion: Recording | None
    reference: Traces
    distances_cm: dict[str, float] | None


@dataclass(frozen=True)
class _Waiting:
    """An input that has been read and checked, with the warnings and the time that this has cost."""

    task: Task
    given: _Input
    stream: "Stream"
    warnings: Sequence[str]
    read_s: float


def track_file(space: Workspace, settings: Settings) -> Outcome:
    """The work on one input."""
    with space.timed("read"):
        given = _read(space.path, space.reference, settings)
    from dqpp.tracking import track, tracker_from

    with space.timed("track"):
        options = {key: settings[key] for key in ("causal", "device")}
        options["distances_cm"] = given.distances_cm
        tracker = tracker_from(settings, given.recording.fs)
        result = track(given.recording, tracker=tracker, motion=given.motion, progress=space.progress, **options)
    return _conclude(space, result, given)


def track_ahead(tasks: Sequence[Task], settings: Settings) -> Iterator[Task]:
    """The same tasks in order, tracked a batch at a time, so that they have only their files left to write.

    One that cannot be read, or whose batch fails, is left as it was. It then runs alone, and gives its own error.
    """
    done = 0
    while done < len(tasks):
        with terminal.progress(f"{len(tasks) - done} inputs to go") as progress:
            ready = _first_batch(tasks[done : done + _BATCH_INPUTS], settings, progress)
        done += len(ready)
        while ready:  # so that no recording is held once it has been written
            yield ready.pop(0)


def _first_batch(tasks: Sequence[Task], settings: Settings, progress: Callable[[float], None]) -> list[Task]:
    tracker_at, ready = cache(partial(_tracker, settings)), []
    batch: dict[int, _Waiting] = {}
    for place, task in enumerate(tasks):
        ready.append(task)
        with suppress(Exception):
            batch[place] = _waiting(task, tracker_at)
        if sum(own.stream.signal.numel() for own in batch.values()) >= _BATCH_SAMPLES:
            break
    with suppress(Exception):
        for place, task in zip(batch, _tracked(list(batch.values()), settings, progress), strict=True):
            ready[place] = task
    return ready


def _read(path: Path, reference: Path | None, settings: Settings) -> _Input:
    recording, motion = read_moving(path, settings)
    warn_of_unchosen(recording, settings)
    traces = read_reference(reference, settings, recording, source_names(settings))
    return _Input(recording, motion, traces, distances_in(settings, recording.channels))


def _tracker(settings: Settings, fs: float) -> "Tracker":
    from dqpp.tracking import tracker_from

    return tracker_from(settings, fs)


def _waiting(task: Task, tracker_at: Callable[[float], "Tracker"]) -> _Waiting:
    # The checksums are taken before the reading, or a file that changes meanwhile would pass for done ever after.
    task, started = replace(task, description=task.described()), perf_counter()
    with notices.collect() as warnings:
        given = _read(task.path, task.side_files["reference"], task.settings)
        read_s = perf_counter() - started
        from dqpp.tracking import as_stream

        stream = as_stream(given.recording, given.motion, tracker_at, task.settings["causal"], given.distances_cm)
    return _Waiting(task, given, stream, warnings, read_s)


def _tracked(batch: Sequence[_Waiting], settings: Settings, progress: Callable[[float], None]) -> list[Task]:
    if not batch:
        return []
    from dqpp.validation.given import usable_device
    from rttraq.batches import track_streams

    started = perf_counter()
    found = track_streams(
        [own.stream for own in batch], settings["causal"], usable_device(settings["device"]), progress
    )
    row_s = (perf_counter() - started) / sum(len(rows.time_s) for rows in found)
    return [
        replace(own.task, work=partial(_finish, own, rows, row_s * len(rows.time_s)))
        for own, rows in zip(batch, found, strict=True)
    ]


def _finish(own: _Waiting, rows: "Rows", track_s: float, space: Workspace) -> Outcome:
    from dqpp.tracking import as_track

    for message in own.warnings:
        notices.warn(message)
    space.timings_s.update(read=round(own.read_s, 3), track=round(track_s, 3))
    return _conclude(space, as_track(rows, own.stream.tracker, own.given.recording.start_s), own.given)


def _conclude(space: Workspace, result: "Track", given: _Input) -> Outcome:
    from dqpp.report.findings import rates_found
    from dqpp.report.rates import track_charts

    with space.timed("write"):
        write_track(space.stage / RATES, result)
        charts = track_charts(given.recording, result, given.motion, given.reference) if space.draws else []
        (line, figures), comparisons = rates_found(result), compare_rates(result, given.reference)
        against, errors = rate_errors(comparisons)
    shares = {name: figures[f"{name}_confident_share"] for name in result.bpm}
    details = {**describe_recording(given.recording), "sources": list(result.bpm), "confident_share": shares}
    return Outcome(line + against, figures | errors, details, charts, comparisons=comparisons)
