"""An input, its motion and its rates, as the keys of ``inputs.yaml``, ``motion.yaml`` and ``rates.yaml`` say."""

from collections.abc import Mapping
from pathlib import Path

from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.inputs import RATES, beside, case_folder
from dqpp.io.names import kind
from dqpp.io.reader import naming_motion_keys, read_with_motion
from dqpp.io.sidecars.rate_files import read_traces
from dqpp.io.text.layout import Layout
from dqpp.recording import Recording
from dqpp.validation import checks, notices
from dqpp.validation.rates import Rate, in_bpm


def path_of(value: str | None) -> Path | None:
    return None if value is None else Path(value)


def read_input(path: Path, settings: Settings) -> Recording:
    """Read with the keys of ``conf/reading.yaml``."""
    reading = settings["channels"], settings["fs"], settings["adc"]
    recording = read_with_motion(path, *reading, layout=Layout.of(settings))[0]
    warn_of_unchosen(recording, settings)
    return recording


def warn_of_unchosen(recording: Recording, settings: Settings) -> None:
    """List the channels that the user has not chosen, unless their names or wavelengths show them to be of one kind."""
    is_light = recording.wavelengths_nm is not None and all(nm > 0 for nm in recording.wavelengths_nm)
    if settings["channels"] is None and len(set(map(kind, recording.channels))) > 1 and not is_light:
        listed = ", ".join(recording.channels)
        notices.warn(f"All of these columns were taken as channels: {listed}. Choose with channels=[A,B].")


def read_moving(path: Path, settings: Settings) -> tuple[Recording, Recording | None]:
    """The recording with any dark channels, and the accelerometer that the keys of ``conf/motion.yaml`` describe."""
    file, axes, fs = motion_file(path, settings), settings["motion"], settings["motion_fs"]
    if fs is not None:
        fs = checks.positive("motion_fs", fs)
        if not axes and not file:
            raise InputError("motion_fs is the sampling rate of an accelerometer. Add motion=[A,B,C] or motion_file=.")
    reading = with_dark(settings), settings["fs"], settings.get("adc")
    if file is None:
        return read_with_motion(path, *reading, axes, fs, Layout.of(settings))
    recording = read_with_motion(path, *reading, layout=Layout.of(settings))[0]
    with naming_motion_keys():
        return recording, read_with_motion(file, axes or None, fs, None, layout=Layout.of(settings, "motion_file"))[0]


def motion_file(path: Path, settings: Settings) -> Path | None:
    """The file that the key ``motion_file`` names. A bare name is first looked for beside the recording."""
    name = settings["motion_file"]
    return None if name is None else beside(path, name, settings) or Path(name)


def stream_motion(settings: Settings) -> list[str]:
    """The key ``motion`` for a live stream, which has to carry its accelerometer itself."""
    if settings["motion_file"] is not None or settings["motion_fs"] is not None:
        raise InputError("A stream carries its motion in its own columns. Leave out motion_file= and motion_fs=.")
    return settings["motion"] or []


def with_dark(settings: Settings) -> list[str] | None:
    """The key ``channels``, with the dark channels that have to be read too."""
    return settings["channels"] and list(dict.fromkeys([*settings["channels"], *(settings.get("dark") or ())]))


def rates_file(path: Path, settings: Settings) -> Path | None:
    """The file that the key ``rates`` names, or else the input's own."""
    if isinstance(name := settings["rates"], str):
        here_first = not settings.get("recording") and Path(name).exists()
        return Path(name) if here_first else beside(path, name, settings) or Path(name)
    folder = case_folder(path, settings)
    return folder / RATES if name is None and folder and (folder / RATES).exists() else None


def given_rates(path: Path, settings: Settings, recording: Recording) -> Mapping[str, Rate] | None:
    """None if they have to be tracked."""
    names = settings["sources"]["names"]
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise InputError(f"sources.names is {names!r}. Set it to a list of names, such as [maternal,fetal].")
    if file := rates_file(path, settings):
        columns, layout = settings["rate_columns"], Layout.of(settings, "rates")
        return read_traces(file, columns, expected=names, recording=recording, fs=settings["rates_fs"], layout=layout)
    if settings["rate_columns"]:
        columns = ", ".join(["time_s", *(f"{name}_bpm" for name in names)])
        raise InputError(f"There is no rates file. Add rates=FILE, a CSV file with columns such as {columns}.")
    return in_bpm(settings["rates"]) if isinstance(settings["rates"], Mapping) else settings["rates"]
