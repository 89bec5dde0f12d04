"""``dqpp spo2``: the oxygen saturation of each input, and one calibration from the reference values of all."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from dqpp.commands.runtime import jobs, study
from dqpp.commands.runtime.study import Task
from dqpp.commands.separate import check_separator
from dqpp.commands.spo2_subject import CALIBRATION, fits, measure_file, measure_for_calibration
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.from_settings import motion_file, path_of, rates_file
from dqpp.io.inputs import RATES, SAO2, beside, case_folder
from dqpp.io.stream import stream_rate
from dqpp.report import terminal
from dqpp.validation import checks, notices
from dqpp.writers.export import waveform_file
from dqpp.writers.provenance import read_summary
from dqpp.writers.results import ABSORBANCE, FEATURES, QUALITY, RATES_USED, REMOVED, SATURATION

if TYPE_CHECKING:
    from dqpp.oximetry.calibration import Calibration
    from dqpp.oximetry.saturation import HeldOut

PICTURE = "spo2.png"

_Pairs = Sequence[tuple[Path, Path | None]]


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Measure every input that can be, and report the others by name."""
    if not inputs:
        raise InputError("No recording was given. Write, for example: dqpp spo2 ward3.csv wavelengths=[740,850]")
    if Path("-") in inputs:
        if len(inputs) > 1 or settings["sao2"] or settings["rates"] or settings["reference"]:
            raise InputError(
                "Standard input is measured live and alone. Leave out other inputs, rates=, sao2= and reference=."
            )
        fs = stream_rate(settings["fs"])
        from dqpp.commands.streams import measure_stream

        measure_stream(settings, fs)
        return True
    check_separator(settings)
    study.check_methods(settings, "pooling")
    study.check_study(settings)
    checks.flag("causal", settings["causal"])
    checks.count("degree", settings["degree"])
    pairs, calibration = list(zip(inputs, _sao2_files(inputs, settings), strict=True)), None
    held_out: dict[int, HeldOut] = {}
    if settings["calibration"] is not None:
        from dqpp.oximetry.calibration import Calibration

        calibration = Calibration.load(settings["calibration"])
    elif settings["sao2"] is not None and len(inputs) > 1:
        # Each result now depends on every input.
        if (fitted := _fitted_before(pairs, settings)) is None:
            calibration, held_out = _calibrate_all(pairs, settings)
        settings = settings | {"fitted": fitted or (calibration and asdict(calibration))}
    tasks = [task(*pair, calibration, settings, held_out.get(number)) for number, pair in enumerate(pairs)]
    return study.run_study(tasks, settings)


def task(
    path: Path,
    sao2: Path | None,
    calibration: "Calibration | None",
    settings: Settings,
    held_out: "HeldOut | None" = None,
) -> Task:
    """The work on one input. Without the key ``sao2``, that file is only compared with."""
    side_files = {"rates": rates_file(path, settings), "sao2": sao2, "motion_file": motion_file(path, settings)}
    side_files |= {key: path_of(settings[key]) for key in ("weights", "calibration")}
    optional = {RATES: not side_files["rates"] and not settings["rates"], CALIBRATION: fits(settings)}
    waveforms = filter(None, (waveform_file(name, settings["waveforms"]) for name in (ABSORBANCE, REMOVED)))
    optional |= dict.fromkeys([*waveforms, RATES_USED, QUALITY], not settings["causal"])
    files = (SATURATION, FEATURES, PICTURE, *(name for name, written in optional.items() if written))
    work = partial(measure_file, sao2=sao2, calibration=calibration, held_out=held_out, settings=settings)
    return Task("spo2", settings, path, work, files, side_files)


def _sao2_files(inputs: Sequence[Path], settings: Settings) -> list[Path | None]:
    if (given := settings["sao2"]) is None:
        folders = [case_folder(path, settings) for path in inputs]
        return [folder / SAO2 if folder and (folder / SAO2).is_file() else None for folder in folders]
    if isinstance(given, str) and (len(inputs) > 1 or settings["recording"] or not Path(given).exists()):
        # A folder may also be given a path within it.
        own = [beside(path, given, settings) or path / given for path in inputs]
        found = [file for file in own if file.is_file()]
        if found and len(set(found)) == len(found):
            return [file if file in found else None for file in own]
    files = [given] if isinstance(given, str) else given
    if len(files) != len(inputs):
        raise InputError(
            f"sao2 names {len(files)} file(s) for {len(inputs)} inputs. "
            "Give one for each, as sao2=[A,B], or the name of a file that is in every input's folder."
        )
    return list(map(Path, files))


def _fitted_before(pairs: _Pairs, settings: Settings) -> Mapping[str, object] | None:
    """The fields of the calibration that all these inputs' results share, if those are complete."""
    first = study.placed([task(*pair, None, settings) for pair in pairs], settings)[0].folder
    fitted = (read_summary(first) or {}).get("config", {}).get("fitted")
    if not isinstance(fitted, dict) or fitted.get("subjects", len(pairs)) != len(pairs):
        return None
    tasks = [task(*pair, None, settings | {"fitted": fitted}) for pair in pairs]
    with suppress(InputError):  # its own task says why
        if all(placed.finished() for placed in study.placed(tasks, settings)):
            return fitted
    return None


def _calibrate_all(pairs: _Pairs, settings: Settings) -> "tuple[Calibration | None, dict[int, HeldOut]]":
    """An input that fails here is left out, and is reported when it fails again."""
    measure = partial(measure_for_calibration, settings=settings)
    done = dict(jobs.run_all(measure, pairs, settings["jobs"], settings["cluster"]))
    if not (subjects := {number: value for number in sorted(done) if (value := done[number].value)}):
        number = next(number for number in sorted(done) if done[number].error)
        raise InputError(f"No input can be used. {pairs[number][0]}: {done[number].error}")
    from dqpp.oximetry.calibration import TooFewPoints
    from dqpp.oximetry.saturation import cross_validate

    with terminal.warnings(), terminal.progress("calibrating"):
        try:
            calibration, held_out = cross_validate(list(subjects.values()), settings["degree"])
        except TooFewPoints as error:
            notices.warn(f"No calibration was fitted, and each recording is only anchored to its own points. {error}")
            return None, {}
    return calibration, dict(zip(subjects, held_out, strict=True))
