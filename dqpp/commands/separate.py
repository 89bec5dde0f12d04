"""``dqpp separate``: split each input into its sources."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from time import perf_counter

import numpy as np
from torch import Tensor

from dqpp import checks, config
from dqpp.commands.batch import for_each, read_input
from dqpp.commands.track import write_track
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.given import usable_device
from dqpp.io.folder import staged
from dqpp.io.inputs import RATES, recording_file
from dqpp.io.rates import read_traces
from dqpp.io.series import write_series
from dqpp.io.summary import SUMMARY, describe_file, describe_recording, write_summary
from dqpp.rates import Rate
from dqpp.recording import Recording
from dqpp.report import terminal
from dqpp.report.picture import save_separation
from dqpp.separation import Separation, separate
from dqpp.separator import Separator
from dqpp.tracking import tracker_from

SOURCES = "sources.csv"
PICTURE = "separation.png"
QUALITY = "quality.csv"
FILES = (SOURCES, QUALITY, PICTURE, SUMMARY)


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Separate every input that can be, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp separate ward3.csv rates=ward3_rates.csv")
    method = checked_method(settings)

    def work(path: Path, folder: Path) -> str:
        separation = separate_input(path, folder, method, settings)
        found = [name + " (not found)" * (not wave.nan_to_num().any()) for name, wave in separation.sources.items()]
        return f"{', '.join(found)} at {separation.fs:g} Hz"

    def files(path: Path) -> tuple[str, ...]:
        return FILES if _rates_file(path, settings) or settings["rates"] else (*FILES, RATES)

    return for_each(inputs, settings, files, work, filter(None, (_rates_file(path, settings) for path in inputs)))


def checked_method(settings: Settings) -> Separator:
    """Build the method, and check the keys of ``conf/separator.yaml`` once rather than for each input."""
    checks.seed(settings["seed"])
    checks.positive("max_rate_loss_s", settings["max_rate_loss_s"], or_zero=True)
    usable_device(settings["device"])
    return config.build(settings, "method")


def separate_input(path: Path, folder: Path, method: Separator, settings: Settings) -> Separation:
    """Read one input, separate it and write ``folder``."""
    with terminal.warnings(about=path) as warnings, terminal.progress(str(path)) as progress:
        started = perf_counter()
        recording = read_input(path, settings)
        rates, rates_file = _rates(path, settings), _rates_file(path, settings)
        files = {"input": describe_file(recording_file(path)), "rates": rates_file and describe_file(rates_file)}
        loaded = perf_counter()
        separation = separate(
            recording,
            rates,
            tracker=tracker_from(settings, recording.fs) if rates is None else None,
            method=method,
            seed=settings["seed"],
            device=settings["device"],
            max_rate_loss_s=settings["max_rate_loss_s"],
            progress=progress,
        )
        separated = perf_counter()
        with staged(folder, replacing=FILES) as stage:
            _write_sources(stage / SOURCES, recording, separation)
            if separation.snr_db is not None:
                _write_quality(stage / QUALITY, recording, separation.snr_db)
            if separation.track:
                write_track(stage / RATES, separation.track)
            save_separation(stage / PICTURE, recording, separation, title=path.absolute().name)
            timings = {"read": loaded - started, "separate": separated - loaded, "write": perf_counter() - separated}
            write_summary(
                stage,
                "separate",
                settings,
                warnings,
                **files,
                **describe_recording(recording),
                sources=list(separation.sources),
                not_found_s=separation.not_found_s,
                timings_s={step: round(seconds, 3) for step, seconds in timings.items()},
            )
    return separation


def _rates_file(path: Path, settings: Settings) -> Path | None:
    if isinstance(settings["rates"], str):
        return Path(settings["rates"])
    return path / RATES if settings["rates"] is None and (path / RATES).exists() else None


def _rates(path: Path, settings: Settings) -> Mapping[str, Rate] | None:
    names = settings["sources"]["names"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"sources.names is {names!r}. Set it to a list of names, such as [maternal,fetal].")
    if file := _rates_file(path, settings):
        return read_traces(file, settings["rate_columns"], expected=names)
    if settings["rate_columns"]:
        columns = ", ".join(["time_s", *(f"{name}_bpm" for name in names)])
        raise InputError(f"There is no rates file. Add rates=FILE, a CSV file with columns such as {columns}.")
    return settings["rates"]


def _write_sources(path: Path, recording: Recording, separation: Separation) -> None:
    parts = {**separation.sources, "residual": separation.residual}
    columns = {
        f"{channel}.{name}": part[number].cpu().numpy()
        for number, channel in enumerate(recording.channels)
        for name, part in parts.items()
    }
    write_series(path, recording.time_s, columns)


def _write_quality(path: Path, recording: Recording, snr_db: Mapping[str, Tensor]) -> None:
    columns = {
        f"{channel}.{name}_snr_db": snr[number].cpu().numpy().round(1)
        for number, channel in enumerate(recording.channels)
        for name, snr in snr_db.items()
    }
    write_series(path, recording.start_s + np.arange(len(next(iter(columns.values()))), dtype=float), columns)
