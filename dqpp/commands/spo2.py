"""``dqpp spo2``: the oxygen saturation of each input, and one calibration from the reference values of all."""

import io
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from dqpp import config
from dqpp.commands.runtime import jobs, study
from dqpp.commands.runtime.study import Outcome, Task, Workspace
from dqpp.commands.separate import check_separator
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.agreement import compare_rates, rate_errors
from dqpp.io.device import device_of
from dqpp.io.from_settings import given_rates, motion_file, path_of, rates_file, read_moving
from dqpp.io.inputs import RATES, SAO2, beside, case_folder
from dqpp.io.motion import split_motion
from dqpp.io.sidecars.rate_files import Traces
from dqpp.io.sidecars.reference import read_reference, read_reference_saturation, source_names
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.io.stream import stream_rate
from dqpp.io.text.layout import Layout
from dqpp.progress import Progress, stages
from dqpp.recording import Floats, Recording
from dqpp.report import terminal
from dqpp.validation import checks, notices
from dqpp.validation.rates import Rate
from dqpp.writers.export import waveform_file
from dqpp.writers.provenance import read_summary
from dqpp.writers.results import ABSORBANCE, FEATURES, QUALITY, RATES_USED, REMOVED, SATURATION, write_oximetry
from dqpp.writers.summary import describe_recording

if TYPE_CHECKING:
    from dqpp.oximetry.calibration import Calibration
    from dqpp.oximetry.saturation import HeldOut, Oximetry

PICTURE, CALIBRATION = "spo2.png", "calibration.json"

_Pairs = Sequence[tuple[Path, Path | None]]
_Points = tuple[Floats, Floats]  # times in seconds and saturations in per cent


def run(inputs: Sequence[Path], settings: Settings) -> bool:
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
    tasks = [task(*pair, settings, calibration=calibration, held_out=held_out.get(n)) for n, pair in enumerate(pairs)]
    return study.run_study(tasks, settings)


def task(path: Path, sao2: Path | None, settings: Settings, **calibrated: Any) -> Task:
    """The work on one input. ``calibrated`` is as for `_measure_file`."""
    side_files = {"rates": rates_file(path, settings), "sao2": sao2, "motion_file": motion_file(path, settings)}
    side_files |= {key: path_of(settings[key]) for key in ("weights", "calibration")}
    optional = {RATES: not side_files["rates"] and not settings["rates"], CALIBRATION: _fits(settings)}
    waveforms = filter(None, (waveform_file(name, settings["waveforms"]) for name in (ABSORBANCE, REMOVED)))
    optional |= dict.fromkeys([*waveforms, RATES_USED, QUALITY], not settings["causal"])
    files = (SATURATION, FEATURES, PICTURE, *(name for name, written in optional.items() if written))
    work = partial(_measure_file, sao2=sao2, **calibrated)
    return Task("spo2", settings, path, work, files, side_files)


def _sao2_files(inputs: Sequence[Path], settings: Settings) -> list[Path | None]:
    if (given := settings["sao2"]) is None:
        folders = [case_folder(path, settings) for path in inputs]
        return [folder / SAO2 if folder and (folder / SAO2).is_file() else None for folder in folders]
    if isinstance(given, str) and (len(inputs) > 1 or settings["recording"] or not Path(given).exists()):
        # A folder may also be given a path within it.
        places = [beside(path, given, settings) or path / given for path in inputs]
        found = [file for file in places if file.is_file()]
        if found and len(set(found)) == len(found):
            return [file if file in found else None for file in places]
    files = [given] if isinstance(given, str) else given
    if len(files) != len(inputs):
        raise InputError(
            f"sao2 names {len(files)} file(s) for {len(inputs)} inputs. "
            "Give one for each, as sao2=[A,B], or the name of a file that is in every input's folder."
        )
    return list(map(Path, files))


def _fitted_before(pairs: _Pairs, settings: Settings) -> Mapping[str, object] | None:
    """The fields of the calibration that all these inputs' results share, if those are complete."""
    first = study.placed([task(*pair, settings) for pair in pairs], settings)[0].folder
    fitted = (read_summary(first) or {}).get("config", {}).get("fitted")
    if not isinstance(fitted, dict) or fitted.get("subjects", len(pairs)) != len(pairs):
        return None
    tasks = [task(*pair, settings | {"fitted": fitted}) for pair in pairs]
    with suppress(InputError):  # its own task says why
        if all(placed.finished() for placed in study.placed(tasks, settings)):
            return fitted
    return None


def _calibrate_all(pairs: _Pairs, settings: Settings) -> "tuple[Calibration | None, dict[int, HeldOut]]":
    """An input that fails here is left out, and is reported when it fails again."""
    measure = partial(_measure_for_calibration, settings=settings)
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


