"""``dqpp demo``: make recordings, run everything on them, and score the results."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from dqpp import config
from dqpp.commands import separate, spo2, synth
from dqpp.commands.runtime.study import perform, placed
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.agreement import compare_rates, rate_errors
from dqpp.evaluation.bland_altman import agreement_charts
from dqpp.evaluation.metrics import sdr_db
from dqpp.evaluation.saturation import against_reference
from dqpp.io.inputs import RATES, RECORDING, SAO2, TRUTH
from dqpp.io.reader import read
from dqpp.io.sidecars.rate_files import Traces, read_rates
from dqpp.io.sidecars.saturation import read_saturation
from dqpp.oximetry.saturation import Oximetry
from dqpp.report import terminal
from dqpp.report.findings import rates_found
from dqpp.report.html import tag
from dqpp.report.page import REPORT, write_report
from dqpp.report.results import oximetry_charts
from dqpp.validation import checks
from dqpp.validation.overwrite import check_writable, replaced
from dqpp.writers.provenance import read_summary
from dqpp.writers.results import SOURCES
from dqpp.writers.series import write_series
from dqpp.writers.stored import load
from dqpp.writers.summary import SUMMARY
from synth import Mixture
from synth.probe import DRAW_ERROR_PCT

DRAW = "draw.csv"
_DRAW_S = np.array([120.0])  # halfway
_ABOUT = tag(
    "section",
    "Five detectors at 740 and 850 nm lie on layered tissue, with the fetus 18 mm deep. dqpp was given their light, "
    "their distances and one blood draw, which has an analyser's error. It saw neither the true rates nor the true "
    "saturation. Real recordings are harder. There is also ",
    tag("a", "one channel, separated with given rates", href=f"../result/{REPORT}"),
    ".",
)


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Go through files, as a user's own recording does."""
    if inputs:
        raise InputError(f"dqpp demo takes no INPUT, but got {inputs[0]}. For your own recording, use dqpp separate.")
    out, overwrite = Path(settings["out"]), checks.flag("overwrite", settings["overwrite"])
    separate.check_separator(settings)
    if not isinstance(config.build(settings, "mixture"), Mixture):
        raise InputError("The demo separates a PPG. For an ECG, run dqpp synth mixture=ecg and then dqpp fecg.")
    for name in ("case", "result", "light", "oximetry"):
        check_writable(out / name, [SUMMARY, DRAW], overwrite=overwrite)
    _with_given_rates(out / "case", out / "result", settings)
    _from_light_alone(out / "light", out / "oximetry", settings)
    return True


def _with_given_rates(case_folder: Path, folder: Path, settings: Settings) -> None:
    terminal.result(f"Made {synth.make_case(case_folder, _settings_of('synth', settings))} -> {case_folder}")
    perform(replace(separate.task(case_folder, _settings_of("separate", settings)), folder=folder))
    truths, (mixed,) = read(case_folder / TRUTH), read(case_folder).data
    found = read(folder / SOURCES, [f"ppg.{name.lower()}" for name in truths.channels])
    terminal.result("Signal-to-distortion ratio (SDR) against the truth, with given rates; higher is better:")
    for name, truth, wave in zip(truths.channels, truths.data, found.data, strict=True):
        after, before = (float(sdr_db(*map(torch.from_numpy, (given, truth)))) for given in (wave, mixed))
        terminal.result(f"  {name:<12}{after:6.1f} dB   (unseparated: {before:5.1f} dB)")
    terminal.result(f"Sources: {folder / SOURCES}\nPicture: {folder / separate.PICTURE}\n")


def _from_light_alone(case_folder: Path, folder: Path, settings: Settings) -> None:
    shared = {key: settings[key] for key in ("seed", "overwrite")}
    recipe = config.compose("synth", ["light=tissue", "light.depth_mm=18"]) | shared
    made = synth.make_case(case_folder, recipe)
    terminal.result(f"Simulated five detectors on layered tissue, with {made} -> {case_folder}")
    truth = read_saturation(case_folder / SAO2)
    draw = _DRAW_S, np.random.default_rng(settings["seed"]).normal(np.interp(_DRAW_S, *truth), DRAW_ERROR_PCT).round(1)
    with replaced(case_folder / DRAW) as draft:
        write_series(draft, draw[0], {"sao2_pct": draw[1]})
    keys = _settings_of("spo2", settings) | {"distances_cm": recipe["light"]["distances_cm"], "report": False}
    keys |= {"sao2": str(case_folder / DRAW), "reference": str(case_folder / SAO2)}
    # The file and not its folder, so that the rates are tracked.
    task = spo2.task(case_folder / RECORDING, case_folder / DRAW, keys)
    line = perform(replace(placed([task], keys)[0], folder=folder))
    rates = {name: (truth[0], np.interp(truth[0], *trace)) for name, trace in read_rates(case_folder / RATES).items()}
    _first_page(folder, {"truth": truth, "blood draw": draw}, rates)
    terminal.result(f"With tracked rates and one blood draw: {line}")
    terminal.result(f"This is simulation: fetal saturation has not been validated in vivo.\nReport: {folder / REPORT}")


def _first_page(folder: Path, points: Traces, true_rates: Traces) -> None:
    """The report of ``dqpp spo2``, but that a simulation has a truth for the rates too, and must say what it is."""
    result, summary = load(folder), read_summary(folder)
    assert isinstance(result, Oximetry) and result.track and summary
    rates = compare_rates(result.track, true_rates)
    saturation, *charts = oximetry_charts(result, points, reference=true_rates)
    # What went in comes first.
    charts += [saturation, *agreement_charts(against_reference(result, points["truth"])), *agreement_charts(rates[:1])]
    figures = summary["figures"] | rates_found(result.track)[1] | rate_errors(rates)[1]
    content = summary["result"], summary["warnings"], summary["config"], figures, charts
    write_report(folder / REPORT, "demo", "A simulated pregnancy under an optical probe", *content, [_ABOUT])


def _settings_of(command: str, settings: Settings) -> Settings:
    """That command's defaults, with the demo's value for each key that they share."""
    return {key: settings.get(key, default) for key, default in config.compose(command).items()}
