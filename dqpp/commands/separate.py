"""``dqpp separate``: split each input into its sources."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from time import perf_counter

import numpy as np
from torch import Tensor

from dqpp import checks, config, notices
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.folder import check_writable, staged
from dqpp.io.inputs import RATES, recording_file, result_names
from dqpp.io.rates import read_traces
from dqpp.io.recording import read
from dqpp.io.series import write_series
from dqpp.io.summary import SUMMARY, describe_file, write_summary
from dqpp.rates import Rate
from dqpp.recording import Recording, gaps_s
from dqpp.report import terminal
from dqpp.report.picture import save_separation
from dqpp.separation import Separation, separate, usable_device
from dqpp.separator import Separator

SOURCES = "sources.csv"
PICTURE = "separation.png"
QUALITY = "quality.csv"
FILES = (SOURCES, QUALITY, PICTURE, SUMMARY)


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Separate every input that can be, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp separate ward3.csv rates=ward3_rates.csv")
    method = checked_method(settings)
    overwrite = checks.flag("overwrite", settings["overwrite"])
    if settings["fs"] is not None:
        checks.positive("fs", settings["fs"])
    protected = [*inputs, *(file for path in inputs if path.is_dir() for file in path.glob("recording.*"))]
    protected += filter(None, (_rates_file(path, settings) for path in inputs))

    failed = []
    for path, name in zip(inputs, result_names(inputs), strict=True):
        folder = Path(settings["out"], name)
        try:
            check_writable(folder, FILES, overwrite=overwrite, inputs=protected)
            separation = separate_input(path, folder, method, settings)
        except (InputError, OSError) as error:
            terminal.error(error, about=path)
            failed.append(str(path))
        else:
            found = [name + " (not found)" * (not wave.nan_to_num().any()) for name, wave in separation.sources.items()]
            terminal.result(f"{path}: {', '.join(found)} at {separation.fs:g} Hz -> {folder}")
    if failed and len(inputs) > 1:
        terminal.error(f"{len(failed)} of {len(inputs)} inputs failed: {', '.join(failed)}")
    return not failed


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
        recording = read(path, settings["channels"], settings["fs"])
        if settings["channels"] is None and len(recording.channels) > 1:
            listed = ", ".join(recording.channels)
            notices.warn(f"All of these columns were taken as channels: {listed}. Choose with channels=[A,B].")
        rates, rates_file = _rates(path, settings), _rates_file(path, settings)
        files = {"input": describe_file(recording_file(path)), "rates": rates_file and describe_file(rates_file)}
        loaded = perf_counter()
        separation = separate(
            recording,
            rates,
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
            save_separation(stage / PICTURE, recording, separation, title=path.absolute().name)
            timings = {"read": loaded - started, "separate": separated - loaded, "write": perf_counter() - separated}
            write_summary(
                stage,
                "separate",
                settings,
                warnings,
                **files,
                fs=recording.fs,
                samples=recording.data.shape[1],
                start_s=recording.start_s,
                channels=recording.channels,
                sources=list(separation.sources),
                gaps_s=gaps_s(recording),
                not_found_s=separation.not_found_s,
                timings_s={step: round(seconds, 3) for step, seconds in timings.items()},
            )
    return separation


def _rates_file(path: Path, settings: Settings) -> Path | None:
    if isinstance(settings["rates"], str):
        return Path(settings["rates"])
    return path / RATES if settings["rates"] is None and (path / RATES).exists() else None


def _rates(path: Path, settings: Settings) -> Mapping[str, Rate]:
    names = settings["sources"]["names"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"sources.names is {names!r}. Set it to a list of names, such as [maternal,fetal].")
    if file := _rates_file(path, settings):
        return read_traces(file, settings["rate_columns"], expected=names)
    if settings["rates"] is None or settings["rate_columns"]:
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
