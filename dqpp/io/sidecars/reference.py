"""What the keys of ``conf/reference.yaml`` name: rates or saturations that a result is compared with."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.formats import wfdb
from dqpp.io.inputs import side_files
from dqpp.io.sidecars.rate_files import Traces, read_traces
from dqpp.io.sidecars.saturation import is_saturation, read_saturation
from dqpp.io.sidecars.traces import Trace, read_table
from dqpp.io.table import Table
from dqpp.io.text.layout import Layout
from dqpp.recording import Recording
from dqpp.validation import checks, notices
from dqpp.validation.rates import in_bpm

# What monitors call each source's rate.
_NAMES = {
    "fetal": r"fhr|fo?etal|fetus|baby",
    "maternal": r"mhr|maternal|mother",
    "respiration": r"resp|breath",
    "pulse": r"pulse|(?<![a-z])[hp]r(?![a-z])",
}
_UNLIKE_LENGTH = 1.9  # a rate that was mistaken is off by a factor of two or more


def reference_files(paths: Sequence[Path], settings: Settings) -> list[Path | None]:
    """Each input's reference, or None where it has none."""
    if settings.get("reference") is not None:
        if settings["reference_fs"] is not None:
            checks.positive("reference_fs", settings["reference_fs"])
        files = side_files(paths, str(settings["reference"]), settings)
        if files[0] and not files[0].is_file():
            raise InputError(f"There is no file {files[0]}, here or beside a recording. Check reference=.")
        return files
    for key in ("reference_fs", "reference_columns"):
        if settings.get(key) is not None:
            raise InputError(f"{key} describes a reference. Add reference=FILE.")
    return [None] * len(paths)


def source_names(settings: Settings) -> list[str]:
    """Those of ``bands``, or else of the group ``sources``."""
    if isinstance(bands := settings.get("bands"), dict) and bands:
        return list(in_bpm(bands))
    names = settings["sources"]["names"]
    if not isinstance(names, list) or not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"sources.names is {names!r}. Set it to a list of names, such as [maternal,fetal].")
    return names


def read_reference(file: Path | None, settings: Settings, recording: Recording, sources: Sequence[str]) -> Traces:
    """The rates of those of the sources that the file has. Empty without a file."""
    if file is None:
        if settings.get("reference") is not None:
            notices.warn(f"There is no {settings['reference']} beside this recording, so it is compared with nothing.")
        return {}
    columns, fs, layout = settings["reference_columns"], settings["reference_fs"], Layout.of(settings, "reference")
    usual = next((name for name in ("fetal", "pulse") if name in sources), sources[-1])
    with _naming_reference_keys():
        if file.suffix.lower() not in wfdb.ANNOTATED:
            columns = columns or _columns(read_table(file, layout), sources, usual)
        elif not wfdb.ANNOTATED[file.suffix.lower()]:
            columns = columns or {usual: "beats"}
        traces = read_traces(file, columns, [usual], recording=recording, fs=fs, layout=layout)
    if unknown := [name for name in traces if name not in sources]:
        if settings["reference_columns"] or len(unknown) == len(traces):
            raise InputError(
                f"The reference has a rate for {unknown[0]}, which is no source here. Say whose it is, as "
                f"reference_columns='{{SOURCE:COLUMN}}'. {notices.choices(unknown[0], sources)}"
            )
        traces = {name: trace for name, trace in traces.items() if name in sources}
    lasts_s, recorded_s = np.ptp(next(iter(traces.values()))[0]), recording.data.shape[1] / recording.fs
    if fs and not recorded_s / _UNLIKE_LENGTH < lasts_s < recorded_s * _UNLIKE_LENGTH:
        notices.warn(f"{file} lasts {lasts_s:.0f} s, and the recording {recorded_s:.0f} s. Check reference_fs={fs:g}.")
    return traces


def read_reference_saturation(file: Path | None, settings: Settings, recording: Recording) -> Trace | None:
    """The times and saturations in a reference, if it holds those and not rates."""
    if file is None or settings["reference_columns"] or file.suffix.lower() in wfdb.ANNOTATED:
        return None
    column, layout = None if settings["sao2"] else settings["sao2_column"], Layout.of(settings, "reference")
    if not column and not any(map(is_saturation, read_table(file, layout).columns)):
        return None
    with _naming_reference_keys():
        start_s, clock_s, fs = recording.start_s, recording.clock_s, settings["reference_fs"]
        return read_saturation(file, column, start_s=start_s, clock_s=clock_s, fs=fs, layout=layout)


def _columns(table: Table, sources: Sequence[str], usual: str) -> dict[str, str] | None:
    """Each source's column, where the file does not keep to ``<source>_bpm``. None leaves it to `read_traces`."""
    time = table.clock()
    names = [column.name for column in table.columns if column is not time and not column.is_label]
    if any(name.casefold() in (f"{source}_bpm", f"{source}_hz") for name in names for source in sources):
        return None
    called = {source: [name for name in names if re.search(words, name, re.I)] for source, words in _NAMES.items()}
    named = {source: called[source][0] for source in sources if len(called.get(source, ())) == 1}
    if named or len(names) != 1:
        return named or None
    if any(map(is_saturation, table.columns)):
        raise InputError(f"{table.path} holds saturations, and rates are needed here. Check reference=.")
    return {next((source for source in called if called[source] and source != "pulse"), usual): names[0]}


@contextmanager
def _naming_reference_keys() -> Iterator[None]:
    """The readers speak of the keys of given rates."""

    def reworded(message: object) -> str:
        text = re.sub(r" \(in Python[^)]*\)\)", "", str(message))
        text = re.sub(r"has no time column\. Start", "has no time column. Add reference_fs=HZ, or start", text)
        return re.sub(r"\brates?_(fs|columns)\b", r"reference_\1", text)

    try:
        with notices.collect() as messages:
            yield
    except InputError as error:
        raise InputError(reworded(error)) from None
    for message in messages:
        notices.warn(reworded(message))
