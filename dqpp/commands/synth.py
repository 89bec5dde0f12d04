"""``dqpp synth``: write a case folder."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from dqpp import config
from dqpp.commands.synth_inputs import with_beats, with_rates
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.inputs import input_files
from dqpp.io.reader import read
from dqpp.io.sidecars.rate_files import read_traces
from dqpp.recording import Recording
from dqpp.report import terminal
from dqpp.report.charts import Chart
from dqpp.report.page import REPORT, write_report
from dqpp.report.results import case_charts, recording_charts
from dqpp.validation import checks
from dqpp.validation.overwrite import check_writable
from dqpp.writers.case import (
    BACKGROUND_CASE_FILES,
    CASE_FILES,
    ECG_CASE_FILES,
    LIT_CASE_FILES,
    write_background_case,
    write_case,
    write_ecg_case,
    write_lit_case,
)
from dqpp.writers.folder import staged
from dqpp.writers.provenance import fingerprint, written_before
from dqpp.writers.summary import SUMMARY, describe_file, write_summary
from synth import AbdominalEcg, Case, EcgCase, Mixture


@dataclass(frozen=True)
class _Made:
    """A case, the function that writes it into a folder, and the one that makes its charts."""

    case: Case | EcgCase
    write: Callable[[Path], None]
    charts: Callable[[], Sequence[Chart]]


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Make one case."""
    if inputs:
        raise InputError(
            f"dqpp synth takes no INPUT, but got {inputs[0]}. Give a recording as background=FILE or beats=SOURCE:FILE."
        )
    folder = Path(settings["out"])
    terminal.result(f"{make_case(folder, settings)} -> {folder}")
    return True


def make_case(folder: Path, settings: Settings) -> str:
    """Render the mixture and write ``folder``. Says what it holds."""
    seed, overwrite = checks.seed(settings["seed"]), checks.flag("overwrite", settings["overwrite"])
    files = [file for _, path, _ in _recorded(settings) for file in input_files(path)]
    if isinstance(settings["rates"], str):
        files.append(Path(settings["rates"]))
    if background := settings.get("background"):
        files += input_files(Path(str(background)))
    recipe = config.build(settings, "mixture")
    is_ecg = isinstance(recipe, AbdominalEcg)
    names = ECG_CASE_FILES if is_ecg else LIT_CASE_FILES if settings.get("light") else CASE_FILES
    names = BACKGROUND_CASE_FILES if background else names
    check_writable(folder, (*names, REPORT, SUMMARY), overwrite=overwrite, inputs=files)
    with terminal.warnings() as warnings:
        made = (
            _ecg(recipe, settings, seed)
            if is_ecg
            else (_on_background if background else _optical)(recipe, settings, seed)
        )
    case, samples = made.case, len(next(iter(made.case.rates_bpm.values())))
    line = f"{', '.join(case.sources)}: {samples / case.fs:g} s at {case.fs:g} Hz"
    # The truth of an earlier case must not pass for this one's.
    with staged(folder, replacing=written_before(folder, "synth", files)) as stage:
        made.write(stage)
        if checks.flag("report", settings["report"]):
            write_report(
                stage / REPORT, "synth", folder.absolute().name, line, warnings, settings, charts=made.charts()
            )
        inputs, written = [describe_file(file) for file in files], sorted(os.listdir(stage))
        details = {"inputs": inputs, "fs": case.fs, "samples": samples, "sources": list(case.sources), "files": written}
        mark = fingerprint("synth", settings, {})
        write_summary(stage, "synth", settings, warnings, result=line, **details, fingerprint=mark)
    return line


def _on_background(mixture: Mixture, settings: Settings, seed: int) -> _Made:
    if settings.get("light"):
        raise InputError("A background has its own light. Leave out light=.")
    background = read(Path(str(settings["background"])), settings["channels"], settings["fs"])
    from dqpp.commands.synth_background import fetal_channels, fetus_alone

    mixture = _use_recordings(fetus_alone(mixture, background), settings | {"channels": None, "fs": None})
    try:
        case = _use_rates(mixture, settings).render(seed)
    except ValueError as error:
        raise InputError(f"The fetus cannot be made. {error}") from None
    fetal = fetal_channels(case, background, settings["shares"])
    both = Recording(background.data + fetal, background.fs, background.channels, units=background.units, damage={})
    return _Made(
        case, partial(write_background_case, case=case, both=both, fetal=fetal), partial(recording_charts, both)
    )


def _optical(mixture: Mixture, settings: Settings, seed: int) -> _Made:
    if settings.get("shares"):
        raise InputError("shares are those of a fetus in a real recording. Add background=FILE.")
    light = config.build(settings, "light") if settings.get("light") else None
    mixture = _use_rates(_use_recordings(mixture, settings), settings)
    try:
        case = mixture.render(seed)
        if light is None:
            return _Made(case, partial(write_case, case=case), partial(case_charts, case, None))
        lit = light.render(case, seed)
    except ValueError as error:
        raise InputError(f"The mixture cannot be made. {error}") from None
    return _Made(
        case, partial(write_lit_case, case=case, lit=lit, source=light.deep_source), partial(case_charts, case, lit)
    )


def _ecg(recipe: AbdominalEcg, settings: Settings, seed: int) -> _Made:
    for key in ("light", "shape", "beats", "rates", "channels", "fs", "background", "shares"):
        if settings.get(key):
            raise InputError(f"An ECG takes no {key}=. Its settings are those of mixture; --help lists them.")
    case = recipe.render(seed)
    return _Made(case, partial(write_ecg_case, case=case), partial(recording_charts, Recording(case.leads, case.fs)))


def _recorded(settings: Settings) -> list[tuple[str, Path, bool]]:
    """Each source that takes its shape from a file, the file, and whether its beats are averaged."""
    shape, beats = settings["shape"] or {}, settings["beats"] or {}
    for name in shape.keys() & beats.keys():
        raise InputError(f"{name} is named in both shape and beats. Choose one.")
    return [(name, Path(path), name in shape) for name, path in (shape | beats).items()]


def _use_recordings(mixture: Mixture, settings: Settings) -> Mixture:
    recorded, channels = _recorded(settings), settings["channels"]
    if not recorded and (channels or settings["fs"] is not None):
        raise InputError(
            "channels and fs describe the files of background=, shape= and beats=. The result's rate is mixture.fs."
        )
    if channels and len(channels) not in (1, len(recorded)):
        raise InputError(f"channels names {len(channels)} columns for {len(recorded)} file(s). Give one, or one each.")
    for number, (name, path, averaged) in enumerate(recorded):
        recording = read(path, [channels[number % len(channels)]] if channels else None, settings["fs"])
        if len(recording.channels) > 1:
            listed = ", ".join(recording.channels)
            raise InputError(f"{path} has several channels. Choose one with channels=[NAME] from: {listed}.")
        mixture = with_beats(mixture, name, recording, averaged=averaged)
    return mixture


def _use_rates(mixture: Mixture, settings: Settings) -> Mixture:
    rates = settings["rates"]
    max_loss_s = checks.positive("max_rate_loss_s", settings["max_rate_loss_s"], or_zero=True)
    if isinstance(rates, str):
        expected = list(mixture.sources)
        rates = read_traces(Path(rates), settings["rate_columns"], expected=expected, fs=settings["rates_fs"])
    elif settings["rate_columns"]:
        raise InputError("rate_columns names columns of a rates file. Add rates=FILE.")
    return mixture if rates is None else with_rates(mixture, rates, max_loss_s)
