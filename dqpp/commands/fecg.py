"""``dqpp fecg``: maternal and fetal beats from abdominal ECG, in files or live from standard input."""

import sys
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dqpp import config
from dqpp.commands.runtime.study import Outcome, Task, Workspace, check_methods, run_study
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.agreement import compare_rates, rate_errors
from dqpp.io.from_settings import path_of, read_input, warn_of_unchosen
from dqpp.io.inputs import RATES
from dqpp.io.names import matching
from dqpp.io.reader import read, read_with_motion
from dqpp.io.sidecars.rate_files import Traces
from dqpp.io.sidecars.reference import read_reference
from dqpp.io.stream import by_second, open_stream, stream_rate
from dqpp.io.text.layout import Layout
from dqpp.recording import Recording
from dqpp.report import html, terminal
from dqpp.validation import checks, notices
from dqpp.writers.results import ANNOTATIONS, BEATS, DELAYS, FETAL_ECG, write_heartbeats
from dqpp.writers.series import header_line
from dqpp.writers.summary import describe_recording

if TYPE_CHECKING:
    from dqpp.ecg.detection import Heartbeats
    from dqpp.ecg.live import Settled

PICTURE = "beats.png"
FILES = (BEATS, RATES, FETAL_ECG, *ANNOTATIONS.values(), DELAYS, PICTURE)


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Find the beats in every input that can be read, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp fecg abdomen.edf")
    checks.flag("causal", settings["causal"])
    check_methods(settings, "detector")
    if settings["ppg"] is not None and len(inputs) > 1:
        raise InputError(
            "ppg= is the PPG of one recording. Give one INPUT, or name a channel of each with ppg_channel=."
        )
    if settings["ppg_fs"] is not None:
        checks.positive("ppg_fs", settings["ppg_fs"])
        if settings["ppg"] is None:
            raise InputError("ppg_fs is the sampling rate of a PPG file. Add ppg=FILE.")
    if Path("-") in inputs:
        if len(inputs) > 1 or settings["ppg"] is not None or settings["reference"]:
            raise InputError("Standard input is read live and alone. Leave out other inputs, reference= and ppg=.")
        _detect_stream(settings)
        return True
    work, side_files = partial(_detect_file, settings=settings), {"ppg_input": path_of(settings["ppg"])}
    return run_study([Task("fecg", settings, path, work, FILES, side_files) for path in inputs], settings)


def _detect_file(space: Workspace, settings: Settings) -> Outcome:
    with space.timed("read"):
        recording, ppg = _read(space.path, settings)
        reference = read_reference(space.reference, settings, recording, list(ANNOTATIONS))
    from dqpp.ecg.detection import fecg

    with space.timed("detect"):
        detector, options = config.build(settings, "detector"), {key: settings[key] for key in ("causal", "device")}
        result = fecg(recording, detector=detector, ppg=ppg, progress=space.progress, **options)
    with space.timed("write"):
        return _conclude(space, result, recording, ppg, reference)


def _conclude(
    space: Workspace, result: "Heartbeats", recording: Recording, ppg: Recording | None, reference: Traces
) -> Outcome:
    from dqpp.ecg.measures import fetal_measures
    from dqpp.report.ecg import heartbeat_charts, heartbeat_figures, lead_rows
    from dqpp.report.findings import rates_found

    write_heartbeats(space.stage, result)
    measures, comparisons = fetal_measures(result), compare_rates(result.rates, reference)
    (line, figures), (against, errors) = rates_found(result.rates), rate_errors(comparisons)
    figures |= heartbeat_figures(result, measures)
    if "pulse_delay_ms" in figures:
        line += f", pulse onset {figures['pulse_delay_ms']:.0f} ms after R"
    listed = {"leads": lead_rows(recording, measures), "delays": [asdict(delay) for delay in result.delays]}
    details = {**describe_recording(recording), "ppg": ppg and describe_recording(ppg), **listed}
    tables = [html.table(list(rows[0]), [list(row.values()) for row in rows]) for rows in listed.values() if rows]
    charts = heartbeat_charts(recording, result, reference, measures) if space.draws else []
    return Outcome(line + against, figures | errors, details, charts, tables, comparisons)


def _detect_stream(settings: Settings) -> None:
    fs, pulse, wanted = stream_rate(settings["fs"]), settings["ppg_channel"], settings["channels"]
    import torch

    from dqpp.ecg.live import LiveBeats
    from dqpp.ecg.preprocessing import require_rate

    require_rate(fs)
    torch.set_num_threads(1)  # a second's work is too small to share
    terminal.result(
        header_line([f"{name}_{what}" for what in ("bpm", "confidence", "beats_s") for name in ANNOTATIONS])
    )
    with terminal.warnings(live=True):
        wanted = wanted and list(dict.fromkeys([*wanted, pulse] if pulse is not None else wanted))
        channels, samples = open_stream(sys.stdin.buffer, wanted, fs, layout=Layout.of(settings))
        last = [] if pulse is None else matching(str(pulse), channels)[:1]
        if pulse is not None and not last:
            raise InputError(f"The stream has no channel {pulse}. {notices.choices(str(pulse), channels)}")
        leads = [number for number in range(len(channels)) if number not in last]
        names = _leads([channels[number] for number in leads], pulse)
        live = LiveBeats(config.build(settings, "detector"), fs, names, bool(last), torch.device(settings["device"]))
        for block in by_second(samples, fs):
            for settled in live(block[leads + last]):
                terminal.result(_row(settled))
        terminal.result(_row(live.finish()))


def _row(settled: "Settled") -> str:
    """A second's rates, and the beats that it settled. The last row has only beats."""
    rates = zip((settled.time_s, *settled.bpm, *settled.confidence), (0, 2, 2, 3, 3), strict=True)
    cells = [*rates, *((beats_s, 3) for beats_s in settled.beats_s)]
    return ",".join(" ".join(f"{value:.{decimals}f}" for value in values) for values, decimals in cells)


def _read(path: Path, settings: Settings) -> tuple[Recording, Recording | None]:
    """The leads, and the PPG from its own file or from a channel of the input."""
    name, leads = settings["ppg_channel"], settings["channels"]
    if settings["ppg"] is not None:
        try:
            ppg = read(settings["ppg"], name and [name], settings["ppg_fs"])
        except InputError as error:
            raise InputError(f"{error} For the PPG, the keys are ppg_fs= and ppg_channel=.") from None
        return read_input(path, settings), ppg
    if name is None:
        return read_input(path, settings), None

    def part(channels: Sequence[str] | None) -> Recording:
        return read_with_motion(path, channels, settings["fs"], settings["adc"], layout=Layout.of(settings))[0]

    ppg = part([name])
    with notices.collect():  # this only lists the channels; they are read again without the PPG, at their own rate
        leads = [lead for lead in part(leads).channels if lead not in ppg.channels]
    recording = part(_leads(leads, name))
    warn_of_unchosen(recording, settings)
    return recording, ppg


def _leads(others: list[str], pulse: str | None) -> list[str]:
    if not others:
        raise InputError(f"{pulse} is the PPG, which leaves no ECG lead. Name the leads with channels=[A,B].")
    return others