class _Given(NamedTuple):
    """A recording and what goes with it. The draws anchor or calibrate it. The references are only compared with."""

    raw: Recording
    motion: Recording | None
    rates: Mapping[str, Rate] | None
    draws: _Points | None
    reference: _Points | None
    reference_rates: Traces


def _fits(settings: Settings) -> bool:
    """Whether a calibration is to be fitted."""
    return settings["sao2"] is not None and settings["calibration"] is None


def _measure_file(
    space: Workspace, sao2: Path | None, calibration: "Calibration | None" = None, held_out: "HeldOut | None" = None
) -> Outcome:
    """``held_out`` goes with a calibration that was fitted to several inputs, of which this is one."""
    settings = space.task.settings
    with space.timed("read"):
        given, fits = _read(space.path, sao2, space.reference, settings), _fits(settings)
    from dqpp.evaluation.saturation import compare_saturation, saturation_found
    from dqpp.oximetry.saturation import with_saturation
    from dqpp.report.results import oximetry_charts

    with space.timed("measure"):
        result = _measure(given, calibration, settings, space.progress)
        degree = settings["degree"] if fits and given.draws else None
        result = with_saturation(result, calibration, given.draws, degree)
        comparisons = compare_saturation(result, given.reference, given.draws, degree, held_out)
        rates = compare_rates(result.track, given.reference_rates) if result.track else []
    # NumPy and torch release Python's lock, so the tables are written while the charts are computed.
    with space.timed("write"), ThreadPoolExecutor(1) as thread:
        writing, charting = stages(space.progress, writing=1, computing_charts=2 if space.draws else 0)
        written = thread.submit(write_oximetry, space.stage, result, False, settings["waveforms"], writing)
        written.add_done_callback(lambda _: charting(0))
        named = {"reference": given.reference, "draws, which it uses": given.draws}
        points = {name: values for name, values in named.items() if values}
        charts = oximetry_charts(result, points, given.motion, given.reference_rates) if space.draws else []
        details = describe_recording(given.raw) | written.result()
    if result.calibration is not None and fits:
        result.calibration.save(space.stage / CALIBRATION)
    line, figures = saturation_found(result, given.reference, comparisons, fits)
    against, errors = rate_errors(rates)
    return Outcome(line + against, figures | errors, details, charts, comparisons=[*comparisons, *rates])


def _measure_for_calibration(pair: tuple[Path, Path | None], settings: Settings) -> "tuple[Oximetry, _Points] | None":
    """An input's rows, without the waveforms that would have to travel back from a job, and its draws."""
    # The same warnings come again with the results.
    with notices.collect(), terminal.progress(f"{pair[0]}, for the calibration") as progress:
        if pair[1] is None or not (given := _read(*pair, None, settings)).draws:
            return None
        result = _measure(given, None, settings, progress)
    import torch

    # A cluster's head node may lack the device that the tensors are on.
    torch.save(replace(result, absorbance=Recording([0], 1), separation=None, track=None), buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), "cpu", weights_only=False), given.draws


def _read(path: Path, sao2: Path | None, reference: Path | None, settings: Settings) -> _Given:
    """Without the key ``sao2``, that file is the input's own, and is only compared with."""
    raw, motion = split_motion(*read_moving(path, settings))
    rates, compared = given_rates(path, settings, raw), read_reference_saturation(reference, settings, raw)
    traces = {} if compared else read_reference(reference, settings, raw, source_names(settings))
    if traces and rates is not None:
        notices.warn("The rates are given and not tracked, so the reference's are compared with nothing.")
    points = None
    if sao2 and (settings["sao2"] or not compared):
        column, layout = settings["sao2_column"], Layout.of(settings, "sao2")
        points = read_saturation(sao2, column, start_s=raw.start_s, clock_s=raw.clock_s, layout=layout)
    elif settings["sao2"]:
        notices.warn(f"There is no {settings['sao2']} beside this recording, so no draw anchors it.")
    draws, reference_pct = (points, compared) if settings["sao2"] else (None, compared or points)
    return _Given(raw, motion, rates, draws, reference_pct, traces)


def _measure(given: _Given, calibration: "Calibration | None", settings: Settings, progress: Progress) -> "Oximetry":
    from dqpp.oximetry.measure import measure, prepare
    from dqpp.separation import tracker_for

    keys = "wavelengths", "distances_cm", "depth_mm", "extinction", "dark", "carriers_hz", "causal"
    optics = {key: settings[key] for key in keys}
    light = prepare(given.raw, device_of(settings["probe"]), calibration=calibration, fitting=_fits(settings), **optics)
    return measure(
        light,
        given.rates,
        motion=given.motion,
        source=settings["source"],
        causal=settings["causal"],
        pooling=config.build(settings, "pooling"),
        tracker=tracker_for(settings, light.recording.fs, given.rates),
        progress=progress,
        **config.separator_options(settings),
    )
