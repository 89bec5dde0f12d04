"""The measuring of ``dqpp spo2``: from what was read to the files and the findings."""

import io
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import torch

from dqpp import config
from dqpp.commands.runtime.study import Outcome, Workspace
from dqpp.commands.spo2_inputs import CALIBRATION, GivenLight, fits
from dqpp.config import Settings
from dqpp.evaluation.agreement import Comparison, compare_rates, limits, rate_errors, rounded
from dqpp.evaluation.saturation import against_reference, calibration_left_out, draws_left_out
from dqpp.io.device import device_of
from dqpp.io.from_settings import stream_motion, with_dark
from dqpp.io.stream import by_second, open_stream, stream_rate
from dqpp.io.text.layout import Layout
from dqpp.monitor.analysis import Analysis
from dqpp.oximetry.calibration import Calibration
from dqpp.oximetry.measure import measure, prepare
from dqpp.oximetry.saturation import HeldOut, Oximetry, coverage, cross_validate, saturation_in_words, with_saturation
from dqpp.recording import Recording
from dqpp.report import terminal
from dqpp.report.findings import Figures
from dqpp.report.results import oximetry_charts
from dqpp.separation import tracker_for
from dqpp.separator import Progress
from dqpp.tracking import CONFIDENT, is_found
from dqpp.validation import notices
from dqpp.writers.results import write_oximetry
from dqpp.writers.series import header_line
from dqpp.writers.summary import describe_recording


def measure_file(
    space: Workspace, light: GivenLight, calibration: Calibration | None, held_out: HeldOut | None, settings: Settings
) -> Outcome:
    """``held_out`` goes with a calibration that was fitted to several inputs, of which this is one."""
    fitted = fits(settings)
    with space.timed("measure"):
        result = _measure(light, calibration, settings, space.progress)
        degree = settings["degree"] if fitted and light.draws else None
        result = with_saturation(result, calibration, light.draws, degree)
    with space.timed("compare"):
        comparisons = _comparisons(result, light, held_out, settings)
        rates = compare_rates(result.track, light.reference_rates) if result.track else []
    with space.timed("write"):
        details = describe_recording(light.raw) | write_oximetry(space.stage, result)
        if result.calibration is not None and fitted:
            result.calibration.save(space.stage / CALIBRATION)
        named = {"reference": light.reference, "draws, which it uses": light.draws}
        points = {name: own for name, own in named.items() if own}
        charts = oximetry_charts(result, points, light.motion, light.reference_rates) if space.draws else []
    (line, figures), (against, errors) = _findings(result, light, comparisons, fitted), rate_errors(rates)
    return Outcome(line + against, figures | errors, details, charts, comparisons=[*comparisons, *rates])


def measure_subject(light: GivenLight, settings: Settings, progress: Progress) -> Oximetry:
    """Only the rows, which have to travel back from a job."""
    result = _measure(light, None, settings, progress)
    # A cluster's head node may lack the device that the tensors are on.
    torch.save(replace(result, absorbance=Recording([0], 1), separation=None, track=None), buffer := io.BytesIO())
    return cast(Oximetry, torch.load(io.BytesIO(buffer.getvalue()), "cpu", weights_only=False))


def measure_stream(settings: Settings) -> bool:
    """Print a row for each second of standard input."""
    torch.set_num_threads(1)  # a second's work is too small to share
    fs, motion = stream_rate(settings["fs"]), stream_motion(settings)
    with terminal.warnings(live=True):
        channels, samples = open_stream(sys.stdin.buffer, with_dark(settings), fs, motion, Layout.of(settings))
        analysis = Analysis(channels, fs, None, settings, saturation=True, motion=len(motion))
        terminal.result(header_line(analysis.columns))
        for block in by_second(samples, fs):
            for row in analysis.add(torch.from_numpy(block))[1]:
                terminal.result(",".join(f"{value:.10g}" for value in row).replace("nan", ""))
    return True


def _measure(given: GivenLight, calibration: Calibration | None, settings: Settings, progress: Progress) -> Oximetry:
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


def _comparisons(result: Oximetry, light: GivenLight, held_out: HeldOut | None, settings: Settings) -> list[Comparison]:
    """The one that says most of the result comes first. No value is compared with an estimate that has used it."""
    comparisons = against_reference(result, light.reference) if light.reference else []
    if light.draws and result.draws:
        comparisons += draws_left_out(result, light.draws, None if fits(settings) else result.calibration)
    if light.draws and result.calibration and fits(settings):
        with notices.collect():
            held_out = held_out or cross_validate([(result, light.draws)], settings["degree"])[1][0]
        comparisons += calibration_left_out(result, result.calibration, held_out)
    return comparisons


def _findings(
    result: Oximetry, light: GivenLight, comparisons: Sequence[Comparison], fitted: bool
) -> tuple[str, Figures]:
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
