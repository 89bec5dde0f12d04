"""``dqpp monitor``: show a live stream in a browser, and record it."""

import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from threading import Event

import pandas as pd
import torch

from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.from_settings import motion_file
from dqpp.io.inputs import RECORDING, input_files, result_names
from dqpp.monitor.analysis import PulseAnalysis
from dqpp.monitor.ecg import EcgAnalysis, is_ecg
from dqpp.monitor.feeds import Feed, kind_of, open_feed
from dqpp.monitor.recorder import Log, Recorder
from dqpp.monitor.server import Board, serving
from dqpp.report import terminal
from dqpp.report.findings import rates_found
from dqpp.report.page import REPORT, write_report
from dqpp.report.rates import for_species, normal_bpm
from dqpp.report.results import session_charts
from dqpp.tracking import Track
from dqpp.validation import checks
from dqpp.validation.overwrite import check_writable
from dqpp.writers.folder import staged
from dqpp.writers.results import BEATS
from dqpp.writers.summary import SUMMARY, describe_file, write_summary

ROWS = "live.csv"
_FILES = (RECORDING, ROWS, BEATS, REPORT, SUMMARY)
_LAST_LOOK_S = 1.0
# Ctrl-C, a request to terminate and a closed terminal all end a recording in good order.
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

Analysis = PulseAnalysis | EcgAnalysis


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Serve until the stream ends or the user stops it. Whatever ends it, the recording is kept."""
    if len(inputs) != 1:
        raise InputError("Give one INPUT: a recording to replay, - for standard input, serial:PORT or lsl:NAME.")
    (given,), kind = inputs, kind_of(inputs[0])
    for key in ("overwrite", "saturation", "hold"):
        checks.flag(key, settings[key])
    name = result_names(inputs)[0] if kind == "file" else f"{kind}-{time.strftime('%Y%m%d-%H%M%S')}"
    folder = Path(settings["out"], name)
    named = filter(None, [given, motion_file(given, settings)]) if kind == "file" else ()
    read = [file for path in named for file in (path, *input_files(path))]
    check_writable(folder, _FILES, overwrite=settings["overwrite"], inputs=read)
    torch.set_num_threads(1)  # a second's work is too small to share
    board = Board("standard input" if kind == "stdin" else given.name if kind == "file" else str(given), kind == "file")
    stop, is_open = Event(), False

    def on_signal(number: int, frame: object) -> None:
        """Only ask, so that no row is cut in half and the report is still written. A second Ctrl-C does not wait."""
        if not is_open or (number == signal.SIGINT and stop.is_set()):  # the wait for a first sample may never end
            raise KeyboardInterrupt
        stop.set()

    with serving(board, settings["port"]) as address, terminal.warnings(live=True) as warnings, _handling(on_signal):
        try:
            terminal.result(f"Open {address} and stop with Ctrl-C.")
            feed, is_open = open_feed(given, settings), True
        except KeyboardInterrupt:
            terminal.result("Stopped before the first sample. Nothing was recorded.")
            return True
        analysis = (
            EcgAnalysis(feed, settings, folder / BEATS) if is_ecg(feed, settings) else PulseAnalysis(feed, settings)
        )
        recorder = _watch(feed, analysis, board, folder, stop, normal_bpm(settings))
        board.ended = True
        if recorder.error:
            warnings.append(str(recorder.error))
        line = _conclude(folder, board, recorder, analysis, settings, list(warnings))
        terminal.result(f"{line} -> {folder}")
        time.sleep(_LAST_LOOK_S)
        while settings["hold"] and not stop.is_set():
            time.sleep(_LAST_LOOK_S)
        if recorder.error:
            raise recorder.error
    return True


@contextmanager
def _handling(handler: Callable[[int, object], None]) -> Iterator[None]:
    """Only the main thread gets signals. Those that are ignored, as under ``nohup``, stay so."""
    is_main = threading.current_thread() is threading.main_thread()
    heard = [number for number in _SIGNALS if is_main and signal.getsignal(number) != signal.SIG_IGN]
    before = {number: signal.signal(number, handler) for number in heard}
    try:
        yield
    finally:
        for number, earlier in before.items():
            signal.signal(number, earlier)


def _watch(feed: Feed, analysis: Analysis, board: Board, folder: Path, stop: Event, normal: list[float]) -> Recorder:
    folder.mkdir(parents=True, exist_ok=True)
    for name in reversed(_FILES):
        (folder / name).unlink(missing_ok=True)
    recorder, log = Recorder(feed, folder / RECORDING), Log(folder / ROWS, analysis.columns)
    doing = "Replaying" if board.is_replay else "Recording"
    terminal.result(f"{doing} {len(feed.channels)} channel(s) at {feed.fs:g} Hz to {folder / RECORDING}")
    with closing(recorder), log.file:
        for block, arrived in recorder.blocks(stop):
            log.add(rows := analysis.add(block))
            if rows:
                board.show(analysis.view() | {"normal_bpm": normal}, arrived)
    analysis.finish()
    return recorder


def _conclude(
    folder: Path, board: Board, recorder: Recorder, analysis: Analysis, settings: Settings, warnings: Sequence[str]
) -> str:
    table = pd.read_csv(folder / ROWS, header=0, names=["time_s", *analysis.columns], dtype=float)
    rows = {str(name): torch.tensor(column.to_numpy()) for name, column in table.items()}
    bpm, confidence = ({name: rows[f"{name}_{what}"] for name in analysis.names} for what in ("bpm", "confidence"))
    track, feed = Track(time_s=rows["time_s"], bpm=bpm, confidence=confidence), recorder.feed
    found, figures = rates_found(track) if len(table) else ("too short for any rate", {})
    line = f"{'Replay of ' * board.is_replay}{recorder.samples} samples ({recorder.samples / feed.fs:.0f} s): {found}"
    saturation = [rows[name] for name in ("spo2_pct", "low_pct", "high_pct", "confidence") if "spo2_pct" in rows]
    basis = analysis.analysis.basis if isinstance(analysis, PulseAnalysis) else ""
    charts = for_species(session_charts(track, saturation, basis), settings) if len(table) else []
    with staged(folder) as stage:
        write_report(stage / REPORT, "monitor", board.title, line, warnings, settings, figures, charts)
        details = {"fs": feed.fs, "samples": recorder.samples, "channels": feed.channels, "replay": board.is_replay}
        recorded = describe_file(folder / RECORDING)
        write_summary(stage, "monitor", settings, warnings, input=recorded, result=line, figures=figures, **details)
    return line
