"""``dqpp demo``: make a case, separate it, and score the result."""

from collections.abc import Sequence
from pathlib import Path

import torch

from dqpp import checks, config
from dqpp.commands import separate, synth
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.evaluation.metrics import sdr_db
from dqpp.io.folder import check_writable
from dqpp.report import terminal


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Go through files, as a user's own recording does."""
    if inputs:
        raise InputError(f"dqpp demo takes no INPUT, but got {inputs[0]}. For your own recording, use dqpp separate.")
    case_folder, result_folder = Path(settings["out"], "case"), Path(settings["out"], "result")
    method = separate.checked_method(settings)
    check_writable(result_folder, separate.FILES, overwrite=checks.flag("overwrite", settings["overwrite"]))

    case = synth.make_case(case_folder, _settings_of("synth", settings))
    terminal.result(f"Made a synthetic recording of {len(case.signal) / case.fs:g} s at {case.fs:g} Hz: {case_folder}")
    separation = separate.separate_input(case_folder, result_folder, method, _settings_of("separate", settings))

    terminal.result("Signal-to-distortion ratio (SDR) against the truth; higher is better:")
    for name, truth in case.sources.items():
        after, before = (
            float(sdr_db(estimate, torch.from_numpy(truth)))
            for estimate in (separation.sources[name.lower()][0].cpu(), torch.from_numpy(case.signal))
        )
        terminal.result(f"  {name:<12}{after:6.1f} dB   (unseparated: {before:5.1f} dB)")
    terminal.result(f"Sources: {result_folder / separate.SOURCES}\nPicture: {result_folder / separate.PICTURE}")
    return True


def _settings_of(command: str, settings: Settings) -> Settings:
    """That command's defaults, with the demo's value for each key that they share."""
    return {key: settings.get(key, default) for key, default in config.compose(command).items()}
