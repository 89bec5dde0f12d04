"""``dqpp synth``: write a case folder."""

import os
from collections.abc import Sequence
from pathlib import Path

from dqpp import checks, config
from dqpp.borrowing import with_beats, with_rates
from dqpp.config import Settings
from dqpp.errors import InputError
from dqpp.io.case import CASE_FILES, LIT_CASE_FILES, write_case, write_lit_case
from dqpp.io.folder import check_writable, staged
from dqpp.io.inputs import input_files
from dqpp.io.provenance import fingerprint, read_summary, versions
from dqpp.io.rates import read_traces
from dqpp.io.recording import read
from dqpp.io.summary import SUMMARY, describe_file, write_summary
from dqpp.report import terminal
from dqpp.report.page import REPORT, write_report
from dqpp.report.results import case_charts
from synth import Case, Mixture


def run(inputs: Sequence[Path], settings: Settings) -> bool:
    """Make one case."""
    if inputs:
        raise InputError(f"dqpp synth takes no INPUT, but got {inputs[0]}. Give a recording as beats=SOURCE:FILE.")
    folder = Path(settings["out"])
    case = make_case(folder, settings)
    terminal.result(f"{', '.join(case.sources)}: {len(case.signal) / case.fs:g} s at {case.fs:g} Hz -> {folder}")
    return True


def make_case(folder: Path, settings: Settings) -> Case:
    """Render the mixture and write ``folder``."""
    seed = checks.seed(settings["seed"])
    files = [file for _, path, _ in _recorded(settings) for file in input_files(path)]
    if isinstance(settings["rates"], str):
        files.append(Path(settings["rates"]))
    light = config.build(settings, "light") if settings.get("light") else None
    names = (*(LIT_CASE_FILES if light else CASE_FILES), REPORT, SUMMARY)
    check_writable(folder, names, overwrite=checks.flag("overwrite", settings["overwrite"]), inputs=files)
    with terminal.warnings() as warnings:
        mixture = _use_rates(_use_recordings(config.build(settings, "mixture"), settings), settings)
        try:
            case = mixture.render(seed)
            lit = light.render(case, seed) if light else None
        except ValueError as error:
            raise InputError(f"The mixture cannot be made. {error}") from None
    # The truth of an earlier case must not pass for this one's.
    earlier = (read_summary(folder) or {}).get("config", {})
    stale = (LIT_CASE_FILES if earlier.get("light") else CASE_FILES) if "mixture" in earlier else ()
    with staged(folder, replacing=stale) as stage:
        if light and lit:
            write_lit_case(stage, case, lit, light.deep_source)
        else:
            write_case(stage, case)
        write_report(
            stage / REPORT,
            command="synth",
            title=folder.absolute().name,
            line=f"{', '.join(case.sources)} for {len(case.signal) / case.fs:g} s, with seed {seed}",
            warnings=warnings,
            settings=settings,
            charts=case_charts(case, lit),
        )
        write_summary(
            stage,
            "synth",
            settings,
            warnings,
            inputs=[describe_file(file) for file in files],
            fs=case.fs,
            samples=len(case.signal),
            sources=list(case.sources),
            files=sorted(os.listdir(stage)),
            fingerprint=fingerprint("synth", settings, {}),
            versions=versions(),
        )
    return case


def _recorded(settings: Settings) -> list[tuple[str, Path, bool]]:
    """Each source that takes its shape from a file, the file, and whether its beats are averaged."""
    shape, beats = settings["shape"] or {}, settings["beats"] or {}
    for name in shape.keys() & beats.keys():
        raise InputError(f"{name} is named in both shape and beats. Choose one.")
    return [(name, Path(path), name in shape) for name, path in (shape | beats).items()]


def _use_recordings(mixture: Mixture, settings: Settings) -> Mixture:
    recorded, channels = _recorded(settings), settings["channels"]
    if not recorded and (channels or settings["fs"] is not None):
        raise InputError("channels and fs describe the files of shape= and beats=. The result's rate is mixture.fs.")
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
        rates = read_traces(
            Path(rates), settings["rate_columns"], expected=list(mixture.sources), fs=settings["rates_fs"]
        )
    elif settings["rate_columns"]:
        raise InputError("rate_columns names columns of a rates file. Add rates=FILE.")
    return mixture if rates is None else with_rates(mixture, rates, max_loss_s)
