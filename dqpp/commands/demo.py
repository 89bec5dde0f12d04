"""``dqpp demo``: make recordings, run everything on them, and score the results."""

from collections.abc import Sequence
from pathlib import Path

import torch

from dqpp import config
from dqpp.commands import separate, spo2, synth
from dqpp.commands.runtime.study import perform
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.metrics import sdr_db
from dqpp.io.inputs import RECORDING, SAO2, TRUTH
from dqpp.io.reader import read
from dqpp.report import terminal
from dqpp.report.page import REPORT
from dqpp.validation import checks
from dqpp.validation.overwrite import check_writable
from dqpp.writers.results import SOURCES
from dqpp.writers.summary import SUMMARY
from synth import Mixture


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Go through files, as a user's own recording does."""
    if inputs:
        raise InputError(f"dqpp demo takes no INPUT, but got {inputs[0]}. For your own recording, use dqpp separate.")
    out, overwrite = Path(settings["out"]), checks.flag("overwrite", settings["overwrite"])
    separate.check_separator(settings)
    if not isinstance(config.build(settings, "mixture"), Mixture):
        raise InputError("The demo separates a PPG. For an ECG, run dqpp synth mixture=ecg and then dqpp fecg.")
    for name in ("case", "result", "light", "oximetry"):
        check_writable(out / name, [SUMMARY], overwrite=overwrite)
    _with_given_rates(out / "case", out / "result", settings)
    _from_light_alone(out / "light", out / "oximetry", settings)
    return True


def _with_given_rates(case_folder: Path, folder: Path, settings: Settings) -> None:
    terminal.result(f"Made {synth.make_case(case_folder, _settings_of('synth', settings))} -> {case_folder}")
    perform(separate.task(case_folder, _settings_of("separate", settings)), folder)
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
    own = _settings_of("spo2", settings) | {"distances_cm": recipe["light"]["distances_cm"]}
    # The file and not its folder, so that the rates are tracked.
    line = perform(spo2.task(case_folder / RECORDING, case_folder / SAO2, None, own), folder)
    terminal.result(f"With tracked rates: {line}")
    terminal.result(f"This is simulation: fetal saturation has not been validated in vivo.\nReport: {folder / REPORT}")


def _settings_of(command: str, settings: Settings) -> Settings:
    """That command's defaults, with the demo's value for each key that they share."""
    return {key: settings.get(key, default) for key, default in config.compose(command).items()}
