"""``dqpp spo2`` for one subject: read the light, measure it, and compare the result with what is known."""

import io
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from dqpp import config
from dqpp.commands.runtime.study import Outcome, Workspace
from dqpp.config import Settings
from dqpp.evaluation.agreement import Comparison, compare_rates, limits, rate_errors, rounded
from dqpp.io.device import device_of
from dqpp.io.from_settings import given_rates, read_moving
from dqpp.io.motion import split_motion
from dqpp.io.sidecars.rate_files import Traces
from dqpp.io.sidecars.reference import read_reference, read_reference_saturation, source_names
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.io.text.layout import Layout
from dqpp.progress import Progress, stages
from dqpp.recording import Floats, Recording
from dqpp.report import terminal
from dqpp.result import CONFIDENT
from dqpp.validation import notices
from dqpp.validation.rates import Rate
from dqpp.writers.results import write_oximetry
from dqpp.writers.summary import describe_recording

if TYPE_CHECKING:
    from dqpp.oximetry.calibration import Calibration
    from dqpp.oximetry.saturation import HeldOut, Oximetry
    from dqpp.report.findings import Figures

CALIBRATION = "calibration.json"

Points = tuple[Floats, Floats]
"""Times in seconds and saturations in per cent."""


@dataclass(frozen=True)
class _Given:
    """A recording and what goes with it.

    Attributes:
        rates: None if they are to be tracked.
        draws: What anchors or calibrates the result.
        reference: Saturations that it is only compared with.
        reference_rates: Likewise.
    """

    raw: Recording
    motion: Recording | None
    rates: Mapping[str, Rate] | None
    draws: Points | None
    reference: Points | None
    reference_rates: Traces


def fits(settings: Settings) -> bool:
    """Whether a calibration is to be fitted."""
    return settings["sao2"] is not None and settings["calibration"] is None


def measure_file(
    space: Workspace,
    sao2: Path | None,
    calibration: "Calibration | None",
    held_out: "HeldOut | None",
    settings: Settings,
) -> Outcome:
    """``held_out`` goes with a calibration that was fitted to several inputs, of which this is one."""
    with space.timed("read"):
        light, fitted = _read(space.path, sao2, space.reference, settings), fits(settings)
    from dqpp.oximetry.saturation import with_saturation
    from dqpp.report.results import oximetry_charts

    with space.timed("measure"):
        result = _measure(light, calibration, settings, space.progress)
        degree = settings["degree"] if fitted and light.draws else None
        result = with_saturation(result, calibration, light.draws, degree)
        comparisons = _comparisons(result, light, held_out, settings)
        rates = compare_rates(result.track, light.reference_rates) if result.track else []
    # NumPy and torch release Python's lock, so the tables are written while the charts are computed.
    with space.timed("write"), ThreadPoolExecutor(1) as beside:
        writing, charting = stages(space.progress, writing=1, computing_charts=2 if space.draws else 0)
        written = beside.submit(write_oximetry, space.stage, result, False, settings["waveforms"], writing)
        written.add_done_callback(lambda _: charting(0))
        named = {"reference": light.reference, "draws, which it uses": light.draws}
        points = {name: own for name, own in named.items() if own}
        charts = oximetry_charts(result, points, light.motion, light.reference_rates) if space.draws else []
        details = describe_recording(light.raw) | written.result()
    if result.calibration is not None and fitted:
        result.calibration.save(space.stage / CALIBRATION)
    (line, figures), (against, errors) = _findings(result, light, comparisons, fitted), rate_errors(rates)
    return Outcome(line + against, figures | errors, details, charts, comparisons=[*comparisons, *rates])


def measure_for_calibration(pair: tuple[Path, Path | None], settings: Settings) -> "tuple[Oximetry, Points] | None":
    """An input's rows, without the waveforms that would have to travel back from a job, and its draws."""
    if pair[1] is None:
        return None
    # The same warnings come again with the results.
    with notices.collect(), terminal.progress(f"{pair[0]}, for the calibration") as progress:
        if not (light := _read(*pair, None, settings)).draws:
            return None
        result = _measure(light, None, settings, progress)
    import torch

    # A cluster's head node may lack the device that the tensors are on.
    torch.save(replace(result, absorbance=Recording([0], 1), separation=None, track=None), buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), "cpu", weights_only=False), light.draws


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
    draws, own = (points, None) if settings["sao2"] else (None, points)
    return _Given(raw, motion, rates, draws, compared or own, traces)


def _measure(given: _Given, calibration: "Calibration | None", settings: Settings, progress: Progress) -> "Oximetry":
    from dqpp.oximetry.measure import measure, prepare
    from dqpp.separation import tracker_for

    keys = "wavelengths", "distances_cm", "depth_mm", "extinction", "dark", "carriers_hz", "causal"
    optics = {key: settings[key] for key in keys}
    light = prepare(given.raw, device_of(settings["probe"]), calibration=calibration, fitting=fits(settings), **optics)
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


def _comparisons(result: "Oximetry", light: _Given, held_out: "HeldOut | None", settings: Settings) -> list[Comparison]:
    """The one that says most of the result comes first. No value is compared with an estimate that has used it."""
    from dqpp.evaluation.saturation import against_reference, calibration_left_out, draws_left_out
    from dqpp.oximetry.saturation import cross_validate

    comparisons = against_reference(result, light.reference) if light.reference else []
    if light.draws and result.draws:
        comparisons += draws_left_out(result, light.draws, None if fits(settings) else result.calibration)
    if light.draws and result.calibration and fits(settings):
        with notices.collect():
            held_out = held_out or cross_validate([(result, light.draws)], settings["degree"])[1][0]
        comparisons += calibration_left_out(result, result.calibration, held_out)
    return comparisons


def _findings(
    result: "Oximetry", light: _Given, comparisons: Sequence[Comparison], fitted: bool
) -> tuple[str, "Figures"]:
    from dqpp.oximetry.saturation import coverage, saturation_in_words
    from dqpp.tracking import is_found

    sure, (line, width) = result.spo2_pct[result.confidence >= CONFIDENT], saturation_in_words(result)
    figures: Figures = {
        "spo2_pct": round(float(sure.median()), 1) if is_found(result.confidence) else None,
        "interval_pct": width and round(width, 1),
        "confident_share": round(len(sure) / len(result.time_s), 3),
        "calibration": "calibrated" if result.calibrated else "uncalibrated",
    }
    if comparisons:
        own = limits(comparisons[:1])
        figures |= {key: rounded(getattr(own, key)) for key in ("r", "bias", "mae", "rmse", "loa_low", "loa_high")}
        if light.reference or result.draws:
            line += f"; {'against the reference' if light.reference else 'draws left out'}: {own}"
    if light.reference and (covered := coverage(result, light.reference)) is not None:
        figures["covered_share"] = round(covered, 3)
        line += f"; the interval holds {covered:.0%} of the reference"
    if fitted and (calibration := result.calibration):
        figures["calibration_mae"] = round(calibration.agreement.mae, 3)
        figures["guessing_mae"] = round(calibration.guessing_mae, 3)
        line += f"; the calibration, {calibration.left_out} left out: {calibration.agreement}"
        line += f" (guessing the mean: {calibration.guessing_mae:.1f})"
    return line, figures
